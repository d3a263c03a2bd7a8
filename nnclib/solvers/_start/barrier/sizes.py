"""The size of each variable and row, in which the barrier measures its moves and errors."""

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, largest_magnitude, typical_magnitude
from nnclib.solvers._evaluation.differences import survey
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._evaluation.units import NO_BOUND
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.iterate import BarrierIterate

# The reach, which sizes an arc without a range, is this many typical ranges, and at most this many
# typical flows.
REACH, FARTHEST_REACH = 3.0, 30.0
# Where no arc has a range, it is at least this share of the largest supply.
SUPPLY_SHARE = 0.3
# A range counts for at most this many reaches, or this many times what the arc's rows carry.
WIDEST_RANGE, LOCAL_REACH = 10.0, 2.0
# A range of over this many typical flows says nothing of its rows.
NO_RANGE = 1e6
# The terms of a nonlinear row stray together, so its size is at least their sum over this.
LONG_ROW = 30.0
# To size a variable by its rows, they are read this share of the others' sizes from the start.
READING_STEP = 0.1
# Its equation may be all but flat, so it keeps this share of the room that inequalities leave it.
ROOM_SHARE = 1e-2


def arc_sizes(qp: ActiveSetQP, x: Floats) -> Floats:
    """How far each arc may be expected to move from ``x``.

    A range that starts from 0 is often loose, and nonlinear rows may be wild in the middle of it,
    as a plant's curves are at half its spill limit. Such an arc takes the size of its neighbours
    in balances. An inequality says nothing: a reserve row sums the least unit with the largest.
    Nor may a side row alone take an open arc past the reach: a short line's voltage drop allows it
    any flow.
    """
    workspace, functions, domain = qp.workspace, qp.functions, qp.functions.domain
    basis, flow = workspace.basis, max(workspace.flow_size, functions.likely_flow())
    reach = min(max(REACH * typical_magnitude(domain.width), flow), FARTHEST_REACH * flow)
    ranges = np.where(domain.width < NO_RANGE * flow, domain.width, 0.0)
    if not ranges.any():  # any arc may have to carry a whole supply
        reach = max(reach, SUPPLY_SHARE * largest_magnitude(functions.network.supply))
    side, lower, upper = functions.linear_rows()
    carried, allowed = np.full((2, len(ranges)), np.inf)
    _limit_by_rows(basis.tree.incidence, workspace.rhs[: basis.n_nodes], ranges, carried)
    _limit_by_rows(side, np.where(lower == upper, lower, np.inf), ranges, allowed)
    is_telling = (allowed <= reach) | (ranges > 0.0) | (carried < np.inf)
    carried = np.where(is_telling, np.minimum(carried, allowed), carried)
    carried = np.maximum(carried, np.append(functions.network.supply, 0.0)[functions.network.tail])
    local = np.where(carried < np.inf, LOCAL_REACH * carried, reach)
    is_curved = np.zeros(len(ranges), bool)
    for _, span in functions.nonlinear:
        jacobian = functions.start.jacobian
        is_curved[jacobian.index[jacobian.start[span.start] : jacobian.start[span.stop]]] = True
    is_curved &= (domain.outline.lower <= 0.0) & (domain.outline.upper >= 0.0)
    plain = np.where(ranges > 0.0, np.maximum(local, WIDEST_RANGE * reach), reach)
    sizes = np.where(is_curved, local, plain)
    is_open = (carried == np.inf) & (ranges == 0.0) & (domain.width > 0.0)
    is_auxiliary = is_open & (functions.network.tail == functions.network.head)
    if is_auxiliary.any():
        _size_auxiliaries(functions, x, is_auxiliary, sizes)
    return sizes


def _size_auxiliaries(functions: Functions, x: Floats, is_auxiliary: Flags, sizes: Floats) -> None:
    """A variable with no node and no range moves no further than the rest of a row can ask.

    Either an equation defines it, as one does a lake's rise in level, or it is in one row alone,
    as the miss of a soft limit is. The rows are read some way off, since a slope at ``x`` may be
    small by chance.
    """
    domain = functions.domain
    moves = np.where(is_auxiliary, 0.0, np.minimum(sizes, domain.width))
    point = functions.at(survey(x, domain.lower, domain.upper, moves, READING_STEP)[0])
    rows, activity = point.jacobian, point.activity
    missed = np.abs(activity - activity.clip(functions.lower, functions.upper))
    is_alone = np.bincount(rows.index[: rows.nonzeros], minlength=len(x)) == 1
    is_alone &= is_auxiliary
    is_shared = is_auxiliary & ~is_alone
    in_equations = np.where(functions.lower == functions.upper, missed, np.inf)
    least = np.minimum(sizes, ROOM_SHARE * _room_in_rows(point))
    _limit_by_terms(rows, in_equations, moves, is_shared, 1, sizes)
    np.maximum(sizes, least, out=sizes)
    _limit_by_terms(rows, missed, np.where(is_shared, sizes, moves), is_alone, len(x), sizes)


def _room_in_rows(point: Point) -> Floats:
    """How far each variable alone may move before a slack row binds, or 0 if it is in none."""
    functions, terms = point.functions, point.jacobian.to_scipy().tocoo()
    room = np.minimum(point.activity - functions.lower, functions.upper - point.activity)[terms.row]
    speed = np.zeros(len(point.x))
    np.maximum.at(speed, terms.col[room > 0.0], np.abs(terms.data[room > 0.0]) / room[room > 0.0])
    return np.divide(1.0, speed, out=np.zeros(len(speed)), where=speed > 0.0)


@kernel
def _limit_by_terms(
    rows: SparseRows, missed: Floats, moves: Floats, is_sought: Flags, most: int, sizes: FloatsOut
) -> None:
    """Each row with at ``most`` so many sought terms limits them to its largest, or its miss."""
    for row in range(rows.n_rows):
        largest, count = 0.0, 0
        for at in range(rows.start[row], rows.start[row + 1]):
            term = abs(rows.value[at]) * moves[rows.index[at]]
            largest = max(largest, term) if term < np.inf else np.inf
            count += is_sought[rows.index[at]]
        if count <= most and largest > 0.0 and missed[row] < np.inf:
            for at in range(rows.start[row], rows.start[row + 1]):
                j = rows.index[at]
                size = LOCAL_REACH * max(largest, missed[row]) / abs(rows.value[at])
                if is_sought[j] and 0.0 < size < sizes[j]:
                    sizes[j] = size


@kernel
def _limit_by_rows(rows: SparseRows, forced: Floats, ranges: Floats, carried: FloatsOut) -> None:
    """A row carries what is ``forced`` through it, or the least range among its terms."""
    for row in range(len(forced)):
        least = np.inf
        for at in range(rows.start[row], rows.start[row + 1]):
            if rows.index[at] < len(ranges) and rows.value[at] * ranges[rows.index[at]] != 0.0:
                least = min(least, abs(rows.value[at]) * ranges[rows.index[at]])
        for at in range(rows.start[row], rows.start[row + 1]):
            j = rows.index[at]
            if j < len(ranges):
                carried[j] = min(carried[j], max(least, abs(forced[row])) / abs(rows.value[at]))


@kernel
def size_rows(iterate: BarrierIterate, is_nonlinear: Flags) -> None:
    """Give each row, and its slack, the size of its largest term, or more if many are curved.

    A curved row may be flat at the start, as a circle's is at 0. Its room then shows its size.
    """
    workspace, basis = iterate.workspace, iterate.workspace.basis
    for row in range(len(iterate.row_weight)):
        is_node = row < basis.n_nodes
        rows = basis.tree.incidence if is_node else basis.rows
        own, largest, total = row if is_node else row - basis.n_nodes, 0.0, 0.0
        for at in range(rows.start[own], rows.start[own + 1]):
            j = rows.index[at]
            if j < basis.n_arcs and workspace.lower[j] < workspace.upper[j]:
                term = abs(rows.value[at]) * iterate.size[j]
                largest, total = max(largest, term), total + term
        if not is_node and is_nonlinear[own]:
            j = basis.n_arcs + own
            room = min(iterate.x[j] - workspace.lower[j], workspace.upper[j] - iterate.x[j])
            largest = max(largest, total / LONG_ROW, room if room < NO_BOUND else 0.0)
        largest = largest if largest > 0.0 else workspace.flow_size
        iterate.row_weight[row] = 1.0 / largest
        if not is_node:
            iterate.size[basis.n_arcs + own] = largest
