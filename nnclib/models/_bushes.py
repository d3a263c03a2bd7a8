"""Dial's Algorithm B (2006) with Nie's rule for growing a bush (2010), to start an assignment.

An origin's bush is an acyclic part of its links that holds all its flow. Within it, flow moves from
the dearest used route to each node onto the cheapest. Arcs and nodes are those of the problem.
"""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, IntsOut, inline_kernel, kernel
from nnclib.models._traffic_case import LEAST_LOAD, TravelTimes
from nnclib.network import Network

NO_ARC = -1


class Bushes(Block):
    """The flows ``x``, led by the links' totals, and the cheapest routes as last labelled.

    A link is charged ``toll + penalty * (flow - limit)``, and ``levy + levy_slope * flow``,
    each where it is positive. The ``x`` given, which may be all 0, is moved in place.
    """

    n_origins: int
    x: Floats
    supply: Floats
    cost: Floats  # of each link, with its charge
    toll: Floats
    penalty: Floats
    limit: Floats
    levy: Floats
    levy_slope: Floats
    distance: Floats  # to each node,
    cheapest: Ints  # and the last arc on the way
    _slope: Floats
    _least: Floats
    _rise: Floats
    _capacity: Floats
    _power: Floats
    _link: Ints
    _tail: Ints
    _head: Ints
    _first_node: Ints  # of each origin
    _root: Ints
    _leaving: Ints  # the arcs by their tails,
    _leaving_start: Ints
    _is_in_bush: Flags
    _sequence: Ints  # and from the same place each bush's, none before those that lead to it
    _sequence_end: Ints
    _order: Ints  # each origin's nodes likewise
    _rank: Ints
    _needed: Floats
    _inflow: Floats
    _longest: Floats
    _dearest: Ints
    _queue: Ints
    _is_queued: Flags

    def __init__(
        self,
        network: Network,
        link: Ints,
        first_node: Ints,
        times: TravelTimes,
        fixed: Floats,
        x: Floats,
    ) -> None:
        n_links, n_nodes = len(fixed), network.n_nodes
        leaving = n_links + np.argsort(network.tail[n_links:], kind="stable")
        by_link = "cost", "_slope", "toll", "penalty", "levy", "levy_slope"
        by_node = "cheapest", "_order", "_rank", "_dearest", "_queue"
        self._bind(
            n_origins=len(first_node) - 1,
            x=x,
            limit=network.upper[:n_links].copy(),
            _least=times.least + fixed,
            _rise=times.rise,
            _capacity=times.capacity,
            _power=times.power,
            _link=link.astype(np.int64),
            _tail=network.tail,
            _head=network.head,
            supply=network.supply,
            _first_node=first_node,
            _root=np.flatnonzero(network.supply > 0.0),
            _leaving=leaving,
            _leaving_start=network.tail[leaving].searchsorted(np.arange(n_nodes + 1)),
            _is_in_bush=np.zeros(network.n_arcs, bool),
            _is_queued=np.zeros(n_nodes, bool),
            _sequence=np.empty(len(leaving), np.int64),
            _sequence_end=np.empty(len(first_node) - 1, np.int64),
            **{name: np.zeros(n_links) for name in by_link},
            **{name: np.empty(n_nodes) for name in ("distance", "_needed", "_inflow", "_longest")},
            **{name: np.empty(n_nodes, np.int64) for name in by_node},
        )
        self.add_up()

    @kernel
    def add_up(self) -> None:
        """Sum the links' totals afresh, which clears the rounding of many small moves."""
        for link in range(len(self.cost)):
            self.x[link] = 0.0
        for arc in range(len(self.cost), len(self.x)):
            self.x[self._link[arc]] += self.x[arc]
        for link in range(len(self.cost)):
            self._price(link)

    @inline_kernel
    def _price(self, link: int) -> None:
        """``TravelTimes.time`` and its slope, for one link, with the charges."""
        load = max(self.x[link] / self._capacity[link], LEAST_LOAD)
        delay = self._rise[link] * load ** self._power[link] if self._rise[link] else 0.0
        self._slope[link] = self._power[link] * delay / (load * self._capacity[link])
        self.cost[link] = self._least[link] + (delay if self.x[link] > 0.0 else 0.0)
        levy = self.levy[link] + self.levy_slope[link] * self.x[link]
        if levy > 0.0:
            self.cost[link] += levy
            self._slope[link] += self.levy_slope[link]
        if self.limit[link] < np.inf:
            charge = self.toll[link] + self.penalty[link] * (self.x[link] - self.limit[link])
            if charge > 0.0:
                self.cost[link] += charge
                self._slope[link] += self.penalty[link]

    @inline_kernel
    def _add(self, arc: int, amount: float) -> None:
        self.x[arc] += amount
        self.x[self._link[arc]] += amount
        self._price(self._link[arc])

    @inline_kernel
    def _bush(self, origin: int) -> tuple[int, int]:
        return self._leaving_start[self._first_node[origin]], self._sequence_end[origin]

    @kernel
    def _find_routes(self, origin: int, cost: Floats, distance: FloatsOut, last: IntsOut) -> None:
        """The cheapest routes over all of an origin's arcs, by Bellman and Ford's method."""
        first, end = self._first_node[origin], self._first_node[origin + 1]
        queue, is_queued, root = self._queue[first:end], self._is_queued, self._root[origin]
        for node in range(first, end):
            distance[node], last[node] = np.inf, NO_ARC
        distance[root], queue[0], taken, added = 0.0, root, 0, 1
        while taken < added:
            node, taken = queue[taken % len(queue)], taken + 1
            is_queued[node] = False
            for arc in self._leaving[self._leaving_start[node] : self._leaving_start[node + 1]]:
                head, length = self._head[arc], distance[node] + cost[self._link[arc]]
                if length < distance[head]:
                    distance[head], last[head] = length, arc
                    if not is_queued[head]:
                        queue[added % len(queue)], is_queued[head], added = head, True, added + 1

    def distances(self, cost: Floats) -> Floats:
        """From its origin to each node, at these costs of the links."""
        distance, last = np.empty(len(self.supply)), np.empty(len(self.supply), np.int64)
        for origin in range(self.n_origins):
            self._find_routes(origin, cost, distance, last)
        return distance

    @kernel
    def plant(self, origin: int) -> bool:
        """Make an origin's bush, and send its trips. False if some have no route.

        The bush is the arcs in use, unless they hold a cycle, and the cheapest into other nodes.
        """
        first, end = self._first_node[origin], self._first_node[origin + 1]
        self._find_routes(origin, self.cost, self.distance, self.cheapest)
        for node in range(first, end):
            if self.distance[node] == np.inf:
                return False
        arcs = self._leaving[self._leaving_start[first] : self._leaving_start[end]]
        inflow = self._inflow
        while True:  # twice at most
            for node in range(first, end):
                inflow[node] = 0.0
            for arc in arcs:
                inflow[self._head[arc]] += self.x[arc]
            for arc in arcs:
                is_only_way = self.cheapest[self._head[arc]] == arc and not inflow[self._head[arc]]
                self._is_in_bush[arc] = self.x[arc] > 0.0 or is_only_way
            if self._sort(origin):
                self._load(origin)
                return True
            for arc in arcs:
                self._add(arc, -self.x[arc])

    @kernel
    def _load(self, origin: int) -> None:
        """Send the trips. Into each node they split as the flow did, or take the cheapest arc."""
        needed, inflow, (first, end) = self._needed, self._inflow, self._bush(origin)
        for node in range(self._first_node[origin], self._first_node[origin + 1]):
            needed[node] = -self.supply[node]
        for place in range(end - 1, first - 1, -1):
            arc = self._sequence[place]
            head = self._head[arc]
            share = self.x[arc] / inflow[head] if inflow[head] else 1.0
            needed[self._tail[arc]] += share * needed[head]
            self._add(arc, share * needed[head] - self.x[arc])

    @kernel
    def _sort(self, origin: int) -> bool:
        """Put a bush's nodes and arcs in topological order. False if it has a cycle."""
        first, end, lacking = self._first_node[origin], self._first_node[origin + 1], self._rank
        count = self._leaving_start[first]
        for node in range(first, end):
            lacking[node] = 0
        for arc in self._leaving[count : self._leaving_start[end]]:
            lacking[self._head[arc]] += self._is_in_bush[arc]
        self._order[first], added = self._root[origin], first + 1
        for place in range(first, end):
            if place == added:
                return False
            node = self._order[place]
            self._rank[node] = place
            for arc in self._leaving[self._leaving_start[node] : self._leaving_start[node + 1]]:
                if self._is_in_bush[arc]:
                    self._sequence[count], count = arc, count + 1
                    lacking[self._head[arc]] -= 1
                    if not lacking[self._head[arc]]:
                        self._order[added], added = self._head[arc], added + 1
        self._sequence_end[origin] = count
        return True

    @kernel
    def label(self, origin: int) -> None:
        """Find the cheapest route in the bush to each node, and the dearest that is used."""
        distance, longest, (first, end) = self.distance, self._longest, self._bush(origin)
        for node in range(self._first_node[origin], self._first_node[origin + 1]):
            distance[node], longest[node], self._dearest[node] = np.inf, -np.inf, NO_ARC
        distance[self._root[origin]] = longest[self._root[origin]] = 0.0
        for arc in self._sequence[first:end]:
            tail, head, cost = self._tail[arc], self._head[arc], self.cost[self._link[arc]]
            if distance[tail] + cost < distance[head]:
                distance[head], self.cheapest[head] = distance[tail] + cost, arc
            if self.x[arc] > 0.0 and longest[tail] + cost > longest[head]:
                longest[head], self._dearest[head] = longest[tail] + cost, arc

    @kernel
    def grow(self, origin: int) -> float:
        """Drop idle arcs and add short cuts. Return the most that any arc would save."""
        self.label(origin)
        distance, longest, (first, end) = self.distance, self._longest, self._bush(origin)
        for arc in self._sequence[first:end]:
            if self.x[arc] and longest[self._tail[arc]] == -np.inf:  # rounding, with no source
                self._add(arc, -self.x[arc])
            self._is_in_bush[arc] = self.x[arc] > 0.0 or self.cheapest[self._head[arc]] == arc
        for arc in self._sequence[first:end]:
            if self._is_in_bush[arc]:
                length = longest[self._tail[arc]] + self.cost[self._link[arc]]
                longest[self._head[arc]] = max(longest[self._head[arc]], length)
        saving = 0.0
        for arc in self._leaving[first : self._leaving_start[self._first_node[origin + 1]]]:
            tail, head, cost = self._tail[arc], self._head[arc], self.cost[self._link[arc]]
            saving = max(saving, distance[head] - distance[tail] - cost)
            # No arc of the bush lowers the longest distance, so these close no cycle.
            self._is_in_bush[arc] |= longest[tail] + cost < longest[head]
        self._sort(origin)
        return saving

    @kernel
    def equilibrate(self, origin: int, negligible: float) -> float:
        """Move flow at each node in turn. Return the most that a used route cost over another."""
        self.label(origin)
        worst = 0.0
        for place in range(self._first_node[origin + 1] - 1, self._first_node[origin], -1):
            node = self._order[place]
            excess = self._longest[node] - self.distance[node]
            worst = max(worst, excess)
            if excess > negligible and self._dearest[node] != self.cheapest[node]:
                self._shift(node)
        return worst

    @inline_kernel
    def _shift(self, node: int) -> None:
        """Newton's step between the two routes to a node, from where they part."""
        cheap = dear = node
        excess = slope = 0.0
        most = np.inf
        while cheap != dear or cheap == node:
            if self._rank[cheap] > self._rank[dear]:
                arc = self.cheapest[cheap]
                cheap, excess = self._tail[arc], excess - self.cost[self._link[arc]]
            else:
                arc = self._dearest[dear]
                dear, excess = self._tail[arc], excess + self.cost[self._link[arc]]
                most = min(most, self.x[arc])
            slope += self._slope[self._link[arc]]
        if excess > 0.0 and most > 0.0:
            amount = min(excess / slope, most)
            self._send(self.cheapest, node, cheap, amount)
            self._send(self._dearest, node, cheap, -amount)

    @inline_kernel
    def _send(self, last_arc: Ints, node: int, fork: int, amount: float) -> None:
        while node != fork:
            self._add(last_arc[node], amount)
            node = self._tail[last_arc[node]]
