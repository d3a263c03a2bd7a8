"""The barrier's step lengths, against SciPy's shortest paths and plain arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint
from scipy.sparse.csgraph import dijkstra

import nnclib
from nnclib import Network, Problem, Quadratic
from nnclib.solvers._start.barrier import iterate as module
from nnclib.solvers._start.barrier import lengths, search
from nnclib.solvers._start.barrier.iterate import TO_BOUNDARY


def flooded_river(n_lakes, n_periods, seed):
    """Arcs: discharge, spill, storage, power. The tailrace is concave, so spill comes in bursts."""
    rng, n = np.random.default_rng(seed), n_lakes * n_periods
    node, out = np.arange(n), np.full(n, -1)
    later = np.where((node + 1) % n_periods, node + 1, -1)
    below = np.where(node + n_periods < n, node + n_periods, -1)
    inflow = np.where(node < n_periods, 14.0, 0.5)
    room = np.repeat(rng.uniform(20, 90, n_lakes), n_periods)
    upper = np.r_[np.full(n, 10.0), np.full(n, np.inf), room, np.full(n, 20.0)]
    ends = np.r_[node, node, node, out], np.r_[below, below, later, out]
    network = Network(*ends, inflow, 0.0, upper)

    def production(x):
        discharge, spill, storage, power = x.reshape(4, n)
        return discharge * (1.3 + 0.001 * storage - 0.15 * np.log(1 + discharge + spill)) - power

    cost = np.r_[np.zeros(3 * n), np.tile(-rng.uniform(0.95, 1.05, n_periods), n_lakes)]
    return Problem(network, Quadratic(cost), [NonlinearConstraint(production, 0, 0, jac="auto")])


def shortest_paths(iterate):
    """Each variable's length, on the whole graph of a source, the variables and the rows."""
    basis, n = iterate.workspace.basis, len(iterate.x)
    parts = basis.tree.incidence.to_scipy()[: basis.n_nodes], basis.rows.to_scipy()
    rows, step = sp.vstack([part[:, :n] for part in parts]).tocoo(), iterate.step[:n]
    softness = iterate.mu * iterate.objective_scale / iterate.diagonal
    softness = np.minimum(softness, (lengths.FARTHEST * iterate.size) ** 2)
    leeway = lengths.LEEWAY * np.sqrt(rows.power(2) @ softness)
    play = leeway[rows.row] / np.maximum(np.abs(rows.data * step[rows.col]), 1e-200)
    speed = np.maximum(-step * iterate.lower_inverse, step * iterate.upper_inverse)
    blocking, source = np.flatnonzero(speed > TO_BOUNDARY), n + len(leeway)
    tails = np.r_[np.full(len(blocking), source), rows.col, n + rows.row].astype(np.int32)
    heads = np.r_[blocking, n + rows.row, rows.col].astype(np.int32)
    weights = np.r_[lengths.BLOCKED_SHARE / speed[blocking], play, play]
    graph = sp.csr_array((weights, (tails, heads)), shape=(source + 1, source + 1))
    return np.minimum(dijkstra(graph, indices=source)[:n], 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_the_lengths_are_shortest_paths_and_keep_inside_the_bounds(monkeypatch, seed):
    n_shortened, shorten = [], lengths.LocalLengths.shorten

    def checked(local):
        iterate = local.iterate
        n, workspace = len(iterate.x), iterate.workspace
        whole, expected = iterate.step.copy(), shortest_paths(iterate)
        shorten(local)
        np.testing.assert_allclose(iterate.step[:n], expected * whole[:n], rtol=1e-9)
        np.testing.assert_array_equal(iterate.step[n:], whole[n:])
        moved = iterate.x + iterate.step[:n]
        is_inside = (workspace.lower[:n] < moved) & (moved < workspace.upper[:n])
        assert is_inside[iterate.is_free].all()
        n_shortened.append(np.count_nonzero(expected < 1))

    monkeypatch.setattr(lengths.LocalLengths, "shorten", checked)
    assert nnclib.solve(flooded_river(6, 60, seed)).success
    assert max(n_shortened) > 50


def test_the_common_lengths_go_as_far_as_the_bounds_and_the_held_duals_allow(monkeypatch):
    step, n_projected = search.FilterSearch.step, []

    def checked(own, *arguments, **keywords):
        iterate = own._iterate
        move, size = iterate.step[: len(iterate.x)], np.tile(iterate.size, 2)
        speeds = np.r_[-move * iterate.lower_inverse, move * iterate.upper_inverse, TO_BOUNDARY]
        assert iterate.primal_step == pytest.approx(TO_BOUNDARY / speeds.max())
        duals = np.r_[iterate.lower_dual, iterate.upper_dual]
        falls = -np.r_[iterate.lower_change, iterate.upper_change]
        plain = TO_BOUNDARY / (falls[duals > 0] / duals[duals > 0]).max(initial=TO_BOUNDARY)
        gap = iterate.mu * iterate.n_bounds * iterate.objective_scale
        rungs = module.RUNG ** np.arange(module.RUNGS)
        held = np.maximum(np.outer(rungs, falls) - (1 - module.KEPT) * duals, 0) @ size
        is_cheap = held < rungs * (iterate.dual_violation + module.GAP_SHARE * gap)
        longer = rungs[is_cheap & (module.CLEAR_GAIN * rungs > plain)]
        assert iterate.dual_step == pytest.approx(longer.max(initial=plain))
        n_projected.append(len(longer) > 0)
        return step(own, *arguments, **keywords)

    monkeypatch.setattr(search.FilterSearch, "step", checked)
    assert nnclib.solve(flooded_river(6, 60, 0)).success
    assert 0 < sum(n_projected) < len(n_projected)
