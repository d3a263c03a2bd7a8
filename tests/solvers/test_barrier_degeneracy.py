"""Convex problems whose flows and reduced costs shade off to 0, so that no gap tells them apart.

Pivots take seconds there. The KKT conditions prove each answer.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import nnclib
from benchmarks.instances import lattice
from nnclib.network import OUTSIDE
from tests.solvers.checks import assert_kkt

SEEDS, MANY_PIVOTS = range(7), 1000


def network_of(supply, *groups):
    """Each group is tails, heads, bounds and costs. Also gives the costs, and each group's arcs."""
    groups = [np.reshape(np.broadcast_arrays(*group), (5, -1)) for group in groups]
    tail, head, lower, upper, cost = np.hstack(groups)
    arcs = np.split(np.arange(len(tail)), np.cumsum([group.shape[1] for group in groups])[:-1])
    return nnclib.Network(tail.astype(int), head.astype(int), supply, lower, upper), cost, arcs


def with_row(network, cost, value, slopes, bend):
    """The last two give ``(row's arcs, entries)``: a list of them, and one."""

    def jacobian(x):
        arcs, entries = zip(*slopes(x), strict=True)
        places = np.tile(np.arange(len(arcs[0])), len(arcs)), np.concatenate(arcs)
        entries = np.concatenate([np.broadcast_to(each, len(arcs[0])) for each in entries])
        return sp.csr_array((entries, places), (len(arcs[0]), len(x)))

    def hessian(x, weights):
        arcs, entries = bend(x)
        return sp.diags_array(np.bincount(arcs, weights * entries, len(x)))

    rows = NonlinearConstraint(value, -np.inf, 0, jac=jacobian, hess=hessian)
    return nnclib.Problem(network, nnclib.Quadratic(cost), [rows])


def dynamic_traffic(seed, side=6, periods=40):
    """Carey's (1987) model. What stays on a link is squared at each period, so it never ends."""
    rng, (_, start, end) = np.random.default_rng(seed), lattice(side)
    junction = np.arange(periods * side**2).reshape(periods, -1)
    entry, gate = junction.size + np.arange(2 * periods * len(start)).reshape(2, periods, -1)
    supply = np.zeros(gate.max() + 1)
    supply[junction[:15]] = rng.uniform(0, 60 / side**2, side**2)
    network, cost, (_, load, _, leaving, _) = network_of(
        supply,
        (junction[:, start], entry, 0, np.inf, 0),
        (entry, np.r_[gate[1:], np.full((1, len(start)), OUTSIDE)], 0, np.inf, 1),
        (gate, entry, 0, np.inf, 0),
        (gate[1:], junction[1:, end], 0, np.inf, 0),
        (junction[:, -1], OUTSIDE, 0, np.inf, 0),
    )
    load, most = load[: len(leaving)], np.tile(rng.uniform(5, 15, len(start)), periods - 1)
    return with_row(
        network,
        cost,
        lambda x: x[leaving] + most * np.expm1(-x[load] / most),
        lambda x: [(leaving, 1.0), (load, -np.exp(-x[load] / most))],
        lambda x: (load, np.exp(-x[load] / most) / most),
    )


def throttled_gas(seed, side=36):
    """Weymouth's law as an inequality. Idle pipes abound, and deficits set the first scale."""
    rng, (_, start, end), n = np.random.default_rng(seed), lattice(side), side**2
    is_built = (end == start + 1) | (start % side == 0) | (rng.random(len(start)) < 0.3)
    start, end, sources = start[is_built], end[is_built], np.r_[0, rng.choice(n, 10)]
    network, cost, (flow, pressure, _, _) = network_of(
        -rng.uniform(0, 100 / n, n) * (rng.random(n) < 0.4),
        (start, end, 0, np.inf, 0),
        (np.full(n, OUTSIDE), OUTSIDE, 30, 70, 1e-4),
        (OUTSIDE, sources, 0, 10, rng.uniform(1, 3, len(sources))),
        (OUTSIDE, np.arange(n), 0, np.inf, 20),
    )
    friction, up, down = rng.uniform(0.2, 1, len(flow)), pressure[start], pressure[end]
    return with_row(
        network,
        cost,
        lambda x: friction * x[flow] ** 2 - x[up] + x[down],
        lambda x: [(flow, 2 * friction * x[flow]), (up, -1.0), (down, 1.0)],
        lambda x: (flow, 2 * friction),
    )


def solved(problem):
    result = nnclib.solve(problem)
    assert result.success
    assert_kkt(problem, result.x, result.node_prices, result.constraint_prices)
    return result


def test_queues_that_never_quite_empty_seldom_need_pivots():
    results = [solved(dynamic_traffic(seed)) for seed in SEEDS]
    assert np.median([each.minor_iterations for each in results]) == 0
    assert max(each.barrier_iterations for each in results) < 80


def test_trickles_are_told_from_idle_pipes():
    assert max(solved(throttled_gas(seed)).minor_iterations for seed in range(20)) < MANY_PIVOTS


@pytest.mark.parametrize("seed", [55, 89, 134])
def test_a_deeper_barrier_outlasts_a_few_steps_with_no_gain(seed):
    """Its dual error swings with the curvature of all but idle arcs, while the products fall."""
    assert solved(dynamic_traffic(seed)).minor_iterations < MANY_PIVOTS
