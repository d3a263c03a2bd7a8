"""Noticing that descent has no end."""

from nnclib.linalg import largest_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude, explain_unboundedness
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._termination import Termination

# Flows that grow to this many times their first size, the objective still falling, never stop.
DIVERGED = 1e12


def divergence(qp: ActiveSetQP, monitor: Monitor, first: Point, point: Point) -> Termination | None:
    """The end of the solve, if descent has led from ``first`` to flows beyond all reason."""
    size = max(qp.functions.domain.flow_unit, largest_magnitude(first.x))
    if largest_magnitude(point.x) <= DIVERGED * size:
        return None
    # So far out, a quadratic's value is all rounding, but its slope at the start is not.
    is_quadratic = qp.functions.quadratic is not None
    has_fallen = point.fun < first.fun or (
        is_quadratic and first.gradient @ (point.x - first.x) < 0
    )
    if (end := qp.assess(point)).nonlinear_residual > qp.tol or not has_fallen:
        return conclude(monitor.best or end, qp.tol, "The flows grow without limit")
    start = qp.assess(first)
    monitor.best = start if start.primal_residual <= qp.tol else end
    return explain_unboundedness(qp.functions, point.x - first.x)
