"""The inertia correction's shape, against eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from nnclib import Network, Options, Problem, Quadratic
from nnclib.linalg import SparseRows, add_matrices
from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp import kkt_matrix
from nnclib.solvers._qp.dominance import Dominance
from nnclib.solvers._qp.kkt_matrix import KKTSystem
from nnclib.solvers._qp.program import ActiveSetQP


def lack_of(hessian, diagonal, natural, dominance=None):
    lack = np.full(len(diagonal), np.nan)
    (dominance or Dominance(len(lack))).find_lack(hessian, diagonal, natural, lack)
    return lack


@pytest.mark.parametrize("seed", range(10))
def test_what_is_added_makes_any_hessian_convex_in_any_units(seed):
    rng, size = np.random.default_rng(seed), 60
    dominance, unit = Dominance(size), 10 ** rng.uniform(-3, 3, size)
    for density in 0.005, 0.1, 0.02:  # so that its lists must grow
        parts = rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < density)
        parts += parts.transpose(0, 2, 1)
        diagonal, dense = rng.exponential(size=size), parts.sum(0)
        lack = lack_of(add_matrices(list(parts), size), diagonal, np.ones(size), dominance)
        assert np.linalg.eigvalsh(dense + np.diag(diagonal / 2 + lack)).min() > -1e-12
        assert lack.min() >= 0 and not lack[~dense.any(axis=1)].any()
        scaled = add_matrices(list(parts * unit * unit[:, None]), size)
        assert lack_of(scaled, diagonal * unit**2, unit**2) == approx(lack * unit**2)


def test_a_coupling_falls_on_the_variable_that_can_bear_it():
    hessian = SparseRows(sp.csr_array([[0.0, 1.0], [1.0, 0.0]]))
    stiff = 1e4
    lack = lack_of(hessian, np.array([2 * stiff, 0.0]), np.ones(2))
    least = 1 / stiff  # which makes the determinant 0
    assert lack[0] == 0 and least <= lack[1] < 10 * least  # where an even share would be 1


@pytest.mark.parametrize(("dear", "tried"), [(np.inf, [0, 0.1, 0.3, 0.9]), (-1, [0, 0.1, 0.9])])
def test_a_correction_grows_faster_where_factors_are_dear(dear, tried, monkeypatch):
    """Each variable curves down by 1 and is stiffened by 0.5, so it lacks 0.75 and needs 2/3."""
    monkeypatch.setattr(kkt_matrix, "DEAR_OPERATIONS", dear)
    ones, seen, factorize = np.ones(4), [], KKTSystem._factorize
    problem = Problem(Network(-ones.astype(int), -ones.astype(int), []), Quadratic(ones, -ones))
    monitor = Monitor(Options())
    qp = ActiveSetQP(Functions(problem, None, monitor.poll), Options(), monitor, None)
    qp.load_hessian(qp.functions.start, np.zeros(0))
    assert qp.kkt.load()

    def noted(kkt, diagonal, convexity):
        seen.append(convexity)
        return factorize(kkt, diagonal, convexity)

    monkeypatch.setattr(KKTSystem, "_factorize", noted)
    assert qp.kkt.convexify(ones / 2, ones, 0.0, 0.1) == approx(0.9)
    assert seen == approx(tried)
    assert (qp.kkt.added_diagonal > 1).all()
