"""What a solve says when it has no optimum to give."""

from string import ascii_lowercase

import numpy as np
import pytest
from numpy import inf
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from benchmarks.instances import random_network
from nnclib import Network, Objective, Problem, Quadratic
from tests.solvers import checks

TOWNS = ["mine", "port", "mill", "town"]


def infeasible(problem, **options):
    result = nnclib.solve(problem, **options)
    assert result.status == "infeasible"
    assert not result.success
    checks.assert_proves_infeasibility(problem, result.certificate)
    return result.message


@pytest.mark.parametrize("crash", ["network", "barrier"])
def test_names_the_cut_and_the_capacity_it_lacks(crash):
    roads = ["rail", "barge", "lorry"]
    network = Network([0, 1, 2], [1, 2, 3], [10, 0, 0, -10], 0, [20, 20, 7.5], TOWNS, roads)
    side = [LinearConstraint([[1, 1, 0]], 0, 99), NonlinearConstraint(lambda x: x @ x, 0, 999)]
    for count in range(3):
        message = infeasible(Problem(network, Quadratic([1, 1, 1]), side[:count]), crash=crash)
        assert "cut around town lacks 2.5 of capacity" in message
        assert "lorry" in message


def test_names_the_unbalanced_island():
    network = Network([0, 2], [1, 3], [1, -1, 2, -5], node_names=TOWNS)
    message = infeasible(Problem(network, Quadratic([1, 1])))
    assert "mill; town is unbalanced: it has 3 more demand than supply" in message


def test_names_a_small_set_of_conflicting_rows():
    unit = np.eye(30)
    rows = np.vstack([unit[:15] + unit[15:], unit[:15] + unit[15:]])
    conflicts = LinearConstraint(rows, np.repeat([5, -inf], 15), np.repeat([inf, 4], 15))
    names = [f"{kind} {k}" for kind in ("quota", "cap") for k in range(15)]
    problem = Problem(
        Network([-1] * 30, [-1] * 30, []), Quadratic(np.ones(30)), [conflicts], [names]
    )
    message = infeasible(problem)
    assert (message.count("quota"), message.count("cap")) == (1, 1)


def with_opposed_rows(n_opposed, gap):
    """Each new row asks for ``gap`` over its value at the optimum, but the rows add up to 0."""
    problem, rng = random_network(1500, 250, 500, "quadratic"), np.random.default_rng(0)
    rows = rng.uniform(0.5, 2, (n_opposed, 1500)) * (rng.random((n_opposed, 1500)) < 0.004)
    rows[-1] = -rows[:-1].sum(axis=0)
    opposed = LinearConstraint(rows, rows @ nnclib.solve(problem).x + gap, inf)
    return Problem(problem.network, problem.objective, [*problem.constraints, opposed])


@pytest.mark.parametrize("n_opposed", [2, 5])
def test_the_barriers_proof_is_narrowed_without_pivots_for_the_other_rows(n_opposed):
    result = nnclib.solve(problem := with_opposed_rows(n_opposed, 0.1))
    checks.assert_proves_infeasibility(problem, result.certificate)
    assert sum(map(np.count_nonzero, result.certificate.constraint_weights)) <= n_opposed
    assert result.barrier_iterations > 0
    assert result.minor_iterations < problem.network.n_arcs


def test_a_conflict_that_is_rounding_is_forgiven_after_a_barrier_too():
    assert nnclib.solve(with_opposed_rows(3, 1e-9)).success


def test_a_long_list_begins_with_the_largest_parts():
    network = Network(np.full(20, -1), np.full(20, -1), [], 0, 1, arc_names=[*ascii_lowercase[:20]])
    row = LinearConstraint([np.arange(1, 21)], 211, inf)
    message = infeasible(Problem(network, Quadratic(np.ones(20)), [row]))
    assert "the bounds of t; s; r; q; p; o; n; m and 12 more" in message


@pytest.mark.parametrize("size", [1e-12, 1.0])
def test_an_empty_row_that_excludes_zero(size):
    problem = Problem(Network([0], [-1], [5]), Quadratic([1]), LinearConstraint([[0]], size, 2))
    assert "constraint 0 row 0" in infeasible(problem)


@pytest.mark.parametrize("direction", ["truncated_newton", "quasi_newton"])
def test_nonlinear_rows_give_the_least_violation(direction):
    disc = NonlinearConstraint(lambda x: x @ x, -inf, 2, jac=lambda x: 2 * x)
    problem = Problem(Network([0, 0], [-1, -1], [4]), Quadratic([1, 2]), [disc], [["noise limit"]])
    result = nnclib.solve(problem, direction=direction)
    assert result.status == "locally_infeasible"
    np.testing.assert_allclose(result.x, 2, rtol=1e-4)
    assert "noise limit (by 6)" in result.message


@pytest.mark.parametrize("direction", ["truncated_newton", "quasi_newton"])
@pytest.mark.parametrize(
    "objective",
    [
        Quadratic([1, -2, 0]),
        Quadratic([1, -2, 0], [[1, -1, 0], [-1, 1, 0], [0, 0, 1]]),
        Quadratic([0, 0, 0], [-1, 0, 1]),
        Objective(lambda x: x[2] ** 2 - x[0] - np.sqrt(1 + x[1])),
    ],
)
def test_an_unbounded_problem_gives_its_ray(objective, direction):
    network = Network([0, 1, 0], [1, 0, -1], [2, 0], arc_names=["out", "back", "away"])
    problem = Problem(network, objective)
    result = nnclib.solve(problem, direction=direction)
    assert result.status == "unbounded"
    checks.assert_proves_unboundedness(problem, result.x, result.certificate.direction)
    assert "out; back" in result.message


def test_unbounded_under_a_nonlinear_row():
    above = NonlinearConstraint(lambda x: x[1] ** 2 - x[0], -inf, 0, jac=lambda x: [-1, 2 * x[1]])
    result = nnclib.solve(Problem(Network([-1, -1], [-1, -1], []), Quadratic([-1, 0]), above))
    assert result.status == "unbounded"
    assert result.certificate.direction[0] == 1


@pytest.mark.parametrize("rows", [[], [NonlinearConstraint(lambda x: x @ x, 0, 900)]])
@pytest.mark.parametrize(
    "objective",
    [
        Objective(lambda x: (x - 1) @ (x - 1), lambda x: 5 - x),
        Objective(lambda x: np.abs(x - 1 / 3).sum(), lambda x: np.where(x > 1 / 3, 1.0, -1.0)),
    ],
    ids=["wrong gradient", "kink"],
)
def test_no_progress_is_stalled(objective, rows):
    result = nnclib.solve(
        Problem(Network([-1] * 2, [-1] * 2, [], -9, 9), objective, rows), x0=[2, 3]
    )
    assert result.status == "stalled"
    assert "check_derivatives" in result.message
