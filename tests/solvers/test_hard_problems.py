"""The ways in which active-set codes are known to fail, each with its right answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import inf
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, linear_sum_assignment
from scipy.special import softmax, xlogy

import nnclib
from nnclib import Network, Objective, Options, Problem, Quadratic
from tests.solvers import checks


@pytest.fixture(
    params=[
        Options(),
        Options(crash="barrier"),
        Options(direction="quasi_newton"),
        Options.paper(factorization="product_form", merit="robinson"),
    ],
    ids=["default", "barrier", "quasi-newton", "paper"],
)
def solve(request):
    def solved(network, objective, constraints=(), **keywords):
        result = nnclib.solve(Problem(network, objective, constraints), request.param, **keywords)
        assert result.status == "optimal", result.message
        return result

    return solved


def variables(count, lower=-inf, upper=inf):
    return Network([-1] * count, [-1] * count, [], lower, upper)


def parallel(count, total, upper=inf):
    return Network([0] * count, [1] * count, [total, -total], upper=upper)


def test_tied_decimal_costs_on_two_way_arcs(solve):
    node = np.arange(64).reshape(8, 8)
    one = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    other = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    supply = np.zeros(64)
    supply[[0, 63]] = 0.7, -0.7
    network = Network(np.r_[one, other], np.r_[other, one], supply, upper=0.35)
    assert solve(network, Quadratic(np.full(224, 0.9))).fun == pytest.approx(14 * 0.9 * 0.7)


def test_negative_costs_with_no_supply(solve):
    network = Network([0, 1, 2], [1, 2, 0], [0, 0, 0], upper=[2.5, 1 / 3, inf])
    assert_allclose(solve(network, Quadratic([-1, -1, 0.5])).x, 1 / 3)


def test_an_uncapacitated_arc_carries_the_sum_of_many_supplies(solve):
    supply = np.r_[np.full(300, 1e9), 0, -3e11]
    network = Network(np.arange(301), np.r_[np.full(300, 300), 301], supply)
    assert solve(network, Quadratic(np.r_[np.zeros(300), 1e9])).fun == pytest.approx(3e20)


def test_all_arcs_fixed(solve):
    network = Network([0, 1], [1, -1], [2, 1], [2, 3], [2, 3])
    circle = NonlinearConstraint(lambda x: x @ x, 13, 13)
    assert solve(network, Quadratic([1, 1], 2), [circle]).fun == 18


def test_free_arcs_self_loops_and_several_components(solve):
    network = Network(
        [0, 0, 2, 3], [1, 0, 3, 2], [-2, 2, 1, -1, 0], [-inf, 0, -inf, -inf], [inf, 4, inf, inf]
    )
    assert_allclose(solve(network, Quadratic([1, -1, 0, 0], [0, 0, 1, 1])).x, [-2, 4, 0.5, -0.5])


@pytest.mark.parametrize("supply", [[], [0, 0]])
@pytest.mark.parametrize("objective", [Quadratic([], constant=3), Objective(lambda x: 3.0)])
def test_no_arcs(solve, supply, objective):
    rows = [LinearConstraint(np.empty((1, 0)), -1, 1), NonlinearConstraint(lambda x: 0.5, 0, 1)]
    for count in range(3):
        assert solve(Network([], [], supply), objective, rows[:count]).fun == 3


def test_duplicate_implied_and_empty_rows_that_outnumber_the_arcs(solve):
    rows = [[1, -1, 0], [1, -1, 0], [2, -2, 0], [1, 1, 1], [0, 0, 0], [2, 0, 1]]
    right = [1, 1, 2, 6, 0, 7]
    result = solve(parallel(3, 6), Quadratic([0, 0, 0], 1), LinearConstraint(rows, right, right))
    assert_allclose(result.x, [2.5, 1.5, 2])


@pytest.mark.parametrize("reactance", [0, 1e-9, 1e-6, 1e-3, 1])
def test_loop_rows_with_any_reactance(solve, reactance):
    network = Network([0, 1, 0], [1, 2, 2], [1, 0, -1], -5, 5)
    loop = LinearConstraint([[reactance, reactance, -1]], 0, 0)
    result = solve(network, Quadratic([1, 1, -1]), loop)
    assert result.x[0] == pytest.approx(1 / (1 + 2 * reactance), abs=1e-11)


def test_a_degenerate_assignment_with_side_rows(solve):
    rng = np.random.default_rng(0)
    cost = rng.integers(0, 4, (30, 30))
    worker, job = np.indices(cost.shape).reshape(2, -1)
    network = Network(worker, 30 + job, np.repeat([1, -1], 30))
    slack_rows = LinearConstraint(rng.integers(0, 2, (5, 900)), 0, 30)
    result = solve(network, Quadratic(cost.ravel() + 1), slack_rows, x0=np.zeros(900))
    assert result.fun == pytest.approx(cost[linear_sum_assignment(cost)].sum() + 30)


def test_beales_cycling_example(solve):
    rows = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    cost = Quadratic([-0.75, 150, -0.02, 6])
    assert solve(variables(4, 0), cost, LinearConstraint(rows, ub=[0, 0, 1])).fun == pytest.approx(
        -0.05
    )


def test_nearly_flat_costs(solve):
    result = solve(parallel(4, 3, upper=1), Quadratic(1 + 1e-8 * np.array([3, 0, 1, 2])))
    assert_allclose(result.x, [0, 1, 1, 1])
    result = solve(parallel(2, 3), Quadratic([1, 1], [1e-7, 2e-7]))
    assert_allclose(result.x, [2, 1], atol=1e-2)


def test_a_huge_penalty_does_not_hide_small_costs(solve):
    cost = Objective(
        lambda x: 1e12 * x[0] + x[1] ** 2 + 2 * x[2] ** 2, lambda x: [1e12, 2 * x[1], 4 * x[2]]
    )
    assert_allclose(solve(parallel(3, 3), cost).x, [0, 2, 1], atol=1e-4)


def test_a_start_on_a_saddle_is_left(solve):
    result = solve(variables(2, -1, 2), Quadratic([0, 0], [[0, 1], [1, 0]]), x0=[0, 0])
    assert result.fun == pytest.approx(-2)


@pytest.mark.parametrize("derivatives", [0, 1, 2])
@pytest.mark.parametrize("entropy", [lambda x: x * np.log(x), lambda x: xlogy(x, x)])
def test_entropy_from_a_vertex(solve, entropy, derivatives):
    cost = np.linspace(0, 9, 12)

    def fun(x):
        assert (x >= 0).all()
        return cost @ x + entropy(x).sum()

    parts = [fun, lambda x: cost + np.log(x) + 1, lambda x: 1 / x]
    result = solve(parallel(12, 1), Objective(*parts[: derivatives + 1]))
    assert_allclose(result.x, softmax(-cost), rtol=1e-3)


def test_entropy_on_arcs_that_must_be_empty(solve):
    network = Network([0, 0, 0, 1], [-1, -1, -1, -1], [2, 0], upper=[inf, inf, 0, inf])
    objective = Objective(
        lambda x: xlogy(x, x)[:3].sum() + x[3] * np.log(x[3]), lambda x: np.log(x) + 1
    )
    assert_allclose(solve(network, objective).x, [1, 1, 0, 0], atol=1e-5)


def test_a_concave_root_ends_on_its_infinite_slope(solve):
    objective = Objective(lambda x: np.sqrt(x) @ [1, 3], lambda x: [0.5, 1.5] / np.sqrt(x))
    assert sorted(solve(parallel(2, 4), objective, x0=[3, 1]).x) == [
        0,
        4,
    ]  # each is a local optimum


def test_a_logarithm_that_is_infinite_at_the_start(solve):
    weights = np.array([1, 2, 3])
    objective = Objective(lambda x: -weights @ np.log(x), lambda x: -weights / x)
    assert_allclose(solve(parallel(3, 6), objective).x, weights, rtol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, inf])
def test_no_value_at_a_trial_point_shortens_the_step(solve, bad):
    objective = Objective(
        lambda x: bad if x[0] > 3 else np.exp(x[0]) - 10 * x[0], lambda x: np.exp(x) - 10
    )
    assert solve(variables(1), objective, x0=[-5]).x[0] == pytest.approx(np.log(10))


def test_a_row_that_is_undefined_at_the_start(solve):
    row = NonlinearConstraint(lambda x: np.log(x).sum(), 0, inf, jac=lambda x: 1 / x)
    assert solve(variables(2, 0), Quadratic([1, 4]), row).fun == pytest.approx(4)


@pytest.mark.parametrize("x0", [[0, 0], [1e-9, 0], [0.05, 0.05], [1e5, -3e4]])
@pytest.mark.parametrize("limit", [1.5, inf])
def test_a_zero_jacobian_an_infeasible_linearisation_and_a_far_start(solve, x0, limit):
    circle = NonlinearConstraint(lambda x: x @ x, 2, 2, jac=lambda x: 2 * x)
    result = solve(variables(2, -limit, limit), Quadratic([1, 1]), circle, x0=x0)
    assert_allclose(result.x, -1, rtol=1e-5)
    assert result.constraint_prices[0][0] == pytest.approx(-0.5, rel=1e-5)


def test_a_start_where_nothing_has_a_slope(solve):
    outside = NonlinearConstraint(lambda x: x @ x, 1, inf, jac=lambda x: 2 * x)
    assert solve(variables(2), Quadratic([0, 0], [2, 4]), outside).fun == pytest.approx(1)


@pytest.mark.parametrize("given", ["jac", "hessp", "operator"])
def test_a_sparse_hessian_is_recovered_from_few_products(given):
    size = 400
    chain = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    objective = Objective(
        lambda x: x @ chain @ x / 2 + np.exp(x).sum(),
        lambda x: chain @ x + np.exp(x),
        hess=(lambda x: sp.linalg.aslinearoperator(chain + sp.diags_array(np.exp(x))))
        if given == "operator"
        else None,
        hessp=(lambda x, v: chain @ v + np.exp(x) * v) if given == "hessp" else None,
    )
    problem = Problem(parallel(size, 100), objective)
    result = nnclib.solve(problem)
    checks.assert_kkt(problem, result.x, result.node_prices, [])
    assert result.evaluations.jac < 2 * size


def test_a_hessian_too_dense_to_recover_falls_back_to_quasi_newton(monkeypatch):
    monkeypatch.setattr("nnclib.solvers._evaluation.differences.MOST_ENTRIES", 100)
    target = np.linspace(1, 2, 40)
    objective = Objective(
        lambda x: x.sum() ** 2 + (x - target) @ (x - target), lambda x: 2 * (x.sum() + x - target)
    )
    result = nnclib.solve(Problem(variables(40), objective))
    assert_allclose(result.x, target - target.sum() / 41, atol=1e-5)
    with pytest.raises(MemoryError, match="give hess"):
        nnclib.solve(Problem(variables(40), objective), direction="truncated_newton")
