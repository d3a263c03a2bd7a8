import base64
import json
import re
import shlex
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from pytest import approx

import nnclib
from nnclib.cli import main
from nnclib.io import InputError, save_result
from nnclib.io.hydrothermal import _output, read_case, write_case
from nnclib.io.hydrothermal._command import solve_folder, write_example
from nnclib.models import hydrothermal as ht
from tests.io.hydro_output import read_rows, read_series
from tests.models.hydro_cases import BASE, edit, everything, operated
from tests.models.hydro_oracle import resimulate

DOCS = Path(__file__).parents[2] / "docs"
WHOLE = {"everything": everything(), "operated": operated()}


def run(folder, out=None, warm_start=None, shift=0):
    options = nnclib.Options(time_limit=60)
    return solve_folder(folder, options=options, out=out, warm_start=warm_start, shift=shift)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(_output, "find_spec", lambda name: None)


def pictures(page):
    """The text in each chart of a report."""
    charts = re.findall(r'alt="Chart: (.*?)" src="data:image/svg\+xml;base64,(.*?)"', page)
    return {
        title: [text.strip() for text in ElementTree.fromstring(base64.b64decode(svg)).itertext()]
        for title, svg in charts
    }


@pytest.mark.parametrize("name", ["cascade", "A24", "B24", "B48", "producer", *WHOLE])
def test_the_written_output_obeys_every_law(tmp_path, name, no_plots):
    write_case(WHOLE[name] if name in WHOLE else ht.example(name), tmp_path / "case")
    run(tmp_path / "case", tmp_path / "out")
    case, series = read_case(tmp_path / "case"), read_series(tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["status"] == "optimal"
    assert resimulate(case, series, 1e-3).cost == approx(summary["objective"])
    balance = np.zeros(len(case.periods))
    for table, column, sign in ("dispatch.csv", "mw", 1), ("bus_prices.csv", "load_mw", -1):
        for row in read_rows(tmp_path / "out" / table):
            balance[int(row["period"]) - 1] += sign * float(row[column])
    assert balance == approx(0, abs=1e-3)
    for way in "up", "down":
        held = [*series[f"reserve_{way}"].values(), *series[f"hydro_reserve_{way}"].values()]
        needed = [getattr(period, f"reserve_{way}") for period in case.periods]
        assert (np.sum(held, axis=0) >= np.array(needed) - 1e-3).all()


def test_the_cascades_summary_shows_its_cost(tmp_path, no_plots):
    write_example("cascade", tmp_path / "case")
    _, summary, text = run(tmp_path / "case", tmp_path / "out")
    assert "925,866.41" in text
    assert "needs matplotlib" in text
    assert json.loads(json.dumps(summary, allow_nan=False))["objective"] == approx(925866.413)


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    name = "=<script>$x^$ & 水"
    case = edit(everything(), "lines", 0, name=name)
    write_case(replace(case, name=name, currency="<i>"), tmp_path / "case")
    run(tmp_path / "case", tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert not re.search(r"<script|<i>|https?:|<link", page)
    assert "&lt;script&gt;" in page
    charts = pictures(page)
    titles = "Generation and load", "Reservoir levels", "Prices", "Congestion", "Convergence"
    assert set(titles) < charts.keys()
    assert name in charts["Congestion"]
    assert not any("mathdefault" in text for text in charts["Convergence"])
    assert read_rows(tmp_path / "out" / "flows.csv")[0]["line"] == "'" + name


def test_the_report_reaches_every_reservoir_and_plant(tmp_path):
    case = ht.generate(reservoirs=9, units=2, lines=0, buses=1, hours=3)
    case = edit(case, "plants", 8, name="<G1>", q_min=5)
    write_case(edit(case, "periods", 1, label="2031-05-06 07:00"), tmp_path / "case")
    run(tmp_path / "case", tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    panels = [ElementTree.fromstring(p) for p in re.findall("<details.*?</details>", page)]
    assert [panel.findtext("summary/span") for panel in panels] == [r.name for r in case.reservoirs]
    for chart in panels[-1].findall("div/figure")[1:]:
        assert {"<G1>", "07:00", "2031-05-06"} <= {*chart.itertext()}
    for title in "Generation and load", "Reservoir levels", "Prices", "Water values":
        assert "07:00" in pictures(page)[title]


@pytest.mark.parametrize("field", ["node_prices", "reduced_costs"])
def test_prices_that_are_unknown_are_left_empty(tmp_path, field):
    case = ht.example("A24")
    model = ht.HydrothermalModel(case)
    result = model.solve().result
    values = getattr(result, field).copy()
    values[::2] = np.nan
    _output.write_results(model, model.schedule(replace(result, **{field: values})), tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["price_max"] > 0
    for name in "bus_prices.csv", "flows.csv", "water_values.csv":
        assert "nan" not in (tmp_path / name).read_text()


def test_money_paid_is_told_apart_from_the_waters_worth_and_from_penalties(tmp_path):
    case = edit(operated(), "periods", 2, label="late")
    write_case(edit(case, "reservoirs", 0, outflow_min_penalty=1), tmp_path / "case")
    _, summary, text = run(tmp_path / "case", tmp_path / "out")
    costs, out = summary["costs"], tmp_path / "out"
    revenue = sum(max(float(row["revenue"]), 0) for row in read_rows(out / "trades.csv"))
    paid = summary["objective"] - costs["future"] - costs["penalties"] + revenue
    assert min(revenue, costs["penalties"]) > 0
    assert (summary["revenue"], summary["operating_cost"]) == approx((revenue, paid - revenue))
    assert f"Revenue     {revenue:,.2f} $\nCost        {paid:,.2f} $" in text
    assert f"Operating cost<strong>{paid:,.0f} $" in (out / "report.html").read_text("utf-8")
    assert "Warning     The outflow is below outflow_min" in text
    missed = [row for row in read_rows(out / "violations.csv") if row["limit"] == "outflow_min"]
    series = read_series(out)
    for row in missed or [None]:
        outflow = sum(series["discharge"][f"G{n}"][int(row["period"]) - 1] for n in (1, 2, 3))
        assert float(row["amount"]) == approx(25 - outflow)
    labels = "00:00", "00:30", "late", "03:45", "04:00", "04:15"
    for name in _output.HEADERS:
        assert all(row["label"] == labels[int(row["period"]) - 1] for row in read_rows(out / name))


def test_the_report_of_a_large_grid_shows_a_range_of_prices(tmp_path):
    write_case(ht.generate(reservoirs=8, units=9, lines=20, buses=14, hours=4), tmp_path / "case")
    run(tmp_path / "case", tmp_path / "out")
    assert "all buses" in pictures((tmp_path / "out" / "report.html").read_text("utf-8"))["Prices"]


def test_an_infeasible_case_says_where_and_shows_no_prices(tmp_path):
    write_case(edit(BASE, "reservoirs", 0, outflow_min=[0, 0, 900, 0, 0, 0]), tmp_path / "case")
    result, summary, text = run(tmp_path / "case", tmp_path / "out")
    assert (result.status, summary["price_max"]) == ("infeasible", None)
    assert "reservoir high in hours 1 to 3" in text
    assert "Cost" not in text
    assert {row["price"] for row in read_rows(tmp_path / "out" / "bus_prices.csv")} == {""}
    assert "not an optimal schedule" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_output_never_replaces_input(tmp_path, no_plots):
    case, out = tmp_path / "case", tmp_path / "out"
    write_case(BASE, case)
    with pytest.raises(InputError, match="this is a case folder"):
        run(case, case)
    with pytest.raises(InputError, match="this is a file"):
        run(case, case / "thermal.csv")
    run(case, out)
    with pytest.raises(InputError, match="would replace this input"):
        run(case, out, warm_start=out)
    assert read_case(case) == BASE


def test_a_failed_write_leaves_no_summary_to_vouch_for_old_tables(tmp_path, monkeypatch, no_plots):
    write_case(BASE, tmp_path / "case")
    run(tmp_path / "case", tmp_path / "out")

    def full_disk(*_):
        raise OSError("no space")

    monkeypatch.setattr(_output, "write_table", full_disk)
    with pytest.raises(OSError, match="no space"):
        run(tmp_path / "case", tmp_path / "out")
    assert not (tmp_path / "out" / "summary.json").exists()


def test_a_saved_result_restarts_its_own_case_and_no_other(tmp_path, no_plots):
    write_example("A24", tmp_path / "case")
    write_case(BASE, tmp_path / "other")
    first = run(tmp_path / "case", tmp_path / "out")[0]
    save_result(first, tmp_path / "plain.npz")
    for path in tmp_path / "out", tmp_path / "plain.npz":
        again = run(tmp_path / "case", warm_start=path)[0]
        assert (again.barrier_iterations, again.minor_iterations) == (0, 0)
        assert again.fun == approx(first.fun)
        with pytest.raises(InputError, match="cannot start from this result"):
            run(tmp_path / "other", warm_start=path)
    with pytest.raises(InputError, match="can be shifted"):
        run(tmp_path / "case", warm_start=tmp_path / "plain.npz", shift=1)


def blocks(page):
    """The language, the file named after it, and the text of each fenced block."""
    text = (DOCS / page).read_text("utf-8")
    return re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', text, re.M | re.S)


@pytest.mark.parametrize("page", ["tutorial.md", "case-format.md"])
def test_the_pages_own_commands_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    n_commands = 0
    for language, path, text in blocks(page):
        if path:
            Path(path).parent.mkdir(exist_ok=True)
            Path(path).write_text(text, "utf-8")
        elif language == "console":
            for step in text.split("$ nnclib ")[1:]:
                command, *shown = step.splitlines()
                code, printed = main(shlex.split(command)), "".join(capsys.readouterr())
                assert (code == 0) == (shown[0].startswith("Wrote") or "optimal" in step)
                for line in shown:
                    assert line.removesuffix("...") in printed.replace("\\", "/")
                n_commands += 1
    assert n_commands
    assert all(
        Path(path).exists()
        for path in re.findall(r"`(\S+/report\.html)`", (DOCS / page).read_text("utf-8"))
    )


def test_the_model_pages_python_runs(tmp_path, monkeypatch, no_plots):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, _, text in blocks("hydrothermal.md"):
        if language == "python":
            exec(text, names)
    assert names["schedule"].result.success
    assert names["next_schedule"].result.success


def test_the_format_page_lists_every_table_and_column():
    page = (DOCS / "case-format.md").read_text("utf-8")
    for table in BASE._tables:
        assert f"{table.title}.csv" in page
        assert [c for c in table.columns if not re.search(f"`{c}(_0|s.csv)?`", page)] in (
            [],
            ["values"],
        )
    assert all(f"`{name}`" in page for name in _output.HEADERS)
