"""Leaving a stationary point that is no minimum."""

import numpy as np

from nnclib.solvers._asa.feasibility import shake
from nnclib.solvers._asa.merit import PlainObjective
from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._options import Direction
from nnclib.solvers._run import Run


def leave_saddle(run: Run, merit: PlainObjective, point: Point) -> bool:
    """Once a solve: if the model curves down where no price holds a variable, move a little.

    A symmetric start, such as 0, can sit on a saddle or a maximum with every slope zero.
    """
    if run.is_curvature_checked or (
        run.options.direction == Direction.QUASI_NEWTON and not merit.is_quadratic
    ):
        return False
    run.is_curvature_checked, workspace = True, run.workspace
    try:
        terms = merit.hessian(point)
    except TooDenseError:
        return False
    workspace.set_hessian(terms)
    if not terms or not run.kkt.load():
        return False
    is_unheld = np.abs(workspace.reduced) <= 10 * run.options.tol * workspace.cost_size
    moving = np.flatnonzero(is_unheld & (workspace.lower < workspace.upper))
    if run.descent.face.is_convex(moving, run.descent.natural_curvature()):
        return False
    shake(run, 1e-2, 0)
    return run.here().is_finite
