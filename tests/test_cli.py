import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

from nnclib import cli
from nnclib.models._traffic_case import TravelTimes
from tests.io import samples
from tests.io.samples import write

CASES = {
    "a.min": (samples.DIMACS, samples.DIMACS_COST, "flow", [3, 3, 1]),
    "a.m": (samples.MATPOWER, samples.MATPOWER_COST, "flow_mw", [10, 70, 80]),
    "a_net.tntp": (samples.NET, samples.TNTP_OBJECTIVE, "flow", [4, 3, 1]),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, (text, *_) in CASES.items():
        write(tmp_path, name, text)
    write(tmp_path, "a_trips.tntp", samples.TRIPS)
    return tmp_path


@pytest.fixture
def run(capsys):
    """Solves with --json, and gives the exit code, the strictly parsed output, and stderr."""

    def run(*words):
        capsys.readouterr()
        code = cli.main(["solve", *words, "--json"])
        out, err = capsys.readouterr()
        return code, json.loads(out, parse_constant=pytest.fail), err

    return run


@pytest.mark.parametrize("name", CASES)
def test_each_format_is_solved_written_and_resumed(run, name):
    _, objective, column, flows = CASES[name]
    code, summary, _ = run(name, "--out", "deep/out", "--verbose")
    assert (code, summary["status"]) == (0, "optimal")
    assert summary["objective"] == pytest.approx(objective)
    assert json.loads(Path("deep/out/summary.json").read_text()) == summary
    table = csv.DictReader(Path("deep/out/flows.csv").read_text().splitlines())
    assert [float(row[column]) for row in table] == pytest.approx(flows)
    code, again, _ = run(name, "--warm-start", "deep/out/result.npz", "--out", "deep/out")
    assert (code, again["minor_iterations"]) == (0, 0)


@pytest.mark.parametrize("name", CASES)
def test_content_counts_for_more_than_the_name(run, folder, name):
    text, objective, *_ = CASES[name]
    trips = ["--trips", "a_trips.tntp"] if "net" in name else []
    for other in "plain", "wrong.dmx":
        write(folder, other, text.encode("utf-16"))
        assert run(other, *trips)[1]["objective"] == pytest.approx(objective)


def test_the_readable_summary_has_the_headline_figures(capsys):
    assert cli.main(["solve", "a.m"]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert "buses 3, generators 2, branches 3 status optimal objective 2,700 " in words
    assert "highest price 50 congested branches 1" in words


def test_traffic_factors_reach_the_model(run):
    _, summary, _ = run("a_net.tntp", "--toll-factor", "0.75", "--distance-factor", "0.5")
    assert summary["objective"] == pytest.approx(4 + 8 + 2 * 4.5 + 2 * 0.5 + 2 * 2)
    assert abs(summary["relative_gap"]) < 1e-6


def test_any_other_status_exits_with_1(run, folder):
    write(folder, "short.min", samples.DIMACS.replace(" 9 ", " 1 "))
    code, summary, _ = run("short.min", "--out", "out")
    assert (code, summary["status"], summary["objective"]) == (1, "infeasible", None)
    code, summary, _ = run("a_net.tntp", "--time-limit", "0")
    assert (code, summary["status"]) == (1, "time_limit")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "required: PATH"),
        (["absent.min"], "absent.min: no such file"),
        (["notes.txt"], "not a DIMACS"),
        (["cut.min"], "cut.min, line 6: the file ends"),
        (["lone.tntp"], "--trips"),
        (["grid.m"], "no gencost"),
        (["a.min", "--tol", "nan"], "tol is nan"),
        (["a.min", "--time-limit", "soon"], "--time-limit"),
        (["a.min", "--fast"], "--fast"),
        (["a.min", "--trips", "a_trips.tntp"], "only for the tntp format"),
        (["a.min", "--shift", "1"], "only for the hydrothermal format"),
        ([".", "--shift", "1"], "needs --warm-start"),
        (["."], "case.toml"),
        (["a.min", "--out", ""], "the path is empty"),
        (["a.min", "--out", "a.m"], "needs a folder"),
        (["flows.csv", "--out", "."], "would replace this input"),
        (["a.min", "--warm-start", "a.m"], "a.m"),
        (["a_net.tntp", "--toll-factor", "inf"], "toll_factor is inf"),
    ],
)
def test_bad_input_exits_with_2_names_its_cause_and_changes_nothing(run, folder, words, cause):
    write(folder, "notes.txt", "Buy milk")
    write(folder, "cut.min", samples.DIMACS.rpartition("a 1 3")[0])
    write(folder, "lone.tntp", samples.NET)
    write(folder, "grid.m", samples.MATPOWER.partition("mpc.gencost")[0])
    write(folder, "flows.csv", samples.DIMACS)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, summary, err = run(*words)
    assert (code, summary["status"], summary["objective"]) == (2, "bad_input", None)
    assert cause in summary["message"]
    assert err == f"nnclib: {summary['message']}\n"
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_warm_start_from_another_problem_is_refused(run):
    run("a.min", "--out", "out")
    code, summary, _ = run("a.m", "--warm-start", "out/result.npz")
    assert (code, "result.npz" in summary["message"]) == (2, True)


def test_ctrl_c_while_solving_leaves_a_result_to_resume_from(run, monkeypatch):
    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(TravelTimes, "slope", press_ctrl_c)
        code, summary, _ = run("a_net.tntp", "--out", "out")
        assert (code, summary["status"]) == (1, "interrupted")
        patch.setattr("nnclib.io._recognition.recognize", press_ctrl_c)
        assert run("a.min")[1]["status"] == "interrupted"
    _, summary, _ = run("a_net.tntp", "--warm-start", "out")
    assert summary["objective"] == pytest.approx(samples.TNTP_OBJECTIVE)


def test_progress_shows_only_on_a_terminal_and_is_wiped(run, monkeypatch):
    monkeypatch.setattr(cli, "QUIET_SECONDS", 0)
    assert "\r" not in run("a_net.tntp")[2]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    *drawn, last, end = run("a_net.tntp")[2].split("\r")
    assert "objective" in "".join(drawn)
    assert "nan" not in "".join(drawn)
    assert (last.isspace(), end) == (True, "")


def test_a_warning_is_one_plain_line(run, folder):
    write(folder, "dc.m", samples.MATPOWER + "mpc.dcline = [1 2 1];")
    assert run("dc.m")[2].startswith("nnclib: warning: dc.m, line 22: mpc.dcline is ignored")


def test_an_example_is_written_and_solved(run, capsys):
    assert cli.main(["example", "cascade", "case"]) == 0
    for path in "case", "case/case.toml":
        assert run(path)[1]["objective"] == pytest.approx(925866.413, rel=1e-6)
    assert cli.main(["example", "waterfall", "other"]) == 2
    assert "cascade" in capsys.readouterr().err


def test_help_and_version_exit_with_0(capsys):
    for words, text in (["--version"], "nnclib "), (["solve", "--help"], "--toll-factor"):
        assert cli.main(words) == 0
        assert text in capsys.readouterr().out


def test_the_module_runs_as_a_command_and_loads_nothing_optional(folder):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "nnclib",
        "solve",
        folder / "a.min",
        "--json",
    ]
    done = subprocess.run(
        command, cwd=Path(cli.__file__).parents[1], capture_output=True, text=True
    )
    assert (done.returncode, json.loads(done.stdout)["objective"]) == (0, samples.DIMACS_COST)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numba" in loaded
    assert not loaded & {"matplotlib", "networkx", "nnclib.io.hydrothermal"}
