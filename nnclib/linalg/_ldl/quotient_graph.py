"""Elimination by approximate minimum degree (Amestoy, Davis and Duff, 1996).

Pivots are ranked by their approximate mean fill (Rothberg and Eisenstat, 1998). On grids that are
coupled through time, that leaves a third of the multiplications.
"""

import numpy as np

from nnclib._checks import Ints, Offsets
from nnclib._jit.block import Block
from nnclib._jit.kernel import IntsOut, inline_kernel, kernel
from nnclib.linalg._buckets import Buckets
from nnclib.linalg._ldl.peeling import PeeledGraph
from nnclib.linalg._ldl.supernodes import DENSE_SPEED
from nnclib.linalg._pacer import Pacer

# A pivot is filed under the root of its mean fill, in steps of one over this.
RESOLUTION = 4
# Updating one entry of a variable's list takes about the time of so many multiplications.
LIST_WORK = 20.0
# Knuth's multiplier spreads the sums by which like lists are found.
SCRAMBLE = 2654435761


@inline_kernel
def densest(size: int) -> float:
    """A node with more neighbours than this would slow every step, and is best left to the end."""
    return 16 + 10 * np.sqrt(size)


class QuotientGraph(Block):
    """The graph during elimination, where each clique made so far is one node, an element.

    A variable's list holds its ``_n_elements`` elements and then its neighbours; an element's
    holds its variables. Variables with equal lists merge: ``_weight`` counts the members, who
    are chained by ``_next_member``, and is 0 for what has been merged, eliminated or set aside.
    ``operations`` counts the factorisation's multiplications so far.
    """

    operations: float
    _used: int
    _clock: int
    _pool: Offsets
    _start: Ints
    _length: Ints
    _n_elements: Ints
    _weight: Ints
    _degree: Ints
    _outside: Ints
    _mark: Ints
    _next_member: Ints
    _last_member: Ints
    _hash_first: Ints
    _hash_next: Ints
    _hash: Ints
    _rank: Ints
    _stage: Ints
    _now: int
    _waiting: int  # the last bucket, for the nodes whose stage is yet to come
    _buckets: Buckets
    _pacer: Pacer

    def __init__(self, size: int, room: int, pacer: Pacer) -> None:
        arrays = [name for name, (_, hint) in self._fields.items() if hint is Ints]
        self._bind(
            **{name: np.zeros(size, np.int64) for name in arrays},
            _pool=np.empty(room, np.uint32),
            _buckets=Buckets(size, RESOLUTION * size + 1),
            _waiting=RESOLUTION * size + 1,
            _pacer=pacer,
        )

    @kernel
    def load(self, graph: PeeledGraph, stage: Ints) -> None:
        """Read the pattern. Nodes go by ``stage``, but nearly dense rows come last."""
        size, length = graph.size, self._length
        for row in range(size):
            degree = np.int64(graph.start[row + 1]) - graph.start[row]
            self._weight[row] = degree <= densest(size)
            self._next_member[row], self._last_member[row], self._hash_first[row] = -1, row, -1
            self._mark[row], self._stage[row] = -1, stage[row]
        for row in range(size):
            self._start[row] = self._used
            for other in graph.neighbours[graph.start[row] : graph.start[row + 1]]:
                self._pool[self._used] = other
                self._used += self._weight[row] * self._weight[other]
            length[row] = self._used - self._start[row]
        self._buckets.clear()
        for row in range(size - 1, -1, -1):
            self._degree[row] = length[row]
            if self._weight[row]:
                self._file(row, RESOLUTION * length[row])

    @inline_kernel
    def _file(self, node: int, rank: int) -> None:
        self._rank[node] = rank
        self._buckets.insert(node, rank if self._stage[node] <= self._now else self._waiting)

    @kernel
    def _next_pivot(self) -> int:
        buckets = self._buckets
        while self._stage[buckets.smallest()] > self._now:
            self._now += 1
            node = buckets.first[self._waiting]
            while node >= 0:
                following = buckets.following[node]
                buckets.remove(node)
                self._file(node, self._rank[node])
                node = following
        return buckets.smallest()

    @kernel
    def eliminate(self, most_operations: float, order: IntsOut) -> bool:
        """Fill ``order``, or stop once past ``most_operations``. False if out of room."""
        remaining, placed = len(order), 0
        for node in range(len(order)):
            if self._weight[node] == 0:
                remaining -= 1
                order[remaining] = node
        dense = len(order) - remaining
        self._clock = 1
        while placed < remaining:
            pivot = self._next_pivot()
            if self._used + self._degree[pivot] > len(self._pool):
                return False
            self._form_element(pivot)
            self._measure_elements(pivot)
            self._update_variables(pivot)
            self._merge_twins(pivot)
            member, first = pivot, placed
            while member >= 0:
                order[placed], placed, member = member, placed + 1, self._next_member[member]
            for later in range(placed - first):
                as_dense = float(len(order) - placed + later) ** 2 / DENSE_SPEED
                as_sparse = float(self._degree[pivot] + dense + later) ** 2
                self.operations += 0.5 * min(as_sparse, as_dense)
            if self.operations > most_operations:
                break
            self._refile(pivot, remaining - placed)
        return True

    @kernel
    def _form_element(self, pivot: int) -> None:
        """List the pivot's neighbours, direct or through its elements, and negate their weights."""
        pool, weight, first, total = self._pool, self._weight, self._used, 0
        self._buckets.remove(pivot)
        weight[pivot] = 0
        for k in range(self._n_elements[pivot] + 1):
            begin, end = self._start[pivot] + k, self._start[pivot] + self._length[pivot]
            if k < self._n_elements[pivot]:
                element = pool[begin]
                begin, end = self._start[element], self._start[element] + self._length[element]
                self._length[element] = self._outside[element] = 0
            for at in range(begin, end):
                node = pool[at]
                if weight[node] > 0:
                    total += weight[node]
                    weight[node] = -weight[node]
                    self._buckets.remove(node)
                    pool[self._used] = node
                    self._used += 1
        self._start[pivot], self._length[pivot] = first, self._used - first
        self._degree[pivot] = total

    @kernel
    def _measure_elements(self, pivot: int) -> None:
        """Make ``_outside[e] - _clock`` the weight of each nearby element outside the new one."""
        pool, outside = self._pool, self._outside
        self._clock += len(self._start) + 1
        for k in range(self._start[pivot], self._used):
            node = pool[k]
            for at in range(self._start[node], self._start[node] + self._n_elements[node]):
                element = pool[at]
                if outside[element] >= self._clock:
                    outside[element] += self._weight[node]
                elif outside[element] != 0:  # 0 marks an element that another has absorbed
                    outside[element] = self._clock + self._degree[element] + self._weight[node]

    @kernel
    def _update_variables(self, pivot: int) -> None:
        """Prune each neighbour's list, add the new element to it, and bound its degree."""
        pool, weight, clock = self._pool, self._weight, self._clock
        for k in range(self._start[pivot], self._used):
            node = pool[k]
            first = kept = self._start[node]
            degree = key = 0
            for at in range(first, first + self._n_elements[node]):
                element = pool[at]
                if self._outside[element] > clock:
                    degree += self._outside[element] - clock
                    pool[kept], kept, key = element, kept + 1, key + element
                else:
                    self._outside[element] = self._length[element] = 0
            split = kept
            for at in range(first + self._n_elements[node], first + self._length[node]):
                other = pool[at]
                if weight[other] > 0:
                    degree += weight[other]
                    pool[kept], kept, key = other, kept + 1, key + other
            if kept == first:  # it touches nothing else, so it goes with the pivot
                self._degree[pivot] += weight[node]
                self._join(pivot, node)
                continue
            pool[kept], pool[split] = pool[split], pivot
            self._n_elements[node], self._length[node] = split - first + 1, kept - first + 1
            self._degree[node] = min(self._degree[node], degree)
            self._hash[node] = key = (key * SCRAMBLE & 0xFFFFFFFF) * len(self._start) >> 32
            self._hash_next[node], self._hash_first[key] = self._hash_first[key], node
        self._outside[pivot] = 1

    @kernel
    def _join(self, leader: int, node: int) -> None:
        self._next_member[self._last_member[leader]] = node
        self._last_member[leader] = self._last_member[node]
        self._weight[node] = 0

    @kernel
    def _merge_twins(self, pivot: int) -> None:
        pool, weight = self._pool, self._weight
        for k in range(self._start[pivot], self._used):
            if weight[pool[k]] == 0:
                continue
            node = self._hash_first[self._hash[pool[k]]]
            self._hash_first[self._hash[pool[k]]] = -1
            while node >= 0 and self._hash_next[node] >= 0:
                other = self._hash_next[node] if weight[node] != 0 else -1
                stamp = self._clock + node
                for at in range(self._start[node], self._start[node] + self._length[node]):
                    self._mark[pool[at]] = stamp
                while other >= 0:
                    same = weight[other] != 0 and self._length[other] == self._length[node]
                    for at in range(self._length[other] if same else 0):
                        same &= self._mark[pool[self._start[other] + at]] == stamp
                    if same:
                        weight[node] += weight[other]
                        self._join(node, other)
                    other = self._hash_next[other]
                node = self._hash_next[node]

    @kernel
    def _refile(self, pivot: int, remaining: int) -> None:
        pool, kept, work = self._pool, self._start[pivot], 0
        for k in range(self._start[pivot], self._used):
            node = pool[k]
            if self._weight[node] != 0:
                self._weight[node] = -self._weight[node]
                degree = min(self._degree[node] + self._degree[pivot], remaining)
                self._degree[node] = degree - self._weight[node]
                # The neighbours within the new element are joined already.
                joined = min(self._degree[pivot] - self._weight[node], self._degree[node])
                fill = (self._degree[node] ** 2 - joined**2) / self._weight[node]
                self._file(node, int(RESOLUTION * np.sqrt(fill)))
                pool[kept], kept, work = node, kept + 1, work + self._length[node]
        self._length[pivot], self._used = kept - self._start[pivot], kept
        self._pacer.spend(LIST_WORK * work)
