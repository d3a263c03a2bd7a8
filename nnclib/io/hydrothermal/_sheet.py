"""One table, as a person or a spreadsheet saved it."""

import csv
import io
import re
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path

from nnclib.io._lines import quoted
from nnclib.io._text import InputError, read_text
from nnclib.io.hydrothermal._headings import Units, heading, split_unit
from nnclib.io.hydrothermal._workbook import Number, Tab
from nnclib.models.hydrothermal._checks import MAX_RECORDS
from nnclib.models.hydrothermal._fields import clean

Source = Path | Tab

ENCODING_REMEDY = 'Set encoding = "cp1252", or the right one, in case.toml'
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
_UNGROUPED = {mark: str.maketrans("", "", others) for mark, others in _GROUPING.items()}
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{others}]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?",
        re.I | re.ASCII,
    )
    for mark, others in _GROUPING.items()
}
_COMMENT = re.compile(r"#(?!\d)")  # a unit may be called #2
_SWITCH_FIELDS = "committed", "spill_raises_tailrace"
# What spreadsheets write for TRUE and FALSE in the languages of Europe, and plain yes and no.
_TRUE = (
    "true yes on verdadeiro verdadero vrai wahr vero waar sann sant sand tosi prawda pravda igaz "
    "adevărat doğru истина істина αληθές αληθες sim sí sì si oui ja tak y t"
)
_FALSE = (
    "false no off falso faux falsch onwaar usann falskt falsk epätosi fałsz nepravda hamis fals "
    "yanliş yanl\u0131ş ложь хибність ψευδές ψευδες não non nein nei nej nee nie n f"
)
_SWITCHES = dict.fromkeys(_TRUE.casefold().split(), 1.0) | dict.fromkeys(
    _FALSE.casefold().split(), 0.0
)


@dataclass(frozen=True)
class Locale:
    """What a file cannot always show: its code page, its decimal mark and its units."""

    encoding: str | None = None
    decimal: str | None = None
    units: Units = field(default_factory=Units)


def _tidy(cell: str) -> str:
    if isinstance(cell, Number):
        return cell
    cell = " ".join(cell.split()) if cell.isascii() else clean(cell.translate(_INVISIBLE))
    # This apostrophe is how a name that looks like a formula is kept as text.
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def _is_in(cell: str, known: Container[str]) -> bool:
    return heading(cell) in known or heading(split_unit(cell)[0]) in known


class Sheet:
    """A header, and rows of tidy cells, each under the number that a spreadsheet shows for it.

    The header is the line with the most cells that are ``known``, or failing that ``also_known``,
    which also settles the delimiter. Titles above it, empty rows and columns, and ``#`` comments
    are dropped. A first column with no heading, a data frame's index, is kept under ``""``.
    """

    def __init__(
        self, source: Source, known: Container[str], locale: Locale, also_known: Container[str] = ()
    ) -> None:
        self.source, self._locale, self._decimal = source, locale, locale.decimal
        self.rows: dict[int, list[str]] = {}
        if isinstance(source, Tab):
            grid, self._delimiter = [[*map(_tidy, cells)] for cells in source.rows()], ""
            filled = ((row, "", cells) for row, cells in enumerate(grid, 1) if any(cells))
            self._find_header([*islice(filled, LINES_BEFORE_HEADER)], known, also_known)
            self._split(iter(grid[self.header_row - 1 :]))
            return
        text = read_text(
            source, max_bytes=MAX_TABLE_BYTES, encoding=locale.encoding, remedy=ENCODING_REMEDY
        )
        if (count := text.count("\n")) > MAX_LINES:
            raise InputError(f"{source}: {count:,} lines is over the limit of {MAX_LINES:,}")
        lines = ((n, line) for n, line in enumerate(io.StringIO(text), 1) if line.strip(" ,;\t\n"))
        top = [
            (row, delimiter, next(self._cells([line[:100_000]], row, delimiter)))
            for row, line in islice(lines, LINES_BEFORE_HEADER)
            for delimiter in _DELIMITERS
            if delimiter in line or delimiter == ","
        ]
        self._find_header(top, known, also_known)
        rest = islice(io.StringIO(text), self.header_row - 1, None)
        self._split(self._cells(rest, self.header_row, self._delimiter))

    def error(self, row: int, cause: str) -> InputError:
        """The error for a row."""
        return InputError(f"{self.source}, row {row}: {cause}")

    def _cells(self, lines: Iterable[str], first: int, delimiter: str) -> Iterator[list[str]]:
        row, tidy = first, cache(_tidy)
        try:
            for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
                yield [*map(tidy, cells)]
                row += 1
        except csv.Error:
            raise self.error(
                row, "a cell is far too long; is a quotation mark left open?"
            ) from None

    def _find_header(self, top: list[tuple[int, str, list[str]]], *knowns: Container[str]) -> None:
        """``top`` has the first rows, each split in every way that it could be."""
        if not top:
            raise InputError(f"{self.source}: the file is empty; give it a header, or delete it")
        distinct = {cell for _, _, cells in top for cell in cells}
        for known in knowns:
            found = {cell for cell in distinct if _is_in(cell, known)}
            scores = [
                (sum(map(found.__contains__, cells)), sum(map(bool, cells))) for _, _, cells in top
            ]
            if (best := max(scores))[0]:
                break
        else:
            raise self.error(top[0][0], f"{quoted(','.join(top[0][2]))} is not this table's header")
        self.header_row, self._delimiter, _ = top[scores.index(best)]
        for row, delimiter, cells in top:
            is_wide = delimiter == self._delimiter and sum(map(bool, cells)) > max(1, best[1] / 2)
            if row < self.header_row and is_wide and any(map(_DIGITS.fullmatch, cells)):
                cause = f"this looks like data, but the header is in row {self.header_row}"
                raise self.error(row, cause)

    def _split(self, rows: Iterator[list[str]]) -> None:
        header = next(rows)
        used = [column for column, name in enumerate(header) if name]
        n_named, again = len(used), [*map(str.casefold, header)]
        if has_index := used[0] > 0:
            used.insert(0, used[0] - 1)
        for row, cells in enumerate(rows, self.header_row + 1):
            n_filled = len(cells) - cells.count("")
            if not n_filled or [*map(str.casefold, cells)] == again:
                continue
            if _COMMENT.match(cells[0]):
                if n_filled == 1 or len(cells) < n_named:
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
        self.header = [header[column] for column in used]
        if has_index and not any(cells[0] for cells in self.rows.values()):
            for cells in self.header, *self.rows.values():
                del cells[0]

    def settle_decimal(self, columns: Iterable[int]) -> None:
        """Take the decimal mark from the first number in these columns that leaves no doubt."""
        columns, has_comma = list(columns), False
        for cells in self.rows.values():
            written = (cells[n] for n in columns if not isinstance(cells[n], Number))
            for cell in (each.lstrip("\u2212").rstrip("% ") for each in written):
                last = max(cell.rfind("."), cell.rfind(","))
                if last >= 0 and _DIGITS.fullmatch(cell):
                    has_comma |= "," in cell
                    if cell.count(cell[last]) == 1 and not _EITHER_WAY.fullmatch(cell):
                        self._decimal = cell[last]
                        return
        if self._delimiter == "," and not has_comma:
            self._decimal = "."

    def has_numbers(self, column: int) -> bool:
        """Whether any cell of a column looks like a number, or a switch such as ``yes``."""
        cells = (each[column].replace("\u2212", "-").rstrip("%") for each in self.rows.values())
        return any(_DIGITS.fullmatch(cell) or cell.casefold() in _SWITCHES for cell in cells)

    def check_unit(self, cell: str, name: str, unit: str | None) -> None:
        """Refuse a heading whose unit is not that of the field ``name``."""
        if unit and (fault := self._locale.units.fault(name, unit)):
            raise self.error(self.header_row, f"{quoted(cell)} {fault}")

    def value(self, row: int, name: str, cell: str, unit: str | None, label: str = "") -> float:
        """The value of a field. A switch may be a word such as ``yes``, and a share in per cent."""
        if name in _SWITCH_FIELDS and cell.casefold() in _SWITCHES:
            return _SWITCHES[cell.casefold()]
        is_share = name.startswith("efficiency") or name == "load_factor"
        if cell.endswith("%") and (is_share or name == "loss_pct"):
            cell, unit = type(cell)(cell[:-1].rstrip()), "%"
        number = self.number(row, label or name, cell)
        if not (is_share and unit == "%"):
            return number
        if name in ("efficiency", "efficiency_0") and 0 < number < 1:
            raise self.error(row, f"{label or name} is {number:g}%; write 0.92 or 92%, not 0.92%")
        return float(f"{number / 100:.15g}")

    def number(self, row: int, column: str, cell: str) -> float:
        """The value of a cell that is not empty."""
        text = cell.replace("\u2212", "-")
        if _WHOLE.fullmatch(text) or (isinstance(cell, Number) and "%" not in cell):
            return float(text)
        if self._decimal is None and _EITHER_WAY.fullmatch(text):
            raise self.error(
                row,
                f"{column} {quoted(cell)} may be a fraction or have a thousands separator; "
                'set decimal = "." or decimal = "," in case.toml',
            )
        for mark in self._decimal or ".,":
            if _WRITTEN_WITH[mark].fullmatch(text):
                return float(text.translate(_UNGROUPED[mark]).replace(",", "."))
        if any(pattern.fullmatch(text) for pattern in _WRITTEN_WITH.values()):
            cause = f"does not use {self._decimal!r} as its decimal mark, as others in the file do"
            raise self.error(row, f"{column} {quoted(cell)} {cause}")
        raise self.error(row, f"{column} {quoted(cell)} is not a number")
