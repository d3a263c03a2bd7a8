"""The connected parts of a graph."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnclib._runs import starts
from nnclib.models._rows import Ints


def components(size: int, tail: Ints, head: Ints) -> tuple[int, Ints]:
    """The number of connected parts of a graph, and the part of each node."""
    if not len(tail):
        return size, np.arange(size)
    start = starts(np.bincount(tail, minlength=size))
    joins = sp.csr_array((np.ones(len(tail)), head[np.argsort(tail)], start), (size, size))
    return connected_components(joins, directed=False)
