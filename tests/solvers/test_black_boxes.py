"""Differences: few calls, right values, and no entry of a Jacobian lost."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import nnclib
from nnclib import Network, Objective, Problem, Quadratic
from nnclib.solvers._evaluation import callbacks
from nnclib.solvers._evaluation.callbacks import Domain, SmoothFunction
from nnclib.solvers._evaluation.differences import TooDenseError, require_sparse
from tests.water import water_network


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def black_box(fun, lower, upper, jac=None, sparsity=None):
    def guarded(x):
        assert (x >= lower).all() and (x <= upper).all()
        return fun(x)

    network = Network(*np.full((2, len(lower)), -1), [], lower, upper)
    function = SmoothFunction("c", Domain(network, lambda: None), guarded, jac, None, sparsity)
    function.value(np.clip(0.0, lower, upper))
    return function


def box(size, lower=-5.0, upper=5.0):
    return np.full(size, lower), np.full(size, upper)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 12), st.booleans())
def test_sparse_derivatives_match_the_formulas_on_and_off_the_bounds(seed, n, m, has_jac):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2, m, n)) * (random.random((2, m, n)) < 0.1)
    lower, upper = box(n, -1.0, 1.0)
    lower[random.random(n) < 0.1] = 1.0
    is_free = lower < upper

    def jac(x):
        return (np.cos(a @ x) * (b @ x))[:, None] * a + np.sin(a @ x)[:, None] * b

    function = black_box(lambda x: np.sin(a @ x) * (b @ x), lower, upper, jac if has_jac else None)
    for x in np.clip([np.zeros(n), *random.normal(size=(2, n))], lower, upper):
        w = random.normal(size=m)
        half = (a.T * w * np.cos(a @ x)) @ b - (a.T * w * np.sin(a @ x) * (b @ x)) @ a / 2
        found = function.jacobian(x).to_scipy().toarray()
        assert_allclose(found[:, is_free], jac(x)[:, is_free], atol=1e-7)
        expected, found = half + half.T, function.hessian(x, w).to_scipy().toarray()
        error = (found - expected)[is_free][:, is_free]
        assert_allclose(error, 0, atol=5e-3 * (1 + np.abs(expected).max()))
    assert (function.unknown_slopes == (~is_free & (not has_jac))).all()


def test_a_step_is_shortened_for_a_sharp_function_but_not_into_its_rounding():
    sharp = black_box(lambda x: (np.exp(300 * x) - 1) ** 2, *box(1))
    assert abs(sharp.gradient(np.array([1e-12]))[0]) < 2e-6
    cancelling = black_box(lambda x: (x + 300) ** 2 - 600 * x - 90_000, *box(1))
    assert cancelling.gradient(np.array([1e-3]))[0] == pytest.approx(2e-3, abs=5e-6)


def test_a_term_of_a_long_sum_gets_a_longer_step():
    function = black_box(lambda x: np.sum(np.exp(x)), *box(2000))
    x = np.linspace(-1, 1, 2000)
    first, later = (np.abs(function.gradient(at) - np.exp(at)).max() for at in (x, -x))
    assert later < first / 4


def test_a_power_is_flat_at_a_start_of_zero():
    for lower in -5.0, 0.0:
        function = black_box(lambda x: np.sum(np.abs(x) ** 2.852), *box(20, lower))
        assert not function.gradient(np.zeros(20)).any()


def test_a_banded_jacobian_and_its_hessian_take_few_calls():
    function = black_box(lambda x: x[:-2] * x[1:-1] - np.exp(x[2:]), *box(5000))
    x, weights = np.linspace(0, 1, 5000), np.ones(4998)
    function.jacobian(np.zeros(5000))
    assert function.n_values < 150
    function.n_values = 0
    assert_allclose(function.jacobian(x).to_scipy().diagonal(), x[1:-1], atol=1e-8)
    assert_allclose(function.hessian(x, weights).to_scipy().diagonal(1)[:-1], 1, atol=1e-4)
    assert function.n_values < 30


@pytest.mark.parametrize("fun", [lambda x: np.sum(np.abs(x) ** 2.852), lambda x: x[1:] @ x[:-1]])
def test_a_hessian_pattern_costs_a_few_gradients_even_at_zero(fun):
    function = black_box(fun, *box(300))
    function.hessian(np.zeros(300), np.ones(1))
    assert function.n_values < 8 * 2 * 300


def test_a_hessian_pattern_from_gradients_takes_far_fewer_than_one_a_variable():
    def gradient(x):
        return np.diff(np.diff(x) ** 3, prepend=0, append=0)

    function = black_box(np.sum, *box(4000), jac=gradient)
    x = np.sin(np.arange(4000.0))
    hessian = function.hessian(x, np.ones(1)).to_scipy()
    assert_allclose(hessian.diagonal(1), 3 * np.diff(x) ** 2, atol=1e-5)
    assert function.n_jacobians < 150


def test_a_dense_hessian_is_not_taken_from_values_one_entry_at_a_time(monkeypatch):
    monkeypatch.setattr("nnclib.solvers._evaluation.differences.MOST_ENTRIES", 20_000)
    function = black_box(lambda x: x.sum() ** 2, *box(200))
    with pytest.raises(TooDenseError):
        function.hessian(np.zeros(200), np.ones(1))
    assert function.n_values < 1500


def test_a_large_dense_hessian_shows_in_a_few_gradients():
    function = black_box(lambda x: x.sum() ** 2, *box(3000), lambda x: 0 * x + 2 * x.sum())
    with pytest.raises(TooDenseError):
        function.hessian(np.ones(3000), np.ones(1))
    assert function.n_jacobians < 20


def test_a_dense_hessian_among_nonlinear_rows_falls_back_on_quasi_newton(monkeypatch):
    """The least norm of flows whose mean is 1, and the first of which is at most a half."""
    monkeypatch.setattr(SmoothFunction, "raw_hessian", lambda *_: require_sparse(10**9))
    n = 200
    network = Network(np.zeros(n, int), np.full(n, -1), [n])
    norm = Objective(lambda x: np.sqrt(x @ x), jac="auto")
    limit = NonlinearConstraint(lambda x: x[:1] ** 2, -inf, 0.25, jac="auto")
    start = np.r_[0.51, np.full(n - 1, (n - 0.51) / (n - 1))]
    result = nnclib.solve(Problem(network, norm, [limit]), x0=start)
    assert result.success
    assert_allclose(result.x, np.r_[0.5, np.full(n - 1, (n - 0.5) / (n - 1))], atol=1e-5)


def test_a_given_sparsity_saves_the_search():
    function = black_box(np.exp, *box(1000), sparsity=sp.eye_array(1000))
    assert_allclose(function.jacobian(np.zeros(1000)).value, 1)
    assert function.n_values <= 8


def test_a_given_sparsity_of_the_wrong_shape_is_refused():
    row = NonlinearConstraint(np.exp, 0, 2, finite_diff_jac_sparsity=np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"finite_diff_jac_sparsity has shape \(3, 2\)"):
        nnclib.solve(Problem(Network([-1, -1], [-1, -1], []), Quadratic([-1, -1]), [row]))


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("column", [7, 8, 45], ids=["same group", "other group", "unused"])
@pytest.mark.parametrize("size", [1, 1e-5])
def test_an_entry_that_appears_in_another_region_is_found(column, size, is_given):
    def fun(x):
        rows = x[:20] ** 2 + x[20:40]
        rows[3] += size * max(x[column + 20 * (column == 8)] - 1, 0) ** 2
        return rows

    sparsity = np.eye(20, 50) + np.eye(20, 50, 20) if is_given else None
    function = black_box(fun, *box(50), sparsity=sparsity)
    assert function.jacobian(np.zeros(50)).nonzeros == 40
    row = function.jacobian(np.full(50, 2.0)).to_scipy().toarray()[3]
    assert_allclose(row[[3, column + 20 * (column == 8), 23]], [4, 2 * size, 1], atol=1e-9)


def test_a_lost_entry_would_give_a_false_optimum():
    size = 30

    def rows(x):
        return x[:-1] + np.maximum(x[1:] - 2, 0) ** 3

    network = Network([-1] * size, [-1] * size, [], 0, 10)
    by_differences, traced = (
        nnclib.solve(
            Problem(
                network, Quadratic(np.full(size, -5), 1), NonlinearConstraint(rows, -inf, 4, jac)
            )
        )
        for jac in ("2-point", "auto")
    )
    assert by_differences.success
    assert_allclose(by_differences.x, traced.x, atol=1e-5)


def test_an_objective_finds_a_variable_that_matters_only_later():
    def cost(x):
        return np.sum((x[:10] - 3) ** 2) + max(x[0] - 2, 0) ** 3 * (x[11] - 1) ** 2

    result = nnclib.solve(Problem(Network([-1] * 12, [-1] * 12, [], 0, 5), Objective(cost)))
    assert result.fun == pytest.approx(0, abs=1e-8)


def test_a_water_network_as_a_black_box():
    by_hand, differenced = (nnclib.solve(water_network(200, each)) for each in ("exact", "none"))
    assert differenced.success
    assert differenced.fun == pytest.approx(by_hand.fun, rel=1e-7)
    assert differenced.evaluations.fun < 200 * 2 * 200  # less than one gradient a variable


@pytest.mark.parametrize(("derivatives", "remarks"), [("none", 1), ("auto", 0)])
def test_slow_differences_are_remarked_on_once(derivatives, remarks, caplog, monkeypatch):
    ticks = iter(range(10**9))  # a clock on which each call of the function is long
    problem = water_network(30, derivatives)
    monkeypatch.setattr(callbacks, "_seconds", lambda: next(ticks))

    def slow(x):
        next(ticks), next(ticks)
        return problem.objective.fun(x)

    nnclib.solve(Problem(problem.network, Objective(slow, problem.objective.jac)))
    assert caplog.text.count('jac="auto"') == remarks
