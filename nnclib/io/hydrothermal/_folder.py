"""A case as tables, in a folder or a workbook: one for each kind of record, series and curve."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nnclib.io._csv import write_table
from nnclib.io._text import InputError, StrPath, prepare_output, write_atomically
from nnclib.io.hydrothermal._drafts import CURVES, Draft, read_grid, read_table, series_fields
from nnclib.io.hydrothermal._headings import Units
from nnclib.io.hydrothermal._series import read_curves, read_periods, read_series
from nnclib.io.hydrothermal._settings import (
    SETTINGS,
    SETTINGS_FILE,
    read_settings,
    settings_of,
    settings_text,
)
from nnclib.io.hydrothermal._sheet import Locale, Source
from nnclib.io.hydrothermal._sources import SERIES, find_tables, is_workbook
from nnclib.io.hydrothermal._workbook import WORKBOOKS, write_workbook
from nnclib.models.hydrothermal import Case
from nnclib.models.hydrothermal._checks import check_size
from nnclib.models.hydrothermal._fields import columns, folded
from nnclib.models.hydrothermal._tables import KINDS, CaseError, Table


def read_case(folder: StrPath) -> Case:
    """Read a case folder, or an Excel workbook with a sheet for each table.

    Whatever is wrong or ambiguous raises ``InputError`` with its place. Whatever is ignored or
    guessed gives a ``UserWarning``.
    """
    path = Path(folder)
    if path.name.casefold() == SETTINGS_FILE and path.is_file():
        path = path.parent
    files = find_tables(path)
    settings = read_settings(files[SETTINGS]) if SETTINGS in files else {}
    drafts = _read_drafts(path, files, settings)
    settings |= {title: [_record(title, draft) for draft in drafts[title]] for title in KINDS}
    try:
        return Case(**{"name": path.stem if is_workbook(path) else path.resolve().name, **settings})
    except CaseError as error:
        raise _locate(error, drafts[error.table][error.row]) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{files.get(SETTINGS, path)}: {error}") from None


def _read_drafts(
    path: Path, files: dict[str, Source], settings: dict[str, Any]
) -> dict[str, list[Draft]]:
    """Every record. The reader's own ``settings`` are taken out, and what it learns is put in."""
    labels = {
        key: settings[f"{key}_unit"] for key in ("volume", "flow") if f"{key}_unit" in settings
    }
    units = Units(settings.get("currency"), **labels)
    locale = Locale(settings.pop("encoding", None), settings.pop("decimal", None), units)
    drafts: dict[str, list[Draft]] = {title: [] for title in KINDS}
    if (grid := settings.pop("grid", None)) is not None:
        folder = path.parent if is_workbook(path) else path
        found = read_grid(folder / grid.replace("\\", "/"), settings.get("base_mva"))
        drafts["buses"], drafts["lines"], settings["base_mva"] = found
    for title in KINDS:
        if title == "periods" and title in files:
            drafts[title] = read_periods(files[title], locale)
        elif title in files:
            reservoirs = [draft.name() for draft in drafts["reservoirs"]]
            _merge(drafts[title], read_table(files[title], title, locale, reservoirs))
        if title in ("periods", "buses") and not drafts[title]:
            place = f"{path}, sheet {title}" if is_workbook(path) else f"{path / title}.csv"
            raise InputError(f"{place}: every case needs this table, with a row or more")
    try:
        n_records = sum(len(drafts[title]) for title in KINDS if series_fields(title))
        check_size(len(drafts["periods"]), n_records)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    for stem, source in sorted(files.items(), key=lambda each: each[0]):
        if stem in SERIES:
            read_series(source, *SERIES[stem], drafts, locale)
        elif stem in CURVES:
            read_curves(source, stem, drafts, locale)
    if units.currency:
        settings["currency"] = units.currency
    return drafts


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
        if name in draft.series:
            path, rows = draft.series[name]
            return InputError(f"{path}, row {rows[error.period or 0]}: {error}")
    return InputError(f"{draft.place}: {error.cause}")


def write_case(case: Case, folder: StrPath) -> None:
    """Write a case into a folder that holds no case and no table yet, or a new ``.xlsx`` file.

    ``case.toml`` is written last, so a folder that has it is complete.
    """
    folder, tables = Path(folder), dict[str, dict[str, list[Any]]]()
    for title in KINDS:
        if records := getattr(case, title):
            for stem, by_column in _sheets(Table(title, records, len(case.periods))):
                tables[stem] = {name: [*map(_cell, values)] for name, values in by_column.items()}
    if is_workbook(folder) and folder.suffix.casefold() == WORKBOOKS[0]:
        if folder.exists():
            raise InputError(f"{folder}: it already exists; choose a new name")
        prepare_output(folder.parent, [], [])
        settings = [("setting", "value"), *settings_of(case).items()]
        rows = {stem: [[*each], *zip(*each.values(), strict=True)] for stem, each in tables.items()}
        write_workbook(folder, {SETTINGS: settings, **rows})
        return
    prepare_output(folder, [], [])
    for path in sorted(folder.iterdir()):
        if path.name.casefold() == SETTINGS_FILE or path.suffix.casefold() == ".csv":
            raise InputError(f"{folder}: it already holds {path.name}; choose a new folder")
    for stem, cells in tables.items():
        write_table(folder / f"{stem}.csv", [*cells], cells.values())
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
        elif column.kind == "Points":
            points = [(k, *point) for k, v in zip(table.names, values, strict=True) for point in v]
            yield (
                f"{name}s",
                dict(zip(CURVES[f"{name}s"][1:], zip(*points, strict=True), strict=True)),
            )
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
