"""Choosing a unit for each variable, so that the solvers see numbers of like size."""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib.linalg import SparseRows
from nnclib.network import Network
from nnclib.solvers._evaluation.blocks import find_blocks
from nnclib.solvers._evaluation.units import DUST, LOST_SHARE, NO_BOUND, without_dust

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
        data = network.lower, network.upper, without_dust(network.supply, dust)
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
        network, weight, anchor, group = self._network, self._weight, self._anchor, self._group
        orders, total, count = np.empty((3, len(anchor)))
        logs = np.log2(np.abs(side.value[: side.nonzeros]))
        _add_hints(group, x, weight, anchor)
        _mute_fixed(side, network.lower, network.upper, group, weight, logs)
        _bound_orders(lower, upper, self._dust, right := np.empty(len(lower)))
        _fit(side, logs, group, right, weight, anchor, orders, total, count)
        _round_orders(self._labels, len(group), count, orders, units := np.empty(len(anchor)))
        return units


@kernel
def _add_hints(group: Ints, x: Floats, weight: FloatsOut, anchor: FloatsOut) -> None:
    """Anchor the other groups to their start, or else faintly to the user's own unit."""
    for arc in range(len(x) - 1, -1, -1):
        if weight[group[arc]] == 0.0 and abs(x[arc]) > 1.0:  # a small start may stand in for 0
            weight[group[arc]], anchor[group[arc]] = WEAK_EVIDENCE, np.log2(abs(x[arc]))
    for arc in range(len(x)):
        weight[group[arc]] = weight[group[arc]] or FAINT_EVIDENCE


@kernel
def _mute_fixed(
    side: SparseRows, lower: Floats, upper: Floats, group: Ints, weight: Floats, logs: FloatsOut
) -> None:
    """A fixed arc says nothing of its network's size, but a fixed variable needs a unit too."""
    for at in range(len(logs)):
        arc = _term(side.index[at], len(group))[0]
        if lower[arc] == upper[arc] and weight[group[arc]] >= 1.0:
            logs[at] = np.nan


@inline_kernel
def _term(column: int, n_arcs: int) -> tuple[int, int]:
    """A column's arc, and the power of it: 1 for a slope and 2 for a curvature."""
    return (column, 1) if column < n_arcs else (column - n_arcs, 2)


@kernel
def _bound_orders(lower: Floats, upper: Floats, dust: float, out: FloatsOut) -> None:
    for row in range(len(lower)):
        size = abs(lower[row] if abs(lower[row]) < np.inf else upper[row])
        out[row] = np.log2(size) if size > dust else np.nan


@kernel
def _round_orders(
    labels: Ints, n_arcs: int, count: Floats, orders: FloatsOut, units: FloatsOut
) -> None:
    """Give a unit to each group that lies further than is tolerated from the usual size."""
    total = n_known = furthest = 0.0
    for group in labels[:n_arcs]:
        if count[group]:
            total, n_known = total + orders[group], n_known + 1.0
    for k in range(len(labels)):
        orders[k] = np.rint(orders[k] - total / n_known) if count[k] and n_known else 0.0
        furthest = max(furthest, abs(orders[k]))
    tolerated = CLOSE_ORDERS if furthest > WILD_ORDERS else TOLERATED_ORDERS
    for k, group in enumerate(labels):
        units[k] = 2.0 ** orders[group] if abs(orders[group]) > tolerated else 1.0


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
    side: SparseRows,
    logs: Floats,
    group: Ints,
    right: Floats,
    weight: Floats,
    anchor: Floats,
    orders: FloatsOut,
    total: FloatsOut,
    count: FloatsOut,
) -> None:
    """Fit each row's size to its terms and bound, then each group's to its rows, in turn.

    A term is a coefficient, with the logarithm ``logs``, times its ``group``'s size to a power.
    """
    start = side.start
    for k in range(len(anchor)):
        orders[k] = anchor[k]
    for _ in range(MOST_SWEEPS):
        for k in range(len(anchor)):
            total[k], count[k] = weight[k] * anchor[k], weight[k]
        for row in range(side.n_rows):
            is_side = row < len(right)
            size, terms = (right[row], 1.0) if is_side and abs(right[row]) < np.inf else (0.0, 0.0)
            for at in range(start[row], start[row + 1]):
                arc, power = _term(side.index[at], len(group))
                if abs(logs[at]) < np.inf:
                    size, terms = size + logs[at] + power * orders[group[arc]], terms + 1.0
            for at in range(start[row], start[row + 1] if terms > 1.0 else 0):
                arc, power = _term(side.index[at], len(group))
                if abs(logs[at]) < np.inf and (is_side or weight[group[arc]] < 1.0):
                    total[group[arc]] += power * (size / terms - logs[at])
                    count[group[arc]] += power**2
        moved = 0.0
        for k in range(len(anchor)):
            if count[k]:
                moved = max(moved, abs(total[k] / count[k] - orders[k]))
                orders[k] = total[k] / count[k]
        if moved < SETTLED_ORDERS:
            break
