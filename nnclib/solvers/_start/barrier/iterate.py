"""The barrier's iterate, and primal-dual Newton steps from it."""

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.linalg import SparseLDL
from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._qp.kkt_matrix import FROZEN
from nnclib.solvers._qp.workspace import Workspace

# A step goes at most this share of the way to the nearest bound.
TO_BOUNDARY = 0.995
# A variable that is stopped on its own goes this share of the way.
BLOCKED_SHARE = 0.9
# The duals try this many lengths, each this share of the last. Each keeps KEPT of its value.
RUNGS, RUNG, KEPT = 12, 0.75, 0.05
# One is taken only if the plain step is below this share of it.
CLEAR_GAIN = 0.9
# Holding them back may add as much dual error as the step takes out, and this share of the gap.
GAP_SHARE = 0.1
# At the first point, the damping cancels the push of each bound that is this many sizes away.
FAR_AT_FIRST = 0.5
# A product is an outlier above this many times the last mean, and this many times the root of the
# number of variables, since the more there are, the further the worst of them strays.
OUTLYING_PRODUCT, OUTLYING_PER_ROOT = 100.0, 2.0
# A dual is large above this many times the objective's scale over its variable's size.
LARGE_DUAL = 10.0
# Above this strain, the products are too small for the way that the prices must go, if that way
# ends at all (Yildirim and Wright, 2002).
STRAINED = 1.0
# Where some bounds only stand in for none, one over this many sizes away takes up no dual error,
# which would make its product huge.
FARTHEST_ABSORBING = 1e3
# A step leaves a nonlinear row with an error of this many mean products, up to the second figure.
SPARED_ERROR, MOST_SPARED = 0.01, 1e-5


@inline_kernel
def _rank(value: float) -> int:
    """The bits of a float. They order positive ones, and their maximum runs in vector registers."""
    return int(np.float64(value).view(np.int64))


@inline_kernel
def _dual_speed(dual: float, change: float) -> float:
    """The share of a dual that a whole step takes from it."""
    speed = -change / dual
    return speed if dual else 0.0


@inline_kernel
def _fitted(dual: float, gap: float, least: float, most: float) -> float:
    """The nearest dual whose product is in this range. That of an absent bound stays 0."""
    return most / gap if dual * gap > most else max(dual, least / gap)


class BarrierIterate(Block):
    """A point inside the workspace's bounds, with prices, the bounds' duals and a step.

    ``size`` is how far each variable may be expected to move, and ``objective_scale`` a typical
    cost times a size: in these units every error is a pure number. An absent bound has a dual of
    0. The workspace supplies the rows and the model, and is only read.

    The barrier alone would push a variable far from a bound that has no near opposite. A linear
    term, ``damping`` times the target, cancels that push at the first point, or at a later centre.

    A nonconvex row's slopes may grow without limit, as a plant's do in a flood, and the duals of
    its variables with them. Those few would then set the target of all, and their rounding would
    never pass for convergence. ``resist_outliers`` limits what they count for. If all its variables
    have bounds, such a row may leave no interior. Its price then stays finite only if its error
    falls no faster than the products (Haeser, Hinder and Ye, 2021), so that much is spared.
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
    dual_violation: float  # that of the variables', each times its size
    farkas_margin: float  # if positive, the prices come near to proving the rows infeasible
    primal_step: float
    dual_step: float
    trial_violation: float
    trial_growth: float  # the most that curvature added to a row's residual, beyond doubling it
    n_bounds: int
    projects_duals: bool
    most_product: float  # the most that one counts for in ``mu``
    _resists_outliers: bool
    _kept: float
    _farthest_absorbing: float
    is_free: Flags
    prices: Floats
    row_weight: Floats  # one over each row's size
    _spared: Floats  # of each row's error, in mean products
    reduced: Floats
    residual: Floats
    trial_residual: Floats
    step: Floats  # of the variables, and then of the prices with its sign reversed
    x: Floats
    trial: Floats
    size: Floats
    curvature_scale: Floats
    diagonal: Floats
    damping: Floats
    drift: Floats  # a force that is added to Newton's right side
    lower_dual: Floats
    upper_dual: Floats
    lower_change: Floats
    upper_change: Floats
    lower_inverse: Floats  # one over the gap to the bound
    upper_inverse: Floats

    def __init__(
        self, workspace: Workspace, *, projects_duals: bool, has_loose_bounds: bool = False
    ) -> None:
        n_variables, n_rows = workspace.basis.tree.n_arcs, len(workspace.rhs)
        lengths = {name: n_variables for name, (_, hint) in self._fields.items() if hint is Floats}
        by_row = "prices", "row_weight", "_spared", "residual", "trial_residual"
        lengths |= dict.fromkeys(by_row, n_rows)
        lengths |= dict.fromkeys(("reduced", "trial"), len(workspace.x))
        lengths["step"] = n_variables + n_rows
        self._bind(
            workspace=workspace,
            projects_duals=projects_duals,
            _farthest_absorbing=FARTHEST_ABSORBING if has_loose_bounds else np.inf,
            is_free=np.zeros(n_variables, bool),
            **{name: np.zeros(length) for name, length in lengths.items()},
        )

    @property
    def gap(self) -> float:
        """The sum of the products."""
        return self.mu * self.n_bounds

    @property
    def decisive_margin(self) -> float:
        """The ``farkas_margin`` if it has outgrown the gap, and otherwise 0."""
        return self.farkas_margin if self.farkas_margin > self.gap else 0.0

    @property
    def price_step(self) -> Floats:
        """The change of the prices in the last step, had it been whole."""
        return -self.step[len(self.x) :]

    @property
    def strain(self) -> float:
        """How much dearer that change makes the rows' errors, in gaps."""
        return float(self.price_step @ self.residual) / (self.gap * self.objective_scale or np.inf)

    def stop_projecting(self) -> None:
        """From now on, let the first dual to near 0 end the dual step."""
        self._bind(projects_duals=False)

    def resist_outliers(self, functions: Functions) -> None:
        """From now on, winsorise the mean product, and judge a large dual's error relatively."""
        self._bind(_resists_outliers=True)
        workspace, basis, outline = self.workspace, self.workspace.basis, functions.domain.outline
        is_unbounded = np.isinf(workspace.lower) & np.isinf(workspace.upper)
        is_unbounded[: basis.n_arcs] = np.isinf(outline.lower) & np.isinf(outline.upper)
        has_interior = abs(basis.rows.to_scipy()) @ is_unbounded[: basis.rows.n_columns] > 0.0
        self._spared[basis.n_nodes :] = SPARED_ERROR * (functions.is_nonlinear & ~has_interior)

    @kernel
    def begin(self, objective_scale: float, mu: float, activity: Floats) -> None:
        """Start from ``x``, where the rows have this ``activity``, with every product ``mu``."""
        x, lower, upper = self.x, self.workspace.lower, self.workspace.upper
        self.objective_scale, self.n_bounds, self.target = objective_scale, 0, mu
        for j in range(len(x)):
            self.curvature_scale[j] = objective_scale / self.size[j] ** 2
            self.is_free[j] = lower[j] < x[j] < upper[j]
            self.lower_dual[j] = self.upper_dual[j] = 0.0
            if self.is_free[j]:
                self.lower_dual[j] = mu * objective_scale / (x[j] - lower[j])
                self.upper_dual[j] = mu * objective_scale / (upper[j] - x[j])
                self.n_bounds += int(lower[j] > -np.inf) + int(upper[j] < np.inf)
        self.center_here(FAR_AT_FIRST)
        self.measure_rows(activity)

    @kernel
    def center_here(self, far: float) -> None:
        """Have the ``damping`` cancel the push of each bound, up to that from ``far`` sizes off."""
        x, lower, upper = self.x, self.workspace.lower, self.workspace.upper
        for j in range(len(x)):
            near = far * self.size[j]
            fall, rise = max(x[j] - lower[j], near), max(upper[j] - x[j], near)
            self.damping[j] = 1.0 / fall - 1.0 / rise if self.is_free[j] else 0.0

    @kernel
    def rescale(self, factor: float) -> None:
        """Multiply the ``objective_scale``. The iterate is then to be measured."""
        self.objective_scale, self.target = self.objective_scale * factor, self.target / factor
        for j in range(len(self.x)):
            self.curvature_scale[j] *= factor

    @kernel
    def measure_rows(self, activity: Floats) -> None:
        """Find the residuals at ``x``, where the side rows have this ``activity``."""
        for j in range(len(self.x)):
            self.trial[j] = self.x[j]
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
        primal = dual = primal_squares = dual_squares = total = margin = self.dual_violation = 0.0
        scale, most, relative = self.objective_scale, np.inf, 0.0
        if self._resists_outliers:
            limit = max(OUTLYING_PRODUCT, OUTLYING_PER_ROOT * len(x) ** 0.5)
            most, relative = limit * max(self.mu, self.target) * scale, 1.0 / (LARGE_DUAL * scale)
        self.most_product = most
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
                self.lower_inverse[j], total = 1.0 / fall, total + min(below * fall, most)
            if above:
                rise = upper[j] - x[j]
                self.upper_inverse[j], total = 1.0 / rise, total + min(above * rise, most)
            self.diagonal[j] = below * self.lower_inverse[j] + above * self.upper_inverse[j]
            error = abs(reduced[j] + damped * self.damping[j] - below + above) * self.size[j]
            self.dual_violation += error
            error /= max((below + above) * self.size[j] * relative, 1.0)
            dual, dual_squares = max(dual, error), dual_squares + error * error
            priced = workspace.gradient[j] - reduced[j]
            margin -= max(priced * rise, -priced * fall)
        self.primal_error, self.dual_error = primal, dual / scale
        self.mean_primal_error = np.sqrt(primal_squares / max(len(self.residual), 1))
        self.mean_dual_error = np.sqrt(dual_squares / len(x)) / scale
        self.mu = total / max(self.n_bounds, 1) / scale
        self.farkas_margin = margin / scale

    @kernel
    def absorb_dual_errors(self) -> None:
        """Add each dual error to the dual of the bound toward which it drives its variable.

        That stiffens the variable by the error over the gap, as in Coleman and Li's (1996) affine
        scaling. So the error alone cannot carry it past the bound, which would cut the step short.
        """
        lower, upper = self.workspace.lower, self.workspace.upper
        damped = self.target * self.objective_scale
        for j in range(len(self.x)):
            error = self.reduced[j] + damped * self.damping[j]
            error += self.upper_dual[j] - self.lower_dual[j]
            reach = self._farthest_absorbing * self.size[j]
            if error > 0.0 and self.lower_dual[j] and self.x[j] - lower[j] < reach:
                self.lower_dual[j] += error
                self.diagonal[j] += error * self.lower_inverse[j]
            elif error < 0.0 and self.upper_dual[j] and upper[j] - self.x[j] < reach:
                self.upper_dual[j] -= error
                self.diagonal[j] -= error * self.upper_inverse[j]

    @kernel
    def keep_central(self, least: float, most: float) -> None:
        """Move each dual until its product is between these multiples of the target."""
        lower, upper = self.workspace.lower, self.workspace.upper
        product = self.target * self.objective_scale
        least, most = least * product, most * product
        for j in range(len(self.x)):
            if self.is_free[j]:
                self.lower_dual[j] = _fitted(self.lower_dual[j], self.x[j] - lower[j], least, most)
                self.upper_dual[j] = _fitted(self.upper_dual[j], upper[j] - self.x[j], least, most)

    @kernel
    def solve_newton(self, ldl: SparseLDL, target: float, is_corrected: bool) -> None:
        """Newton's step toward products of ``target``, and how far along it one may go.

        If it ``is_corrected``, the duals' changes come holding what is to be added to them.
        """
        step, n_variables, product = self.step, len(self.x), target * self.objective_scale
        below, above, self.target = self.lower_change, self.upper_change, target
        for j in range(n_variables):
            below[j] = product * self.lower_inverse[j] + (below[j] if is_corrected else 0.0)
            above[j] = product * self.upper_inverse[j] + (above[j] if is_corrected else 0.0)
            slope = self.reduced[j] + product * self.damping[j] - self.drift[j]
            step[j] = below[j] - above[j] - slope
        for row in range(len(self.residual)):
            step[n_variables + row] = self._to_mend(row)
        ldl.solve(step)
        for j in range(n_variables):
            below[j] -= self.lower_dual[j] * (1.0 + step[j] * self.lower_inverse[j])
            above[j] -= self.upper_dual[j] * (1.0 - step[j] * self.upper_inverse[j])
        self.limit_steps()

    @inline_kernel
    def _to_mend(self, row: int) -> float:
        spared = min(self._spared[row] * self.mu, MOST_SPARED) / self.row_weight[row]
        return self.residual[row] - min(max(self.residual[row], -spared), spared)

    @inline_kernel
    def speed(self, j: int) -> float:
        """The share of the way to its bound that a whole step takes a variable."""
        return max(-self.step[j] * self.lower_inverse[j], self.step[j] * self.upper_inverse[j])

    @kernel
    def limit_steps(self) -> None:
        """Go as far as the bounds allow. The duals go further, if holding back a few costs little.

        That is a projected search (Gill and Zhang, 2024). What is held back becomes dual error.
        """
        primal = dual = _rank(TO_BOUNDARY)
        for j in range(len(self.x)):
            primal = max(primal, _rank(self.speed(j)))
            dual = max(dual, _rank(_dual_speed(self.lower_dual[j], self.lower_change[j])))
            dual = max(dual, _rank(_dual_speed(self.upper_dual[j], self.upper_change[j])))
        self.primal_step = TO_BOUNDARY / np.int64(primal).view(np.float64)
        self.dual_step = TO_BOUNDARY / np.int64(dual).view(np.float64)
        allowed = self.dual_violation + GAP_SHARE * self.mu * self.n_bounds * self.objective_scale
        length, self._kept = 1.0, 0.0
        for _ in range(RUNGS if self.projects_duals else 0):
            is_gain = length * CLEAR_GAIN > self.dual_step
            if is_gain and self._holds_back_less(length, length * allowed):
                self.dual_step, self._kept = length, KEPT
            length *= RUNG

    @kernel
    def _holds_back_less(self, length: float, allowed: float) -> bool:
        """Whether a dual step this long would have to hold back less than so much of the falls."""
        held, most = 0.0, 1.0 - KEPT
        for j in range(len(self.x)):
            below = max(0.0, -length * self.lower_change[j] - most * self.lower_dual[j])
            above = max(0.0, -length * self.upper_change[j] - most * self.upper_dual[j])
            held += (below + above) * self.size[j]
            if held >= allowed:
                return False
        return True

    @kernel
    def residuals_left(self, row_shift: Floats, is_nonlinear: Flags) -> tuple[float, float, float]:
        """The worst errors that a whole step would leave in the linearised rows, by their cause.

        The factor's ``row_shift`` withholds the first in linear rows and the second in nonlinear
        ones. Rounding adds the third.
        """
        basis, count = self.workspace.basis, len(self.x)
        withheld = curved = rounded = 0.0
        for j in range(count):
            self.trial[j] = self.step[j]
        mended = self.trial_residual
        basis.multiply(self.trial, mended)
        for row in range(len(mended)):
            held, weight = row_shift[row] * self.step[count + row], self.row_weight[row]
            rounded = max(rounded, abs(self._to_mend(row) - mended[row] - held) * weight)
            if row < basis.n_nodes or not is_nonlinear[row - basis.n_nodes]:
                withheld = max(withheld, abs(held) * weight)
            else:
                curved = max(curved, abs(held) * weight)
        return withheld, curved, rounded

    @kernel
    def place_trial(self, length: float) -> bool:
        """Put ``trial`` this far along the step. False if the step is not finite."""
        lower, upper, total = self.workspace.lower, self.workspace.upper, 0.0
        for j in range(len(self.x)):
            moved = self.x[j] + length * self.step[j]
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
            self.lower_dual[j] += max(dual_step * self.lower_change[j], fall * self.lower_dual[j])
            self.upper_dual[j] += max(dual_step * self.upper_change[j], fall * self.upper_dual[j])
        for row in range(len(self.residual)):
            self.prices[row] -= dual_step * self.step[len(self.x) + row]
            self.residual[row] = self.trial_residual[row]
        self.violation = self.trial_violation
