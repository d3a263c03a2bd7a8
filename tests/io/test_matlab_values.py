import math
import operator
import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from nnclib.io._matlab_values import MAX_DEPTH, Unsupported, Workspace
from tests.io.samples import quick

many = settings(quick, max_examples=300)
TABLE = np.arange(1.0, 13).reshape(3, 4)
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)
BINARY = {
    "+": (SUM, operator.add),
    "-": (SUM, operator.sub),
    "*": (PRODUCT, operator.mul),
    "/": (PRODUCT, operator.truediv),
    "./": (PRODUCT, operator.truediv),
    "^": (POWER, math.pow),
    ".^": (POWER, math.pow),
}
FUNCTIONS = {"sqrt": math.sqrt, "abs": abs, "atan": math.atan, "-": operator.neg}

trees = st.recursive(
    st.sampled_from(["2", "3.", ".5", "1e1", "25E-1", "pi", "t(2, end)"]),
    lambda inner: (
        st.tuples(st.sampled_from([*BINARY]), inner, inner)
        | st.tuples(st.sampled_from([*FUNCTIONS]), inner)
    ),
    max_leaves=8,
)


def evaluate(code):
    return Workspace({"t": TABLE.copy()}).evaluate(code)


def spelt(tree, gap, least=SUM):
    """The tree as MATLAB, with only the brackets that its precedence needs."""
    match tree:
        case (name, left, right):
            level = BINARY[name][0]
            text = gap.join([spelt(left, gap, level), name, spelt(right, gap, level + 1)])
        case ("-", operand):
            level, text = SIGN, "-" + spelt(operand, gap, SIGN)
        case (name, operand):
            level, text = ATOM, f"{name}({spelt(operand, gap)})"
        case _:
            level, text = ATOM, tree
    return text if level >= least else f"({text})"


def value_of(tree):
    if isinstance(tree, str):
        return {"pi": math.pi, "t(2, end)": 8.0}.get(tree) or float(tree)
    function = BINARY[tree[0]][1] if len(tree) == 3 else FUNCTIONS[tree[0]]
    return function(*map(value_of, tree[1:]))


@many
@given(st.lists(trees, min_size=1, max_size=3), st.sampled_from(["", " "]), st.sampled_from(" ,"))
def test_expressions_have_the_value_of_their_trees_alone_and_in_a_row(forest, gap, comma):
    try:
        expected = [value_of(tree) for tree in forest]
    except (ValueError, ArithmeticError):
        assume(False)
    texts = [spelt(tree, gap) for tree in forest]
    assert evaluate(texts[0]).item() == pytest.approx(expected[0], rel=1e-9)
    assert evaluate(f"[{comma.join(texts)}]")[0] == pytest.approx(expected, rel=1e-9)


@many
@given(st.lists(st.sampled_from([*"t120()[],;:+-*/^.'\n é", "end", "sqrt", "1e308", "NaN", "Inf"])))
@pytest.mark.filterwarnings("error")
def test_any_text_gives_a_matrix_or_a_refusal_and_changes_nothing(words):
    workspace = Workspace({"t": TABLE.copy()})
    try:
        value = workspace.evaluate("".join(words))
    except Unsupported as refusal:
        assert str(refusal)
    else:
        assert (value.ndim, value.dtype) == (2, float)
        value[:] = 0
    assert (workspace.values["t"] == TABLE).all()


@many
@given(st.permutations([1, 2, 3, 4]), st.integers(1, 4), st.integers(1, 3), st.floats(0.1, 1e3))
def test_an_assignment_changes_its_places_and_no_others(order, count, first, factor):
    workspace, expected = Workspace({"t": TABLE.copy()}), TABLE.copy()
    target, source = order[:count], order[-count:]
    for row in range(first - 1, 3):
        for to, origin in zip(target, source, strict=True):
            expected[row, to - 1] = TABLE[row, origin - 1] / factor
    value = workspace.evaluate(f"t({first}:3, {source}) / {factor!r}")
    workspace.assign(f"t({first}:end, {target})", value)
    assert (workspace.values["t"] == expected).all()


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("-2^2", [[-4]]),
        ("2^3^2", [[64]]),
        ("2^-1*4", [[2]]),
        ("[1 -2, 1 - 2, 1-2 (1 -2)]", [[1, -2, -1, -1, -1]]),
        ("[pi (1)]", [[np.pi, 1]]),
        ("6./[2 3]", [[3, 2]]),
        ("[t(1, 1:2); 7 1/0]", [[1, 2], [7, np.inf]]),
    ],
)
def test_matlabs_own_rules_hold(code, expected):
    assert evaluate(code).tolist() == expected


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("rand(3)", "rand is not a known"),
        ("t.__class__", "'.' is not supported"),
        ("t * t", "between matrices"),
        ("1 / t", "between matrices"),
        ("t^2", "between matrices"),
        ("t + [1 2]", "sizes 3 by 4 and 1 by 2"),
        ("t(0, 1)", "no row 0"),
        ("t(1, 1.5)", "no column 1.5"),
        ("t(2)", "both a row and a column"),
        ("sqrt(-1)", "no real value"),
        ("(-8)^(1/3)", "no real value"),
        ("2^-1^2", "is not supported"),
        ("[2i]", "'i' is not supported"),
        ("1:2:5", "':' is not supported"),
        ("[1 2; 3]", "do not fit"),
        ("(" * (MAX_DEPTH + 1) + "1" + ")" * (MAX_DEPTH + 1), "nests over the limit"),
        ("1" + "+1" * 10_000, "over the limit of 10,000 symbols"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_cause(code, cause):
    with pytest.raises(Unsupported, match=cause):
        evaluate(code)


def test_the_deepest_nesting_and_long_chains_stay_within_pythons_stack():
    assert evaluate("abs(" * MAX_DEPTH + "-1" + ")" * MAX_DEPTH).item() == 1
    assert evaluate("-" * 5000 + "1" + "^1" * 2000).item() == 1


@pytest.mark.parametrize(
    "code", ["1:1e12", "1:Inf", "row + column", "t(row, row)", "[" + "row " * 4000 + "]"], ids=len
)
def test_a_huge_result_is_refused_before_it_is_computed(code):
    ones = np.ones((1, 100_000))
    workspace = Workspace({"t": TABLE, "row": ones, "column": ones.T})
    tracemalloc.start()
    try:
        with pytest.raises(Unsupported, match="computes over the limit"):
            workspace.evaluate(code)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
