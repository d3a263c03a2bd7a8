"""Version 1 of the format, and ``.mat`` files."""

import gzip
import io

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

from nnclib.io import InputError, read_matpower
from nnclib.io._recognition import recognize
from tests.io.samples import MATPOWER, write

SOLVED = MATPOWER.replace("-360 360", "-2 1 2 -1")
UNMARKED = SOLVED.replace("mpc.version = '2';", "")
LOOSE = UNMARKED.replace("mpc =", "[baseMVA, bus, gen, branch, areas, gencost] =").replace(
    "mpc.", ""
)
LINE = [[1, 7, 1, 0, 0, 0, 0, 1, 1, 0, 50, 0, 0, 0, 0, 0, 0]]


def read(folder, content):
    return read_matpower(write(folder, "case", content))


def saved(variables, **keywords):
    savemat(buffer := io.BytesIO(), variables, **keywords)
    return buffer.getvalue()


@pytest.fixture
def mpc(tmp_path):
    case = read(tmp_path, SOLVED)
    tables = {name: getattr(case, name) for name in ("bus", "gen", "branch", "gencost")}
    return {"version": "2", "baseMVA": 100, **tables}


@pytest.mark.parametrize(
    "text", [LOOSE, LOOSE.replace("gencost", "costs"), SOLVED.replace("'2'", "'1'"), UNMARKED]
)
def test_the_flows_of_a_solved_version_1_case_are_no_angle_limits(tmp_path, text):
    case = read(tmp_path, text)
    assert case.branch[0, 11:].tolist() == [-360, 360, -2, 1, 2, -1]
    assert case.flow_limits[1].tolist() == [np.inf, np.inf, 80]
    assert case.gencost[1, 4] == 30


@pytest.mark.parametrize(
    "text",
    [SOLVED, UNMARKED.replace("200 0;", "200" + " 0" * 12 + ";"), UNMARKED.replace(" 2 -1", "")],
)
def test_version_2_keeps_its_angle_limits(tmp_path, text):
    assert read(tmp_path, text).branch[0, 11:13].tolist() == [-2, 1]


def test_angle_limits_that_version_1_drops_are_mentioned(tmp_path):
    with pytest.warns(UserWarning, match="line 13: branch columns 12 and 13 are ignored"):
        assert read(tmp_path, LOOSE.replace(" 2 -1", "")).branch[0, 11:].tolist() == [-360, 360]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["mpc", "results"])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_gives_the_same_case(tmp_path, mpc, name, compressed):
    notes = {"bus_name": np.array(["a", "b", "c"], object), "order": {"bus": {"e2i": [1, 2]}}}
    raw = saved({name: mpc | notes | {"A": np.empty((0, 0))}}, do_compression=compressed)
    for content in raw, gzip.compress(raw):
        case = read(tmp_path, content)
        assert all((getattr(case, key) == mpc[key]).all() for key in ("bus", "branch", "gencost"))
        assert recognize(tmp_path / "case") == "matpower"


def test_loose_tables_in_a_mat_file_are_version_1(tmp_path, mpc):
    assert read(tmp_path, saved(mpc)).branch[0, 11:14].tolist() == [-360, 360, -2]


def test_a_mat_file_remembers_whether_dc_lines_are_on(tmp_path, mpc):
    with pytest.warns(UserWarning, match=r"case: mpc\.dcline is ignored"):
        assert not len(read(tmp_path, saved({"mpc": mpc | {"dcline": LINE}})).dcline)
    mpc |= {"dcline": LINE, "userfcn": {"status": {"dcline": 1}}}
    assert read(tmp_path, saved({"mpc": mpc})).dcline.tolist() == LINE


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": sp.eye_array(2, format="csc")}, "mpc.A adds user constraints"),
        ({"userfcn": {"status": {"reserves": 1}}}, "reserves is switched on"),
        ({"gen": "none"}, "gen is text"),
        ({"baseMVA": 1j}, "baseMVA cannot be read"),
        ({"gencost": [[2, 0, 0, 1, 0], [3, 0, 0, 1, 0]]}, "gencost row 2: model 3"),
    ],
)
def test_an_error_in_a_mat_file_names_its_field(tmp_path, mpc, change, message):
    with pytest.raises(InputError, match="case: " + message):
        read(tmp_path, saved({"mpc": mpc | change}))


def test_a_mat_file_that_cannot_be_read_says_why(tmp_path, mpc):
    for compressed in False, True:
        raw = saved({"mpc": mpc}, do_compression=compressed)
        for size in range(20, len(raw) - 8, 37):
            with pytest.raises(InputError, match=r"cut short|a whole MATPOWER case"):
                read(tmp_path, raw[:size])
    for content in b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "# Created by Octave\n":
        with pytest.raises(InputError, match="save it with -v7"):
            read_matpower(write(tmp_path, "case.mat", content))


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_byte_in_a_mat_file_never_ends_the_process(tmp_path, mpc):
    raw = saved({"mpc": {name: mpc[name] for name in ("version", "baseMVA", "gencost")}})
    for place in range(128, len(raw) - 80):
        for byte in 0, 5, 8, 14, 127:
            with pytest.raises(InputError):
                read(tmp_path, raw[:place] + bytes([byte]) + raw[place + 1 :])
