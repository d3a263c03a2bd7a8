"""Just enough of MATLAB's syntax to split a data file into statements, without running it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from nnclib.io._lines import Rows, error_at, read_plain
from nnclib.io._text import StrPath

CONTINUED = "\v"
"""Stands for the end of a line after ``...``: a space to MATLAB, but still a line to count."""

# A quote right after a name, a bracket, a dot or another quote is a transpose, not a string.
_NOT_CODE = re.compile(
    r"""[%#].*|\.\.\..*\n?|'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+" """.strip()
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")
_CLOSER = {"[": "]", "(": ")", "{": "}"}


class Statement(NamedTuple):
    """One statement, with no comments and with its strings emptied, and its first line."""

    line: int
    text: str


def statements(path: StrPath) -> Iterator[Statement]:
    """The statements of a file, in order."""
    code = _without_block_comments(read_plain(path).replace(CONTINUED, " "))
    code = _NOT_CODE.sub(_blank, code).rstrip() + "\n"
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
                yield Statement(line_of(code.index(text[0], start)), text)
            start, line = position, line_of(position)
    if opened:
        cause = f"this {code[opened[0]]} is never closed; is the file cut short?"
        raise error_at(path, line_of(opened[0]), cause)


def count_lines(code: str) -> int:
    """The number of line ends in a piece of a statement."""
    return code.count("\n") + code.count(CONTINUED)


def matrix_rows(path: StrPath, line: int, body: str) -> Rows:
    """The rows of a matrix, from the text between its brackets, which begins on ``line``."""
    rows = Rows(path, line)
    for text in body.split("\n"):
        for row in text.split(";"):
            if numbers := row.replace(",", " ").replace(CONTINUED, " ").strip():
                rows.add(line, numbers)
            line += row.count(CONTINUED)
        line += 1
    return rows


def _blank(match: re.Match[str]) -> str:
    return {"%": "", "#": "", ".": CONTINUED}.get(match[0][0], "''")


def _without_block_comments(text: str) -> str:
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        piece, start = text[start : mark.end()], mark.end()
        kept.append("\n" * piece.count("\n") if depth else piece)
        depth = depth + 1 if mark[1] == "{" else max(depth - 1, 0)
    return "".join(kept) + ("" if depth else text[start:])
