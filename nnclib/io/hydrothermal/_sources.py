"""Finding the tables of a case. A misnamed one is refused, as its data would silently vanish."""

import re
import warnings
from collections.abc import Container, Sequence
from contextlib import suppress
from pathlib import Path

from nnclib.io._text import InputError, read_text
from nnclib.io.hydrothermal._drafts import CURVES, series_fields
from nnclib.io.hydrothermal._headings import heading, near_miss
from nnclib.io.hydrothermal._settings import SETTINGS, SETTINGS_FILE
from nnclib.io.hydrothermal._sheet import MAX_TABLE_BYTES, Source
from nnclib.io.hydrothermal._times import TIME_HEADINGS
from nnclib.io.hydrothermal._workbook import OTHER_SPREADSHEETS, WORKBOOKS, Tab, read_workbook
from nnclib.models.hydrothermal._tables import KINDS, suggestion

SERIES = {f"{title}_{name}": (title, name) for title in KINDS for name in series_fields(title)}
TABLES = [*KINDS, *SERIES, *CURVES]
_TEXT = ".csv", ".tsv", ".tab", ".txt"
_SPREADSHEETS = *WORKBOOKS, *OTHER_SPREADSHEETS
_OTHER_TEXT = ".dat", ".prn", ".psv", ""
_NOT_READ = *_OTHER_TEXT, ".json", ".parquet", ".feather", ".gz", ".bz2", ".xz", ".zip"
_SERIES_HEADER = re.compile(rf"\W*(period|{'|'.join(TIME_HEADINGS)})\W*[,;\t|]", re.I)


def is_workbook(path: Path) -> bool:
    """Whether a path names a spreadsheet, and not a folder."""
    return path.suffix.casefold() in _SPREADSHEETS and not path.is_dir()


def find_tables(path: Path) -> dict[str, Source]:
    """The tables in a folder or a workbook by name, with the settings under ``SETTINGS``."""
    found: dict[str, Source] = {}
    if is_workbook(path):
        _add_sheets(found, read_workbook(path))
        return found
    try:
        paths = sorted(each for each in path.iterdir() if not each.name.startswith((".", "~")))
    except OSError as error:
        raise InputError(f"{path}: cannot be read as a case folder ({error.strerror})") from None
    books = [each for each in paths if is_workbook(each)]
    for each in paths:
        if each.name.casefold() == SETTINGS_FILE:
            found[SETTINGS] = each
    if not found:
        hint = f"; to read {books[0].name}, name that file" if books else ""
        raise InputError(f"{path}: this is not a case folder, as it has no {SETTINGS_FILE}{hint}")
    for each in paths:
        if heading(each.stem) in TABLES and each.suffix.casefold() in _TEXT:
            _add(found, heading(each.stem), each)
    for each in paths:
        if each not in found.values() and each not in books and each.is_file():
            _check_stray(each, found)
    for book in books:
        _add_workbook(found, book, books)
    return found


def _add(found: dict[str, Source], name: str, source: Source) -> None:
    if found.setdefault(name, source) != source:
        raise InputError(f"{source}: the same table is also in {found[name].name}")


def _meant(stem: str, present: Container[str]) -> str | None:
    """The table that a name just misses, such as ``buses_load`` for ``bus_load``.

    So does a field's name alone, such as ``load``, if the table that has it is ``present``.
    """
    longer = (
        n for n, (table, field) in SERIES.items() if field == heading(stem) and table in present
    )
    singular = {re.sub(r"(ies|es|s)(?=_|$)", "", name): name for name in TABLES}
    short = near_miss(
        re.sub(r"(ies|y|(?<=bus)es|(?<!bu)s)(?=_|$)", "", heading(stem)), singular, singular
    )
    return near_miss(stem, TABLES, TABLES) or singular.get(short or "") or next(longer, None)


def _check_stray(path: Path, found: dict[str, Source]) -> None:
    stem, ending = heading(path.name.partition(".")[0]), path.suffix.casefold()
    if stem in TABLES and stem not in found and ending in _NOT_READ:
        raise InputError(f"{path}: this kind of file is not read; save this table as {stem}.csv")
    if ending not in (*_TEXT, *_NOT_READ):
        return
    meant, name = _meant(stem, {*found, "buses"}), path.name.casefold()
    is_table = name.endswith((".csv", ".csv.txt")) or (meant is not None and meant not in found)
    if not is_table and ending in (*_TEXT, *_OTHER_TEXT):
        with suppress(InputError):
            is_table = bool(_SERIES_HEADER.match(read_text(path, max_bytes=MAX_TABLE_BYTES)))
    if is_table:
        hint = suggestion(path.name, [f"{name}.csv" for name in TABLES])
        hint = f"; did you mean '{meant}.csv'?" if meant else hint
        advice = "Rename it, or move it to a subfolder"
        raise InputError(f"{path}: no table has this name{hint or '.'} {advice}")
    if ending in (".tsv", ".tab"):
        warnings.warn(f"{path} is not a table of the format, and is ignored", stacklevel=2)


def _add_workbook(found: dict[str, Source], book: Path, books: Sequence[Path]) -> None:
    """A workbook in a folder is one table, the whole case, or the master copy of the CSV files."""
    stem, present = heading(book.stem), {*found, "buses", *(heading(each.stem) for each in books)}
    if stem in TABLES:
        if stem not in found:
            tabs = read_workbook(book)
            tabs = [tab for tab in tabs if heading(tab.name) == stem] or tabs
            if len(tabs) != 1:
                raise InputError(f"{book}: it has {len(tabs)} sheets; name one of them {stem}")
            found[stem] = tabs[0]
    elif (meant := _meant(stem, present)) and meant not in {*found, *present}:
        raise InputError(f"{book}: no table has this name; did you mean '{meant}.xlsx'?")
    elif "periods" not in found and all(heading(each.stem) != "periods" for each in books):
        _add_sheets(found, read_workbook(book))
    else:
        with suppress(InputError):
            for tab in read_workbook(book):
                if heading(tab.name) in TABLES and heading(tab.name) not in found:
                    remedy = f"save it as {heading(tab.name)}.csv to use it"
                    warnings.warn(f"{tab} is not read; {remedy}", stacklevel=2)


def _add_sheets(found: dict[str, Source], tabs: Sequence[Tab]) -> None:
    names = [heading(tab.name.strip()).removesuffix(".csv") for tab in tabs]
    for name, tab in zip(names, tabs, strict=True):
        if name in TABLES or name in (SETTINGS, "settings"):
            _add(found, name if name in TABLES else SETTINGS, tab)
        elif (meant := _meant(name, names)) and meant not in names:
            raise InputError(f"{tab}: no table has this name; did you mean {meant!r}?")
        else:
            warnings.warn(f"{tab} is not a table of the format, and is ignored", stacklevel=2)
