"""What makes a case wrong, as opposed to infeasible."""

import unicodedata
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from nnclib.models.hydrothermal._curve_checks import check_curves
from nnclib.models.hydrothermal._fields import folded
from nnclib.models.hydrothermal._tables import NONE, Table, Tables

MAX_PERIODS = 200_000
MAX_RECORDS = 1_000_000
MAX_CELLS = 50_000_000
"""Periods times records. A national grid over 48 half-hours has about a million."""
MAX_DEGREE = 10
MAX_POINTS = 1000
MAX_NAME = 200
LARGEST = 1e15
"""Past this size a number is a mistake, or stands for no limit and should be left out."""
SHORTEST_HOURS = 1e-4

_NOT_NEGATIVE = {
    "periods": "load_factor reserve_up reserve_down loss_price",
    "buses": "deficit_cost",
    "reserve_zones": "reserve_up reserve_down reserve_penalty",
    "markets": "buy_max sell_max",
    "batteries": "p_max energy_min energy_initial energy_final_min",
    "lines": "limit resistance",
    "links": "limit resistance",
    "thermal": "p_min ramp_up ramp_down p_initial reserve_up_max reserve_down_max",
    "reservoirs": "v_initial v_min v_final_min travel_h spill_max outflow_min outflow_initial "
    "outflow_ramp_up outflow_ramp_down level_ramp_up level_ramp_down v_min_penalty v_max_penalty "
    "v_final_penalty outflow_min_penalty outflow_max_penalty outflow_ramp_penalty "
    "level_ramp_penalty",
    "plants": "q_min q_min_running p_min_running productivity loss_pct loss_m loss_quadratic",
    "bypasses": "q_min travel_h",
    "pumps": "q_min travel_h mw_per_flow",
    "history": "flow",
}
_ORDERED = [(f"{name}_min", f"{name}_max") for name in ("p", "q", "v", "flow", "outflow", "energy")]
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


def check(tables: Tables, *, has_fixed_capacity: bool) -> None:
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
        [tables.markets],
        [tables.batteries],
        [tables.reserve_zones],
        [tables.plants],
        [tables.cuts],
    ):
        _check_unique(group)
    periods = tables.periods
    cause = f"{{}} must be at least {SHORTEST_HOURS:g}"
    periods.require(periods["hours"] >= SHORTEST_HOURS, cause, "hours")
    for table in tables.thermal, tables.plants:
        table.require(np.isin(table["committed"], (0, 1)), "{} must be 0 or 1", "committed")
    for table in tables.lines, tables.links:
        table.require(table["flow_min"] <= table["limit"], _ABOVE, "flow_min", "limit")
        cause = "{} is beyond the {}"
        table.require(table["flow_max"] >= -table["limit"], cause, "flow_max", "limit")
    _check_volumes(tables.reservoirs)
    check_curves(tables)
    _check_plants(tables, has_fixed_capacity)
    if len(tables.batteries):
        _check_batteries(tables.batteries)
    has_bus = np.isin(np.arange(len(tables.reserve_zones)), tables.zone)
    tables.reserve_zones.require(has_bus, "no bus has it as its reserve_zone or its name")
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
                advice = "; give each its own name" * (table.title == "plants")
                cause = f"there is already a {seen[key]} for the name {name!r}{advice}"
                raise table.error(row, cause)
            seen[key] = table.kind.noun


def _check_numbers(table: Table) -> None:
    for field, column in table.columns.items():
        if column.kind == "Polynomial":
            for row, terms in enumerate(table.values(field)):
                if len(terms) > MAX_DEGREE + 1:
                    raise table.error(row, f"{field} has a degree above {MAX_DEGREE}")
            is_usable = (np.abs(table[field]) <= LARGEST).all(axis=0)
            table.require(is_usable, f"a coefficient of {field} is out of range")
        elif column.kind == "Points":
            table.require(table[field] != 1, f"{field} needs two points or more")
            table.require(table[field] <= MAX_POINTS, f"{field} has over {MAX_POINTS:,} points")
            for row, points in enumerate(table.values(field)):
                if points and not (np.abs(points) <= LARGEST).all():
                    raise table.error(row, f"a point of {field} is out of range", field)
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
        if field == "reserve_zone":
            table.find(field, tables.reserve_zones)
        elif field.endswith("bus"):
            table.find(field, tables.buses)
        elif field.endswith(("reservoir", "downstream")):
            table.find(field, tables.reservoirs)


def _check_volumes(table: Table) -> None:
    for field, period in ("v_initial", 0), ("v_final", -1), ("v_final_min", -1):
        is_other = np.ones((table.n_periods, 1), bool)
        is_other[period] = False
        is_soft = np.isfinite(table["v_max_penalty"])
        table.require(is_other | is_soft | ~(table[field] > table["v_max"]), _ABOVE, field, "v_max")
        if field == "v_final":
            is_other = is_other | np.isfinite(table["v_min_penalty"])
            table.require(is_other | ~(table["v_min"] > table[field]), _ABOVE, "v_min", field)
    table.require(~(table["v_final_min"] > table["v_final"]), _ABOVE, "v_final_min", "v_final")


def _check_batteries(table: Table) -> None:
    cause = "{} must be above 0 and at most 1; write 0.85 for 85%"
    table.require((table["efficiency"] > 0) & (table["efficiency"] <= 1), cause, "efficiency")
    for field, period in ("energy_initial", 0), ("energy_final_min", -1):
        table.require(table[field] <= table["energy_max"][period], _ABOVE, field, "energy_max")


def _check_plants(tables: Tables, has_fixed_capacity: bool) -> None:
    plants = tables.plants
    plants.require(plants["loss_pct"] < 100, "{} must be below 100", "loss_pct")
    has_head, is_productive = plants["forebay"].any(axis=0), plants["productivity"] > 0
    has_curve = tables.reservoirs["forebay_curve"][tables.site] > 0
    plants.require(has_head | has_curve | ~is_productive, "productivity needs a forebay level")
    plants.require(is_productive | ~has_head, "a forebay level needs a productivity")
    plants.require(plants["efficiency"].any(axis=0), "efficiency is 0 at every discharge")
    surface = np.any([plants[field] for field in plants.columns if field[:2] == "c_"], axis=0)
    plants.require(is_productive | surface, "it gives no power: set productivity, or c_q")
    if has_fixed_capacity and (is_counted := tables.holds_reserve("up", plants).any(axis=0)).any():
        v_max = tables.reservoirs["v_max"][:, tables.site]
        is_known = np.isfinite(plants["p_max"]) | np.isfinite(plants["q_max"] + v_max)
        plants.require(
            is_known | ~is_counted, "reserve_up needs its p_max, or else its q_max and v_max"
        )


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
