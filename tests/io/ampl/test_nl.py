import gzip
import json
import math
import operator

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nnclib
from nnclib import cli
from nnclib._autodiff.derivatives import Derivatives
from nnclib.io import InputError
from nnclib.io.ampl import read_nl
from tests.io.ampl.nl_files import MODEL, SIZES, binary, text

SETTINGS = {"deadline": None, "derandomize": True, "database": None}
FORMS = {
    "text": text(MODEL, *SIZES),
    "little-endian": binary(MODEL, *SIZES),
    "big-endian": binary(MODEL, *SIZES, order=">"),
    "windows": b"\xef\xbb\xbf" + text(MODEL, *SIZES).replace(b"\n", b"\t# note\r\n"),
    "gzip": gzip.compress(binary(MODEL, *SIZES)),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("nl") / "model.nl"


def read(path, content, **keywords):
    path.write_bytes(content)
    return read_nl(path, **keywords)


@pytest.mark.parametrize("form", FORMS)
def test_every_segment_in_every_form(path, form):
    model = read(path, FORMS[form])
    result = nnclib.solve(model.problem, x0=model.x0)
    assert list(model.x0) == [0, 0, 1.5]
    assert model.problem.network.n_nodes == 1
    assert isinstance(model.problem.objective, nnclib.Quadratic)
    assert_allclose(result.x, [2.25, 0.25, 1.5], atol=1e-6)
    assert model.objective(result) == pytest.approx(10 - 0.75**2 - 0.3125)
    assert_allclose(model.duals(result), [0, 0, 1.5], atol=1e-6)


def plus(*terms):
    return sum(terms)


UNARY = {13: math.floor, 14: math.ceil, 15: abs, 16: operator.neg, 34: operator.not_}
UNARY |= {37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10}
UNARY |= {43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan}
UNARY |= {50: math.asinh, 51: math.asin, 52: math.acosh, 53: math.acos, 77: lambda a: a * a}
BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 4: math.fmod}
BINARY |= {5: math.pow, 6: lambda a, b: max(a - b, 0), 48: math.atan2, 55: lambda a, b: int(a / b)}
BINARY |= {20: lambda a, b: bool(a or b), 21: lambda a, b: bool(a and b)}
BINARY |= {22: operator.lt, 23: operator.le, 24: operator.eq, 28: operator.ge, 29: operator.gt}
BINARY |= {30: operator.ne, 73: lambda a, b: bool(a) == bool(b), 76: math.pow, 78: math.pow}
LISTS = {11: min, 12: max, 54: plus, 70: lambda *a: all(a), 71: lambda *a: any(a)}
MEANINGS = UNARY | BINARY | LISTS | {35: lambda test, a, b: a if test else b}


def n_operands(code):
    return 1 if code in UNARY else 2 if code in BINARY else 3


LEAVES = st.sampled_from([("v", 0), ("v", 1), ("v", 2), ("n", 0.37), ("n", 2.0), ("n", -1.3)])
TREES = st.recursive(
    LEAVES,
    lambda trees: st.sampled_from(sorted(MEANINGS)).flatmap(
        lambda code: st.tuples(st.just(code), *[trees] * n_operands(code))
    ),
    max_leaves=8,
)


def records(tree):
    if isinstance(tree[0], str):
        return [tree]
    count = [(len(tree) - 1,)] if tree[0] in LISTS else []
    return [("o", tree[0]), *count, *(each for branch in tree[1:] for each in records(branch))]


def value(tree, x):
    if isinstance(tree[0], str):
        return x[tree[1]] if tree[0] == "v" else tree[1]
    return float(MEANINGS[tree[0]](*(value(branch, x) for branch in tree[1:])))


def row_function(path, expression, write=text):
    """The expression times a variable, plus a term that is 0 but keeps the row nonlinear."""
    zero = ("o", 14), ("o", 16), ("o", 37), ("o", 77), ("v", 2)
    body = [
        ("C", 0),
        ("o", 0),
        *zero,
        ("o", 2),
        ("v", 2),
        *expression,
        ("r",),
        ("3",),
        ("b",),
        *[("3",)] * 3,
    ]
    return read(path, write(body, 3, 1, n_objectives=0)).problem.constraints[1].fun


def assert_means_the_same(path, tree, write, x, require_smooth):
    moves = 1e-6 * np.eye(3)
    values = [at[2] * value(tree, at.tolist()) for at in (x, *(x + moves), *(x - moves))]
    ahead, behind = (
        (np.array(values[1:4]) - values[0]) / 1e-6,
        (values[0] - np.array(values[4:])) / 1e-6,
    )
    require_smooth(np.abs(ahead - behind).max() < 1e-3)
    derivatives = Derivatives(function := row_function(path, records(tree), write))
    derivatives.move_to(x)
    assert function(x) == pytest.approx(values[0], rel=1e-9, abs=1e-12)
    gradient = derivatives.gradient(np.ones(1))
    is_known = np.isfinite(gradient)  # sqrt(x - x) and its like have no slope by the chain rule
    assert_allclose(gradient[is_known], (ahead + behind)[is_known] / 2, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("code", MEANINGS)
def test_each_operation_means_what_python_says(path, code):
    x = np.array([1.7 if code == 52 else 0.7, 0.3, 1.2])
    assert_means_the_same(path, (code, *[("v", k) for k in range(n_operands(code))]), text, x, bool)


@settings(max_examples=300, **SETTINGS)
@given(TREES, st.sampled_from([text, binary]))
def test_a_random_expression_means_what_python_says(path, tree, write):
    try:
        value(tree, [0.613, 0.287, 1.219])
    except (ValueError, ZeroDivisionError, OverflowError):
        assume(False)
    assert_means_the_same(path, tree, write, np.array([0.613, 0.287, 1.219]), assume)


def test_a_piecewise_linear_term(path):
    table = [("n", each) for each in (-2.0, -1.0, 0.5, 2.0, 3.0)]
    function = row_function(path, [("o", 64), (3,), *table, ("v", 0)])
    found = [function(np.array([at, 0, 1]))[0] for at in (-2, 0, 1, 4)]
    assert found == pytest.approx([1.5, 0, 0.5, 7])


@pytest.mark.parametrize("form", ["text", "little-endian"])
def test_a_file_cut_anywhere_is_refused_with_the_place(path, form):
    for length in range(len(FORMS[form])):
        with pytest.raises(InputError, match=r"model.nl, (line|byte) \d+: "):
            read(path, FORMS[form][:length])


@settings(max_examples=500, **SETTINGS)
@given(st.sampled_from(["text", "big-endian"]), st.integers(0, 10**6), st.integers(0, 3), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(path, form, place, removed, data):
    content = FORMS[form]
    odd = [b"-", b"9" * 25, b"\n", b"nan", b"inf", b"1e999", b"o54", b"v7", b"\xff\xff\xff\x7f"]
    added, place = data.draw(st.binary(max_size=2) | st.sampled_from(odd)), place % len(content)
    try:
        model = read(path, content[:place] + added + content[place + removed :])
    except InputError as error:
        assert "model.nl" in str(error)
    else:
        assert len(model.variable_names) == model.problem.network.n_arcs


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 0 0 0 0 0\n 7", " 1 2 0 0 0\n 7", "line 7: integer variables .* has 3"),
        (" 0 0\n 0 0\n 0 0 0\n", " 0 0 1 0 0 0\n 0 0\n 0 0 0\n", "line 3: complementarity"),
        (" 3 3 1 0 0", " 3 3 1 0 0 2", "line 2: logical constraints"),
        (" 0 0 0 1\n", " 0 1 0 1\n", "line 6: external functions"),
        ("S4 1 scaling", "S4 1 sosno", "line 11: special ordered sets"),
        ("4 4.0", "5 1 2", "line 46: complementarity"),
        ("l1", "f0 1", "line 23: external functions"),
        ("o54", "o74", "line 29: alldiff is not supported"),
        ("o54", "o99", "line 29: o99 is no operation"),
        ("v3", "v4", "line 33: variable 4 has not been defined"),
        ("v1\ns2", "v3\ns2", "line 16: variable 3 has not been defined"),
        ("C2", "C1", "line 26: the segment C1 comes twice"),
        ("J2 2", "J3 2", "line 62: there is no constraint 3"),
        ("1 -1.0", "1 -1,0", "line 64: expected a whole number, then a number, but found '1 -1,0'"),
        (" 3 3 1", " 3000000000 3 1", "line 2: the file is too short for these counts"),
        ("o54\n3", "o54\n3000000000", "line 40: an expression cannot go on with 'd'"),
        ("n10.0", "o16\n" * 200_000 + "n1", "line 10030: an expression is nested over 10,000"),
        ("g3", "p3", "line 1: this is not a .nl file"),
    ],
    ids=lambda each: each[:25],
)
def test_what_is_refused_is_named_with_its_line(path, old, new, message):
    assert old.encode() in FORMS["text"]
    with pytest.raises(InputError, match=message):
        read(path, FORMS["text"].replace(old.encode(), new.encode(), 1))


@pytest.fixture
def stub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("nnclib_options", raising=False)
    (tmp_path / "m.nl").write_bytes(FORMS["text"])
    (tmp_path / "m.row").write_text("product\ntotal\ngap\nprofit\n")
    (tmp_path / "m.col").write_text("a\nb\nc\n")
    return tmp_path / "m.nl"


def solution(stub):
    return stub.with_suffix(".sol").read_text().splitlines()


def test_solve_reports_in_the_models_own_terms(stub, capsys):
    assert cli.main(["solve", "m.nl", "--json", "--out", "out"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["objective"], summary["network_rows"]) == (pytest.approx(9.125), 1)
    name, dual = (stub.parent / "out/constraints.csv").read_text().splitlines()[3].split(",")
    assert (name, float(dual)) == ("gap", pytest.approx(1.5))
    assert cli.main(["solve", "m.nl", "--warm-start", "out"]) == 0
    assert cli.main(["solve", str(stub.rename("model.txt"))]) == 0


@pytest.mark.parametrize("name", ["m", "m.nl"])
def test_the_sol_file(stub, name):
    assert cli.main([name, "-AMPL"]) == 0
    lines = solution(stub)
    assert "optimal; objective 9.12" in lines[0]
    assert lines[2:12] == ["", "Options", "3", "1", "1", "0", "3", "3", "3", "3"]
    assert_allclose(list(map(float, lines[12:-1])), [0, 0, 1.5, 2.25, 0.25, 1.5], atol=1e-6)
    assert lines[-1] == "objno 0 0"


def test_a_tolerance_among_the_headers_options_is_echoed(stub):
    stub.write_bytes(FORMS["text"].replace(b"g3 1 1 0", b"g3 1 3 0 1e-07"))
    cli.main(["m", "-AMPL"])
    assert solution(stub)[3:13] == ["Options", "5", "1", "3", "0", "3", "3", "3", "3", "1e-07"]


def test_options_come_from_the_environment_and_then_the_command_line(stub, monkeypatch, capsys):
    monkeypatch.setenv("nnclib_options", "time_limit 0 outlev = 0 wantsol=1")
    assert cli.main(["m", "-AMPL"]) == 0
    assert solution(stub)[-1] == "objno 0 401"
    assert cli.main(["m", "-AMPL", "time_limit=60", "objno=0", "crash=network"]) == 0
    assert solution(stub)[0].endswith("optimal; objective 0")
    for word, cause in ("tole=1", "no option 'tole'"), ("tol=2", "tol is 2"), ("tol", "a value"):
        assert cli.main(["m", "-AMPL", word]) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "names"),
    [(b"0 0.0 9.0", b"0 9.0 0.0", ["c: lower bound 9"]), (b"b\n3", b"b\n2 5", ["total"])],
)
def test_an_infeasible_model_is_explained_by_its_names(stub, old, new, names):
    stub.write_bytes(FORMS["text"].replace(old, new))
    assert cli.main(["m", "-AMPL"]) == 0
    assert solution(stub)[-1] == "objno 0 200"
    assert all(name in solution(stub)[1] for name in names)


@pytest.mark.parametrize(
    ("objective", "code"),
    [([("v", 0)], 300), ([("o", 45), ("v", 0)], 0), ([("n", 2.0)], 0)],
    ids=["unbounded", "nonlinear", "constant"],
)
def test_a_model_with_no_constraints(stub, objective, code):
    stub.write_bytes(text([("O", 0, 0), *objective, ("b",), ("3",)], 1, 0))
    assert cli.main(["m", "-AMPL"]) == 0
    assert solution(stub)[-1] == f"objno 0 {code}"


def test_objno_chooses_among_objectives(stub):
    body = [("O", 0, 0), ("v", 0), ("O", 1, 1), ("v", 0), ("b",), ("0", 1.0, 2.0)]
    stub.write_bytes(text(body, 1, 0, n_objectives=2))
    assert cli.main(["m", "-AMPL", "objno=2"]) == 0
    assert solution(stub)[-2:] == ["2.0", "objno 1 0"]
    assert cli.main(["m", "-AMPL", "objno=3"]) == 2


def test_a_linear_defined_variable_leaves_its_row_in_the_network(path):
    body = [
        ("V", 2, 2, 0),
        (0, 1.0),
        (1, 1.0),
        ("n", 1.0),
        ("C", 0),
        ("o", 2),
        ("n", 2.0),
        ("v", 2),
    ]
    body += [
        ("O", 0, 0),
        ("o", 44),
        ("v", 0),
        ("r",),
        ("4", 8.0),
        ("b",),
        ("2", 0.0),
        ("0", 0.0, 1.0),
    ]
    model = read(path, text(body, 2, 1, n_defined=1))
    assert model.problem.network.n_nodes == 1
    result = nnclib.solve(model.problem)
    assert_allclose([*result.x, *model.duals(result)], [2, 1, np.exp(2) / 2])
