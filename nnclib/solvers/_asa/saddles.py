"""Leaving a stationary point that is no minimum."""

import numpy as np

from nnclib.solvers._asa.merit import PlainObjective
from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.moves import perturb_point
from nnclib.solvers._qp.program import ActiveSetQP


def leave_saddle(qp: ActiveSetQP, merit: PlainObjective, point: Point) -> bool:
    """If the model curves down where no price holds a variable, move a little and say so.

    A symmetric start, such as 0, can sit on a saddle or a maximum with every slope zero.
    """
    workspace = qp.workspace
    try:
        terms = merit.hessian(point)
    except TooDenseError:
        return False
    workspace.set_hessian(terms)
    if not terms or not qp.kkt.load():
        return False
    is_unheld = np.abs(workspace.reduced) <= 10 * qp.tol * workspace.reduced_cost_scale
    moving = np.flatnonzero(is_unheld & (workspace.lower < workspace.upper))
    if qp.loop.face.is_convex(moving, workspace.curvature_scale()):
        return False
    perturb_point(qp, 1e-2, 0)
    return qp.point().is_finite
