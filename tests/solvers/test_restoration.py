"""PLA from starts whose linearised rows cannot be met, and the steps that it must refuse."""

import itertools

import numpy as np
import pytest
from numpy import inf
from scipy.optimize import NonlinearConstraint, linprog

import nnclib
from nnclib import Network, Problem, Quadratic
from nnclib.solvers import _driver, funnel_update
from nnclib.solvers._start.start import Start


def plain(lower, upper):
    return Network([-1] * len(lower), [-1] * len(lower), [], lower, upper)


def cantilever(bays):
    """The lengths of a braced cantilever's bars, and how far each joint's move stretches them."""
    joints = [np.array([x, y], float) for x in range(bays + 1) for y in (0, 1)]
    bars = [
        (i, j)
        for i, j in itertools.combinations(range(len(joints)), 2)
        if j > 1 and np.linalg.norm(joints[i] - joints[j]) < 1.5
    ]
    length = np.array([np.linalg.norm(joints[j] - joints[i]) for i, j in bars])
    stretch = np.zeros((len(bars), len(joints), 2))
    for bar, (i, j) in enumerate(bars):
        stretch[bar, j] = (joints[j] - joints[i]) / length[bar]
        stretch[bar, i] = -stretch[bar, j]
    return length, stretch[:, 2:].reshape(len(bars), -1)


@pytest.mark.parametrize(
    ("bays", "weight", "most"), [(2, 400.0, 100), (3, 20.0, 150), (5, 400.0, 150), (6, 1.0, 900)]
)
def test_a_truss_is_sized_from_a_start_that_carries_no_load(bays, weight, most):
    """With one load and a limit on its sag, the least volume follows from a linear program."""
    (length, stretch), sag, thinnest = cantilever(bays), 20.0, 1e-4 * weight
    n_bars, n = stretch.shape
    load = -weight * (np.arange(n) == n - 3)
    balance = NonlinearConstraint(
        lambda x: stretch.T @ (x[n:] / length * (stretch @ x[:n])), load, load, jac="auto"
    )
    network = plain(np.r_[np.where(load, -sag, -inf), np.full(n_bars, thinnest)], inf)
    problem = Problem(network, Quadratic(np.r_[np.zeros(n), length]), [balance])
    result = nnclib.solve(problem, x0=np.zeros(n + n_bars))
    plastic = linprog(np.tile(length, 2), A_eq=np.c_[stretch.T, -stretch.T], b_eq=load).fun
    assert result.success, result.message
    assert result.fun == pytest.approx(plastic**2 / (weight * sag), rel=1e-3)
    assert result.major_iterations < most


@pytest.mark.parametrize("n", [10, 60])
def test_a_chain_of_products_is_met_from_zero(n):
    """Neighbours multiply to 4, so by the inequality of the means each pair adds up to 4."""
    products = NonlinearConstraint(lambda x: x[1:] * x[:-1], 4, 4, jac="auto")
    result = nnclib.solve(Problem(plain(np.zeros(n), inf), Quadratic(np.ones(n)), [products]))
    assert result.success, result.message
    assert result.fun == pytest.approx(2 * n)
    assert result.major_iterations < 60


@pytest.mark.parametrize("merit", ["augmented", "robinson"])
def test_a_rejected_step_is_followed_by_a_shorter_one(merit):
    """The first multiplier has the wrong sign, so the first steps run far along the tangent."""
    verdicts = []

    def update(estimates, trial):
        answer = funnel_update(estimates, trial)
        verdicts.append((answer[0], trial.violation))
        return answer

    circle = NonlinearConstraint(lambda x: x @ x, 2, 2, jac=lambda x: 2 * x)
    problem = Problem(plain([-inf, -inf], inf), Quadratic([1, 1]), [circle])
    result = nnclib.solve(problem, nnclib.Options.paper(merit=merit, update=update), x0=[0.05] * 2)
    assert result.x == pytest.approx([-1, -1], rel=1e-5)
    assert not all(accepted for accepted, _ in verdicts)
    for (accepted, violation), (_, following) in itertools.pairwise(verdicts):
        assert accepted or following < violation


@pytest.mark.parametrize(("x0", "status"), [(-3.0, "stalled"), (1.5, "locally_infeasible")])
def test_a_solve_that_loses_the_rows_returns_a_start_that_met_them(x0, status, monkeypatch):
    def astray(qp, *_):
        qp.move_to([2.0])
        qp.load_rows(point := qp.point())
        qp.set_slacks(point)
        return Start(np.zeros(1))

    monkeypatch.setattr(_driver, "choose_start", astray)
    # It holds from about -2.1 down, and has a hollow at 1 that does not reach 0.
    row = NonlinearConstraint(lambda x: x**3 - 3 * x + 3, -inf, 0, jac="auto")
    result = nnclib.solve(Problem(plain([-4], [4]), Quadratic([-1]), [row]), x0=[x0])
    assert result.status == status
    assert result.x[0] == pytest.approx(x0 if status == "stalled" else 1.0, abs=1e-3)
