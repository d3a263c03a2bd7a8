"""The barrier start on problems too large to pivot through, against independent answers."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import inf
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import nnclib
from benchmarks.instances import gas_network, lattice
from nnclib import Network, Objective, Problem, Quadratic, WarmStart
from nnclib.solvers._start.barrier import finish, path
from nnclib.solvers._start.barrier.search import FilterSearch
from nnclib.solvers._start.barrier.stepper import Stepper
from tests.solvers import checks


def plant(x, n):
    q, s = x[:n], x[n : 2 * n]
    return q * (0.9 + 0.02 * q - 0.002 * q * q - 1e-6 * s**4) - x[3 * n : 4 * n]


def lake(load, spill_limit=inf):
    """A lake and a thermal unit. Arcs: discharge, spill, storage, hydro power, thermal power.

    The turbine is convex at low flow, and the tailrace is a quartic that is wild at high spill.
    """
    n = len(load)
    t, out = np.arange(n), np.full(n, -1)
    tail, head = np.r_[t, t, t, out, out], np.r_[out, out, t[1:], -1, n + t, n + t]
    lower = np.repeat([0, 0, -300, 0, 0], n)
    upper = np.repeat([10, spill_limit, 300, 12, 100], n)
    network = Network(tail, head, np.r_[np.full(n, 4.0), -load], lower, upper)
    cost = np.zeros(5 * n)
    cost[3 * n - 1], cost[4 * n :] = -20.0, 10.0
    objective = Quadratic(cost, np.r_[np.zeros(4 * n), np.full(n, 0.5)])
    production = NonlinearConstraint(lambda x: plant(x, n), 0, 0, jac="auto")
    return Problem(network, objective, [production])


def daily(n, first=0):
    return 28 + 12 * np.sin(np.arange(first, first + n) / 3.8)


@pytest.mark.parametrize("spill_limit", [inf, 1e4])
def test_a_nonconvex_plant_with_a_loose_spill_limit_leaves_few_pivots(spill_limit):
    problem = lake(daily(300), spill_limit)
    result = nnclib.solve(problem)
    assert result.success
    assert 0 < result.barrier_iterations < 80
    assert result.minor_iterations < 30
    assert result.fun == pytest.approx(nnclib.solve(problem, crash="network").fun, rel=1e-4)


def test_an_idle_inequality_that_holds_a_tiny_unit_does_not_slow_the_barrier():
    n, plain = 200, lake(daily(200))
    network, objective = plain.network, plain.objective
    ends = (np.r_[each, np.full(n, -1)] for each in (network.tail, network.head))
    bounds = np.r_[network.lower, np.zeros(n)], np.r_[network.upper, np.full(n, 1e-4)]
    reserve = LinearConstraint(sp.eye(n, 6 * n, 5 * n) - sp.eye(n, 6 * n, 3 * n), -50, inf)
    problem = Problem(
        Network(*ends, network.supply, *bounds),
        Quadratic(np.r_[objective.cost, np.zeros(n)], np.repeat([0, 0, 0, 0, 0.5, 0], n)),
        [reserve, *plain.constraints],
    )
    result, expected = nnclib.solve(problem), nnclib.solve(plain)
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-4)
    assert result.barrier_iterations <= expected.barrier_iterations + 5


def spoilt(found):
    return found._replace(error=inf, prices=0 * found.prices)


@pytest.mark.parametrize("stalls_at", [0.0, 1e-5])
def test_the_barrier_goes_deeper_where_its_point_cannot_be_polished(monkeypatch, stalls_at):
    problem, polish, calls = lake(daily(2100)), finish.polish, []
    expected, is_over = nnclib.solve(problem), path.CentralPath._is_over

    def stalls(barrier, error, *rest):
        return (error < stalls_at and not calls) or is_over(barrier, error, *rest)

    def fails_at_first(*arguments, **keywords):
        calls.append(found := polish(*arguments, **keywords))
        return found if len(calls) > 1 else spoilt(found)._replace(x=0 * found.x)

    monkeypatch.setattr(finish, "polish", fails_at_first)
    monkeypatch.setattr(path.CentralPath, "_is_over", stalls)
    monkeypatch.setattr(Stepper, "correct_uniformly", lambda _: pytest.fail("it began again"))
    result = nnclib.solve(problem)
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-8)
    assert result.barrier_iterations > expected.barrier_iterations
    assert result.minor_iterations == 0


def test_a_warm_start_that_has_become_a_maximum_is_left():
    n = 300
    network = Network(np.full(2 * n, -1), np.full(2 * n, -1), [], lower=-inf)
    circles = NonlinearConstraint(lambda x: x[:n] ** 2 + x[n:] ** 2, 25, 25, jac="auto")
    cost = np.repeat([3.0, 4.0], n)
    first = nnclib.solve(Problem(network, Quadratic(cost), [circles]), x0=-cost)
    result = nnclib.solve(Problem(network, Quadratic(-cost), [circles]), warm_start=first)
    assert result.success
    assert result.x == pytest.approx(cost, abs=1e-4)


def test_a_warm_start_goes_downhill_when_its_minimum_turns_into_a_saddle():
    n = 1000
    network = Network(np.full(2 * n, -1), np.full(2 * n, -1), [], -1, 9)
    copies = NonlinearConstraint(lambda x: x[n:] - x[:n], 0, 0, jac="auto")

    def problem(first_curvature):
        curvature = np.r_[np.full(n, -2.0), first_curvature, np.full(n - 1, 3.0)]
        return Problem(network, Quadratic(np.repeat([0.1, 0], n), curvature), [copies])

    result = nnclib.solve(problem(1.9), warm_start=nnclib.solve(problem(3.0)))
    assert result.success
    assert result.x[:n] == pytest.approx(np.r_[-1, np.full(n - 1, -0.1)], abs=1e-5)
    assert result.barrier_iterations == result.major_iterations == 0
    assert result.evaluations.constraint_jac <= 6


def with_soft_limits(problem, penalty):
    """Add a limit on each spill, which is never reached, and an arc that may pay to exceed it."""
    network, n = problem.network, problem.network.n_arcs // 5
    ends = (np.r_[each, np.full(n, -1)] for each in (network.tail, network.head))
    bounds = np.r_[network.lower, np.zeros(n)], np.r_[network.upper, np.full(n, inf)]
    cost = np.r_[problem.objective.cost, np.full(n, penalty)]
    objective = Quadratic(cost, np.repeat([0, 0, 0, 0, 0.5, 0], n))
    limits = LinearConstraint(sp.eye(n, 6 * n, n) - sp.eye(n, 6 * n, 5 * n), -inf, 5)
    production = NonlinearConstraint(lambda x: plant(x, n), 0, 0, jac="auto")
    return Problem(Network(*ends, network.supply, *bounds), objective, [limits, production])


@pytest.mark.parametrize("penalty", [1e3, 1e5, 1e7])
def test_a_penalty_that_is_not_paid_does_not_end_the_barrier_early(penalty):
    problem = lake(daily(300))
    result = nnclib.solve(with_soft_limits(problem, penalty))
    assert result.success
    assert result.minor_iterations < 30
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-4)


@pytest.mark.parametrize("has_node_prices", [True, False])
def test_a_stale_warm_start_takes_fewer_barrier_steps_than_a_cold_one(has_node_prices):
    start = nnclib.solve(lake(daily(600)))
    if not has_node_prices:
        start = WarmStart(start.x, start.basis, start.constraint_prices)
    load = daily(600)
    load[-3:] *= 1.5
    cold, warm = nnclib.solve(lake(load)), nnclib.solve(lake(load), warm_start=start)
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-5)
    assert 0 < warm.barrier_iterations < cold.barrier_iterations


def test_a_large_warm_start_needs_no_barrier_after_a_small_change():
    load = daily(900)
    start = nnclib.solve(lake(load))
    again = nnclib.solve(lake(load), warm_start=start)
    assert again.success
    assert (again.barrier_iterations, again.minor_iterations) == (0, 0)
    changed = lake(load * (1 + 2e-5))
    cold, warm = nnclib.solve(changed), nnclib.solve(changed, warm_start=start)
    assert warm.fun == pytest.approx(cold.fun, rel=1e-6)
    assert (warm.barrier_iterations, warm.minor_iterations) == (0, 0)
    assert warm.success
    assert abs(plant(warm.x, 900)).max() < 1e-7


def test_a_warm_start_that_newtons_method_cannot_follow_still_ends_at_the_optimum():
    start, changed = nnclib.solve(lake(daily(900))), lake(daily(900, first=9))
    warm = nnclib.solve(changed, warm_start=start)
    assert warm.success
    assert warm.barrier_iterations > 0
    assert warm.fun == pytest.approx(nnclib.solve(changed).fun, rel=1e-5)


@pytest.mark.parametrize("error", [0.0, 1e3])
def test_node_prices_given_by_hand_help_if_right_and_do_no_harm_if_wrong(error):
    first, changed = nnclib.solve(lake(daily(300))), lake(daily(300) * 1.001)
    prices = first.node_prices + error * np.cos(np.arange(600))
    start = WarmStart(first.x, first.basis, first.constraint_prices, prices)
    result = nnclib.solve(changed, warm_start=start)
    assert result.success
    assert result.fun == pytest.approx(nnclib.solve(changed).fun, rel=1e-5)
    assert error or result.barrier_iterations + result.minor_iterations == 0


@pytest.mark.parametrize("budget", [0.9, 1.1])
def test_diverging_prices_prove_that_a_budget_is_too_small(budget):
    rng, n = np.random.default_rng(0), 2600
    tail, head = np.tile(np.arange(n), 2), np.tile(np.arange(1, n + 1), 2)
    network = Network(tail, head, np.r_[1.0, np.zeros(n - 1), -1.0], upper=0.8)
    toll = rng.uniform(1, 2, 2 * n)
    least = linprog(toll, A_eq=network.incidence(), b_eq=network.supply, bounds=(0, 0.8)).fun
    row = LinearConstraint(sp.csr_array(toll[None]), -inf, budget * least)
    problem = Problem(network, Quadratic(rng.uniform(1, 2, 2 * n)), [row])
    result = nnclib.solve(problem)
    assert result.status == ("infeasible" if budget < 1 else "optimal")
    if budget < 1:
        assert result.minor_iterations == 0
        checks.assert_proves_infeasibility(problem, result.certificate)


def nearly_parallel_rows(forced, slant, n=1500):
    """In each of n blocks, two rows differ only by ``slant * (z - forced)``. Arcs: x, y and z."""
    network = Network(np.full(3 * n, -1), np.full(3 * n, -1), [], upper=1.0)
    rows = sp.kron([[1.0, 1.0, 0.0], [1.0, 1.0, slant]], sp.eye_array(n))
    right = np.repeat([1.5, 1.5 + slant * forced], n)
    cost = np.repeat([1.0, 2.0, 3.0], n) * np.tile(np.linspace(1, 2, n), 3)
    return Problem(network, Quadratic(cost), [LinearConstraint(rows, right, right)])


@pytest.mark.parametrize("slant", [1e-4, 3e-5, 1e-5])
def test_rows_that_need_huge_prices_are_met_by_the_barrier(slant):
    result = nnclib.solve(nearly_parallel_rows(0.8, slant))
    assert result.success
    assert result.x == pytest.approx(np.repeat([1.0, 0.5, 0.8], 1500), abs=1e-4)
    assert result.barrier_iterations < 20
    assert result.minor_iterations < 10


@pytest.mark.parametrize("slant", [3e-5, 1e-5])
def test_the_barrier_proves_such_rows_infeasible(slant):
    result = nnclib.solve(nearly_parallel_rows(1.3, slant))
    assert (result.status, result.minor_iterations) == ("infeasible", 0)
    assert result.barrier_iterations < 20


@pytest.mark.parametrize("seed", [1, 13, 15])
def test_rounding_among_many_free_variables_does_not_keep_the_barrier_going(seed):
    """Pressure is ample, so the cheapest wells supply all the gas."""
    problem = gas_network(110, seed=seed)
    result, cost = nnclib.solve(problem), problem.objective.cost
    taken = np.clip(-problem.network.supply.sum() - 6 * np.arange(8), 0, 6)
    assert (result.status, result.minor_iterations) == ("optimal", 0)
    assert result.fun == pytest.approx(np.sort(cost[cost > 0]) @ taken, rel=1e-8)
    assert result.barrier_iterations < 25


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("largest_flow", "most_steps"), [(0.3, 19), (10, 60)])
def test_the_barrier_recovers_from_a_wild_start(seed, largest_flow, most_steps):
    """The milder start inflates the prices, and from the other the barrier must begin again."""
    problem, rng = gas_network(50, seed=seed), np.random.default_rng(seed)
    network, cost = problem.network, problem.objective.cost
    lower, upper = np.nan_to_num(
        [network.lower, network.upper], neginf=-largest_flow, posinf=largest_flow
    )
    result = nnclib.solve(problem, x0=rng.uniform(lower, upper), max_iterations=100)
    taken = np.clip(-network.supply.sum() - 6 * np.arange(8), 0, 6)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(np.sort(cost[cost > 0]) @ taken, rel=1e-7)
    assert result.barrier_iterations <= most_steps


def two_way_lattice(side, seed):
    """A network that some flow within its limits fits, that flow, and costs."""
    rng, (_, one, other) = np.random.default_rng(seed), lattice(side)
    tail, head = np.r_[one, other], np.r_[other, one]
    flow = (upper := rng.uniform(5, 20, len(tail))) * rng.uniform(0, 0.5, len(tail))
    network = Network(tail, head, np.bincount(tail, flow) - np.bincount(head, flow), 0, upper)
    return network, flow, rng.uniform(1, 10, len(tail))


@pytest.mark.parametrize("share", [1.0, 0.25])
def test_one_curved_row_over_all_the_arcs_is_not_held_to_one_arcs_size(share):
    network, flow, cost = two_way_lattice(30, 0)
    ball = NonlinearConstraint(lambda x: (x * x).sum(), -inf, share * flow @ flow, jac="auto")
    result = nnclib.solve(Problem(network, Quadratic(cost), [ball]))
    priced = Quadratic(cost, -2 * result.constraint_prices[0][0])
    assert result.success
    assert result.barrier_iterations < 25
    assert priced.fun(result.x) == pytest.approx(nnclib.solve(Problem(network, priced)).fun)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_cut_back_on_a_convex_objective_leaves_newtons_method_as_it_is(seed):
    network, _, cost = two_way_lattice(40, seed)
    entropy = Objective(lambda x: cost @ x + (x + 1e-9) @ np.log(x + 1e-9), jac="auto")
    result = nnclib.solve(Problem(network, entropy))
    fall = result.node_prices[network.tail] - result.node_prices[network.head]
    assert result.success
    assert result.barrier_iterations < 100
    assert result.x == pytest.approx(np.minimum(np.exp(fall - cost - 1), network.upper), abs=1e-4)


def test_a_deeper_barrier_does_not_go_on_for_a_cost_that_only_seems_to_fall(monkeypatch):
    problem, measure, polished = lake(daily(2100)), Stepper.measure, []
    expected, polish = nnclib.solve(problem), finish.polish

    def fails_at_first(*arguments, **keywords):
        polished.append(found := polish(*arguments, **keywords))
        if len(polished) > 1:
            return found
        monkeypatch.setattr(FilterSearch, "decrease", np.inf)
        monkeypatch.setattr(Stepper, "measure", lambda *a: max(measure(*a), 2 * path.CONVERGED))
        return spoilt(found)

    monkeypatch.setattr(finish, "polish", fails_at_first)
    result = nnclib.solve(problem)
    assert result.fun == pytest.approx(expected.fun, rel=1e-8)
    assert result.barrier_iterations < expected.barrier_iterations + 3 * path.IDLE_ITERATIONS


@pytest.mark.parametrize(("floor", "polishes"), [(2, 2), (2 / path.DEEPER, 1)])
def test_going_deeper_is_given_up_and_its_point_used_if_no_worse(floor, polishes, monkeypatch):
    problem, measure, polished = lake(daily(2100)), Stepper.measure, []
    expected, polish = nnclib.solve(problem), finish.polish

    def fails_at_first(*arguments, **keywords):
        polished.append(found := polish(*arguments, **keywords))
        return found if len(polished) > 1 else spoilt(found)

    def has_a_floor(barrier, point):
        return max(measure(barrier, point), floor * path.CONVERGED * bool(polished))

    monkeypatch.setattr(finish, "polish", fails_at_first)
    monkeypatch.setattr(Stepper, "measure", has_a_floor)
    result = nnclib.solve(problem)
    assert result.fun == pytest.approx(expected.fun, rel=1e-8)
    assert 0 < result.barrier_iterations - expected.barrier_iterations <= 2 * path.IDLE_ITERATIONS
    assert len(polished) == polishes


@pytest.mark.parametrize("seed", range(3))
def test_convex_rows_always_give_a_convex_model(seed):
    """The price of a row that is slack may take the wrong sign on the way."""
    rng, n, weights = np.random.default_rng(seed), 200, []
    cost, most = rng.uniform(1, 2, n), rng.lognormal(0, 1, n)
    flows = np.where(cost < 1.5, most, 0)  # the cheapest are filled, and the rest left slack

    def hessian(x, weight):
        weights.append(weight.copy())
        return sp.diags_array(2 * weight)

    network = Network(np.zeros(n, int), np.full(n, -1), [flows.sum()], 0, 3 * most)
    limits = NonlinearConstraint(
        np.square, -np.inf, most**2, lambda x: sp.diags_array(2 * x), hessian
    )
    result = nnclib.solve(Problem(network, Quadratic(cost), [limits]))
    assert result.success
    assert result.x == pytest.approx(flows, abs=1e-5)
    assert 0 < result.barrier_iterations <= len(weights)
    assert np.min(weights[: result.barrier_iterations]) >= 0
