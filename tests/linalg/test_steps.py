"""The ratio test, the line search and the two directions, with no network in sight."""

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose

from nnclib.linalg import QuasiNewtonFactor, fit_step, line_search, ratio_test, truncated_newton


@pytest.mark.parametrize("sign", [1, -1])
def test_ratio_test_agrees_with_the_plain_formula(sign):
    rng = np.random.default_rng(0)
    for _ in range(500):
        x, direction = rng.normal(size=(2, 9))
        lower, upper = x + [[-1], [1]] * np.where(rng.random((2, 9)) < 0.3, inf, rng.random((2, 9)))
        reach = (np.where(sign * direction > 0, upper, lower) - x) / (sign * direction)
        expected = (sign * reach.min(), reach.argmin()) if reach.min() < 0.3 else (sign * 0.3, -1)
        assert ratio_test(x, lower, upper, direction, sign * 0.3, 1e-12) == pytest.approx(expected)


def test_ratio_test_breaks_a_near_tie_by_the_larger_pivot():
    assert ratio_test([0, 1e-10], [0, 0], [1, 1], [-1e-6, -1], inf, 1e-9) == (1e-10, 1)


def test_ratio_test_never_steps_backward_nor_blocks_on_rounding():
    assert ratio_test([-1e-10], [0], [1], [-1], inf, 1e-9) == (0, 0)
    assert ratio_test([0, 0], [0, 0], [inf, inf], [1, -1e-17], inf, 1e-9) == (inf, -1)


def test_the_cubic_fit_is_exact_on_a_cubic():
    def fun(t):
        return t**3 + t**2 - t

    assert fit_step(-1.0, 1.0, fun(1), 3.0, fun(3)) == pytest.approx(1 / 3)


@pytest.mark.parametrize("longest", [1e-3, 0.7, 50, inf])
@pytest.mark.parametrize("minimum", [1e-6, 0.2, 1, 300])
def test_line_search_decreases_enough_within_its_cap(minimum, longest):
    tried = []

    def fun(t):
        tried.append(t)
        return (t / minimum - 1) ** 4

    step, value = line_search(fun, 1.0, -4 / minimum, longest)
    assert 0 < max(tried) <= longest
    assert value == fun(step) <= 1 - 1e-4 * step * 4 / minimum
    assert step >= 0.05 * min(minimum, longest)


@pytest.mark.parametrize("bad", [np.nan, inf, -inf])
def test_line_search_backs_away_from_no_value(bad):
    assert line_search(lambda t: bad if t > 0.3 else -t, 0.0, -1.0) == (0.25, -0.25)


def test_line_search_gives_up_with_no_step():
    assert line_search(lambda t: 1.0, 0.0, -1.0) == (0.0, 0.0)


@pytest.mark.parametrize("shift", [1.0, -3.0])
def test_truncated_newton_solves_or_descends(shift):
    rng = np.random.default_rng(0)
    for _ in range(30):
        root, gradient = rng.normal(size=(20, 20)), rng.normal(size=20)
        hessian = root @ root.T + shift * np.eye(20)
        diagonal = np.abs(hessian.diagonal())
        step, convex = truncated_newton(hessian.dot, diagonal.__rtruediv__, gradient, 1e-11)
        assert convex == (shift > 0)
        assert gradient @ step < 0
        if convex:
            assert_allclose(hessian @ step, -gradient, atol=1e-9)


def test_the_quasi_newton_factor_follows_dense_algebra():
    rng = np.random.default_rng(0)
    factor, model = QuasiNewtonFactor(2), np.empty((0, 0))
    for _ in range(2000):
        size = len(model)
        action, place = (
            rng.choice(["append", "remove", "swap", "update"], p=[0.3, 0.15, 0.15, 0.4]),
            rng.integers(max(size, 1)),
        )
        if action == "append" or size < 2:
            factor = factor.enlarged(size + 1) if size == factor.capacity else factor
            factor.append(2.0)
            model = np.pad(model, (0, 1))
            model[-1, -1] = 2.0
        elif action == "update":
            step = rng.normal(size=size)
            change, product = step * rng.uniform(1, 3, size), model @ step
            factor.update(step, change)
            if step @ change < 0.2 * step @ product:
                trust = 0.8 * (step @ product) / (step @ product - step @ change)
                change = trust * change + (1 - trust) * product
            model = (
                model
                + np.outer(change, change) / (step @ change)
                - np.outer(product, product) / (step @ product)
            )
        else:
            pivots, columns = rng.uniform(-1, 1, size), np.eye(size)
            if action == "swap":
                pivots[place] = 1.5
                columns[place] -= pivots / 1.5
            factor.swap(place, pivots) if action == "swap" else factor.remove(place)
            columns = np.delete(columns, place, axis=1)
            model = columns.T @ model @ columns
        assert_allclose(factor.toarray().T @ factor.toarray(), model, atol=1e-8)
        gradient, direction = rng.normal(size=(2, len(model)))
        factor.solve(gradient, direction)
        assert_allclose(model @ direction, -gradient, atol=1e-7)
