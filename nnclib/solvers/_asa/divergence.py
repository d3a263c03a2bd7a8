"""Noticing that descent has no end."""

from nnclib._checks import Floats
from nnclib.linalg import largest_magnitude
from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._kkt.rays import prove_unboundedness
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._termination import Termination

# Once flows have grown to this many times their first size, the way there is tried as a ray.
DIVERGED = 1e8
# Past this many times, the solve is given up, since their squares would soon overflow.
HOPELESS = 1e100
ENDLESS = "The flows grow without limit, but along no straight ray that could be checked"


def divergence(qp: ActiveSetQP, monitor: Monitor, first: Point, point: Point) -> Termination | None:
    """The end of the solve, if descent from ``first`` has led along a ray or beyond all reason."""
    growth = largest_magnitude(point.x) / max(qp.functions.flow_unit, largest_magnitude(first.x))
    if growth <= DIVERGED:
        return None
    if end := follow_ray(qp, monitor, (first, point), point.x - first.x):
        return end
    return (
        conclude(monitor.best or qp.assess(point), qp.tol, ENDLESS) if growth > HOPELESS else None
    )


def follow_ray(
    qp: ActiveSetQP, monitor: Monitor, origins: tuple[Point, ...], direction: Floats
) -> Termination | None:
    """``unbounded``, with the first of these points from which the direction proves it."""
    for origin in origins:
        if end := prove_unboundedness(origin, direction, qp.tol):
            monitor.best = qp.assess_unpriced(origin)
            return end
    return None


def end_on_ray(qp: ActiveSetQP, monitor: Monitor, iterate: Iterate) -> Termination:
    """The end of a solve whose quadratic objective has shown a ray."""
    ray = qp.tally.ray.copy()
    if end := follow_ray(qp, monitor, (iterate.point, qp.point()), ray):
        return end
    # The start may have gone so far along the ray that rounding hides the rows. Come back.
    qp.move_to(qp.functions.start.x)
    qp.set_slacks(qp.functions.start)
    if isinstance(origin := feasible_point(qp, monitor), Termination):
        return origin
    end = follow_ray(qp, monitor, (origin,), ray)
    return end or conclude(iterate, qp.tol, "A ray of descent did not pass its check")
