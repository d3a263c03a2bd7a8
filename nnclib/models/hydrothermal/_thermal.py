"""Thermal units as equivalent networks, with their ramps."""

import numpy as np

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, take
from nnclib.models.hydrothermal._tables import NONE, Tables


class Thermal:
    """Adds the thermal units to a builder.

    A unit that holds reserve is the paper's figure 2: a node supplied with ``p_max - p_min``,
    from which the down reserve and the down gap run to the bus, and the up reserve and the up
    gap to the outside. The bus receives ``p_min`` directly. Any other unit is one arc.
    A piecewise-linear cost is a bundle of parallel arcs on the way to the bus.
    """

    def __init__(self, builder: Builder, tables: Tables, buses: Ints) -> None:
        units, names = tables.thermal, tables.thermal.names
        self._units, self._hours, self._is_on = units, tables.hours, units["committed"] == 1
        self._low, self._high = np.where(self._is_on, [units["p_min"], units["p_max"]], 0.0)
        span = self._high - self._low
        # A cap that the node already implies is left off, as it would only be degenerate.
        up, down = (
            np.where(
                tables.holds_reserve(way, units) & (span > 0),
                np.where(units[f"reserve_{way}_max"] < span, units[f"reserve_{way}_max"], np.inf),
                0.0,
            )
            for way in ("up", "down")
        )
        holds_reserve = (up > 0) | (down > 0)
        self._floor = np.where(holds_reserve, self._low, 0.0)
        has_node = holds_reserve & np.isfinite(span)
        node = builder.nodes.add("the range of unit {}", names, has_node, span)
        self._curves = {row: np.array(c).T for row, c in enumerate(units.values("cost_curve")) if c}
        bus = buses[:, units.find("bus", tables.buses)]
        if self._curves:
            bus = self._add_segments(builder, bus)
        builder.supply.add(bus, self._floor)

        curvature = 2 * units["cost_quadratic"] * self._hours
        slope = units["cost_linear"] * self._hours + curvature * self._floor
        builder.constant += self._polynomial_cost(self._floor)
        bounds = self._low - self._floor, np.where(holds_reserve, np.inf, self._high)
        gap = builder.add_arcs("the output of unit {}", names, (node, bus), *bounds, slope)
        self.down = builder.add_arcs(
            "the down reserve of unit {}", names, (node, bus), 0, down, slope
        )
        self.up = builder.add_arcs("the up reserve of unit {}", names, (node, NONE), 0, up)
        room = np.where(has_node, np.inf, 0.0)
        builder.add_arcs("the idle capacity of unit {}", names, (node, NONE), 0, room)
        self._output = np.array([gap, self.down])
        builder.curvature.add(self._output[:, None], curvature, self._output)
        self._add_ramps(builder)

    def _add_segments(self, builder: Builder, bus: Ints) -> Ints:
        """The node that each unit's output enters. Convexity fills the segments in order."""
        units, hours = self._units, self._hours
        is_priced = self._is_on & (units["cost_curve"] > 0)
        node = builder.nodes.add("the cost curve of unit {}", units.names, is_priced, 0.0)
        width, slope = np.zeros((2, int(units["cost_curve"].max()) - 1, len(units)))
        for row, (power, cost) in self._curves.items():
            width[: len(power) - 1, row] = np.diff([0.0, *power[1:-1], np.inf])
            slope[: len(power) - 1, row] = np.diff(cost) / np.diff(power)
        builder.constant += self._curve_cost(np.zeros(bus.shape))
        for number in range(len(width)):
            kind, room = f"cost segment {number + 1} of unit {{}}", width[number]
            low = np.where(is_priced & (number == 0), -np.inf, 0.0)  # the unit has its own floor
            high = np.where(is_priced, room, 0.0)
            builder.add_arcs(kind, units.names, (node, bus), low, high, slope[number] * hours)
        return np.where(is_priced, node, bus)

    def _add_ramps(self, builder: Builder) -> None:
        units, hours = self._units, self._hours

        def earlier(first: Floats, values: Floats) -> Floats:
            return np.vstack([first, values[:-1]])

        initial = np.nan_to_num(units["p_initial"])
        was_on = np.vstack([~np.isnan(units["p_initial"]), self._is_on[:-1]])
        between = (earlier(hours[0], hours) + hours) / 2
        rise, fall = units["ramp_up"] * between, units["ramp_down"] * between
        can_bind = (self._high - earlier(initial, self._low) > rise) | (
            earlier(initial, self._high) - self._low > fall
        )
        step = self._floor - earlier(initial, self._floor)
        is_held = was_on & self._is_on & can_bind
        rows = builder.rows.add(
            "the ramp of unit {}", units.names, is_held, -fall - step, rise - step
        )
        builder.terms.add(rows, 1.0, self._output)
        builder.terms.add(rows[1:], -1.0, self._output[:, :-1])

    def power(self, x: Floats) -> Floats:
        """Each unit's MW in each period."""
        return np.clip(self._floor + take(x, self._output).sum(axis=0), self._low, self._high)

    def reserves(self, power: Floats) -> tuple[Floats, Floats]:
        """All that each unit could add and shed, which the reserve arcs need not carry."""
        return (
            np.minimum(self._high - power, self._units["reserve_up_max"]),
            np.minimum(power - self._low, self._units["reserve_down_max"]),
        )

    def cost(self, power: Floats) -> float:
        """The cost of these outputs over the horizon."""
        return self._polynomial_cost(power) + self._curve_cost(power)

    def _curve_cost(self, power: Floats) -> float:
        total = 0.0
        for row, (x, y) in self._curves.items():
            rate = (y[:-1] + np.diff(y) / np.diff(x) * (power[:, [row]] - x[:-1])).max(axis=1)
            total += float(rate @ (self._is_on[:, row] * self._hours[:, 0]))
        return total

    def _polynomial_cost(self, power: Floats) -> float:
        units = self._units
        rate = units["cost_fixed"] + power * (
            units["cost_linear"] + power * units["cost_quadratic"]
        )
        return float((rate * self._is_on * self._hours).sum())
