"""What else gives power to a bus or takes it: markets, batteries, curtailment and pumps."""

import numpy as np

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, take
from nnclib.models.hydrothermal._tables import NONE, Table, Tables
from nnclib.models.hydrothermal._water import Water


class Exchange:
    """Adds them to a builder. Each block of arcs is periods by records."""

    def __init__(self, builder: Builder, tables: Tables, water: Water, buses: Ints) -> None:
        self._builder, self._tables, self._buses = builder, tables, buses
        self._add_pumping(water)
        self.purchase = self.charge = self.discharge = self.energy = buses[:, :0]
        """A sale is a negative purchase."""
        if len(markets := tables.markets):
            limits = -markets["sell_max"], markets["buy_max"], markets["price"] * tables.hours
            self.purchase = self._feed("the purchase from market {}", markets, *limits)
        sources = tables.renewables
        may_curtail = np.isfinite(sources["curtailment_cost"]) & (sources["power"] > 0)
        self._curtailment_cost = np.where(
            may_curtail, sources["curtailment_cost"] * tables.hours, 0
        )
        most = np.where(may_curtail, sources["power"], 0.0)
        self._relief = self._feed(
            "the curtailment of {}", sources, -most, 0.0, -self._curtailment_cost
        )
        if len(tables.batteries):
            self._add_batteries()

    def _at(self, table: Table) -> Ints:
        return self._buses[:, table.find("bus", self._tables.buses)]

    def _feed(self, kind: str, table: Table, *limits_and_cost: Floats | float) -> Ints:
        return self._builder.add_arcs(kind, table.names, (NONE, self._at(table)), *limits_and_cost)

    def _add_pumping(self, water: Water) -> None:
        """An arc draws each pump's power from its bus, and a row ties it to the water lifted."""
        builder, pumps = self._builder, self._tables.pumps
        draws = (water.pump != NONE) & (pumps["mw_per_flow"] > 0)
        kind, room = "the power for pump {}", np.where(draws, np.inf, 0.0)
        power = builder.add_arcs(kind, pumps.names, (self._at(pumps), NONE), -room, room)
        rows = builder.rows.add(kind, pumps.names, draws, 0.0, 0.0)
        builder.terms.add(rows, -1.0, power)
        builder.terms.add(rows, pumps["mw_per_flow"] / water.per_flow, water.pump)

    def _add_batteries(self) -> None:
        """A network has no losses, so each period's energy balance is a side row."""
        builder, table, hours = self._builder, self._tables.batteries, self._tables.hours
        names, ends = table.names, (self._at(table), NONE)
        self.charge = builder.add_arcs("the charging of battery {}", names, ends, 0, table["p_max"])
        self.discharge = self._feed("the output of battery {}", table, 0.0, table["p_max"])
        low, start = table["energy_min"].copy(), np.zeros(self.charge.shape)
        low[-1], start[0] = np.maximum(low[-1], table["energy_final_min"]), table["energy_initial"]
        kind = "the energy in battery {}"
        self.energy = builder.add_arcs(kind, names, (NONE, NONE), low, table["energy_max"])
        rows = builder.rows.add(kind, names, True, start, start)
        builder.terms.add(rows, 1.0, self.energy)
        builder.terms.add(rows[1:], -1.0, self.energy[:-1])
        builder.terms.add(rows, -table["efficiency"] * hours, self.charge)
        builder.terms.add(rows, hours, self.discharge)

    def curtailment(self, x: Floats) -> Floats:
        """The MW of each renewable that go unused."""
        return 0.0 - take(x, self._relief)

    def costs(self, x: Floats) -> dict[str, float]:
        """The terms that this case has. Sales cost less than nothing."""
        costs, tables = {}, self._tables
        if len(tables.markets):
            bought = take(x, self.purchase)
            paid = bought * tables.markets["price"] * tables.hours
            costs["purchases"] = float(paid[bought > 0].sum())
            costs["sales"] = float(paid[bought < 0].sum())
        if (self._relief != NONE).any():
            costs["curtailment"] = float((self._curtailment_cost * self.curtailment(x)).sum())
        return costs
