"""From a barrier's iterate to a point on its active bounds, and a basis."""

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._qp.conditioning import recondition
from nnclib.solvers._qp.program import ActiveSetQP

# A variable held this many times harder than its natural curvature is not offered to Q.
FIRMLY_HELD = 1e4
# Variables that the barrier holds less than this are all equally wanted in the basis.
UNHELD = 1e-7


def cross_over(qp: ActiveSetQP, x: Floats, curvature_ratio: Floats) -> None:
    """Put on its bound each variable that the barrier holds harder than is natural.

    ``curvature_ratio`` is the barrier's curvature on each variable, over its natural one.
    """
    workspace, is_nonlinear = qp.workspace, bool(qp.functions.nonlinear)
    qp.move_to(x)
    interior = qp.point()
    x, lower, upper = (v[: len(curvature_ratio)] for v in (x, workspace.lower, workspace.upper))
    qp.move_to(np.where(curvature_ratio > 1.0, np.where(x - lower < upper - x, lower, upper), x))
    if is_nonlinear:
        # Slopes that vanish on a bound must be 0 before the basis is chosen, not merely small.
        qp.load_rows(qp.point() if qp.point().is_finite else interior)
    workspace.choose_basis(1.0 / np.sqrt(curvature_ratio + UNHELD), FIRMLY_HELD**-0.5)
    recondition(workspace, with_nonbasics=True)
