"""The buses, with their loads and deficits, and the lines and links between them."""

import numpy as np

from nnclib.models._grid import Grid
from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, take
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._components import components
from nnclib.models.hydrothermal._next_prices import price_steps
from nnclib.models.hydrothermal._optimum import Optimum
from nnclib.models.hydrothermal._tables import NONE
from nnclib.network import Network


def flow_limits(case: Case) -> tuple[Floats, Floats]:
    """The least and most MW in each period on the lines, and then on the links."""
    limit, low, high = (
        np.hstack([case._tables.lines[field], case._tables.links[field]])
        for field in ("limit", "flow_min", "flow_max")
    )
    return np.maximum(low, -limit), np.minimum(high, limit)


class Transmission:
    """Adds the electrical network to a builder. The branches are the lines, then the links."""

    def __init__(self, builder: Builder, case: Case) -> None:
        tables = self._tables = case._tables
        buses, lines, links, renewables = (
            tables.buses,
            tables.lines,
            tables.links,
            tables.renewables,
        )
        self.buses = builder.nodes.add("bus {}", buses.names, True, -tables.load)
        builder.supply.add(self.buses[:, renewables.find("bus", buses)], renewables["power"])
        may_shed = np.isfinite(buses["deficit_cost"]) & (tables.load > 0)
        self._deficit_cost = np.where(may_shed, buses["deficit_cost"] * tables.hours, 0.0)
        self.deficit = builder.add_arcs(
            "the deficit at bus {}",
            buses.names,
            (NONE, self.buses),
            0.0,
            np.where(may_shed, tables.load, 0.0),
            self._deficit_cost,
        )
        self.names = lines.names + links.names
        start, end = (
            np.append(lines.find(field, buses), links.find(field, buses))
            for field in ("from_bus", "to_bus")
        )
        self._ends = start, end
        ends = self.buses[:, start], self.buses[:, end]
        self.flow = builder.add_arcs("the flow on {}", self.names, ends, *flow_limits(case))
        resistance = np.append(lines["resistance"], links["resistance"]) / case.base_mva
        self._loss_cost = tables.periods["loss_price"][:, None] * tables.hours * resistance
        builder.curvature.add(self.flow, 2 * self._loss_cost, self.flow)
        if len(lines):
            grid = Grid(len(buses), start[: len(lines)], end[: len(lines)])
            law = grid.loop_law(lines["reactance"] / case.base_mva, np.radians(lines["shift_deg"]))
            names = [lines.names[line] for line in law.closing_line]
            always = np.ones((len(self.buses), 1), bool)
            rows = builder.rows.add("the voltage law round {}", names, always, law.rhs, law.rhs)
            terms = law.matrix.tocoo()
            builder.terms.add(rows[:, terms.row], terms.data, self.flow[:, terms.col])

    def costs(self, x: Floats) -> dict[str, float]:
        """The cost of the losses, and of the load not served."""
        return {
            "losses": float((self._loss_cost * take(x, self.flow) ** 2).sum()),
            "deficit": float((self._deficit_cost * take(x, self.deficit)).sum()),
        }

    def prices(self, optimum: Optimum) -> Floats:
        """The cost of one more MWh of load, or NaN where nothing could serve it.

        At a bus whose sources are all at their limits, it is the solver's price of the last MWh.
        """
        is_served = self._is_served(optimum.problem.network)
        last = np.where(is_served, 0.0 - optimum.result.node_prices[self.buses], np.inf)
        step = np.zeros(last.shape)
        step[is_served] = price_steps(optimum, self.buses[is_served])
        # Through a ramp, more load in the next period can hide the cost of an idle one's own.
        is_idle = is_served & (self._tables.load <= 0).all(axis=1, keepdims=True)
        if is_idle.any() and (is_idle != is_served).any():
            step[is_idle] = price_steps(optimum, self.buses[is_idle])
        # More load also raises the cap on the deficit, which the node's price does not see.
        shed = np.where(self._tables.load >= 0, self._tables.buses["deficit_cost"], np.inf)
        price = np.minimum((last + step) / self._tables.hours, shed)
        price = np.where(np.isinf(price), last / self._tables.hours, price)
        return np.where(np.isinf(price), np.nan, price)

    def _is_served(self, network: Network) -> Flags:
        """Whether any arc enters each bus's island."""
        size = self.buses.shape[1]
        count, island = components(size, *self._ends)
        is_source = np.ones(network.n_arcs + 1, bool)
        is_source[self.flow] = False
        fed: Ints = network.head[is_source[:-1]]
        period, bus = np.nonzero(
            np.bincount(fed + 1, minlength=network.n_nodes + 1)[self.buses + 1]
        )
        is_served = np.zeros((len(self.buses), count), bool)
        is_served[period, island[bus]] = True
        return is_served[:, island]
