"""A sweep over all level sets of node potentials, in search of those that lack capacity."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.network import OUTSIDE, Network
from nnclib.solvers._evaluation.blocks import find_root

_NONE = -1


class LevelSweep(Block):
    """Adds the nodes level by level, and joins them into connected pieces by union-find.

    A piece's excess is the supply that its crossing arcs cannot carry off or, with a ``sign`` of
    -1, the demand that they cannot meet. It counts as a cut if that is above the ``dust`` of its
    nodes, above ``noise`` times its terms, and above that of the cuts within it. Those then cease
    to count. Each piece is a run of one linked list, which begins at its root.
    """

    _sign: float
    _noise: float
    _most: float  # an arc that can carry more than this is in no such cut
    _tail: Ints
    _head: Ints
    _lower: Floats
    _upper: Floats
    _root: Ints
    _next: Ints
    _first_arc: Ints  # of those that a node is the later end of,
    _next_arc: Ints  # and the one after each
    # The rest describe the piece of each root.
    _last: Ints
    _size: Ints
    _n_wide: Ints  # of its crossing arcs, those that can carry more than the most
    _excess: Floats
    _rounding: Floats  # what the sum of the excess has lost
    _terms: Floats
    _dust: Floats
    _lack: Floats  # the total excess of the cuts within it,
    _cut: Ints  # and the first node, size and excess of the smallest
    _cut_size: Ints
    _cut_excess: Floats

    def __init__(self, network: Network, sign: float, dust: Floats, noise: float) -> None:
        n_nodes, forced = network.n_nodes, np.maximum(np.maximum(network.lower, -network.upper), 0)
        self._bind(
            _sign=sign,
            _noise=noise,
            _most=2.0 * float(np.abs(network.supply).sum() + forced.sum()),
            _tail=network.tail,
            _head=network.head,
            _lower=network.lower,
            _upper=network.upper,
            **{name: np.arange(n_nodes) for name in ("_root", "_last", "_cut")},
            **{name: np.full(n_nodes, _NONE) for name in ("_next", "_first_arc")},
            **{name: np.zeros(n_nodes) for name in ("_rounding", "_lack", "_cut_excess")},
            _next_arc=np.empty(network.n_arcs, np.int64),
            _size=np.ones(n_nodes, np.int64),
            _cut_size=np.full(n_nodes, n_nodes + 1),
            _n_wide=np.zeros(n_nodes, np.int64),
            _excess=sign * network.supply,
            _terms=np.abs(network.supply),
            _dust=dust.copy(),
        )

    def smallest(self, order: Ints, level: Floats) -> tuple[list[int], float]:
        """The nodes of the smallest cut, if there is one, and its excess. O(arcs).

        The nodes are added in this ``order``, together while they have the same ``level``.
        """
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order))
        self._begin(rank)
        if (root := self._sweep(order, level)) == _NONE:
            return [], 0.0
        nodes, following = [int(self._cut[root])], self._next.tolist()
        for _ in range(self._cut_size[root] - 1):
            nodes.append(following[nodes[-1]])
        return nodes, float(self._cut_excess[root])

    @kernel
    def _begin(self, rank: Ints) -> None:
        for arc in range(len(self._tail)):
            tail, head = self._tail[arc], self._head[arc]
            if tail == head:
                continue
            self._count(arc, tail, head, 1)
            if tail != OUTSIDE and head != OUTSIDE:
                later = tail if rank[tail] > rank[head] else head
                self._next_arc[arc], self._first_arc[later] = self._first_arc[later], arc

    @kernel
    def _sweep(self, order: Ints, level: Floats) -> int:
        """The root whose piece holds the smallest cut."""
        judged, best = 0, _NONE
        for at in range(len(order)):
            arc = self._first_arc[order[at]]
            while arc != _NONE:
                root = self._join(self._tail[arc], self._head[arc])
                self._count(arc, root, root, -1)
                arc = self._next_arc[arc]
            if at + 1 == len(order) or level[order[at + 1]] != level[order[at]]:
                for node in order[judged : at + 1]:
                    self._judge(find_root(self._root, node))
                judged = at + 1
        for root in range(len(order)):
            has_cut = self._root[root] == root and self._lack[root] > 0.0
            if has_cut and (best == _NONE or self._has_smaller_cut(root, best)):
                best = root
        return best

    @kernel
    def _count(self, arc: int, at_tail: int, at_head: int, times: int) -> None:
        """Count an arc as crossing for these two pieces or, -1 ``times``, as no longer so."""
        for root, way in (at_tail, self._sign), (at_head, -self._sign):
            limit = self._upper[arc] if way > 0.0 else -self._lower[arc]
            if root != OUTSIDE and limit > self._most:
                self._n_wide[root] += times
            elif root != OUTSIDE:
                self._add(root, -times * limit)
                self._terms[root] += times * abs(limit)

    @inline_kernel
    def _add(self, root: int, term: float) -> None:
        """Knuth's two-sum, which keeps sums of whole numbers exact far past 2**53."""
        before = self._excess[root]
        self._excess[root] = total = before + term
        taken = total - before
        self._rounding[root] += (before - (total - taken)) + (term - taken)

    @kernel
    def _join(self, tail: int, head: int) -> int:
        one, other = find_root(self._root, tail), find_root(self._root, head)
        if one == other:
            return one
        root, other = (one, other) if self._size[one] >= self._size[other] else (other, one)
        self._root[other], self._next[self._last[root]] = root, other
        self._last[root] = self._last[other]
        self._size[root] += self._size[other]
        self._n_wide[root] += self._n_wide[other]
        self._add(root, self._excess[other])
        for each in self._rounding, self._terms, self._dust, self._lack:
            each[root] += each[other]
        if self._has_smaller_cut(other, root):
            self._keep(root, self._cut[other], self._cut_size[other], self._cut_excess[other])
        return root

    @inline_kernel
    def _judge(self, root: int) -> None:
        excess, noise = self._excess[root] + self._rounding[root], self._noise * self._terms[root]
        if not self._n_wide[root] and excess > max(self._lack[root] + noise, self._dust[root]):
            self._lack[root] = excess
            self._keep(root, root, self._size[root], excess)

    @inline_kernel
    def _keep(self, root: int, first: int, size: int, excess: float) -> None:
        self._cut[root], self._cut_size[root], self._cut_excess[root] = first, size, excess

    @inline_kernel
    def _has_smaller_cut(self, one: int, other: int) -> bool:
        """Of two that are as small, the one that lacks more comes first."""
        if self._cut_size[one] == self._cut_size[other]:
            return bool(self._cut_excess[one] > self._cut_excess[other])
        return bool(self._cut_size[one] < self._cut_size[other])
