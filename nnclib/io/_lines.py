"""Tables of numbers in text files, read so that every error can name its line."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from nnclib.io._text import InputError, StrPath, read_text
from nnclib.models._rows import Floats, RowError

MAX_DECLARED = 100_000_000
"""The largest count that a header may declare."""

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.ASCII)
# Text pasted from a web page or a PDF has these in place of spaces and minus signs.
_LOOKALIKES = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None}


def read_plain(path: StrPath) -> str:
    """The text of a file whose syntax is ASCII, whatever its comments hold."""
    text = read_text(path)
    if (position := text.find("\x1b[")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise error_at(path, line, "terminal colour codes; save the file as plain text")
    return text if text.isascii() else text.translate(_LOOKALIKES)


def place(path: StrPath, line: int) -> str:
    """A line, counted from 1. Line 0 stands for a file that has no lines."""
    return f"{path}, line {line}" if line else str(path)


def error_at(path: StrPath, line: int, cause: str) -> InputError:
    """The error for a line."""
    return InputError(f"{place(path, line)}: {cause}")


def quoted(text: str) -> str:
    """A piece of the input, made short and safe to print."""
    text = " ".join(text[:200].split())
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_number(path: StrPath, line: int, word: str) -> float:
    """One number. Python's ``float`` alone would also take ``1_0`` and non-Latin digits."""
    if not _NUMBER.fullmatch(word):
        hint = "; write a decimal point, and no thousands separator" if "," in word else ""
        raise error_at(path, line, f"{quoted(word)} is not a number{hint}")
    return float(word)


def read_count(path: StrPath, line: int, word: str, what: str) -> int:
    """A size that a header declares."""
    value = read_number(path, line, word)
    if not (0 <= value <= MAX_DECLARED and value.is_integer()):
        cause = f"{what} is {quoted(word)}, but must be a whole number from 0 to {MAX_DECLARED:,}"
        raise error_at(path, line, cause)
    return int(value)


@dataclass
class Rows:
    """The rows of one table as text, each with its line. ``start`` is the table's own line."""

    path: StrPath
    start: int = 1
    lines: list[int] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def add(self, line: int, text: str) -> None:
        """Append a row of numbers with spaces between them."""
        self.lines.append(line)
        self.texts.append(text)

    def numbers(self, columns: str = "", read_row: Callable[[int], Floats] | None = None) -> Floats:
        """The table. ``columns`` names its columns; otherwise the first row sets their number.

        ``read_row`` takes the place of ``Rows.row`` where a row may hold more than numbers.
        """
        width = len(columns.split())
        if not self.texts:
            return np.empty((0, width))
        if all(self.texts):
            try:
                table = np.loadtxt(self.texts, ndmin=2, comments=None)
                if table.shape == (len(self.texts), width or table.shape[1]):
                    return table
            except ValueError:
                pass  # the slow way below finds the line
        values = []
        for index, line in enumerate(self.lines):
            values.append((read_row or self.row)(index))
            if len(values[-1]) != (width := width or len(values[0])):
                wanted = f" ({', '.join(columns.split())})" if columns else ", as above"
                cause = f"{len(values[-1])} numbers, but expected {width}{wanted}"
                raise error_at(self.path, line, cause)
        return np.array(values)

    def row(self, index: int) -> Floats:
        """The numbers of one row."""
        words = self.texts[index].split()
        return np.array([read_number(self.path, self.lines[index], word) for word in words])


@contextmanager
def naming_lines(tables: Mapping[str, Rows]) -> Iterator[None]:
    """Turn a model's complaint about a row of one of ``tables`` into one about its line."""
    try:
        yield
    except RowError as error:
        rows = tables[error.table]
        line = rows.lines[error.row] if error.row < len(rows.lines) else rows.start
        is_placed = line and (rows.lines or not error.row)  # or else the row's number must serve
        cause = f"{error.table}: {error.cause}" if is_placed else str(error)
        raise error_at(rows.path, line, cause) from None
