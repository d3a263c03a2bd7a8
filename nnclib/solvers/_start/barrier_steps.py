"""The barrier's iterate, and primal-dual Newton steps from it (Mehrotra, 1992; Gondzio, 1996)."""

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib.linalg import SparseLDL
from nnclib.solvers._qp.kkt_matrix import FROZEN
from nnclib.solvers._qp.workspace import Workspace

# A step goes at most this share of the way to the nearest bound.
TO_BOUNDARY = 0.995
# Each centrality corrector costs one solve. More than this save no time.
CORRECTORS = 2
# No corrector is tried on steps this long, nor kept unless it lengthens them by this much.
LONG_STEP, LEAST_GAIN = 0.8, 0.02
# A product within this factor of the target is central enough.
NEIGHBOURHOOD = 10.0
# The duals try this many lengths, each this share of the last. Each keeps KEPT of its value.
RUNGS, RUNG, KEPT = 12, 0.75, 0.05
# One is taken only if the plain step is below this share of it.
CLEAR_GAIN = 0.9
# Holding them back may add as much dual error as the step takes out, and this share of the gap.
GAP_SHARE = 0.1
# A corrector aims at this multiple of the step so far, plus this.
AIM_FACTOR, AIM_INCREMENT = 1.5, 0.2


@inline_kernel
def _pull(product: float, target: float) -> float:
    """The change that brings a product into the target's neighbourhood, if it is modest."""
    nearest = min(max(product, target / NEIGHBOURHOOD), target * NEIGHBOURHOOD)
    return max(nearest - product, -target * NEIGHBOURHOOD)


@inline_kernel
def _hold(held: FloatsOut, dual: float, fall: float, size: float) -> float:
    """Add what each trial length must hold back of a dual's fall. Return its relative speed."""
    length = 1.0
    for k in range(len(held)):
        excess = length * fall - (1.0 - KEPT) * dual
        if excess <= 0.0:
            break
        held[k] += excess * size
        length *= RUNG
    return fall / dual


class BarrierIterate(Block):
    """A point inside the workspace's bounds, with prices, the bounds' duals and a step.

    ``size`` is how far each variable may be expected to move, and ``objective_scale`` a typical
    cost times a size: in these units every error is a pure number. An absent bound has a dual of
    0. The workspace supplies the rows and the model, and is only read.

    The barrier alone would push a variable far from a bound that has no near opposite. A linear
    term, ``damping`` times the target, cancels that push at the first point.
    """

    workspace: Workspace
    objective_scale: float
    mu: float  # the mean product of a gap and its dual,
    target: float  # and the one at which the step aims
    primal_error: float
    dual_error: float
    mean_primal_error: float
    mean_dual_error: float
    violation: float  # the sum of the rows' errors
    farkas_margin: float  # if positive, the prices come near to proving the rows infeasible
    primal_step: float
    dual_step: float
    trial_violation: float
    trial_growth: float  # the most that curvature added to a row's residual, beyond doubling it
    n_bounds: int
    _dual_violation: float
    _kept: float
    _held_back: Floats
    is_free: Flags
    prices: Floats
    row_weight: Floats  # one over each row's size
    reduced: Floats
    residual: Floats
    trial_residual: Floats
    _step: Floats
    _extra: Floats
    x: Floats
    trial: Floats
    size: Floats
    curvature_scale: Floats
    diagonal: Floats
    damping: Floats
    lower_dual: Floats
    upper_dual: Floats
    _lower_change: Floats
    _upper_change: Floats
    lower_inverse: Floats  # one over the gap to the bound
    upper_inverse: Floats
    _lower_extra: Floats
    _upper_extra: Floats

    def __init__(self, workspace: Workspace, *, projects_duals: bool) -> None:
        n_variables, n_rows = workspace.basis.tree.n_arcs, len(workspace.rhs)
        lengths = {name: n_variables for name, (_, hint) in self._fields.items() if hint is Floats}
        lengths |= dict.fromkeys(("prices", "row_weight", "residual", "trial_residual"), n_rows)
        lengths |= dict.fromkeys(("_step", "_extra"), n_variables + n_rows)
        lengths |= dict.fromkeys(("reduced", "trial"), len(workspace.x))
        lengths["_held_back"] = RUNGS if projects_duals else 0
        self._bind(
            workspace=workspace,
            is_free=np.zeros(n_variables, bool),
            **{name: np.zeros(length) for name, length in lengths.items()},
        )

    @kernel
    def begin(self, objective_scale: float, mu: float, activity: Floats) -> None:
        """Start from ``x``, where the rows have this ``activity``, with every product ``mu``."""
        x, lower, upper = self.x, self.workspace.lower, self.workspace.upper
        self.objective_scale, self.n_bounds, self.target = objective_scale, 0, mu
        for j in range(len(x)):
            self.curvature_scale[j] = objective_scale / self.size[j] ** 2
            self.is_free[j], self.trial[j] = lower[j] < x[j] < upper[j], x[j]
            self.lower_dual[j] = self.upper_dual[j] = self.damping[j] = 0.0
            if self.is_free[j]:
                self.lower_dual[j] = mu * objective_scale / (x[j] - lower[j])
                self.upper_dual[j] = mu * objective_scale / (upper[j] - x[j])
                near = 0.5 * self.size[j]
                fall, rise = max(x[j] - lower[j], near), max(upper[j] - x[j], near)
                self.damping[j] = 1.0 / fall - 1.0 / rise
                self.n_bounds += int(lower[j] > -np.inf) + int(upper[j] < np.inf)
        self.measure_trial(activity)
        self.violation = self.trial_violation
        for row in range(len(self.residual)):
            self.residual[row] = self.trial_residual[row]

    @kernel
    def measure(self) -> None:
        """Compute the errors, ``mu`` and the barrier's ``diagonal`` for the workspace's model."""
        workspace, x, reduced = self.workspace, self.x, self.reduced
        lower, upper, damped = workspace.lower, workspace.upper, self.target * self.objective_scale
        workspace.basis.reduce_costs(workspace.gradient, self.prices, reduced)
        primal = dual = primal_squares = dual_squares = total = margin = self._dual_violation = 0.0
        for row in range(len(self.residual)):
            error = abs(self.residual[row]) * self.row_weight[row]
            primal, primal_squares = max(primal, error), primal_squares + error * error
            margin += self.prices[row] * self.residual[row]
        for j in range(len(x)):
            self.lower_inverse[j] = self.upper_inverse[j] = 0.0
            if not self.is_free[j]:
                self.diagonal[j] = FROZEN * self.curvature_scale[j]
                continue
            below, above = self.lower_dual[j], self.upper_dual[j]
            fall = rise = self.size[j]
            if below:
                fall = x[j] - lower[j]
                self.lower_inverse[j], total = 1.0 / fall, total + below * fall
            if above:
                rise = upper[j] - x[j]
                self.upper_inverse[j], total = 1.0 / rise, total + above * rise
            self.diagonal[j] = below * self.lower_inverse[j] + above * self.upper_inverse[j]
            error = abs(reduced[j] + damped * self.damping[j] - below + above) * self.size[j]
            dual, dual_squares = max(dual, error), dual_squares + error * error
            self._dual_violation += error
            priced = workspace.gradient[j] - reduced[j]
            margin -= max(priced * rise, -priced * fall)
        scale = self.objective_scale
        self.primal_error, self.dual_error = primal, dual / scale
        self.mean_primal_error = np.sqrt(primal_squares / max(len(self.residual), 1))
        self.mean_dual_error = np.sqrt(dual_squares / len(x)) / scale
        self.mu = total / max(self.n_bounds, 1) / scale
        self.farkas_margin = margin / scale

    @kernel
    def keep_central(self, share: float) -> None:
        """Raise each dual until its product is this share of the target."""
        lower, upper = self.workspace.lower, self.workspace.upper
        least = share * self.target * self.objective_scale
        for j in range(len(self.x)):
            if self.is_free[j]:
                self.lower_dual[j] = max(self.lower_dual[j], least / (self.x[j] - lower[j]))
                self.upper_dual[j] = max(self.upper_dual[j], least / (upper[j] - self.x[j]))

    @kernel
    def predict_and_correct(self, ldl: SparseLDL, least_mu: float) -> None:
        """Find a predictor-corrector step, and its ``target``, which is at least ``least_mu``."""
        x, lower, upper = self.x, self.workspace.lower, self.workspace.upper
        self.solve_newton(ldl, 0.0, 0.0)
        predicted = 0.0
        for j in range(len(x)):
            move = self.primal_step * self._step[j]
            if self.lower_inverse[j]:
                dual = self.lower_dual[j] + self.dual_step * self._lower_change[j]
                predicted += max(dual, 0.0) * (x[j] + move - lower[j])
            if self.upper_inverse[j]:
                dual = self.upper_dual[j] + self.dual_step * self._upper_change[j]
                predicted += max(dual, 0.0) * (upper[j] - x[j] - move)
        share = min(predicted / max(self.n_bounds * self.objective_scale * self.mu, 1e-300), 1.0)
        # After a short predictor step, its second-order term says little about the real one.
        trust = min(1.0, 4 * self.primal_step * self.dual_step)
        self.solve_newton(ldl, max(share**3 * self.mu, least_mu), trust)
        for _ in range(CORRECTORS):
            if min(self.primal_step, self.dual_step) > LONG_STEP or not self._recenter(ldl):
                break

    @kernel
    def solve_newton(self, ldl: SparseLDL, target: float, correction: float) -> None:
        """Newton's step toward products of ``target``, and how far along it one may go.

        ``correction`` is the share to take of the last step's second-order term.
        """
        step, n_variables, product = self._step, len(self.x), target * self.objective_scale
        below, above, self.target = self._lower_change, self._upper_change, target
        for j in range(n_variables):
            below[j] = (product - correction * step[j] * below[j]) * self.lower_inverse[j]
            above[j] = (product + correction * step[j] * above[j]) * self.upper_inverse[j]
            step[j] = below[j] - above[j] - self.reduced[j] - product * self.damping[j]
        for row in range(len(self.residual)):
            step[n_variables + row] = self.residual[row]
        ldl.solve(step)
        for j in range(n_variables):
            below[j] -= self.lower_dual[j] * (1.0 + step[j] * self.lower_inverse[j])
            above[j] -= self.upper_dual[j] * (1.0 - step[j] * self.upper_inverse[j])
        self._limit_steps()

    @kernel
    def _recenter(self, ldl: SparseLDL) -> bool:
        """Gondzio's corrector: aim further, and pull the products that stray back toward target."""
        workspace, below, above = self.workspace, self._lower_extra, self._upper_extra
        before, target = self.primal_step + self.dual_step, self.target * self.objective_scale
        primal, dual = (
            min(AIM_FACTOR * self.primal_step + AIM_INCREMENT, 1.0),
            min(AIM_FACTOR * self.dual_step + AIM_INCREMENT, 1.0),
        )
        for j in range(len(self.x)):
            below[j] = above[j] = 0.0
            x = self.x[j] + primal * self._step[j]
            if self.lower_inverse[j]:
                held = self.lower_dual[j] + dual * self._lower_change[j]
                below[j] = _pull((x - workspace.lower[j]) * held, target) * self.lower_inverse[j]
            if self.upper_inverse[j]:
                held = self.upper_dual[j] + dual * self._upper_change[j]
                above[j] = _pull((workspace.upper[j] - x) * held, target) * self.upper_inverse[j]
            self._extra[j] = below[j] - above[j]
        for row in range(len(self.x), len(self._extra)):
            self._extra[row] = 0.0
        self._solve_extra(ldl)
        if self.primal_step + self.dual_step > before + LEAST_GAIN:
            return True
        self.add_correction(-1.0)
        return False

    @kernel
    def correct_rows(self, ldl: SparseLDL, length: float) -> None:
        """The second-order correction: take out what curvature added to the trial's residuals."""
        for j in range(len(self.x)):
            self._extra[j] = self._lower_extra[j] = self._upper_extra[j] = 0.0
        for row in range(len(self.residual)):
            added = self.trial_residual[row] - (1.0 - length) * self.residual[row]
            self._extra[len(self.x) + row] = added / length
        self._solve_extra(ldl)

    @kernel
    def _solve_extra(self, ldl: SparseLDL) -> None:
        extra = self._extra
        ldl.solve(extra)
        for j in range(len(self.x)):
            self._lower_extra[j] -= self.lower_dual[j] * extra[j] * self.lower_inverse[j]
            self._upper_extra[j] += self.upper_dual[j] * extra[j] * self.upper_inverse[j]
        self.add_correction(1.0)

    @kernel
    def add_correction(self, sign: float) -> None:
        """Add the last correction to the step or, with a ``sign`` of -1, take it back."""
        for k in range(len(self._step)):
            self._step[k] += sign * self._extra[k]
        for j in range(len(self.x)):
            self._lower_change[j] += sign * self._lower_extra[j]
            self._upper_change[j] += sign * self._upper_extra[j]
        self._limit_steps()

    @kernel
    def _limit_steps(self) -> None:
        """Go as far as the bounds allow. The duals go further, if holding back a few costs little.

        That is a projected search (Gill and Zhang, 2024). What is held back becomes dual error.
        """
        step, held = self._step, self._held_back
        primal = dual = TO_BOUNDARY
        for k in range(len(held)):
            held[k] = 0.0
        for j in range(len(self.x)):
            fall, rise = -step[j] * self.lower_inverse[j], step[j] * self.upper_inverse[j]
            primal = max(primal, fall, rise)
            if -self._lower_change[j] > (1.0 - KEPT) * self.lower_dual[j]:
                speed = _hold(held, self.lower_dual[j], -self._lower_change[j], self.size[j])
                dual = max(dual, speed)
            if -self._upper_change[j] > (1.0 - KEPT) * self.upper_dual[j]:
                speed = _hold(held, self.upper_dual[j], -self._upper_change[j], self.size[j])
                dual = max(dual, speed)
        self.primal_step, self.dual_step = TO_BOUNDARY / primal, TO_BOUNDARY / dual
        allowed = self._dual_violation + GAP_SHARE * self.mu * self.n_bounds * self.objective_scale
        length, self._kept = 1.0, 0.0
        for k in range(len(held)):
            if length * CLEAR_GAIN > self.dual_step and held[k] < length * allowed:
                self.dual_step, self._kept = length, KEPT
            length *= RUNG

    @kernel
    def place_trial(self, length: float) -> bool:
        """Put ``trial`` this far along the step. False if the step is not finite."""
        lower, upper, total = self.workspace.lower, self.workspace.upper, 0.0
        for j in range(len(self.x)):
            moved = self.x[j] + length * self._step[j]
            total += abs(moved)
            # Rounding must not put a variable on its bound.
            self.trial[j] = moved if lower[j] < moved < upper[j] and self.is_free[j] else self.x[j]
        return total < np.inf

    @kernel
    def measure_trial(self, activity: Floats) -> None:
        """Find the residuals at ``trial``, where the side rows have this ``activity``."""
        workspace, basis, residual = self.workspace, self.workspace.basis, self.trial_residual
        for node in range(basis.n_nodes):
            residual[node] = workspace.rhs[node] - basis.tree.incidence.row_dot(node, self.trial)
        for row in range(basis.n_rows):
            scaled = activity[row] * workspace.row_scale[row]
            residual[basis.n_nodes + row] = self.trial[basis.n_arcs + row] - scaled
        total = growth = 0.0
        for row in range(len(residual)):
            error, weight = abs(residual[row]), self.row_weight[row]
            total += error * weight
            growth = max(growth, (error - 2 * abs(self.residual[row])) * weight)
        self.trial_violation, self.trial_growth = total, growth

    @kernel
    def barrier_change(self) -> float:
        """How much the barrier's term of the objective rises from ``x`` to ``trial``."""
        total, product = 0.0, 1.0
        for j in range(len(self.x)):  # one logarithm serves many factors
            move = self.trial[j] - self.x[j]
            total -= move * self.damping[j]
            product *= (1.0 + move * self.lower_inverse[j]) * (1.0 - move * self.upper_inverse[j])
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
        return -self.target * self.objective_scale * (total + np.log(product))

    @kernel
    def accept_trial(self, dual_step: float) -> None:
        """Move to ``trial``, and take the prices and duals this far along their step."""
        fall = self._kept - 1.0
        for j in range(len(self.x)):
            self.x[j] = self.trial[j]
            self.lower_dual[j] += max(dual_step * self._lower_change[j], fall * self.lower_dual[j])
            self.upper_dual[j] += max(dual_step * self._upper_change[j], fall * self.upper_dual[j])
        for row in range(len(self.residual)):
            self.prices[row] -= dual_step * self._step[len(self.x) + row]
            self.residual[row] = self.trial_residual[row]
        self.violation = self.trial_violation
