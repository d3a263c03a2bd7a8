"""Choosing the columns of a sparse LDL' factor that are better kept as dense panels."""

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.kernel import FloatsOut, IntsOut, inline_kernel, kernel

# Costs are in sparse multiplications. A panel does about this many in the time of one.
DENSE_SPEED = 12.0
# What an entry costs besides its multiplications, in a sparse column and in a panel.
SPARSE_ENTRY, PANEL_ENTRY = 6.0, 8.0
# What a panel costs however small it is, and the height below which none can repay that.
PANEL_OVERHEAD, LEAST_HEIGHT = 600.0, 12
# A sparse column stores a place for each product. Its cost rises past this length, to bound them.
LONG_COLUMN = 40.0
SPARSE, _MERGED = -1, -2


@inline_kernel
def column_cost(below: float) -> float:
    """The cost of a sparse column with so many entries below the diagonal."""
    return below * (0.5 * below * max(1.0, below / LONG_COLUMN) + SPARSE_ENTRY)


@inline_kernel
def panel_cost(width: float, below: float) -> float:
    """The cost of factoring a panel, and of spreading its update over those that follow."""
    products = width * (width * width / 6 + 0.5 * below * (width + below))
    entries = width * (0.5 * width + below)
    return PANEL_OVERHEAD + products / DENSE_SPEED + PANEL_ENTRY * entries + 0.75 * below * below


def find_supernodes(parent: Ints, below: Ints) -> tuple[Ints, float]:
    """Each column's supernode, named by its last column or ``SPARSE``, and the factor's cost.

    ``parent`` is the elimination tree, and ``below`` counts each column's entries. A supernode is
    a connected part of the tree, padded with zeros. No sparse column is above one.
    """
    last = np.empty(len(parent), np.int64)
    return last, _group(parent, below, last, np.ones(len(last)), *np.zeros((2, len(last))))


@kernel
def _group(
    parent: Ints, below: Ints, last: IntsOut, width: FloatsOut, sparse: FloatsOut, gain: FloatsOut
) -> float:
    """Merge upward where that pays. ``gain`` is the most that panels save in a subtree."""
    total = 0.0
    for column in range(len(parent)):
        above, own = parent[column], column_cost(below[column])
        sparse[column], total, last[column] = sparse[column] + own, total + own, column
        dense = panel_cost(width[column], below[column])
        if above >= 0 and width[column] + below[column] >= LEAST_HEIGHT:
            together = panel_cost(width[column] + width[above], below[above])
            if together - panel_cost(width[above], below[above]) < min(sparse[column], dense):
                width[above] += width[column]
                sparse[above] += sparse[column]
                gain[above] += gain[column]
                last[column] = _MERGED
                continue
        gain[column] = max(gain[column] + sparse[column] - dense, 0.0)
        if above >= 0:
            gain[above] += gain[column]
        else:
            total -= gain[column]
    for column in range(len(parent) - 1, -1, -1):
        above = parent[column]
        if last[column] == _MERGED:
            last[column] = last[above]
        elif gain[column] == 0.0 or (above >= 0 and last[above] == SPARSE):
            last[column] = SPARSE
    return total
