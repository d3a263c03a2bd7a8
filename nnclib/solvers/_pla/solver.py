"""PLA, the projected Lagrangian algorithm for nonlinear side constraints."""

import numpy as np
from numpy.typing import ArrayLike

from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._asa.loop import ReducedGradientLoop
from nnclib.solvers._asa.saddles import SaddleTest
from nnclib.solvers._driver import solve_with
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._funnel import Estimates, after_restoration
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._pla.convergence import ConvergenceTest
from nnclib.solvers._pla.restoration import Restoration
from nnclib.solvers._pla.subproblem import Subproblem
from nnclib.solvers._pla.weights import RowWeights
from nnclib.solvers._problem import Problem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._result import Result, WarmStart
from nnclib.solvers._start.start import Start
from nnclib.solvers._termination import Termination

# Rho starts small, since the trust region also limits the departure from the linearisation.
FIRST_PENALTY = 0.01
# The funnel starts this many times wider than the first violation, and at least one typical flow.
FIRST_FUNNEL = 1.5


class ProjectedLagrangianSolver:
    """Minimises a smooth function over a network with linear and nonlinear side constraints.

    >>> from scipy.optimize import NonlinearConstraint
    >>> from nnclib import Network, Problem, Quadratic
    >>> disc = NonlinearConstraint(lambda x: x @ x, 0, 25, jac=lambda x: 2 * x)
    >>> problem = Problem(Network([-1, -1], [-1, -1], []), Quadratic([-3, -4]), [disc])
    >>> ProjectedLagrangianSolver().solve(problem).x.round(4)
    array([3., 4.])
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
        return solve_with(self._algorithm, problem, self.options, x0, warm_start)

    def _algorithm(self, qp: ActiveSetQP, monitor: Monitor, start: Start) -> Termination:
        options, asa = self.options, ReducedGradientLoop(qp, monitor, self.options, start)
        saddles = SaddleTest(qp, monitor, start)
        if start.optimum and saddles.confirms(start.optimum):
            return conclude(start.optimum, options.tol)

        # Step 1: a first point, and estimates of the multipliers and of rho.
        if isinstance(first := self._first_point(qp, monitor, start), Termination):
            return first
        weights, test = RowWeights(qp, first), ConvergenceTest(qp, monitor, saddles, first)
        multipliers = start.multipliers * qp.functions.is_nonlinear
        funnel = max(1.0, FIRST_FUNNEL * weights.violation(first))
        estimates = Estimates(multipliers, FIRST_PENALTY, start.radius, funnel, np.inf)
        monitor.stage = "PLA"

        # Step 2: until the point satisfies the KKT conditions ...
        while not (end := test.termination(estimates.radius)):
            # Step 2a: linearise the nonlinear rows.
            qp.linearize(test.point, test.error)
            weights.follow_rows()
            subproblem = Subproblem(qp, test.point, estimates, weights, options.merit)

            # Step 2b: solve the subproblem with ASA or, if it is infeasible, restore feasibility.
            solution = subproblem.solve(asa, test.error)
            if solution is None:
                restored = Restoration(qp, monitor, weights).run(test.point, estimates.funnel)
                if isinstance(restored, Termination):
                    return restored
                test.point = restored
                estimates = after_restoration(estimates, weights.violation(restored))
                continue

            # Step 2c: update the point, the multipliers and rho.
            solution, trial = subproblem.trial(solution)
            accepted, estimates = options.update(estimates, trial)
            if (accepted and solution.point.is_finite) or solution.kkt_error <= options.tol:
                test.accept(solution, trial.step)
            elif trial.predicted < 0.0:  # the rows that were held active led uphill
                qp.set_slacks(test.point)
        return end

    def _first_point(self, qp: ActiveSetQP, monitor: Monitor, start: Start) -> Point | Termination:
        """A start that is near a solution as it is, or one made to meet the linear constraints."""
        if start.is_near_solution and qp.linearized_at.is_finite:
            return qp.linearized_at
        qp.release_rows(qp.functions.is_nonlinear)
        return feasible_point(qp, monitor)
