"""A quasi-Newton factor of the reduced Hessian, after Murtagh and Saunders."""

import math

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, kernel

# Powell's damping: an update keeps at least this share of the curvature along its step.
LEAST_CURVATURE = 0.2
# A diagonal entry is kept above this share of the largest, so that R stays invertible.
SMALLEST_DIAGONAL = 1e-9


class QuasiNewtonFactor(Block):
    """An upper triangular R with ``R'R`` near ``Z'HZ``, for up to ``capacity`` superbasics.

    It follows variables as they enter the superbasic set, leave it, or swap with a basic one.
    Every operation costs O(size**2) or less, and vectors have ``size`` entries.

    >>> factor, direction = QuasiNewtonFactor(capacity=2), np.empty(1)
    >>> factor.append(1.0)
    >>> factor.update([1.0], [4.0])  # a unit step raised the gradient by 4
    >>> factor.solve([8.0], direction)
    >>> direction
    array([-2.])
    """

    size: int
    capacity: int
    _entries: Floats
    _left: Floats
    _right: Floats

    def __init__(self, capacity: int) -> None:
        entries, left, right = np.zeros(capacity**2), np.zeros(capacity), np.zeros(capacity)
        self._bind(capacity=capacity, _entries=entries, _left=left, _right=right)

    def toarray(self) -> Floats:
        """A copy of R."""
        square = self._entries.reshape(self.capacity, self.capacity)
        return np.triu(square[: self.size, : self.size])

    def enlarged(self, capacity: int) -> "QuasiNewtonFactor":
        """A copy with room for ``capacity`` variables."""
        larger = QuasiNewtonFactor(max(capacity, self.size))
        square = larger._entries.reshape(larger.capacity, larger.capacity)
        square[: self.size, : self.size] = self.toarray()
        larger._bind(size=self.size)
        return larger

    @kernel
    def append(self, curvature: float) -> None:
        """Add a last variable with this second derivative, and no coupling to the others."""
        if self.size == self.capacity or not 0.0 < curvature < np.inf:
            raise ValueError("QuasiNewtonFactor.append: no room, or the curvature is not positive")
        for k in range(self.size):
            self._entries[k * self.capacity + self.size] = 0.0
            self._entries[self.size * self.capacity + k] = 0.0
        self._entries[self.size * (self.capacity + 1)] = math.sqrt(curvature)
        self.size += 1

    @kernel
    def remove(self, position: int) -> None:
        """Drop a variable that has reached a bound. Later ones move up."""
        self._check(position, self.size)
        for row in range(self.size):
            first = row * self.capacity
            for column in range(max(position, row - 1), self.size - 1):
                self._entries[first + column] = self._entries[first + column + 1]
        self.size -= 1
        for row in range(position, self.size):
            self._restore_triangle(row)
        self._keep_invertible()

    @kernel
    def swap(self, position: int, pivots: Floats) -> None:
        """Let variable ``position`` replace a basic variable that has reached a bound.

        ``pivots`` holds the basic variable's row of Z. Each other column ``k`` of Z loses
        ``pivots[k] / pivots[position]`` times the column that leaves, and R follows.
        """
        self._check(position, len(pivots))
        if pivots[position] == 0.0:
            raise ValueError("QuasiNewtonFactor.swap: the pivot is zero")
        for k in range(self.size):
            self._left[k] = self._entries[k * self.capacity + position] if k <= position else 0.0
            self._right[k] = 0.0 if k == position else -pivots[k] / pivots[position]
        self._add_outer_product()
        self.remove(position)

    @kernel
    def update(self, step: Floats, change: Floats) -> None:
        """Make ``R'R step = change``, the change in reduced gradient, by a damped BFGS update."""
        self._check(0, len(step))
        self._check(0, len(change))
        modelled = measured = 0.0
        for row in range(self.size):
            total = 0.0
            for column in range(row, self.size):
                total += self._entries[row * self.capacity + column] * step[column]
            self._left[row], self._right[row] = total, 0.0
            modelled += total**2
            measured += step[row] * change[row]
        if not (modelled > 0.0 and abs(measured) < np.inf):
            return
        for row in range(self.size):
            self._left[row] /= math.sqrt(modelled)
            for column in range(row, self.size):
                self._right[column] += self._entries[row * self.capacity + column] * self._left[row]
        trust = 1.0
        if measured < LEAST_CURVATURE * modelled:
            trust = (1.0 - LEAST_CURVATURE) * modelled / (modelled - measured)
        curvature = trust * measured + (1.0 - trust) * modelled
        for k in range(self.size):
            damped = trust * change[k] + (1.0 - trust) * self._right[k] * math.sqrt(modelled)
            self._right[k] = damped / math.sqrt(curvature) - self._right[k]
        self._add_outer_product()
        self._keep_invertible()

    @kernel
    def solve(self, gradient: Floats, out: FloatsOut) -> None:
        """Set ``out`` to the direction ``p`` of ``R'R p = -gradient``."""
        if not len(gradient) == len(out) == self.size:
            raise ValueError("QuasiNewtonFactor.solve: a vector has the wrong length")
        for row in range(self.size):
            out[row] = -gradient[row]
        for row in range(self.size):
            out[row] /= self._entries[row * (self.capacity + 1)]
            for column in range(row + 1, self.size):
                out[column] -= self._entries[row * self.capacity + column] * out[row]
        for row in range(self.size - 1, -1, -1):
            for column in range(row + 1, self.size):
                out[row] -= self._entries[row * self.capacity + column] * out[column]
            out[row] /= self._entries[row * (self.capacity + 1)]

    @kernel
    def _check(self, position: int, length: int) -> None:
        if length != self.size or not 0 <= position < self.size:
            raise ValueError("QuasiNewtonFactor: a position or a vector's length is out of range")

    @kernel
    def _rotate(self, row: int, keep: float, remove: float) -> float:
        """Rotate rows ``row`` and ``row + 1`` as takes (keep, remove) to (length, 0)."""
        length = math.hypot(keep, remove)
        if remove == 0.0:
            return keep
        cosine, sine, first = keep / length, remove / length, row * self.capacity
        for at in range(first + row, first + self.size):
            above, below = self._entries[at], self._entries[at + self.capacity]
            self._entries[at] = cosine * above + sine * below
            self._entries[at + self.capacity] = cosine * below - sine * above
        return length

    @kernel
    def _restore_triangle(self, row: int) -> None:
        corner = row * (self.capacity + 1)
        self._rotate(row, self._entries[corner], self._entries[corner + self.capacity])
        self._entries[corner + self.capacity] = 0.0

    @kernel
    def _add_outer_product(self) -> None:
        """Replace R by the triangular factor of ``R + left right'``."""
        for row in range(self.size - 2, -1, -1):
            self._left[row] = self._rotate(row, self._left[row], self._left[row + 1])
        for column in range(self.size):
            self._entries[column] += self._left[0] * self._right[column]
        for row in range(self.size - 1):
            self._restore_triangle(row)

    @kernel
    def _keep_invertible(self) -> None:
        largest = 0.0
        for row in range(self.size):
            largest = max(largest, abs(self._entries[row * (self.capacity + 1)]))
        for row in range(self.size):
            if not abs(self._entries[row * (self.capacity + 1)]) >= SMALLEST_DIAGONAL * largest:
                self._entries[row * (self.capacity + 1)] = SMALLEST_DIAGONAL * largest
