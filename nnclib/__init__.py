"""Nonlinear network flows with linear and nonlinear side constraints."""

from nnclib._interfaces.networkx import GraphModel, GraphSolution, from_networkx
from nnclib._interfaces.scenarios import Failure, solve_many
from nnclib._interfaces.scipy import minimize
from nnclib.network import OUTSIDE, Network
from nnclib.solvers import (
    Objective,
    Options,
    Problem,
    Quadratic,
    Result,
    Status,
    WarmStart,
    check_derivatives,
    solve,
)

__all__ = [
    "OUTSIDE",
    "Failure",
    "GraphModel",
    "GraphSolution",
    "Network",
    "Objective",
    "Options",
    "Problem",
    "Quadratic",
    "Result",
    "Status",
    "WarmStart",
    "check_derivatives",
    "from_networkx",
    "minimize",
    "solve",
    "solve_many",
]
