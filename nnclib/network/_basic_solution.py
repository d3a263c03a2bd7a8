"""A point, its basis and its prices: the state of a simplex or an active-set method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.block import Block, FixedFloats
from nnclib._jit.kernel import kernel, separate_kernel
from nnclib.linalg import (
    SparseRows,
    SparseVector,
    add_matrices,
    largest_magnitude,
    typical_magnitude,
)
from nnclib.network._graph import OUTSIDE
from nnclib.network._partitioned import PartitionedBasis

# How far past a bound a variable may be, in typical flows. The ratio test spends this on pivots.
BOUND_TOLERANCE = 1e-10
# No flow can be trusted below this share of the largest,
FLOW_NOISE = 1e-14
# nor a reduced cost below this share of its terms.
PRICE_NOISE = 1e-14
# The prices are refined if they leave a basic variable this share of its reduced cost's scale.
INEXACT_PRICES = 1e-8
# However it is tightened, the tolerance stays above the last digit of the largest flow.
LAST_DIGIT = 2e-16
# Curvature this far below its terms is rounding: the direction is flat.
FLAT = 1e-13
# A reduced cost is divided by its scale, which therefore stays above this.
LEAST_SCALE = 1e-300


class BasicSolution(Block):
    """A point of ``M x = rhs`` and ``lower <= x <= upper``, with its basis and its prices.

    M is the matrix of ``basis``. ``x`` and its bounds have an entry for each of its variables,
    and the bounds of the artificial arcs are 0. ``rhs`` is the supplies, then a zero or an offset
    for each side row. All four are copied, and may then be changed in place. A variable outside
    the basis is nonbasic if it is on a bound and superbasic if not, so no set is stored.

    A variable may be ``bound_tolerance`` typical flows past a bound. A typical flow is measured
    on ``x``, but is at least ``flow_unit``, by default the size of what ``rhs`` and bounds force.

    >>> from nnclib import Network
    >>> basis = PartitionedBasis(Network(tail=[0, 0], head=[-1, -1], supply=[3]))
    >>> solution = BasicSolution(basis, [0, 1, 0], [0, 0, 0], [9, 9, 0], rhs=[3])
    >>> solution.compute_basic_values()
    >>> solution.price([4, 3, 0]), solution.x, solution.reduced[:2]
    (0.25, array([2., 1., 0.]), array([ 0., -1.]))
    """

    basis: PartitionedBasis
    x: Floats
    lower: Floats
    upper: Floats
    rhs: Floats
    hessian: SparseRows
    """That of the objective, by variable. It is zero until ``set_hessian``."""
    product: SparseVector
    """``H d``, after ``curvature_along(d)``."""
    prices: Floats
    """Those of the nodes, then those of the side rows."""
    reduced: Floats
    """The reduced costs."""
    reduced_cost_scale: Floats
    """The size of the terms that make up each reduced cost, and at most the largest cost."""
    cost_floor: Floats
    """By variable, the least that this scale may be. It is 0 until you fill it in."""
    cost_noise: Floats
    """By variable, the error in the cost. A reduced cost within it, or rounding, counts as 0."""
    dual_infeasibility: Floats
    """A reduced cost over its scale, if the variable is free to move the way that pays, or 0."""
    bound_prices: FixedFloats
    """The reduced cost that each basic variable keeps, after ``keep_bound_prices``."""
    has_bound_prices: bool
    """Whether any of those is not 0."""
    superbasic_residual: float
    """The largest dual infeasibility of a variable between its bounds."""
    nonbasic_residual: float
    """The largest dual infeasibility of a variable on a bound."""
    flow_size: float
    """A typical flow."""
    tolerance: float
    """How far past a bound a variable may be, in the units of ``x``."""
    _flow_unit: float
    _bound_tolerance: float
    _flow_noise: float
    _work: Floats
    _residual: Floats

    def __init__(
        self,
        basis: PartitionedBasis,
        x: Any,
        lower: Any,
        upper: Any,
        rhs: Any,
        *,
        flow_unit: float | None = None,
        bound_tolerance: float = BOUND_TOLERANCE,
    ) -> None:
        if not isinstance(basis, PartitionedBasis):
            raise TypeError(f"basis must be a PartitionedBasis, not {type(basis).__name__}")
        size, n_equations = basis.n_variables, basis.n_nodes + basis.n_rows
        self._bind(
            basis=basis,
            hessian=SparseRows.allocate(size, size, 0),
            product=SparseVector(size),
            _flow_noise=FLOW_NOISE,
            _bound_tolerance=bound_tolerance,
            **{name: np.zeros(size) for name in _BY_VARIABLE},
            **{name: np.zeros(n_equations) for name in ("rhs", "prices", "_residual")},
        )
        self._load(x, lower, upper, rhs)
        if flow_unit is None:
            forced = self.rhs, self.lower[self.lower > 0], self.upper[self.upper < 0]
            flow_unit = typical_magnitude(np.concatenate(forced)) or 1.0
        if not (flow_unit > 0 and bound_tolerance >= 0):
            raise ValueError("flow_unit must be above 0, and bound_tolerance at least 0")
        self._bind(_flow_unit=flow_unit)
        self.update_scales()

    @kernel
    def _load(self, x: Floats, lower: Floats, upper: Floats, rhs: Floats) -> None:
        if not (len(x) == len(lower) == len(upper) == len(self.x) and len(rhs) == len(self.rhs)):
            raise ValueError(
                "BasicSolution: x and its bounds need n_variables entries, and rhs n_nodes + n_rows"
            )
        if not (largest_magnitude(x) < np.inf and largest_magnitude(rhs) < np.inf):
            raise ValueError("BasicSolution: x or rhs holds an entry that is not finite")
        for j in range(len(x)):
            if not (lower[j] <= upper[j] and lower[j] < np.inf and upper[j] > -np.inf):
                raise ValueError("BasicSolution: a variable's bounds admit no value")
            if j >= self.basis.tree.n_arcs and not lower[j] == upper[j] == 0.0:
                raise ValueError("BasicSolution: the bounds of the artificial arcs must be 0")
            self.x[j], self.lower[j], self.upper[j] = x[j], lower[j], upper[j]
        for row in range(len(rhs)):
            self.rhs[row] = rhs[row]

    def set_hessian(self, terms: Sequence[Any]) -> None:
        """Make ``hessian`` the sum of a list of symmetric matrices, each padded with zeros."""
        if not isinstance(terms, list | tuple):
            raise TypeError(f"terms must be a list of matrices, not {type(terms).__name__}")
        self._bind(hessian=add_matrices(terms, len(self.x)))

    def tighten(self, factor: float) -> None:
        """Multiply ``tolerance`` by a factor between 0 and 1, as far as rounding allows."""
        if not 0.0 < factor <= 1.0:
            raise ValueError(f"factor is {factor}, but must be above 0 and at most 1")
        noise = max(factor * self._flow_noise, LAST_DIGIT)
        self._bind(_bound_tolerance=factor * self._bound_tolerance, _flow_noise=noise)
        self.update_scales()

    @kernel
    def update_scales(self) -> None:
        """Fit ``flow_size`` and ``tolerance`` to the current point, in O(arcs)."""
        flows = self.x[: self.basis.n_arcs]
        self.flow_size = max(self._flow_unit, typical_magnitude(flows))
        noise = self._flow_noise * largest_magnitude(flows)
        self.tolerance = max(self._bound_tolerance * self.flow_size, noise)

    @kernel
    def compute_basic_values(self) -> None:
        """Put all but the basic variables within bounds, and solve ``M x = rhs`` for those."""
        x, residual, change = self.x, self._residual, self._work
        self.basis._ensure_factored()  # which may change the basic variables
        for j in range(len(x)):
            if not self.basis.is_basic(j):
                x[j] = min(max(x[j], self.lower[j]), self.upper[j])
        for _ in range(2):  # the second pass corrects the rounding of a large first one
            self.basis.multiply(x, residual)
            for row in range(len(residual)):
                residual[row] = self.rhs[row] - residual[row]
            self.basis.solve(residual, change)
            for j in range(len(x)):
                x[j] += change[j]
            if largest_magnitude(change) < self.flow_size:
                break
        self.update_scales()

    @kernel
    def _is_feasible(self) -> bool:
        """Whether ``x`` is within its bounds, and meets every row to the tolerance."""
        x, residual = self.x, self._residual
        for j in range(len(x)):
            if not self.lower[j] - self.tolerance <= x[j] <= self.upper[j] + self.tolerance:
                return False
        self.basis.multiply(x, residual)
        for row in range(len(residual)):
            residual[row] -= self.rhs[row]
        return largest_magnitude(residual) <= self.tolerance

    @kernel
    def price(self, cost: Floats) -> float:
        """Price a cost or a gradient, in O(nonzeros of M); return the largest dual infeasibility.

        This sets ``prices``, ``reduced``, its scale, ``dual_infeasibility`` and both residuals.
        """
        if not self.has_bound_prices:
            return self._price(cost, self.lower, self.upper, self.cost_floor, self.cost_noise)
        if len(cost) != len(self.x):
            raise ValueError("BasicSolution.price: the cost needs n_variables entries")
        self.keep_bound_prices(self.bound_prices)
        for j in range(len(cost)):
            self._work[j] = cost[j] - self.bound_prices[j]
        self.basis.solve_transpose(self._work, self.prices)
        worst = self._reduce(cost, self.lower, self.upper, self.cost_floor, self.cost_noise, True)
        for j in range(len(cost)):
            self.reduced[j] += self.bound_prices[j]
        return worst

    @separate_kernel
    def keep_bound_prices(self, reduced: Floats) -> None:
        """Let each basic variable on a bound keep this reduced cost, if its sign suits the bound.

        A degenerate point has many sets of prices, and those of a basis that is optimal in all
        else may need thousands of pivots to prove it. Given the reduced costs under prices that
        are known to be good, ``price`` finds those prices again. A variable keeps its reduced cost
        until it leaves the bound or the basis.
        """
        if len(reduced) != len(self.x):
            raise ValueError("BasicSolution: the reduced costs need n_variables entries")
        self.basis._ensure_factored()
        has_any, near = False, 2 * self.tolerance
        for j in range(len(reduced)):
            kept = 0.0
            if 0.0 < abs(reduced[j]) < np.inf and self.basis.is_basic(j):
                lower, upper = self.lower[j], self.upper[j]
                room = self.x[j] - lower if reduced[j] > 0.0 else upper - self.x[j]
                if room <= near or lower == upper:
                    kept, has_any = reduced[j], True
            self.bound_prices[j] = kept
        self.has_bound_prices = has_any

    @kernel
    def _price(
        self, cost: Floats, lower: Floats, upper: Floats, floor: Floats, noise: Floats
    ) -> float:
        self.basis.solve_transpose(cost, self.prices)
        return self._reduce(cost, lower, upper, floor, noise, False)

    @separate_kernel
    def _sum_terms(self, cost: Floats, noise: Floats) -> None:
        """Each reduced cost, the size of its terms and, in ``_work``, the rounding in it."""
        basis, prices, reduced = self.basis, self.prices, self.reduced
        tail, head, rows = basis.tree.tail, basis.tree.head, basis.rows
        size = self.reduced_cost_scale
        for j in range(len(reduced)):
            leaves = prices[tail[j]] if tail[j] != OUTSIDE else 0.0
            enters = prices[head[j]] if head[j] != OUTSIDE else 0.0
            reduced[j], size[j] = cost[j] - leaves + enters, abs(cost[j]) + abs(leaves - enters)
            self._work[j] = noise[j] + PRICE_NOISE * (abs(leaves) + abs(enters))
        for row in range(basis.n_rows):
            price = prices[basis.n_nodes + row]
            for at in range(rows.start[row], rows.start[row + 1] if price != 0.0 else 0):
                reduced[rows.index[at]] -= price * rows.value[at]
                size[rows.index[at]] += abs(price * rows.value[at])

    @separate_kernel
    def _refine_prices(self, floor: Floats, keeps_prices: bool) -> bool:
        """One step of iterative refinement, if an ill-conditioned Q has made it necessary."""
        basis, reduced, is_inexact = self.basis, self.reduced, False
        for j in basis.non_key:
            error = abs(reduced[j] - keeps_prices * self.bound_prices[j]) - self._work[j]
            is_inexact |= error > INEXACT_PRICES * max(self.reduced_cost_scale[j], floor[j])
        if is_inexact:
            for j in range(len(reduced) * keeps_prices):
                reduced[j] -= self.bound_prices[j]
            basis.solve_transpose(reduced, self._residual)
            for row in range(len(self.prices)):
                self.prices[row] += self._residual[row]
        return is_inexact

    @separate_kernel
    def _reduce(
        self, cost: Floats, lower: Floats, upper: Floats, floor: Floats, noise: Floats, keeps: bool
    ) -> float:
        """All that follows from the prices, for a basis that ``keeps`` ``bound_prices`` or not."""
        basis, x, reduced, size = self.basis, self.x, self.reduced, self.reduced_cost_scale
        count, largest_cost = basis.tree.n_arcs, largest_magnitude(cost)
        self._sum_terms(cost, noise)
        if self._refine_prices(floor, keeps):
            self._sum_terms(cost, noise)
        for variables in basis.tree.arc, basis.non_key:
            for j in variables:
                reduced[j] = 0.0
        inside, violation, near = self._work, self.dual_infeasibility, self.tolerance
        for j in range(count):  # with no branch, so that it runs in vector registers
            lost = inside[j] + PRICE_NOISE * size[j]
            size[j] = max(min(size[j], largest_cost), max(floor[j], LEAST_SCALE))
            can_fall, can_rise = x[j] > lower[j] + near, x[j] < upper[j] - near
            pays = (can_fall & (reduced[j] > lost)) | (can_rise & (reduced[j] < -lost))
            violation[j] = pays * abs(reduced[j]) / size[j]
            inside[j] = violation[j] * (can_fall & can_rise)
        self.superbasic_residual = largest_magnitude(inside[:count])
        for j in range(count):
            inside[j] -= violation[j]
        self.nonbasic_residual = largest_magnitude(inside[:count])
        return max(self.superbasic_residual, self.nonbasic_residual)

    @kernel
    def curvature_along(self, direction: SparseVector) -> float:
        """``d'Hd``, or 0 if that is rounding, in O(the rows of H that ``d`` touches)."""
        if direction.size != len(self.x):
            raise ValueError("BasicSolution: a direction needs n_variables entries")
        hessian, product, total, terms = self.hessian, self.product, 0.0, 0.0
        product.clear()
        for k in range(direction.count if hessian.start[hessian.n_rows] else 0):
            j = direction.index[k]
            for at in range(hessian.start[j], hessian.start[j + 1]):
                entry = direction.value[j] * hessian.value[at]
                product.add(hessian.index[at], entry)
                total += entry * direction.value[hessian.index[at]]
                terms += abs(entry * direction.value[hessian.index[at]])
        return total if abs(total) > FLAT * terms else 0.0


_BY_VARIABLE = [
    *("x", "lower", "upper", "reduced", "reduced_cost_scale", "dual_infeasibility"),
    *("cost_floor", "cost_noise", "bound_prices", "_work"),
]
