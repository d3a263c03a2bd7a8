"""The classical costs of network flows, which are far from quadratic, take few steps."""

import math

import numpy as np
import pytest
from numpy import inf
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog
from scipy.special import logsumexp

import nnclib
from benchmarks.instances import (
    Content,
    entropic_transport,
    gas_network,
    lattice,
    random_network,
    water_network,
)
from nnclib import Network, Objective, Problem, Quadratic
from tests.solvers import checks


@pytest.mark.parametrize("power", [1.852, 3, 7])
@pytest.mark.parametrize("share", [0.1, 1.0])
def test_a_power_law_on_free_flows_is_not_left_to_pivots(share, power):
    rng, closed = np.random.default_rng(0), random_network(900, 150, 5, "linear")
    old, is_free = closed.network, rng.random(900) < share
    law = Content(closed.objective.cost, rng.uniform(10, 100, 900) / 50.0**power, power)
    bounds = np.where(is_free, -inf, 0), np.where(is_free, inf, old.upper)
    network = Network(old.tail, old.head, old.supply, *bounds)
    problem = Problem(network, Objective(law.fun, law.jac, law.hess), closed.constraints)
    result = nnclib.solve(problem)
    assert result.success
    assert result.minor_iterations < 30
    checks.assert_kkt(problem, result.x, result.node_prices, result.constraint_prices)


@pytest.mark.parametrize(("side", "seed"), [(30, 0), (100, 0), (150, 3)])
def test_each_pipe_loses_the_head_between_its_ends_however_stiff_some_are(side, seed):
    problem = water_network(side, spread=2.0, seed=seed)
    network, result = problem.network, nnclib.solve(problem)
    assert (result.status, result.major_iterations) == ("optimal", 0)
    assert network.incidence() @ result.x == pytest.approx(network.supply, abs=1e-9)
    drops = network.incidence().T @ result.node_prices
    assert problem.objective.jac(result.x) == pytest.approx(drops, rel=1e-6, abs=1e-7)


def test_a_quadratic_cost_takes_the_same_steps_as_a_function():
    problem = gas_network(20)
    cost = Objective(problem.objective.fun, problem.objective.jac, np.zeros_like)
    plain, called = map(
        nnclib.solve, (problem, Problem(problem.network, cost, problem.constraints))
    )
    assert called.fun == pytest.approx(plain.fun, rel=1e-8)
    assert called.barrier_iterations <= plain.barrier_iterations + 1


def mesh(side, lower=-inf):
    """A lattice with a supply or a demand at every fifth node. One-way arcs come in pairs."""
    rng, (node, tail, head) = np.random.default_rng(0), lattice(side)
    supply = np.zeros(node.size)
    supply[::5] = rng.normal(size=len(supply[::5]))
    supply[::5] -= supply[::5].mean()
    if lower == 0:
        tail, head = np.r_[tail, head], np.r_[head, tail]
    return Network(tail, head, supply, lower, inf), rng.uniform(1, 2, len(tail))


def rounded(kind, weight, width):
    """``weight @ |x|`` with its kinks rounded off, and at most ``width * weight.sum()`` away."""
    if kind == "hyperbola":
        return Objective(
            lambda x: weight @ np.hypot(x, width),
            lambda x: weight * x / np.hypot(x, width),
            lambda x: weight * width**2 / np.hypot(x, width) ** 3,
        )
    return Objective(
        lambda x: weight @ np.where(abs(x) < width, x * x / (2 * width), abs(x) - width / 2),
        lambda x: weight * np.clip(x / width, -1, 1),
        lambda x: weight * (abs(x) < width) / width,
    )


@pytest.mark.parametrize("width", [1e-1, 1e-3])
@pytest.mark.parametrize("kind", ["hyperbola", "huber"])
def test_a_cost_that_straightens_out_is_not_left_to_pivots(kind, width):
    network, weight = mesh(25)
    result = nnclib.solve(problem := Problem(network, rounded(kind, weight, width)))
    assert result.success
    assert result.barrier_iterations + result.minor_iterations < 200
    checks.assert_kkt(problem, result.x, result.node_prices, ())
    both_ways = mesh(25, lower=0)[0].incidence()
    sharp = linprog(np.tile(weight, 2), A_eq=both_ways, b_eq=network.supply).fun
    assert result.fun == pytest.approx(sharp, abs=width * weight.sum())


@pytest.mark.parametrize("side", [25, 50])
def test_newtons_step_does_not_just_reverse_the_flows_of_a_square_root_law(side):
    result = nnclib.solve(problem := water_network(side, power=0.5))
    assert result.success
    assert result.barrier_iterations + result.major_iterations < 80
    drops = problem.network.incidence().T @ result.node_prices
    assert problem.objective.jac(result.x) == pytest.approx(drops, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("power", [0.3, 0.852, 3])
def test_a_pure_power_law_leaves_a_start_where_it_has_no_slope_at_all(power):
    network, weight = mesh(40)
    law = Content(0 * weight, weight, power)
    result = nnclib.solve(Problem(network, Objective(law.fun, law.jac, law.hess)))
    assert result.success
    assert result.barrier_iterations + result.major_iterations < 100
    drops = network.incidence().T @ result.node_prices
    assert law.jac(result.x) == pytest.approx(drops, rel=1e-5, abs=1e-5)


def sinkhorn(problem, weight):
    """The entropic plan, by scaling its rows and columns in turn, in logarithms."""
    sources, sinks = np.log(np.abs(np.split(problem.network.supply, 2)))
    plan = -((np.subtract.outer(*[np.arange(len(sinks))] * 2) / len(sinks)) ** 2) / weight
    while np.abs(logsumexp(plan, axis=1) - sources).max() > 1e-9:
        plan += (sources - logsumexp(plan, axis=1))[:, None]
        plan += sinks - logsumexp(plan, axis=0)
    return np.exp(plan).ravel()


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("weight", [1.0, 1e-2, 1e-3])
def test_entropic_transport_agrees_with_sinkhorn_where_most_flows_underflow(weight, unit):
    plain = entropic_transport(30, weight)
    old, cost = plain.network, plain.objective
    objective = Objective(
        lambda x: unit * cost.fun(x / unit), lambda x: cost.jac(x / unit), lambda x: weight / x
    )
    result = nnclib.solve(Problem(Network(old.tail, old.head, unit * old.supply), objective))
    assert result.success
    assert result.barrier_iterations + result.minor_iterations < 60
    assert result.x / unit == pytest.approx(sinkhorn(plain, weight), rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("closed", [2.0, 1e-3])
def test_an_entropy_meets_its_plain_bound_exactly_and_keeps_off_the_singular_one(closed):
    """With no rows, each optimum is ``exp(-1 - cost)`` or else the upper bound."""
    cost, outside = np.linspace(-3.1, 60, 300), np.full(300, -1)
    objective = Objective(lambda x: x @ (cost + np.log(x)), jac="auto")
    upper = np.where(np.arange(300) == 20, closed, 2.0)
    result = nnclib.solve(Problem(Network(outside, outside, [], 0, upper), objective))
    assert (result.status, result.major_iterations) == ("optimal", 0)
    assert result.x == pytest.approx(np.exp(-1 - cost).clip(max=upper), rel=1e-5, abs=2e-9)
    assert (result.x[cost < -1 - np.log(2)] == 2).all()


def test_a_matrix_with_empty_margins_is_balanced_as_by_scaling_rows_and_columns():
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(1600), 40)
    given = 10 ** rng.normal(0, 1, (40, 40))
    wanted = given * rng.uniform(0.5, 2, (40, 1)) * rng.uniform(0.5, 2, 40)
    wanted[:3] = 0.0
    network = Network(row, 40 + column, np.r_[wanted.sum(axis=1), -wanted.sum(axis=0)])
    objective = Objective(lambda x: x @ (np.log(x / given.ravel()) - 1), jac="auto")
    result = nnclib.solve(Problem(network, objective))
    assert result.success
    assert result.minor_iterations < 200
    assert result.x == pytest.approx(wanted.ravel(), rel=1e-5, abs=1e-6)


def test_a_limit_on_the_entropy_has_its_weight_as_its_price():
    plain = entropic_transport(30, 1e-2)
    plan, cost = sinkhorn(plain, 1e-2), plain.objective.jac(np.full(900, np.exp(-1)))
    row = NonlinearConstraint(lambda x: x @ np.log(x), -inf, plan @ np.log(plan), jac="auto")
    result = nnclib.solve(Problem(plain.network, Quadratic(cost), [row]))
    assert (result.status, result.major_iterations) == ("optimal", 0)
    assert result.fun == pytest.approx(cost @ plan, rel=1e-6)
    assert result.constraint_prices[0] == pytest.approx(-1e-2, rel=1e-4)


@pytest.mark.parametrize("crash", ["auto", "network"])
def test_a_delay_that_has_a_value_only_within_the_rows_needs_no_x0(crash):
    """Each of 20 pairs has 8 shared links, whose delays are least at a root of their capacity."""
    capacity, pair, link = np.linspace(0.2, 9, 8) ** 2, *np.divmod(np.arange(160), 8)
    shares = np.eye(8)[link].T
    load = 0.99 * capacity.sum()

    def delay(x):
        spare = capacity - shares @ x
        return (capacity / spare).sum() if (spare > 0).all() else inf

    objective = Objective(delay, lambda x: shares.T @ (capacity / (capacity - shares @ x) ** 2))
    network = Network(pair, np.full(160, -1), np.full(20, load / 20))
    rows = LinearConstraint(shares, -inf, capacity)
    result = nnclib.solve(Problem(network, objective, [rows]), crash=crash)
    assert result.success
    assert result.fun == pytest.approx(np.sqrt(capacity).sum() ** 2 / (0.01 * capacity.sum()))
    assert (result.barrier_iterations > 0) == (crash == "auto")


def test_a_logarithm_that_raises_on_its_bound_is_not_called_there_from_a_start_inside():
    outside, weight = np.full(200, -1), np.logspace(-2, 0, 200)
    objective = Objective(
        lambda x: -weight @ [math.log(each) for each in x],
        lambda x: -weight / x,
        lambda x: weight / x**2,
    )
    problem = Problem(Network(outside, outside, []), objective, [LinearConstraint(-outside, 1, 1)])
    result = nnclib.solve(problem, x0=np.ones(200))
    assert result.x == pytest.approx(weight / weight.sum(), rel=1e-5)


def test_a_concave_cost_ends_on_a_vertex_near_the_barriers_point():
    """An unused arc has an infinite slope, so each forest of flows is a local minimum."""
    network, weight = mesh(25, lower=0)
    result = nnclib.solve(Problem(network, Objective(lambda x: weight @ np.sqrt(x), jac="auto")))
    assert result.success
    assert result.barrier_iterations + result.minor_iterations < 800
    used = network.incidence()[:, np.flatnonzero(result.x > 1e-7)].toarray()
    assert np.linalg.matrix_rank(used) == used.shape[1]
    assert network.incidence() @ result.x == pytest.approx(network.supply, abs=1e-6)
