"""Step 1a of ASA: a point that satisfies the linear constraints, and where functions are finite."""

from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude, prove_infeasibility
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.conflict import smallest_conflict
from nnclib.solvers._qp.moves import move_inside, perturb_point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._termination import Termination

# Where a function has no value, points this far inside the bounds are tried, then random ones
# this far away, both in units of each variable's size.
MARGINS = 0.1, 1e-3, 1e-6
RADII = 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0


def feasible_point(
    qp: ActiveSetQP, monitor: Monitor, *, is_near_solution: bool = False
) -> Point | Termination:
    """Run phase 1 under the bounds in force, or end with the reason why it cannot succeed.

    The point moves off bounds where a slope is infinite, unless it ``is_near_solution``.
    """
    if not qp.restore_feasibility():
        monitor.best = best = qp.assess_unpriced(qp.point())
        with qp.temporary_bounds():
            weights = smallest_conflict(qp)
        if proof := prove_infeasibility(qp.functions, qp.linearized_at.jacobian, *weights):
            return proof
        if best.linear_residual > qp.tol:
            obstacle = "Phase 1 found no feasible point, and no proof that there is none"
            return conclude(best, qp.tol, obstacle)
        qp.forgive_infeasibility()  # what is lacking is the rounding of the data
    point = qp.point()
    if point.is_finite and (is_near_solution or not qp.functions.domain.singular.any()):
        return point
    for margin in MARGINS:
        move_inside(qp, margin)
        if (inside := qp.point()).is_finite:
            return inside
    for attempt, radius in enumerate(RADII):
        perturb_point(qp, radius, attempt)
        if (inside := qp.point()).is_finite:
            return inside
    raise ValueError(qp.functions.describe_undefined(point))
