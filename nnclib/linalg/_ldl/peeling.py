"""Taking out the nodes of least degree in bulk, before an ordering looks at the rest one by one.

Most of a KKT matrix's columns have two or three entries. Eliminating one adds no more edges than
it removes, so any number that are not neighbours can go in a single pass (Liu, 1985).
"""

import numpy as np

from nnclib._checks import Ints, Offsets
from nnclib._jit.block import Block
from nnclib._jit.kernel import IntsOut, kernel
from nnclib.linalg._sparse import SparseRows

# Nodes of up to the first degree go while that is worthwhile, and then those of the last.
FIRST_DEGREE, LAST_DEGREE = 2, 3
# Another pass is made if the last took out this share of the nodes.
WORTHWHILE = 0.1
_GONE = -1


class PeeledGraph(Block):
    """After ``peel``, the ``size`` nodes that are left, with their ``names`` in the matrix.

    Node ``i`` has the ``neighbours`` from ``start[i]`` to ``start[i + 1]``, each listed once.
    """

    size: int
    names: Ints
    start: Offsets
    neighbours: Offsets
    _old_start: Offsets
    _old_neighbours: Offsets
    _number: Ints  # of each old node among the new
    _seen_by: Ints

    def __init__(self, matrix: SparseRows) -> None:
        size, room = matrix.n_rows, 2 * matrix.nonzeros
        if room >= 2**32:
            raise MemoryError(f"a matrix of {matrix.nonzeros} entries is too large to order")
        self._bind(
            size=size,
            names=np.arange(size),
            start=np.zeros(size + 1, np.uint32),
            neighbours=np.empty(room, np.uint32),
            _old_start=np.empty(size + 1, np.uint32),
            _old_neighbours=np.empty(room, np.uint32),
            _number=np.empty(size, np.int64),
            _seen_by=np.empty(size, np.int64),
        )

    @kernel
    def peel(self, matrix: SparseRows, order: IntsOut) -> None:
        """Read the lower triangle, and begin ``order`` with the nodes that are taken out."""
        self._load(matrix)
        degree = FIRST_DEGREE
        while True:
            before = self.size
            self._choose(order, degree)
            self._contract()
            if self.size >= (1.0 - WORTHWHILE) * before:
                if degree == LAST_DEGREE:
                    return
                degree += 1

    @kernel
    def _load(self, matrix: SparseRows) -> None:
        start = self.start
        for row in range(self.size):
            for column in matrix.index[matrix.start[row] : matrix.start[row + 1]]:
                start[row] += column < row
                start[column] += column < row
        for row in range(self.size):
            start[row + 1] += start[row]
        for row in range(self.size):
            for column in matrix.index[matrix.start[row] : matrix.start[row + 1]]:
                if column < row:
                    start[row] -= 1
                    start[column] -= 1
                    self.neighbours[start[row]], self.neighbours[start[column]] = column, row

    @kernel
    def _choose(self, order: IntsOut, degree: int) -> None:
        """Number the nodes that stay. No two that go are neighbours."""
        number, start, kept = self._number, self.start, 0
        for node in range(self.size):
            number[node] = _GONE
        for node in range(self.size):
            if number[node] == _GONE and np.int64(start[node + 1]) - start[node] <= degree:
                order[len(order) - self.size + node - kept] = self.names[node]
                for at in range(start[node], start[node + 1]):
                    number[self.neighbours[at]] = max(number[self.neighbours[at]], 0)
            else:
                number[node], self.names[kept], kept = kept, self.names[node], kept + 1

    @kernel
    def _contract(self) -> None:
        """Join the neighbours of each node that has gone."""
        start, old, number = self._old_start, self._old_neighbours, self._number
        for node in range(self.size + 1):
            start[node] = self.start[node]
        for at in range(start[self.size]):
            old[at] = self.neighbours[at]
        for node in range(self.size):
            self._seen_by[node] = -1
        count = kept = 0
        for node in range(self.size):
            if number[node] == _GONE:
                continue
            self._seen_by[node] = node
            for at in range(start[node], start[node + 1]):
                first, end = np.int64(at), np.int64(at) + 1
                if number[old[at]] == _GONE:
                    first, end = np.int64(start[old[at]]), np.int64(start[np.int64(old[at]) + 1])
                for place in range(first, end):
                    if self._seen_by[old[place]] != node:
                        self._seen_by[old[place]] = node
                        self.neighbours[count], count = number[old[place]], count + 1
            kept += 1
            self.start[kept] = count
        self.size = kept
