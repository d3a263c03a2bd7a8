"""More room for a factorisation, which a kernel must ask of Python."""

import numpy as np

from nnclib._jit.kernel import inline_kernel, kernel
from nnclib._jit.upcall import Upcall, call_python
from nnclib.linalg._sparse import SparseRows

# Every matrix starts with at least this much room, so that a small one never has to grow.
LEAST_ROOM = 1024


class Room(Upcall):
    """A ``matrix`` whose entries grow on demand.

    A separate kernel that finds that it ``lacks`` room returns. Its caller, which must not touch
    the entries itself, calls ``provide`` and then that kernel again.
    """

    matrix: SparseRows
    wanted: int
    _capacity: int

    def __init__(self, n_rows: int, n_columns: int, capacity: int) -> None:
        capacity = max(capacity, LEAST_ROOM)
        self._bind(matrix=SparseRows.allocate(n_rows, n_columns, capacity), _capacity=capacity)

    @inline_kernel
    def lacks(self, entries: int) -> bool:
        """Whether so many entries in all would not fit. If so, they are noted as wanted."""
        self.wanted = entries
        return entries > self._capacity

    @kernel
    def provide(self) -> None:
        """Make the room that was last wanted, keeping the entries."""
        if self.wanted > self._capacity:
            call_python(self.identity)

    @kernel
    def ensure(self, entries: int) -> None:
        """Make room for so many entries in all."""
        self.wanted = entries
        self.provide()

    def respond(self) -> None:
        """At least double the room, so that all the copying costs no more than the last."""
        matrix, capacity = self.matrix, max(2 * self._capacity, self.wanted + self.wanted // 4)
        try:
            index, value = np.empty(capacity, np.int64), np.empty(capacity)
        except MemoryError:
            self._bind(wanted=0)
            raise MemoryError(
                f"there is not enough memory to factor the basis: {16e-6 * capacity:,.0f} MB "
                "more could not be had"
            ) from None
        index[: self._capacity], value[: self._capacity] = matrix.index, matrix.value
        matrix._bind(index=index, value=value)
        self._bind(_capacity=capacity)
