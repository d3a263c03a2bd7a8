"""A feasible ``x0`` is improved on without many pivots, and chooses among local optima."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import nnclib
from nnclib import Network, Objective, Problem, Quadratic, Status
from nnclib.solvers._start import choose
from nnclib.solvers._termination import Termination
from tests.solvers.checks import assert_kkt
from tests.solvers.test_barrier import daily, lake
from tests.solvers.test_barrier_relapse import by_complex_steps, pooling
from tests.solvers.test_warm_starts import least_cost, transport


@pytest.mark.parametrize("hours", [100, 1000])
def test_a_feasible_plan_is_not_left_to_pivots(hours):
    problem, no_cost = lake(daily(hours)), Quadratic(np.zeros(5 * hours))
    plan = nnclib.solve(Problem(problem.network, no_cost, problem.constraints))
    result = nnclib.solve(problem, x0=plan.x)
    assert (result.status, result.minor_iterations) == ("optimal", 0)
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-4)


@pytest.mark.parametrize("n_nodes", [150, 600])
def test_the_optimum_of_other_costs_as_x0_is_not_left_to_pivots(n_nodes):
    problem, other = (transport(n_nodes, n_nodes // 3, noise=each) for each in (0.0, 2.0))
    result = nnclib.solve(problem, x0=nnclib.solve(other).x)
    assert result.fun == pytest.approx(least_cost(problem), rel=1e-8)
    assert result.minor_iterations < 40


def test_an_optimal_vertex_as_x0_takes_no_barrier():
    problem = transport(1500, 500)
    result = nnclib.solve(problem, x0=nnclib.solve(problem).x)
    assert result.fun == pytest.approx(least_cost(problem), rel=1e-9)
    assert (result.barrier_iterations, result.minor_iterations) == (0, 0)


def wells(n):
    """Each variable has a minimum of -1 near 1, and a shallow one near -1."""
    objective = Objective(lambda x: ((x * x - 1) ** 2 - x).sum(), jac="auto")
    within = NonlinearConstraint(lambda x: x * x, -np.inf, 9, jac="auto")
    return Problem(Network(np.full(n, -1), np.full(n, -1), [], -2, 2), objective, [within])


def test_a_large_problem_stays_in_the_wells_that_x0_chooses():
    x0 = np.where(np.arange(2500) % 2, 1.1, -0.85)
    result, (shallow, _, deep) = nnclib.solve(wells(2500), x0=x0), np.sort(np.roots([4, 0, -4, -1]))
    assert result.barrier_iterations > 0
    assert result.x == pytest.approx(np.where(x0 > 0, deep, shallow), abs=1e-5)


def test_a_small_network_stays_in_the_wells_that_x0_chooses():
    """Each node takes in a flow from the outside, and gives it back."""
    nodes, outside, objective = np.arange(150), np.full(150, -1), wells(1).objective
    network = Network(np.r_[outside, nodes], np.r_[nodes, outside], np.zeros(150), -2, 2)
    x0, (shallow, _, deep) = np.where(nodes % 2, 1.1, -0.85), np.sort(np.roots([4, 0, -4, -1]))
    result = nnclib.solve(Problem(network, objective), x0=np.tile(x0, 2))
    assert result.barrier_iterations > 0
    assert result.x[:150] == pytest.approx(np.where(x0 > 0, deep, shallow), abs=1e-5)


def test_a_barrier_that_ends_above_a_feasible_x0_gives_way_to_pivots(monkeypatch):
    def misled(qp, monitor, guess):
        qp.functions.start, start = qp.functions.at(np.full(2500, -0.85)), qp.functions.start
        found, qp.functions.start = warm_barrier(qp, monitor, guess), start
        return found

    warm_barrier = choose.warm_barrier
    monkeypatch.setattr(choose, "warm_barrier", misled)
    result = nnclib.solve(wells(2500), x0=np.ones(2500))
    assert result.barrier_iterations > 0
    assert result.x == pytest.approx(np.roots([4, 0, -4, -1]).max(), abs=1e-5)


@pytest.mark.parametrize("end", [None, Termination(Status.LOCALLY_INFEASIBLE, "")])
def test_a_warm_barrier_that_loses_the_rows_gives_way_to_a_cold_one(monkeypatch, end):
    problem = lake(daily(500))
    plan = nnclib.solve(Problem(problem.network, Quadratic(np.zeros(2500)), problem.constraints))
    monkeypatch.setattr(choose, "warm_barrier", lambda *_: end)
    result = nnclib.solve(problem, x0=plan.x)
    assert (result.status, result.minor_iterations) == ("optimal", 0)
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-4)


@pytest.mark.parametrize("seed", range(1, 5))
def test_pools_are_blended_from_a_feasible_plan_with_few_pivots(seed):
    network, cost, rows = pooling(seed)
    traced = [NonlinearConstraint(*row, jac="auto") for row in rows]
    plan = nnclib.solve(Problem(network, Quadratic(0 * cost.cost), traced))
    result = nnclib.solve(Problem(network, cost, traced), x0=plan.x)
    assert result.success
    assert result.minor_iterations < 3000
    exact = [NonlinearConstraint(*row, jac=by_complex_steps(row[0])) for row in rows]
    problem = Problem(network, cost, exact)
    assert_kkt(problem, result.x, result.node_prices, result.constraint_prices, tol=1e-4)
