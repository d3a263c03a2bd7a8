"""Problems, options, results, and the two solvers."""

from nnclib.linalg import Factorization
from nnclib.solvers._asa import ActiveSetSolver
from nnclib.solvers._options import Crash, Direction, Merit, Options
from nnclib.solvers._pla import ProjectedLagrangianSolver
from nnclib.solvers._solve import solve
from nnclib.solvers._update import Estimates, Trial, funnel_update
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

__all__ = ["ActiveSetSolver","ProjectedLagrangianSolver","solve","Estimates","Trial","funnel_update",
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
