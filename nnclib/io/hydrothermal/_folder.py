"""Case folders: ``case.toml``, a table for each kind of record, and a table for each series."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nnclib.io._text import InputError, StrPath, prepare_output, write_atomically, write_table
from nnclib.io.hydrothermal._drafts import Draft, read_grid, read_series, read_table, series_fields
from nnclib.io.hydrothermal._settings import SETTINGS_FILE, read_settings, settings_text
from nnclib.io.hydrothermal._sheet import Locale
from nnclib.models.hydrothermal import Case
from nnclib.models.hydrothermal._checks import check_size
from nnclib.models.hydrothermal._records import columns, folded
from nnclib.models.hydrothermal._tables import KINDS, CaseError, Table, suggestion

_SERIES = {f"{title}_{name}": (title, name) for title in KINDS for name in series_fields(title)}
_ENDINGS = ".csv", ".tsv", ".txt"


def read_case(folder: StrPath) -> Case:
    """Read a case folder. Whatever is wrong or ambiguous raises ``InputError`` with its place."""
    folder = Path(folder)
    if folder.name.casefold() == SETTINGS_FILE and folder.is_file():
        folder = folder.parent
    files = _find_files(folder)
    settings = read_settings(files[SETTINGS_FILE])
    locale = Locale(settings.pop("encoding", None), settings.pop("decimal", None))
    drafts: dict[str, list[Draft]] = {title: [] for title in KINDS}
    if (grid := settings.pop("grid", None)) is not None:
        found = read_grid(folder / grid.replace("\\", "/"), settings.get("base_mva"))
        drafts["buses"], drafts["lines"], settings["base_mva"] = found
    for title in KINDS:
        if title in files:
            reservoirs = [draft.name() for draft in drafts["reservoirs"]]
            _merge(drafts[title], read_table(files[title], title, locale, reservoirs))
        if title in ("periods", "buses") and not drafts[title]:
            raise InputError(
                f"{folder / title}.csv: every case needs this table, with a row or more"
            )
    n_periods = len(drafts["periods"])
    try:
        check_size(n_periods, sum(len(drafts[title]) for title in KINDS if series_fields(title)))
    except ValueError as error:
        raise InputError(f"{folder}: {error}") from None
    for stem, (title, name) in _SERIES.items():
        if stem in files:
            read_series(files[stem], title, name, drafts[title], n_periods, locale)
    settings |= {title: [_record(title, draft) for draft in drafts[title]] for title in KINDS}
    try:
        return Case(**{"name": folder.resolve().name, **settings})
    except CaseError as error:
        raise _locate(error, drafts[error.table][error.row]) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{files[SETTINGS_FILE]}: {error}") from None


def _find_files(folder: Path) -> dict[str, Path]:
    """The tables by name. A stray one is refused: if misnamed, its data would silently vanish."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~")))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read as a case folder ({error.strerror})") from None
    files = {key: path for path in paths if (key := path.name.casefold()) == SETTINGS_FILE}
    if not files:
        raise InputError(f"{folder}: this is not a case folder, as it has no {SETTINGS_FILE}")
    for path in paths:
        stem, ending = path.stem.casefold(), path.suffix.casefold()
        is_known = stem in KINDS or stem in _SERIES
        if is_known and ending in _ENDINGS:
            if files.setdefault(stem, path) != path:
                raise InputError(f"{path}: the same table is also in {files[stem].name}")
        elif ending == ".csv" or (stem.endswith(".csv") and ending == ".txt"):
            known = [f"{name}.csv" for name in (*KINDS, *_SERIES)]
            longer = [name for name in known if name.endswith(f"_{stem}.csv")]
            hint = f"; did you mean {longer[0]!r}?" if longer else suggestion(path.name, known)
            advice = "Rename it, or move it to a subfolder"
            raise InputError(f"{path}: no table has this name{hint or '.'} {advice}")
    for path in paths:
        stem = path.stem.casefold()
        is_workbook = path.suffix.casefold() in (".xlsx", ".xls", ".ods")
        if is_workbook and (stem in KINDS or stem in _SERIES) and stem not in files:
            raise InputError(f"{path}: workbooks are not read; save this table as {stem}.csv")
    return files


def _merge(drafts: list[Draft], more: Sequence[Draft]) -> None:
    """Add a table's rows to those of a grid file. A row with the same name amends the grid's."""
    inherited = {folded(draft.name()): draft for draft in drafts}
    for draft in more:
        if inherited and (same := inherited.pop(folded(draft.name()), None)):
            same.place, same.fields = draft.place, draft.fields
        else:
            drafts.append(draft)


def _record(title: str, draft: Draft) -> Any:
    record, fields = KINDS[title].record, draft.inherited | draft.fields
    for name, column in columns(record).items():
        if column.is_required and name not in fields:
            raise InputError(f"{draft.place}: {name} is neither here nor in {title}_{name}.csv")
    return record(**fields)


def _locate(error: CaseError, draft: Draft) -> InputError:
    for name in error.fields:
        if name in draft.series and error.period is not None:
            path, rows = draft.series[name]
            return InputError(f"{path}, row {rows[error.period]}: {error}")
    return InputError(f"{draft.place}: {error.cause}")


def write_case(case: Case, folder: StrPath) -> None:
    """Write a case into a folder that holds no case and no table yet.

    ``case.toml`` is written last, so a folder that has it is complete.
    """
    folder = Path(folder)
    prepare_output(folder, [], [])
    for path in sorted(folder.iterdir()):
        if path.name.casefold() == SETTINGS_FILE or path.suffix.casefold() == ".csv":
            raise InputError(f"{folder}: it already holds {path.name}; choose a new folder")
    for table in case._tables:
        if len(table):
            for stem, by_column in _sheets(table):
                rows = zip(*(map(_cell, values) for values in by_column.values()), strict=True)
                write_table(folder / f"{stem}.csv", [*by_column], rows)
    write_atomically(folder / SETTINGS_FILE, settings_text(case))


def _sheets(table: Table) -> Iterator[tuple[str, dict[str, Sequence[Any]]]]:
    """The columns of a table and of its series, leaving out those that hold only defaults."""
    periods: dict[str, Sequence[Any]] = {"period": range(1, table.n_periods + 1)}
    main = dict(periods) if table.title == "periods" else {}
    for name, column in table.columns.items():
        values = table.values(name)
        if name != "hours" and all(value == column.default for value in values):
            continue
        if column.kind == "Polynomial":
            for power in range(max(map(len, values))):
                main[f"{name}_{power}"] = [v[power] if power < len(v) else None for v in values]
        elif column.kind == "Weights":
            main |= {key: [each.get(key) for each in values] for one in values for key in one}
        else:
            series = {
                k: v for k, v in zip(table.names, values, strict=True) if isinstance(v, tuple)
            }
            if series:
                yield f"{table.title}_{name}", periods | series
            if len(series) < len(values):
                main[name] = [None if isinstance(value, tuple) else value for value in values]
    yield table.title, main


def _cell(value: Any) -> Any:
    if not isinstance(value, float | bool):
        return value
    if math.isinf(value):
        return None
    return int(value) if value == int(value) else value
