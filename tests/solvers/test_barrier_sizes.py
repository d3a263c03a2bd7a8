"""The barrier's size for a variable with no node and no range, against how far it can move."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib.network import OUTSIDE
from nnclib.solvers._start.barrier import first

N, WIDEST = 60, 100.0
FLOW, LEVEL, MISS = (slice(k * N, (k + 1) * N) for k in range(3))


def gauges(law):
    """Parallel pipes, each with a level that follows its flow and pays for passing a limit."""
    tail, head = np.repeat([[0, OUTSIDE, OUTSIDE], [1, OUTSIDE, OUTSIDE]], N, axis=1)
    lower, upper = np.repeat([[0, -np.inf, 0], [WIDEST, np.inf, np.inf]], N, axis=1)
    network = nnclib.Network(tail, head, [40 * N, -40 * N], lower, upper)
    levels = NonlinearConstraint(lambda x: x[LEVEL] - law(x[FLOW]), 0, 0, jac="auto")
    arcs = sp.eye_array(3 * N, format="csr")
    limits = LinearConstraint(arcs[LEVEL] - arcs[MISS], -np.inf, law(50.0))
    cost = np.r_[np.arange(N), np.zeros(N), np.full(N, 1e6)]
    return nnclib.Problem(network, nnclib.Quadratic(cost), [levels, limits])


@pytest.mark.parametrize("flow", [None, 1e-4], ids=["no start", "where a square is flat"])
@pytest.mark.parametrize("law", [lambda q: q / 50, lambda q: (q / 50) ** 2], ids=["line", "square"])
def test_levels_and_misses_are_sized_by_their_rows(law, flow, monkeypatch):
    found, arc_sizes = [], first.arc_sizes

    def spy(qp, x):
        found.append((sizes := arc_sizes(qp, x)) * qp.functions.unit)
        return sizes

    monkeypatch.setattr(first, "arc_sizes", spy)
    x0 = None if flow is None else np.repeat([flow, 0, 0], N)
    result = nnclib.solve(gauges(law), x0=x0)
    assert result.success
    assert result.x[FLOW] == approx(np.where(np.arange(N) < 0.8 * N, 50, 0), abs=1e-4)
    shares = found[0][N:] / law(WIDEST)
    assert 0.1 < shares.min() <= shares.max() < 10
