"""PLA, the projected Lagrangian algorithm for nonlinear side constraints."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nnclib.solvers._asa.divergence import divergence
from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._asa.loop import ReducedGradientLoop
from nnclib.solvers._asa.saddles import SaddleTest
from nnclib.solvers._driver import solve_with
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._funnel import Estimates, narrowed
from nnclib.solvers._kkt.certificates import conclude
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._pla.restoration import Restoration
from nnclib.solvers._pla.subproblem import Subproblem, violation_of
from nnclib.solvers._problem import Problem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._result import Result, WarmStart
from nnclib.solvers._start.start import Start
from nnclib.solvers._termination import Termination

MOST_ITERATIONS = 1000
# Rho starts small, since the trust region also limits the departure from the linearisation.
FIRST_PENALTY = 0.01
# It has stalled once the radius is this small, or this many accepted steps in a row have been.
SHORTEST_STEP = 1e-13
IDLE_ITERATIONS = 5
# Convergence is quadratic, so one more iteration is spent to get the rows this far within tol.
POLISH = 1e-3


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
        options, workspace, tol = self.options, qp.workspace, self.options.tol
        asa = ReducedGradientLoop(qp, monitor, options, start)
        saddles = SaddleTest(qp, monitor, start.is_curvature_checked)
        if start.optimum:
            monitor.record(start.optimum)
            if not saddles.escape(start.optimum):
                return conclude(start.optimum, tol)
        # Step 1.
        if isinstance(first := self._first_point(qp, monitor, start), Termination):
            return first
        point, flow_size = first, workspace.flow_size
        weights = np.minimum(workspace.row_scale / flow_size, 10 / np.abs(point.violation))
        funnel = max(1.0, 1.5 * violation_of(point, weights))
        multipliers = start.multipliers * qp.functions.is_nonlinear
        estimates = Estimates(multipliers, FIRST_PENALTY, start.radius, funnel, np.inf)
        error, feasible_for, idle = 1.0, 0, 0
        monitor.stage = "PLA"
        while estimates.radius > SHORTEST_STEP and idle < IDLE_ITERATIONS:
            if end := monitor.begin_major_iteration(MOST_ITERATIONS):
                return end

            # Step 2a. A row counts in typical flows, at the steepest that it has been.
            qp.linearize(point, error)
            weights = np.minimum(weights, workspace.row_scale / flow_size)
            if feasible_for > 2 and error > tol and self._is_stationary(qp, monitor, point):
                break

            # Step 2b, or the restoration phase if the linearisation is infeasible.
            subproblem = Subproblem(qp, point, estimates, weights, options.merit)
            solution = subproblem.solve(asa, error)
            if solution is None:
                with monitor.during("elastic"):
                    restored = Restoration(qp, monitor, asa).run(point, weights, estimates.funnel)
                if isinstance(restored, Termination):
                    return restored
                point = restored
                funnel = narrowed(estimates.funnel, violation_of(point, weights))
                estimates = replace(
                    estimates, radius=max(2 * estimates.radius, 1e-6), funnel=funnel
                )
                continue

            # Step 2c.
            trial = subproblem.trial(solution)
            accepted, estimates = options.update(estimates, trial)
            if not ((accepted and solution.point.is_finite) or solution.kkt_error <= tol):
                continue
            point, error = solution.point, solution.kkt_error
            feasible_for = feasible_for + 1 if solution.primal_residual <= tol else 0
            idle = idle + 1 if trial.step <= SHORTEST_STEP else 0
            monitor.record(solution)

            # The test at the head of step 2.
            if end := divergence(qp, monitor, first, point):
                return end
            if error <= tol and (feasible_for > 1 or solution.nonlinear_residual <= POLISH * tol):
                if not solution.is_optimal:
                    qp.tighten()
                    continue
                if not (escaped := saddles.escape(solution)):
                    break
                point, error = escaped, 1.0
        return conclude(monitor.best or qp.assess(qp.point()), tol)

    def _is_stationary(self, qp: ActiveSetQP, monitor: Monitor, point: Point) -> bool:
        """Price a feasible point by its own Jacobian. Where multipliers diverge, no others fit."""
        qp.workspace.price_gradient(point.gradient, qp.floors.cost_scales(point))
        if (iterate := qp.assess(point)).is_optimal:
            monitor.best = iterate
        return iterate.is_optimal

    def _first_point(self, qp: ActiveSetQP, monitor: Monitor, start: Start) -> Point | Termination:
        """A start that is near a solution as it is, or one made to meet the linear constraints."""
        if start.is_near_solution and qp.linearized_at.is_finite:
            return qp.linearized_at
        qp.release_rows(qp.functions.is_nonlinear)
        return feasible_point(qp, monitor)
