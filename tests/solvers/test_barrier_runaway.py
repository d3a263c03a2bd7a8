"""Flows that run off in the barrier get a ray without pivots, if there is one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import inf
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import nnclib
from benchmarks.instances import Quartic, random_network
from nnclib import Network, Objective, Problem, Quadratic
from tests.solvers import checks

KINDS = "linear", "quadratic", "quartic", "ball"


def opened(seed, kind):
    """Most arcs have no upper bound, and some pay. A few bend, in the cost or in a ball."""
    rng, closed = np.random.default_rng(seed), random_network(600, 100, 30, "linear")
    old, (rows,) = closed.network, closed.constraints
    upper = np.where(rng.random(600) < 0.7, inf, old.upper)
    cost = closed.objective.cost * np.where(rng.random(600) < 0.15, -1, 1)
    bend = 0.1 * (rng.random(600) < 0.2) * (kind != "linear")
    quartic = Quartic(cost, bend / 1e4)
    objective = {
        "quadratic": Quadratic(cost, np.diag(bend)),
        "quartic": Objective(quartic.fun, quartic.jac, quartic.hess),
    }.get(kind, Quadratic(cost))
    ball = NonlinearConstraint(
        lambda x: bend @ x**2, -inf, bend @ old.upper**2, jac=lambda x: 2 * bend * x
    )
    network = Network(old.tail, old.head, old.supply, 0, upper)
    return Problem(network, objective, [rows, ball] if kind == "ball" else [rows]), cost, bend


def has_ray(problem, cost, bend):
    """Whether some direction on the open and straight arcs keeps the rows and lowers the cost."""
    network, rows = problem.network, problem.constraints[0]
    equations = sp.vstack([network.incidence(), rows.A[np.isfinite(rows.lb).nonzero()[0]]])
    bounds = np.c_[0 * cost, np.isinf(network.upper) & (bend == 0)]
    zeros = np.zeros(rows.A.shape[0]), np.zeros(equations.shape[0])
    return linprog(cost, rows.A, zeros[0], equations, zeros[1], bounds).fun < -1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_a_ray_is_found_without_pivots_if_and_only_if_there_is_one(kind):
    steps = []
    for seed in range(10):
        problem, cost, bend = opened(seed, kind)
        result = nnclib.solve(problem)
        assert result.status == ("unbounded" if has_ray(problem, cost, bend) else "optimal")
        if result.status == "unbounded":
            checks.assert_proves_unboundedness(problem, result.x, result.certificate.direction)
            steps.append(result.barrier_iterations + result.minor_iterations)
    assert len(steps) >= 3
    assert np.median(steps) < 40


def with_loop(problem, upper, rows=()):
    """One more arc, which meets no node and pays 1."""
    old = problem.network
    ends = np.append(old.tail, -1), np.append(old.head, -1)
    network = Network(*ends, old.supply, 0, np.append(old.upper, upper))
    return Problem(network, Quadratic(np.append(problem.objective.cost, -1)), rows)


@pytest.mark.parametrize("curved", [False, True])
def test_a_far_limit_is_no_ray(curved):
    closed = random_network(600, 100, 0, "linear")
    straight = LinearConstraint(sp.eye_array(1, 601, k=600), 0, 1e8)
    row = NonlinearConstraint(lambda x: x[600] ** 2, 0, 1e16, jac="auto") if curved else straight
    result = nnclib.solve(with_loop(closed, inf, [row]))
    assert result.status == "optimal"
    assert result.fun == pytest.approx(nnclib.solve(closed).fun - 1e8, rel=1e-6)


def test_a_ray_without_a_feasible_point_is_infeasible():
    closed = random_network(600, 100, 0, "linear")
    beyond = LinearConstraint(sp.eye_array(1, 601), closed.network.upper[0] + 1e-2, inf)
    result = nnclib.solve(problem := with_loop(closed, inf, [beyond]))
    assert result.status == "infeasible"
    checks.assert_proves_infeasibility(problem, result.certificate)
