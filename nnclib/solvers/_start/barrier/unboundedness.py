"""What the barrier makes of flows that diverge: a ray, and a feasible point to follow it from."""

from functools import cached_property

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import largest_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.rays import SUSTAINED
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.runaway import follow_ray, growth
from nnclib.solvers._start.barrier.cones import constraint_matrix, project
from nnclib.solvers._start.barrier.interior import interior_point
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._termination import Termination

# A ray is sought once the flows have grown this much, and again at each further such factor.
RUNAWAY, FURTHER = 100.0, 3.0
# The user's own functions are called far along a ray, so they wait for this much growth.
RUNAWAY_OF_CALLBACKS = 1e4


class UnboundednessTest:
    """Watches the ``iterate`` of a barrier on the QP's problem, which stands at ``first``."""

    def __init__(
        self, qp: ActiveSetQP, monitor: Monitor, iterate: BarrierIterate, first: Point
    ) -> None:
        self._qp, self._monitor, self._iterate = qp, monitor, iterate
        self._first, self._first_x = first, iterate.x.copy()
        self._next_growth = RUNAWAY_OF_CALLBACKS if qp.functions.has_callbacks else RUNAWAY

    def after_step(self, point: Point) -> Termination | None:
        """The verdict, if the way from the first point to this one leads to it."""
        if not (grown := growth(self._first, point)) > self._next_growth:
            return None
        self._next_growth = FURTHER * grown
        ray = self._nearest_ray(grown**-0.5)[: len(point.x)]
        first_slope, slope = (float(each.gradient @ ray) for each in (self._first, point))
        if not slope < min(SUSTAINED * first_slope, 0.0):
            return None
        return follow_ray(self._qp, self._monitor, self._origins, ray)

    def _nearest_ray(self, trace: float) -> Floats:
        """The way gone, without moves below this share of the largest, and keeping each row."""
        workspace, way = self._qp.workspace, self._iterate.x - self._first_x
        way /= largest_magnitude(way[: workspace.basis.n_arcs])
        bound = np.where(way > 0.0, workspace.upper[: len(way)], workspace.lower[: len(way)])
        has_run = np.isinf(bound) & (np.abs(way) > trace)
        matrix, is_equation = constraint_matrix(workspace.basis), np.ones(len(workspace.rhs), bool)
        ray = project(matrix, way * has_run, has_run, is_equation, is_equation)
        return ray if largest_magnitude(ray) > trace else np.zeros(len(ray))

    @cached_property
    def _origins(self) -> tuple[Point, ...]:
        found = interior_point(self._qp, self._monitor)
        return (found,) if found else ()
