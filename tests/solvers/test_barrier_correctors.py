"""What the barrier adds to Newton's step, against Newton's equations solved by hand."""

import numpy as np
import pytest
from pytest import approx

import nnclib
from nnclib.solvers._start.barrier.correctors import second_order
from nnclib.solvers._start.barrier.search import FilterSearch
from tests.solvers.test_barrier_lengths import flooded_river

GAP, DUAL = 0.7, 3.0


def newton(slope, curvature, product):
    """The changes in the gap and the dual that lead toward this product."""
    matrix = [[curvature, -1.0], [DUAL, GAP]]
    return np.linalg.solve(matrix, [DUAL - slope, product - GAP * DUAL])


@pytest.mark.parametrize("is_sound", [True, False])
@pytest.mark.parametrize("curvature", [0.1, 2.0, 50.0])
def test_a_predictor_that_stays_inside_gives_mehrotras_own_term(curvature, is_sound):
    move, change = newton(DUAL, curvature, 0.0)
    assert second_order(-move / GAP, is_sound) == approx(-move * change / (GAP * DUAL))


@pytest.mark.parametrize(
    ("slope", "curvature", "is_sound"),
    [(DUAL, -share * DUAL / GAP, False) for share in (0.5, 0.9, 0.999)]
    + [(times * DUAL, 0.0, sound) for times in (3, 1e3) for sound in (True, False)],
)
def test_a_variable_that_overshoots_its_bound_is_not_turned_back(slope, curvature, is_sound):
    move, change = newton(slope, curvature, 0.0)
    assert move < -GAP
    assert newton(slope, curvature, -move * change)[0] > 0
    corrected = newton(slope, curvature, GAP * DUAL * second_order(-move / GAP, is_sound))[0]
    assert corrected == approx(-GAP) or move < corrected < -GAP


def test_a_push_lengthens_the_step_and_keeps_it_on_the_linearised_rows(monkeypatch):
    gains, step = [], FilterSearch.step

    def pushed_again(search, ldl, *rest, is_local):
        iterate, basis = search._iterate, search._iterate.workspace.basis
        if is_local and (before := iterate.primal_step) < 0.5:
            earlier, n = iterate.step.copy(), len(iterate.x)
            search._correctors._push_back(ldl)
            gains.append(iterate.primal_step / before)
            change = (iterate.step - earlier)[:n]
            for rows in basis.tree.incidence, basis.rows:
                assert rows.to_scipy()[:, :n] @ change == approx(
                    0, abs=1e-4 * abs(earlier[:n]).max()
                )
        return step(search, ldl, *rest, is_local=is_local)

    monkeypatch.setattr(FilterSearch, "step", pushed_again)
    assert all(nnclib.solve(flooded_river(6, 60, seed)).success for seed in range(3))
    assert min(gains) > 1 - 1e-9
    assert np.mean(gains) > 1.3
