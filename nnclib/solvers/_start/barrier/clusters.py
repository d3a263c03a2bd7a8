"""Clusters of nonconvex arcs, such as river basins, and the choice of those that block steps."""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FlagsOut, IntsOut, kernel
from nnclib.linalg import SparseRows
from nnclib.network import OUTSIDE, Network
from nnclib.solvers._evaluation.blocks import find_blocks
from nnclib.solvers._evaluation.restricted import Part
from nnclib.solvers._qp.program import ActiveSetQP

# The chosen clusters hold at most this share of the arcs.
LARGEST_PART = 0.12
# A variable is to blame if a step would take it this many times past its bound, or half the most.
BLAMED_SPEED = 2.0
# Clusters are chosen only if they bear this share of the blame, and are kept while they bear that.
WORTH_CHOOSING, WORTH_KEEPING = 0.5, 0.7
# The share of a cluster's earlier blame that still counts after another step.
MEMORY = 0.5


class Clusters:
    """The connected pieces of the network that have awkward curvature, with their side rows' arcs.

    Curvature is awkward unless it is convex and separable, as a thermal unit's is. So rivers are
    clusters, and the buses between them belong to none. ``is_free`` marks the arcs that can move.
    The QP must have its rows and its Hessian loaded.
    """

    def __init__(self, qp: ActiveSetQP, is_free: Flags) -> None:
        self._basis, network = qp.workspace.basis, qp.functions.network
        self._degree = self._count(is_free)
        is_awkward, is_joint = _awkward_pieces(network, qp.workspace.hessian, is_free)
        is_joint = np.append(is_joint, self._count(is_awkward)[network.n_nodes :] > 0)
        label = _connect(network, qp.linearized_at.jacobian, is_joint, is_free)
        self._most = LARGEST_PART * network.n_arcs
        size = np.bincount(label[: network.n_arcs], minlength=len(label))
        is_cluster = (size > 1) & (size <= self._most)
        self._label = (np.cumsum(is_cluster) * is_cluster)[label]  # 0 stands for none
        self._size = np.append(np.inf, size[is_cluster])
        self._record, self._is_chosen = np.zeros(len(self._size)), np.zeros(len(self._size), bool)
        self._part: Part | None = None

    def choose(self, speed: Floats) -> Part | None:
        """The clusters that cut short a step of this ``speed``. None if the blame is spread wide.

        The part is the same object as before while that will do, as a new one costs an analysis.
        """
        blamed = np.flatnonzero(speed >= min(BLAMED_SPEED, 0.5 * speed.max()))
        blame = np.bincount(self._label[blamed], speed[blamed], len(self._size))
        blame = blame / (blame.sum() or 1.0)
        self._record = MEMORY * self._record + blame
        if blame[self._is_chosen].sum() >= WORTH_KEEPING:
            return self._part
        order = np.argsort(-self._record[1:] / self._size[1:], kind="stable") + 1
        is_chosen = np.zeros(len(blame), bool)
        is_chosen[order] = np.cumsum(self._size[order]) <= self._most
        if not blame[is_chosen].sum() >= WORTH_CHOOSING:
            return None
        if (is_chosen != self._is_chosen).any():
            self._is_chosen, self._part = is_chosen, self._part_of(is_chosen[self._label])
        return self._part

    def _part_of(self, is_inside: Flags) -> Part:
        is_inside, n_nodes = is_inside[: self._basis.n_arcs], self._basis.n_nodes
        count = self._count(is_inside)
        nodes, rows = np.flatnonzero(count[:n_nodes]), np.flatnonzero(count[n_nodes:])
        is_shared = count < self._degree
        shared = np.flatnonzero(is_shared[nodes]), np.flatnonzero(is_shared[n_nodes + rows])
        return Part(np.flatnonzero(is_inside), nodes, rows, *shared)

    def _count(self, is_marked: Flags) -> Ints:
        """How many of the marked arcs each node and side row has."""
        basis = self._basis
        count = np.zeros(basis.n_nodes + basis.n_rows, np.int64)
        _count_marked(basis.tree.incidence, is_marked, count[: basis.n_nodes])
        _count_marked(basis.rows, is_marked, count[basis.n_nodes :])
        return count


def _awkward_pieces(network: Network, hessian: SparseRows, is_free: Flags) -> tuple[Flags, Flags]:
    """The arcs and the nodes of each connected piece of the network that has awkward curvature."""
    _mark_awkward(hessian, is_awkward := np.zeros(network.n_arcs, bool))
    piece = find_blocks(network, SparseRows.allocate(0, network.n_arcs, 0), is_free)
    is_member = np.isin(piece, piece[: network.n_arcs][is_awkward & is_free], kind="table")
    return is_member[: network.n_arcs], is_member[network.n_arcs :]


def _connect(network: Network, side: SparseRows, is_joint: Flags, is_free: Flags) -> Ints:
    """A label for each arc and slack, shared by those that the marked nodes and rows connect."""
    n_nodes = network.n_nodes
    node = np.append(np.where(is_joint[:n_nodes], np.arange(n_nodes), OUTSIDE), OUTSIDE)
    joined = Network(node[network.tail], node[network.head], network.supply)
    rows = side.to_scipy()
    rows.data = np.repeat(is_joint[n_nodes:], np.diff(rows.indptr)).astype(float)
    rows.eliminate_zeros()
    return find_blocks(joined, SparseRows(rows), is_free)[: network.n_arcs + side.n_rows]


@kernel
def _mark_awkward(hessian: SparseRows, is_awkward: FlagsOut) -> None:
    for j in range(len(is_awkward)):
        for at in range(hessian.start[j], hessian.start[j + 1]):
            is_awkward[j] |= hessian.value[at] < 0.0 or hessian.index[at] != j


@kernel
def _count_marked(rows: SparseRows, is_marked: Flags, count: IntsOut) -> None:
    for row in range(len(count)):
        for at in range(rows.start[row], rows.start[row + 1]):
            count[row] += rows.index[at] < len(is_marked) and is_marked[rows.index[at]]
