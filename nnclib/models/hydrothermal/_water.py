"""The replicated hydro network: a node for each reservoir and period, and the water's routes.

Arcs carry volumes, in a unit chosen so that a flow held for a typical period has its own
value. Storage arcs carry the volume less the initial one, which keeps a great lake's arcs as
small as its river's.
"""

import numpy as np

from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, take
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._fields import folded
from nnclib.models.hydrothermal._tables import NONE, Table, Tables

# An overlap shorter than this share of a release comes from rounding in the sums of hours.
SLIVER = 1e-7
# A cut binds if it is within this share of its terms of the highest.
BINDING = 1e-5


def arrivals(clock: Floats, start: Floats, end: Floats) -> list[tuple[Ints, Floats]]:
    """How steady flows between two times fall into the periods that begin at ``clock``.

    Each pair holds a period and the share that falls in it: the first period that each flow
    reaches, then the second, and so on. The last period never ends, and period -1 is the past.
    """
    margin = SLIVER * (end - start)
    first = np.searchsorted(clock, start + margin, side="right") - 1
    last = np.maximum(np.searchsorted(clock, end - margin, side="left") - 1, first)
    pieces, arrived = [], np.zeros(first.shape)
    for step in range(int((last - first).max(initial=0)) + 1):
        period = np.minimum(first + step, last)
        closes = clock[np.minimum(period + 1, len(clock) - 1)]
        so_far = np.divide(closes - start, end - start, np.ones(first.shape), where=period < last)
        pieces.append((period, so_far - arrived))
        arrived = so_far
    return pieces


def hard(table: Table, field: str, loose: float, limit: str | None = None) -> Floats:
    """A field, with ``loose`` in its place wherever a penalty makes the limit soft."""
    return np.where(np.isinf(table[f"{limit or field}_penalty"]), table[field], loose)


def add_totals(
    builder: Builder, tables: Tables, kind: str, ends: tuple[Ints, Ints], low: Floats, high: Floats
) -> tuple[Ints, Ints]:
    """An arc for each plant between two nodes of its reservoir, and one for each reservoir's sum.

    Several units meet in a node first, so that their tailrace depends on one arc and not on all.
    """
    site, names, (tail, head) = tables.site, tables.reservoirs.names, ends
    is_shared = np.bincount(site, minlength=len(names)) > 1
    if not is_shared.any():
        meeting = total = np.full(tail.shape, NONE)
    else:
        is_open, summed = is_shared & (tables.by_reservoir(high) > 0), kind.format("all at {}")
        meeting, room = builder.nodes.add(summed, names, is_open, 0.0), np.where(is_open, np.inf, 0)
        total = builder.add_arcs(summed, names, (meeting, head), -room, room)
    ends = tail[:, site], np.where(is_shared, meeting, head)[:, site]
    arcs = builder.add_arcs(kind, tables.plants.names, ends, low, high)
    is_alone = ~is_shared[site]
    total[:, site[is_alone]] = arcs[:, is_alone]
    return arcs, total


class Water:
    """Adds the hydro network to a builder, and remembers where each part went."""

    def __init__(self, builder: Builder, case: Case) -> None:
        self._builder, self._tables = builder, case._tables
        self._per_hour = case.volume_per_flow_hour
        reservoirs, hours = self._tables.reservoirs, self._tables.hours
        self.typical_hours = float(np.median(hours))
        self.unit = case.volume_per_flow_hour * self.typical_hours
        """The volume of one unit on an arc."""
        self.per_flow = hours / self.typical_hours
        """What an arc carries for each unit of flow, in each period."""
        self._clock = np.append(0.0, np.cumsum(hours))
        self._late: list[tuple[Ints, Ints, Floats]] = []
        first_node, past = builder.nodes.size, self._past_arrivals()
        self._past_late = past[-1]
        supply = reservoirs["inflow"] * self.per_flow + past[:-1]
        self.lakes = builder.nodes.add("reservoir {}", reservoirs.names, True, supply)
        # What is stored or on its way at the end meets in one more node, if it has a value.
        is_valued = (reservoirs["water_value"] != 0) | self._cut_values().any(axis=0)
        ends = builder.nodes.add("the water left for {}", reservoirs.names, is_valued, 0.0)
        self._nodes = np.pad(np.vstack([self.lakes, ends]), ((0, 0), (0, 1)), constant_values=NONE)
        self.floor = self._hard_floor()
        """The volume that each reservoir cannot be below at the end of each period."""
        self.storage = self._add_storage()
        self.discharge, self.turbined, self.spill = self._add_rivers()
        """``discharge`` is by plant, and ``turbined`` is its sum by reservoir."""
        self.bypass = self._add_conduits(self._tables.bypasses)
        self.pump = self._add_conduits(self._tables.pumps)
        self._add_future(ends)
        self.node_numbers = range(first_node, builder.nodes.size)

    def volume_limits(self) -> tuple[Floats, Floats]:
        """The hard limits on each reservoir at the end of each period."""
        reservoirs = self._tables.reservoirs
        low, high = self.floor.copy(), hard(reservoirs, "v_max", np.inf)
        final, least = (hard(reservoirs, f, np.nan, "v_final") for f in ("v_final", "v_final_min"))
        low[-1] = np.fmax(np.fmax(low[-1], least), final)
        high[-1] = np.fmin(high[-1], final)
        return low, high

    def most_volume(self) -> Floats:
        """A bound on each reservoir: all its own water, or the system's if anything feeds it."""
        tables, lakes = self._tables, self._tables.reservoirs
        gain = self._per_hour * (np.maximum(lakes["inflow"], 0.0) * tables.hours).sum(axis=0)
        own = lakes["v_initial"] + gain + self.unit * self._past_arrivals().sum(axis=0)
        feeds = [table.find("to_reservoir", lakes) for table in (tables.bypasses, tables.pumps)]
        is_fed = np.isin(range(len(lakes)), np.hstack([lakes.find("downstream", lakes), *feeds]))
        return np.where(is_fed, own.sum(), own)

    def flow(self, x: Floats, arcs: Ints) -> Floats:
        """The flows on a block of arcs."""
        return take(x, arcs) / self.per_flow

    def volume(self, x: Floats) -> Floats:
        """Each reservoir's volume at the end of each period."""
        volume = self._tables.reservoirs["v_initial"] + self.unit * take(x, self.storage)
        return np.clip(volume, *self.volume_limits())

    def in_transit(self, x: Floats) -> Floats:
        """The volume on its way to each reservoir when the horizon ends."""
        total = np.append(self._past_late, 0.0)
        for arcs, target, share in self._late:
            np.add.at(total, target, (take(x, arcs) * share).sum(axis=0))
        return self.unit * total[:-1]

    def future_cost(self, x: Floats) -> float:
        """The worth of the water at the start less its worth at the end."""
        gain = self._gain(x)
        cost = -self._tables.reservoirs["water_value"] @ gain
        if len(self._tables.cuts):
            cost += (self._cut_levels() - self._cut_values() @ gain).max()
        return float(cost)

    def final_values(self, x: Floats) -> Floats:
        """What each reservoir's water is worth at the end, with a row for each cut that binds."""
        values = self._tables.reservoirs["water_value"][None]
        if not len(self._tables.cuts):
            return values
        slopes, gain = self._cut_values(), self._gain(x)
        heights = self._cut_levels() - slopes @ gain
        return values + slopes[heights.max() - heights <= BINDING * np.abs(slopes) @ np.abs(gain)]

    def _gain(self, x: Floats) -> Floats:
        return self.unit * (take(x, self.storage[-1]) - self._past_late) + self.in_transit(x)

    def _hard_floor(self) -> Floats:
        """``v_min``, except that a lake that starts below it has the time that it needs to refill.

        Until then it keeps all of its own inflow but what its minimum flows take.
        """
        tables, reservoirs = self._tables, self._tables.reservoirs
        floor = hard(reservoirs, "v_min", 0.0)
        if (is_low := reservoirs["v_initial"] < floor[0]).any():
            turbines = tables.by_reservoir(tables.plants["q_min"] * tables.is_running)
            kept = reservoirs["inflow"] - np.maximum(reservoirs["outflow_min"], turbines)
            for table in tables.bypasses, tables.pumps:
                np.subtract.at(kept.T, table.find("from_reservoir", reservoirs), table["q_min"].T)
            reach = reservoirs["v_initial"] + self._per_hour * np.cumsum(kept * tables.hours, 0)
            is_refilling = is_low & np.logical_and.accumulate(reach < floor)
            floor = np.where(is_refilling, np.maximum(reach, 0.0), floor)
        return floor

    def _add_storage(self) -> Ints:
        reservoirs = self._tables.reservoirs
        low, high = ((each - reservoirs["v_initial"]) / self.unit for each in self.volume_limits())
        ends = self.lakes, self._nodes[1:, :-1]
        return self._builder.add_arcs("the volume of {}", reservoirs.names, ends, low, high)

    def _add_rivers(self) -> tuple[Ints, Ints, Ints]:
        reservoirs, plants = self._tables.reservoirs, self._tables.plants
        limits = hard(reservoirs, "outflow_min", 0.0), hard(reservoirs, "outflow_max", np.inf)
        target = reservoirs.find("downstream", reservoirs)
        river, late = self._add_routes("the outflow of {}", reservoirs, target, *limits)
        bounds = np.where(self._tables.is_running, [plants["q_min"], plants["q_max"]], 0.0)
        discharge, turbined = add_totals(
            self._builder,
            self._tables,
            "the discharge of {}",
            (self.lakes, river),
            *bounds * self.per_flow,
        )
        spill = self._builder.add_arcs(
            "the spill of {}",
            reservoirs.names,
            (self.lakes, river),
            0.0,
            reservoirs["spill_max"] * self.per_flow,
            reservoirs["spill_cost"] * self.unit,
        )
        self._late += [(turbined, target, late), (spill, target, late)]
        return discharge, turbined, spill

    def _add_conduits(self, table: Table) -> Ints:
        reservoirs, noun = self._tables.reservoirs, table.kind.noun
        if not len(table):
            return self.lakes[:, :0]
        target = table.find("to_reservoir", reservoirs)
        heads, late = self._add_routes(f"the water leaving {noun} {{}}", table, target)
        ends = self.lakes[:, table.find("from_reservoir", reservoirs)], heads
        limits = table["q_min"] * self.per_flow, table["q_max"] * self.per_flow
        arcs = self._builder.add_arcs(noun + " {}", table.names, ends, *limits)
        self._late.append((arcs, target, late))
        return arcs

    def _add_routes(
        self,
        kind: str,
        table: Table,
        target: Ints,
        least: Floats | float = 0.0,
        most: Floats | float = np.inf,
    ) -> tuple[Ints, Floats]:
        """The node that each release enters, and the share of it that arrives after the end.

        That node is the target's, in the period of arrival. A release with limits of its own,
        or one that arrives over several periods, first enters a node on the river. From there
        one arc leads to each of those periods, and side rows keep the arcs in proportion.
        """
        builder, names = self._builder, table.names
        times = self._clock[:, None] + np.where(target == NONE, 0.0, table["travel_h"])
        pieces = arrivals(self._clock, times[:-1], times[1:])
        period, share = pieces[0]
        arrival = self._nodes[period, target]
        has_node: Flags = (share < 1) | np.greater(least, 0) | np.isfinite(most)
        river = builder.nodes.add(kind, names, has_node, 0.0)
        # The limits go on the first piece only, to which the others are tied. With no floor
        # the arc is free, since a bound that the node already implies would be degenerate.
        low = np.where(np.greater(least, 0), least * self.per_flow * share, -np.inf)
        bounds = np.where(has_node, [low, most * self.per_flow * share], 0.0)
        first = builder.add_arcs(kind, names, (river, arrival), *bounds)
        for number, (later, part) in enumerate(pieces[1:], 2):
            room, piece = np.where(part > 0, np.inf, 0.0), f"part {number} of {kind}"
            arcs = builder.add_arcs(piece, names, (river, self._nodes[later, target]), -room, room)
            rows = builder.rows.add(f"the travel time of {piece}", names, part > 0, 0.0, 0.0)
            builder.terms.add(rows, share / np.maximum(share, part), arcs)
            builder.terms.add(rows, -part / np.maximum(share, part), first)
        late = np.sum([part * (when == len(self.lakes)) for when, part in pieces], axis=0)
        return np.where(has_node, river, arrival), late

    def _past_arrivals(self) -> Floats:
        """What earlier releases bring each reservoir in each period, and then after the end."""
        tables, history = self._tables, self._tables.history
        total = np.zeros((len(self._clock) + 1, len(tables.reservoirs) + 1))
        if not len(history):
            return total[:-1, :-1]
        routes: dict[str, tuple[int, float]] = {}
        for table, field in (
            (tables.reservoirs, "downstream"),
            (tables.bypasses, "to_reservoir"),
            (tables.pumps, "to_reservoir"),
        ):
            ways = zip(table.find(field, tables.reservoirs), table["travel_h"], strict=True)
            routes.update(zip(table.position, ways, strict=True))
        taken = [routes[folded(source)] for source in history.values("source")]
        target, travel = np.array(taken).reshape(-1, 2).T
        start, end = history["start_h"], history["end_h"]
        amount = history["flow"] * (end - start) / self.typical_hours
        for period, share in arrivals(self._clock, start + travel, end + travel):
            np.add.at(total, (period, target.astype(int)), amount * share)
        return total[:-1, :-1]

    def _cut_values(self) -> Floats:
        cuts, reservoirs = self._tables.cuts, self._tables.reservoirs
        values = np.zeros((len(cuts), len(reservoirs)))
        for row, cut in enumerate(cuts.rows):
            for name, value in cut.values.items():
                values[row, reservoirs.position[folded(name)]] += value
        return values

    def _cut_levels(self) -> Floats:
        """Each cut at the initial water, less the highest: constants run to eleven digits."""
        water = self._tables.reservoirs["v_initial"] + self.unit * self._past_late
        levels = self._tables.cuts["constant"] - self._cut_values() @ water
        return levels - levels.max()

    def _add_future(self, ends: Ints) -> None:
        builder, reservoirs, cuts = self._builder, self._tables.reservoirs, self._tables.cuts
        room, cost = np.where(ends == NONE, 0.0, np.inf), -reservoirs["water_value"] * self.unit
        kind = "the water left for {}"
        gain = builder.add_arcs(kind, reservoirs.names, (ends, NONE), -room, room, cost)
        if len(cuts):
            slopes = self._cut_values() * self.unit
            scale = np.abs(slopes).max(initial=0.0) or 1.0
            future = builder.add_arcs("{}", ["future cost"], (NONE, NONE), -np.inf, np.inf, [scale])
            rows = builder.rows.add("cut {}", cuts.names, True, self._cut_levels() / scale, np.inf)
            builder.terms.add(rows, 1.0, future)
            builder.terms.add(rows[:, None], slopes / scale, gain)
