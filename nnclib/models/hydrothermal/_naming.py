"""From the arcs and prices of a result to a schedule in the case's own names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nnclib.models._rows import Floats
from nnclib.models.hydrothermal import _cautions as cautions
from nnclib.models.hydrothermal._assembly import Assembly
from nnclib.models.hydrothermal._builder import take
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._curve_checks import has_level
from nnclib.models.hydrothermal._curves import fit_errors
from nnclib.models.hydrothermal._formula import VALUE
from nnclib.models.hydrothermal._production import levels
from nnclib.models.hydrothermal._reserves import WAYS
from nnclib.models.hydrothermal._schedule import Named, Schedule
from nnclib.models.hydrothermal._tables import Tables
from nnclib.solvers import Result

# A reserve row holds to this share of the power in it, so a smaller lack says nothing.
RESERVE_ROUNDING = 1e-6


def name_result(case: Case, parts: Assembly, result: Result) -> Schedule:
    """The schedule. ``parts`` has merged plants, and ``case`` the user's."""
    tables, water, grid, exchange, x = (
        case._tables,
        parts.water,
        parts.grid,
        parts.exchange,
        result.x,
    )
    units, plants, lakes = tables.thermal.names, tables.plants.names, tables.reservoirs.names
    thermal, volume = parts.thermal.power(x), water.volume(x)
    head_volume, spill = parts.hydro.state(x)
    flows = water.flow(x, water.discharge)
    discharge, hydro = parts.fleet.load(flows, parts.hydro.power(flows, head_volume, spill))
    reserve = _Reserve(case, parts, x, thermal, hydro)
    misses = {
        **parts.limits.violations(x),
        **reserve.misses(),
        **cautions.below_minimum(tables, discharge, hydro),
    }
    notes: list[str] = []
    if result.success:
        notes += cautions.about_limits(case, misses)
        notes += cautions.about_paper_reserve(tables, reserve.on_paper())
        notes += cautions.about_batteries(tables, parts.is_cycling(x))
        notes += cautions.about_curves(tables, volume, discharge, spill)
    if result.success or result.status in ("time_limit", "iteration_limit", "stalled"):
        # This may be why it stopped short.
        notes += cautions.about_dumping(tables, water.final_values(x), volume, spill)
    costs = {
        "thermal": parts.thermal.cost(thermal),
        **grid.costs(x),
        "spill": float((take(x, water.spill) * tables.reservoirs["spill_cost"]).sum() * water.unit),
        "future": water.future_cost(x) + 0.0,
        **exchange.costs(x),
    }
    if parts.limits.penalized:
        costs["penalties"] = parts.limits.cost(x)
    return Schedule(
        result=result,
        message=parts.message(result),
        costs=costs,
        thermal=_named(units, thermal),
        hydro=_named(plants, hydro),
        deficit=_named(tables.buses.names, take(x, grid.deficit)),
        flow=_named(grid.names, take(x, grid.flow)),
        volume=_named(lakes, volume),
        level=_levels(tables, volume),
        discharge=_named(plants, discharge),
        spill=_named(lakes, spill),
        bypass=_named(tables.bypasses.names, water.flow(x, water.bypass)),
        pumping=_named(tables.pumps.names, water.flow(x, water.pump)),
        in_transit=dict(zip(lakes, water.in_transit(x).tolist(), strict=True)),
        reserve_up=_named(units, reserve.thermal["up"]),
        reserve_down=_named(units, reserve.thermal["down"]),
        hydro_reserve_up=_named(plants, reserve.hydro["up"]),
        hydro_reserve_down=_named(plants, reserve.hydro["down"]),
        sale=_named(tables.markets.names, -take(x, exchange.purchase)),
        curtailment=_named(tables.renewables.names, exchange.curtailment(x)),
        battery_charge=_named(tables.batteries.names, take(x, exchange.charge)),
        battery_discharge=_named(tables.batteries.names, take(x, exchange.discharge)),
        battery_energy=_named(tables.batteries.names, take(x, exchange.energy)),
        violations={
            limit: {name: each for name, each in _named(names, miss).items() if each.any()}
            for limit, (names, miss) in misses.items()
            if miss.any()
        },
        curve_errors=fit_errors(tables),
        warnings=tuple(notes),
        **_prices(tables, parts, result),
    )


def _named(names: Sequence[str], values: Floats) -> Named:
    return dict(zip(names, np.ascontiguousarray(values.T) + 0.0, strict=True))


def _levels(tables: Tables, volume: Floats) -> Named:
    lakes = np.flatnonzero(has_level(tables))
    point = np.tile(volume[:, lakes].ravel(), (3, 1))
    record = np.tile(np.arange(len(lakes)), len(volume))
    level = levels(tables, lakes).jet(record, point)[VALUE].reshape(len(volume), -1)
    return _named([tables.reservoirs.names[lake] for lake in lakes], level)


def _prices(tables: Tables, parts: Assembly, result: Result) -> dict[str, Any]:
    network, water, grid, x = parts.problem.network, parts.water, parts.grid, result.x
    known = 1.0 if result.success else np.nan
    price = (
        grid.prices(parts.optimum(result)) if result.success else np.full(grid.buses.shape, known)
    )
    row_prices = result.constraint_prices[0] if "linear" in parts.rows else np.empty(0)
    up, down = (known * take(row_prices, parts.reserves.rows[way]) / tables.hours for way in WAYS)
    is_held = (x <= network.lower) | (x >= network.upper)
    congestion = take(np.abs(result.reduced_costs) * is_held, grid.flow, np.nan) / tables.hours
    water_value = -known * result.node_prices[water.lakes] / water.unit
    return {
        "price": _named(tables.buses.names, price),
        "water_value": _named(tables.reservoirs.names, water_value),
        "congestion_price": _named(grid.names, known * congestion),
        "reserve_price": _named(WAYS, np.column_stack([up[:, 0], down[:, 0]])),
        "zone_price_up": _named(tables.reserve_zones.names, up[:, 1:]),
        "zone_price_down": _named(tables.reserve_zones.names, down[:, 1:]),
    }


class _Reserve:
    """What each unit and plant could add and shed, and how that meets the requirements."""

    def __init__(
        self, case: Case, parts: Assembly, x: Floats, thermal: Floats, hydro: Floats
    ) -> None:
        self._tables, self._reserves = case._tables, parts.reserves
        reserves, evenly, state = parts.reserves, parts.fleet.evenly, parts.hydro.state(x)
        self._noise = RESERVE_ROUNDING * (thermal.sum(axis=1) + hydro.sum(axis=1))[:, None]
        self._available = None
        is_fixed = case.hydro_reserve == "fixed"
        if not is_fixed or self._needed("up").any():
            self._available = evenly(reserves.available(x, *state)) - hydro
        up = evenly(reserves.capacity) - hydro if is_fixed else self._available
        self.thermal = dict(zip(WAYS, parts.thermal.reserves(thermal), strict=True))
        self.hydro: dict[str, Any] = {"up": up, "down": hydro - evenly(reserves.floor(*state))}

    def _needed(self, way: str) -> Floats:
        field, tables = f"reserve_{way}", self._tables
        return np.column_stack([tables.periods[field], tables.reserve_zones[field]])

    def _lack(self, way: str, hydro: Floats) -> Floats:
        """The MW missing for the system, and then for each zone."""
        tables, held = self._tables, np.hstack([self.thermal[way], hydro])
        bus = np.append(*(t.find("bus", tables.buses) for t in (tables.thermal, tables.plants)))
        total = np.column_stack([held.sum(axis=1), self._reserves.by_zone(held, bus)])
        lack = (needed := self._needed(way)) - total
        return np.where((needed > 0) & (lack > self._noise + cautions.NOTICEABLE), lack, 0.0)

    def misses(self) -> cautions.Misses:
        """What the zones with a penalty lack."""
        zones = self._tables.reserve_zones
        if not (is_soft := np.isfinite(zones["reserve_penalty"])).any():
            return {}
        return {
            f"reserve_{way}": (zones.names, self._lack(way, self.hydro[way])[:, 1:] * is_soft)
            for way in WAYS
        }

    def on_paper(self) -> Floats:
        """The up reserve that is counted and needed, but that the plants could not deliver."""
        if self._available is None:
            return np.zeros((0, 0))
        return self._lack("up", self._available) - self._lack("up", self.hydro["up"])
