"""From a barrier's iterate to a point on its active bounds, a basis, and prices that it keeps."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import largest_magnitude
from nnclib.solvers._kkt.residuals import POLISH, Iterate
from nnclib.solvers._qp.conditioning import recondition
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.workspace import Workspace
from nnclib.solvers._start.polish import MARGIN, polish

# A variable is wanted in the basis in proportion to its room, in typical flows, between these.
LEAST_ROOM, AMPLE_ROOM = 1e-5, 1e-3
# With so few basic variables on bounds, pivots soon find a basis whose own prices serve.
FEW_DEGENERATE = 50
# Where prices are unbounded the barrier's drift off, and their rounding would hide real errors. So
# no reduced cost is kept that is over this many times the largest slope of the objective.
LARGEST_KEPT = 1e4


def cross_over(
    qp: ActiveSetQP,
    poll: Callable[[], None],
    x: Floats,
    prices: Floats,
    curvature_ratio: Floats,
    natural: Floats,
) -> bool:
    """Leave in the QP the solution that an iterate points to, with a basis of its free variables.

    ``curvature_ratio`` is the barrier's curvature on each variable, over its ``natural`` one.
    The result says whether no step is left to take.
    """
    workspace = qp.workspace
    qp.move_to(x)
    found = polish(qp, poll, prices, curvature_ratio, natural)
    qp.move_to(found.x)
    if not qp.functions.nonlinear:
        qp.linearized_at = found.point
    elif qp.linearized_at is not found.point:
        # Slopes that vanish on a bound must be 0 before the basis is chosen, not merely small.
        qp.load_rows(found.point, rescale=False)
    qp.point(found.point)
    room = workspace.room()[: len(natural)]
    is_inside = room * workspace.flow_size > workspace.tolerance
    # Of the variables on bounds, those held least join what the others leave apart.
    workspace.choose_basis(np.where(is_inside, room.clip(LEAST_ROOM, AMPLE_ROOM), -curvature_ratio))
    if found.error > 1.0:  # steps are still to be taken
        recondition(workspace, poll)
    keep_prices(workspace, found.reduced)
    return found.error <= 1.0


def proven_optimum(qp: ActiveSetQP) -> Iterate | None:
    """The point that the crossover left, if its basis's prices prove it optimal as it stands.

    PLA would evaluate every function once more, only to move the point by its rounding.
    """
    point = qp.linearized_at
    if qp.workspace.price_gradient(point.gradient, qp.floors.cost_scales(point)) > MARGIN * qp.tol:
        return None
    found = qp.assess(point)
    return found if found.primal_residual <= POLISH * qp.tol and found.is_optimal else None


def keep_prices(workspace: Workspace, reduced: Floats) -> None:
    """Let the basic variables that are on bounds keep their reduced costs, if there are many."""
    is_modest = np.abs(reduced) <= LARGEST_KEPT * largest_magnitude(workspace.gradient)
    workspace.keep_bound_prices(np.where(is_modest, reduced, 0.0))
    if 0 < np.count_nonzero(workspace.bound_prices) <= FEW_DEGENERATE:
        workspace.keep_bound_prices(np.zeros(len(reduced)))
