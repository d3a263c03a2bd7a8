"""A graph, its parts, and coarser copies made by heavy-edge matching (Karypis and Kumar, 1998)."""

import numpy as np

from nnclib._checks import Ints, Offsets
from nnclib._jit.block import Block
from nnclib._jit.kernel import IntsOut, kernel

ABSENT = -1


class WeightedGraph(Block):
    """Node ``i`` has the ``neighbours`` from ``start[i]`` to ``start[i + 1]``, each listed once.

    ``weight`` and ``strength`` count the finest graph's nodes and edges that each stands for.
    """

    start: Offsets
    neighbours: Offsets
    strength: Offsets
    weight: Ints

    def __init__(self, start: Offsets, neighbours: Offsets) -> None:
        strength, weight = np.ones(len(neighbours), np.uint32), np.ones(len(start) - 1, np.int64)
        self._bind(start=start, neighbours=neighbours, strength=strength, weight=weight)

    def part(self, nodes: Ints) -> "WeightedGraph":
        """The graph of these nodes alone."""
        number = np.full(len(self.weight), ABSENT)
        number[nodes] = np.arange(len(nodes))
        return self._merged(nodes, nodes, number)

    def coarser(self, heaviest: int, random: np.random.Generator) -> tuple["WeightedGraph", Ints]:
        """The graph of matched pairs up to this weight, and each node's number in it."""
        nodes, mate = np.arange(len(self.weight)), np.full(len(self.weight), ABSENT)
        self._match(random.permutation(nodes), heaviest, mate)
        leaders, number = np.flatnonzero(nodes <= mate), np.empty(len(mate), np.int64)
        number[leaders] = number[mate[leaders]] = nodes[: len(leaders)]
        return self._merged(leaders, mate[leaders], number), number

    def _merged(self, leaders: Ints, mates: Ints, number: Ints) -> "WeightedGraph":
        room = int(self.start[-1])
        graph = WeightedGraph(np.zeros(len(leaders) + 1, np.uint32), np.empty(room, np.uint32))
        _merge(self, leaders, mates, number, graph, np.full(len(leaders), ABSENT))
        return graph

    @kernel
    def _match(self, nodes: Ints, heaviest: int, mate: IntsOut) -> None:
        """Pair each node in turn across its strongest edge for the weight, or with itself."""
        for node in nodes:
            if mate[node] == ABSENT:
                chosen, strongest = node, 0.0
                for at in range(self.start[node], self.start[node + 1]):
                    other = np.int64(self.neighbours[at])
                    if mate[other] == ABSENT and self.weight[node] + self.weight[other] <= heaviest:
                        rating = self.strength[at] / self.weight[other]
                        if rating > strongest:
                            chosen, strongest = other, rating
                mate[node], mate[chosen] = chosen, node


@kernel
def _merge(
    fine: WeightedGraph,
    leaders: Ints,
    mates: Ints,
    number: Ints,
    out: WeightedGraph,
    place: IntsOut,
) -> None:
    """Make one node of each leader and its mate, with their edges to all that have a ``number``."""
    count = 0
    for node in range(len(leaders)):
        first, out.weight[node] = count, 0
        for k in range(1 + (mates[node] != leaders[node])):
            member = mates[node] if k else leaders[node]
            out.weight[node] += fine.weight[member]
            for at in range(fine.start[member], fine.start[member + 1]):
                other = number[fine.neighbours[at]]
                if other != ABSENT and other != node:
                    if place[other] < first:
                        out.neighbours[count], out.strength[count] = other, 0
                        place[other], count = count, count + 1
                    out.strength[place[other]] += fine.strength[at]
        out.start[node + 1] = count
