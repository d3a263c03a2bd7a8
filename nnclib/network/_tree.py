"""The spanning-tree basis of a network."""

from typing import Any, Self

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block, FixedFloats
from nnclib._jit.kernel import FloatsOut, IntsOut, inline_kernel, kernel, separate_kernel
from nnclib.linalg import SparseRows
from nnclib.linalg._sparse import SparseOut
from nnclib.network._graph import OUTSIDE, Network, require_network


class SpanningTree(Block):
    """A basis of the incidence matrix A: a tree of arcs, rooted at the outside (node -1).

    Node ``i`` hangs from ``parent[i]`` by ``arc[i]``, which is column ``i`` of the square matrix
    ``A_tree``. ``direction[i]`` is +1 if that arc leaves ``i`` and -1 if it enters. Arc
    ``n_arcs + i`` is an artificial one from node ``i`` to the outside; these hold up whatever
    the chosen arcs do not connect. ``tail`` and ``head`` include them, and ``below[arc]`` is the
    node that hangs by an arc, or -1 if it is not in the tree.

    The tree is built greedily from ``arcs``, in their order, by default from all.

    >>> tree = SpanningTree(Network(tail=[0, 1, 0], head=[1, -1, -1], supply=[2, 1]))
    >>> tree.arc
    array([0, 1])
    >>> flow = np.empty(2)
    >>> tree.solve([2, 1], flow)
    >>> flow
    array([2., 3.])
    """

    n_nodes: int
    n_arcs: int
    tail: Ints
    head: Ints
    parent: Ints
    arc: Ints
    direction: FixedFloats
    below: Ints
    incidence: SparseRows
    # These have one more entry, the last, so that -1 indexes the root.
    _size: Ints
    _first_child: Ints
    _next_sibling: Ints
    _previous_sibling: Ints
    _order: Ints
    _work: Floats
    _is_ordered: bool

    def __init__(self, network: Network, arcs: Any = None) -> None:
        require_network(network)
        self._allocate(network.tail, network.head, network.n_nodes)
        self.rebuild(np.arange(self.n_arcs) if arcs is None else arcs)

    @classmethod
    def _of_artificial_arcs(cls, tail: Ints, head: Ints, n_nodes: int) -> Self:
        tree = cls.__new__(cls)
        tree._allocate(tail, head, n_nodes)
        tree.rebuild(tail[:0])
        return tree

    def _allocate(self, tail: Ints, head: Ints, n_nodes: int) -> None:
        links = "_size", "_first_child", "_next_sibling", "_previous_sibling", "_order"
        total = len(tail) + n_nodes
        self._bind(
            n_nodes=n_nodes,
            n_arcs=len(tail),
            tail=np.concatenate([tail, np.arange(n_nodes)]),
            head=np.concatenate([head, np.full(n_nodes, OUTSIDE)]),
            parent=np.empty(n_nodes, np.int64),
            arc=np.empty(n_nodes, np.int64),
            direction=np.empty(n_nodes),
            below=np.empty(total, np.int64),
            incidence=SparseRows.allocate(n_nodes, total, 2 * len(tail)),
            _work=np.zeros(n_nodes + 1),
            **{name: np.empty(n_nodes + 1, np.int64) for name in links},
        )
        self._list_incidence()

    @kernel
    def _list_incidence(self) -> None:
        """Fill ``incidence`` with A, less the artificial arcs."""
        matrix, is_valid = self.incidence, len(self.tail) == len(self.head)
        for arc in range(self.n_arcs if is_valid else 0):
            for node in self.tail[arc], self.head[arc]:
                is_valid &= OUTSIDE <= node < self.n_nodes
        if not is_valid:  # every later kernel trusts the ends
            raise ValueError("the network's tail or head was changed after it was built")
        for arc in range(self.n_arcs):
            for node in self.tail[arc], self.head[arc]:
                matrix.start[node] += node != OUTSIDE and self.tail[arc] != self.head[arc]
        for node in range(self.n_nodes):
            matrix.start[node + 1] += matrix.start[node]
        for arc in range(self.n_arcs - 1, -1, -1):
            for node, sign in (self.tail[arc], 1.0), (self.head[arc], -1.0):
                if node != OUTSIDE and self.tail[arc] != self.head[arc]:
                    matrix.start[node] -= 1
                    matrix.index[matrix.start[node]], matrix.value[matrix.start[node]] = arc, sign

    @separate_kernel
    def rebuild(self, arcs: Ints) -> None:
        """Start again, taking each of ``arcs`` in turn unless it closes a cycle, in O(arcs)."""
        for arc in arcs:
            self._check_arc(arc)
        # Until a node is hung, `_size` is its degree and `_order` the XOR of its arcs.
        leader, degree, only_arc = self._first_child, self._size, self._order
        for node in range(-1, self.n_nodes):
            leader[node], degree[node], only_arc[node] = node, 0, 0
        for k in range(len(arcs) + self.n_nodes):
            arc = arcs[k] if k < len(arcs) else self.n_arcs + k - len(arcs)
            one, other = self._leader(self.tail[arc]), self._leader(self.head[arc])
            if one != other:
                leader[max(one, other)] = min(one, other)
                for node in self.tail[arc], self.head[arc]:
                    degree[node] += 1
                    only_arc[node] ^= arc
        for arc in range(len(self.below)):
            self.below[arc] = -1
        for node in range(-1, self.n_nodes):
            self._first_child[node] = -1
        for first in range(self.n_nodes):  # peel leaves: each hangs by the one arc it has left
            node = first
            while node != OUTSIDE and degree[node] == 1:
                arc, degree[node] = only_arc[node], 0
                node = self._hang(node, arc)
                degree[node] -= 1
                only_arc[node] ^= arc
        for node in range(-1, self.n_nodes):
            self._size[node] = 1
        self._is_ordered = False
        self._refresh_order()
        for k in range(self.n_nodes, 0, -1):
            self._size[self.parent[self._order[k]]] += self._size[self._order[k]]

    @inline_kernel
    def _leader(self, node: int) -> int:
        leader = self._first_child
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    @inline_kernel
    def _check_arc(self, arc: int) -> None:
        if not 0 <= arc < len(self.tail):
            raise IndexError("SpanningTree: an arc is out of range")

    @kernel
    def _hang(self, node: int, arc: int) -> int:
        """Hang a node from the other end of an arc, and return that end."""
        leaves = self.tail[arc] == node
        parent = self.head[arc] if leaves else self.tail[arc]
        self.parent[node], self.arc[node], self.below[arc] = parent, arc, node
        self.direction[node] = 1.0 if leaves else -1.0
        sibling = self._first_child[parent]
        self._next_sibling[node], self._previous_sibling[node] = sibling, -1
        self._previous_sibling[sibling] = self._first_child[parent] = node
        return parent

    @kernel
    def _unhang(self, node: int) -> None:
        before, after = self._previous_sibling[node], self._next_sibling[node]
        self._previous_sibling[after] = before
        if before >= 0:
            self._next_sibling[before] = after
        else:
            self._first_child[self.parent[node]] = after

    @kernel
    def subtree(self, node: int, out: IntsOut) -> int:
        """List ``node`` and all below it in ``out``, parents first, in O(the count returned)."""
        if not OUTSIDE <= node < self.n_nodes or len(out) < self._size[node]:
            raise IndexError("SpanningTree.subtree: the node is out of range, or out is too short")
        out[0], count, k = node, 1, 0
        while k < count:
            child, k = self._first_child[out[k]], k + 1
            while child >= 0:
                out[count], count = child, count + 1
                child = self._next_sibling[child]
        return count

    @kernel
    def _refresh_order(self) -> None:
        """List the nodes depth first, which keeps a solve in one part of memory at a time."""
        if self._is_ordered:
            return
        node = self._order[0] = OUTSIDE
        for k in range(1, self.n_nodes + 1):
            if self._first_child[node] >= 0:
                node = self._first_child[node]
            else:
                while self._next_sibling[node] < 0:
                    node = self.parent[node]
                node = self._next_sibling[node]
            self._order[k] = node
        self._is_ordered = True

    @kernel
    def _load(self, vector: Floats, out: Floats) -> None:
        if not len(vector) == len(out) == self.n_nodes:
            raise ValueError("SpanningTree: a vector must have one entry for each node")
        self._refresh_order()
        for node in range(self.n_nodes):
            self._work[node] = vector[node]
        self._work[OUTSIDE] = 0.0

    @separate_kernel
    def solve(self, supply: Floats, flow: FloatsOut) -> None:
        """Solve ``A_tree flow = supply``, in O(nodes). ``flow[i]`` is the flow on ``arc[i]``."""
        self._load(supply, flow)
        work = self._work
        for k in range(self.n_nodes, 0, -1):
            node = self._order[k]
            work[self.parent[node]] += work[node]
        for node in range(self.n_nodes):
            flow[node] = self.direction[node] * work[node]

    @separate_kernel
    def solve_transpose(self, cost: Floats, potential: FloatsOut) -> None:
        """Solve ``A_tree' potential = cost``, in O(nodes). ``cost[i]`` is that of ``arc[i]``."""
        self._load(cost, potential)
        work = self._work
        for k in range(1, self.n_nodes + 1):
            node = self._order[k]
            work[node] = work[self.parent[node]] + self.direction[node] * work[node]
        for node in range(self.n_nodes):
            potential[node] = work[node]

    @kernel
    def apex(self, arc: int) -> int:
        """The node at which the paths from an arc's ends to the root meet, in O(its cycle)."""
        self._check_arc(arc)
        one, other = self.tail[arc], self.head[arc]
        while one != other:
            if self._size[one] < self._size[other]:
                one = self.parent[one]
            else:
                other = self.parent[other]
        return one

    @kernel
    def add_cycle(self, arc: int, amount: float, flow: SparseOut) -> int:
        """Add to ``flow`` a circulation of ``amount`` along ``arc`` and back through the tree.

        ``flow`` has ``n_arcs + n_nodes`` entries. It returns the cycle's length, its cost.
        """
        self._check_arc(arc)
        flow.add(arc, amount)
        start, end, length = self.tail[arc], self.head[arc], 1
        while start != end:
            length += 1
            if self._size[start] < self._size[end]:
                flow.add(self.arc[start], -amount * self.direction[start])
                start = self.parent[start]
            else:
                flow.add(self.arc[end], amount * self.direction[end])
                end = self.parent[end]
        return length

    @separate_kernel
    def exchange(self, entering: int, leaving: int) -> int:
        """Put ``entering`` in the tree for ``leaving``, an arc of its cycle, in O(that cycle).

        Returns the node that now hangs by ``entering``. Only potentials in its subtree change.
        """
        self._check_arc(leaving)
        apex, cut, top = self.apex(entering), self.below[leaving], -1
        for end in self.tail[entering], self.head[entering]:
            node = end
            while node != apex and node != cut:
                node = self.parent[node]
            top = end if node != apex else top
        if top < 0:
            raise ValueError("SpanningTree.exchange: leaving is not on the cycle of entering")
        moved = self._size[cut]
        other_end = self.tail[entering] + self.head[entering] - top
        for node, change in (self.parent[cut], -moved), (other_end, moved):
            while node != apex:
                self._size[node] += change
                node = self.parent[node]
        self.below[leaving] = -1
        node, arc, lost = top, entering, 0
        while True:  # turn over the path from the new top to the old one
            old_parent, old_arc = self.parent[node], self.arc[node]
            self._unhang(node)
            self._hang(node, arc)
            self._size[node], lost = moved - lost, self._size[node]
            if node == cut:
                break
            node, arc = old_parent, old_arc
        self._is_ordered = False
        return top
