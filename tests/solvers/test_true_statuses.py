"""Problems that tempt a solver into a false claim, each with its answer worked out by hand."""

import itertools

import networkx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy import inf
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint, lsq_linear

import nnclib
from nnclib import Network, Objective, Problem, Quadratic
from tests.solvers import checks


def plain(n, lower=-inf, upper=inf):
    return Network([-1] * n, [-1] * n, [], lower, upper)


def optimum(problem, **options):
    result = nnclib.solve(problem, **options)
    assert result.status == "optimal", result.message
    assert max(result.primal_residual, result.dual_residual) <= 1e-6
    return result


@pytest.mark.parametrize("x0", [None, [600, 0], [0, 600], [300, 300]])
def test_a_steep_wall_does_not_pass_for_the_scale_of_the_costs(x0):
    """The cheap arc fills until its wall's slope is the 4 that the other arc costs more."""
    cost, wall = np.array([1.0, 5.0]), np.array([250.0, 500.0])
    objective = Objective(
        lambda x: cost @ x + np.exp(x - wall).sum(), lambda x: cost + np.exp(x - wall)
    )
    result = optimum(Problem(Network([0, 0], [-1, -1], [600]), objective), x0=x0)
    assert result.x[0] == approx(250 + np.log(4), abs=1e-4)


@pytest.mark.parametrize("dust", [0.1 + 0.2 - 0.3, 1e-13, 3e-11])
def test_dust_in_the_supplies_sets_no_scale(dust):
    cycle = Network([0, 1], [1, 0], [dust, -dust], 0, 5000)
    assert optimum(Problem(cycle, Quadratic([1, -7], [1e-3, 2e-3]))).x == approx([2000, 2000])


def test_dust_on_an_island_or_an_empty_row_is_forgiven():
    dust, disc = 0.3 - 0.1 - 0.2, NonlinearConstraint(lambda x: x @ x, 0, 2, jac=lambda x: 2 * x)
    network = Network([0, 1], [1, 0], [dust, dust, dust])
    problem = Problem(network, Quadratic([-1, -1]), [LinearConstraint([[0, 0]], dust, dust), disc])
    assert optimum(problem).x == approx([1, 1])


@pytest.mark.parametrize("large", [1e4, 1e7, 1e9])
def test_a_product_of_a_large_and_a_small_variable(large):
    row = NonlinearConstraint(lambda x: x[0] * x[1], 9, inf, jac=lambda x: x[::-1])
    problem = Problem(plain(2, [0, large], [1, 3 * large]), Quadratic([1, 0]), [row])
    assert optimum(problem, x0=[0, large]).x.prod() >= 9 - 1e-4


@pytest.mark.parametrize("large", [1e6, 1e9, 1e12])
def test_a_small_conflict_shows_beside_large_variables(large):
    box = plain(8, [0, 0] + [large] * 6, [1, 1] + [3 * large] * 6)
    rows = LinearConstraint([[1, -1] + [0] * 6, [0, 0] + [1] * 6], [1.01, 9 * large], inf)
    problem = Problem(box, Quadratic(np.ones(8)), [rows])
    result = nnclib.solve(problem)
    assert result.status == "infeasible"
    checks.assert_proves_infeasibility(problem, result.certificate)


@pytest.mark.parametrize("objective", [Quadratic([1, 1]), Quadratic([1, 1], [1, 1])])
@pytest.mark.parametrize("large", [1e9, 1e13, 2.0**52])
def test_one_unit_of_a_whole_flow_is_never_lost(objective, large):
    def status(capacity):
        network = Network([0, 1], [1, 2], [large + 7, -large, -7], 0, [inf, capacity])
        return nnclib.solve(Problem(network, objective)).status

    assert (status(6), status(7)) == ("infeasible", "optimal")


@pytest.mark.parametrize("seed", range(60))
def test_whole_networks_agree_with_exact_integer_arithmetic(seed):
    rng = np.random.default_rng(seed)
    tail, head = np.array([rng.choice(7, 2, replace=False) for _ in range(14)]).T
    flow = rng.integers(0, 4, 14) * 10 ** rng.choice([0, 8, 14], 14) + rng.integers(0, 3, 14)
    upper = np.maximum(flow + rng.choice([-1, 0, 0, 0, 0, 0, 0, 1], 14), 0)
    supply = np.array([flow[tail == node].sum() - flow[head == node].sum() for node in range(7)])
    graph = networkx.MultiDiGraph()
    graph.add_nodes_from((node, {"demand": -int(each)}) for node, each in enumerate(supply))
    for arc in range(14):
        graph.add_edge(tail[arc], head[arc], capacity=int(upper[arc]))
    try:
        networkx.network_simplex(graph)
        right = "optimal"
    except networkx.NetworkXUnfeasible:
        right = "infeasible"
    objective = Quadratic(rng.integers(0, 9, 14))
    assert nnclib.solve(Problem(Network(tail, head, supply, 0, upper), objective)).status == right


def test_an_asymptote_is_no_root():
    """x * exp(-x) = 0.2 has two roots, and a slope that vanishes far beyond them."""
    row = NonlinearConstraint(
        lambda x: x * np.exp(-x), 0.2, 0.2, jac=lambda x: (1 - x) * np.exp(-x)
    )
    for x0 in 0, 1, 8, 40:
        result = nnclib.solve(Problem(plain(1), Quadratic([0]), [row]), x0=[x0])
        assert result.success or x0 > 8
        assert not result.success or result.x * np.exp(-result.x) == approx(0.2, abs=1e-5)


@pytest.mark.parametrize("n", [6, 11])
def test_no_step_climbs_from_a_feasible_point(n):
    objective = Objective(lambda x: ((x[1:] - x[:-1] - 1) ** 4 + (x[1:] + x[:-1]) ** 2).sum())
    rows = NonlinearConstraint(lambda x: x[:-2] ** 2 + 3 * x[1:-1] - 2 * x[2:] ** 2, -inf, 4)
    lines = optimum(Problem(plain(n), objective, [rows]), x0=np.resize([2, 0.5, 2, -1], n)).history
    for line, following in itertools.pairwise(lines):
        if line.stage == following.stage == "PLA" and line.primal_residual == 0:
            assert following.fun <= line.fun * (1 + 1e-3)


def test_curvature_in_one_variable_excuses_no_slope_in_another():
    t = np.linspace(0, 12, 60)
    powers, y = np.vander(t, 8), np.cos(0.4 * t)
    objective = Objective(
        lambda x: ((powers @ x - y) ** 2).sum(),
        lambda x: 2 * (powers @ x - y) @ powers,
        lambda x: 2 * powers.T @ powers,
    )
    least = objective.fun(np.linalg.lstsq(powers, y)[0])
    assert optimum(Problem(plain(8), objective), x0=np.zeros(8)).fun == approx(least, abs=1e-6)


def test_many_small_violations_do_not_add_up_to_a_wrong_fit():
    """A concave fit is a line less a sum of hinges, which bounded least squares finds."""
    n = 400
    y = np.linspace(-1, 1, n) ** 3 + 0.05 * np.cos(np.arange(n) ** 2)
    bend = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    problem = Problem(
        plain(n), Quadratic(-y, np.ones(n), y @ y / 2), [LinearConstraint(bend, -inf, 0)]
    )
    hinges = -np.maximum(np.subtract.outer(np.arange(n), np.arange(n - 1)), 0) / n
    lower = [-inf, -inf] + [0] * (n - 2)
    right = lsq_linear(np.c_[np.ones(n), hinges], y, (lower, inf), "bvls", 1e-14).cost
    assert optimum(problem).fun == approx(right, rel=1e-6)


def test_restoration_follows_a_curved_valley_from_a_zero_jacobian():
    """The lightest bars in a chain, with stiffness times stretch equal to each load."""
    load = np.linspace(100, 900, 9)
    rows = NonlinearConstraint(lambda x: x[:9] * x[9:], load, load, jac="auto")
    stretch = LinearConstraint([[1] * 9 + [0] * 9], -inf, 5)
    box = plain(18, [-inf] * 9 + [0.01] * 9)
    problem = Problem(box, Quadratic([0] * 9 + [1] * 9), [rows, stretch])
    result = optimum(problem, x0=np.zeros(18), max_iterations=400)
    assert result.fun == approx(np.sqrt(load).sum() ** 2 / 5)


@pytest.mark.parametrize(
    "options",
    [
        {"direction": "quasi_newton"},
        {"crash": "barrier"},
        {"crash": "network", "steps_per_search": 1},
        {"x0": np.zeros(3)},
        {"warm_start": nnclib.WarmStart(np.zeros(3))},
    ],
    ids=lambda each: next(iter(each)),
)
@pytest.mark.parametrize("has_rows", [False, True])
def test_every_option_and_start_leaves_a_saddle(options, has_rows):
    sign = np.array([1.0, -1.0, 1.0])
    objective = Objective(lambda x: sign @ x**2, lambda x: 2 * sign * x)
    rows = [NonlinearConstraint(lambda x: x @ x, -inf, 4, jac=lambda x: 2 * x)] * has_rows
    assert optimum(Problem(plain(3, -2, 2), objective, rows), **options).fun == approx(-4)


@pytest.mark.parametrize("n", [3, 257, 65_537, 131_073])
def test_a_hessian_given_as_one_triangle_is_noticed_at_any_size(n):
    matrix = sp.coo_array(([4.0, 4.0, 2.0], ([0, n - 1, n - 1], [0, n - 1, 0])), (n, n))
    hessian = Quadratic(np.zeros(n), matrix).hessian
    assert hessian[0, n - 1] == hessian[n - 1, 0] == 1


def test_a_price_that_needs_an_unknown_slope_is_nan():
    network = Network([0, 0], [-1, -1], [5], [0, 2], [9, 2])
    costs = optimum(Problem(network, Objective(lambda x: x @ x))).reduced_costs
    assert costs[0] == approx(0, abs=1e-6)
    assert np.isnan(costs[1])


@pytest.mark.parametrize("top", [1e9, 1e13, 1e18])
def test_a_far_bound_is_still_a_bound(top):
    for objective in Quadratic([-1, 0]), Objective(lambda x: -x[0], lambda x: np.array([-1.0, 0])):
        result = nnclib.solve(Problem(Network([0, 1], [1, 0], [0, 0], 0, top), objective))
        assert result.status == "optimal"
        assert result.fun == approx(-top)


def test_a_function_that_only_flattens_out_is_not_unbounded():
    objective = Objective(lambda x: 1 / (1 + x[0]), lambda x: -1 / (1 + x) ** 2)
    assert nnclib.solve(Problem(plain(1, 0), objective)).status in ("optimal", "stalled")


def test_a_second_start_escapes_a_local_minimum_of_the_violation():
    """The row has a false minimum on the lower bound, beside the start, and its root inside."""
    row = NonlinearConstraint(lambda x: (x - 0.002) ** 2, 4, 4, jac=lambda x: 2 * (x - 0.002))
    result = optimum(Problem(plain(1, 0, 5), Quadratic([1]), [row]), x0=[0.001])
    assert result.x == approx([2.002])


def test_a_singular_slope_is_read_without_moving_other_variables():
    """The second variable sits on a far bound, and the third one's optimum depends on it."""
    far = 1e8
    network = Network([0, -1, -1], [-1, -1, -1], [0], [0, far, 0], [1, inf, 9])

    def fun(x):
        gap = x[1] - far
        return -np.sqrt(x[0]) + (gap - x[2]) ** 2 / 2 + 6 * gap - x[2]

    def jac(x):
        gap = x[1] - far
        return np.array([-0.5 / np.sqrt(x[0]), gap - x[2] + 6, x[2] - gap - 1])

    result = optimum(Problem(network, Objective(fun, jac)))
    assert result.x[2] == approx(1, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_variable_with_no_range_is_sized_by_its_curvature(unit):
    """The nearest point to (3, 4, 12) in a ball of radius 1, with the last axis in other units."""
    units = np.array([1, 1, unit])
    objective = Quadratic(-1e-5 * np.array([3, 4, 12]) / units, 1e-5 / units**2)
    ball = NonlinearConstraint(
        lambda z: 1e-6 * ((z / units) ** 2).sum(), -inf, 1e-6, jac=lambda z: 2e-6 * z / units**2
    )
    result = optimum(Problem(plain(3, 0, [5, inf, inf]), objective, [ball]))
    assert result.x / units == approx(np.array([3, 4, 12]) / 13, abs=1e-6)


def test_the_manuals_rule_can_be_recomputed():
    network = Network([0, 0, 1], [1, -1, -1], [900, 0], 0, [800, 700, inf])
    objective = Objective(lambda x: (x**1.5) @ [1, 3, 1], lambda x: 1.5 * np.sqrt(x) * [1, 3, 1])
    row = NonlinearConstraint(lambda x: x[0] * x[2], 0, 25e4, jac=lambda x: [[x[2], 0, x[0]]])
    result = optimum(Problem(network, objective, [row]), tol=1e-6)
    x, price, slope = result.x, result.constraint_prices[0][0], np.ravel(row.jac(result.x))
    parts = objective.jac(x), -network.incidence().T @ result.node_prices, -price * slope
    assert result.reduced_costs == approx(sum(parts), abs=1e-9)
    assert (abs(sum(parts)) <= 1e-6 * np.maximum(1, sum(map(abs, parts)))).all()
    assert abs(row.fun(x) - 25e4) <= max(1e-4, 1e-9 * (abs(slope) @ x))


@pytest.mark.parametrize("is_defined_by_a_row", [True, False])
def test_a_high_power_that_starts_at_zero_says_nothing_about_units(is_defined_by_a_row):
    """Each cost falls by 1 a unit until its power takes over, at x = scale."""
    scale, power = np.array([2.0, 30.0, 500.0]), np.array([5, 9, 17])
    objective = Objective(lambda x: (scale / power * (x[:3] / scale) ** power - x[:3]).sum())
    rows = [LinearConstraint(np.c_[np.eye(3), -np.eye(3)], 0, 0)] if is_defined_by_a_row else []
    result = optimum(Problem(plain(6, 0, [inf] * 3 + [900] * 3), objective, rows))
    assert result.x[:3] == approx(scale, rel=1e-5)


@pytest.mark.parametrize("gain", [50, 60, 100])
def test_an_entropy_with_a_very_far_optimum_is_not_unbounded(gain):
    cost = nnclib.Objective(lambda x: x @ (np.log(x) - gain), jac="auto")
    result = nnclib.solve(nnclib.Problem(nnclib.Network([-1], [-1], []), cost))
    assert result.status != "unbounded"
    assert not result.success or np.log(result.x[0]) == approx(gain - 1, abs=1e-3)
