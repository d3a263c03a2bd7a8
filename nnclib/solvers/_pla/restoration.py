"""What PLA does when a linearisation has no feasible point: let the nonlinear rows stretch."""

from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._kkt.explanations import explain_local_infeasibility
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._pla.convergence import MOST_ITERATIONS
from nnclib.solvers._pla.least_squares import LeastSquares
from nnclib.solvers._pla.weights import RowWeights
from nnclib.solvers._qp.moves import perturb_point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._termination import Termination

# The phase ends once it has cut the violation to the first share, or to the second of tol.
ENOUGH, FEASIBLE = 0.9, 0.1
# The violation is at a minimum once so many iterations in a row each gain less than this share.
SLOW_ITERATIONS, LEAST_GAIN = 5, 1e-6
# But gains that outgrow all before them by this factor are those of leaving a saddle.
QUICKENING = 1.2
# Where the violation has no slope, points this far off are tried before giving up.
SHAKES = (1e-2, 0.3, 1.0)


class Restoration:
    """Minimises the violation over the linear constraints alone, until it is much smaller."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor, weights: RowWeights) -> None:
        self._qp, self._monitor, self._weights = qp, monitor, weights

    def run(self, start: Point, funnel: float) -> Point | Termination:
        """A point well inside the funnel, or the reason why none was found."""
        self._monitor.has_restored = True
        with self._monitor.during("elastic"):
            return self._run(start, funnel)

    def _run(self, start: Point, funnel: float) -> Point | Termination:
        qp, monitor, weights = self._qp, self._monitor, self._weights
        if isinstance(point := self._relax(start), Termination):
            return point
        first = least = point
        for attempt, radius in enumerate((0.0, *SHAKES)):
            if radius:
                self._relax(least)
                weights.level(least)
                perturb_point(qp, radius, attempt)
                if not (point := qp.point()).is_finite:
                    continue
            goal = ENOUGH * min(weights.violation(first), funnel)
            if isinstance(point := self._minimize(point, goal), Termination):
                return point
            if self._is_restored(point, goal):
                return point
            if weights.violation(point) < weights.violation(least):
                least = point
        if max(qp.primal_residuals(least)) <= qp.tol:
            monitor.record(iterate := qp.assess(least))
            obstacle = "The rows' linearisations have no common point here"
            return conclude(monitor.best or iterate, qp.tol, obstacle)
        monitor.best = qp.assess_unpriced(least)
        return explain_local_infeasibility(qp.functions, least, weights.values)

    def _relax(self, point: Point) -> Point | Termination:
        """Free the violated rows and the equations. Inequalities that hold stay, linearised."""
        qp, functions = self._qp, self._qp.functions
        qp.linearize(point)
        is_equation = functions.is_nonlinear & (functions.lower == functions.upper)
        qp.release_rows(is_equation | (point.violation != 0))
        qp.set_slacks(point)
        if qp.restore_feasibility() and qp.point(point).is_finite:
            return qp.point(point)
        qp.release_rows(functions.is_nonlinear)
        return feasible_point(qp, self._monitor)

    def _minimize(self, point: Point, goal: float) -> Point | Termination:
        """Take steps, linearising before each, until ``goal`` is reached or they gain nothing."""
        qp, monitor = self._qp, self._monitor
        steps, slow, most_gained = LeastSquares(qp, self._weights.values), 0, 0.0
        while slow < SLOW_ITERATIONS:
            if isinstance(origin := self._relax(point), Termination):
                return origin
            point = steps.step(origin) or origin
            if point is origin or self._is_restored(point, goal):
                return point
            monitor.record(qp.assess_unpriced(point))
            if end := monitor.begin_major_iteration(MOST_ITERATIONS):
                return end
            gain = 1.0 - steps.value(point) / steps.value(origin)
            slow = 0 if gain > min(LEAST_GAIN, QUICKENING * most_gained) else slow + 1
            most_gained = max(most_gained, gain)
        return point

    def _is_restored(self, point: Point, goal: float) -> bool:
        qp, is_enough = self._qp, self._weights.violation(point) <= goal
        return is_enough or max(qp.primal_residuals(point)) <= FEASIBLE * qp.tol
