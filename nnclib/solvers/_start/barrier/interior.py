"""A feasible point well inside the bounds, found without calling the objective."""

import numpy as np

from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._evaluation.scaled import without_objective
from nnclib.solvers._kkt.rays import is_feasible
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.first import start_cold
from nnclib.solvers._start.barrier.path import CentralPath

# No polish follows, so the barrier may have to go on to products this small.
AIM = 1e-14


def interior_point(qp: ActiveSetQP, monitor: Monitor) -> Point | None:
    """The first feasible point, if any, of a barrier that has nothing to minimise."""
    bare = ActiveSetQP(without_objective(qp.functions), Options(), monitor, None)
    bare.kkt.budget, path = np.inf, CentralPath(bare, monitor, AIM)
    first = start_cold(bare, path.iterate, None)
    found = first and path.follow(first, lambda each: each if is_feasible(each, qp.tol) else None)
    return qp.functions.at(found.x) if found else None
