"""Problems, options, results, and the two solvers."""

from nnclib.solvers._options import Crash, Direction, Factorization, Merit, Options
from nnclib.solvers._problem import Objective, Problem, Quadratic
from nnclib.solvers._result import (
    Basis,
    Evaluations,
    Infeasibility,
    Progress,
    Ray,
    Result,
    Status,
    WarmStart,
)

__all__ = [
    "Basis",
    "Crash",
    "Direction",
    "Evaluations",
    "Factorization",
    "Infeasibility",
    "Merit",
    "Objective",
    "Options",
    "Problem",
    "Progress",
    "Quadratic",
    "Ray",
    "Result",
    "Status",
    "WarmStart",
]
