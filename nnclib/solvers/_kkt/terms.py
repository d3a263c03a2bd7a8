"""The two sides of each KKT equation: what is left over, and the size of what went into it."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.functions import Point


def row_terms(point: Point, size: Floats) -> tuple[Floats, Floats]:
    """For each node and then each side row: its violation, and the sum of ``|slope| * size``."""
    functions, network = point.functions, point.functions.network
    nodes = network.n_nodes
    violation, terms = np.zeros((2, nodes + len(functions.lower) + 1))  # node -1 comes last
    _balance(network.tail, network.head, network.supply, point.x, size, violation, terms)
    rows = point.jacobian, point.activity, functions.lower, functions.upper
    _rows(*rows, size, violation[nodes:], terms[nodes:])
    return violation[:-1], terms[:-1]


def cost_terms(
    point: Point, node_prices: Floats, row_prices: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each arc: its reduced cost, the sum of its terms' sizes, and that of its node prices.

    The difference of the two node prices is one term, as a level common to both means nothing.
    """
    network, (reduced, terms, level) = point.functions.network, np.empty((3, len(point.x)))
    prices = np.append(node_prices, 0.0), point.jacobian, row_prices
    _costs(network.tail, network.head, point.gradient, *prices, reduced, terms, level)
    return reduced, terms, level


def active_prices(point: Point, row_prices: Floats, nearness: Floats) -> Floats:
    """The prices, with 0 for each row that is over ``nearness`` from the bound that it prices."""
    lower, upper = point.functions.lower, point.functions.upper
    gap = np.where(row_prices > 0.0, point.activity - lower, upper - point.activity)
    return np.where((gap > nearness) & (lower < upper), 0.0, row_prices)


@kernel
def worst_ratio(values: Floats, scale: Floats) -> float:
    """The largest ``value / scale`` among the positive values. It is infinite if any is NaN."""
    worst = 0.0
    for k in range(len(values)):
        if not values[k] <= worst * scale[k] and not values[k] <= 0.0:
            ratio = values[k] / scale[k]
            worst = ratio if ratio < np.inf else np.inf
    return worst


def usable(point: Point, reduced: Floats, nearness: Floats) -> Floats:
    """The size of each reduced cost whose variable has over ``nearness`` of room to exploit it."""
    network = point.functions.network
    room = np.where(reduced > 0.0, point.x - network.lower, network.upper - point.x)
    return np.abs(reduced) * (room > nearness)


@kernel
def _balance(
    tail: Ints,
    head: Ints,
    supply: Floats,
    x: Floats,
    size: Floats,
    excess: FloatsOut,
    terms: FloatsOut,
) -> None:
    for arc in range(len(x)):
        if tail[arc] != head[arc]:
            for node, sign in (tail[arc], 1.0), (head[arc], -1.0):
                excess[node] += sign * x[arc]
                terms[node] += size[arc]
    for node in range(len(supply)):
        excess[node] = abs(excess[node] - supply[node])


@kernel
def _rows(
    jacobian: SparseRows,
    activity: Floats,
    lower: Floats,
    upper: Floats,
    size: Floats,
    excess: FloatsOut,
    terms: FloatsOut,
) -> None:
    for row in range(jacobian.n_rows):
        excess[row] = max(lower[row] - activity[row], activity[row] - upper[row], 0.0)
        if not abs(activity[row]) < np.inf:
            excess[row] = np.nan
        for at in range(jacobian.start[row], jacobian.start[row + 1]):
            terms[row] += abs(jacobian.value[at]) * size[jacobian.index[at]]


@kernel
def _costs(
    tail: Ints,
    head: Ints,
    gradient: Floats,
    potential: Floats,
    jacobian: SparseRows,
    prices: Floats,
    reduced: FloatsOut,
    terms: FloatsOut,
    level: FloatsOut,
) -> None:
    for arc in range(len(gradient)):
        leaves, enters = potential[tail[arc]], potential[head[arc]]
        reduced[arc], level[arc] = gradient[arc] - (leaves - enters), abs(leaves) + abs(enters)
        terms[arc] = abs(gradient[arc]) + abs(leaves - enters)
    for row in range(jacobian.n_rows):
        for at in range(jacobian.start[row], jacobian.start[row + 1] if prices[row] else 0):
            reduced[jacobian.index[at]] -= prices[row] * jacobian.value[at]
            terms[jacobian.index[at]] += abs(prices[row] * jacobian.value[at])
