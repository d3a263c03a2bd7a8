"""The test at the head of PLA's step 2, and what it remembers of the accepted points."""

from nnclib.solvers._asa.divergence import divergence
from nnclib.solvers._asa.saddles import SaddleTest
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._kkt.residuals import POLISH, Iterate
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._termination import Termination

MOST_ITERATIONS = 1000
# It has stalled once the radius is this small, or this many accepted steps in a row have been.
SHORTEST_STEP, IDLE_ITERATIONS = 1e-13, 5
# After so many feasible points in a row that are not stationary, the multipliers are in doubt.
DIVERGING_MULTIPLIERS = 3


class ConvergenceTest:
    """Holds the current ``point`` and its KKT ``error``, which is 1 until it has been measured."""

    def __init__(
        self, qp: ActiveSetQP, monitor: Monitor, saddles: SaddleTest, first: Point
    ) -> None:
        self._qp, self._monitor, self._saddles, self._first = qp, monitor, saddles, first
        self.point, self.error = first, 1.0
        self._untested: Iterate | None = None
        self._n_feasible = self._n_idle = 0

    def accept(self, solution: Iterate, step: float) -> None:
        """Move to a subproblem's solution."""
        self.point, self.error, self._untested = solution.point, solution.kkt_error, solution
        self._n_feasible = self._n_feasible + 1 if solution.primal_residual <= solution.tol else 0
        self._n_idle = self._n_idle + 1 if step <= SHORTEST_STEP else 0
        self._monitor.record(solution)
        hidden = solution.primal_residual if self._n_idle else solution.linear_residual
        if hidden > solution.tol:  # a small row, within the QP's tolerances
            self._qp.tighten()

    def termination(self, radius: float) -> Termination | None:
        """How the solve ends, or None once another major iteration has been counted."""
        qp, monitor, solution, self._untested = self._qp, self._monitor, self._untested, None
        if solution and (end := divergence(qp, monitor, self._first, solution.point)):
            return end
        has_stalled = radius <= SHORTEST_STEP or self._n_idle >= IDLE_ITERATIONS
        if (solution and self._is_minimum(solution)) or has_stalled or self._has_own_prices():
            return conclude(monitor.best or qp.assess(qp.point()), qp.tol)
        return monitor.begin_major_iteration(MOST_ITERATIONS)

    def _is_minimum(self, solution: Iterate) -> bool:
        """Whether it passes the final check and is no saddle, from which ``point`` moves off."""
        tol = self._qp.tol
        is_polished = self._n_feasible > 1 or solution.nonlinear_residual <= POLISH * tol
        if not (solution.kkt_error <= tol and is_polished):
            return False
        if not solution.is_optimal:
            self._qp.tighten()
            return False
        if escaped := self._saddles.escape(solution):
            self.point, self.error = escaped, 1.0
        return not escaped

    def _has_own_prices(self) -> bool:
        """Price a feasible point by its own Jacobian. Where multipliers diverge, no others fit."""
        qp, point = self._qp, self.point
        if self._n_feasible < DIVERGING_MULTIPLIERS or self.error <= qp.tol:
            return False
        qp.linearize(point, self.error)
        qp.workspace.price_gradient(point.gradient, qp.floors.cost_scales(point))
        if (iterate := qp.assess(point)).is_optimal:
            self._monitor.best = iterate
        return iterate.is_optimal
