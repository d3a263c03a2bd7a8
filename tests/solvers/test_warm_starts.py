"""After a large change, a warm start does about the work of a cold one, and gives its answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import nnclib
from benchmarks.instances import water_network
from nnclib import Network, Problem, Quadratic
from nnclib.solvers._asa.saddles import SaddleTest
from nnclib.solvers._start import polish, warm
from nnclib.solvers._start.barrier.path import CentralPath
from nnclib.solvers._start.barrier.stepper import JAMMED, Stepper
from tests.solvers.test_barrier import daily, lake


def transport(n_nodes, n_rows, load=1.0, noise=0.0):
    """A random network with side rows, its supplies scaled by ``load`` and its costs disturbed."""
    rng, n_arcs = np.random.default_rng(0), 4 * n_nodes
    tail = np.arange(n_arcs) % n_nodes
    head = (tail + rng.integers(1, 40, n_arcs)) % n_nodes
    upper = rng.uniform(10, 100, n_arcs)
    flow = upper * rng.uniform(0, 0.6, n_arcs)
    supply = np.bincount(tail, flow, n_nodes) - np.bincount(head, flow, n_nodes)
    places = np.repeat(np.arange(n_rows), 4), rng.integers(0, n_arcs, 4 * n_rows)
    side = sp.csr_array((rng.uniform(0.5, 2, 4 * n_rows), places), (n_rows, n_arcs))
    cost = rng.uniform(1, 100, n_arcs) * np.exp(noise * rng.normal(size=n_arcs))
    rows = [LinearConstraint(side, -np.inf, side @ flow)] if n_rows else []
    return Problem(Network(tail, head, load * supply, 0, upper), Quadratic(cost), rows)


def least_cost(problem):
    network, rows = problem.network, {}
    for each in problem.constraints:
        rows = {"A_ub": each.A, "b_ub": each.ub}
    balance = {"A_eq": network.incidence(), "b_eq": network.supply}
    bounds = np.c_[network.lower, network.upper]
    return linprog(problem.objective.cost, bounds=bounds, **rows, **balance).fun


@pytest.mark.parametrize("n_nodes", [500, 3000])
@pytest.mark.parametrize("change", [{"load": 0.88}, {"noise": 0.3}], ids=str)
def test_a_much_changed_linear_program_takes_neither_many_pivots_nor_many_steps(n_nodes, change):
    first = nnclib.solve(transport(n_nodes, n_nodes // 3))
    problem = transport(n_nodes, n_nodes // 3, **change)
    warm, cold = nnclib.solve(problem, warm_start=first), nnclib.solve(problem)
    assert warm.success
    assert warm.fun == pytest.approx(least_cost(problem), rel=1e-8)
    assert warm.barrier_iterations <= cold.barrier_iterations + 2
    assert warm.minor_iterations < 100


@pytest.mark.parametrize("change", [{"load": 0.97}, {"noise": 0.3}], ids=str)
@pytest.mark.parametrize("n_nodes", [500, 3000])
def test_a_basis_without_prices_is_not_left_to_many_pivots(n_nodes, change):
    first = nnclib.solve(transport(n_nodes, n_nodes // 3))
    problem = transport(n_nodes, n_nodes // 3, **change)
    result = nnclib.solve(problem, warm_start=nnclib.WarmStart(first.x, first.basis))
    assert result.fun == pytest.approx(least_cost(problem), rel=1e-8)
    assert result.minor_iterations < 40


def test_a_little_changed_linear_program_is_mended_by_pivots():
    problem = transport(500, 160, load=0.999)
    result = nnclib.solve(problem, warm_start=nnclib.solve(transport(500, 160)))
    assert result.fun == pytest.approx(least_cost(problem), rel=1e-8)
    assert result.barrier_iterations == 0


def merit_order(costs, load):
    """Units of 1 that serve one node, under a side row that never binds."""
    n = len(costs)
    network = Network(np.full(n, -1), np.zeros(n, int), [-load], upper=1.0)
    return Problem(network, Quadratic(costs), [LinearConstraint(sp.eye_array(1, n), -1, 2)])


def test_one_variable_far_out_of_bounds_is_not_left_to_pivots():
    costs = np.linspace(1, 2, 3000)
    first = nnclib.solve(merit_order(costs, 20.5))
    result = nnclib.solve(merit_order(costs, 20.5 * 9), warm_start=first)
    assert result.fun == pytest.approx(costs[:184].sum() + costs[184] / 2, rel=1e-9)
    assert result.minor_iterations < 10


def test_a_step_that_jams_while_the_price_climbs_raises_the_target(monkeypatch):
    costs, step, steps = np.r_[np.linspace(1, 2, 5000), np.logspace(0.4, 4, 30)], Stepper.step, []

    def recorded(stepper, *arguments):
        iterate, mu, point = stepper.iterate, stepper.iterate.mu, step(stepper, *arguments)
        steps.append((iterate.primal_step * iterate.dual_step, iterate.target / mu))
        return point

    first = nnclib.solve(merit_order(costs, 4990.5))
    monkeypatch.setattr(Stepper, "step", recorded)
    result = nnclib.solve(merit_order(costs, 5028.5), warm_start=first)
    assert result.fun == pytest.approx(costs[:-2].sum() + costs[-2] / 2, rel=1e-9)
    lengths, growth = np.transpose(steps)
    assert (growth > 1.01).any()
    assert (lengths[:-1][growth[1:] > 1.01] < JAMMED**2).all()


@pytest.mark.parametrize("change", [{"load": 0.8}, {"noise": 0.3}], ids=str)
def test_a_much_changed_network_is_left_to_the_network_simplex(change):
    problem = transport(2000, 0, **change)
    result = nnclib.solve(problem, warm_start=nnclib.solve(transport(2000, 0)))
    assert result.success
    assert result.fun == pytest.approx(least_cost(problem), rel=1e-10)
    assert result.major_iterations == 0


def test_another_objectives_optimum_is_not_left_to_pivots():
    problem = water_network(25, power=0.5)
    count = problem.network.n_arcs
    other = nnclib.solve(Problem(problem.network, Quadratic(np.zeros(count), np.ones(count))))
    result = nnclib.solve(problem, warm_start=other)
    assert result.success
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-9)
    assert result.minor_iterations <= 20


def test_a_warm_barrier_that_stalls_gives_way_to_a_cold_one(monkeypatch):
    first, problem = nnclib.solve(lake(daily(300))), lake(1.3 * daily(300))
    cold, step, calls = nnclib.solve(problem), CentralPath._step, []

    def stalls_early(barrier, point):
        calls.append(barrier)
        return None if len(calls) == 3 else step(barrier, point)

    monkeypatch.setattr(CentralPath, "_step", stalls_early)
    result = nnclib.solve(problem, warm_start=first)
    assert result.fun == pytest.approx(cold.fun, rel=1e-4)
    assert result.barrier_iterations > 2
    assert result.minor_iterations <= cold.minor_iterations + 10


def newton_steps(monkeypatch):
    """For each step from an earlier optimum, whether a bound ended it, and its residual."""
    steps, record = [], polish._Progress.record

    def noted(progress, error, point):
        if (own := progress._steps)._leaves_saddles:
            steps.append((own._was_blocked, own.violation / own.workspace.flow_size))
        return record(progress, error, point)

    monkeypatch.setattr(polish._Progress, "record", noted)
    return steps


def test_a_step_off_a_saddle_ends_near_the_first_bound(monkeypatch):
    first, steps = nnclib.solve(lake(daily(300))), newton_steps(monkeypatch)
    for seed in range(8):
        problem = lake(daily(300) * np.random.default_rng(seed).normal(1, 0.03, 300))
        result = nnclib.solve(problem, warm_start=first)
        assert (result.status, result.barrier_iterations) == ("optimal", 0)
        assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-4)
    residuals = [residual for is_blocked, residual in steps if is_blocked]
    assert residuals
    assert max(residuals) < 0.5


def test_a_way_off_a_saddle_is_given_up_once_many_variables_change_sides(monkeypatch):
    first = nnclib.solve(lake(daily(300)))
    problem = lake(daily(300) * np.random.default_rng(1).normal(1, 0.06, 300))
    steps = newton_steps(monkeypatch)
    followed, n_followed = nnclib.solve(problem, warm_start=first), len(steps)
    steps.clear()
    monkeypatch.setattr(polish, "FEW_CHANGES", 0)
    given_up = nnclib.solve(problem, warm_start=first)
    assert followed.barrier_iterations == 0 < given_up.barrier_iterations
    assert len(steps) <= 2 < n_followed
    assert given_up.success
    assert given_up.fun == pytest.approx(followed.fun, rel=1e-4)


def test_newton_steps_that_run_away_are_given_up_at_once(monkeypatch):
    first, problem = nnclib.solve(transport(2000, 5)), transport(2000, 5, noise=0.05)
    steps = newton_steps(monkeypatch)
    assert nnclib.solve(problem, warm_start=first).fun == pytest.approx(least_cost(problem))
    assert len(steps) == 1
    assert steps[0][1] > polish.RUNAWAY


def test_newton_steps_are_not_tried_after_a_large_change_of_costs(monkeypatch):
    first, problem = nnclib.solve(transport(2000, 5)), transport(2000, 5, noise=0.3)
    steps = newton_steps(monkeypatch)
    assert nnclib.solve(problem, warm_start=first).fun == pytest.approx(least_cost(problem))
    assert not steps


def test_they_are_tried_if_all_costs_have_changed_by_one_factor():
    problem = lake(daily(300))
    first, objective = nnclib.solve(problem), problem.objective
    dearer = Quadratic(1.5 * objective.cost, 1.5 * objective.hessian)
    result = nnclib.solve(Problem(problem.network, dearer, problem.constraints), warm_start=first)
    assert (result.status, result.barrier_iterations) == ("optimal", 0)
    assert result.fun == pytest.approx(1.5 * first.fun)


@pytest.mark.parametrize(("same_model", "n_tests"), [(warm.SAME_MODEL, 0), (1e-9, 1)])
def test_the_last_factor_rules_out_a_saddle_only_if_little_has_moved(
    monkeypatch, same_model, n_tests
):
    earlier, is_convex, tested = nnclib.solve(lake(daily(300))), SaddleTest._is_convex, []
    cold = nnclib.solve(problem := lake(daily(300) + 1e-3 * np.cos(np.arange(300))))
    monkeypatch.setattr(warm, "SAME_MODEL", same_model)
    monkeypatch.setattr(SaddleTest, "_is_convex", lambda *a: tested.append(1) or is_convex(*a))
    result = nnclib.solve(problem, warm_start=earlier)
    assert (result.status, result.barrier_iterations, len(tested)) == ("optimal", 0, n_tests)
    assert result.fun == pytest.approx(cold.fun, rel=1e-6)


def test_a_warm_barrier_leaves_a_flat_variable_where_it_was():
    def with_idle_variable(load):
        problem = lake(load)
        old, objective = problem.network, problem.objective
        ends = np.r_[old.tail, -1], np.r_[old.head, -1]
        network = Network(*ends, old.supply, np.r_[old.lower, 0], np.r_[old.upper, 10])
        costs = Quadratic(np.r_[objective.cost, 0], np.r_[objective.hessian.diagonal(), 0])
        return Problem(network, costs, problem.constraints)

    first = nnclib.solve(with_idle_variable(daily(300)))
    x = np.r_[first.x[:-1], 3.0]
    start = nnclib.WarmStart(x, first.basis, first.constraint_prices, first.node_prices)
    problem = with_idle_variable(daily(300, first=4))
    result = nnclib.solve(problem, warm_start=start)
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-4)
    assert result.barrier_iterations > 0
    assert result.x[-1] == pytest.approx(3.0, abs=0.01)


@pytest.mark.parametrize("has_nodes", [True, False])
@pytest.mark.parametrize("way", ["warm_start", "x0"])
def test_a_saturated_curve_does_not_set_the_units(way, has_nodes):
    """Sales level off with a route's fleet, so their slope at the last optimum is down to 1e-28."""
    n = 200
    demand, cost = np.geomspace(0.015, 1, n), np.repeat([0.0, -1.0], n)
    sales = NonlinearConstraint(
        lambda x: x[n:] - demand * (1 - np.exp(-x[:n] / demand)), -np.inf, 0, jac="auto"
    )

    def routes(fleet):
        outside, fleets = np.full(2 * n, -1), np.full(n, fleet)
        if has_nodes:
            network = Network(np.r_[np.arange(n), outside[:n]], outside, fleets)
            return Problem(network, Quadratic(cost), [sales])
        given = LinearConstraint(np.eye(n, 2 * n), fleets, fleets)
        return Problem(Network(outside, outside, []), Quadratic(cost), [sales, given])

    first = nnclib.solve(routes(1.0))
    result = nnclib.solve(routes(0.9), **{way: first if way == "warm_start" else first.x})
    assert result.success
    assert result.x[n:] == pytest.approx(demand * (1 - np.exp(-0.9 / demand)), abs=1e-7)
    assert result.minor_iterations < n
