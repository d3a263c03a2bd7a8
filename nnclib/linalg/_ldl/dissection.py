"""Nested dissection (George, 1973) of the top of a graph, by multilevel separators."""

import numpy as np

from nnclib._checks import Ints
from nnclib.linalg._ldl.coarsening import WeightedGraph
from nnclib.linalg._ldl.quotient_graph import densest
from nnclib.linalg._ldl.separator import CUT, LEAST_SIDE, LEFT, RIGHT, Bisection
from nnclib.linalg._pacer import Poll

# Parts are cut until each has at most this share of the nodes.
DOMAIN_SHARE = 1 / 32
# A graph is coarsened to this many nodes, or until that leaves over this share of them.
COARSEST, STALLED = 400, 0.9
# No coarse node has more than this share of the weight.
HEAVIEST = 2.0 / COARSEST
# The best of so many cuts is taken on the coarsest graph, and on one this many times smaller.
SEEDS, TRIALS, TRIAL_SHRINKAGE = 4, 4, 10


def dissect(graph: WeightedGraph, poll: Poll) -> Ints:
    """Each node's stage of elimination: 0 inside a domain, and the last for the first cut.

    Nearly dense nodes are ignored, since minimum degree puts them last in any case.
    """
    size, random = len(graph.weight), np.random.default_rng(0)
    depth = np.zeros(size, np.int64)
    sparse = np.flatnonzero(np.diff(graph.start) <= densest(size))
    parts = [(graph, sparse, sparse, 1)]
    while parts:
        whole, nodes, names, level = parts.pop()
        if len(nodes) <= max(DOMAIN_SHARE * size, COARSEST):
            continue
        part = whole.part(nodes)
        side = _bisect(part, len(names) // TRIAL_SHRINKAGE, random, poll).side
        sides = np.flatnonzero(side == LEFT), np.flatnonzero(side == RIGHT)
        if min(map(len, sides)) > LEAST_SIDE * len(names):  # or it is too well knit to be cut
            depth[names[side == CUT]] = level
            parts += [(part, nodes, names[nodes], level + 1) for nodes in sides]
    return np.where(depth, depth.max(initial=0) + 1 - depth, 0)


def _bisect(
    graph: WeightedGraph, trial_size: int, random: np.random.Generator, poll: Poll
) -> Bisection:
    """Cut a coarser graph and refine that. From ``trial_size`` nodes down, try several times."""
    if poll:
        poll()
    size = len(graph.weight)
    if size <= trial_size:
        return min((_bisect(graph, 0, random, poll) for _ in range(TRIALS)), key=Bisection.cost)
    if size > COARSEST:
        coarse, number = graph.coarser(int(HEAVIEST * graph.weight.sum()), random)
        if len(coarse.weight) <= STALLED * size:
            found = Bisection(graph, _bisect(coarse, trial_size, random, poll).side[number])
            found.refine()
            return found
    seeds = random.integers(size, size=SEEDS)
    return min((_grown(graph, seed) for seed in seeds), key=Bisection.cost)


def _grown(graph: WeightedGraph, seed: int) -> Bisection:
    found = Bisection(graph, np.empty(len(graph.weight), np.int64))
    found.grow(seed)
    found.refine()
    return found
