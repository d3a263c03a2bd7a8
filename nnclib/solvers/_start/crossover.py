"""From a barrier's iterate to a point on its active bounds, a basis, and prices that it keeps."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib.linalg import largest_magnitude
from nnclib.solvers._kkt.residuals import POLISH, Iterate
from nnclib.solvers._qp.conditioning import recondition
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.polish_steps import Polished

# A variable is wanted in the basis in proportion to its room, in typical flows, between these.
LEAST_ROOM, AMPLE_ROOM = 1e-5, 1e-3
# With so few basic variables on bounds, pivots soon find a basis whose own prices serve.
FEW_DEGENERATE = 50
# Up to so many variables, another iteration takes an optimum's rows well within tol.
CHEAP_TO_POLISH = 10_000
# Where prices are unbounded the barrier's drift off, and their rounding would hide real errors. So
# no reduced cost is kept that is over this many times the largest slope of the objective.
LARGEST_KEPT = 1e4
# A nonlinear row whose largest terms cancel has a large price only as scaled. So its price counts
# as in the user's units, down to this share.
LEAST_PRICE_SHARE = 1e-4


def cross_over(
    qp: ActiveSetQP,
    poll: Callable[[], None],
    found: Polished,
    curvature_ratio: Floats,
    basic: Ints | None = None,
) -> None:
    """Leave a polished point in the QP, with a basis of its free variables unless one is given.

    ``curvature_ratio`` says how firmly each variable was held on its bound.
    """
    workspace = qp.workspace
    qp.move_to(found.x)
    if not qp.functions.nonlinear:
        qp.linearized_at = found.point
    elif qp.linearized_at is not found.point:
        # Slopes that vanish on a bound must be 0 before the basis is chosen, not merely small.
        qp.load_rows(found.point, rescale=False)
    qp.point(found.point)
    if basic is None:
        count = len(curvature_ratio)
        room, is_inside = workspace.room()[:count], workspace.is_inside()[:count]
        # Of the variables on bounds, those held least join what the others leave apart.
        weights = np.where(is_inside, room.clip(LEAST_ROOM, AMPLE_ROOM), -curvature_ratio)
        workspace.choose_basis(weights)
    else:
        workspace.basis.install(basic, np.ones(len(basic)), 0.0)
    if found.error > 1.0:  # steps are still to be taken
        recondition(workspace, poll)
    keep_prices(qp, found.reduced)


def with_own_prices(qp: ActiveSetQP, found: Polished) -> Iterate | None:
    """The point as the polish has priced it, or None where only a basis may prove an optimum."""
    may_prove = qp.functions.has_callbacks and _is_modest(qp, found.reduced).all()
    return qp.assess(found.point, found.prices) if may_prove else None


def proven_optimum(qp: ActiveSetQP, own: Iterate | None) -> Iterate | None:
    """A point ``with_own_prices``, if they prove it optimal as it stands.

    ASA or PLA would evaluate every function once more, only to move the point by its rounding.
    And a basis passes the rounding of its stiffest arcs on to the prices of all.
    """
    if own is None:
        return None
    is_polished = own.primal_residual <= POLISH * qp.tol or len(qp.workspace.x) > CHEAP_TO_POLISH
    return own if is_polished and own.is_optimal else None


def keep_prices(qp: ActiveSetQP, reduced: Floats) -> None:
    """Let the basic variables that are on bounds keep their reduced costs, if there are many."""
    workspace = qp.workspace
    workspace.keep_bound_prices(np.where(_is_modest(qp, reduced), reduced, 0.0))
    if 0 < np.count_nonzero(workspace.bound_prices) <= FEW_DEGENERATE:
        workspace.keep_bound_prices(np.zeros(len(reduced)))


def _is_modest(qp: ActiveSetQP, reduced: Floats) -> Flags:
    workspace, size, is_curved = qp.workspace, np.abs(reduced), qp.functions.is_nonlinear
    size[workspace.slacks][is_curved] *= workspace.row_scale[is_curved].clip(LEAST_PRICE_SHARE, 1.0)
    return size <= LARGEST_KEPT * largest_magnitude(workspace.gradient)
