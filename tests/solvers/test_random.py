"""Seeded random problems against HiGHS, Clarabel, Ipopt and a dense KKT check."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib.solvers import Crash, Direction, Factorization, Merit
from tests.solvers.random_problems import KINDS, check_seed, random_case

VARIANTS = [
    {"crash": crash, "factorization": form, "merit": merit, **direction}
    for crash, form, merit, direction in itertools.product(
        [Crash.NETWORK, Crash.BARRIER],
        Factorization,
        Merit,
        [{}, {"steps_per_search": 1}, {"direction": Direction.QUASI_NEWTON}],
    )
]


def pytest_generate_tests(metafunc):
    if "batch" in metafunc.fixturenames:
        metafunc.parametrize("batch", range(0, metafunc.config.getoption("--problems"), 50))


def test_status_and_optimum_are_right(batch):
    for seed in range(batch, batch + 50):
        print("seed", seed)
        check_seed(seed)


def test_the_barrier_does_not_chase_the_price_of_a_row_whose_gradient_vanishes():
    assert check_seed(4841).fun == pytest.approx(-0.1, rel=1e-5)


def test_linear_rows_that_shrink_with_a_vanishing_gradient_are_met_in_nearly_any_units():
    """The optimum has no multipliers, so rounding may leave a rare solve stalled."""
    case, solved = random_case(4841), 0
    for rng in map(np.random.default_rng, range(60)):
        flow, cost = 10.0 ** rng.uniform(-6, 7, 2)
        rows = [10.0 ** rng.uniform(-6, 7, len(each)) for each in (case.side.A, case.slope)]
        result = nnclib.solve(case.problem(flow, cost, rows), max_iterations=50)
        solved += result.success and result.fun / cost == pytest.approx(-10, rel=1e-4)
    assert solved >= 57


@pytest.mark.parametrize("options", VARIANTS, ids=lambda each: "-".join(map(str, each.values())))
def test_every_combination_of_options_is_right_on_the_same_problems(options):
    for seed in range(100, 130):
        print("seed", seed)
        check_seed(seed, **options)


def moved(problem, supply_change, bound_changes):
    network = problem.network
    rows = [
        LinearConstraint(each.A, each.lb + change, each.ub + change)
        if isinstance(each, LinearConstraint)
        else NonlinearConstraint(each.fun, each.lb + change, each.ub + change, each.jac, each.hess)
        for each, change in zip(problem.constraints, bound_changes, strict=True)
    ]
    supply = network.supply + supply_change
    return nnclib.Problem(
        nnclib.Network(network.tail, network.head, supply, network.lower, network.upper),
        problem.objective,
        rows,
    )


@pytest.mark.parametrize("kind", ["linear", "convex", "convex rows"])
def test_prices_lie_between_the_one_sided_differences(kind):
    """They equal both, except at a kink, where convexity still puts them between."""
    smooth = 0
    for seed in range(KINDS.index(kind), 240, len(KINDS)):
        problem, rng, step = random_case(seed).problem(), np.random.default_rng(seed), 1e-4
        result = nnclib.solve(problem, tol=1e-9)
        if not result.success:
            continue
        flow = rng.normal(size=problem.network.n_arcs) * (
            problem.network.lower < problem.network.upper
        )
        supply = problem.network.incidence() @ flow
        bounds = [problem.constraints[0].A @ flow]
        bounds += [rng.normal(size=len(prices)) for prices in result.constraint_prices[1:]]
        slope = result.node_prices @ supply + sum(map(np.dot, result.constraint_prices, bounds))
        slopes = []
        for length in -step, step:
            other = nnclib.solve(
                moved(problem, length * supply, [length * b for b in bounds]), tol=1e-9
            )
            assert other.status in ("optimal", "infeasible", "locally_infeasible")
            slopes.append((other.fun - result.fun) / length if other.success else length * np.inf)
        margin = 1e-3 * max(1, abs(slope))
        assert slopes[0] - margin <= slope <= slopes[1] + margin
        smooth += abs(slope) > 0.1 and slopes[1] - slopes[0] < 0.05 * abs(slope)
    assert smooth >= 3


@pytest.mark.parametrize("seed", [*range(60), 159, 249, 725, 869, 1307])
def test_a_restart_at_the_optimum_takes_no_pivots(seed):
    problem = random_case(seed).problem()
    first = nnclib.solve(problem)
    again = nnclib.solve(problem, warm_start=first)
    assert again.status == first.status
    if first.success:
        assert again.minor_iterations == 0
        assert again.fun == pytest.approx(first.fun, rel=1e-8, abs=1e-8)
