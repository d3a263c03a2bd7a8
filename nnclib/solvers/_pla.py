"""PLA, the projected Lagrangian algorithm for nonlinear side constraints."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from nnclib.linalg._checks import Floats
from nnclib.solvers._asa import Minimizer
from nnclib.solvers._crash import crash
from nnclib.solvers._diagnosis import stop_if_diverged
from nnclib.solvers._directions import narrow_bounds
from nnclib.solvers._elastic import linearize, reduce_violation, violation_of
from nnclib.solvers._feasibility import feasible_point, release_rows
from nnclib.solvers._functions import Point
from nnclib.solvers._merit import ModifiedLagrangian
from nnclib.solvers._optimality import Assessment
from nnclib.solvers._options import Merit, Options
from nnclib.solvers._problem import Problem
from nnclib.solvers._result import Result, WarmStart
from nnclib.solvers._run import Run, solve_with
from nnclib.solvers._saddles import leave_saddle
from nnclib.solvers._update import Estimates, Trial

FIRST_PENALTY = 0.01

# The step back to the linearised rows may be this many times longer than the radius allows.
RESTORATION_REACH = 30.0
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
        minimizer, tol, point = Minimizer(run), run.options.tol, self._first_point(run)
        flow_size = run.workspace.flow_size
        weights = np.minimum(run.workspace.row_scale / flow_size, 10 / np.abs(point.violation))
        funnel = max(1.0, 1.5 * violation_of(point, weights))
        estimates = Estimates(multipliers, FIRST_PENALTY, run.first_radius, funnel, np.inf)
        first, error, feasible_for, idle = point, 1.0, 0, 0
        run.monitor.stage = "PLA"
        while estimates.radius > SHORTEST_STEP and idle < IDLE_ITERATIONS:
            run.monitor.count_major(1000)
            linearize(run, point)
            # Rows count in typical flows, at the steepest that each has been.
            weights = np.minimum(weights, run.workspace.row_scale / flow_size)
            if feasible_for > 2 and error > tol and self._is_stationary(run, point):
                break
            size = narrow_bounds(run, point.x, RESTORATION_REACH * estimates.radius)
            if not run.restore_feasibility():
                point = reduce_violation(run, minimizer, point, weights, estimates.funnel)
                estimates = replace(estimates, radius=max(2 * estimates.radius, 1e-6))
                continue
            restored = run.here(point)
            narrow_bounds(run, restored.x, estimates.radius)
            merit = self._merit(run, point, estimates, weights)
            solution = self._solve_subproblem(run, minimizer, merit, restored, error)
            trial = self._compare(run, merit, point, restored, solution, weights, size)
            accepted, estimates = run.options.update(estimates, trial)
            if not ((accepted and solution.point.is_finite) or solution.error <= tol):
                continue
            point, error = solution.point, solution.error
            feasible_for = feasible_for + 1 if solution.primal_residual <= tol else 0
            idle = idle + 1 if trial.step <= SHORTEST_STEP else 0
            run.record("PLA", solution)
            stop_if_diverged(run, first, point)
            if error <= tol and (feasible_for > 1 or solution.nonlinear_residual <= POLISH * tol):
                if not leave_saddle(run, merit, point):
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

    def _merit(
        self, run: Run, point: Point, estimates: Estimates, weights: Floats
    ) -> ModifiedLagrangian:
        rho = estimates.penalty if run.options.merit == Merit.AUGMENTED else 0.0
        penalty = rho * self._energy(run, point) * weights**2
        return ModifiedLagrangian(run, point, estimates.multipliers, penalty)

    def _energy(self, run: Run, point: Point) -> float:
        """A typical cost times a typical flow."""
        return (100 * run.cost_floor(point) or 1.0) * run.workspace.flow_size

    def _solve_subproblem(
        self, run: Run, minimizer: Minimizer, merit: ModifiedLagrangian, point: Point, error: float
    ) -> Assessment:
        """Step 2b, loosely while the error is large: the linearisation is no better than that."""
        target = min(0.1, error) * error
        least, most = 0.3 * run.options.tol, minimizer.direction.searches_per_linearization

        def is_done(_: Point, residual: float, searches: int) -> bool:
            return residual <= (max(target, least) if searches else least) or searches == most

        return run.assess(
            minimizer.minimize(merit, point, least, is_done) if point.is_finite else point
        )

    def _compare(
        self,
        run: Run,
        merit: ModifiedLagrangian,
        origin: Point,
        restored: Point,
        solution: Assessment,
        weights: Floats,
        size: Floats,
    ) -> Trial:
        point, energy = solution.point, self._energy(run, origin)
        noise = 1e-14 * (abs(origin.fun) + np.abs(origin.gradient) @ np.abs(origin.x))
        return Trial(
            multipliers=solution.row_prices * run.functions.is_nonlinear,
            decrease=(origin.fun - point.fun + noise) / energy,
            predicted=(origin.fun - merit.value(point)) / energy,
            old_violation=violation_of(origin, weights),
            violation=violation_of(point, weights) if point.is_finite else np.inf,
            step=float(
                (
                    np.maximum(
                        np.abs(point.x - restored.x),
                        np.abs(restored.x - origin.x) / RESTORATION_REACH,
                    )
                    / size
                ).max(initial=0.0)
            ),
            error=solution.error,
        )
