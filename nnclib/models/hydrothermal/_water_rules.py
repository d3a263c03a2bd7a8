"""A river's operating rules: ramps on outflow and level, and the limits that are soft."""

import numpy as np

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, Numbering
from nnclib.models.hydrothermal._cells import CellRows
from nnclib.models.hydrothermal._checks import SHORTEST_HOURS
from nnclib.models.hydrothermal._fields import folded
from nnclib.models.hydrothermal._formula import VOLUME
from nnclib.models.hydrothermal._limits import Limit, Limits
from nnclib.models.hydrothermal._production import levels
from nnclib.models.hydrothermal._tables import NONE, Tables
from nnclib.models.hydrothermal._water import Water


def add_soft_limits(limits: Limits, tables: Tables, water: Water) -> None:
    """The limits on volume and outflow that have a penalty. The others are bounds on arcs."""
    lakes, hours, unit = tables.reservoirs, tables.hours, water.unit
    is_low = water.floor < lakes["v_min"]
    if not (
        is_low.any() or any(np.isfinite(lakes[f]).any() for f in lakes.columns if "penalty" in f)
    ):
        return
    stored = [(1.0, water.storage)]
    released = [(1 / water.per_flow, water.turbined), (1 / water.per_flow, water.spill)]

    def gain(volume: Floats) -> Floats:
        return (volume - lakes["v_initial"]) / unit

    least, most = np.full(water.storage.shape, -np.inf), np.full(water.storage.shape, np.inf)
    least[-1] = np.fmax(lakes["v_final_min"], lakes["v_final"])
    most[-1] = np.fmin(np.inf, lakes["v_final"])
    per_release = unit * water.per_flow
    for field, what, limit, size, exposure in (
        ("v_min", "minimum volume", Limit(stored, low=gain(lakes["v_min"])), unit, unit * hours),
        ("v_max", "maximum volume", Limit(stored, high=gain(lakes["v_max"])), unit, unit * hours),
        ("v_final", "end volume", Limit(stored, gain(least), gain(most)), unit, unit),
        ("outflow_min", "minimum outflow", Limit(released, lakes["outflow_min"]), 1, per_release),
        (
            "outflow_max",
            "maximum outflow",
            Limit(released, high=lakes["outflow_max"]),
            1,
            per_release,
        ),
    ):
        penalty = lakes[f"{field}_penalty"]
        is_soft = np.isfinite(penalty) & (np.isfinite(limit.low) | np.isfinite(limit.high))
        if is_soft.any():
            limits.add(f"the {what} of {{}}", lakes.names, is_soft, limit, penalty * exposure)
        is_watched = is_soft | is_low if field == "v_min" else is_soft
        if is_watched.any():
            limits.watch(field, lakes.names, is_watched, limit, size)


def add_outflow_ramps(limits: Limits, tables: Tables, water: Water) -> None:
    """As for thermal units, a ramp counts the hours between two periods' middles."""
    lakes, hours = tables.reservoirs, tables.hours
    between = (np.vstack([hours[:1], hours[:-1]]) + hours) / 2
    rise, fall = lakes["outflow_ramp_up"] * between, lakes["outflow_ramp_down"] * between
    if not (is_held := np.isfinite(np.minimum(rise, fall))).any():
        return
    start = np.zeros(rise.shape)
    start[0] = _initial_outflow(tables)
    is_held &= ~np.isnan(start)
    weight, terms = 1 / water.per_flow, []
    for arcs in water.turbined, water.spill:
        terms += [(weight, arcs), (-np.roll(weight, 1, axis=0), _earlier(arcs))]
    limit, penalty = Limit(terms, start - fall, start + rise), lakes["outflow_ramp_penalty"]
    limits.add("the outflow ramp of {}", lakes.names, is_held, limit, penalty)
    limits.watch("outflow_ramp", lakes.names, is_held & np.isfinite(penalty), limit)


def _earlier(arcs: Ints) -> Ints:
    return np.vstack([np.full(arcs.shape[1], NONE), arcs[:-1]])


def _initial_outflow(tables: Tables) -> Floats:
    """``outflow_initial``, or else the release that lasts until hour 0, or else NaN."""
    lakes = tables.reservoirs
    outflow = lakes["outflow_initial"].copy()
    for release in tables.history.rows:
        lake = lakes.position.get(folded(release.source))
        if lake is not None and release.end_h > -SHORTEST_HOURS and np.isnan(outflow[lake]):
            outflow[lake] = release.flow
    return outflow


def add_level_ramps(
    builder: Builder, limits: Limits, tables: Tables, water: Water
) -> CellRows | None:
    """An arc carries each period's rise in level, and a nonlinear row ties it to the volumes."""
    lakes, kind = tables.reservoirs, "the rise in level of {}"
    rise, fall = lakes["level_ramp_up"] * tables.hours, lakes["level_ramp_down"] * tables.hours
    if not (is_held := np.isfinite(np.minimum(rise, fall))).any():
        return None
    is_soft = is_held & np.isfinite(lakes["level_ramp_penalty"])
    low, high = np.where(is_soft, -np.inf, -fall), np.where(is_soft, np.inf, rise)
    arcs = builder.add_arcs(kind, lakes.names, (NONE, NONE), *np.where(is_held, [low, high], 0.0))
    limit = Limit([(1.0, arcs)], -fall, rise)
    limits.add("the level ramp of {}", lakes.names, is_soft, limit, lakes["level_ramp_penalty"])
    limits.watch("level_ramp", lakes.names, is_soft, limit)
    rows = Numbering(1, tables.period_name)
    row = np.tile(rows.add(kind, lakes.names, is_held, arcs)[is_held], 2)
    lake = np.tile(np.nonzero(is_held)[1], 2)
    stored = np.append(water.storage[is_held], _earlier(water.storage)[is_held])
    offset = np.zeros((3, len(row)))
    offset[VOLUME] = lakes["v_initial"][lake]
    twice, sign = np.tile(np.arange(len(lakes)), 2), np.repeat([1.0, -1.0], len(lakes))
    record = lake + np.repeat([0, len(lakes)], len(row) // 2)
    inputs = [(VOLUME, stored, np.full(len(row), water.unit))]
    return CellRows(levels(tables, twice, sign, has_datum=False), record, rows, row, inputs, offset)
