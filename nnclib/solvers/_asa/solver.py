"""ASA, the active-set algorithm for linear side constraints."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from nnclib.solvers._asa.directions import NewtonDirection, QuasiNewtonDirection, Step
from nnclib.solvers._asa.feasibility import feasible_point
from nnclib.solvers._asa.merit import PlainObjective
from nnclib.solvers._asa.saddles import leave_saddle
from nnclib.solvers._evaluation.differences import EPSILON, TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import explain_unboundedness, stop_if_diverged
from nnclib.solvers._options import Direction, Options
from nnclib.solvers._problem import Problem
from nnclib.solvers._result import Result, WarmStart
from nnclib.solvers._run import Run, solve_with
from nnclib.solvers._start.choose import crash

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

    def _algorithm(self, run: Run) -> NoReturn:
        crash(run)
        first = point = feasible_point(run)
        objective, minimizer, tol = PlainObjective(run), Minimizer(run), run.options.tol
        target = min(EXACT, tol) if objective.is_quadratic else 0.3 * tol

        def is_solved(point: Point, residual: float, _: int) -> bool:
            run.record("ASA", assessment := run.assess(point))
            stop_if_diverged(run, first, point)
            if residual <= target and assessment.dual_residual <= tol:
                return True
            run.monitor.count_major(1000 + 100 * len(run.workspace.x))
            return False

        run.monitor.stage = "ASA"
        for _ in range(3):
            point = minimizer.minimize(objective, point, target, is_solved)
            if run.best.primal_residual > 1e-3 * tol:  # many steps have left their rounding
                point = feasible_point(run)
            elif leave_saddle(run, objective, point):
                point = run.here()
            else:
                break
        run.finish()


class Minimizer:
    """Step 2 of ASA, which PLA's subproblems share: price, find a direction, search along it."""

    def __init__(self, run: Run) -> None:
        self._run = run
        is_quasi = run.options.direction == Direction.QUASI_NEWTON
        self.direction = QuasiNewtonDirection(run) if is_quasi else NewtonDirection(run)

    def minimize(
        self,
        merit: PlainObjective,
        point: Point,
        target: float,
        is_done: Callable[[Point, float, int], bool],
    ) -> Point:
        """Descend from the workspace's feasible ``point`` until done, or until nothing helps.

        ``is_done`` gets each iterate, its residual and the number of line searches so far. The
        residual is the largest relative reduced cost that a superbasic or nonbasic variable is
        free to exploit. Directions aim to bring it to ``target``.
        """
        workspace, value = self._run.workspace, merit.value(point)
        least_residual, idle, searches = np.inf, 0, 0
        self.direction.begin(merit)
        while True:
            residual = workspace.price_gradient(merit.gradient(point), merit.cost_floor(point))
            if is_done(point, residual, searches) or idle > self.direction.patience:
                return point
            noise = 20 * EPSILON * abs(value) + workspace.blur(point.x)
            step = self._propose(merit, point, residual, target)
            length, point = self._search(merit, step, point, value, noise)
            workspace.x[:] = step.reach(length)
            self.direction.accept(step, length)
            earlier, value, searches = value, merit.value(point), searches + 1
            helped = value < earlier - noise or residual < 0.9 * least_residual
            idle, least_residual = 0 if helped else idle + 1, min(least_residual, residual)

    def _propose(self, merit: PlainObjective, point: Point, residual: float, target: float) -> Step:
        try:
            step = self.direction.propose(merit, point, residual, target)
        except TooDenseError:
            if self._run.options.direction != Direction.AUTO:
                raise
            self.direction = QuasiNewtonDirection(self._run)
            return self.direction.propose(merit, point, residual, target)
        if self._run.tally.unbounded and merit.is_quadratic:
            explain_unboundedness(self._run, self._run.tally.ray)
        return step

    def _search(
        self, merit: PlainObjective, step: Step, point: Point, value: float, noise: float
    ) -> tuple[float, Point]:
        run, trials = self._run, {0.0: point}

        def along(length: float) -> float:
            run.monitor.poll()
            trial = trials[length] = trials.get(length) or run.functions.at(step.reach(length))
            found = merit.value(trial)
            return found if not found <= value + noise or trial.is_finite else np.nan

        if not step.slope < 0.0:  # it went by negative curvature alone, so only its end can pay
            length = (
                step.longest
                if 0 < step.longest < np.inf and along(step.longest) <= value + noise
                else 0.0
            )
        else:
            length = float(
                run.options.line_search(along, value, step.slope, step.longest, noise)[0]
            )
            if not 0.0 <= length <= step.longest:
                raise ValueError(
                    f"line_search returned the step {length}, outside 0 to {step.longest}"
                )
            if length not in trials and not np.isfinite(along(length)):
                length = 0.0
        return length, trials[length]
