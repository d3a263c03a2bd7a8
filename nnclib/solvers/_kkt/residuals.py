"""The KKT conditions, recomputed from the user's own unscaled data and from no basis."""

from dataclasses import dataclass

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, largest_magnitude
from nnclib.solvers._evaluation.functions import Functions, Point

# A nonlinear row is judged against its own terms, down to this share of a typical flow.
NONLINEAR_FLOOR = 1e-3
# A reduced cost is rounding below this share of the largest price.
KKT_NOISE = 3e-14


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

    @property
    def primal_residual(self) -> float:
        """The worst relative violation of a balance or a side row."""
        return max(self.linear_residual, self.nonlinear_residual)

    @property
    def kkt_error(self) -> float:
        """The larger residual."""
        return max(self.primal_residual, self.dual_residual)


def primal_residuals(
    functions: Functions, point: Point, flow_size: float, row_floor: Floats
) -> tuple[float, float]:
    """The linear and nonlinear residuals of ``assess``, which need no prices and no objective."""
    prices = np.zeros(functions.problem.network.n_nodes + 1), np.zeros(len(row_floor))
    ignored = np.zeros(len(point.x))
    found = _check_constraints(
        functions, point, *prices, flow_size, row_floor, 0.0, ignored, ignored
    )
    return found[:2]


def _check_constraints(
    functions: Functions,
    point: Point,
    potential: Floats,
    row_prices: Floats,
    flow_size: float,
    row_floor: Floats,
    nearness: float,
    reduced: Floats,
    size: Floats,
) -> tuple[float, float, float]:
    network = functions.problem.network
    outflow, largest = np.zeros((2, len(potential)))
    arcs = network.tail, network.head, network.supply, point.x
    balance = _check_network(*arcs, potential, flow_size, outflow, largest, reduced, size)
    rows = point.jacobian, point.activity, functions.lower, functions.upper, functions.is_nonlinear
    linear, nonlinear, largest_price = _check_rows(
        *rows, point.x, row_prices, row_floor, flow_size, nearness, reduced, size
    )
    return max(balance, linear), nonlinear, largest_price


def assess(
    functions: Functions,
    point: Point,
    node_prices: Floats,
    row_prices: Floats,
    flow_size: float,
    cost_floor: Floats,
    noise: Floats,
    row_floor: Floats,
    nearness: float,
    basic: Ints,
) -> Iterate:
    """Measure each residual against the terms that make it up.

    A variable within ``nearness`` of its size from a bound, or a row that near, is on it.
    """
    network, x, gradient = functions.problem.network, point.x, point.gradient
    reduced, size = gradient.copy(), np.abs(gradient)
    potential = np.concatenate([node_prices, [0.0]])  # the outside comes last, as node -1
    linear, nonlinear, _ = _check_constraints(
        functions, point, potential, row_prices, flow_size, row_floor, nearness, reduced, size
    )
    floor, noise = cost_floor, noise + KKT_NOISE * size
    np.maximum(np.minimum(size, largest_magnitude(gradient), out=size), floor, out=size)
    dual = _check_costs(x, network.lower, network.upper, reduced, size, flow_size, nearness, noise)
    dual = dual if point.is_finite else np.inf
    return Iterate(point, node_prices, row_prices, reduced, linear, nonlinear, dual, basic)


@kernel
def _check_costs(
    x: Floats,
    lower: Floats,
    upper: Floats,
    reduced: Floats,
    size: Floats,
    flow_size: float,
    nearness: float,
    noise: Floats,
) -> float:
    """Return the worst relative reduced cost of an arc that has room to exploit it."""
    worst = 0.0
    for arc in range(len(x)):
        if not abs(reduced[arc]) - noise[arc] <= worst * size[arc]:
            room = x[arc] - lower[arc] if reduced[arc] > 0.0 else upper[arc] - x[arc]
            if not abs(reduced[arc]) < np.inf:
                return np.inf
            if room > nearness * min(max(abs(x[arc]), 1e-3 * flow_size), flow_size):
                worst = (abs(reduced[arc]) - noise[arc]) / size[arc]
    return worst


@kernel
def _check_network(
    tail: Ints,
    head: Ints,
    supply: Floats,
    x: Floats,
    potential: Floats,
    flow_size: float,
    outflow: FloatsOut,
    largest: FloatsOut,
    reduced: FloatsOut,
    size: FloatsOut,
) -> float:
    """Return the worst imbalance, and take the node prices out of ``reduced``."""
    for arc in range(len(x)):
        if tail[arc] != head[arc]:
            for node, sign in (tail[arc], 1.0), (head[arc], -1.0):
                outflow[node] += sign * x[arc]
                largest[node] = max(largest[node], abs(x[arc]))
                reduced[arc] -= sign * potential[node]
        size[arc] += abs(potential[tail[arc]]) + abs(potential[head[arc]])
    worst = 0.0
    for node in range(len(supply)):
        error = abs(outflow[node] - supply[node]) / max(largest[node], abs(supply[node]), flow_size)
        worst = max(worst, error) if error < np.inf else np.inf
    return worst


@kernel
def _check_rows(
    jacobian: SparseRows,
    activity: Floats,
    lower: Floats,
    upper: Floats,
    is_nonlinear: Flags,
    x: Floats,
    prices: FloatsOut,
    row_floor: Floats,
    flow_size: float,
    nearness: float,
    reduced: FloatsOut,
    size: FloatsOut,
) -> tuple[float, float, float]:
    """Return the worst linear and nonlinear violations and the largest price, as on an arc.

    The price of a row that is off the bound it belongs to becomes 0, so that whatever it was
    balancing shows in ``reduced``.
    """
    linear = nonlinear = largest = 0.0
    for row in range(jacobian.n_rows):
        least = flow_size * (NONLINEAR_FLOOR if is_nonlinear[row] else 1.0)
        scale = max(abs(activity[row]), row_floor[row])
        for at in range(jacobian.start[row], jacobian.start[row + 1]):
            scale = max(scale, abs(jacobian.value[at]) * max(abs(x[jacobian.index[at]]), least))
        excess = max(lower[row] - activity[row], activity[row] - upper[row], 0.0)
        error = excess / max(scale, excess, 1e-300) if abs(activity[row]) < np.inf else np.inf
        if is_nonlinear[row]:
            nonlinear = max(nonlinear, error)
        else:
            linear = max(linear, error)
        gap = activity[row] - lower[row] if prices[row] > 0.0 else upper[row] - activity[row]
        if gap > nearness * scale and lower[row] < upper[row]:
            prices[row] = 0.0
        for at in range(jacobian.start[row], jacobian.start[row + 1] if prices[row] else 0):
            term = prices[row] * jacobian.value[at]
            reduced[jacobian.index[at]] -= term
            size[jacobian.index[at]] += abs(term)
            largest = max(largest, abs(term))
    return linear, nonlinear, largest
