import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnclib.io import InputError, read_matpower
from nnclib.models import DCOptimalPowerFlow
from tests.io.samples import MATPOWER, damaged, quick, resaved, write


def tables(folder, text):
    case = read_matpower(write(folder, "case.m", text))
    return case.base_mva, *(t.tolist() for t in (case.bus, case.gen, case.branch, case.gencost))


def test_the_tables_are_read_as_written(tmp_path):
    base, bus, gen, branch, gencost = tables(tmp_path, MATPOWER)
    assert (base, bus[2][:3], gen[1][8], branch[2][5]) == (100, [7, 1, 150], 200, 80)
    assert gencost == [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 30, 0]]


@quick
@given(resaved(MATPOWER, "%"))
def test_how_a_file_is_saved_changes_nothing(tmp_path, saved):
    assert tables(tmp_path, saved) == tables(tmp_path, MATPOWER)


@quick
@given(
    st.lists(st.floats(-1e30, 1e30), min_size=4, max_size=4),
    st.sampled_from([" ", ",", " , ", "\t", " ... more\n "]),
    st.sampled_from([";", "\n", ";\n", " % 9 9 ];\n", ";\n%{\n2 0 0 2 9 9\n%}\n"]),
    st.sampled_from(["{!r}", "{:+.17E}"]),
)
def test_every_spelling_of_a_matrix_gives_its_numbers(tmp_path, costs, gap, end, style):
    rows = [[2, 0, 0, 2, *costs[:2]], [2, 0, 0, 2, *costs[2:]]]
    matrix = end.join(gap.join(map(style.format, row)) for row in rows)
    assert tables(tmp_path, f"{MATPOWER}mpc.gencost = [{matrix}]")[4] == rows


@pytest.mark.parametrize(
    "text",
    [
        MATPOWER.replace("mpc", "grid"),
        MATPOWER.replace("function mpc", "function [mpc]") + "end\n",
        MATPOWER.replace("function mpc = triangle", "mpc = struct();"),
        MATPOWER.replace("mpc =", "[baseMVA, bus, gen, branch, gencost] =").replace("mpc.", ""),
        MATPOWER + "mpc.bus_name = {\n'50% ] mpc.bus = 1;';\n'O''Hare [';\n\"it's\"};\n",
        MATPOWER + "define_constants;\n[PQ, PV, ...\n REF] = idx_bus;\nkv = mpc.bus(1, 10)';\n",
        MATPOWER + "%{\nmpc.bus(1, 3) = 5;\n%{\n%}\nmpc.baseMVA = 1;\n%}\nmpc.dcline = [];\n",
        MATPOWER + "return;\nmpc.baseMVA = 1;\n",
    ],
)
def test_code_that_leaves_the_tables_alone_is_passed_over(tmp_path, text):
    assert tables(tmp_path, text) == tables(tmp_path, MATPOWER)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / 16",
        "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0",
        "mpc.gen(2, :) = []",
        "mpc.baseMVA *= 2",
        "mpc.baseMVA = 50/3",
        "mpc.gencost = [2 0 0 1 1; 2 0 0 1 1] * 2",
        "mpc.gencost = [2 2; 0 0; 0 0; 1 1; 5 5]'",
        "mpc = scale_load(2, mpc)",
        "mpc.(name) = 3",
        "[a, mpc.bus] = deal(1, 2)",
        "if fixed",
        "eval(code)",
        "apply_outages",
    ],
)
def test_a_statement_that_could_alter_the_tables_is_refused_by_name(tmp_path, statement):
    with pytest.raises(InputError, match="line 22: the statement") as refusal:
        read_matpower(write(tmp_path, "case.m", f"{MATPOWER}x = 1'; {statement}; % it's late\n"))
    assert statement[:40] in str(refusal.value)


def test_extensions_are_never_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match=r"line 22: mpc\.dcline is ignored"):
        read_matpower(write(tmp_path, "case.m", MATPOWER + "mpc.dcline = [1 2 1];"))
    with pytest.raises(InputError, match=r"line 22: mpc\.A adds user constraints"):
        read_matpower(write(tmp_path, "case.m", MATPOWER + "mpc.A = sparse(1, 1, 1);"))


def test_a_file_cut_anywhere_cannot_be_dispatched(tmp_path):
    for size in range(len(MATPOWER) - 2):
        with pytest.raises(ValueError, match=r"line \d|no gencost"):
            DCOptimalPowerFlow(read_matpower(write(tmp_path, "case.m", MATPOWER[:size])))


@quick
@given(damaged(MATPOWER))
def test_damage_gives_a_model_or_an_error_with_a_line(tmp_path, text):
    try:
        case = read_matpower(write(tmp_path, "case.m", text))
    except InputError as error:
        assert "case.m, line" in str(error)
    else:
        assert (
            case.gencost is None
            or np.isfinite(DCOptimalPowerFlow(case).problem.network.supply).all()
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 100;", "= 0;", "line 3: baseMVA: 0 must be a positive number"),
        ("7 1 150", "2 1 150", "line 7: bus: bus 2 is listed twice"),
        ("7 1 150 0", "7 1 150", "line 7: 12 numbers, but expected 13"),
        ("7 1 150", "7 1 200 - 50", "line 7: '-' is not a number"),
        ("7 1 150", "7 1 NaN", "line 7: bus: Pd is nan"),
        ("2 7 0 0.1", "2 8 ...\n0 0.1", "line 15: branch: bus 8 is not in the bus table"),
        ("200 0;\n]", "200 300;\n]", "line 11: gen: Pmin 300 is above Pmax 200"),
        ("80 0 0 0 0 1 -360", "80 0 0 0 0 1 20", "line 16: branch: no flow within rateA"),
        ("2 0 0 2 30", "2 0 0 3 30", "line 20: gencost: n 3 needs 7 columns"),
        ("2 0 0 2 30", "1 0 0 1 30", "line 20: gencost: a piecewise-linear cost needs two"),
        ("    2 0 0 2 30 0;\n", "", "line 19: gencost: the table has 1 rows for 2 generators"),
        ("30 0;\n];", "30 0;", r"line 18: this \[ is never closed"),
    ],
)
def test_an_error_names_its_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_matpower(write(tmp_path, "case.m", MATPOWER.replace(old, new)))
