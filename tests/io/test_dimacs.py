import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from nnclib import Network, Problem, Quadratic, solve
from nnclib.io import InputError, read_dimacs, write_dimacs
from tests.io.samples import DIMACS, DIMACS_COST, damaged, quick, resaved, write

OPTIMA = {
    "dimacs.min": 14,
    "figure.min": 84,
    "Network3.dmx": 12909051,
    "Network1.dmx": 250408004,
    "netgen_4.min": 6902365,
    "road_flow_01_DC_a.min": 96472800,
}
numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-3, 3).map(float)


def content(problem):
    network = problem.network
    arrays = network.tail, network.head, network.supply, network.lower, network.upper
    return [array.tolist() for array in (*arrays, problem.objective.cost)]


@pytest.mark.parametrize("name", OPTIMA)
def test_the_published_optima_are_exact(data, name):
    result = solve(read_dimacs(data / "dimacs" / name), time_limit=60)
    assert (result.status, result.fun) == ("optimal", OPTIMA[name])


def test_lower_bounds_and_negative_and_fractional_costs_count(tmp_path):
    result = solve(read_dimacs(write(tmp_path, "a.min", DIMACS)))
    assert (result.fun, result.x.tolist()) == (DIMACS_COST, [3, 3, 1])


@quick
@given(
    st.lists(numbers, min_size=4, max_size=4),
    st.lists(st.tuples(*[st.integers(0, 3)] * 2, *[numbers] * 3, st.integers(0, 3)), max_size=6),
)
def test_what_is_written_reads_back_exactly(tmp_path, supply, arcs):
    tail, head, one, other, cost, freedom = np.array(arcs).reshape(-1, 6).T
    lower = np.where(freedom % 2, -np.inf, np.minimum(one, other))
    upper = np.where(freedom >= 2, np.inf, np.maximum(one, other))
    problem = Problem(Network(tail, head, supply, lower, upper), Quadratic(cost))
    write_dimacs(problem, tmp_path / "a.min")
    assert content(read_dimacs(tmp_path / "a.min")) == content(problem)


def test_the_outside_is_written_as_one_more_node(tmp_path):
    network = Network([-1, -1, 0], [0, 1, 1], [0, -5], upper=[3, 9, np.inf])
    write_dimacs(Problem(network, Quadratic([1, 7, 1])), tmp_path / "a.min")
    assert solve(read_dimacs(tmp_path / "a.min")).fun == 3 * 2 + 2 * 7


@pytest.mark.parametrize(
    "parts",
    [[Quadratic([1], [1])], [Quadratic([1], None, 2)], [Quadratic([1]), LinearConstraint([[1]])]],
)
def test_what_the_format_cannot_hold_is_not_dropped(tmp_path, parts):
    with pytest.raises(ValueError, match="DIMACS format"):
        write_dimacs(Problem(Network([0], [1], [1, -1]), *parts), tmp_path / "a.min")


@quick
@given(resaved(DIMACS, "c"))
def test_how_a_file_is_saved_changes_nothing(tmp_path, saved):
    plain = read_dimacs(write(tmp_path, "a.min", DIMACS))
    assert content(read_dimacs(write(tmp_path, "b.min", saved))) == content(plain)


def test_a_file_cut_anywhere_is_refused(tmp_path):
    for size in range(len(DIMACS.rstrip())):
        with pytest.raises(InputError):
            read_dimacs(write(tmp_path, "a.min", DIMACS[:size]))


@quick
@given(damaged(DIMACS))
def test_damage_gives_a_problem_or_an_error_naming_the_file(tmp_path, text):
    try:
        assert read_dimacs(write(tmp_path, "a.min", text)).network.n_arcs == 3
    except InputError as error:
        assert "a.min" in str(error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min 3 3", "max 3 3", "line 2: expected a minimum-cost flow"),
        ("min 3 3", "min 3 2", "line 7: more arcs than the 2"),
        ("min 3 3", "min 3 4", "line 7: the file ends after 3 of the 4 arcs"),
        ("min 3 3", "min 999999999999 3", "line 2: the number of nodes"),
        ("min 3 3", "min 90000000 3", "line 2: 90,000,000 nodes is far more"),
        ("n 3 -4", "n 1 -4", "line 4: node: 1 already has a supply"),
        ("a 2 3", "a 2 4", "line 6: arc: 4 is not one of the nodes 1 to 3"),
        ("a 2 3", "a 2 2.5", "line 6: arc: 2.5 is not one"),
        ("1.5", "1,5", "line 5: '1,5' is not a number; write a decimal point"),
        ("1.5", "1_5", "line 5: '1_5' is not a number"),
        ("1.5", "\x1b[32m1.5", "line 5: terminal colour codes"),
        ("1.5", "nan", "line 5: arc: the cost is nan"),
        ("1 9 5", "10 9 5", "line 7: arc: the lower bound 10 is above the capacity 9"),
        ("-0.5", "-0.5 -1", "line 6: arc: the quadratic cost -1 must be"),
        ("-0.5", "-0.5 1 1", "line 6: 7 numbers, but expected 6"),
        ("0 9 -0.5", "9 -0.5", "line 6: 4 numbers, but expected 5"),
    ],
)
def test_an_error_names_its_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_dimacs(write(tmp_path, "a.min", DIMACS.replace(old, new)))


def test_an_infeasible_file_is_explained_in_its_own_numbering(tmp_path):
    text = "p min 8 1\nn 7 5\nn 8 -5\na 7 8 0 2 1\n"
    result = solve(read_dimacs(write(tmp_path, "a.min", text)))
    assert result.status == "infeasible"
    assert "node 7" in result.message or "node 8" in result.message
    assert "node 6" not in result.message


@pytest.mark.parametrize("end", [" 0", " 0\n", "\n"])
def test_a_sixth_field_is_a_quadratic_cost(tmp_path, end):
    # The marginal cost 1 + 2x meets the other arc's 7 at x = 3: (3 + 9) + 7 * 2.
    text = "p min 2 2\nn 1 5\nn 2 -5\na 1 2 1 9 1 2\na 1 2 0 9 7"
    assert solve(read_dimacs(write(tmp_path, "a.min", text + end))).fun == pytest.approx(26)
    with pytest.raises(InputError, match="line 5: only this arc has no quadratic cost"):
        read_dimacs(write(tmp_path, "a.min", text))
