"""Better steps from the same factors (Mehrotra, 1992; Gondzio, 1996; Colombo and Gondzio, 2008)."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib.linalg import SparseLDL
from nnclib.solvers._start.barrier.iterate import BLOCKED_SHARE, BarrierIterate

# More centrality correctors than these save no time.
CORRECTORS = 3
# No corrector is tried on steps this long, nor kept unless it lengthens them by this much.
LONG_STEP, LEAST_GAIN = 0.8, 0.02
# A product within this factor of the target is central enough.
NEIGHBOURHOOD = 10.0
# A corrector aims at this multiple of the step so far, plus this.
AIM_FACTOR, AIM_INCREMENT = 1.5, 0.2
# It tends to overshoot, so this many weights are tried for it, each half the last.
WEIGHTS = 5
# A push on a blocking variable is at most this many times what would stop that variable alone.
MOST_PUSH = 20.0


@inline_kernel
def second_order(speed: float, is_sound: bool) -> float:
    """Mehrotra's term over its product, if the predictor closes this share of the product's gap.

    Where the gap or the dual would pass 0, the whole term can turn the step round. So it is
    weighted by the length that this pair alone could go, and in an unsound model by its square.
    """
    length = 1.0 / max(speed, 1.0 - speed, 1.0)
    return speed * (speed - 1.0) * length * (1.0 if is_sound else length)


@inline_kernel
def _pull(product: float, target: float, inverse_gap: float) -> float:
    """The change of a dual that brings its product into the target's neighbourhood, if modest."""
    nearest = min(max(product, target / NEIGHBOURHOOD), target * NEIGHBOURHOOD)
    change = max(nearest - product, -target * NEIGHBOURHOOD)
    return change * inverse_gap if inverse_gap else 0.0


@inline_kernel
def _note_speeds(speeds: FloatsOut, fall: float, extra: float, room: float) -> None:
    """For each weight, keep the largest fall of anything positive, as a share of its ``room``."""
    if max(fall, fall + extra) > room > 0.0:
        for k in range(WEIGHTS):
            speeds[k] = max(speeds[k], (fall + extra / (1 << k)) / room)


class Correctors(Block):
    """Sets and corrects the iterate's step. Each correction costs one solve, or two."""

    iterate: BarrierIterate
    _extra: Floats
    _lower_extra: Floats
    _upper_extra: Floats
    _speeds: Floats

    def __init__(self, iterate: BarrierIterate) -> None:
        self._bind(
            iterate=iterate,
            _extra=np.zeros(len(iterate.step)),
            _lower_extra=np.zeros(len(iterate.x)),
            _upper_extra=np.zeros(len(iterate.x)),
            _speeds=np.zeros(2 * WEIGHTS),
        )

    @kernel
    def predict_and_correct(self, ldl: SparseLDL, least_mu: float, is_sound: bool) -> None:
        """Find a predictor-corrector step, and its ``target``, which is at least ``least_mu``."""
        iterate = self.iterate
        x, lower, upper = iterate.x, iterate.workspace.lower, iterate.workspace.upper
        iterate.solve_newton(ldl, 0.0, False)
        predicted, most = 0.0, iterate.most_product
        for j in range(len(x)):
            move = iterate.primal_step * iterate.step[j]
            if iterate.lower_inverse[j]:
                dual = iterate.lower_dual[j] + iterate.dual_step * iterate.lower_change[j]
                predicted += min(max(dual, 0.0) * (x[j] + move - lower[j]), most)
            if iterate.upper_inverse[j]:
                dual = iterate.upper_dual[j] + iterate.dual_step * iterate.upper_change[j]
                predicted += min(max(dual, 0.0) * (upper[j] - x[j] - move), most)
        for j in range(len(x)):  # here and below, a loop for each side runs in vector registers
            fall = -iterate.step[j] * iterate.lower_inverse[j]
            iterate.lower_change[j] = iterate.lower_dual[j] * second_order(fall, is_sound)
        for j in range(len(x)):
            rise = iterate.step[j] * iterate.upper_inverse[j]
            iterate.upper_change[j] = iterate.upper_dual[j] * second_order(rise, is_sound)
        gap = iterate.n_bounds * iterate.objective_scale * iterate.mu
        share = min(predicted / max(gap, 1e-300), 1.0)
        iterate.solve_newton(ldl, max(share**3 * iterate.mu, least_mu), True)
        if not is_sound and iterate.primal_step <= LONG_STEP:
            self._push_back(ldl)
        for _ in range(CORRECTORS if is_sound else 0):
            if min(iterate.primal_step, iterate.dual_step) > LONG_STEP or not self._recenter(ldl):
                break

    @kernel
    def _push_back(self, ldl: SparseLDL) -> None:
        """Raise the dual of each bound that the step would pass, by about enough to hold it.

        Downhill from a saddle, the force behind such a variable may be far above its dual, which
        Newton's steps would take several iterations to match. So a trial push is made, and each
        is then scaled by how little its own variable gave way, as in the secant method.
        """
        iterate, extra, before = self.iterate, self._extra, self.iterate.primal_step
        for k in range(len(extra)):
            extra[k] = self._way_back(k) * iterate.diagonal[k] if k < len(iterate.x) else 0.0
        ldl.solve(extra)
        for j in range(len(iterate.x)):
            push = self._way_back(j)
            if push:
                gain = push / extra[j]
                push *= iterate.diagonal[j] * (min(gain, MOST_PUSH) if gain > 0.0 else 1.0)
            extra[j] = push
            self._lower_extra[j], self._upper_extra[j] = max(push, 0.0), max(-push, 0.0)
        for row in range(len(iterate.x), len(extra)):
            extra[row] = 0.0
        self._solve(ldl)
        self.add(1.0)
        if iterate.primal_step < before:
            self.add(-1.0)

    @inline_kernel
    def _way_back(self, j: int) -> float:
        """The change in a variable's step that would stop it short of a bound that it passes."""
        step, speed = self.iterate.step[j], self.iterate.speed(j)
        return step * (BLOCKED_SHARE / speed - 1.0) if speed > 1.0 else 0.0

    @kernel
    def _recenter(self, ldl: SparseLDL) -> bool:
        """Gondzio's corrector: aim further, and pull the products that stray back toward target."""
        iterate, below, above = self.iterate, self._lower_extra, self._upper_extra
        lower, upper = iterate.workspace.lower, iterate.workspace.upper
        before = iterate.primal_step + iterate.dual_step
        target = iterate.target * iterate.objective_scale
        primal = min(AIM_FACTOR * iterate.primal_step + AIM_INCREMENT, 1.0)
        dual = min(AIM_FACTOR * iterate.dual_step + AIM_INCREMENT, 1.0)
        x, step = iterate.x, iterate.step
        for j in range(len(below)):
            held = iterate.lower_dual[j] + dual * iterate.lower_change[j]
            gap = x[j] + primal * step[j] - lower[j]
            below[j] = _pull(gap * held, target, iterate.lower_inverse[j])
        for j in range(len(below)):
            held = iterate.upper_dual[j] + dual * iterate.upper_change[j]
            gap = upper[j] - (x[j] + primal * step[j])
            above[j] = _pull(gap * held, target, iterate.upper_inverse[j])
        for j in range(len(below)):
            self._extra[j] = below[j] - above[j]
        for row in range(len(below), len(self._extra)):
            self._extra[row] = 0.0
        self._solve(ldl)
        weight = self._best_weight()
        self.add(weight)
        if iterate.primal_step + iterate.dual_step > before + LEAST_GAIN:
            return True
        self.add(-weight)
        return False

    @kernel
    def _best_weight(self) -> float:
        """The share of the correction that allows the longest steps. Projected duals allow any."""
        iterate, primal, dual = self.iterate, self._speeds[:WEIGHTS], self._speeds[WEIGHTS:]
        for k in range(WEIGHTS):
            primal[k] = dual[k] = 1.0
        for j in range(len(iterate.x)):
            move, extra = iterate.step[j], self._extra[j]
            below, above = iterate.lower_inverse[j], iterate.upper_inverse[j]
            _note_speeds(primal, -move * below, -extra * below, 1.0)
            _note_speeds(primal, move * above, extra * above, 1.0)
        for j in range(0 if iterate.projects_duals else len(iterate.x)):
            below, above = iterate.lower_change[j], iterate.upper_change[j]
            _note_speeds(dual, -below, -self._lower_extra[j], iterate.lower_dual[j])
            _note_speeds(dual, -above, -self._upper_extra[j], iterate.upper_dual[j])
        best = 0
        for k in range(WEIGHTS):
            if 1.0 / primal[k] + 1.0 / dual[k] > 1.0 / primal[best] + 1.0 / dual[best]:
                best = k
        return 1.0 / (1 << best)

    @kernel
    def correct_rows(self, ldl: SparseLDL, length: float) -> None:
        """The second-order correction: take out what curvature added to the trial's residuals."""
        iterate, count = self.iterate, len(self._lower_extra)
        for j in range(count):
            self._extra[j] = self._lower_extra[j] = self._upper_extra[j] = 0.0
        for row in range(len(iterate.residual)):
            added = iterate.trial_residual[row] - (1.0 - length) * iterate.residual[row]
            self._extra[count + row] = added / length
        self._solve(ldl)
        self.add(1.0)

    @kernel
    def _solve(self, ldl: SparseLDL) -> None:
        iterate, extra = self.iterate, self._extra
        ldl.solve(extra)
        for j in range(len(iterate.x)):
            self._lower_extra[j] -= iterate.lower_dual[j] * extra[j] * iterate.lower_inverse[j]
            self._upper_extra[j] += iterate.upper_dual[j] * extra[j] * iterate.upper_inverse[j]

    @kernel
    def add(self, weight: float) -> None:
        """Add the last correction to the step or, with a negative ``weight``, take it back."""
        iterate = self.iterate
        for k in range(len(self._extra)):
            iterate.step[k] += weight * self._extra[k]
        for j in range(len(iterate.x)):
            iterate.lower_change[j] += weight * self._lower_extra[j]
            iterate.upper_change[j] += weight * self._upper_extra[j]
        iterate.limit_steps()
