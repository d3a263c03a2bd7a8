"""Items filed under small counts, so that one with the least count is found at once."""

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel


class Buckets(Block):
    """Doubly linked lists: ``first[count]``, then ``following[item]``, until -1."""

    least: int
    first: Ints
    following: Ints
    _preceding: Ints
    _count: Ints

    def __init__(self, n_items: int, largest_count: int) -> None:
        links = {
            name: np.empty(n_items, np.int64) for name in ("following", "_preceding", "_count")
        }
        self._bind(first=np.empty(largest_count + 1, np.int64), **links)

    @kernel
    def clear(self) -> None:
        """Empty every list."""
        self.least = len(self.first)
        for count in range(len(self.first)):
            self.first[count] = -1

    @inline_kernel
    def insert(self, item: int, count: int) -> None:
        """File an item, in O(1)."""
        head = self.first[count]
        self.following[item], self._preceding[item], self._count[item] = head, -1, count
        if head >= 0:
            self._preceding[head] = item
        self.first[count] = item
        self.least = min(self.least, count)

    @inline_kernel
    def remove(self, item: int) -> None:
        """Take a filed item out, in O(1)."""
        before, after = self._preceding[item], self.following[item]
        if after >= 0:
            self._preceding[after] = before
        if before >= 0:
            self.following[before] = after
        else:
            self.first[self._count[item]] = after

    @inline_kernel
    def smallest(self) -> int:
        """An item with the least count, or -1."""
        while self.least < len(self.first) and self.first[self.least] < 0:
            self.least += 1
        return self.first[self.least] if self.least < len(self.first) else -1
