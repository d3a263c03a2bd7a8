import codecs
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import nnclib
from nnclib.io import InputError, read_matpower
from nnclib.io.hydrothermal import read_case, read_warm_start, write_case
from nnclib.models import DCOptimalPowerFlow
from nnclib.models import hydrothermal as ht
from tests.models.hydro_cases import edit, everything

STORED = Path(__file__).parent / "hydrothermal_v1"
THERMAL = (
    "name,bus,p_min,p_max,cost_linear\nCoal,North,100,2500,19.25\nTérmica,São João,0,,1300.5\n"
)
LOAD = "period,North,São João\n1,1230.5,100\n2,1400,-20.25\n3,990,0\n"
FILES = {
    "case.toml": 'format = 1\nname = "small"\n',
    "periods.csv": "period\n1\n2\n3\n",
    "buses.csv": "name\nNorth\nSão João\n",
    "buses_load.csv": LOAD,
    "thermal.csv": THERMAL,
}
EXPECTED = ht.Case(
    name="small",
    periods=[ht.Period()] * 3,
    buses=[
        ht.Bus(name="North", load=[1230.5, 1400, 990]),
        ht.Bus(name="São João", load=[100, -20.25, 0]),
    ],
    thermal=[
        ht.ThermalUnit(name="Coal", bus="North", p_min=100, p_max=2500, cost_linear=19.25),
        ht.ThermalUnit(name="Térmica", bus="São João", p_max=math.inf, cost_linear=1300.5),
    ],
)


def read(folder, changes):
    for name, content in (FILES | changes).items():
        if content is not None:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_case(folder)


def by_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def by_cell(change):
    return by_line(lambda line: ",".join(map(change, line.split(","))))


def in_header(change):
    return lambda text: change(text[: text.index("\n")]) + text[text.index("\n") :]


WAYS_TO_SAVE = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": by_cell(lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands": lambda text: text.replace(",", ";").replace(".", ",").replace("1400", "1.400"),
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "capitals": in_header(str.upper),
    "spaced headings": in_header(lambda header: header.replace("_", " ").title()),
    "columns reversed": by_line(lambda line: ",".join(line.split(",")[::-1])),
    "stray spaces": by_cell(lambda cell: f" {cell}\u00a0 "),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n,,,\n\n"),
    "empty columns": by_line(lambda line: f",{line},,"),
    "title": lambda text: "Tuesday's plan, by name and period\nName\n\n" + text,
    "comment": lambda text: text + "# checked\n",
    "remarks": lambda text: in_header(lambda h: h[:-1] + "Notes")(
        by_line(lambda r: r + ",x")(text)
    ),
    "decomposed accents": lambda text: text.replace("ã", "a\u0303").replace("-", "\u2212"),
}


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_tables_as_people_save_them_give_the_same_case(tmp_path, way):
    tables = {name: WAYS_TO_SAVE[way](text) for name, text in FILES.items() if ".csv" in name}
    assert read(tmp_path, tables) == EXPECTED


def test_file_names_and_periods_may_come_in_any_case_and_order(tmp_path):
    header, *rows = LOAD.splitlines()
    load = "\n".join([header, *rows[::-1]])
    assert read(tmp_path, {"buses_load.csv": None, "Buses_Load.CSV": load}) == EXPECTED


def test_the_settings_settle_a_code_page_and_a_decimal_mark(tmp_path):
    tables = {"thermal.csv": "name;bus;p_max\nЮж;North;1.250\n".encode("cp1251")}
    with pytest.raises(
        InputError, match=r"thermal.csv, row 2: p_max '1.250' may be .* set decimal"
    ):
        read(tmp_path, tables)
    for mark, p_max in (".", 1.25), (",", 1250):
        tables["case.toml"] = f'format = 1\nencoding = "cp1251"\ndecimal = "{mark}"'
        assert read(tmp_path, tables).thermal == (
            ht.ThermalUnit(name="Юж", bus="North", p_max=p_max),
        )


def test_the_settings_are_read_in_their_own_code_page(tmp_path):
    text = 'format =\u00a01\nname = "Юж"\nencoding = "cp1251"'
    assert read(tmp_path, {"case.toml": text.encode("cp1251")}).name == "Юж"


def test_an_empty_limit_in_a_series_means_none(tmp_path):
    series = {
        "thermal_p_max.csv": "period,térmica\n1,50\n2,\n3,0\n",
        "thermal_committed.csv": "period,Coal\n1,TRUE\n2,off\n3,1\n",
    }
    coal, other = read(tmp_path, series).thermal
    assert (other.p_max, coal.committed) == ((50, math.inf, 0), (1, 0, 1))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "thermal.csv",
            THERMAL.replace("2500", "50"),
            "thermal.csv, row 2: p_min 100 is above p_max 50",
        ),
        (
            "thermal.csv",
            "Title\n\n" + THERMAL.replace("North", "Nroth"),
            "row 4: bus 'Nroth' .* 'North'",
        ),
        (
            "thermal.csv",
            THERMAL.replace("p_max", "pmax"),
            "row 1: 'pmax' is not a column .* 'p_max'",
        ),
        (
            "thermal.csv",
            THERMAL.replace("p_min", "P Max"),
            "row 1: the column 'p_max' appears twice",
        ),
        ("thermal.csv", THERMAL.replace("name,", "note,"), "row 1: the column name is missing"),
        ("thermal.csv", THERMAL.replace("Coal", ""), "row 2: name is empty"),
        ("thermal.csv", THERMAL.replace("Térmica", "coal"), "row 3: there is already"),
        ("thermal.csv", THERMAL.replace("19.25", "19,25"), "row 2: '25' is under no column name"),
        (
            "thermal.csv",
            THERMAL.replace("19.25", "n/a"),
            "row 2: cost_linear 'n/a' is not a number",
        ),
        ("thermal.csv", THERMAL.replace("1300.5", '"13,5"'), "row 3: .* as its decimal mark"),
        (
            "thermal.csv",
            THERMAL.replace("Coal", '"Coal'),
            "row 2: it has 1 of the header's 5 cells",
        ),
        ("thermal.csv", THERMAL[:-9], "row 3: it has 3 of"),
        ("thermal.csv", THERMAL + "Total,,100,2500,\n", "row 4: 'Total' looks like a sum"),
        ("thermal.csv", THERMAL.replace("Coal", "#Coal"), "row 2: is this row a comment"),
        ("thermal.csv", "Ash,North,1,2,3\n" + THERMAL, "row 1: this looks like data"),
        ("thermal.csv", "Coal,North,1,2,3\n", "row 1: .* is not this table's header"),
        ("thermal.csv", "", "thermal.csv: the file is empty"),
        ("thermal.tsv", THERMAL, "the same table is also in"),
        ("thermals.csv", THERMAL, "no table has this name; did you mean 'thermal.csv'"),
        ("load.csv", LOAD, "did you mean 'buses_load.csv'"),
        ("plants.xlsx", "PK", "save this table as plants.csv"),
        (
            "buses_load.csv",
            LOAD[:-8],
            "buses_load.csv, row 3: period 3 should follow; .* 2 of .* 3",
        ),
        ("buses_load.csv", LOAD + "4,1,1\n", "row 5: period 4 must be a whole number from 1 to 3"),
        ("buses_load.csv", LOAD + "2,1,1\n", "row 5: period 2 is already in row 3"),
        ("buses_load.csv", LOAD.replace("1400", ""), "row 3: load of North is empty"),
        ("buses_load.csv", LOAD.replace("North", "South"), "row 1: 'South' is not a known bus"),
        ("thermal_p_max.csv", "period,Coal\n1,1\n2,1\n3,1\n", "also in .*thermal.csv, row 2"),
        (
            "thermal_p_max.csv",
            "period,Térmica\n1,1\n2,-1\n3,1\n",
            "thermal_p_max.csv, row 3: .* above",
        ),
        ("renewables.csv", "name,bus\nSun,North\n", "row 2: power is neither here nor in"),
        (
            "reservoirs.csv",
            "name,v_initial,downstream\na,1,b\nb,1,a\n",
            r"csv, row \d: the river .* circle",
        ),
        ("periods.csv", "period,hours\n3,1\n2,1\n1,-1\n", "periods.csv, row 4: hours -1"),
        ("periods.csv", "period\n1\n1000000000\n", "row 2: period 2 should follow"),
        ("periods.csv", None, "periods.csv: every case needs this table"),
        ("case.toml", None, "has no case.toml"),
        ("case.toml", "name = 'x'", "format = 1 is missing"),
        ("case.toml", "format = 2", "format is 2, .* upgrade"),
        ("case.toml", "format = 1\nname = x", "not valid TOML: .*line 2"),
        ("case.toml", "format = 1\nbase_mwa = 1", "did you mean 'base_mva'"),
        ("case.toml", "format = 1\nbase_mva = '1'", "must be a number"),
        ("case.toml", "format = 1\nhead_volume = 'top'", "case.toml: head_volume is 'top'"),
        ("case.toml", "format = 1\ngrid = 'none.m'", "none.m: no such file"),
    ],
)
def test_what_is_wrong_gets_its_file_row_and_cause(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, {name: content})


def test_a_case_past_the_size_limit_is_refused_before_its_series_are_read(tmp_path):
    numbers = "\n".join(map(str, range(1, 8001)))
    with pytest.raises(InputError, match="periods times records is over the limit of 50,000,000"):
        read(tmp_path, {"periods.csv": "period\n" + numbers, "buses.csv": "name\n" + numbers})


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(sorted(FILES)),
    st.integers(0, 99),
    st.integers(0, 5),
    st.text('",;\t\n .-e1#=', max_size=4),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, name, at, cut, text):
    at %= len(FILES[name])
    folder = tmp_path_factory.mktemp("damaged")
    try:
        case = read(folder, {name: FILES[name][:at] + text + FILES[name][at + cut :]})
    except InputError as error:
        assert str(folder) in str(error)
    else:
        assert ht.HydrothermalModel(case).problem.network.n_nodes


def test_a_written_case_reads_back_equal(tmp_path):
    awkward = edit(everything(), "thermal", 0, name='=1+1, "é" <b>', p_max=[9e2, math.inf] * 3)
    for case in (
        replace(awkward, description='a "b" \\ c'),
        ht.example("cascade"),
        ht.example("A24"),
    ):
        write_case(case, tmp_path / case.name)
        assert read_case(tmp_path / case.name) == case
    assert "'=1+1" in (tmp_path / "everything" / "thermal.csv").read_text("utf-8")


def test_a_case_is_never_written_over_another(tmp_path):
    read(tmp_path, {})
    with pytest.raises(InputError, match="already holds"):
        write_case(everything(), tmp_path)
    assert read_case(tmp_path) == EXPECTED


def test_a_version_1_folder_and_its_saved_result_still_open():
    model = ht.HydrothermalModel(read_case(STORED))
    for shift in 0, 2:
        start = read_warm_start(model, STORED / "result.npz", shift=shift)
        assert model.solve(warm_start=start).result.fun == approx(89168.993)


GRID = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
1 3  0 0 0 0 1 1 0 1 1 1.1 0.9;
2 1 90 0 5 0 1 1 0 1 1 1.1 0.9;
7 1 60 0 0 0 1 1 0 1 1 1.1 0.9;
9 4 30 0 0 0 1 1 0 1 1 1.1 0.9;
];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 7 0 0 0 0 1 100 1 200 0];
mpc.branch = [
1 2 0.01 0.10 0 70 0 0 0   0 1 -360 360;
1 7 0.01 0.20 0  0 0 0 1.1 2 1 -30   30;
2 7 0.01 0.15 0  0 0 0 0   0 1 -360 360;
2 7 0.01 0.15 0  0 0 0 0   0 0 -360 360;
];
mpc.gencost = [2 0 0 3 0.01 10 0; 2 0 0 3 0.02 30 0];
"""


@pytest.mark.parametrize("base", ["", "base_mva = 100"])
def test_a_matpower_grid_gives_the_dc_optimal_power_flow(tmp_path, base):
    files = {
        "case.toml": f'format = 1\ngrid = "three.m"\n{base}',
        "three.m": GRID,
        "periods.csv": "period,load_factor\n1,1\n2,0.5\n",
        "thermal.csv": "name,bus,cost_linear,cost_quadratic\na,1,10,.01\nb,7,30,.02\n",
        "buses.csv": "name,deficit_cost\n2,5000\n",
        "buses_load.csv": "period,7\n1,60\n2,10\n",
    }
    schedule = ht.HydrothermalModel(read(tmp_path, files)).solve(tol=1e-9)
    peer = DCOptimalPowerFlow(read_matpower(tmp_path / "three.m"))
    expected = peer.solution(nnclib.solve(peer.problem, tol=1e-9))
    assert expected.congestion_price[0] > 1
    assert np.array([*schedule.flow.values()])[:, 0] == approx(expected.flow[:3])
    assert np.array([*schedule.price.values()])[:, 0] == approx(expected.price[:3])
    assert schedule.thermal["a"][1] == approx((95 + 10) / 2)
