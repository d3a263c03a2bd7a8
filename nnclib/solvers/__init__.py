"""Problems, options, results, and the two solvers."""

from nnclib.linalg import Factorization
from nnclib.solvers._asa.solver import ActiveSetSolver
from nnclib.solvers._evaluation.derivative_check import WrongDerivative, check_derivatives
from nnclib.solvers._funnel import Estimates, Trial, funnel_update
from nnclib.solvers._options import Crash, Direction, Merit, Options
from nnclib.solvers._pla.solver import ProjectedLagrangianSolver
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
from nnclib.solvers._solve import solve

__all__ = [
    "ActiveSetSolver",
    "Basis",
    "Crash",
    "Direction",
    "Estimates",
    "Evaluations",
    "Factorization",
    "Infeasibility",
    "Merit",
    "Objective",
    "Options",
    "Problem",
    "Progress",
    "ProjectedLagrangianSolver",
    "Quadratic",
    "Ray",
    "Result",
    "Status",
    "Trial",
    "WarmStart",
    "WrongDerivative",
    "check_derivatives",
    "funnel_update",
    "solve",
]
