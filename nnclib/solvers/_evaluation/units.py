"""Choosing a unit for each variable, so that the solvers see numbers of like size."""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, row_maxima, typical_magnitude
from nnclib.network import Network
from nnclib.solvers._evaluation.blocks import find_blocks

# In the user's units, a number this small is what rounding left of a difference of plain ones.
DUST = 1e-15
# So is one below this share of the largest that it is listed with.
LOST_SHARE = 1e-13
# A supply or a row's bound that is lost beside the rest of the data is dust, up to this size.
COARSEST_DUST = 1e-9
# A bound this large is meant as infinite.
NO_BOUND = 1e15
# Some bounds are far looser than the flows, so a typical flow is at most this many of the least.
LOOSENESS = 100.0
# A variable whose size is within this many binary orders of the usual one keeps its unit.
TOLERATED_ORDERS = 7
# If any is off by over the first, the user's units say little, and only the second is tolerated.
WILD_ORDERS, CLOSE_ORDERS = 14, 2
# Beside a coefficient or a range, a starting value says this much about size.
WEAK_EVIDENCE = 0.5
# The user's own unit says this much, which keeps a chain of rows from drifting.
FAINT_EVIDENCE = 0.1
# Supplies must be carried, so they outweigh any number of coefficients.
FIRM_EVIDENCE = 1e12
# The fit of the sizes ends after this many sweeps, or once none moves by this many binary orders.
MOST_SWEEPS, SETTLED_ORDERS = 60, 0.1


def dust_level(network: Network, lower: Floats, upper: Floats) -> float:
    """The size up to which a supply, a row's bound or a violation is the rounding of the data."""
    data = network.supply, network.lower, network.upper, lower, upper
    return min(max(DUST, LOST_SHARE * max(map(_largest_bound, data))), COARSEST_DUST)


@kernel
def _largest_bound(values: Floats) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value) if abs(value) < NO_BOUND else 0.0)
    return largest


def flow_unit(network: Network, side: SparseRows, lower: Floats, upper: Floats) -> float:
    """A typical flow: what supplies and bounds force, or else what the tighter bounds allow."""
    row_maxima(side, slope := np.empty(side.n_rows))
    dust = dust_level(network, lower, upper)
    lower, upper = _without_dust(lower, dust) / slope, _without_dust(upper, dust) / slope
    lower = np.concatenate([_without_dust(network.lower, DUST), lower])
    upper = np.concatenate([_without_dust(network.upper, DUST), upper])
    forced = _without_dust(network.supply, dust), lower[lower > 0], upper[upper < 0]
    if size := typical_magnitude(np.concatenate(forced)):
        return size
    bounds = np.abs(np.concatenate([lower, upper]))
    bounds = bounds[(bounds > 0) & (bounds < NO_BOUND)]
    return min(typical_magnitude(bounds), LOOSENESS * bounds.min()) if len(bounds) else 1.0


def _without_dust(values: Floats, dust: float) -> Floats:
    return np.where(np.abs(values) > dust, values, 0.0)


class UnitFit:
    """Curtis and Reid's least-squares scaling (1972), held in place by the sizes in the data.

    The arcs of a connected network must share one unit, or its matrix would not stay one of ones.
    So each such component is one group, and each plain variable another. The logarithms of the
    groups' and the rows' sizes are fitted to make every term as large as its row.
    """

    def __init__(self, network: Network, dust: float) -> None:
        empty = SparseRows.allocate(0, network.n_arcs, 0)
        labels = find_blocks(network, empty, np.ones(network.n_arcs, bool))
        self._network, self._labels, self._group = network, labels, labels[: network.n_arcs]
        self._weight, self._anchor = np.zeros((2, len(labels)))
        self._dust, work = dust, np.zeros(6 * len(labels))
        data = network.lower, network.upper, _without_dust(network.supply, dust)
        _anchor(labels, *data, self._weight, self._anchor, work)

    @property
    def is_anchored(self) -> Flags:
        """The variables to which supplies and ranges alone give a size."""
        return self._weight[self._group] >= 1.0

    def units(self, side: SparseRows, lower: Floats, upper: Floats, x: Floats) -> Floats:
        """A power of two for each arc and then each node, given side rows and a start.

        ``side`` holds slopes and then, if it has twice the columns, curvatures. Any rows beyond
        those with bounds are parts of the objective, which size only what has no anchor.
        """
        weight, anchor, group = self._weight, self._anchor, self._group
        is_hint = (weight[group] == 0.0) & (np.abs(x) > 1.0)  # a small start may stand in for 0
        weight[group[is_hint]], anchor[group[is_hint]] = WEAK_EVIDENCE, np.log2(np.abs(x[is_hint]))
        weight[group[weight[group] == 0.0]] = FAINT_EVIDENCE
        # A fixed arc says nothing of its network's size, but a fixed variable needs a unit too.
        is_heard = (self._network.lower < self._network.upper) | (weight[group] < 1.0)
        orders, total, count = anchor.copy(), *np.empty((2, len(anchor)))
        power, arc = np.divmod(side.index[: side.nonzeros], max(len(x), 1))
        logs = np.log2(np.abs(side.value[: side.nonzeros])) / is_heard[arc]
        right = np.log2(
            np.abs(_without_dust(np.where(np.isfinite(lower), lower, upper), self._dust))
        )
        _fit(side.start, logs, power + 1, group[arc], right, weight, anchor, orders, total, count)
        is_known = count[group] > 0
        if not is_known.any():
            return np.ones(len(orders))
        orders = np.where(count > 0, np.round(orders - orders[group[is_known]].mean()), 0.0)
        tolerated = CLOSE_ORDERS if np.abs(orders).max() > WILD_ORDERS else TOLERATED_ORDERS
        return np.exp2(np.where(np.abs(orders) > tolerated, orders, 0.0))[self._labels]


@kernel
def _anchor(
    labels: Ints,
    lower: Floats,
    upper: Floats,
    supply: Floats,
    weight: FloatsOut,
    anchor: FloatsOut,
    work: FloatsOut,
) -> None:
    """Give each group the size of its supplies or of its ranges, whichever is less."""
    n, n_arcs = len(labels), len(lower)
    largest, n_members = work[:n], work[n : 2 * n]
    supplied, n_supplies = work[2 * n : 3 * n], work[3 * n : 4 * n]
    ranged, n_ranges = work[4 * n : 5 * n], work[5 * n :]
    for node in range(len(supply)):
        group = labels[n_arcs + node]
        largest[group] = max(largest[group], abs(supply[node]))
    for node in range(len(supply)):
        group = labels[n_arcs + node]
        if abs(supply[node]) > LOST_SHARE * largest[group]:
            supplied[group] += _order(supply[node])
            n_supplies[group] += 1.0
    for arc in range(n_arcs):
        group, width = labels[arc], upper[arc] - lower[arc]
        if width > max(DUST, LOST_SHARE * min(abs(lower[arc]), abs(upper[arc]))):
            n_members[group] += 1.0
            if width < NO_BOUND:
                ranged[group] += _order(width)
                n_ranges[group] += 1.0
    for group in range(n):
        if n_members[group] and (n_supplies[group] or n_ranges[group]):
            weight[group] = FIRM_EVIDENCE if n_supplies[group] else n_ranges[group]
            anchor[group] = supplied[group] / n_supplies[group] if n_supplies[group] else np.inf
            if n_ranges[group] and (
                2 * n_ranges[group] > n_members[group] or not n_supplies[group]
            ):
                anchor[group] = min(anchor[group], ranged[group] / n_ranges[group])


@kernel
def _order(value: float) -> float:
    """The binary logarithm of a magnitude, to within 0.1, read from its bits."""
    return np.float64(abs(value)).view(np.int64) / 2.0**52 - 1023.0


@kernel
def _fit(
    start: Ints,
    logs: Floats,
    power: Ints,
    group: Ints,
    right: Floats,
    weight: Floats,
    anchor: Floats,
    orders: FloatsOut,
    total: FloatsOut,
    count: FloatsOut,
) -> None:
    """Fit each row's size to its terms and bound, then each group's to its rows, in turn.

    A term is a coefficient, with the logarithm ``logs``, times its ``group``'s size to a ``power``.
    """
    for _ in range(MOST_SWEEPS):
        for k in range(len(orders)):
            total[k], count[k] = weight[k] * anchor[k], weight[k]
        for row in range(len(start) - 1):
            is_side = row < len(right)
            size, terms = (right[row], 1.0) if is_side and abs(right[row]) < np.inf else (0.0, 0.0)
            for at in range(start[row], start[row + 1]):
                if abs(logs[at]) < np.inf:
                    size, terms = size + logs[at] + power[at] * orders[group[at]], terms + 1.0
            for at in range(start[row], start[row + 1] if terms > 1.0 else 0):
                if abs(logs[at]) < np.inf and (is_side or weight[group[at]] < 1.0):
                    total[group[at]] += power[at] * (size / terms - logs[at])
                    count[group[at]] += power[at] ** 2
        moved = 0.0
        for k in range(len(orders)):
            if count[k]:
                moved = max(moved, abs(total[k] / count[k] - orders[k]))
                orders[k] = total[k] / count[k]
        if moved < SETTLED_ORDERS:
            break
