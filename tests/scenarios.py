"""Scenarios that worker processes can import."""

import os

from nnclib import Network, Objective, Problem


def two_arcs(demand):
    """Costs 2/3 of the demand squared. It holds lambdas, so pickle refuses it."""
    objective = Objective(lambda x: x[0] ** 2 + 2 * x[1] ** 2, jac=lambda x: [2, 4] * x)
    return Problem(Network([0, 0], [1, 1], [demand, -demand], upper=50), objective)


class AwkwardError(Exception):
    """Unpickling this raises, which would break a process pool."""

    def __init__(self, what, why):
        super().__init__(f"{what}: {why}")


def raising():
    raise AwkwardError("inflows", "missing")


def dying():
    os._exit(1)
