"""The coupled model of the paper's eq. 8 to 13: one network for water and power."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, Numbering, take
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._conflict import explain, explain_production
from nnclib.models.hydrothermal._generation import Generation
from nnclib.models.hydrothermal._rolling import Layout, carry, describe
from nnclib.models.hydrothermal._schedule import Named, Schedule
from nnclib.models.hydrothermal._tables import NONE
from nnclib.models.hydrothermal._thermal import Thermal
from nnclib.models.hydrothermal._transmission import Transmission
from nnclib.models.hydrothermal._water import Water
from nnclib.solvers import Basis, Infeasibility, Options, Problem, Result, Status, WarmStart, solve


class HydrothermalModel:
    """A case as a ``Problem``, and the way back from a ``Result`` to names.

    >>> from nnclib.models.hydrothermal import example
    >>> schedule = HydrothermalModel(example("cascade")).solve()
    >>> f"{schedule.result.fun:,.2f}", schedule.volume["H1"][-1].item()
    ('925,866.41', 120.0)
    """

    def __init__(self, case: Case) -> None:
        if not isinstance(case, Case):
            raise TypeError(f"case must be a Case, not {type(case).__name__}")
        self.case, self._tables = case, case._tables
        builder = Builder(self._tables.period_name)
        self._grid = Transmission(builder, case)
        self._water = Water(builder, case)
        self._thermal = Thermal(builder, self._tables, self._grid.buses)
        self._hydro = Generation(builder, case, self._water, self._grid.buses)
        self._add_pumping(builder)
        self._reserves = self._add_reserves(builder)
        network, objective, linear = builder.finish()
        self._numberings = builder.nodes, builder.arcs, builder.rows
        self._arcs, self._rows = builder.arcs, dict[str, Numbering]()
        constraints: list[LinearConstraint] = []
        if builder.rows.size:
            self._rows["linear"] = builder.rows
            constraints.append(linear)
        if self._hydro.rows.size:
            self._rows["production"] = self._hydro.rows
            constraints.append(self._hydro.constraint(network.n_arcs))
        names = [rows.names() for rows in self._rows.values()]
        self.problem = Problem(network, objective, constraints, names)

    def _add_pumping(self, builder: Builder) -> None:
        """An arc draws each pump's power from its bus, and a row ties it to the water lifted."""
        pumps, water = self._tables.pumps, self._water
        draws = (water.pump != NONE) & (pumps["mw_per_flow"] > 0)
        ends = self._grid.buses[:, pumps.find("bus", self._tables.buses)], NONE
        kind, room = "the power for pump {}", np.where(draws, np.inf, 0.0)
        power = builder.add_arcs(kind, pumps.names, ends, -room, room)
        rows = builder.rows.add(kind, pumps.names, draws, 0.0, 0.0)
        builder.terms.add(rows, -1.0, power)
        builder.terms.add(rows, pumps["mw_per_flow"] / water.per_flow, water.pump)

    def _add_reserves(self, builder: Builder) -> dict[str, Ints]:
        """Eq. 11 and 12, in the periods that ask for them."""
        rows = {}
        for way, sign, arcs in ("up", -1.0, self._thermal.up), ("down", 1.0, self._thermal.down):
            needed = floor = self._tables.periods[f"reserve_{way}"][:, None]
            if way == "up" and needed.any():
                floor = needed - self._hydro.capacity().sum(axis=1, keepdims=True)
            rows[way] = builder.rows.add(f"the {way} {{}}", ["reserve"], needed > 0, floor, np.inf)
            builder.terms.add(rows[way], 1.0, arcs)
            builder.terms.add(rows[way], sign, self._hydro.arcs)
        return rows

    def solve(self, options: Options | None = None, **settings: Any) -> Schedule:
        """``schedule(nnclib.solve(problem, ...))``, with the same arguments."""
        return self.schedule(solve(self.problem, options, **settings))

    def schedule(self, result: Result) -> Schedule:
        """The named schedules and prices in a result of ``problem``."""
        network, tables, water, grid = self.problem.network, self._tables, self._water, self._grid
        if (len(result.x), len(result.node_prices)) != (network.n_arcs, network.n_nodes):
            raise ValueError("the result comes from another problem")
        x, units, plants, lakes = result.x, tables.thermal, tables.plants, tables.reservoirs
        thermal, hydro = self._thermal.power(x), self._hydro.power(x)
        up, down = self._thermal.reserves(thermal)
        spill = (take(x, water.spill) * lakes["spill_cost"]).sum() * water.unit
        known = 1.0 if result.success else np.nan
        row_prices = result.constraint_prices[0] if "linear" in self._rows else np.empty(0)
        reserve_prices = take(row_prices, np.hstack([*self._reserves.values()])) / tables.hours
        is_held = (x <= network.lower) | (x >= network.upper)
        congestion = take(np.abs(result.reduced_costs) * is_held, grid.flow, np.nan) / tables.hours
        message = result.message
        if isinstance(result.certificate, Infeasibility):
            message = explain(self.case, self.problem, result.certificate, water, self._numberings)
        elif result.status == Status.LOCALLY_INFEASIBLE:
            excess = self.problem.constraints[-1].fun(x)
            message = explain_production(self.case, self._hydro.rows, excess)
        return Schedule(
            result=result,
            message=message,
            costs={
                "thermal": self._thermal.cost(thermal),
                **grid.costs(x),
                "spill": float(spill),
                "future": water.future_cost(x) + 0.0,
            },
            thermal=_named(units.names, thermal),
            hydro=_named(plants.names, hydro),
            deficit=_named(tables.buses.names, take(x, grid.deficit)),
            flow=_named(grid.names, take(x, grid.flow)),
            volume=_named(lakes.names, water.volume(x)),
            discharge=_named(plants.names, water.flow(x, water.discharge)),
            spill=_named(lakes.names, water.flow(x, water.spill)),
            bypass=_named(tables.bypasses.names, water.flow(x, water.bypass)),
            pumping=_named(tables.pumps.names, water.flow(x, water.pump)),
            in_transit=dict(zip(lakes.names, water.in_transit(x).tolist(), strict=True)),
            reserve_up=_named(units.names, up),
            reserve_down=_named(units.names, down),
            hydro_reserve_up=_named(plants.names, self._hydro.capacity() - hydro),
            price=_named(tables.buses.names, known * grid.prices(network, result.node_prices)),
            water_value=_named(lakes.names, -known * result.node_prices[water.lakes] / water.unit),
            congestion_price=_named(grid.names, known * congestion),
            reserve_price=_named([*self._reserves], known * reserve_prices),
        )

    @cached_property
    def layout(self) -> Layout:
        """What each arc and row stands for, as plain arrays. Keep it for ``warm_start``."""
        layout = describe("arcs", self._arcs)
        for group, rows in self._rows.items():
            layout |= describe(group, rows)
        layout["constraints"] = np.array([*self._rows], dtype=str)
        layout["hours"] = self._tables.periods["hours"]
        layout["offset"], layout["scale"] = self._units()
        return layout

    def _units(self) -> Floats:
        """The offset and scale that turn each arc's value into a volume, a flow or MW."""
        water, units = self._water, np.zeros((2, self._arcs.size + 1))
        offset, scale = units
        scale[:] = 1.0
        for arcs in water.discharge, water.spill, water.bypass, water.pump:
            scale[arcs] = 1 / water.per_flow
        offset[water.storage], scale[water.storage] = (
            self._tables.reservoirs["v_initial"],
            water.unit,
        )
        return units[:, :-1]

    def warm_start(self, result: Result, layout: Layout, *, shift: int = 0) -> Result | WarmStart:
        """A start for ``problem`` from the result of an earlier model, given with its ``layout``.

        This horizon begins ``shift`` periods after that one. Parts are matched by name, so
        commitment, limits and the number of periods may all differ. Periods past the earlier
        horizon start as copies of its last.
        """
        if not {"constraints", "hours", "offset", "scale"} <= layout.keys():
            raise ValueError("the layout is not that of a hydrothermal model")
        if not (isinstance(shift, Integral) and 0 <= shift < layout["hours"].size):
            raise ValueError(
                f"shift is {shift}, but must be from 0 to {layout['hours'].size - 1}, "
                "within the earlier horizon"
            )
        groups = layout["constraints"].tolist()
        if layout["scale"].shape != result.x.shape or len(groups) != len(result.basis.rows):
            raise ValueError("the layout belongs to another result")
        mine = self.layout
        if shift == 0 and all(
            np.array_equal(mine.get(k, ()), layout.get(k, ())) for k in {*mine, *layout}
        ):
            return result

        def arcs(values: Any, missing: float) -> Floats:
            return carry(values, "arcs", layout, self._arcs, shift, missing)

        def rows(arrays: Sequence[Any], missing: float) -> list[Floats]:
            earlier = dict(zip(groups, arrays, strict=True))
            return [
                carry(earlier.get(group, np.empty(0)), group, layout, numbering, shift, missing)
                for group, numbering in self._rows.items()
            ]

        x = arcs(layout["offset"] + layout["scale"] * result.x, np.nan)
        if x.size and np.isnan(x).all():
            raise ValueError("the earlier case shares no unit, reservoir or line with this one")
        x = np.nan_to_num((x - mine["offset"]) / mine["scale"])
        network = self.problem.network
        for bound in network.lower, network.upper:  # undo the rounding of the change of units
            x = np.where(np.isclose(x, bound, rtol=1e-9, atol=1e-9), bound, x)
        basis = Basis(
            arcs(result.basis.arcs, 0) > 0, tuple(r > 0 for r in rows(result.basis.rows, 1))
        )
        prices = tuple(rows(result.constraint_prices, 0.0))
        return WarmStart(np.clip(x, network.lower, network.upper), basis, prices)


def _named(names: Sequence[str], values: Floats) -> Named:
    return dict(zip(names, np.ascontiguousarray(values.T) + 0.0, strict=True))
