"""From sheets to the fields of records, remembering where each value was written."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nnclib.io._lines import quoted
from nnclib.io._matpower import read_matpower
from nnclib.io.hydrothermal._headings import heading, near_miss, split_unit
from nnclib.io.hydrothermal._sheet import Locale, Sheet, Source
from nnclib.models._power_case import BR_R, SHIFT
from nnclib.models.hydrothermal._checks import MAX_DEGREE
from nnclib.models.hydrothermal._fields import columns, folded
from nnclib.models.hydrothermal._tables import KINDS, suggestion

REMARKS = "note", "notes", "comment", "comments", "remark", "remarks", "description"
INDEX_HEADINGS = "", "index", "unnamed:_0", "unnamed:_0.1"
"""What a data frame's index is saved under."""
CURVES = {
    "forebay_curves": ("reservoirs", "reservoir", "volume", "level"),
    "tailrace_curves": ("reservoirs", "reservoir", "outflow", "level"),
    "efficiency_curves": ("plants", "plant", "discharge", "efficiency"),
    "cost_curves": ("thermal", "unit", "power", "cost"),
}
"""For each table of points, the table of its records and its three columns."""
_ALIASES = {
    "batteries": dict.fromkeys(
        ("round_trip_efficiency", "roundtrip_efficiency", "efficiency_round_trip", "round_trip"),
        "efficiency",
    ),
    "plants": {"efficiency": "efficiency_0"},
}
_SUM_ROW = re.compile(r"(grand |sub-?)?totals?:?", re.I)
_LIMIT = re.compile(r".*_(min|max|penalty)|limit|.*ramp_.*|(deficit|curtailment)_cost")


def is_limit(name: str) -> bool:
    """Whether an empty cell in a series of this field means none. Otherwise it is a gap."""
    return bool(_LIMIT.fullmatch(name))


@dataclass
class Draft:
    """The fields of one record. ``place`` is its file and row, for messages.

    ``series`` has the file of each field that came as a series or a curve, and its rows.
    A grid file's values are ``inherited``: the tables may override them.
    """

    place: str
    fields: dict[str, Any] = field(default_factory=dict)
    inherited: dict[str, Any] = field(default_factory=dict)
    series: dict[str, tuple[Source, list[int]]] = field(default_factory=dict)

    def name(self) -> str:
        """Its name, which for a plant is by default its reservoir's."""
        fields = self.inherited | self.fields
        return str(fields.get("name") or fields["reservoir"])


def series_fields(title: str) -> list[str]:
    """The fields of a table that may vary by period."""
    return [name for name, each in columns(KINDS[title].record).items() if each.kind == "Series"]


def _column_kinds(title: str) -> dict[str, str]:
    """The kind of value under each heading that a table may have."""
    kinds: dict[str, str] = {}
    for name, column in columns(KINDS[title].record).items():
        if column.kind == "Polynomial":
            kinds |= {f"{name}_{power}": column.kind for power in range(MAX_DEGREE + 1)}
        elif column.kind not in ("Weights", "Points"):
            kinds[name] = column.kind
    return kinds


def require_distinct(sheet: Sheet, keys: Sequence[str | None]) -> None:
    """Refuse a column that appears twice. None stands for one that is ignored."""
    seen = set()
    for key, cell in zip(keys, sheet.header, strict=True):
        if key in seen and key not in (None, *REMARKS, *INDEX_HEADINGS):
            raise sheet.error(sheet.header_row, f"the column {quoted(cell)} appears twice")
        seen.add(key)


def warn_of_columns(sheet: Sheet, headings: Sequence[str], expected: str) -> None:
    """Say that these columns are not read."""
    names = ", ".join(map(quoted, headings[:20])) + ", ..." * (len(headings) > 20)
    warnings.warn(f"{sheet.source}: ignoring what is no {expected}: {names}", stacklevel=2)


class Layout:
    """A sheet with a row for each record, and the field that each column holds, or None.

    ``kinds`` has the kind of value under each known heading. ``index`` is the field that a data
    frame's index may hold, if it is not just row numbers. ``weights`` are names of reservoirs
    that may be headings too.
    """

    def __init__(
        self,
        source: Source,
        title: str,
        kinds: Mapping[str, str],
        locale: Locale,
        *,
        index: str,
        aliases: Mapping[str, str] | None = None,
        weights: Sequence[str] = (),
    ) -> None:
        self._title, self._kinds, self._aliases = title, dict(kinds), aliases or {}
        sheet = self.sheet = Sheet(source, {*kinds, *self._aliases}, locale)
        self._weights = {folded(name): name for name in weights}
        found = [self._identify(cell, locale) for cell in sheet.header]
        self.keys: list[str | None] = [key for key, _ in found]
        self._units = [unit for _, unit in found]
        unknown = []
        for column, cell in enumerate(sheet.header):
            if self.keys[column] is None and heading(cell) in INDEX_HEADINGS:
                self._settle_index(column, index)
            elif self.keys[column] is None and heading(cell) not in REMARKS:
                unknown.append(cell)
        require_distinct(sheet, self.keys)
        self._ignore(unknown)
        sheet.settle_decimal(
            column
            for column, key in enumerate(self.keys)
            if key == "period" or self._kinds.get(key or "", "str") != "str"
        )

    def _identify(self, cell: str, locale: Locale) -> tuple[str | None, str | None]:
        ways = (cell, None), split_unit(cell), locale.units.split_ending(cell, self._kinds)
        for word, unit in ways:
            if (key := self._aliases.get(heading(word), heading(word))) in self._kinds and (
                self._kinds[key] != "Weights"
            ):
                self.sheet.check_unit(cell, key, unit)
                return key, unit
            if name := self._weights.get(folded(word)):
                self.sheet.check_unit(cell, "values", unit)
                self._kinds[name] = "Weights"
                return name, unit
        return None, None

    def _settle_index(self, column: int, field: str) -> None:
        cells = {row: each[column] for row, each in self.sheet.rows.items()}
        is_count = [*cells.values()] == [*map(str, range(len(cells)))]
        row = next((row for row, cell in cells.items() if not cell.isdigit()), None)
        if (
            field not in self.keys
            and field in self._kinds
            and (row or field == "name")
            and not is_count
        ):
            self.keys[column] = field
        elif row is not None and not self.sheet.header[column]:
            raise self.sheet.error(row, f"{quoted(cells[row])} is under no column name")

    def _ignore(self, unknown: Sequence[str]) -> None:
        """Warn of the planner's own columns, and refuse one that looks like a slip."""
        sheet, title = self.sheet, self._title
        present = {
            *filter(None, self.keys),
            *(key for key in self._kinds if re.search(r"_[1-9]0?$", key)),
        }
        for cell in unknown:
            meant = near_miss(split_unit(cell)[0], self._kinds, present)
            if meant or title == "cuts":
                hint = suggestion(cell, [*self._weights.values()])
                hint = f"; did you mean {meant!r}?" if meant else hint
                raise sheet.error(
                    sheet.header_row, f"{quoted(cell)} is not a column of {title}{hint}"
                )
        if unknown:
            warn_of_columns(sheet, unknown, f"column of {title}")

    def require(self, names: Sequence[str]) -> None:
        """Refuse the sheet unless it has these columns."""
        if missing := [name for name in names if name not in self.keys]:
            raise self.sheet.error(self.sheet.header_row, f"the column {missing[0]} is missing")

    def draft(self, row: int, required: Sequence[str] = ()) -> Draft:
        """The fields in one row."""
        sheet, fields = self.sheet, dict[str, Any]()
        for key, unit, cell in zip(self.keys, self._units, sheet.rows[row], strict=True):
            if key is None or not cell:
                continue
            if (kind := self._kinds[key]) == "str":
                fields[key] = str(cell)
                continue
            value = sheet.value(row, "values" if kind == "Weights" else key, cell, unit, key)
            if kind == "bool" and value not in (0, 1):
                raise sheet.error(row, f"{key} {quoted(cell)} must be 0 or 1")
            if kind == "Weights":
                fields.setdefault("values", {})[key] = value
            elif kind == "Polynomial":
                name, _, power = key.rpartition("_")
                fields.setdefault(name, {})[int(power)] = value
            else:
                fields[key] = value
        if missing := [name for name in required if name not in fields]:
            raise sheet.error(row, f"{missing[0]} is empty")
        for name in [name for name in fields if f"{name}_0" in self._kinds]:
            terms = fields[name]
            if name == "efficiency" and 0 not in terms:
                cause = (
                    "efficiency_0 is empty, but later terms are not; write 1 or 0 if you mean it"
                )
                raise sheet.error(row, cause)
            fields[name] = [terms.get(power, 0.0) for power in range(max(terms) + 1)]
        return Draft(f"{sheet.source}, row {row}", fields)


def read_table(
    source: Source, title: str, locale: Locale, reservoirs: Sequence[str]
) -> list[Draft]:
    """A draft for each row. Cuts have a column a reservoir."""
    required = [
        name
        for name, column in columns(KINDS[title].record).items()
        if column.is_required and column.kind in ("str", "float")
    ]
    layout = Layout(
        source,
        title,
        _column_kinds(title),
        locale,
        index=required[0],
        aliases=_ALIASES.get(title),
        weights=reservoirs if title == "cuts" else (),
    )
    layout.require(required)
    drafts = [layout.draft(row, required) for row in layout.sheet.rows]
    if len(drafts) > 1 and _SUM_ROW.fullmatch(last := drafts[-1].fields.get("name", "")):
        cause = f"{quoted(last)} looks like a sum; delete or rename it"
        raise layout.sheet.error(max(layout.sheet.rows), cause)
    for draft in drafts if title == "cuts" else ():
        draft.fields.setdefault("values", {})
    return drafts


def read_grid(path: Path, base_mva: float | None) -> tuple[list[Draft], list[Draft], float]:
    """The buses and lines in service in a MATPOWER case, and the base of their impedances."""
    grid = read_matpower(path)
    if count := int(grid.dcline_in_service.sum()):
        remedy = "to model one, give it a row in links.csv"
        warnings.warn(f"{path}: ignoring its DC lines ({count} in service); {remedy}", stacklevel=2)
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
