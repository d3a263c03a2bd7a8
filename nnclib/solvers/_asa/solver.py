"""ASA, the active-set algorithm for linear side constraints."""

from numpy.typing import ArrayLike

from nnclib.solvers._asa.divergence import divergence
from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._asa.loop import ReducedGradientLoop
from nnclib.solvers._asa.merit import PlainObjective
from nnclib.solvers._asa.saddles import leave_saddle
from nnclib.solvers._driver import solve_with
from nnclib.solvers._kkt.certificates import conclude, explain_unboundedness
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Direction, Options
from nnclib.solvers._problem import Problem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._result import Result, WarmStart
from nnclib.solvers._start.start import Start
from nnclib.solvers._termination import Termination

# An active set solves a quadratic program exactly, so it is solved to here whatever tol is.
EXACT = 1e-10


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
        tol, is_quasi = self.options.tol, self.options.direction == Direction.QUASI_NEWTON
        target = min(EXACT, tol) if objective.is_quadratic else 0.3 * tol
        may_be_saddle = not (
            start.is_curvature_checked or (is_quasi and not objective.is_quadratic)
        )
        monitor.stage = "ASA"
        # Step 1: a feasible point. The start has left a basis.
        first = point = feasible_point(qp, monitor)
        for _ in range(3):
            if isinstance(first, Termination):
                return first
            if isinstance(point, Termination):
                return point
            # Step 2.
            loop.begin(objective, point, target)
            while True:
                monitor.record(iterate := qp.assess(point := loop.point))
                if end := divergence(qp, monitor, first, point):
                    return end
                if loop.residual <= target and iterate.dual_residual <= tol:
                    break
                if end := monitor.begin_major_iteration(1000 + 100 * len(qp.workspace.x)):
                    return end
                if loop.is_stuck:
                    break
                loop.step()
                if loop.has_ray:
                    return explain_unboundedness(qp.functions, qp.tally.ray)
            if (monitor.best or iterate).primal_residual > 1e-3 * tol:  # steps have left rounding
                point = feasible_point(qp, monitor)
            elif may_be_saddle and leave_saddle(qp, objective, point):
                point, may_be_saddle = qp.point(), False
            else:
                break
        return conclude(monitor.best or iterate, tol)
