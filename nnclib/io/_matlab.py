"""Just enough of MATLAB's syntax to split a data file into statements, without running it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from nnclib.io._lines import Rows, error_at, read_plain
from nnclib.io._text import StrPath

CONTINUED = "\v"
"""Stands for the end of a line after ``...``: a space to MATLAB, but still a line to count."""
LONGEST_QUOTE = 200

# A quote right after a name, a bracket, a dot or another quote is a transpose, not a string.
_NOT_CODE = re.compile(
    r"""[%#].*|\.\.\..*\n?|'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+" """.strip()
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")
_CLOSER = {"[": "]", "(": ")", "{": "}"}


class Statement(NamedTuple):
    """One statement and its first line.

    ``text`` is ``source`` with comments blanked and strings filled with ``_``, place for place.
    """

    line: int
    text: str
    source: str

    @property
    def quoted(self) -> str:
        """The statement as it was written, on one line and safe to print."""
        text = " ".join(part.strip() for part in self.source[:LONGEST_QUOTE].split("\n"))
        text = "".join(each if each.isprintable() or each == "\t" else "?" for each in text)
        return text + "..." * (len(self.source) > LONGEST_QUOTE)

    def with_strings(self, start: int) -> str:
        """The text from ``start`` on, with its strings put back between single quotes."""
        source = self.source[start:]
        return re.sub("(?<=')_+", lambda s: source[s.start() : s.end()], self.text[start:])


def statements(path: StrPath) -> Iterator[Statement]:
    """The statements of a file, in order."""
    source = _without_block_comments(read_plain(path).replace(CONTINUED, " "))
    code = _NOT_CODE.sub(_blank, source).rstrip() + "\n"
    start, position, line = 0, 0, 1
    opened: list[int] = []

    def line_of(place: int) -> int:
        return line + count_lines(code[start:place])

    while mark := (_BRACKET if opened else _BRACKET_OR_END).search(code, position):
        position = mark.end()
        if mark[0] in _CLOSER:
            opened.append(mark.start())
        elif mark[0] in _CLOSER.values():
            if not opened or _CLOSER[code[opened.pop()]] != mark[0]:
                raise error_at(path, line_of(position), f"this {mark[0]} closes nothing")
        else:
            if text := code[start : mark.start()].strip():
                first = code.index(text[0], start)
                yield Statement(line_of(first), text, source[first : first + len(text)])
            start, line = position, line_of(position)
    if opened:
        cause = f"this {code[opened[0]]} is never closed; is the file cut short?"
        raise error_at(path, line_of(opened[0]), cause)


def count_lines(code: str) -> int:
    """The number of line ends in a piece of a statement."""
    return code.count("\n") + code.count(CONTINUED)


def matrix_rows(path: StrPath, line: int, body: str) -> tuple[Rows, list[str]]:
    """The rows between a matrix's brackets, which begin on ``line``: spaced, and as written."""
    rows, originals = Rows(path, line), []
    for text in body.split("\n"):
        for row in text.split(";"):
            if numbers := row.replace(",", " ").replace(CONTINUED, " ").strip():
                rows.add(line, numbers)
                originals.append(row)
            line += row.count(CONTINUED)
        line += 1
    return rows, originals


def _blank(match: re.Match[str]) -> str:
    first, size = match[0][0], len(match[0])
    if first in "'\"":
        return "'" + "_" * (size - 2) + "'"
    return (CONTINUED if first == "." else "").ljust(size)


def _without_block_comments(text: str) -> str:
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        piece, start = text[start : mark.end()], mark.end()
        kept.append("\n" * piece.count("\n") if depth else piece)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(kept) + ("" if depth else text[start:])
