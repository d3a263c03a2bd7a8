"""Flows that have run off, and whether the way that they went is a ray."""

from nnclib._checks import Floats
from nnclib.linalg import largest_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.rays import prove_unboundedness
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._termination import Termination

# Once flows have grown to this many times their first size, the way there is tried as a ray.
DIVERGED = 1e8


def growth(first: Point, point: Point) -> float:
    """How many times larger the flows have become."""
    return largest_magnitude(point.x) / max(first.functions.flow_unit, largest_magnitude(first.x))


def follow_ray(
    qp: ActiveSetQP, monitor: Monitor, origins: tuple[Point, ...], direction: Floats
) -> Termination | None:
    """``unbounded``, with the first of these points from which the direction proves it."""
    for origin in origins:
        if end := prove_unboundedness(origin, direction, qp.tol):
            monitor.best = qp.assess_unpriced(origin)
            return end
    return None
