"""Second-order corrections, which bend a step to follow the rows without a new Jacobian."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP

MOST_CORRECTIONS = 6


def correct(
    qp: ActiveSetQP,
    point: Point,
    solve: Callable[[], Point],
    violation: Callable[[Point], float],
    goal: float,
    contraction: float = 1.0,
) -> Point:
    """Shift the linearised rows to their true values at the QP's ``point``, and ``solve`` again.

    This repeats while the ``violation`` is above ``goal`` and falls to under ``contraction`` times
    what it was. The QP is left at the best point, with its rows and prices as they were.
    """
    if not goal < violation(point) < np.inf:
        return point
    workspace, is_nonlinear = qp.workspace, qp.functions.is_nonlinear
    x, rhs, prices = workspace.x.copy(), workspace.rhs.copy(), workspace.prices.copy()
    for _ in range(MOST_CORRECTIONS):
        departure = point.activity * workspace.row_scale - workspace.x[workspace.slacks]
        workspace.rhs[workspace.basis.n_nodes :] -= departure * is_nonlinear
        workspace.follow_rows(point.activity)
        if not qp.restore_feasibility():
            break
        if not violation(corrected := solve()) < contraction * violation(point):
            break
        point, x = corrected, workspace.x.copy()
        if violation(point) <= goal:
            break
    workspace.x[:], workspace.rhs[:], workspace.prices[:] = x, rhs, prices
    return point


def inverse_squares(size: Floats) -> Floats:
    """The diagonal of the norm in which each move counts as a share of its variable's size."""
    return np.where(size > 0.0, size**-2.0, 0.0)
