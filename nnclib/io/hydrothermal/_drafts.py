"""From sheets to the fields of records, remembering where each value was written."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nnclib.io._lines import quoted
from nnclib.io._matpower import read_matpower
from nnclib.io.hydrothermal._sheet import Locale, Sheet, heading
from nnclib.models._power_case import BR_R, SHIFT
from nnclib.models.hydrothermal._checks import MAX_DEGREE
from nnclib.models.hydrothermal._records import columns, folded
from nnclib.models.hydrothermal._tables import KINDS, suggestion

_REMARKS = "note", "notes", "comment", "comments", "remark", "remarks", "description"
_SUM_ROW = re.compile(r"(grand |sub-?)?totals?:?", re.I)
# In a series, an empty cell of these means no limit. Any other would be a gap in the data.
_LIMIT = re.compile(r".*_(min|max)|limit|ramp_.*|deficit_cost")


@dataclass
class Draft:
    """The fields of one record. ``place`` is its file and row, for messages.

    ``series`` has the file of each field that came as a series, and the row of each period.
    A grid file's values are ``inherited``: the tables may override them.
    """

    place: str
    fields: dict[str, Any] = field(default_factory=dict)
    inherited: dict[str, Any] = field(default_factory=dict)
    series: dict[str, tuple[Path, list[int]]] = field(default_factory=dict)

    def name(self, key: str = "name") -> str:
        """The field that names it."""
        return str((self.inherited | self.fields)[key])


def series_fields(title: str) -> list[str]:
    """The fields of a table that may vary by period."""
    return [name for name, each in columns(KINDS[title].record).items() if each.kind == "Series"]


def _column_kinds(title: str) -> dict[str, str]:
    """The kind of value under each heading that a table may have."""
    kinds = {"period": "float"} if title == "periods" else {}
    for name, column in columns(KINDS[title].record).items():
        if column.kind == "Polynomial":
            kinds |= {f"{name}_{power}": column.kind for power in range(MAX_DEGREE + 1)}
        elif column.kind != "Weights":
            kinds[name] = column.kind
    return kinds


def _require_distinct(sheet: Sheet, keys: Sequence[str]) -> None:
    seen = set()
    for key, cell in zip(keys, sheet.header, strict=True):
        if key in seen and key not in _REMARKS:
            raise sheet.error(sheet.header_row, f"the column {quoted(cell)} appears twice")
        seen.add(key)


def read_table(path: Path, title: str, locale: Locale, reservoirs: Sequence[str]) -> list[Draft]:
    """A draft for each row. Periods come back in order, and cuts have a column a reservoir."""
    kinds = _column_kinds(title)
    sheet = Sheet(path, kinds.__contains__, locale)
    weights = {folded(name): name for name in reservoirs} if title == "cuts" else {}
    keys = []
    for cell in sheet.header:
        if (key := heading(cell)) not in kinds and folded(cell) in weights:
            kinds[key := weights[folded(cell)]] = "Weights"
        elif key not in kinds and key not in _REMARKS:
            known = [*kinds, *weights.values()]
            hint = suggestion(cell, known) or f"; it may have {', '.join(known[:16])}"
            raise sheet.error(sheet.header_row, f"{quoted(cell)} is not a column of {title}{hint}")
        keys.append(key)
    _require_distinct(sheet, keys)
    required = [
        name
        for name, column in columns(KINDS[title].record).items()
        if column.is_required and column.kind in ("str", "float")
    ] + ["period"] * (title == "periods")
    if missing := [name for name in required if name not in keys]:
        raise sheet.error(sheet.header_row, f"the column {missing[0]} is missing")
    sheet.settle_decimal(n for n, key in enumerate(keys) if kinds.get(key, "str") != "str")
    drafts: list[Draft] = []
    for row in _rows_by_period(sheet, keys) if title == "periods" else sheet.rows:
        cells = {k: c for k, c in zip(keys, sheet.rows[row], strict=True) if c and k in kinds}
        if missing := [name for name in required if name not in cells]:
            raise sheet.error(row, f"{missing[0]} is empty")
        if (
            _SUM_ROW.fullmatch(cells.get("name", ""))
            and row == next(reversed(sheet.rows))
            and drafts
        ):
            raise sheet.error(row, f"{quoted(cells['name'])} looks like a sum; delete or rename it")
        drafts.append(Draft(f"{path}, row {row}", _parse(sheet, row, cells, kinds)))
        if title == "cuts":
            drafts[-1].fields.setdefault("values", {})
    return drafts


def _parse(sheet: Sheet, row: int, cells: dict[str, str], kinds: dict[str, str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, cell in cells.items():
        if (kind := kinds[key]) == "str":
            fields[key] = cell
            continue
        value = sheet.number(row, key, cell, is_switch=kind == "bool" or key == "committed")
        if kind == "bool" and value not in (0, 1):
            raise sheet.error(row, f"{key} {quoted(cell)} must be 0 or 1")
        if kind == "Weights":
            fields.setdefault("values", {})[key] = value
        elif kind == "Polynomial":
            name, _, power = key.rpartition("_")
            terms = fields.setdefault(name, [])
            terms += [0.0] * (int(power) + 1 - len(terms))
            terms[int(power)] = value
        elif key != "period":
            fields[key] = value
    return fields


def _rows_by_period(sheet: Sheet, keys: Sequence[str], n_periods: int | None = None) -> list[int]:
    """The row of each period. Each of 1 to ``n_periods`` must have exactly one."""
    column, rows = keys.index("period"), dict[float, int]()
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


def read_series(
    path: Path, title: str, name: str, drafts: Sequence[Draft], n_periods: int, locale: Locale
) -> None:
    """Fill the field ``name`` of some drafts from a table of periods by records."""
    kind, sheet = KINDS[title], Sheet(path, "period".__eq__, locale)
    named = {folded(draft.name(str(kind.key))): draft for draft in drafts}
    keys = [folded(cell) for cell in sheet.header]
    _require_distinct(sheet, keys)
    if "period" not in keys:
        raise sheet.error(sheet.header_row, "the column period is missing")
    sheet.settle_decimal(n for n, key in enumerate(keys) if key in named or key == "period")
    rows = _rows_by_period(sheet, keys, n_periods)
    for column, (key, cell) in enumerate(zip(keys, sheet.header, strict=True)):
        if (draft := named.get(key)) is None:
            if key in ("period", *_REMARKS):
                continue
            hint = suggestion(cell, [draft.name(str(kind.key)) for draft in drafts])
            raise sheet.error(sheet.header_row, f"{quoted(cell)} is not a known {kind.noun}{hint}")
        if name in draft.fields:
            cause = f"{name} of {quoted(cell)} is also in {draft.place}; empty that cell"
            raise sheet.error(sheet.header_row, cause + ", or delete this column")
        values, label = [], f"{name} of {cell:.60}"
        for row in rows:
            if text := sheet.rows[row][column]:
                values.append(sheet.number(row, label, text, is_switch=name == "committed"))
            elif _LIMIT.fullmatch(name):
                values.append(columns(kind.record)[name].default)
            else:
                raise sheet.error(row, f"{label} is empty")
        draft.fields[name], draft.series[name] = values, (path, rows)


def read_grid(path: Path, base_mva: float | None) -> tuple[list[Draft], list[Draft], float]:
    """The buses and lines in service in a MATPOWER case, and the base of their impedances."""
    grid = read_matpower(path)
    base_mva = grid.base_mva if base_mva is None else base_mva
    names, load, rebase = grid.bus_ids.astype(str).tolist(), grid.load, base_mva / grid.base_mva
    buses = [
        Draft(f"{path}, bus {names[bus]}", inherited={"name": names[bus], "load": load[bus]})
        for bus in np.flatnonzero(grid.bus_in_service)
    ]
    (least, most), rating = grid.flow_limits, grid.rating
    values: dict[str, Any] = {
        "from_bus": [names[bus] for bus in grid.branch_ends[0]],
        "to_bus": [names[bus] for bus in grid.branch_ends[1]],
        "limit": rating,
        "flow_min": np.where(least > -rating, least, -np.inf),
        "flow_max": np.where(most < rating, most, np.inf),
        "resistance": np.maximum(grid.branch[:, BR_R], 0.0) * rebase,
        "reactance": grid.reactance * rebase,
        "shift_deg": grid.branch[:, SHIFT],
    }
    lines = [
        Draft(
            f"{path}, branch {line + 1}",
            inherited={"name": f"branch {line + 1}"} | {k: v[line] for k, v in values.items()},
        )
        for line in np.flatnonzero(grid.branch_in_service)
    ]
    return buses, lines, base_mva
