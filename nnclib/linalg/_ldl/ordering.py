"""A fill-reducing ordering: minimum degree and, if its factor is costly, dissection as well."""

import numpy as np

from nnclib._checks import Ints
from nnclib.linalg._ldl.coarsening import WeightedGraph
from nnclib.linalg._ldl.dissection import dissect
from nnclib.linalg._ldl.peeling import PeeledGraph
from nnclib.linalg._ldl.quotient_graph import QuotientGraph
from nnclib.linalg._pacer import Pacer, Poll
from nnclib.linalg._sparse import SparseRows

# Dissection can repay its time, over a few dozen factorisations, once each takes so many
# multiplications for every edge that peeling leaves, and so many besides.
DISSECTED_PER_EDGE, DISSECTED_BEYOND = 1000.0, 5e7


def minimum_degree(
    matrix: SparseRows, most_operations: float = np.inf, poll: Poll = None
) -> Ints | None:
    """An elimination order for the symmetric pattern whose lower triangle is ``matrix``'s.

    Returns None as soon as the factorisation would take more than ``most_operations``.
    """
    order, rest = np.empty(matrix.n_rows, np.int64), PeeledGraph(matrix)
    rest.peel(matrix, order)
    start = rest.start[: rest.size + 1]
    operations, last = _eliminate(rest, np.zeros(rest.size, np.int64), most_operations, poll)
    if operations > most_operations:
        return None
    if operations > DISSECTED_PER_EDGE * start[-1] + DISSECTED_BEYOND:
        stages = dissect(WeightedGraph(start, rest.neighbours[: start[-1]]), poll)
        fewer, other = _eliminate(rest, stages, operations, poll)
        last = other if fewer < operations else last
    order[len(order) - rest.size :] = rest.names[last]
    return order


def _eliminate(
    rest: PeeledGraph, stages: Ints, most_operations: float, poll: Poll
) -> tuple[float, Ints]:
    """The operations and the order. If they are too many, both stop short."""
    order, room = np.empty(rest.size, np.int64), 3 * int(rest.start[rest.size]) + 6 * rest.size
    while True:
        graph = QuotientGraph(rest.size, room, Pacer(poll))
        graph.load(rest, stages)
        if graph.eliminate(most_operations, order):
            return graph.operations, order
        room *= 4
