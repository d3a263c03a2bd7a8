"""ASA, the active-set algorithm for linear side constraints."""

from numpy.typing import ArrayLike

from nnclib.solvers._asa.divergence import divergence, end_on_ray
from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._asa.loop import MARGIN, ReducedGradientLoop
from nnclib.solvers._asa.merit import PlainObjective
from nnclib.solvers._asa.saddles import SaddleTest
from nnclib.solvers._driver import solve_with
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._problem import Problem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._result import Result, WarmStart
from nnclib.solvers._start.start import Start
from nnclib.solvers._termination import Termination

# An active set solves a quadratic program exactly, so it is solved to here whatever tol is.
EXACT = 1e-10
# Many steps leave their rounding in the rows. Above this share of tol, phase 1 removes it.
DRIFT = 1e-3
# The default limit on line searches is the first, plus the second for each variable.
LEAST_ITERATIONS, ITERATIONS_PER_VARIABLE = 1000, 100


class ActiveSetSolver:
    """Minimises a smooth function over a network with linear side constraints.

    >>> from nnclib import Network, Problem, Quadratic
    >>> problem = Problem(Network([0, 0], [-1, -1], [3]), Quadratic([0, 0], hessian=[1, 2]))
    >>> ActiveSetSolver().solve(problem).x.round(6)
    array([2., 1.])
    """

    def __init__(self, options: Options | None = None) -> None:
        self.options = Options._given(options)

    def solve(
        self,
        problem: Problem,
        *,
        x0: ArrayLike | None = None,
        warm_start: Result | WarmStart | None = None,
    ) -> Result:
        """Solve from ``x0``, from an earlier result, or from nothing."""
        if isinstance(problem, Problem) and not problem.is_linearly_constrained:
            raise ValueError("ASA takes only linear constraints: use ProjectedLagrangianSolver")
        return solve_with(self._algorithm, problem, self.options, x0, warm_start)

    def _algorithm(self, qp: ActiveSetQP, monitor: Monitor, start: Start) -> Termination:
        objective, loop = PlainObjective(qp), ReducedGradientLoop(qp, monitor, self.options, start)
        saddles, tol = SaddleTest(qp, monitor, start), self.options.tol
        target = min(EXACT, tol) if objective.is_quadratic else MARGIN * tol
        most = LEAST_ITERATIONS + ITERATIONS_PER_VARIABLE * len(qp.workspace.x)
        if start.optimum and saddles.confirms(start.optimum):
            return conclude(start.optimum, tol)
        monitor.stage = "ASA"

        # Step 1: a feasible point, the basis that the start has left, and their prices.
        first = feasible_point(qp, monitor, is_near_solution=start.is_near_solution)
        if isinstance(first, Termination):
            return first
        loop.begin(objective, first, target)

        # Step 2: while some reduced cost pays, find a direction and search along it.
        while True:
            monitor.record(iterate := qp.assess(loop.point))
            if end := divergence(qp, monitor, first, loop.point):
                return end
            if loop.is_stuck or (loop.residual <= target and self._is_stationary(iterate)):
                restart = self._restart(qp, monitor, saddles, iterate)
                if not isinstance(restart, Point):
                    return restart or conclude(monitor.best or iterate, tol)
                loop.begin(objective, restart, target)
                continue
            if end := monitor.begin_major_iteration(most):
                return end
            loop.step()
            if loop.has_ray:
                return end_on_ray(qp, monitor, iterate)

    def _is_stationary(self, iterate: Iterate) -> bool:
        return iterate.dual_residual <= iterate.tol and iterate.checked.dual <= iterate.tol

    def _restart(
        self, qp: ActiveSetQP, monitor: Monitor, saddles: SaddleTest, iterate: Iterate
    ) -> Point | Termination | None:
        """Where to go on from, if a stationary point is not quite feasible or is no minimum."""
        is_off = iterate.primal_residual > DRIFT * qp.tol or iterate.checked.primal > DRIFT * qp.tol
        is_refused = iterate.kkt_error <= qp.tol and not iterate.is_optimal
        if (is_off or is_refused) and qp.tighten(is_needed=not iterate.is_optimal):
            qp.workspace.reset_bounds(qp.functions)
            return feasible_point(qp, monitor, is_near_solution=True)
        return saddles.escape(iterate) if iterate.is_acceptable else None
