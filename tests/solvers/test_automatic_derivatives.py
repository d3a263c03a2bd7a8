"""``jac="auto"`` through the public interface."""

import math
import pickle

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib import Network, Objective, Problem, Quadratic
from tests.water import water_network


def variables(size, lower=-inf, upper=inf):
    return Network([-1] * size, [-1] * size, [], lower, upper)


def solve(fun, network, *constraints, **options):
    return nnclib.solve(Problem(network, Objective(fun, jac="auto"), constraints), **options)


def test_a_water_network_takes_the_steps_of_hand_written_derivatives():
    by_hand, traced = (nnclib.solve(water_network(300, each)) for each in ("exact", "auto"))
    assert traced.success
    assert_allclose(traced.x, by_hand.x, atol=1e-6)
    assert traced.evaluations.hess <= by_hand.evaluations.hess + 2


def test_hock_and_schittkowski_71():
    rows = NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [inf, 40], jac="auto")
    result = solve(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2], variables(4, 1, 5), rows, x0=[1, 5, 5, 1]
    )
    assert result.fun == pytest.approx(17.0140173)
    assert result.evaluations.constraint_hess > 0


@pytest.mark.parametrize(
    "entropy",
    [
        lambda x: x @ np.log(x),
        lambda x: np.where(x > 0, x * np.log(x), 0.0).sum(),
        lambda x: np.where(x == 0, 0.0, x * np.log(x)).sum(),
        lambda x: special.xlogy(x, x).sum(),
    ],
)
def test_a_guard_at_a_bound_does_not_hide_the_slope_beside_it(entropy):
    assert_allclose(solve(entropy, variables(3, 0, 5)).x, 1 / np.e, rtol=1e-5)


@pytest.mark.parametrize("side", [1, -1])
def test_a_kink_on_a_bound_has_the_slope_of_the_inside(side):
    bounds = sorted([0, 2 * side])
    assert solve(lambda x: -np.abs(x[0]), variables(1, *bounds)).x == [2 * side]
    assert solve(lambda x: -np.maximum(0, side * x[0]), variables(1, *bounds)).x == [2 * side]


@pytest.mark.parametrize(
    "identity",
    [lambda x: np.sign(x) * abs(x), lambda x: np.where(x > 0, x, 0) + np.where(x < 0, x, 0)],
)
def test_pieces_that_meet_at_the_start_keep_their_slope(identity):
    assert_allclose(solve(lambda x: np.sum(x**2 + identity(x)), variables(2)).x, -0.5)


def test_a_norm_may_start_at_its_apex():
    result = solve(lambda x: np.linalg.norm(x) ** 3 - 3 * x[0], variables(2))
    assert_allclose(result.x, [1, 0], atol=1e-5)


def test_a_norm_in_a_constraint_may_start_at_its_apex():
    disc = NonlinearConstraint(np.linalg.norm, -inf, 5, jac="auto")
    assert_allclose(solve(lambda x: 3 * x[0] - 4 * x[1], variables(2), disc).x, [-3, 4], atol=1e-5)


def test_data_may_be_in_pandas():
    weights = pytest.importorskip("pandas").Series([1.0, 2.0])
    assert_allclose(solve(lambda x: np.sum(weights * x**2 - 4 * x), variables(2)).x, [2, 1])


def test_a_mistake_in_the_function_is_not_blamed_on_the_trace():
    with pytest.raises(IndexError):
        solve(lambda x: x[2], variables(2))


def test_a_dense_hessian_of_a_small_graph():
    target = np.linspace(0, 1, 250)
    result = solve(lambda x: 250 * np.var(x) + np.sum((x - target) ** 2), variables(250))
    assert_allclose(result.x, (target + 0.5) / 2, atol=1e-5)


def test_each_solve_sees_the_data_of_its_time():
    target = np.ones(2)
    problem = Problem(variables(2), Objective(lambda x: np.sum((x - target) ** 2), "auto"))
    nnclib.solve(problem)
    target[:] = 3
    assert_allclose(nnclib.solve(problem).x, 3)


def test_either_derivative_may_be_given_beside_the_trace():
    calls = []

    def hess(x):
        calls.append(x)
        return np.exp(x)

    def fun(x):
        return np.sum(np.exp(x) - 2 * x)

    for given in ("auto", hess), (lambda x: np.exp(x) - 2, "auto"), (None, "auto"):
        problem = Problem(variables(2), Objective(fun, *given))
        assert_allclose(nnclib.solve(problem).x, np.log(2), atol=1e-6)
        assert not nnclib.check_derivatives(problem, [1, 2])
    assert calls


def test_a_problem_stays_picklable_after_a_solve():
    problem = Problem(variables(2, 1, 2), Objective(np.sum, "auto"))
    assert nnclib.solve(problem).fun == nnclib.solve(pickle.loads(pickle.dumps(problem))).fun == 2


def swallowed(x):
    try:
        return x[0] if x[0] > 0 else -x[0]
    except TypeError:
        return x[0]


def into_a_plain_array(x):
    out = np.arange(2.0)
    out[0] = x[0]
    return out.sum()


@pytest.mark.parametrize(
    ("fun", "operation", "remedy"),
    [
        (lambda x: x[0] if x[0] > 1 else x[1], "a branch on a value", "np.where"),
        (lambda x: max(x[0], 0.0), "a branch on a value", "np.maximum"),
        (swallowed, "a branch on a value", "np.where"),
        (lambda x: math.exp(x[0]), "a conversion to a plain float", "NumPy's functions"),
        (into_a_plain_array, "a conversion to a plain float", "np.zeros_like"),
        (lambda x: x[x > 0].sum(), "a mask that depends on the values", "np.where"),
        (lambda x: np.sort(x)[0], "numpy.sort", "give jac"),
        (lambda x: x[x.argmax()], "the method argmax", "give jac"),
        (lambda x: special.gamma(x[0] + 9), "gamma", "give jac"),
        (lambda x: np.linalg.det(np.diag(x)), "numpy.linalg.det", "give jac"),
        (lambda x: np.ediff1d(x, to_end=1).sum(), "np.ediff1d with these arguments", "give jac"),
        (lambda x: x.astype(int).sum(), "a conversion to int", "float64"),
    ],
)
def test_what_cannot_be_traced_is_named_with_its_line_and_a_remedy(fun, operation, remedy):
    with pytest.raises(TypeError) as caught:
        solve(fun, variables(2, 0, 3))
    for part in "objective", operation, remedy, "test_automatic_derivatives.py, line":
        assert part in str(caught.value)


def test_a_trace_that_differs_from_its_function_is_refused():
    row = NonlinearConstraint(lambda x: x**2 if isinstance(x, np.ndarray) else x**3, 1, 1, "auto")
    with pytest.raises(ValueError, match=r"constraint 0: the trace .* in row 0"):
        nnclib.solve(Problem(variables(1), Quadratic([1]), [row]))


def test_a_misspelt_request_is_refused():
    with pytest.raises(TypeError, match="""callable or "auto", not 'atuo'"""):
        Objective(np.sum, "atuo")


def test_minimize_traces_by_jac_or_by_an_option():
    def cost(x, weight):
        return np.sum(weight * np.exp(x))

    disc = {"type": "ineq", "fun": lambda x: 8 - x @ x}
    common = {"args": (np.array([1, np.e]),), "constraints": [LinearConstraint([1, 1], 1, 1), disc]}
    direct = nnclib.minimize(cost, [0, 0], jac="auto", **common)
    option = {"method": nnclib.minimize, "options": {"derivatives": "auto"}}
    for result in direct, optimize.minimize(cost, [0, 0], **option, **common):
        assert_allclose(result.x, [1, 0], atol=1e-5)
        assert_allclose(result.jac, np.e, rtol=1e-5)
        assert result.nhev > 0
    branching = NonlinearConstraint(lambda x: max(x), 0, 1)
    with pytest.raises(TypeError, match="constraint 0"):
        optimize.minimize(np.sum, [0.5, 0], constraints=branching, **option)
    with pytest.raises(ValueError, match="derivatives is 'exact'"):
        nnclib.minimize(np.sum, [0], derivatives="exact")
