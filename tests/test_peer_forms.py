"""A benchmark's ratio means nothing unless the peer is given the same problem."""

import casadi
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import LinearConstraint

from benchmarks import instances
from benchmarks.peers import forms, real_cases


def assert_same_functions(problem):
    network, objective = problem.network, problem.objective
    lower = np.where(np.isfinite(network.lower), network.lower, np.minimum(network.upper, 0) - 1)
    upper = np.where(np.isfinite(network.upper), network.upper, lower + 2)
    x = np.random.default_rng(0).uniform(lower, upper)
    symbols, _ = forms.symbolic(problem)
    model = casadi.Function("model", [symbols["x"]], [symbols["f"], symbols["g"]])
    cost, rows = (each.full().ravel() for each in model(x))
    linear = [each.A @ x for each in problem.constraints if isinstance(each, LinearConstraint)]
    others = [each.fun(x) for each in problem.constraints if not isinstance(each, LinearConstraint)]
    balances = (network.incidence() @ x)[forms.independent_balances(network)]
    assert cost.item() + objective.fun(0 * x) == approx(objective.fun(x))
    assert rows == approx(np.concatenate([balances, *linear, *others]), abs=1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda: instances.hydrothermal("A24"),
        lambda: instances.gas_network(5),
        lambda: instances.random_network(120, 30, 10),
        lambda: instances.random_network(120, 30, 10, "quadratic"),
    ],
    ids=["hydrothermal", "gas", "quartic", "quadratic"],
)
def test_casadi_gets_the_functions_of_a_generated_problem(build):
    assert_same_functions(build())


def test_casadi_gets_the_functions_of_brazils_plants(data):
    assert_same_functions(real_cases.problem(data, "country"))
