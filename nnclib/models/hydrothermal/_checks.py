"""What makes a case wrong, as opposed to infeasible."""

import unicodedata
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from nnclib.models.hydrothermal._records import folded
from nnclib.models.hydrothermal._tables import NONE, Table, Tables

MAX_PERIODS = 200_000
MAX_RECORDS = 1_000_000
MAX_CELLS = 50_000_000
"""Periods times records. A national grid over 48 half-hours has about a million."""
MAX_DEGREE = 10
MAX_NAME = 200
LARGEST = 1e15
"""Past this size a number is a mistake, or stands for no limit and should be left out."""
SHORTEST_HOURS = 1e-4

_NOT_NEGATIVE = {
    "periods": "load_factor reserve_up reserve_down loss_price",
    "buses": "deficit_cost",
    "lines": "limit resistance",
    "links": "limit resistance",
    "thermal": "p_min ramp_up ramp_down p_initial reserve_up_max reserve_down_max",
    "reservoirs": "v_min v_final_min travel_h spill_max outflow_min",
    "plants": "q_min productivity loss_pct loss_m loss_quadratic",
    "bypasses": "q_min travel_h",
    "pumps": "q_min travel_h mw_per_flow",
    "history": "flow",
}
_ORDERED = [(f"{name}_min", f"{name}_max") for name in ("p", "q", "v", "flow", "outflow")]
_ABOVE = "{} is above {}"


def check_size(n_periods: int, n_records: int) -> None:
    """Refuse a case too large to build, before anything is allocated for it."""
    for size, limit, what in (
        (n_periods, MAX_PERIODS, "periods"),
        (n_records, MAX_RECORDS, "records"),
        (n_periods * n_records, MAX_CELLS, "periods times records"),
    ):
        if size > limit:
            raise ValueError(f"{size:,} {what} is over the limit of {limit:,}")


def check(tables: Tables) -> None:
    """Raise ``CaseError`` for the first record that is wrong."""
    for table in tables:
        if len(table):
            _check_text(table)
            _check_numbers(table)
            _check_references(table, tables)
    for group in (
        [tables.buses],
        [tables.lines, tables.links],
        [tables.thermal],
        [tables.renewables],
        [tables.reservoirs, tables.bypasses, tables.pumps],
        [tables.plants],
        [tables.cuts],
    ):
        _check_unique(group)
    periods, thermal = tables.periods, tables.thermal
    cause = f"{{}} must be at least {SHORTEST_HOURS:g}"
    periods.require(periods["hours"] >= SHORTEST_HOURS, cause, "hours")
    thermal.require(np.isin(thermal["committed"], (0, 1)), "{} must be 0 or 1", "committed")
    for table in tables.lines, tables.links:
        table.require(table["flow_min"] <= table["limit"], _ABOVE, "flow_min", "limit")
        cause = "{} is beyond the {}"
        table.require(table["flow_max"] >= -table["limit"], cause, "flow_max", "limit")
    _check_volumes(tables.reservoirs)
    _check_plants(tables)
    _check_rivers(tables)
    _check_history(tables)
    for row, cut in enumerate(tables.cuts.rows):
        for name, value in cut.values.items():
            tables.cuts.look_up(row, "reservoir", name, tables.reservoirs)
            if not abs(value) <= LARGEST:
                raise tables.cuts.error(row, f"the value {value:g} for {name} is out of range")


def text_fault(text: str) -> str | None:
    """Why a name or a label cannot be shown, if it cannot."""
    if len(text) > MAX_NAME:
        return f"is longer than {MAX_NAME} characters"
    if not text.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
        return "holds a control character"
    return None


def _check_text(table: Table) -> None:
    for field in {table.kind.key, "label"} & table.columns.keys():
        for row, text in enumerate(table.values(str(field))):
            if fault := text_fault(text or ""):
                table.names[row] = ascii(table.names[row])
                raise table.error(row, f"{field} {fault}")


def _check_unique(group: Sequence[Table]) -> None:
    seen: dict[str, str] = {}
    for table in group:
        for row, name in enumerate(table.names):
            if (key := folded(name)) in ("", "period"):
                raise table.error(row, f"{name!r} cannot be a name")
            if key in seen:
                raise table.error(row, f"there is already a {seen[key]} for the name {name!r}")
            seen[key] = table.kind.noun


def _check_numbers(table: Table) -> None:
    for field, column in table.columns.items():
        if column.kind == "Polynomial":
            for row, terms in enumerate(table.values(field)):
                if len(terms) > MAX_DEGREE + 1:
                    raise table.error(row, f"{field} has a degree above {MAX_DEGREE}")
            is_usable = (np.abs(table[field]) <= LARGEST).all(axis=0)
            table.require(is_usable, f"a coefficient of {field} is out of range")
        elif column.kind in ("float", "Series"):
            values = table[field]
            is_default = np.isnan(values) if column.default is None else values == column.default
            cause = f"{{}} must be a number up to {LARGEST:g} in size"
            if column.default in (np.inf, -np.inf):
                cause += ", or left out for no limit"
            table.require((np.abs(values) <= LARGEST) | is_default, cause, field)
    for field in _NOT_NEGATIVE.get(table.title, "").split():
        table.require(~(table[field] < 0), "{} cannot be negative", field)
    for low, high in _ORDERED:
        if low in table.columns:
            table.require(table[low] <= table[high], _ABOVE, low, high)


def _check_references(table: Table, tables: Tables) -> None:
    for field in table.columns:
        if field.endswith("bus"):
            table.find(field, tables.buses)
        elif field.endswith(("reservoir", "downstream")):
            table.find(field, tables.reservoirs)


def _check_volumes(table: Table) -> None:
    for field, period in ("v_initial", 0), ("v_final", -1), ("v_final_min", -1):
        is_other = np.ones((table.n_periods, 1), bool)
        is_other[period] = False
        table.require(is_other | ~(table[field] > table["v_max"]), _ABOVE, field, "v_max")
        if field != "v_final_min":
            table.require(is_other | ~(table["v_min"] > table[field]), _ABOVE, "v_min", field)
    table.require(~(table["v_final_min"] > table["v_final"]), _ABOVE, "v_final_min", "v_final")


def _check_plants(tables: Tables) -> None:
    plants = tables.plants
    plants.require(plants["loss_pct"] < 100, "{} must be below 100", "loss_pct")
    has_head, is_productive = plants["forebay"].any(axis=0), plants["productivity"] > 0
    plants.require(has_head | ~is_productive, "productivity needs a forebay level")
    plants.require(is_productive | ~has_head, "a forebay level needs a productivity")
    plants.require(plants["efficiency"].any(axis=0), "efficiency is 0 at every discharge")
    surface = np.any([plants[field] for field in plants.columns if field[:2] == "c_"], axis=0)
    plants.require(is_productive | surface, "it gives no power: set productivity, or c_q")
    if tables.periods["reserve_up"].any():
        v_max = tables.reservoirs["v_max"][:, plants.find("reservoir", tables.reservoirs)]
        is_known = np.isfinite(plants["p_max"]) | np.isfinite(plants["q_max"] + v_max)
        plants.require(is_known, "reserve_up needs its p_max, or else its q_max and v_max")


def _check_rivers(tables: Tables) -> None:
    reservoirs, bypasses, pumps = tables.reservoirs, tables.bypasses, tables.pumps
    is_lifted = pumps.find("from_reservoir", reservoirs) != pumps.find("to_reservoir", reservoirs)
    pumps.require(is_lifted, "it returns its water to the same reservoir")
    steps: dict[tuple[int, int], tuple[Table, int]] = {}
    for table, start, end in (
        (reservoirs, "name", "downstream"),
        (bypasses, "from_reservoir", "to_reservoir"),
    ):
        ends = zip(table.find(start, reservoirs), table.find(end, reservoirs), strict=True)
        steps |= {step: (table, row) for row, step in enumerate(ends) if step[1] != NONE}
    order: TopologicalSorter[int] = TopologicalSorter()
    for above, below in steps:
        order.add(below, above)
    try:
        order.prepare()
    except CycleError as error:
        circle = error.args[1]
        table, row = steps[circle[-2], circle[-1]]
        path = " -> ".join(reservoirs.names[each] for each in circle[:20])
        raise table.error(row, f"the river flows in a circle: {path}") from None


def _check_history(tables: Tables) -> None:
    history = tables.history
    history.require(history["end_h"] <= 0, "{} is after the start, which is hour 0", "end_h")
    history.require(
        history["start_h"] < history["end_h"], "{} is not before {}", "start_h", "end_h"
    )
    sources = tables.reservoirs.position | tables.bypasses.position | tables.pumps.position
    reached: dict[str, float] = {}
    for row in np.argsort(history["start_h"], kind="stable").tolist():
        release = history.rows[row]
        if (source := folded(release.source)) not in sources:
            cause = f"source {release.source!r:.60} is not a known reservoir, bypass or pump"
            raise history.error(row, cause)
        if release.start_h < reached.get(source, -np.inf) - SHORTEST_HOURS / 2:
            raise history.error(row, f"its hours overlap another release from {release.source}")
        reached[source] = release.end_h
