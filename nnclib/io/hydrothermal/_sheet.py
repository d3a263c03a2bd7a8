"""One table, as a person or a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from nnclib.io._lines import quoted
from nnclib.io._text import InputError, read_text
from nnclib.models.hydrothermal._checks import MAX_RECORDS
from nnclib.models.hydrothermal._records import clean

MAX_TABLE_BYTES = 1 << 28
MAX_LINES = 2 * MAX_RECORDS
LINES_BEFORE_HEADER = 50
_DELIMITERS = ",;\t|"
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F])
_WHOLE = re.compile(r"[+-]?(\d+(e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)
_DIGITS = re.compile(r"[+-]?[\d., '\u2019]+(e[+-]?\d+)?", re.I | re.ASCII)
# 1,234 is a whole number in one country and a fraction in the next.
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPING = {".": ", '\u2019", ",": ". '\u2019"}
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{others}]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?",
        re.I | re.ASCII,
    )
    for mark, others in _GROUPING.items()
}
_COMMENT = re.compile(r"#(?!\d)")  # a unit may be called #2
_SWITCHES = {"true": 1.0, "yes": 1.0, "on": 1.0, "false": 0.0, "no": 0.0, "off": 0.0}


@dataclass(frozen=True)
class Locale:
    """What a file cannot always show: its code page, and its decimal mark."""

    encoding: str | None = None
    decimal: str | None = None


def heading(cell: str) -> str:
    """The form in which column names are compared."""
    return re.sub(r"[ _-]+", "_", cell.casefold())


def _tidy(cell: str) -> str:
    cell = " ".join(cell.split()) if cell.isascii() else clean(cell.translate(_INVISIBLE))
    # This apostrophe is how a name that looks like a formula is kept as text.
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


class Sheet:
    """A header, and rows of tidy cells, each under the number that a spreadsheet shows for it.

    The header is the line with the most cells that ``is_known`` accepts, which also settles the
    delimiter. Titles above it, empty rows and columns, and ``#`` comments are dropped.
    """

    def __init__(self, path: Path, is_known: Callable[[str], bool], locale: Locale) -> None:
        self.path, self._locale, self._decimal = path, locale, locale.decimal
        text = read_text(path, max_bytes=MAX_TABLE_BYTES, encoding=locale.encoding)
        if (count := text.count("\n")) > MAX_LINES:
            raise InputError(f"{path}: {count:,} lines is over the limit of {MAX_LINES:,}")
        self.rows: dict[int, list[str]] = {}
        self.header_row, self._delimiter = self._find_header(text, is_known)
        self._split(text)

    def error(self, row: int, cause: str) -> InputError:
        """The error for a row."""
        return InputError(f"{self.path}, row {row}: {cause}")

    def _cells(self, lines: Iterable[str], first: int, delimiter: str) -> Iterable[list[str]]:
        row = first
        try:
            for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
                yield [*map(_tidy, cells)]
                row += 1
        except csv.Error:
            raise self.error(
                row, "a cell is far too long; is a quotation mark left open?"
            ) from None

    def _find_header(self, text: str, is_known: Callable[[str], bool]) -> tuple[int, str]:
        filled = ((n, line) for n, line in enumerate(io.StringIO(text), 1) if line.strip(" ,;\t\n"))
        top = [(row, line[:100_000]) for row, line in islice(filled, LINES_BEFORE_HEADER)]
        if not top:
            raise InputError(f"{self.path}: the file is empty; give it a header, or delete it")
        best, found = (0, 0), (0, "")
        for row, line in top:
            for delimiter in _DELIMITERS:
                if delimiter in line or delimiter == ",":
                    (cells,) = self._cells([line], row, delimiter)
                    score = sum(is_known(heading(c)) for c in cells), sum(map(bool, cells))
                    if score[0] and score > best:
                        best, found = score, (row, delimiter)
        if not found[0]:
            raise self.error(top[0][0], f"{quoted(top[0][1])} is not this table's header")
        for row, line in top:
            if row >= found[0]:
                break
            (cells,) = self._cells([line], row, found[1])
            if sum(map(bool, cells)) > max(1, best[1] / 2) and any(map(_DIGITS.fullmatch, cells)):
                raise self.error(row, f"this looks like data, but the header is in row {found[0]}")
        return found

    def _split(self, text: str) -> None:
        lines = islice(io.StringIO(text), self.header_row - 1, None)
        rows = iter(self._cells(lines, self.header_row, self._delimiter))
        header = next(rows)
        used = [column for column, name in enumerate(header) if name]
        self.header = [header[column] for column in used]
        again = [*map(str.casefold, header)]
        for row, cells in enumerate(rows, self.header_row + 1):
            n_filled = len(cells) - cells.count("")
            if not n_filled or [*map(str.casefold, cells)] == again:
                continue
            if _COMMENT.match(cells[0]):
                if n_filled == 1 or len(cells) < len(used):
                    continue
                raise self.error(row, "is this row a comment or data? Delete it, or its #")
            if len(cells) <= used[-1]:
                cause = f"it has {len(cells)} of the header's {used[-1] + 1} cells"
                raise self.error(row, cause + "; an empty cell still needs its separator")
            kept = self.rows[row] = [cells[column] for column in used]
            if len(kept) - kept.count("") < n_filled:
                stray = next(c for n, c in enumerate(cells) if c and n not in used)
                hint = "; is a comma in a number or a name splitting it?" * (self._delimiter == ",")
                raise self.error(row, f"{quoted(stray)} is under no column name{hint}")

    def settle_decimal(self, columns: Iterable[int]) -> None:
        """Take the decimal mark from the first number in these columns that leaves no doubt."""
        columns, has_comma = list(columns), False
        for cells in self.rows.values():
            for cell in (cells[column].lstrip("\u2212") for column in columns):
                last = max(cell.rfind("."), cell.rfind(","))
                if last >= 0 and _DIGITS.fullmatch(cell):
                    has_comma |= "," in cell
                    if cell.count(cell[last]) == 1 and not _EITHER_WAY.fullmatch(cell):
                        self._decimal = cell[last]
                        return
        if self._delimiter == "," and not has_comma:
            self._decimal = "."

    def number(self, row: int, column: str, cell: str, *, is_switch: bool = False) -> float:
        """The value of a cell that is not empty. A switch may also be a word such as ``yes``."""
        text = cell.replace("\u2212", "-")
        if _WHOLE.fullmatch(text):
            return float(text)
        if is_switch and cell.casefold() in _SWITCHES:
            return _SWITCHES[cell.casefold()]
        if self._decimal is None and _EITHER_WAY.fullmatch(text):
            raise self.error(
                row,
                f"{column} {quoted(cell)} may be a fraction or have a thousands separator; "
                'set decimal = "." or decimal = "," in case.toml',
            )
        for mark in self._decimal or ".,":
            if _WRITTEN_WITH[mark].fullmatch(text):
                return float(re.sub(f"[{_GROUPING[mark]}]", "", text).replace(",", "."))
        if any(pattern.fullmatch(text) for pattern in _WRITTEN_WITH.values()):
            cause = f"does not use {self._decimal!r} as its decimal mark, as others in the file do"
            raise self.error(row, f"{column} {quoted(cell)} {cause}")
        raise self.error(row, f"{column} {quoted(cell)} is not a number")
