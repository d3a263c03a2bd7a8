"""Step 2 of ASA, which PLA's subproblems share."""

import numpy as np

from nnclib.solvers._asa.directions import NewtonDirection, QuasiNewtonDirection, Step
from nnclib.solvers._asa.merit import PlainObjective
from nnclib.solvers._evaluation.differences import EPSILON, TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Direction, Options
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.start import Start

# Callers aim at this share of tol, which leaves a margin for the final check.
MARGIN = 0.3
# A computed value is taken to be uncertain by this share of itself.
VALUE_NOISE = 20 * EPSILON
# A line search that does not lower the function still helps if it cuts the residual to this share.
PROGRESS = 0.9
# A step from a point that already meets the target aims at this share of the residual.
FURTHER = 1e-2


class ReducedGradientLoop:
    """Prices, finds a feasible descent direction, and searches along it.

    ``residual`` is the largest relative reduced cost that a superbasic or nonbasic variable is
    free to exploit at ``point``. The caller applies the test of step 2 to it.
    """

    def __init__(self, qp: ActiveSetQP, monitor: Monitor, options: Options, start: Start) -> None:
        self._qp, self._monitor, self._options = qp, monitor, options
        self.direction = (
            QuasiNewtonDirection(qp, monitor)
            if options.direction == Direction.QUASI_NEWTON
            else NewtonDirection(qp, monitor, options.steps_per_search, start.is_near_solution)
        )

    def begin(self, merit: PlainObjective, point: Point, target: float) -> None:
        """Step 1c, at the QP's feasible ``point``. Directions will aim at a ``target`` residual."""
        self._merit, self._target, self._value = merit, target, merit.value(point)
        self._least_residual, self._least_slope, self._idle = np.inf, np.inf, 0
        self.point, self.searches, self.has_ray = point, 0, False
        self.direction.begin(merit)
        self._price()

    @property
    def is_stuck(self) -> bool:
        """Whether steps no longer help."""
        return self._idle > self.direction.patience

    def step(self) -> None:
        """One pass through step 2. It sets ``has_ray``, and stays, if a quadratic has no floor."""
        qp, merit = self._qp, self._merit
        noise = VALUE_NOISE * abs(self._value) + qp.workspace.objective_noise(self.point.x)
        # Steps 2a and 2b free variables. Steps 2c i and ii give a direction and its limit.
        # A caller who asks for a step from within the target has a stricter measure than this one.
        target = self._target if self.residual > self._target else FURTHER * self.residual
        step = self._propose(merit, self.point, self.residual, target)
        if qp.tally.unbounded and merit.is_quadratic:
            self.has_ray = True
            return
        # Steps 2c iii and iv: the line search, and the move.
        length, self.point = self._search(merit, step, self.point, self._value, noise)
        qp.move_to(step.reach(length))
        # Steps 2c v and vi: a variable that has reached its bound becomes nonbasic.
        self.direction.accept(step, length)
        self._note_progress(noise)
        # Step 2d: the prices, the reduced gradient and the nonbasics' reduced costs.
        self._price()
        if self._idle:
            self._note_slope()

    def _price(self) -> None:
        gradient, scales = self._merit.gradient(self.point), self._merit.cost_scales(self.point)
        self.residual = self._qp.workspace.price_gradient(gradient, scales)

    def _note_progress(self, noise: float) -> None:
        earlier, self._value = self._value, self._merit.value(self.point)
        helped = self._value < earlier - noise or self.residual < PROGRESS * self._least_residual
        self._idle, self.searches = 0 if helped else self._idle + 1, self.searches + 1
        self._least_residual = min(self._least_residual, self.residual)

    def _note_slope(self) -> None:
        """Count a flatter slope as progress, for a small part of a large objective.

        Its gain is lost in the value's rounding, and its residual, being relative to its own
        terms, stays at 1 until they nearly cancel.
        """
        slope = self._qp.workspace.steepest_slope()
        if slope < PROGRESS * self._least_slope < np.inf:
            self._idle = 0
        self._least_slope = min(self._least_slope, slope)

    def _propose(self, merit: PlainObjective, point: Point, residual: float, target: float) -> Step:
        try:
            return self.direction.propose(merit, point, residual, target)
        except TooDenseError:
            if self._options.direction != Direction.AUTO:
                raise
            self.direction = QuasiNewtonDirection(self._qp, self._monitor)
            return self.direction.propose(merit, point, residual, target)

    def _search(
        self, merit: PlainObjective, step: Step, point: Point, value: float, noise: float
    ) -> tuple[float, Point]:
        trials = {0.0: point}

        def along(length: float) -> float:
            self._monitor.poll()
            trial = trials[length] = trials.get(length) or self._qp.functions.at(step.reach(length))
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
                self._options.line_search(along, value, step.slope, step.longest, noise)[0]
            )
            if not 0.0 <= length <= step.longest:
                raise ValueError(
                    f"line_search returned the step {length}, outside 0 to {step.longest}"
                )
            if length not in trials and not np.isfinite(along(length)):
                length = 0.0
        return length, trials[length]
