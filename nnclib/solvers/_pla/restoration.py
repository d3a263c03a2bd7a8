"""What PLA does when a linearisation has no feasible point: let the nonlinear rows stretch."""

from nnclib._checks import Floats
from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._asa.loop import ReducedGradientLoop
from nnclib.solvers._asa.merit import Violation
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._kkt.explanations import explain_local_infeasibility
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._pla.subproblem import violation_of
from nnclib.solvers._qp.moves import perturb_point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._termination import Termination

# The elastic phase ends once it has cut the violation to this share.
ENOUGH = 0.9
# Where the violation has no slope, points this far off are tried before giving up.
SHAKES = (1e-2, 0.3, 1.0)


class Restoration:
    """Minimises the violation over the linear constraints alone, until it is much smaller."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor, loop: ReducedGradientLoop) -> None:
        self._qp, self._monitor, self._loop = qp, monitor, loop

    def run(self, start: Point, weights: Floats, funnel: float) -> Point | Termination:
        """A point well inside the funnel, or the reason why none was found."""
        qp, monitor = self._qp, self._monitor
        if isinstance(point := self._relax(start), Termination):
            return point
        merit, goal = Violation(qp, weights), ENOUGH * min(violation_of(point, weights), funnel)
        least = point
        for attempt, radius in enumerate((0.0, *SHAKES)):
            if radius:
                self._relax(least)
                perturb_point(qp, radius, attempt)
                if not (point := qp.point()).is_finite:
                    continue
            if isinstance(point := self._minimize(merit, point, goal**2 / 2), Termination):
                return point
            violation = violation_of(point, weights)
            if violation <= goal or max(qp.primal_residuals(point)) <= 0.1 * qp.tol:
                return point
            if violation < violation_of(least, weights):
                least = point
        if max(qp.primal_residuals(least)) <= qp.tol:
            monitor.record(iterate := qp.assess(least))
            obstacle = "The rows' linearisations have no common point here"
            return conclude(monitor.best or iterate, qp.tol, obstacle)
        monitor.best = qp.assess_unpriced(least)
        return explain_local_infeasibility(qp.functions, least, weights)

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

    def _minimize(self, merit: Violation, point: Point, goal: float) -> Point | Termination:
        """Run ASA on the violation, linearising after each step, until ``goal`` or no slope."""
        qp, loop, slow = self._qp, self._loop, 0
        while slow < 5:
            before = merit.value(point)
            loop.begin(merit, point, qp.tol)
            while True:
                if merit.value(point := loop.point) <= goal or loop.residual <= qp.tol:
                    return point
                if loop.searches == loop.direction.searches_per_linearization or loop.is_stuck:
                    break
                loop.step()
            self._monitor.record(qp.assess(point))
            if end := self._monitor.begin_major_iteration(1000):
                return end
            slow = slow + 1 if merit.value(point) > (1 - 1e-6) * before else 0
            if isinstance(relaxed := self._relax(point), Termination):
                return relaxed
            point = relaxed
        return point
