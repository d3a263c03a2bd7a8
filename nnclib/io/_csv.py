"""Writing CSV tables. They are formatted by column, where most values repeat."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

import numpy as np

from nnclib.io._text import StrPath, write_atomically

Column = Collection[object]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEEDS_QUOTES = re.compile('[,"\r\n]')


def write_table(path: StrPath, header: Sequence[str], columns: Iterable[Column]) -> None:
    """Write a table atomically.

    Numbers keep every digit, and None and NaN are empty cells. Text that a spreadsheet would
    run as a formula gets a leading apostrophe. A table that is not all ASCII gets a byte-order
    mark, without which Excel garbles accents.
    """
    rows = zip(*map(_cells, columns), strict=True)
    text = "\r\n".join([",".join(map(_cell, header)), *map(",".join, rows), ""])
    write_atomically(path, text if text.isascii() else "\ufeff" + text)


def _cells(column: Column) -> list[str]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "fi":
        distinct, place = np.unique(column, return_inverse=True)
        return [*np.array([*map(_cell, distinct.tolist())], object)[place]]
    return [*map(lru_cache(None, typed=True)(_cell), column)]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value) + 0.0)  # -0.0 becomes 0.0
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = "'" + value if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
