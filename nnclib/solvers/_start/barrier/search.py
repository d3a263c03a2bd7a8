"""The barrier's filter line search (Fletcher and Leyffer, 2002; Wächter and Biegler, 2006)."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseLDL, largest_magnitude
from nnclib.solvers._evaluation.functions import Functions, Point, lazy
from nnclib.solvers._start.barrier.correctors import LONG_STEP, Correctors
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._start.barrier.lengths import LocalLengths
from nnclib.solvers._start.barrier.regularization import Regularization
from nnclib.solvers._start.barrier.secants import Secants

# A trial must lower the violation by this share, unless it lowers the barrier objective.
SUFFICIENT_DECREASE = 1e-5
# The user's objective must fall by this share of what its slope predicts, or else rise by no more
# than this many times the price of the rows' errors.
ARMIJO, OVERPRICED = 0.1, 10.0
# The objective is taken to be uncertain by this share of its terms.
OBJECTIVE_NOISE = 1e-14
# One step may add to a row's residual this many times its size, times the root of the error.
FUNNEL = 50.0
# A row is held back if a whole step would add this much.
ROW_TRUST = 2.0
# The worst residuals count for this much beside the mean product.
RESIDUAL_WEIGHT = 1e-2
# Once a row's counts for more, a step may bring back only this share of it.
LAGGING_SHARE = 0.3
# No product is left below this share of the target, lest its variable run far past its bound.
LEAST_PRODUCT = 1e-2
# Steps this long are near enough to Newton's for a second-order correction to save them.
CORRECTABLE = 0.5
# After so many halvings the corrected step gives way to Newton's own, which is sure to descend.
HALVINGS, NEWTON_HALVINGS = 4, 30
# Null steps follow one another only while the last trial moves a variable by this share of a size.
SHORT_MOVE = 1e-6
# A slack is reset to its row's value if that takes at most this share of its way to a bound.
RESET_SHARE = 0.5


class FilterSearch:
    """Accepts a point that no earlier one beats in both violation and barrier objective.

    The filter holds the points visited since the target last changed, and so the same barrier
    problem. Objectives are kept as differences from the current one, where rounding is least.

    If every nonlinear row is ``one_sided``, their slacks take up what curvature adds. Among
    equations they cannot, and a step that is cut back ``has_strayed``.
    """

    def __init__(
        self,
        regularization: Regularization,
        correctors: Correctors,
        functions: Functions,
        poll: Callable[[], None],
    ) -> None:
        self._iterate, self._regularization = regularization.iterate, regularization
        self._correctors, self._functions, self._poll = correctors, functions, poll
        self._entries: list[tuple[float, float]] = []
        self._target = self._funnel = self._noise = self._rise = 0.0
        self.has_strayed = self._is_in_doubt = self._resets_slacks = False
        self.length = 1.0
        lower, upper = functions.row_outline
        is_one_sided = np.isinf(lower) != np.isinf(upper)
        self.one_sided = np.flatnonzero(is_one_sided & functions.is_nonlinear)
        self._has_equations = bool((functions.is_nonlinear & ~is_one_sided).any())
        self.secants = Secants(self._iterate) if functions.objective else None
        self.blocked_speed: Floats | None = None  # each variable's, if bounds shortened the step

    def restart(self, length: float) -> None:
        """Empty the filter, as the iterate has been moved by a step of this length elsewhere."""
        self._entries, self.length = [], length

    def release(self) -> None:
        """Free the room for local lengths, which is taken again if it is wanted."""
        self.blocked_speed = None
        vars(self).pop("_lengths", None)

    def take_whole_step(self) -> Point | None:
        """Step as far as the bounds allow, as suits a convex quadratic program."""
        if trial := self._evaluate(self._iterate.primal_step):
            self._iterate.accept_trial(self._iterate.dual_step)
        return trial

    def step(self, ldl: SparseLDL, point: Point, error: float, *, is_local: bool) -> Point | None:
        """Move the iterate from ``point`` along its step. None if no trial is acceptable.

        If it ``is_local``, a bound shortens only part of the step, whose ``length`` then counts as
        the geometric mean of its shortest part's and its longest's. If the objective refuses every
        trial, the iterate may stay where it is while the ``secants`` learn from them.
        """
        iterate, share, self.blocked_speed = self._iterate, 1.0, None
        has_moved = self.length > 0.0
        self._resets_slacks = len(self.one_sided) > 0 and not (is_local or self._has_equations)
        if is_local and iterate.primal_step < LONG_STEP:
            share = np.sqrt(iterate.primal_step)
            self._lengths.shorten()
            self.blocked_speed = self._lengths.speed
        if iterate.target != self._target:
            self._entries, self._target = [], iterate.target
        self._entries.append((iterate.violation, 0.0))
        self._funnel, self._is_in_doubt = FUNNEL * np.sqrt(error), False
        self._noise = OBJECTIVE_NOISE * (abs(point.fun) + iterate.objective_scale * len(point.x))
        trial = self._backtrack(ldl, point, HALVINGS)
        if trial is None:
            iterate.drift[:] = 0.0
            iterate.solve_newton(ldl, iterate.target, False)
            del self._entries[:-1]
            trial, share = self._backtrack(ldl, point, NEWTON_HALVINGS), 1.0
        if trial is not None:
            self._entries = [(violation, value - self._rise) for violation, value in self._entries]
            lagging = max(LAGGING_SHARE * iterate.primal_error, iterate.mu / RESIDUAL_WEIGHT)
            allowed = min(ROW_TRUST * np.sqrt(error), lagging)
            self._regularization.follow_rows(self.length, allowed)
            if self.secants:
                self.secants.after_step(self.length)
            iterate.accept_trial(iterate.dual_step)
            iterate.keep_central(LEAST_PRODUCT, np.inf)
            self.length *= share
        elif self.secants and self._is_in_doubt and (has_moved or self._is_still_long()):
            self.secants.after_step(0.0)  # a null step, as in bundle methods
            self.length, self._rise, trial = 0.0, 0.0, point
        return trial

    @lazy
    def _lengths(self) -> LocalLengths:
        return LocalLengths(self._iterate)

    @property
    def decrease(self) -> float:
        """How far the last step lowered the barrier objective, beyond its noise."""
        return -self._rise - self._noise

    def _is_still_long(self) -> bool:
        step, size = self._iterate.step, self._iterate.size
        return self.length * largest_magnitude(step[: len(size)] / size) > SHORT_MOVE

    def _backtrack(self, ldl: SparseLDL, point: Point, halvings: int) -> Point | None:
        iterate, length = self._iterate, self._iterate.primal_step
        for halving in range(halvings + 1):
            trial = self._evaluate(length)
            if trial and self._is_acceptable(point, trial):
                return trial
            self.has_strayed = self._has_equations
            is_curved = trial and iterate.trial_violation > iterate.violation
            if is_curved and halving == 0 and length >= CORRECTABLE:
                self._correctors.correct_rows(ldl, length)
                corrected = min(iterate.primal_step, length)
                trial = self._evaluate(corrected) if corrected >= 0.5 * length else None
                if trial and self._is_acceptable(point, trial):
                    return trial
                self._correctors.add(-1.0)
            length *= 0.5
        return None

    def _evaluate(self, length: float) -> Point | None:
        self._poll()
        self.length = length
        if not self._iterate.place_trial(length):
            return None
        trial = self._functions.at(self._iterate.trial)
        if self._resets_slacks:
            _reset_slacks(self._iterate, trial.activity, self.one_sided)
        self._iterate.measure_trial(trial.activity)
        return trial if np.isfinite(self._iterate.trial_violation) else None

    def _is_acceptable(self, point: Point, trial: Point) -> bool:
        iterate = self._iterate
        if iterate.trial_growth > self._funnel:
            return False
        self._rise = trial.fun - point.fun + iterate.barrier_change()
        is_too_high = self._rise > self._highest_rise(point, trial)
        self._is_in_doubt |= is_too_high or abs(self._rise) <= self._noise
        if self.secants and self._is_in_doubt and trial.is_finite:
            self.secants.note(trial.gradient)
        if is_too_high:
            return False
        improves = all(
            iterate.trial_violation < (1 - SUFFICIENT_DECREASE) * violation
            or self._rise <= value + self._noise
            for violation, value in self._entries
        )
        return improves and trial.is_finite

    def _highest_rise(self, point: Point, trial: Point) -> float:
        """Armijo's rule. The filter alone would take any rise for the least gain in the rows."""
        iterate = self._iterate
        if not self._functions.objective:
            return np.inf
        predicted = float(point.gradient @ (trial.x - point.x)) + iterate.barrier_change()
        price = np.abs(iterate.prices - iterate.step[len(iterate.x) :]) @ np.abs(iterate.residual)
        return max(ARMIJO * predicted, predicted) + OVERPRICED * float(price) + self._noise


@kernel
def _reset_slacks(iterate: BarrierIterate, activity: Floats, rows: Ints) -> None:
    """A row that has room to spare leaves no residual (Byrd, Hribar and Nocedal, 1999)."""
    workspace = iterate.workspace
    for row in rows:
        j = workspace.basis.n_arcs + row
        value, slack = activity[row] * workspace.row_scale[row], iterate.trial[j]
        room = workspace.upper[j] - slack if value > slack else slack - workspace.lower[j]
        if abs(value - slack) < RESET_SHARE * room:
            iterate.trial[j] = value
