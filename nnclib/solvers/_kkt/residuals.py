"""How far an iterate is from the KKT conditions, by the solver's own scales.

The final check takes the user's 1 as a floor, which says nothing about a problem in tiny units.
These measures depend on no unit, and an optimum must satisfy both.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.functions import Point, lazy
from nnclib.solvers._kkt.check import KKTResiduals, check_kkt, row_scales
from nnclib.solvers._kkt.cost_scales import SLOPE_NOISE, CostScales
from nnclib.solvers._kkt.terms import active_prices, cost_terms, row_terms

# A nonlinear row is judged against its own terms, down to this share of a typical flow.
NONLINEAR_FLOOR = 1e-3
# A variable's size is its range, but no less than this share of its value, which rounding blurs.
RESOLUTION = 1e-6
# A solve that can get no further may end with this many times tol, if the final check passes.
ACCEPTABLE = 10.0
# Within this many times tol, a point counts as near a solution.
NEAR = 1e3
# Convergence is quadratic, so one more iteration is spent to get the rows this far within tol.
POLISH = 1e-3


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point with prices and basic variables, and how far they are from the KKT conditions."""

    point: Point
    node_prices: Floats
    row_prices: Floats
    reduced_costs: Floats
    linear_residual: float
    nonlinear_residual: float
    dual_residual: float
    basic: Ints
    tol: float

    @property
    def primal_residual(self) -> float:
        """The worst relative violation of a balance or a side row."""
        return max(self.linear_residual, self.nonlinear_residual)

    @property
    def kkt_error(self) -> float:
        """The larger residual."""
        return max(self.primal_residual, self.dual_residual)

    @lazy
    def checked(self) -> KKTResiduals:
        """What the final check finds."""
        node_prices = self.node_prices / self.point.functions.node_unit
        return check_kkt(self.point.unscaled, node_prices, self.row_prices, self.tol)

    @property
    def is_acceptable(self) -> bool:
        """Whether it may be called optimal, once no step improves on it."""
        return self.kkt_error <= ACCEPTABLE * self.tol and max(self.checked[:2]) <= self.tol

    @property
    def is_optimal(self) -> bool:
        """Whether the solve may end here."""
        return self.kkt_error <= self.tol and self.is_acceptable


class FlowScales(NamedTuple):
    """What a row's terms are measured with."""

    typical: float
    """A typical flow."""
    span: Floats
    """How far each variable can be expected to move, wherever its origin is."""
    row_floor: Floats
    """The least scale of each nonlinear row."""
    block: Ints
    """A label for each arc and slack, shared by those that constraints connect."""


def primal_residuals(point: Point, flows: FlowScales) -> tuple[float, float, Floats]:
    """The worst linear and nonlinear relative violations, and the scale of each side row."""
    functions, (size, curved_size) = point.functions, np.empty((2, len(point.x)))
    ranges, work = (functions.domain.width, flows.span), np.zeros(len(flows.block))
    _fill_sizes(point.x, *ranges, flows.typical, flows.block, size, curved_size, work)
    violation, scale = row_terms(point, size)
    nodes = functions.network.n_nodes
    balances = _worst_balance(violation, scale, functions.dust, functions.node_unit, flows.typical)
    rows = point.jacobian, functions.is_nonlinear, curved_size, flows.row_floor, functions.dust
    linear, nonlinear = _worst_rows(*rows, violation[nodes:], row_scale := scale[nodes:])
    return max(balances, linear), nonlinear, row_scale


def assess(
    point: Point,
    node_prices: Floats,
    row_prices: Floats,
    basic: Ints,
    flows: FlowScales,
    costs: CostScales,
    tol: float,
) -> Iterate:
    """Measure each residual against the terms that make it up, or the floor where those vanish."""
    linear, nonlinear, row_scale = primal_residuals(point, flows)
    row_scale = np.minimum(row_scale, row_scales(row_scale, tol))  # as the final check will
    row_prices = active_prices(point, row_prices, tol * row_scale)
    reduced, terms, level = cost_terms(point, node_prices, row_prices)
    network, dual = point.functions.network, np.inf
    if point.is_finite:
        room = point.x, network.lower, network.upper, flows.span, flows.typical, tol
        scales = costs.floor, costs.noise, costs.block, np.zeros(len(costs.block))
        dual = _worst_cost(*room, point.gradient, reduced, terms, level, *scales)
    return Iterate(point, node_prices, row_prices, reduced, linear, nonlinear, dual, basic, tol)


@kernel
def _fill_sizes(
    x: Floats,
    width: Floats,
    span: Floats,
    flow_size: float,
    block: Ints,
    size: FloatsOut,
    curved_size: FloatsOut,
    largest: FloatsOut,
) -> None:
    """What each variable counts as in a linear row, and in a nonlinear one."""
    overall = _fill_maxima(x, block, largest)
    for j in range(len(x)):
        # A block of small variables does not borrow the size of an unrelated block of large ones.
        least = flow_size * (max(largest[block[j]] / overall, RESOLUTION) if overall else 1.0)
        value = abs(x[j])
        size[j] = min(max(value, least), max(width[j], RESOLUTION * value))
        curved_size[j] = min(max(value, NONLINEAR_FLOOR * least), max(span[j], RESOLUTION * value))


@kernel
def _worst_balance(
    violation: Floats, terms: Floats, dust: float, node_unit: Floats, flow_size: float
) -> float:
    worst = 0.0
    for node in range(len(node_unit)):
        excess = violation[node] - dust / node_unit[node]
        worst = max(worst, _ratio(excess, max(terms[node] or flow_size, excess)))
    return worst


@kernel
def _worst_rows(
    jacobian: SparseRows,
    is_nonlinear: Flags,
    curved_size: Floats,
    floor: Floats,
    dust: float,
    violation: Floats,
    scale: FloatsOut,
) -> tuple[float, float]:
    """Give each nonlinear row its own scale. A row with no slope is off by 1, the most there is."""
    linear = nonlinear = 0.0
    for row in range(jacobian.n_rows):
        excess = violation[row] - (0.0 if is_nonlinear[row] and scale[row] else dust)
        if is_nonlinear[row]:
            terms = 0.0
            for at in range(jacobian.start[row], jacobian.start[row + 1]):
                terms += abs(jacobian.value[at]) * curved_size[jacobian.index[at]]
            scale[row] = max(terms, floor[row])
            nonlinear = max(nonlinear, _ratio(excess, max(scale[row], excess)))
        else:
            linear = max(linear, _ratio(excess, max(scale[row], excess)))
    return linear, nonlinear


@kernel
def _worst_cost(
    x: Floats,
    lower: Floats,
    upper: Floats,
    span: Floats,
    flow_size: float,
    tol: float,
    gradient: Floats,
    reduced: Floats,
    terms: Floats,
    level: Floats,
    floor: Floats,
    noise: Floats,
    block: Ints,
    largest: FloatsOut,
) -> float:
    """The largest relative reduced cost that a variable has room to exploit."""
    worst = 0.0
    _fill_maxima(gradient, block, largest)
    for j in range(len(x)):
        size = min(max(abs(x[j]), NONLINEAR_FLOOR * flow_size), flow_size, span[j])
        room = x[j] - lower[j] if reduced[j] > 0.0 else upper[j] - x[j]
        excess = abs(reduced[j]) * (room > tol * size)
        # Multipliers that grow and cancel must not excuse everything, by their size or rounding.
        ceiling = max(largest[block[j]], floor[j])
        excess -= noise[j] + min(SLOPE_NOISE * (level[j] + terms[j]), tol * ceiling)
        worst = max(worst, _ratio(excess, min(max(terms[j], floor[j]), ceiling)))
    return worst


@inline_kernel
def _ratio(excess: float, scale: float) -> float:
    """``excess / scale``, or 0 if there is no excess. It is infinite in place of NaN."""
    if excess <= 0.0:
        return 0.0
    return excess / scale if excess / scale < np.inf else np.inf


@inline_kernel
def _fill_maxima(values: Floats, block: Ints, largest: FloatsOut) -> float:
    """The largest magnitude in each block, and of all."""
    overall = 0.0
    for j in range(len(values)):
        largest[block[j]] = max(largest[block[j]], abs(values[j]))
        overall = max(overall, abs(values[j]))
    return overall
