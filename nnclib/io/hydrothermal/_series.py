"""The tables that fill one field of other tables' records: series by period, and curves."""

import math
import warnings
from collections.abc import Sequence

from nnclib.io._lines import quoted
from nnclib.io.hydrothermal._drafts import (
    CURVES,
    INDEX_HEADINGS,
    REMARKS,
    Draft,
    Layout,
    is_limit,
    require_distinct,
    warn_of_columns,
)
from nnclib.io.hydrothermal._headings import heading, near_miss, split_unit
from nnclib.io.hydrothermal._sheet import Locale, Sheet, Source
from nnclib.io.hydrothermal._times import (
    TIME_HEADINGS,
    first_mismatch,
    readings,
    rows_by_label,
    rows_in_order,
    steps,
)
from nnclib.models.hydrothermal._fields import columns, folded
from nnclib.models.hydrothermal._tables import KINDS, suggestion


def read_periods(source: Source, locale: Locale) -> list[Draft]:
    """A draft for each period, in order. Timestamps may stand in for numbers, and give lengths."""
    kinds = {"period": "str", **dict.fromkeys(TIME_HEADINGS, "str")}
    kinds |= {name: column.kind for name, column in columns(KINDS["periods"].record).items()}
    layout = Layout(source, "periods", kinds, locale, index="timestamp")
    sheet, keys = layout.sheet, layout.keys
    numbered, timed = _time_columns(sheet, keys)
    if numbered is None and not timed:
        raise sheet.error(sheet.header_row, "the column period is missing")
    rows = [*sheet.rows] if numbered is None else _rows_by_period(sheet, numbered)
    drafts = [layout.draft(row) for row in rows]
    stamps = _stamps(sheet, timed, rows, is_needed=numbered is None)
    for draft, stamp in zip(drafts, stamps.values(), strict=True):
        draft.fields = {
            k: v for k, v in draft.fields.items() if k not in ("period", *TIME_HEADINGS)
        }
        draft.fields |= {"label": stamp} if stamp else {}
    ways = readings([*stamps.values()])
    # Beside a number, a label is only text, and leaves a period at its default length.
    if numbered is None or [keys[column] for column in timed] != ["label"]:
        if not ways and timed and keys[timed[0]] != "label" and "hours" not in keys:
            row = next((row for row in rows if not readings([stamps[row]])), rows[0])
            raise sheet.error(row, f"{quoted(stamps[row])} is not a time like 2024-01-31 18:00")
        if ways and len(rows) > 1 and not all("hours" in draft.fields for draft in drafts):
            _infer_hours(sheet, rows, drafts, [steps(times) for times in ways])
    hours = [draft.fields.get("hours", 1.0) for draft in drafts]
    faults = [first_mismatch(times, hours) for times in ways]
    if faults and None not in faults and (period := faults[0]) is not None:
        cause = f"the period lasts {hours[period]:g} h, but the next label is"
        cause += f" {steps(ways[0])[period]:g} h later"
        warnings.warn(str(sheet.error(rows[period], cause)), stacklevel=2)
    return drafts


def _infer_hours(
    sheet: Sheet, rows: Sequence[int], drafts: Sequence[Draft], ways: Sequence[list[float]]
) -> None:
    """Each period lasts until the next, and the last as long as the one before it."""
    hours = min(ways, key=lambda each: (min(each) <= 0, max(each)))  # not a month from 1/2 to 2/2
    if min(hours) <= 0:
        cause = "this time is not after the one before; sort the rows, or give each its hours"
        raise sheet.error(rows[1 + hours.index(min(hours))], cause)
    for draft, length in zip(drafts, [*hours, hours[-1]], strict=True):
        draft.fields.setdefault("hours", length)
    if max(hours) > min(hours):
        row = rows[next(n for n, length in enumerate(hours) if length != hours[0])]
        cause = f"the times give periods of {min(hours):g} to {max(hours):g} h. If a row is missing"
        cause += " or the clocks change, give each period its hours"
        warnings.warn(str(sheet.error(row, cause)), stacklevel=2)


def _time_columns(sheet: Sheet, keys: Sequence[str | None]) -> tuple[int | None, list[int]]:
    """The column of period numbers, and those that spell a time, such as a date and an hour."""
    timed = [keys.index(key) for key in TIME_HEADINGS if key in keys]
    timed = timed[:2] if [keys[n] for n in timed[:2]] == ["date", "time"] else timed[:1]
    if "period" not in keys:
        return None, timed
    column = keys.index("period")
    if not timed and readings([cells[column] for cells in sheet.rows.values()]):
        return None, [column]
    return column, timed


def _stamps(
    sheet: Sheet, timed: Sequence[int], rows: Sequence[int], *, is_needed: bool = True
) -> dict[int, str]:
    stamps = {}
    for row in rows:
        cells = [sheet.rows[row][column] for column in timed]
        if len(cells) == 2:  # a workbook's date comes with midnight attached
            cells[0] = cells[0].removesuffix(" 00:00")
        stamps[row] = " ".join(cells).strip()
        if is_needed and not stamps[row]:
            raise sheet.error(row, "the time is empty")
    return stamps


def _rows_by_period(sheet: Sheet, column: int, n_periods: int | None = None) -> list[int]:
    """The row of each period. Each of 1 to ``n_periods`` must have exactly one."""
    rows: dict[float, int] = {}
    for row, cells in sheet.rows.items():
        if not cells[column]:
            raise sheet.error(row, "period is empty")
        period = sheet.number(row, "period", cells[column])
        if not (period.is_integer() and 1 <= period <= (n_periods or math.inf)):
            span = f"from 1 to {n_periods}, as in periods.csv" if n_periods else "from 1 up"
            raise sheet.error(row, f"period {period:g} must be a whole number {span}")
        if rows.setdefault(period, row) != row:
            raise sheet.error(row, f"period {period:g} is already in row {rows[period]}")
    periods = range(1, (n_periods or max(len(rows), 1)) + 1)
    if gap := next((period for period in periods if period not in rows), None):
        count = f"; the series has {len(rows)} of the case's {n_periods} periods" * bool(n_periods)
        raise sheet.error(rows.get(gap - 1, sheet.header_row), f"period {gap} should follow{count}")
    return [rows[period] for period in periods]


def _rows_of_series(sheet: Sheet, keys: list[str | None], periods: Sequence[Draft]) -> list[int]:
    """The row of each period. Periods with no labels take them from the first timestamps."""
    numbered, timed = _time_columns(sheet, keys)
    index = next((column for column, key in enumerate(keys) if key in INDEX_HEADINGS), None)
    if numbered is None and not timed:
        if index is None:
            raise sheet.error(sheet.header_row, "the column period, or timestamp, is missing")
        if [cells[index] for cells in sheet.rows.values()] == [*map(str, range(len(periods)))]:
            return [*sheet.rows]
        if all(cells[index].isdigit() for cells in sheet.rows.values()):
            numbered = index
        else:
            timed = [index]
    labels = [draft.fields.get("label", "") for draft in periods]
    hours = [draft.fields.get("hours", 1.0) for draft in periods]
    if numbered is not None:
        rows = _rows_by_period(sheet, numbered, len(periods))
        if timed and readings(labels):
            dated = rows_by_label(sheet, _stamps(sheet, timed, rows), labels, hours[-1])
            if dated != rows:
                row = next(a for a, b in zip(rows, dated, strict=True) if a != b)
                raise sheet.error(row, "its period and its time do not agree with periods.csv")
        return rows
    if not sheet.rows:
        raise sheet.error(sheet.header_row, "the series has no rows")
    stamps = _stamps(sheet, timed, [*sheet.rows])
    if all(labels):
        return rows_by_label(sheet, stamps, labels, hours[-1])
    rows = rows_in_order(sheet, stamps, hours)
    if not any(labels):
        for draft, row in zip(periods, rows, strict=True):
            draft.fields["label"] = stamps[row]
    return rows


def _holds_times(sheet: Sheet, column: int) -> bool:
    return bool(sheet.rows and readings([cells[column] for cells in sheet.rows.values()]))


def _ignore(
    sheet: Sheet, unknown: Sequence[int], names: Sequence[str], noun: str, is_complete: bool
) -> None:
    """Warn of the planner's own columns in a series, and refuse one that may be meant for a record.

    Numbers under an unknown name may be, unless the series ``is_complete`` with every record.
    """
    for column in unknown:
        cell = sheet.header[column]
        if (sheet.has_numbers(column) and not is_complete) or near_miss(cell, map(heading, names)):
            cause = f"{quoted(cell)} is not a known {noun}{suggestion(cell, names)}"
            raise sheet.error(sheet.header_row, cause)
    warn_of_columns(sheet, [sheet.header[column] for column in unknown], noun)


def read_series(
    source: Source, title: str, name: str, drafts: dict[str, list[Draft]], locale: Locale
) -> None:
    """Fill the field ``name`` of some drafts from a table of periods by records."""
    kind, named = KINDS[title], {folded(draft.name()): draft for draft in drafts[title]}
    others = "period", *TIME_HEADINGS, *INDEX_HEADINGS, *REMARKS
    sheet = Sheet(source, ("period", *TIME_HEADINGS), locale, {*map(heading, named)})
    keys: list[str | None] = []
    chosen: list[tuple[int, str, str | None]] = []
    unknown: list[int] = []
    for column, cell in enumerate(sheet.header):
        word, unit = (cell, None) if folded(cell) in named else split_unit(cell)
        keys.append(None if folded(word) in named else heading(word))
        if folded(word) in named:
            sheet.check_unit(cell, name, unit)
            chosen.append((column, word, unit))
        elif heading(word) not in others:
            unknown.append(column)
    words = {column: folded(word) for column, word, _ in chosen}
    if unknown[:1] == [0] and not {"period", *TIME_HEADINGS} & {*keys} and _holds_times(sheet, 0):
        keys[unknown.pop(0)] = "timestamp"
    if unknown:
        is_complete = len({*words.values()}) == len(named)
        _ignore(sheet, unknown, [draft.name() for draft in drafts[title]], kind.noun, is_complete)
    require_distinct(sheet, [words.get(column, key) for column, key in enumerate(keys)])
    sheet.settle_decimal(n for n, key in enumerate(keys) if key in (None, "period"))
    rows, field = _rows_of_series(sheet, keys, drafts["periods"]), columns(kind.record)[name]
    for column, word, unit in chosen:
        if name in (draft := named[folded(word)]).fields:
            cause = f"{name} of {quoted(word)} is also in {draft.place}; empty that cell"
            raise sheet.error(sheet.header_row, cause + ", or delete this column")
        values, label, last = list[float](), f"{name} of {word:.60}", None
        for row in rows:
            if (text := sheet.rows[row][column]) is last:  # a CSV file's equal cells are one object
                values.append(values[-1])
            elif text:
                values.append(sheet.value(row, name, text, unit, label))
            elif is_limit(name) and not field.is_required:
                values.append(field.default)
            else:
                raise sheet.error(row, f"{label} is empty")
            last = text
        draft.fields[name], draft.series[name] = values, (source, rows)


def read_curves(source: Source, stem: str, drafts: dict[str, list[Draft]], locale: Locale) -> None:
    """Fill a curve of some drafts from a table with a row for each point."""
    title, owner, x, y = CURVES[stem]
    field, kinds = stem.removesuffix("s"), {owner: "str", x: "float", y: "float"}
    layout = Layout(source, stem, kinds, locale, index=owner, aliases={"name": owner})
    named = {folded(draft.name()): draft for draft in drafts[title]}
    layout.require([*kinds])
    for row in layout.sheet.rows:
        point = layout.draft(row, [*kinds]).fields
        if (draft := named.get(folded(point[owner]))) is None:
            hint = suggestion(point[owner], [each.name() for each in drafts[title]])
            cause = f"{quoted(point[owner])} is not a known {KINDS[title].noun}{hint}"
            raise layout.sheet.error(row, cause)
        draft.fields.setdefault(field, []).append((point[x], point[y]))
        draft.series.setdefault(field, (source, [row]))
