"""After a slight change, as in a study of sensitivities, a warm start takes few steps."""

import numpy as np
import pytest

import nnclib
from nnclib import Network, Problem, Quadratic
from tests.solvers.test_barrier import daily, lake
from tests.solvers.test_barrier_degeneracy import MANY_PIVOTS, dynamic_traffic, throttled_gas
from tests.solvers.test_warm_starts import least_cost, transport


def widened(problem, share):
    network = problem.network
    upper = network.upper + share * np.abs(network.upper)
    wider = Network(network.tail, network.head, network.supply, network.lower, upper)
    return Problem(wider, problem.objective, problem.constraints)


@pytest.mark.parametrize("share", [1e-7, 1e-5, 1e-3])
def test_variables_follow_bounds_that_have_drawn_back(share):
    first = nnclib.solve(problem := lake(daily(1000)))
    result = nnclib.solve(problem := widened(problem, share), warm_start=first)
    assert (result.status, result.barrier_iterations, result.minor_iterations) == ("optimal", 0, 0)
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-6)


@pytest.mark.parametrize("share", [1e-5, 1e-4])
def test_a_linear_program_follows_them_too(share):
    first = nnclib.solve(problem := transport(1500, 500))
    result = nnclib.solve(problem := widened(problem, share), warm_start=first)
    assert result.fun == pytest.approx(least_cost(problem), rel=1e-9)
    assert result.barrier_iterations == 0


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("make", [dynamic_traffic, throttled_gas])
def test_costs_that_break_the_ties_of_a_degenerate_optimum_are_not_left_to_pivots(make, seed):
    first = nnclib.solve(problem := make(seed))
    noise = np.random.default_rng(seed).normal(1, 1e-5, len(first.x))
    cost = problem.objective.cost * noise
    problem = Problem(problem.network, Quadratic(cost), problem.constraints)
    result = nnclib.solve(problem, warm_start=first)
    assert result.success
    assert result.minor_iterations < MANY_PIVOTS
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-6)
