"""Traced derivatives against extrapolated differences of the plain NumPy function."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nnclib._autodiff import derivatives
from nnclib._autodiff.derivatives import Derivatives
from nnclib._autodiff.trace import trace
from tests.autodiff.idioms import IDIOMS

SEEDS = st.integers(0, 2**32)
SETTINGS = {"deadline": None, "derandomize": True, "database": None}


def dense(rows, n_columns=6):
    parts = rows.value, rows.columns, rows.start
    return sp.csr_array(parts, (len(rows.start) - 1, n_columns)).toarray()


def slopes(function, x, step):
    """Central differences of fourth order, one column for each variable."""

    def central(h):
        return np.array([function(x + v) - function(x - v) for v in h * np.eye(len(x))]).T / (2 * h)

    return (4 * central(step) - central(2 * step)) / 3


def assert_exact(function, traced, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(0.1, 0.9, 6)

    def plain(at):
        return np.ravel(function(at.copy())).astype(float)

    weights = random.normal(size=len(plain(x)))
    hessian, coarse = (
        slopes(lambda at, h=h: slopes(lambda y: weights @ plain(y), at, h), x, h)
        for h in (3e-4, 6e-4)
    )
    size = 1 + np.abs(hessian).max() + np.abs(plain(x)).max()
    assume(np.abs(hessian - coarse).max() < 1e-6 * size)  # otherwise a kink is within reach
    jacobian = slopes(plain, x, 1e-4)
    traced.move_to(x)
    assert_allclose(traced.value(), plain(x), rtol=1e-11, atol=1e-12)
    assert_allclose(dense(traced.jacobian()), jacobian, atol=1e-8 * size)
    assert_allclose(traced.gradient(weights), weights @ jacobian, atol=1e-7 * size)
    assert_allclose(dense(traced.hessian(weights)), hessian, atol=2e-6 * size)
    assert_allclose(traced.hessian_times(weights)(x), dense(traced.hessian(weights)) @ x, atol=1e-9)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", IDIOMS)
def test_each_operation_has_the_right_derivatives_wherever_one_trace_is_evaluated(name):
    traced = Derivatives(trace(name, IDIOMS[name], 6))

    @settings(max_examples=3, **SETTINGS)
    @given(SEEDS)
    def check(seed):
        assert_exact(IDIOMS[name], traced, seed)

    check()


@settings(max_examples=20, **SETTINGS)
@given(st.lists(st.sampled_from(sorted(IDIOMS)), min_size=2, max_size=2), SEEDS)
def test_operations_compose(names, seed):
    inner, outer = map(IDIOMS.get, names)

    def squeezed(rows, x):
        return 0.5 + 0.2 * np.tanh(np.resize(np.array(rows), 6) / 5) + 0.3 * (x - 0.5)

    def function(x):
        return outer(squeezed(inner(1.0 * x), x))

    assert_exact(function, Derivatives(trace("function", function, 6)), seed)


def test_patterns_hold_only_what_the_form_of_the_function_needs():
    size = 3000
    chain = sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)
    traced = Derivatives(trace("", lambda x: np.exp(chain.toarray()[:50] @ x), size))
    traced.move_to(np.zeros(size))
    assert len(traced.jacobian().value) == 100
    assert len(traced.hessian(np.ones(50)).value) == 51 + 2 * 50


def test_a_sum_built_term_by_term_stays_linear_in_size():
    graph = trace("", lambda x: sum(each * each for each in x), 2000)
    assert len(graph.child) == 3 * 2000


def test_dense_gradients_fall_back_to_sweeps(monkeypatch):
    monkeypatch.setattr(derivatives, "ALWAYS_AFFORDABLE", 0)
    size = 400
    traced = Derivatives(trace("", lambda x: np.cumsum(x) ** 2, size))
    traced.move_to(x := np.linspace(1, 2, size))
    lower = np.tri(size)
    assert_allclose(dense(traced.jacobian(), size), 2 * x.cumsum()[:, None] * lower)
    assert traced.hessian(x) is None
    assert_allclose(traced.hessian_times(x)(x), 2 * lower.T @ (x * (lower @ x)))


@pytest.mark.parametrize(
    ("function", "slope", "curvature"),
    [
        (lambda x: np.abs(x) ** 2.852, 0, 0),
        (lambda x: np.abs(x) ** 2, 0, 2),
        (lambda x: np.linalg.norm(x) ** 2, 0, 2),
        (lambda x: x * np.abs(x) ** 1.852, 0, 0),
        (lambda x: x**3 + x**1 + x**0, 1, 0),
        (lambda x: np.where(x > 1, np.log(x), x * x), 0, 2),
    ],
)
def test_zero_is_no_special_point(function, slope, curvature):
    traced = Derivatives(trace("", function, 1))
    traced.move_to(np.zeros(1))
    assert dense(traced.jacobian(), 1) == slope
    assert dense(traced.hessian(np.ones(1)), 1) == curvature


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: (x[0] + 1) ** 2 - x[0] * (x[1] - 2) + x[1], True),
        (lambda x: x[0] ** 2 * x[1], False),
        (lambda x: np.abs(x[0]), False),
        (lambda x: x[0] / x[1], False),
    ],
)
def test_a_quadratic_is_recognised(function, expected):
    assert trace("", function, 2).is_quadratic() == expected
