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
        "mpc.baseMVA = round(50/3)",
        "mpc.bus(4, 3) = 1",
        "mpc.bus.load = 1",
        "mpc = toggle_reserves(mpc,  'on')",
        'mpc = toggle_dcline(mpc, "status")',
        "mpc.gen(:, 9) = load('limits % 2.txt') + mpc.gen(:, 9) + mpc.gen(:, 10) + mpc.gen(:, 2)",
        "for k = 1:3",
        "mpc.baseMVA = x",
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
    assert f"`{statement}`" in str(refusal.value)


@pytest.mark.parametrize(
    ("code", "load"),
    [
        ("[~, ~, ~, ~, I, T, P] = idx_bus; mpc.bus(:, P) = mpc.bus(:, P) / 1e3", 0.15),
        (
            "define_constants; mpc.bus(:, [PD QD]) = mpc.bus(:, PD:QD) * MU_PMAX / ANGMAX",
            150 * 22 / 13,
        ),
        ("[a, b, c, d, e, f, g, h, i, j, k, PF] = idx_brch(); mpc.bus(end, 3) = PF", 14),
        ("c = idx_dcline; mpc.bus(3, 3) = c.LOSS0", 16),
        ("kv = mpc.bus(1, 10);\nmpc.bus(3, 3) = kv^2 / ... ohms\n mpc.baseMVA", 529),
        ("old = mpc.bus; mpc.bus(:, 3) = 0; mpc.bus(:, 3) = old(:, 3) * sin(acos(0.6))", 120),
        ("k = 3; mpc.bus = [mpc.bus(1:2, :); 7 1 60/k -1 0 0 1 1 0 12/sqrt(3) 1 1 1]", 20),
        ("on = 0;\nif on\n for k = f(1), mpc = g(mpc); end\n if 1, return, end\nend", 150),
        ("if 0, p = 1; elseif 2, p = 2; elseif 3, p = 3; else, p = 4; end; mpc.bus(3, 3) = p", 2),
        ("if false, p = 1; else, p = 4; end; mpc.bus(3, 3) = p", 4),
    ],
)
def test_plain_arithmetic_is_evaluated(tmp_path, code, load):
    assert tables(tmp_path, MATPOWER + code)[1][2][2] == pytest.approx(load)


@pytest.mark.parametrize(
    ("code", "name"),
    [("k = 1; k = f(2);", "k"), ("k = 1; k(2) = f(2);", "k"), ("s.k = 1; s = f(2);", "s.k")],
)
def test_a_variable_that_unknown_code_may_have_changed_is_not_used(tmp_path, code, name):
    with pytest.raises(InputError, match=r"line 23: .*(from line 22, `k.* = f.2.`|s.k is not)"):
        tables(tmp_path, f"{MATPOWER}{code}\nmpc.baseMVA = {name};")


def test_a_table_that_keeps_doubling_is_refused(tmp_path):
    with pytest.raises(InputError, match="computes over the limit"):
        tables(tmp_path, MATPOWER + "mpc.bus = [mpc.bus; mpc.bus];\n" * 40)


def test_dc_lines_count_once_they_are_switched_on(tmp_path):
    text = MATPOWER + "mpc.dcline = [1 7 1 0 0 0 0 1 1 0 50 0 0 0 0 0 0];\n"
    text += "mpc.dclinecost = [2 0 0 2 1 0];\nmpc = toggle_dcline( mpc, 'ON' );\n"
    case = read_matpower(write(tmp_path, "case.m", text))
    assert (case.dcline[0, 10], case.dclinecost[0, 4]) == (50, 1)
    with pytest.warns(UserWarning, match="dcline(cost)? is ignored"):
        case = read_matpower(write(tmp_path, "case.m", text + 'mpc = toggle_dcline(mpc, "off")'))
    assert not len(case.dcline)
    with pytest.raises(InputError, match="line 22: dcline: bus 8 is not"):
        read_matpower(write(tmp_path, "case.m", text.replace("[1 7 1", "[1 8 1")))


def test_each_table_that_is_left_out_gets_one_warning(tmp_path):
    silent = "mpc.areas = [1 1]; mpc.poles = 2; mpc.genfuel = {'coal'; 'wind'}; mpc.ne = [];\n"
    named = "mpc.convdc = [1 2]; mpc.storage = {1 'a'}; mpc.if.map = [1 2]; mpc.if.lims = f(2);"
    with pytest.warns(UserWarning, match="line 23") as seen:
        tables(tmp_path, MATPOWER + silent + named)
    assert [str(w.message).split()[3] for w in seen] == ["mpc.convdc", "mpc.storage", "mpc.if"]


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
        ("7 1 150", "7 1 200-load", r"line 7: '200-load' is not a number .load is not a known"),
        ("30 0;\n];", "30 0];\nif 0", "line 21: the file ends inside an if"),
        ("30 0;\n];", "30 0];\nmpc = toggle_dcline(mpc, 'on')", "line 21: DC lines are on, but"),
        ("80 0 0 0 0 1 -360 360", "0 0 0 0 0 1 2 1", "line 16: branch: no flow meets angmin"),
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
