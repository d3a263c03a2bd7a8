"""Noticing that descent has no end."""

from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.runaway import DIVERGED, follow_ray, growth
from nnclib.solvers._termination import Termination

# Past this many times their first size, flows are given up, as their squares would soon overflow.
HOPELESS = 1e100
ENDLESS = "The flows grow without limit, but along no straight ray that could be checked"


def divergence(qp: ActiveSetQP, monitor: Monitor, first: Point, point: Point) -> Termination | None:
    """The end of the solve, if descent from ``first`` has led along a ray or beyond all reason."""
    if (grown := growth(first, point)) <= DIVERGED:
        return None
    if end := follow_ray(qp, monitor, (first, point), point.x - first.x):
        return end
    return conclude(monitor.best or qp.assess(point), qp.tol, ENDLESS) if grown > HOPELESS else None


def end_on_ray(qp: ActiveSetQP, monitor: Monitor, iterate: Iterate) -> Termination:
    """The end of a solve whose quadratic objective has shown a ray."""
    ray = qp.tally.ray.copy()
    if end := follow_ray(qp, monitor, (iterate.point, qp.point()), ray):
        return end
    # The start may have gone so far along the ray that rounding hides the rows. Come back.
    while True:
        qp.move_to(qp.functions.start.x)
        qp.set_slacks(qp.functions.start)
        if isinstance(origin := feasible_point(qp, monitor), Termination):
            return origin
        if end := follow_ray(qp, monitor, (origin,), ray):
            return end
        if not qp.tighten():  # phase 1 may have forgiven more than the final check does
            break
        qp.workspace.reset_bounds(qp.functions)
    return conclude(iterate, qp.tol, "A ray of descent did not pass its check")
