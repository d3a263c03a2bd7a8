"""The state of the active-set method: a point, its basis, its prices and its quadratic model."""

import math

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import IntsOut, kernel
from nnclib.linalg import (
    Factorization,
    SparseRows,
    row_maxima,
    typical_magnitude,
)
from nnclib.network import BasicSolution, NullSpace, PartitionedBasis
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._evaluation.units import NO_BOUND
from nnclib.solvers._kkt.cost_scales import SLOPE_NOISE, CostScales

# How far past a bound a variable may be, in typical flows. The ratio test spends this on pivots.
BOUND_TOLERANCE = 1e-10
# It is also at most this share of tol.
TOL_SHARE = 1e-3
# Flows of over this many typical ranges are far from the origin rather than large.
WIDEST_FLOW = 100.0
# When a basis is chosen, a row is better left to its slack than solved with a pivot below this.
POOR_PIVOT = 1e-6
# A row keeps its scale while its largest entry stays between these.
LOW_ROW, HIGH_ROW = 0.7, 1.5
# A nonlinear row may be all but flat by accident. Its room is scaled to at most so many flows.
WIDEST_ROOM = 1e3
# A variable's value is uncertain by this share of itself.
VALUE_NOISE = 4e-15
# A kept price of this many typical slopes of its own block would drown those slopes in rounding.
DIVERGED_PRICE = 1e7


class Workspace(BasicSolution):
    """A basic solution of the problem's linearisation, and a quadratic model of its objective.

    Each side row is scaled by a power of two. The model is ``gradient`` at ``x``, and ``hessian``.
    """

    null_space: NullSpace
    row_scale: Floats
    gradient: Floats
    typical_slope: Floats
    scratch: Floats

    def __init__(self, functions: Functions, factorization: Factorization, tol: float) -> None:
        network, n_rows = functions.network, len(functions.lower)
        basis = PartitionedBasis.with_slack_basis(network, n_rows, factorization)
        size, rest = basis.n_variables, np.zeros(n_rows + network.n_nodes)
        super().__init__(
            basis,
            x=np.concatenate([functions.start.x, rest]),
            lower=np.concatenate([network.lower, rest]),
            upper=np.concatenate([network.upper, rest]),
            rhs=np.concatenate([network.supply, rest[:n_rows]]),
            flow_unit=functions.flow_unit,
            bound_tolerance=min(BOUND_TOLERANCE, TOL_SHARE * tol) * _range_share(functions),
        )
        self._bind(
            null_space=NullSpace(basis),
            row_scale=np.ones(n_rows),
            **{name: np.zeros(size) for name in ("gradient", "typical_slope", "scratch")},
        )

    @property
    def slacks(self) -> slice:
        """Where the slacks are among the variables."""
        return slice(self.basis.n_arcs, self.basis.n_arcs + self.basis.n_rows)

    @property
    def row_prices(self) -> Floats:
        """The side rows' prices, in the user's units."""
        return self.prices[self.basis.n_nodes :] * self.row_scale

    def linearize(self, functions: Functions, point: Point, *, rescale: bool = True) -> None:
        """Make the side rows those of eq. 18-19 at ``point``. The basis is left to refactor."""
        if rescale:
            limits = functions.lower, functions.upper, functions.is_nonlinear
            self._choose_scales(point.jacobian, point.activity, *limits)
            self.reset_bounds(functions)
        self.basis.set_side(point.jacobian, row_scale=self.row_scale, refactor=False)
        self._set_offsets(point.jacobian, point.x, point.activity, functions.is_nonlinear)

    @kernel
    def _choose_scales(
        self, side: SparseRows, activity: Floats, lower: Floats, upper: Floats, is_nonlinear: Flags
    ) -> None:
        """Make each row's largest entry near 1 or, if it has none, its violation a typical flow."""
        row_maxima(side, self.scratch)
        for row in range(side.n_rows):
            excess = max(lower[row] - activity[row], activity[row] - upper[row])
            size = self.scratch[row] or excess / self.flow_size
            if is_nonlinear[row] and size > 0.0 and -excess < NO_BOUND:
                size = max(size, -excess / (WIDEST_ROOM * self.flow_size))
            if 1e-150 < size < 1e150 and not LOW_ROW < size * self.row_scale[row] < HIGH_ROW:
                scale = 2.0 ** -math.floor(math.log2(size) + 0.5)
                self.x[side.n_columns + row] *= scale / self.row_scale[row]
                self.rhs[self.basis.n_nodes + row] *= scale / self.row_scale[row]
                self.row_scale[row] = scale

    @kernel
    def _set_offsets(
        self, side: SparseRows, x: Floats, activity: Floats, is_nonlinear: Flags
    ) -> None:
        for row in range(side.n_rows):
            if is_nonlinear[row]:
                offset = side.row_dot(row, x) - activity[row]
                self.rhs[self.basis.n_nodes + row] = offset * self.row_scale[row]

    def reset_bounds(self, functions: Functions) -> None:
        """Put the problem's own bounds in force."""
        arcs, slacks, domain = slice(self.basis.n_arcs), self.slacks, functions.domain
        self.lower[arcs], self.lower[slacks] = domain.lower, functions.lower * self.row_scale
        self.upper[arcs], self.upper[slacks] = domain.upper, functions.upper * self.row_scale
        self.lower[slacks.stop :] = self.upper[slacks.stop :] = 0.0

    @kernel
    def apply_trust_region(self, center: Floats, size: Floats, radius: float) -> None:
        """Narrow the arcs' bounds to within ``radius * size`` of ``center``."""
        for j in range(len(size)):
            self.lower[j] = max(self.lower[j], center[j] - radius * size[j])
            self.upper[j] = min(self.upper[j], center[j] + radius * size[j])

    @kernel
    def follow_rows(self, activity: Floats) -> None:
        """Give each slack its row's value, unless it is on a bound: an active row stays active."""
        for row in range(len(activity)):
            j = self.basis.n_arcs + row
            if self.lower[j] + self.tolerance < self.x[j] < self.upper[j] - self.tolerance:
                self.x[j] = activity[row] * self.row_scale[row]

    def set_gradient(self, gradient: Floats) -> None:
        """Make this, with zeros for the variables that it leaves out, the model's gradient."""
        self.gradient[: len(gradient)], self.gradient[len(gradient) :] = gradient, 0.0

    def price_gradient(self, gradient: Floats, scales: CostScales) -> float:
        """Start a model at the current point with this gradient, and price it."""
        self.update_scales()
        self.set_gradient(gradient)
        self._set_cost_scales(scales.slope, scales.attainable, scales.noise, scales.block)
        return self.price_model()

    @kernel
    def _set_cost_scales(self, slope: Floats, floor: Floats, noise: Floats, block: Ints) -> None:
        """The rounding in a basic variable's slope spreads, by the prices, through its block."""
        spread = self.scratch
        for j in range(len(block)):
            self.typical_slope[j], self.cost_floor[j], spread[j] = slope[j], floor[j], 0.0
            if abs(self.bound_prices[j]) > DIVERGED_PRICE * slope[j]:
                self.bound_prices[j] = 0.0
        for variables in self.basis.tree.arc, self.basis.non_key:
            for j in variables:
                if j < len(block):
                    lost = noise[j] + SLOPE_NOISE * abs(self.gradient[j])
                    spread[block[j]] = max(spread[block[j]], lost)
        for j in range(len(block)):
            self.cost_noise[j] = max(noise[j], spread[block[j]])

    def curvature_scale(self) -> Floats:
        """A typical cost over a typical flow, in the block of each arc and slack."""
        return self.typical_slope[: self.basis.tree.n_arcs] / self.flow_size

    @kernel
    def objective_noise(self, evaluated: Floats) -> float:
        """How far the objective at ``evaluated`` may be from that at ``x``, rounding included."""
        total = 0.0
        for j in range(len(evaluated)):
            total += abs(self.gradient[j]) * (
                VALUE_NOISE * abs(self.x[j]) + abs(self.x[j] - evaluated[j])
            )
        return total

    @kernel
    def steepest_slope(self) -> float:
        """The largest reduced cost that pays, over the least scale that it may have."""
        steepest = 0.0
        for j in range(self.basis.tree.n_arcs):
            if self.dual_infeasibility[j] > 0.0:
                steepest = max(steepest, abs(self.reduced[j]) / self.cost_floor[j])
        return steepest

    def price_model(self) -> float:
        """``price`` for the model's gradient and the bounds in force."""
        return self.price(self.gradient)

    def choose_basis(self, weights: Floats, least: float = 0.0) -> None:
        """Build the basis from the heaviest variables. Q takes none of ``least`` weight or less."""
        is_heaviest = weights == weights.max(initial=0.0)  # most are, and need no sorting
        rest = np.flatnonzero(~is_heaviest)
        order = np.concatenate([np.flatnonzero(is_heaviest), rest[np.argsort(-weights[rest])]])
        self.basis.select(order, (weights * (weights > least))[order], POOR_PIVOT)

    def room(self) -> Floats:
        """Each variable's distance from its nearer bound, in typical flows, from 0 to 1."""
        return np.clip(np.minimum(self.x - self.lower, self.upper - self.x) / self.flow_size, 0, 1)

    def is_inside(self) -> Flags:
        """The variables that are on no bound."""
        return np.minimum(self.x - self.lower, self.upper - self.x) > self.tolerance

    def superbasics(self) -> Ints:
        """The variables outside the basis that are on no bound."""
        found = np.empty(len(self.x), np.int64)
        return found[: self._find_superbasics(found)]

    @kernel
    def _find_superbasics(self, found: IntsOut) -> int:
        count = 0
        for j in range(self.basis.tree.n_arcs):
            inside = self.lower[j] + self.tolerance < self.x[j] < self.upper[j] - self.tolerance
            found[count] = j
            count += inside and not self.basis.is_basic(j)
        return count


def _range_share(functions: Functions) -> float:
    """The share of a typical flow that is free to vary, if most variables have a range."""
    width = functions.domain.width
    if 2 * np.isfinite(width).sum() <= len(width):
        return 1.0
    return min(WIDEST_FLOW * typical_magnitude(width) / functions.flow_unit, 1.0)
