"""Where trips may go: the links open to each origin, and the cheapest routes."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from nnclib.models._rows import Flags, Floats, Ints, is_first
from nnclib.models._traffic_case import TrafficCase


class Routes:
    """A case's nodes renumbered from 0, and its real trips grouped by origin.

    ``demands`` has the origin, the destinations and their trips for each origin. Trips within a
    zone use no link, and are left out.
    """

    def __init__(self, case: TrafficCase) -> None:
        self.node_ids, ends = np.unique(np.append(case.tail, case.head), return_inverse=True)
        self.tail, self.head = ends.reshape(2, -1)
        self._is_thru = self.node_ids >= case.first_thru_node
        self._is_passable = case.is_open & (self.head != self.tail)
        real = (case.trips > 0) & (case.origin != case.destination)
        pairs = np.searchsorted(self.node_ids, [case.origin[real], case.destination[real]])
        table = sp.csr_array((case.trips[real], tuple(pairs)), (len(self.node_ids),) * 2)
        self.demands: list[tuple[int, Ints, Floats]] = []
        for origin in np.flatnonzero(np.diff(table.indptr)).tolist():
            row = slice(*table.indptr[origin : origin + 2])
            self.demands.append((origin, table.indices[row], table.data[row]))

    def usable_links(self, origin: int, destinations: Ints) -> Ints:
        """The links that lead from the origin towards one of its destinations."""
        links = np.flatnonzero(self._is_open(origin))
        graph = self._graph(links, np.ones(len(links)))
        is_reached = np.isfinite(dijkstra(graph, indices=origin))
        leads_on = np.isfinite(dijkstra(graph.T, indices=destinations, min_only=True))
        return links[is_reached[self.tail[links]] & leads_on[self.head[links]]]

    def cheapest_total(self, cost: Floats) -> float:
        """What all trips would pay on their cheapest routes, at link costs of 0 or more."""
        by_cost, total = np.argsort(cost), 0.0
        pairs = self.tail * len(self.node_ids) + self.head
        cheapest = by_cost[is_first(pairs[by_cost])]  # a matrix would add parallel links up
        for origin, destinations, trips in self.demands:
            links = cheapest[self._is_open(origin)[cheapest]]
            total += trips @ dijkstra(self._graph(links, cost[links]), indices=origin)[destinations]
        return float(total)

    def _is_open(self, origin: int) -> Flags:
        may_leave = self._is_thru[self.tail] | (self.tail == origin)
        return may_leave & (self.head != origin) & self._is_passable

    def _graph(self, links: Ints, weights: Floats) -> sp.csr_array:
        ends = self.tail[links].astype(np.int32), self.head[links].astype(np.int32)
        return sp.csr_array((weights, ends), (len(self.node_ids),) * 2)
