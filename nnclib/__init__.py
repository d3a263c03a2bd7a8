"""Nonlinear network flows with linear and nonlinear side constraints."""

from nnclib.network import OUTSIDE, Network
from nnclib.solvers import Objective, Options, Problem, Quadratic, Result, Status, WarmStart, solve

__all__ = ["solve",
    "OUTSIDE",
    "Network",
    "Objective",
    "Options",
    "Problem",
    "Quadratic",
    "Result",
    "Status",
    "WarmStart",
]
