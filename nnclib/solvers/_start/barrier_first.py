"""The barrier's first iterate, and the size of each variable and row."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, typical_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier_steps import BarrierIterate

# The first products, in units of the objective's scale. Large ones keep an infeasible start off
# the bounds.
FIRST_MU = 10.0
# The reach, which sizes an arc without a range, is this many typical ranges, and at most this many
# typical flows.
REACH, FARTHEST_REACH = 3.0, 30.0
# A range counts for at most this many reaches, or this many times what the arc's rows carry.
WIDEST_RANGE, LOCAL_REACH = 10.0, 2.0
# A range of over this many typical flows says nothing of its rows.
NO_RANGE = 1e6
# The share of its size by which a variable starts inside its bounds, and that if it was given.
MARGIN, MARGIN_OF_GUESS = 0.5, 0.1
# Multipliers of exactly 0 would hide the pattern of the rows' Hessians.
TOKEN_PRICE = 1e-12


def place_first(qp: ActiveSetQP, iterate: BarrierIterate, margin: float, mu: float) -> Point | None:
    """Start this share of each size inside the bounds. None if a function has no value there."""
    workspace, x, n_arcs = qp.workspace, iterate.x, qp.workspace.basis.n_arcs
    x[:n_arcs], iterate.size[:n_arcs] = qp.functions.start.x, _arc_sizes(qp)
    _move_inside(iterate, 0, n_arcs, margin)
    qp.move_to(x[:n_arcs])
    if not (point := qp.point()).is_finite:
        return None
    qp.load_rows(point)
    workspace.update_scales()
    x[n_arcs:] = point.activity * workspace.row_scale
    _size_rows(iterate)
    _move_inside(iterate, n_arcs, len(x), margin)
    slopes, sizes = np.abs(point.gradient), iterate.size[:n_arcs]
    scale = float(slopes @ np.minimum(sizes, REACH * typical_magnitude(sizes))) / n_arcs or 1.0
    iterate.begin(scale, mu * max(float(slopes @ sizes) / n_arcs / scale, 1.0), point.activity)
    iterate.prices[workspace.basis.n_nodes :] = TOKEN_PRICE * scale / workspace.flow_size
    return point


def _arc_sizes(qp: ActiveSetQP) -> Floats:
    """How far each arc may be expected to move.

    A range that starts from 0 is often loose, and nonlinear rows may be wild in the middle of it,
    as a plant's curves are at half its spill limit. Such an arc takes the size of its neighbours.
    """
    workspace, functions, domain = qp.workspace, qp.functions, qp.functions.domain
    basis, flow = workspace.basis, workspace.flow_size
    reach = min(max(REACH * typical_magnitude(domain.width), flow), FARTHEST_REACH * flow)
    ranges = np.where(domain.width < NO_RANGE * flow, domain.width, 0.0)
    side, lower, upper = functions.linear_rows()
    carried = np.full(len(ranges), np.inf)
    _limit_by_rows(basis.tree.incidence, workspace.rhs[: basis.n_nodes], ranges, carried)
    _limit_by_rows(side, np.minimum(np.maximum(lower, 0.0), upper), ranges, carried)
    local = np.where(carried < np.inf, LOCAL_REACH * carried, reach)
    is_curved = np.zeros(len(ranges), bool)
    for _, span in functions.nonlinear:
        jacobian = functions.start.jacobian
        is_curved[jacobian.index[jacobian.start[span.start] : jacobian.start[span.stop]]] = True
    is_curved &= (domain.lower <= 0.0) & (domain.upper >= 0.0)
    plain = np.where(ranges > 0.0, np.maximum(local, WIDEST_RANGE * reach), reach)
    return np.where(is_curved, local, plain)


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
def _size_rows(iterate: BarrierIterate) -> None:
    """Give each row, and its slack, the size of its largest term."""
    workspace, basis = iterate.workspace, iterate.workspace.basis
    for row in range(len(iterate.row_weight)):
        is_node = row < basis.n_nodes
        rows = basis.tree.incidence if is_node else basis.rows
        own, largest = row if is_node else row - basis.n_nodes, 0.0
        for at in range(rows.start[own], rows.start[own + 1]):
            j = rows.index[at]
            if j < basis.n_arcs and workspace.lower[j] < workspace.upper[j]:
                largest = max(largest, abs(rows.value[at]) * iterate.size[j])
        largest = largest if largest > 0.0 else workspace.flow_size
        iterate.row_weight[row] = 1.0 / largest
        if not is_node:
            iterate.size[basis.n_arcs + own] = largest


@kernel
def _move_inside(iterate: BarrierIterate, first: int, last: int, margin: float) -> None:
    """Fit these variables' sizes to their values and ranges, and move them inside."""
    x, lower, upper = iterate.x, iterate.workspace.lower, iterate.workspace.upper
    for j in range(first, last):
        room = upper[j] - lower[j]
        iterate.size[j] = min(room if room > 0.0 else np.inf, max(iterate.size[j], abs(x[j])))
        inset = margin * min(room, iterate.size[j])
        x[j] = min(max(x[j], lower[j] + inset), upper[j] - inset)
