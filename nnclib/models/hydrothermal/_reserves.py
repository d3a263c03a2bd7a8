"""Spinning reserve (eq. 11 and 12): what the plants can give, and the rows that ask for it."""

from functools import cached_property

import numpy as np

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, Numbering
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._cells import CellRows
from nnclib.models.hydrothermal._generation import Generation
from nnclib.models.hydrothermal._limits import Limit, Limits
from nnclib.models.hydrothermal._tables import NONE
from nnclib.models.hydrothermal._thermal import Thermal
from nnclib.models.hydrothermal._water import Water, add_totals, hard

WAYS = "up", "down"
# Halving a range of discharge this often finds the peak of the power to rounding.
BISECTIONS = 30


class Reserves:
    """Adds the requirements to a builder.

    A plant's up reserve is its ceiling less its output, and its down reserve is its output less
    its floor. Either is a number, or an arc with a nonlinear row if it follows the head.
    """

    def __init__(
        self, builder: Builder, case: Case, water: Water, hydro: Generation, thermal: Thermal
    ) -> None:
        self._builder, self._case, self._tables = builder, case, case._tables
        self._water, self._hydro, self._thermal = water, hydro, thermal
        plants = self._tables.plants
        self._q_min, self._q_max = np.where(hydro.is_running, [plants["q_min"], plants["q_max"]], 0)
        self._least = np.where(hydro.is_running, np.maximum(plants["p_min"], 0.0), 0.0)
        hours = np.full_like(self._tables.hours, case.reserve_hours or self._tables.hours)
        self._drawn = case.volume_per_flow_hour * hours
        """The volume that one unit of flow takes while the reserve is called on."""
        self._lasting = np.minimum(self._tables.hours / hours, 1.0)
        """The share of that time for which a period's spill could go through the turbines."""
        self._outflow_max = hard(self._tables.reservoirs, "outflow_max", np.inf)
        self.cells: dict[str, CellRows] = {}
        self.rows: dict[str, Ints] = {}
        """For each way, the system's row and then each zone's, in each period."""
        self.top = self.top_total = self._none = np.full(self._q_min.shape, NONE)
        """The arcs of the discharge at each ceiling, and of its sum by reservoir."""

    def add(self, limits: Limits, way: str) -> None:
        """The rows of one way, in the periods that ask for them."""
        builder, tables, zones = self._builder, self._tables, self._tables.reserve_zones
        needed, local = tables.periods[f"reserve_{way}"][:, None], zones[f"reserve_{way}"]
        if not (needed.any() or local.any()):
            self.rows[way] = np.full((len(needed), 1 + len(zones)), NONE)
            return
        sign = 1.0 if way == "up" else -1.0
        fixed, moving = self._add_ceilings() if way == "up" else self._add_floors()
        plant_bus = tables.plants.find("bus", tables.buses)
        terms = [
            (1.0, getattr(self._thermal, way), tables.thermal.find("bus", tables.buses)),
            (-sign, self._hydro.arcs, self._hydro.bus),
            (sign, moving, plant_bus),
        ]
        floor = needed - sign * fixed.sum(axis=1, keepdims=True)
        rows = builder.rows.add(f"the {way} {{}}", ["reserve"], needed > 0, floor, np.inf)
        for weight, arcs, _ in terms:
            builder.terms.add(rows, weight, arcs)
        self.rows[way] = rows
        if len(zones):
            floor = local - sign * self.by_zone(fixed, plant_bus)
            kind, penalty = f"the {way} reserve of zone {{}}", zones["reserve_penalty"]
            rows = limits.add(
                kind, zones.names, local > 0, Limit([], floor), penalty * tables.hours
            )
            self.rows[way] = np.hstack([self.rows[way], rows])
            padded = np.pad(rows, ((0, 0), (0, 1)), constant_values=NONE)
            for weight, arcs, bus in terms:
                builder.terms.add(padded[:, tables.zone[bus]], weight, arcs)

    def by_zone(self, values: Floats, bus: Ints) -> Floats:
        """The sums in each reserve zone, from an array of periods by items at these buses."""
        total = np.zeros((len(values), len(self._tables.reserve_zones) + 1))
        np.add.at(total.T, self._tables.zone[bus], values.T)
        return total[:, :-1]

    def _add_bound(
        self, name: str, low: Floats, high: Floats, flows: tuple[Ints, Ints] | Floats
    ) -> Ints:
        """Arcs that stay under (a ceiling) or over (a floor) the power at some discharges."""
        names, kind = self._tables.plants.names, f"the {name} of {{}}"
        arcs = self._builder.add_arcs(kind, names, (NONE, NONE), low, high)
        rows = Numbering(1, self._tables.period_name)
        row = rows.add(kind, names, arcs != NONE, arcs)
        if rows.size:
            bounds = (0.0, np.inf) if name == "ceiling" else (-np.inf, 0.0)
            self.cells[name] = self._hydro.plant_rows(rows, row, flows, bounds)
        return arcs

    def _add_floors(self) -> tuple[Floats, Ints]:
        tables, plants = self._tables, self._tables.plants
        is_loaded = (self._q_min > 0) | (plants["c_v"] != 0) | (plants["c_vv"] != 0)
        moves = is_loaded & tables.holds_reserve("down", plants)
        if moves.any():
            moves &= self._hydro.feels_the_lake()
        dry = np.zeros(self._water.storage.shape)
        fixed = np.where(moves, 0.0, self.floor(dry + tables.reservoirs["v_initial"], dry))
        if not moves.any():
            return fixed, self._none
        bounds = np.where(moves, self._least, 0.0), np.where(moves, np.inf, 0.0)
        return fixed, self._add_bound("floor", *bounds, self._q_min)

    def _add_ceilings(self) -> tuple[Floats, Ints]:
        tables, water, builder = self._tables, self._water, self._builder
        is_counted = tables.holds_reserve("up", tables.plants) & self._hydro.is_running
        if self._case.hydro_reserve == "fixed":
            return np.where(is_counted, self.capacity, 0.0), self._none
        # The discharge at the ceiling may exceed the outflow by no more than the lake holds.
        is_open = tables.by_reservoir(is_counted.astype(float)) > 0
        bounds = np.where(is_open[:, tables.site], [self._q_min, self._q_max], 0) * water.per_flow
        outside, kind = np.full(is_open.shape, NONE), "the discharge in reserve of {}"
        self.top, self.top_total = add_totals(builder, tables, kind, (outside, outside), *bounds)
        lakes, drawn = tables.reservoirs, self._drawn
        room = (lakes["v_initial"] - water.floor) / drawn
        rows = builder.rows.add("the water in reserve at {}", lakes.names, is_open, -np.inf, room)
        builder.terms.add(rows, 1 / water.per_flow, self.top_total)
        builder.terms.add(rows, -1 / water.per_flow, water.turbined)
        builder.terms.add(rows, -self._lasting / water.per_flow, water.spill)
        builder.terms.add(rows, -water.unit / drawn, water.storage)
        kind, is_capped = "the outflow in reserve at {}", is_open & np.isfinite(self._outflow_max)
        rows = builder.rows.add(kind, lakes.names, is_capped, -np.inf, self._outflow_max)
        builder.terms.add(rows, 1 / water.per_flow, self.top_total)
        limits = np.where(is_counted, -np.inf, 0.0), np.where(is_counted, tables.plants["p_max"], 0)
        ceiling = self._add_bound("ceiling", *limits, (self.top, self.top_total))
        return np.zeros(ceiling.shape), ceiling

    def _peak(self, low: Floats, high: Floats, volume: Floats, spill: Floats) -> Floats:
        """The discharges that give the most power: ``high``, unless the power is falling there."""
        falls = self._hydro.slope(high, volume, spill) < 0
        for _ in range(BISECTIONS if falls.any() else 0):
            middle = np.where(falls, (low + high) / 2, high)
            rises = self._hydro.slope(middle, volume, spill) >= 0
            low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        return high

    @cached_property
    def capacity(self) -> Floats:
        """The lesser of ``p_max`` and the most power with a full lake; NaN if neither is known."""
        lakes = self._tables.reservoirs
        q_max, p_max = (
            np.where(np.isinf(limit), np.nan, limit)
            for limit in (self._q_max, self._tables.plants["p_max"])
        )

        def most_power(otherwise: Floats) -> Floats:
            volume = np.where(np.isinf(lakes["v_max"]), otherwise, lakes["v_max"])
            state = volume, np.zeros(volume.shape)
            return self._hydro.power(self._peak(self._q_min, q_max, *state), *state)

        most = most_power(lakes["v_initial"])
        if np.isinf(lakes["v_max"]).any():  # a polynomial may turn down far from its data
            most = np.fmax(most, most_power(self._water.most_volume()))
        return np.where(self._hydro.is_running, np.fmin(p_max, most), 0.0)

    def floor(self, volume: Floats, spill: Floats) -> Floats:
        """The least MW of each plant at these volumes and spills."""
        plants = self._tables.plants
        if not any(plants[field].any() for field in ("q_min", "c_0", "c_v", "c_vv")):
            return self._least
        return np.maximum(self._least, self._hydro.power(self._q_min, volume, spill))

    def available(self, x: Floats, volume: Floats, spill: Floats) -> Floats:
        """The MW that each plant could reach with the head, water and river that ``x`` leaves.

        Units share their reservoir's spare water in proportion to the room in their turbines.
        """
        tables, water, hydro = self._tables, self._water, self._hydro
        start = water.flow(x, np.where(self.top == NONE, water.discharge, self.top))
        spare = (water.volume(x) - water.floor) / self._drawn + self._lasting * spill
        spare = np.minimum(spare + water.flow(x, water.turbined), self._outflow_max)
        spare = np.maximum(spare - tables.by_reservoir(start), 0)
        room = np.clip(self._q_max - start, 0.0, spare[:, tables.site])
        wanted = tables.by_reservoir(room)
        share = np.divide(spare, wanted, np.ones(spare.shape), where=wanted > spare)
        top = self._peak(start, start + room * share[:, tables.site], volume, spill)
        p_max = np.where(hydro.is_running, tables.plants["p_max"], 0.0)
        most = np.minimum(hydro.power(top, volume, spill), p_max)
        if (self.top == NONE).all():
            return most
        # More water raises the tailrace, which must not take from any zone what its row counted.
        counted = np.minimum(hydro.power(start, volume, spill), p_max)
        zone = tables.zone[tables.plants.find("bus", tables.buses)]
        is_worse = np.zeros(spare.shape, bool)
        for each in np.unique(zone):
            is_worse |= tables.by_reservoir((most - counted) * (zone == each)) < 0
        return np.where(is_worse[:, tables.site], counted, most)
