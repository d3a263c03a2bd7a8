"""PLA, the projected Lagrangian algorithm for nonlinear side constraints."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from nnclib.solvers._asa.feasibility import feasible_point, release_rows
from nnclib.solvers._asa.saddles import leave_saddle
from nnclib.solvers._asa.solver import Minimizer
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._funnel import Estimates
from nnclib.solvers._kkt.certificates import stop_if_diverged
from nnclib.solvers._options import Options
from nnclib.solvers._pla.restoration import reduce_violation
from nnclib.solvers._pla.subproblem import Subproblem, linearize, violation_of
from nnclib.solvers._problem import Problem
from nnclib.solvers._result import Result, WarmStart
from nnclib.solvers._run import Run, solve_with
from nnclib.solvers._start.choose import crash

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

    def _algorithm(self, run: Run) -> NoReturn:
        multipliers = crash(run) * run.functions.is_nonlinear
        first = point = self._first_point(run)
        workspace, minimizer, tol = run.workspace, Minimizer(run), run.options.tol
        flow_size = workspace.flow_size
        weights = np.minimum(workspace.row_scale / flow_size, 10 / np.abs(point.violation))
        funnel = max(1.0, 1.5 * violation_of(point, weights))
        estimates = Estimates(multipliers, FIRST_PENALTY, run.first_radius, funnel, np.inf)
        error, feasible_for, idle = 1.0, 0, 0
        run.monitor.stage = "PLA"
        while estimates.radius > SHORTEST_STEP and idle < IDLE_ITERATIONS:
            run.monitor.count_major(MOST_ITERATIONS)

            # Step 2a. A row counts in typical flows, at the steepest that it has been.
            linearize(run, point, error)
            weights = np.minimum(weights, workspace.row_scale / flow_size)
            if feasible_for > 2 and error > tol and self._is_stationary(run, point):
                break

            # Step 2b, or the elastic phase if the linearisation is infeasible.
            subproblem = Subproblem(run, point, estimates, weights)
            solution = subproblem.solve(minimizer, error)
            if solution is None:
                point = reduce_violation(run, minimizer, point, weights, estimates.funnel)
                estimates = replace(estimates, radius=max(2 * estimates.radius, 1e-6))
                continue

            # Step 2c.
            trial = subproblem.trial(solution)
            accepted, estimates = run.options.update(estimates, trial)
            if not ((accepted and solution.point.is_finite) or solution.error <= tol):
                continue
            point, error = solution.point, solution.error
            feasible_for = feasible_for + 1 if solution.primal_residual <= tol else 0
            idle = idle + 1 if trial.step <= SHORTEST_STEP else 0
            run.record("PLA", solution)

            # The test at the head of step 2.
            stop_if_diverged(run, first, point)
            if error <= tol and (feasible_for > 1 or solution.nonlinear_residual <= POLISH * tol):
                if not leave_saddle(run, subproblem.merit, point):
                    break
                point, error = run.here(), 1.0
        run.finish()

    def _is_stationary(self, run: Run, point: Point) -> bool:
        """Price a feasible point by its own Jacobian. Where multipliers diverge, no others fit."""
        run.workspace.price_gradient(point.gradient, run.cost_floor(point))
        if (assessment := run.assess(point)).error <= run.options.tol:
            run.keep(assessment)
        return assessment.error <= run.options.tol

    def _first_point(self, run: Run) -> Point:
        """A start that is near a solution as it is, or one made to meet the linear constraints."""
        if run.starts_close and run.linearized_at.is_finite:
            return run.linearized_at
        release_rows(run, run.functions.is_nonlinear)
        return feasible_point(run)
