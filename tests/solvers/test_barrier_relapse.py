"""Where flows mix, the barrier gives up its corrections of single variables for uniform ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import nnclib
from benchmarks.instances import hydrothermal
from nnclib.network import OUTSIDE
from nnclib.solvers._start.barrier.stepper import Stepper
from tests.solvers.checks import assert_kkt

SOURCES, POOLS, PRODUCTS, QUALITIES = 40, 20, 30, 4


def pooling(seed):
    """Haverly's problem, enlarged. The arcs buy, sell, fill and draw; then come the qualities."""
    rng = np.random.default_rng(seed)
    content = rng.uniform(0, 4, (QUALITIES, SOURCES))
    limit = rng.uniform(1.3, 2.4, (QUALITIES, PRODUCTS))
    filled, sold = np.repeat(np.arange(POOLS), 6), np.repeat(np.arange(PRODUCTS), 4)
    source, drawn = rng.integers(SOURCES, size=len(filled)), rng.integers(POOLS, size=len(sold))
    counts = [SOURCES, PRODUCTS, len(filled), len(sold), QUALITIES * POOLS]
    tail, head = np.full((2, sum(counts)), OUTSIDE)
    buy, sell, fill, draw, quality = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    head[buy], tail[sell] = np.arange(SOURCES), SOURCES + POOLS + np.arange(PRODUCTS)
    tail[fill], head[fill] = source, SOURCES + filled
    tail[draw], head[draw] = SOURCES + drawn, SOURCES + POOLS + sold
    cost, upper = np.zeros(len(tail)), np.repeat([100.0, 100, 100, 100, 4], counts)
    cost[buy], cost[sell] = 14 - 2 * content.mean(axis=0), -rng.uniform(10, 14, PRODUCTS)
    pools, products = np.eye(POOLS), np.eye(PRODUCTS)

    def balances(x):
        mixed = x[quality].reshape(QUALITIES, POOLS)
        entering = (content[:, source] * x[fill]) @ pools[filled]
        return (entering - mixed * (x[draw] @ pools[drawn])).ravel()

    def excesses(x):
        mixed = x[quality].reshape(QUALITIES, POOLS)
        return (((mixed[:, drawn] - limit[:, sold]) * x[draw]) @ products[sold]).ravel()

    network = nnclib.Network(tail, head, np.zeros(SOURCES + POOLS + PRODUCTS), upper=upper)
    return network, nnclib.Quadratic(cost), [(balances, 0, 0), (excesses, -np.inf, 0)]


def by_complex_steps(function):
    return lambda x: sp.csr_array([function(x + 1j * unit).imag for unit in np.eye(len(x))]).T


@pytest.mark.parametrize("seed", range(4))
def test_pools_are_blended_with_few_pivots(seed):
    network, cost, rows = pooling(seed)
    traced = [NonlinearConstraint(*row, jac="auto") for row in rows]
    result = nnclib.solve(nnclib.Problem(network, cost, traced))
    assert result.success
    assert result.minor_iterations < 3000
    exact = [NonlinearConstraint(*row, jac=by_complex_steps(row[0])) for row in rows]
    problem = nnclib.Problem(network, cost, exact)
    assert_kkt(problem, result.x, result.node_prices, result.constraint_prices, tol=1e-4)


@pytest.mark.parametrize("name", ["B48", "M48"])
def test_rivers_keep_their_local_corrections(name, monkeypatch):
    """Uniform ones would take several times the steps."""
    monkeypatch.setattr(Stepper, "correct_uniformly", lambda _: pytest.fail("it began again"))
    assert nnclib.solve(hydrothermal(name)).success
