"""Nonlinear network flows with linear and nonlinear side constraints."""

from nnclib.network import OUTSIDE, Network
from nnclib.solvers import Objective, Options, Problem, Quadratic, Result, Status, WarmStart

__all__ = [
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
