"""Excel workbooks, through openpyxl: each sheet as the rows of text that a CSV file would hold."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from nnclib.io._text import InputError, read_bytes, write_atomically

WORKBOOKS = ".xlsx", ".xlsm"
OTHER_SPREADSHEETS = ".xls", ".xlsb", ".ods", ".numbers"
MAX_WORKBOOK_BYTES = 1 << 28
MAX_SHEET_CELLS = 10_000_000
_LITERALS = re.compile(r'"[^"]*"|\\.')


class Number(str):
    """A cell that a workbook holds as a number, so that no decimal mark is in doubt."""


@dataclass(frozen=True)
class Tab:
    """One sheet. ``formulas`` is the same sheet with its formulas in place of their values."""

    path: Path
    name: str
    values: Any
    formulas: Any

    def __str__(self) -> str:
        return f"{self.path}, sheet {self.name}"

    def rows(self) -> list[list[str]]:
        """Every row, as text."""
        sheet = self.values
        if sheet.max_row * sheet.max_column > MAX_SHEET_CELLS:
            raise InputError(f"{self}: its cells span more than the limit of {MAX_SHEET_CELLS:,}")
        rows = [[self._text(cell) for cell in row] for row in sheet.iter_rows()]
        for merged in sheet.merged_cells.ranges:
            left, top, right, bottom = merged.bounds
            value = rows[top - 1][left - 1]
            # A value merged over cells holds for them all, but text merged sideways is a title.
            width = right - left + 1 if isinstance(value, Number) else 1
            for row in rows[top - 1 : bottom]:
                row[left - 1 : left - 1 + width] = [value] * width
        return rows

    def _text(self, cell: Any) -> str:
        value, where = cell.value, f"{self}, cell {cell.coordinate}"
        if value is None:
            # A formula whose value is empty text is saved with the type of text.
            is_formula = self.formulas.cell(cell.row, cell.column).data_type == "f"
            if is_formula and cell.data_type == "n":
                remedy = "open the workbook in a spreadsheet and save it"
                raise InputError(f"{where}: the formula has no saved value; {remedy}")
            return ""
        if cell.data_type == "e":
            raise InputError(f"{where}: the formula gives the error {value}")
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, int | float):
            if "%" in _LITERALS.sub("", cell.number_format):
                return Number(f"{100 * value:.15g}%")
            return Number(repr(value).removesuffix(".0"))
        return _clock(value) if isinstance(value, date | time | timedelta) else str(value)


def _clock(value: date | time | timedelta) -> str:
    """Rounded to a second, since a spreadsheet counts time in fractions of a day."""
    if isinstance(value, timedelta):
        value = (datetime.min + value % timedelta(days=1)).time()
    if isinstance(value, time):
        return _clock(datetime.combine(date(2000, 1, 1), value)).split()[1]
    if isinstance(value, datetime):
        return f"{value + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}".removesuffix(":00")
    return value.isoformat()


def _openpyxl(path: Path) -> Any:
    if find_spec("openpyxl") is None:
        raise InputError(f'{path}: workbooks need openpyxl: pip install "nnclib[excel]"')
    import openpyxl

    return openpyxl


def read_workbook(path: Path) -> list[Tab]:
    """The sheets that hold anything."""
    if path.suffix.casefold() in OTHER_SPREADSHEETS:
        raise InputError(f"{path}: this kind of workbook is not read; save it as .xlsx, or as CSV")
    openpyxl, raw = _openpyxl(path), read_bytes(path, max_bytes=MAX_WORKBOOK_BYTES)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= MAX_WORKBOOK_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
                values, formulas = (
                    openpyxl.load_workbook(io.BytesIO(raw), data_only=only, keep_links=False)
                    for only in (True, False)
                )
    except Exception:  # openpyxl lets the errors of zip, XML and its own checks through
        cause = "this is not a workbook, or it is damaged or has a password"
        raise InputError(f"{path}: {cause}; save this table as {path.stem}.csv") from None
    if size > MAX_WORKBOOK_BYTES:
        raise InputError(f"{path}: {size:,} bytes unpacked is over {MAX_WORKBOOK_BYTES:,}")
    return [
        Tab(path, sheet.title, sheet, formulas[sheet.title])
        for sheet in values.worksheets
        if sheet.max_row * sheet.max_column > 1 or sheet["A1"].value is not None
    ]


def write_workbook(path: Path, sheets: Mapping[str, Iterable[Sequence[Any]]]) -> None:
    """Write sheets of rows atomically. Text stays text, even if it looks like a formula."""
    book, buffer = _openpyxl(path).Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for row in sheet.iter_rows():
            for cell in row:
                if isinstance(cell.value, str):
                    cell.data_type = "s"
        for cell in sheet[1]:
            sheet.column_dimensions[cell.column_letter].width = max(len(cell.value) + 2, 16)
        sheet.freeze_panes = "B2"
    book.save(buffer)
    write_atomically(path, buffer.getvalue())
