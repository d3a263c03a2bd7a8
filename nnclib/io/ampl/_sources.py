"""The items of a .nl file's body, from text or from binary, with the place of any fault.

A record is a line of text. In binary it is the same items with nothing between them. A ``layout``
has a letter for each item: ``i`` an integer, ``d`` a real number, ``w`` a word.
"""

import contextlib
import functools
import math
import operator
import re
import struct
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NoReturn

from nnclib.io._text import InputError

Token = tuple[str, Any]
"""A step of an expression: ``o`` and an operation, ``v`` and a variable, or ``n`` and a number."""

CUT_SHORT = "the file ends too soon, so it was cut short"
_BOUND_LAYOUTS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d"}
_COMMENT = re.compile(r"#.*")
_READERS: dict[str, Any] = {"i": int, "d": float, "w": str}
_WORDS = {"i": "a whole number", "d": "a number", "w": "a name"}


class Source(ABC):
    """A reader of records."""

    path: Path

    @abstractmethod
    def place(self) -> str:
        """Where the last record is."""

    @abstractmethod
    def letter(self) -> str:
        """Start a record that opens with a letter or a digit. It is empty at the file's end."""

    @abstractmethod
    def rest(self, layout: str) -> list[Any]:
        """The items after the letter."""

    @abstractmethod
    def record(self, layout: str) -> list[Any]:
        """A record with no letter."""

    @abstractmethod
    def token(self) -> Token:
        """The next step of an expression."""

    def fail(self, cause: str) -> NoReturn:
        """Refuse the file."""
        raise InputError(f"{self.path}, {self.place()}: {cause}")

    def index(self, number: int, size: int, what: str) -> int:
        """``number``, if there is such a thing."""
        if not 0 <= number < size:
            self.fail(f"there is no {what} {number}, since the header counts {size}")
        return number

    def pairs(self, count: int, size: int, what: str) -> tuple[list[int], list[float]]:
        """Records of an index below ``size`` and a finite number."""
        if count < 0:
            self.fail(f"the count {count} is negative")
        indices, values = [], []
        for _ in range(count):
            index, value = self.record("id")
            if not math.isfinite(value):
                self.fail(f"the number for {what} {index} is {value}, but must be finite")
            indices.append(self.index(index, size, what))
            values.append(value)
        return indices, values

    def skip(self, count: int, layout: str) -> None:
        """Records that are not needed."""
        for _ in range(count):
            self.record(layout)

    def bounds(self) -> tuple[float, float]:
        """A lower and an upper bound."""
        if (kind := self.letter()) not in _BOUND_LAYOUTS:
            if kind == "5":
                self.fail("complementarity constraints are not supported")
            self.fail(f"a bound starts with 0 to 4, not {kind!r}" if kind else CUT_SHORT)
        given = self.rest(_BOUND_LAYOUTS[kind])
        if any(map(math.isnan, given)):
            self.fail("a bound is NaN")
        return given[0] if kind in "024" else -math.inf, given[-1] if kind in "014" else math.inf

    def _token(self, letter: str, layouts: dict[str, str]) -> Token:
        if letter in ("f", "h"):
            self.fail("external functions are not supported")
        if letter not in layouts:
            self.fail(f"an expression cannot go on with {letter!r}" if letter else CUT_SHORT)
        (number,) = self.rest(layouts[letter])
        if letter in "ov":
            return letter, number
        if math.isnan(number):
            self.fail("a constant is NaN")
        return "n", float(number)


class TextSource(Source):
    """Lines, in which ``#`` starts a comment."""

    _TOKENS = {"o": "i", "v": "i", "n": "d", "s": "d", "l": "d"}  # noqa: RUF012

    def __init__(self, path: Path, text: str) -> None:
        self.path, self._rest, self._known = path, "", dict[str, Token]()
        *self._lines, last = _COMMENT.sub("", text).split("\n")
        self._at, self._bounds = 0, dict[str, tuple[float, float]]()
        if last.strip():  # its last number may have lost digits
            self._at = len(self._lines) + 1
            self.fail("the last line has no end: the file was cut short, or needs a line break")

    def place(self) -> str:
        return f"line {max(self._at, 1)}"

    def line(self) -> str:
        """The next line that is not blank, or nothing at the file's end."""
        while self._at < len(self._lines):
            self._at += 1
            if line := self._lines[self._at - 1].strip():
                return line
        return ""

    def letter(self) -> str:
        line = self.line()
        self._rest = line[1:]
        return line[:1]

    def rest(self, layout: str) -> list[Any]:
        return self.items(self._rest, layout)

    def record(self, layout: str) -> list[Any]:
        return self.items(self.line() or self.fail(CUT_SHORT), layout)

    def items(self, text: str, layout: str) -> list[Any]:
        """The items of one line."""
        try:
            if len(words := text.split()) == len(layout):
                return [*map(operator.call, map(_READERS.__getitem__, layout), words)]
        except ValueError:
            pass
        wanted = ", then ".join(_WORDS[kind] for kind in layout[:6]) or "nothing more"
        self.fail(f"expected {wanted}, but found {text.strip()[:60]!r}")

    # What follows only saves time. Whatever is unusual goes the slow way, which knows its line.

    def pairs(self, count: int, size: int, what: str) -> tuple[list[int], list[float]]:
        with contextlib.suppress(ValueError):
            lines = self._lines[self._at : self._at + max(count, 0)]
            left, right = zip(*map(str.split, lines), strict=True)
            indices, values = [*map(int, left)], [*map(float, right)]
            is_in_range = min(indices) >= 0 and max(indices) < size
            if len(lines) == count and is_in_range and math.isfinite(sum(values)):
                self._at += count
                return indices, values
        return super().pairs(count, size, what)

    def skip(self, count: int, layout: str) -> None:
        lines = self._lines[self._at : self._at + max(count, 0)]
        if layout == "i" and len(lines) == count and all(map(str.isdigit, lines)):
            self._at += count
        else:
            super().skip(count, layout)

    def bounds(self) -> tuple[float, float]:
        if self._at < len(self._lines) and (pair := self._bounds.get(self._lines[self._at])):
            self._at += 1
            return pair
        pair = super().bounds()
        self._bounds[self._lines[self._at - 1]] = pair
        return pair

    def token(self) -> Token:
        if self._at < len(self._lines) and (token := self._known.get(self._lines[self._at])):
            self._at += 1
            return token
        token = self._token(self.letter(), self._TOKENS)
        self._known[self._lines[self._at - 1]] = token
        return token


class BinarySource(Source):
    """Bytes from ``start`` on, in the byte order ``<`` or ``>``."""

    _TOKENS = {"o": "i", "v": "i", "n": "d", "s": "h", "l": "i"}  # noqa: RUF012

    def __init__(self, path: Path, data: bytes, start: int, order: str) -> None:
        self.path, self._data, self._at, self._record = path, data, start, start
        self._struct = functools.cache(lambda layout: struct.Struct(order + layout))

    def place(self) -> str:
        return f"byte {self._record}"

    def letter(self) -> str:
        self._record, self._at = self._at, self._at + 1
        return self._data[self._record : self._at].decode("latin-1")

    def rest(self, layout: str) -> list[Any]:
        form = self._struct(layout.replace("w", "i"))
        if self._at + form.size > len(self._data):
            self.fail(CUT_SHORT)
        items = list(form.unpack_from(self._data, self._at))
        self._at += form.size
        if layout.endswith("w"):  # its length, then its letters
            if not 0 <= items[-1] <= len(self._data) - self._at:
                self.fail(CUT_SHORT)
            first, self._at = self._at, self._at + items[-1]
            items[-1] = self._data[first : self._at].decode(errors="replace")
        return items

    def record(self, layout: str) -> list[Any]:
        self._record = self._at
        return self.rest(layout)

    def token(self) -> Token:
        return self._token(self.letter(), self._TOKENS)
