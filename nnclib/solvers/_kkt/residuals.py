"""How far an iterate is from the KKT conditions, by the solver's own scales.

The final check takes the user's 1 as a floor, which says nothing about a problem in tiny units.
These measures depend on no unit, and an optimum must satisfy both.
"""

from dataclasses import dataclass

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.solvers._evaluation.functions import Point, lazy
from nnclib.solvers._kkt.check import KKTResiduals, check_kkt, row_scales
from nnclib.solvers._kkt.cost_scales import PRICE_NOISE, CostScales
from nnclib.solvers._kkt.terms import active_prices, cost_terms, row_terms, usable, worst_ratio

# A nonlinear row is judged against its own terms, down to this share of a typical flow.
NONLINEAR_FLOOR = 1e-3
# A variable's size is its range, but no less than this share of its value, which rounding blurs.
RESOLUTION = 1e-6
# A solve that can get no further may end with this many times tol, if the final check passes.
ACCEPTABLE = 1e3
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


def primal_residuals(
    point: Point, flow_size: float, row_floor: Floats, share: Floats | float = 1.0
) -> tuple[float, float, Floats]:
    """The worst linear and nonlinear relative violations, and the scale of each side row.

    Each variable counts as at least its ``share`` of a typical flow.
    """
    functions, nodes = point.functions, point.functions.network.n_nodes
    value = np.abs(point.x)
    limit = np.maximum(functions.domain.width, RESOLUTION * value)
    violation, scale = row_terms(point, np.minimum(np.maximum(value, share * flow_size), limit))
    scale[:nodes][scale[:nodes] == 0.0] = flow_size
    violation[:nodes] -= functions.dust / functions.node_unit
    violation[nodes:] -= functions.dust * ((scale[nodes:] == 0.0) | ~functions.is_nonlinear)
    if not functions.nonlinear:
        return _worst(violation, scale), 0.0, scale[nodes:]
    size = np.minimum(np.maximum(value, NONLINEAR_FLOOR * flow_size * share), limit)
    size[functions.domain.lower == functions.domain.upper] *= NONLINEAR_FLOOR  # mere constants
    rows = nodes + np.flatnonzero(functions.is_nonlinear)
    scale[rows] = np.maximum(row_terms(point, size)[1][nodes:], row_floor)[functions.is_nonlinear]
    nonlinear, violation[rows] = _worst(violation[rows], scale[rows]), 0.0
    return _worst(violation, scale), nonlinear, scale[nodes:]


def _worst(violation: Floats, scale: Floats) -> float:
    """A row with no slope is as far off as a row can be, which counts as 1."""
    return worst_ratio(violation, np.maximum(scale, violation))


def assess(
    point: Point,
    node_prices: Floats,
    row_prices: Floats,
    basic: Ints,
    flow_size: float,
    row_floor: Floats,
    costs: CostScales,
    tol: float,
) -> Iterate:
    """Measure each residual against the terms that make it up, or the floor where those vanish."""
    # A block of small variables does not borrow the size of an unrelated block of large ones.
    largest = _largest_in_block(point.x, costs.block)
    overall = largest.max(initial=0.0)
    share = np.maximum(largest / overall, RESOLUTION) if overall else 1.0
    linear, nonlinear, row_scale = primal_residuals(point, flow_size, row_floor, share)
    row_scale = np.minimum(row_scale, row_scales(row_scale, tol))  # as the final check will
    row_prices = active_prices(point, row_prices, tol * row_scale)
    reduced, terms, level = cost_terms(point, node_prices, row_prices)
    size = np.clip(np.abs(point.x), NONLINEAR_FLOOR * flow_size, flow_size)
    excess = usable(point, reduced, tol * np.minimum(size, point.functions.domain.width))
    excess -= costs.noise[: len(terms)] + PRICE_NOISE * (level + terms)
    # Multipliers that grow and cancel must not excuse everything.
    scale = np.minimum(terms, _largest_in_block(point.gradient, costs.block))
    dual = worst_ratio(excess, np.maximum(scale, costs.floor[: len(terms)]))
    dual = dual if point.is_finite else np.inf
    return Iterate(point, node_prices, row_prices, reduced, linear, nonlinear, dual, basic, tol)


def _largest_in_block(values: Floats, block: Ints) -> Floats:
    _fill_maxima(values, block, largest := np.zeros(len(block)))
    return largest[block[: len(values)]]


@kernel
def _fill_maxima(values: Floats, block: Ints, largest: FloatsOut) -> None:
    for j in range(len(values)):
        largest[block[j]] = max(largest[block[j]], abs(values[j]))
