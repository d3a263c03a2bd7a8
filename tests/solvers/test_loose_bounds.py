"""Bounds that only stand in for none, such as 1e9 or 1e-9, change neither answer nor effort."""

import numpy as np
import pytest
from numpy import inf
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from benchmarks.instances import lattice
from nnclib import Network, Objective, Problem, Quadratic
from nnclib.network import OUTSIDE
from nnclib.solvers._evaluation.outline import outline, row_outline
from tests.solvers.checks import assert_kkt
from tests.solvers.test_barrier_degeneracy import dynamic_traffic, network_of, throttled_gas


def with_bounds(problem, lower, upper):
    given = problem.network
    network = Network(given.tail, given.head, given.supply, lower, upper)
    return Problem(network, problem.objective, problem.constraints)


def radio(floor=0.0, least_row=-inf, side=6, n_users=8):
    """Users share links fairly. A link's capacity grows with its power, and falls with others'."""
    rng, (_, start, end) = np.random.default_rng(0), lattice(side)
    start, end = np.r_[start, end], np.r_[end, start]
    node = np.arange(n_users * side**2).reshape(n_users, -1)
    source, sink = np.transpose([rng.choice(own, 2, replace=False) for own in node])
    network, cost, (flow, rate, power) = network_of(
        np.zeros(node.size),
        (node[:, start], node[:, end], 0, inf, 0),
        (sink, source, floor, inf, 0),
        (np.full(len(start), OUTSIDE), OUTSIDE, floor, 1, 0.01),
    )
    gain, near = rng.uniform(20, 200, len(power)), rng.choice(power, (3, len(power)))

    def overload(x):
        capacity = np.log1p(gain * x[power] / (1 + 2 * x[near].sum(axis=0)))
        return x[flow].reshape(n_users, -1).sum(axis=0) - capacity

    unfairness = Objective(lambda x: cost @ x - np.log(x[rate]).sum(), jac="auto")
    return Problem(network, unfairness, [NonlinearConstraint(overload, least_row, 0, jac="auto")])


def trade(capacity, side=15):
    """Buyers and sellers on a congested grid. The one fixed load says nothing of the flows."""
    rng, (_, start, end), n = np.random.default_rng(0), lattice(side), side**2
    count = 2 * len(start)
    network, cost, (flow, _, _) = network_of(
        -1.0 * (np.arange(n) == 0),
        (np.r_[start, end], np.r_[end, start], 0, capacity * rng.uniform(0.3, 1, count), 2),
        (OUTSIDE, rng.choice(n, 20), 0, capacity, 5),
        (rng.choice(n, 20), OUTSIDE, 0, capacity, -rng.uniform(20, 60, 20)),
    )
    return Problem(network, Quadratic(cost, np.isin(np.arange(len(cost)), flow) / capacity))


def assert_as_easy(problem, plain, rel=1e-6):
    expected, result = nnclib.solve(plain), nnclib.solve(problem, max_iterations=2000)
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=rel)
    assert result.barrier_iterations <= 2 * expected.barrier_iterations


@pytest.mark.parametrize("spread", [1, 3])
@pytest.mark.parametrize("cap", [1e6, 1e12])
@pytest.mark.parametrize("make", [lambda: throttled_gas(0), lambda: dynamic_traffic(0), radio])
def test_huge_caps_do_what_infinity_does(make, cap, spread):
    network = (plain := make()).network
    caps = cap * np.random.default_rng(0).uniform(1, spread, network.n_arcs)
    problem = with_bounds(plain, network.lower, np.minimum(network.upper, caps))
    assert_as_easy(problem, plain, rel=1e-3 if make is radio else 1e-6)


@pytest.mark.parametrize("floor", [1e-4, 1e-6, 1e-12])
def test_floors_that_keep_a_logarithm_finite_do_what_zero_does(floor):
    assert_as_easy(radio(floor), radio(), rel=1e-3)


@pytest.mark.parametrize("least", [-1e4, -1e10])
def test_a_row_with_one_huge_side_is_one_sided(least):
    assert_as_easy(radio(least_row=least), radio(), rel=1e-3)


@pytest.mark.parametrize("capacity", [1e2, 1e4, 1e7])
def test_huge_caps_that_do_limit_the_flows_are_heeded(capacity):
    result = nnclib.solve(problem := trade(capacity))
    assert_kkt(problem, result.x, result.node_prices, result.constraint_prices)
    assert result.barrier_iterations < 30
    assert result.minor_iterations < 30


@pytest.mark.parametrize("unit", [1e-8, 1e-11])
def test_tiny_floors_that_do_set_the_flows_are_met_to_their_own_scale(unit):
    def least_cost(scale):
        rng, ring = np.random.default_rng(0), np.arange(n := 200)
        tail, head = np.c_[[ring, (ring + 1) % n], rng.integers(n, size=(2, 2 * n))]
        cost, floors = rng.uniform(1, 9, 3 * n), scale * rng.uniform(0.5, 2, 3 * n)
        network, row = Network(tail, head, np.zeros(n), floors), np.ones((1, 3 * n))
        problem = Problem(network, Quadratic(cost, cost / scale), [LinearConstraint(row, 0)])
        return nnclib.solve(problem).fun / scale

    assert least_cost(unit) == pytest.approx(least_cost(1.0), rel=1e-9)


@pytest.mark.parametrize(
    ("supply", "lower", "upper", "x0", "expected"),
    [
        (5, [0, -1e6, 0], [9, 1e6, 1e9], None, ([0, -inf, 0], [9, inf, inf])),
        (5, [0, 0, 0], [9, 1e6, 1e6], [0, 0, 1e6], None),  # the start uses that room
        (1e5, [0, 0, 0], [9, 1e6, 1e6], None, None),
        (5, [0, 0, 3e6], [9, 7e6, 7e6], None, None),  # pressures, in pascals
        (0, [0, 0, 0], [1e6, 2e6, 3e6], None, None),  # nothing else shows the size
        (1e-17, [0, 0, 0], [1, 2, 3], None, None),
        (5, [1e-9, -9, 1e-6], [9, -1e-9, inf], None, ([0, -9, 0], [9, 0, inf])),
        (1e-6, [1e-6, 0, 0], [1e-5, 1e-5, 1e-5], None, None),
        (5, [1e-9, 0, 0], [1e-9, 9, 9], None, None),
    ],
)
def test_which_bounds_show_no_size(supply, lower, upper, x0, expected):
    network = Network([0, 0, 0], [OUTSIDE] * 3, [supply], lower, upper)
    found = outline(network, None if x0 is None else np.array(x0, float))
    assert (found.lower.tolist(), found.upper.tolist()) == (expected or (lower, upper))


def test_a_row_keeps_its_nearer_side_however_large():
    lower, upper = row_outline(np.array([-1e9, -inf, 0, -1e9]), np.array([0, 1e9, 1e9, 1e9]))
    assert (lower.tolist(), upper.tolist()) == ([-inf, -inf, 0, -1e9], [0, 1e9, inf, 1e9])
