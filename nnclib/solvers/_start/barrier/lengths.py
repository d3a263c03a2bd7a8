"""A step length for each variable, so that a bound holds back only the moves that are tied to it.

With one length for all, every river in every hour waits for the one that is nearest a bound. But
lengths that differ within a row add to its residual. So the row has a length too, from which a
term's may differ by the row's leeway over that term's move. The longest lengths that keep to this
are shortest paths from the variables that block, as Dijkstra's method finds them.
"""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.linalg import SparseRows
from nnclib.solvers._start.barrier.iterate import BLOCKED_SHARE, TO_BOUNDARY, BarrierIterate

# A row's leeway is this share of what its variables can take up at the cost of one mean product.
LEEWAY = 0.01
# No variable counts as able to take up more than this many times its size.
FARTHEST = 30.0
_NONE = -1


class LocalLengths(Block):
    """A tie is a term that moves by more than its row's leeway."""

    iterate: BarrierIterate
    speed: Floats  # of each variable toward its bound, before the step was shortened
    _length: Floats
    _softness: Floats  # the square of how far each variable moves for one mean product
    _row_length: Floats
    _row_start: Ints
    _last_tie: Ints  # of each variable,
    _earlier_tie: Ints  # and the one before each tie
    _row: Ints
    _variable: Ints
    _play: Floats  # how far a tie's two lengths may differ
    _heap: Ints  # of rows, with the shortest length on top
    _place: Ints
    _n_waiting: int

    def __init__(self, iterate: BarrierIterate) -> None:
        basis, n_rows = iterate.workspace.basis, len(iterate.prices)
        n_terms = basis.tree.incidence.nonzeros + basis.rows.nonzeros
        self._bind(
            iterate=iterate,
            speed=np.empty(len(iterate.x)),
            _length=np.empty(len(iterate.x)),
            _softness=np.empty(len(iterate.x)),
            _row_length=np.empty(n_rows),
            _row_start=np.zeros(n_rows + 1, np.int64),
            _last_tie=np.empty(len(iterate.x), np.int64),
            _play=np.empty(n_terms),
            _heap=np.empty(n_rows, np.int64),
            _place=np.empty(n_rows, np.int64),
            **{name: np.empty(n_terms, np.int64) for name in ("_earlier_tie", "_row", "_variable")},
        )

    @kernel
    def shorten(self) -> None:
        """Scale down parts of the iterate's primal step, so that all of it may be taken."""
        iterate, step = self.iterate, self.iterate.step
        self._find_ties()
        for j in range(len(self._length)):
            self.speed[j], self._length[j] = iterate.speed(j), 1.0
            if self.speed[j] > TO_BOUNDARY:
                self._limit(j, BLOCKED_SHARE / self.speed[j])
        while self._n_waiting:
            row = self._pop()
            for tie in range(self._row_start[row], self._row_start[row + 1]):
                length = self._row_length[row] + self._play[tie]
                if length < self._length[self._variable[tie]]:
                    self._limit(self._variable[tie], length)
        for j in range(len(self._length)):
            step[j] *= self._length[j]
        iterate.primal_step = 1.0

    @kernel
    def _find_ties(self) -> None:
        iterate, basis, softness = self.iterate, self.iterate.workspace.basis, self._softness
        product = iterate.mu * iterate.objective_scale
        for j in range(len(softness)):
            farthest = FARTHEST * iterate.size[j]
            softness[j] = min(product / max(iterate.diagonal[j], 1e-300), farthest * farthest)
            self._last_tie[j] = _NONE
        self._tie_rows(basis.tree.incidence, 0, basis.n_nodes)
        self._tie_rows(basis.rows, basis.n_nodes, basis.n_rows)

    @kernel
    def _tie_rows(self, rows: SparseRows, first: int, n_rows: int) -> None:
        step, softness, count = self.iterate.step, self._softness, self._row_start[first]
        for own in range(n_rows):
            row, total = first + own, 0.0
            for at in range(rows.start[own], rows.start[own + 1]):
                total += rows.value[at] * rows.value[at] * softness[rows.index[at]]
            leeway = LEEWAY * np.sqrt(total)
            for at in range(rows.start[own], rows.start[own + 1]):
                j = rows.index[at]
                move = abs(rows.value[at] * step[j]) * self.iterate.is_free[j]
                if move > leeway:
                    self._row[count], self._variable[count] = row, j
                    self._play[count], self._earlier_tie[count] = leeway / move, self._last_tie[j]
                    self._last_tie[j], count = count, count + 1
            self._row_start[row + 1], self._row_length[row], self._place[row] = count, 1.0, _NONE

    @inline_kernel
    def _limit(self, j: int, length: float) -> None:
        self._length[j], tie = length, self._last_tie[j]
        while tie != _NONE:
            if length + self._play[tie] < self._row_length[self._row[tie]]:
                self._push(self._row[tie], length + self._play[tie])
            tie = self._earlier_tie[tie]

    @kernel
    def _push(self, row: int, length: float) -> None:
        """Give a row a shorter length, and its place in the heap."""
        heap, at, self._row_length[row] = self._heap, self._place[row], length
        if at == _NONE:
            at, self._n_waiting = self._n_waiting, self._n_waiting + 1
        while at > 0 and self._row_length[heap[(at - 1) // 2]] > length:
            above = heap[(at - 1) // 2]
            heap[at], self._place[above], at = above, at, (at - 1) // 2
        heap[at], self._place[row] = row, at

    @kernel
    def _pop(self) -> int:
        heap, length, count = self._heap, self._row_length, self._n_waiting - 1
        top, last, at, self._n_waiting = heap[0], heap[count], 0, count
        while 2 * at + 1 < count:
            below = 2 * at + 1
            below += below + 1 < count and length[heap[below + 1]] < length[heap[below]]
            if length[heap[below]] >= length[last]:
                break
            heap[at], self._place[heap[below]], at = heap[below], at, below
        heap[at], self._place[last] = last, at
        self._place[top] = _NONE
        return top
