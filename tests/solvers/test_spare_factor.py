"""A warm start may reuse the last solve's factor, and no answer shows whether it did."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nnclib
from nnclib.solvers._qp import kkt_matrix, spare_factor
from tests.solvers.test_barrier import daily, lake


@pytest.fixture
def analyses(monkeypatch):
    made, build = [], kkt_matrix.SparseLDL
    monkeypatch.setattr(kkt_matrix, "SparseLDL", lambda *a, **k: made.append(1) or build(*a, **k))
    return made


def test_a_warm_start_gives_the_same_bits_with_the_spare_as_without(analyses):
    first, revised = nnclib.solve(lake(daily(200))), lake(1.001 * daily(200))
    analyses.clear()
    reused = nnclib.solve(revised, warm_start=first)
    assert not analyses
    nnclib.solve(lake(daily(150)))
    analyses.clear()
    fresh = nnclib.solve(revised, warm_start=first)
    assert analyses
    assert reused.success
    assert np.array_equal(reused.x, fresh.x)
    assert np.array_equal(reused.node_prices, fresh.node_prices)


def test_threads_do_not_share_the_spare():
    first = nnclib.solve(lake(daily(400)))

    def solve(k):
        return nnclib.solve(lake((1 + 1e-3 * k) * daily(400)), warm_start=first).x

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(12)))
    assert np.array_equal(together, [solve(k) for k in range(12)])


def test_the_spare_keeps_nothing_of_the_users_alive():
    def callback(progress):
        return None

    reference = weakref.ref(callback)
    nnclib.solve(lake(daily(200)), callback=callback)
    del callback
    gc.collect()
    assert reference() is None


def test_a_large_factor_is_not_kept(analyses, monkeypatch):
    monkeypatch.setattr(spare_factor, "LARGEST_SPARE", 100)
    first = nnclib.solve(lake(daily(210)))
    analyses.clear()
    nnclib.solve(lake(1.001 * daily(210)), warm_start=first)
    assert analyses
