"""Which arcs, rows and nodes belong together."""

import numpy as np

from nnclib._checks import Flags, Ints
from nnclib._jit.kernel import IntsOut, inline_kernel, kernel
from nnclib.linalg import SparseRows
from nnclib.network import OUTSIDE, Network


def find_blocks(network: Network, side: SparseRows, is_linking: Flags) -> Ints:
    """A label for each arc, side row and node, in that order, shared by those that are connected.

    Only the arcs marked ``is_linking`` connect anything. A label is the place of one member.
    """
    labels = np.arange(network.n_arcs + side.n_rows + network.n_nodes)
    _label(network.tail, network.head, side, is_linking, labels)
    return labels


@kernel
def _label(tail: Ints, head: Ints, side: SparseRows, is_linking: Flags, labels: IntsOut) -> None:
    """Union-find, in which the member with the lowest place is the root."""
    first_row, first_node = len(tail), len(tail) + side.n_rows
    for arc in range(len(tail)):
        if tail[arc] != head[arc] and is_linking[arc]:
            for node in tail[arc], head[arc]:
                if node != OUTSIDE:
                    _join(labels, arc, first_node + node)
    for row in range(side.n_rows):
        for at in range(side.start[row], side.start[row + 1]):
            if is_linking[side.index[at]]:
                _join(labels, first_row + row, side.index[at])
    for member in range(len(labels)):
        labels[member] = labels[labels[member]]


@inline_kernel
def find_root(parent: IntsOut, member: int) -> int:
    """The root of a member's tree in a union-find forest. The path to it is halved."""
    while parent[member] != member:
        parent[member] = parent[parent[member]]
        member = parent[member]
    return member


@inline_kernel
def _join(parent: IntsOut, one: int, other: int) -> None:
    one, other = find_root(parent, one), find_root(parent, other)
    parent[max(one, other)] = min(one, other)
