"""The elimination tree, and the best for the processor among the orders that have that tree."""

from typing import NamedTuple

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.kernel import IntsOut, kernel
from nnclib.linalg._ldl.supernodes import SPARSE, find_supernodes
from nnclib.linalg._pacer import Pacer
from nnclib.linalg._sparse import SparseRows

# Sparse columns are grouped by subtrees of about this many, which fit in the processor's cache.
NEIGHBOURS = 16384
# Within a level of the tree they are sorted by length, up to this.
LONGEST_SORTED = 15


class Arrangement(NamedTuple):
    """An ``order``, and for each of its columns the entries ``below`` the diagonal."""

    order: Ints
    below: Ints
    supernode: Ints  # ascending, with ``SPARSE`` first
    operations: float


def arrange(matrix: SparseRows, order: Ints, pacer: Pacer) -> Arrangement:
    """Put the sparse columns first, by subtree, level and length, and then each supernode.

    That changes no fill. The result depends on the tree alone, so it is its own arrangement.
    """
    size, step = len(order), _inverse(order)
    parent, below, place, *work = np.zeros((5, size), np.int64)
    _find_tree(permuted(matrix, order), parent, below, place, pacer)
    _postorder(parent, step, place, *work)
    moved = _inverse(place)
    parent, below = np.append(place, -1)[parent[moved]], below[moved]
    supernode, operations = find_supernodes(parent, below)
    rank, group = np.zeros((2, size), np.int64)
    _classify(parent, below, supernode, rank, group)
    columns = _sorted(_sorted(place[step], rank), group)
    return Arrangement(order[moved[columns]], below[columns], supernode[columns], operations)


def permuted(matrix: SparseRows, order: Ints) -> SparseRows:
    """The lower triangle in this order. Each value is the entry's place in ``matrix``."""
    rows = SparseRows._to_be_filled(len(order), len(order), matrix.nonzeros)
    _permute(matrix, _inverse(order), rows)
    return rows


def _inverse(order: Ints) -> Ints:
    step = np.empty_like(order)
    step[order] = np.arange(len(order))
    return step


def _sorted(items: Ints, key: Ints) -> Ints:
    """A stable counting sort."""
    ends, result = np.bincount(key).cumsum(), np.empty_like(items)
    _distribute(items, key, ends, result)
    return result


@kernel
def _distribute(items: Ints, key: Ints, ends: IntsOut, out: IntsOut) -> None:
    for k in range(len(items) - 1, -1, -1):
        ends[key[items[k]]] = place = ends[key[items[k]]] - 1
        out[place] = items[k]


@kernel
def _classify(parent: Ints, below: Ints, supernode: Ints, rank: IntsOut, group: IntsOut) -> None:
    """Sorting by ``group`` and then ``rank``, which comes as zeros, leaves children first."""
    for column in range(len(parent)):
        level = rank[column]
        if parent[column] >= 0:
            rank[parent[column]] = max(rank[parent[column]], level + 1)
        rank[column] = level * (LONGEST_SORTED + 1) + min(below[column], LONGEST_SORTED)
        is_sparse = supernode[column] == SPARSE
        group[column] = (
            column // NEIGHBOURS if is_sparse else supernode[column] + len(parent) // NEIGHBOURS + 1
        )


@kernel
def _postorder(parent: Ints, step: Ints, place: IntsOut, size: IntsOut, used: IntsOut) -> None:
    """Number the columns so that each subtree is consecutive, with siblings as ``step`` lists them.

    ``size`` and ``used`` come as zeros.
    """
    for column in range(len(parent)):
        size[column] += 1
        if parent[column] >= 0:
            size[parent[column]] += size[column]
    in_roots = 0
    for column in step:
        if parent[column] < 0:
            in_roots += size[column]
            place[column] = in_roots - 1
        else:
            used[parent[column]] += size[column]
            place[column] = used[parent[column]] - size[parent[column]]
    for column in range(len(parent) - 1, -1, -1):
        if parent[column] >= 0:
            place[column] += place[parent[column]]


@kernel
def _permute(matrix: SparseRows, step: Ints, rows: SparseRows) -> None:
    start = rows.start
    for row in range(len(step)):
        for at in range(matrix.start[row], matrix.start[row + 1]):
            start[max(step[row], step[matrix.index[at]])] += matrix.index[at] <= row
    for row in range(len(step)):
        start[row + 1] += start[row]
    for row in range(len(step)):
        for at in range(matrix.start[row], matrix.start[row + 1]):
            if matrix.index[at] <= row:
                ends = step[row], step[matrix.index[at]]
                start[max(ends)] = place = start[max(ends)] - 1
                rows.index[place], rows.value[place] = min(ends), at


@kernel
def _find_tree(
    rows: SparseRows, parent: IntsOut, below: IntsOut, visited: IntsOut, pacer: Pacer
) -> None:
    """Find the elimination tree, and count each column's entries below the diagonal."""
    for row in range(len(parent)):
        parent[row], visited[row], count = -1, row, 0
        for at in range(rows.start[row], rows.start[row + 1]):
            column = rows.index[at]
            while visited[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                visited[column] = row
                below[column] += 1
                column, count = parent[column], count + 1
        pacer.spend(5.0 * count)
