"""A small set of nodes that cuts a graph in two, improved by Fiduccia and Mattheyses's method."""

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.linalg._buckets import Buckets
from nnclib.linalg._ldl.coarsening import WeightedGraph

LEFT, RIGHT, CUT = range(3)
# Moves are ranked in this many steps for each weight of the heaviest node, and so many in all.
STEPS, RANKS = 32, 1024
# A pass ends after so many moves in a row without gain, or this many for each node in the cut.
MOST_IDLE, IDLE_PER_NODE = 400, 3
MOST_PASSES = 20
# Only what a side has beyond this share of the weight counts, or a cut would just trim an edge.
LEAST_SIDE = 0.1


class Bisection(Block):
    """The ``side`` of each node. No edge joins LEFT to RIGHT, and the CUT lies between them."""

    graph: WeightedGraph
    side: Ints
    _total: Ints  # the weight of each side
    _pulled: Ints  # the weight that a node would pull into the cut if it left
    _log: Ints  # the nodes that have changed sides in this pass
    _queue: Buckets
    _heaviest: int

    def __init__(self, graph: WeightedGraph, side: Ints) -> None:
        self._bind(
            graph=graph,
            side=side,
            _total=np.zeros(3, np.int64),
            _pulled=np.empty(len(side), np.int64),
            _log=np.empty(2 * len(side), np.int64),
            _queue=Buckets(len(side), RANKS),
            _heaviest=graph.weight.max(),
        )

    @inline_kernel
    def cost(self) -> float:
        """The cut's weight over the product of the sides', so that a lopsided one must be small."""
        left, right, cut = self._total
        whole = left + right + cut
        least = int(LEAST_SIDE * whole)
        if min(left, right) <= least:  # worse than any cut with two sides
            return 2.0 * whole - min(left, right)
        return (cut + 1.0) / ((left - least) * (right - least))

    @kernel
    def grow(self, seed: int) -> None:
        """Spread the left side from a node, breadth first, until it is as heavy as the right."""
        graph, side, found, count = self.graph, self.side, self._log, 0
        for node in range(len(side)):
            side[node] = RIGHT
        self._weigh()
        for done in range(len(side)):
            if self._total[LEFT] >= self._total[RIGHT]:
                break
            if done == count:  # at first, and when a connected piece is used up
                while side[seed] != RIGHT:
                    seed = (seed + 1) % len(side)
                found[count], count = seed, count + 1
            self._put(found[done], LEFT)
            for other in graph.neighbours[graph.start[found[done]] : graph.start[found[done] + 1]]:
                if side[other] == RIGHT:
                    self._put(other, CUT)
                    found[count], count = other, count + 1

    @kernel
    def refine(self) -> None:
        """Push the cut each way in turn, until neither gains."""
        self._weigh()
        to, failures = RIGHT if self._total[RIGHT] < self._total[LEFT] else LEFT, 0
        for _ in range(MOST_PASSES):
            failures, to = 0 if self._push(to) else failures + 1, 1 - to
            if failures == 2:
                break

    @kernel
    def _push(self, to: int) -> bool:
        """Move nodes from the cut to one side, best first, and go back to the best cut seen."""
        graph, side, count = self.graph, self.side, 0
        self._queue.clear()
        for node in range(len(side)):
            if side[node] == CUT:
                self._enqueue(node, 1 - to)
                count += 1
        patience = min(IDLE_PER_NODE * count, MOST_IDLE)
        least, idle, logged, kept = self.cost(), 0, 0, 0
        while idle < patience and self._queue.smallest() >= 0:
            node = self._queue.smallest()
            self._queue.remove(node)
            self._put(node, to)
            self._log[logged], logged, idle = node, logged + 1, idle + 1
            for other in graph.neighbours[graph.start[node] : graph.start[node + 1]]:
                if side[other] == 1 - to:
                    self._pull(other)
                    self._log[logged], logged = other, logged + 1
            if self.cost() < least:
                least, idle, kept = self.cost(), 0, logged
        for at in range(logged - 1, kept - 1, -1):
            self._put(self._log[at], CUT if side[self._log[at]] == to else 1 - to)
        return kept > 0

    @kernel
    def _pull(self, node: int) -> None:
        """Bring a node into the cut, whose other nodes then need not pull it."""
        graph, origin = self.graph, self.side[node]
        self._put(node, CUT)
        for other in graph.neighbours[graph.start[node] : graph.start[node + 1]]:
            if self.side[other] == CUT:
                self._pulled[other] -= graph.weight[node]
                self._queue.remove(other)
                self._rank(other)
        self._enqueue(node, origin)

    @inline_kernel
    def _enqueue(self, node: int, origin: int) -> None:
        graph, self._pulled[node] = self.graph, 0
        for other in graph.neighbours[graph.start[node] : graph.start[node + 1]]:
            self._pulled[node] += graph.weight[other] * (self.side[other] == origin)
        self._rank(node)

    @inline_kernel
    def _rank(self, node: int) -> None:
        loss = self._pulled[node] - self.graph.weight[node]
        self._queue.insert(node, min(STEPS + STEPS * loss // self._heaviest, RANKS))

    @inline_kernel
    def _put(self, node: int, side: int) -> None:
        self._total[self.side[node]] -= self.graph.weight[node]
        self._total[side] += self.graph.weight[node]
        self.side[node] = side

    @kernel
    def _weigh(self) -> None:
        self._total[LEFT] = self._total[RIGHT] = self._total[CUT] = 0
        for node in range(len(self.side)):
            self._total[self.side[node]] += self.graph.weight[node]
