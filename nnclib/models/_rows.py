"""What the table-driven models share: errors that point at a row, and names made on demand."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

LARGEST_ID = 2**53
"""Past this, two different whole numbers can be the same float."""


class RowError(ValueError):
    """A wrong value in a table. A reader turns ``table`` and ``row`` (from 0) into a line."""

    def __init__(self, table: str, row: int, cause: str) -> None:
        super().__init__(table, row, cause)
        self.table, self.row, self.cause = table, row, cause

    def __str__(self) -> str:
        return f"{self.table} row {self.row + 1}: {self.cause}"


def require(table: str, holds: Flags, cause: str, *columns: NDArray[Any]) -> None:
    """Refuse the first row where ``holds`` is false. Its ``columns`` fill the ``{}`` in cause."""
    if not holds.all():
        row = int(np.argmin(holds))
        raise RowError(table, row, cause.format(*(f"{column[row]:.15g}" for column in columns)))


def as_ids(table: str, name: str, values: Floats) -> Ints:
    """A column of identifiers as integers."""
    is_whole = (values >= 0) & (values < LARGEST_ID) & (values == np.floor(values))
    require(table, is_whole, name + " {} must be a whole number, 0 or more", values)
    return values.astype(np.int64)


def is_first(keys: NDArray[Any]) -> Flags:
    """Marks the rows whose key no earlier row has."""
    first = np.zeros(len(keys), dtype=bool)
    first[np.unique(keys, return_index=True)[1]] = True
    return first


class Names(Sequence[str]):
    """Names that are spelt only when a message needs one."""

    def __init__(self, size: int, spell: Callable[[int], str]) -> None:
        self._size, self._spell = size, spell

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._size)[index]
        return [*map(self._spell, chosen)] if isinstance(chosen, range) else self._spell(chosen)

    def __reduce__(self) -> tuple[Any, ...]:
        # The spelling function is often a closure, which could not go to another process.
        return list, (list(self),)
