"""Cuts that lack capacity, found from the node prices of a failed phase 1."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnclib._checks import Flags, Floats, Ints
from nnclib.network import Network

# A shortfall below this share of its terms may be the rounding of data that are not whole.
CUT_NOISE = 1e-14
# The nodes are divided at up to this many of the highest prices, and of the lowest.
MOST_LEVELS = 8
# Prices this close are at one level.
SAME_LEVEL = 1e-6


def is_whole(network: Network) -> bool:
    """Whether the supplies and finite bounds are all whole numbers that floats hold exactly."""
    data = np.concatenate([network.supply, network.lower, network.upper])
    data = data[np.isfinite(data)]
    return bool((data == np.floor(data)).all() and (np.abs(data) <= 2.0**53).all())


def smallest_cut(
    network: Network, potential: Floats, dust: float
) -> tuple[Floats, Ints, float] | None:
    """Few nodes that cannot balance, the arcs that cross to them, and the capacity lacking.

    The nodes have weights of +1 if they cannot shed their supply, and -1 if they lack it.
    """
    candidates, noise = [], 0.0 if is_whole(network) else CUT_NOISE
    for is_member, sign in _level_sets(network, potential):
        inside = np.append(is_member, False)
        piece = np.append(np.where(is_member, _components(network, inside), -1), -1)
        members, size = piece[:-1][is_member], piece.max(initial=0) + 1
        excess = sign * np.bincount(members, network.supply[is_member], size)
        terms = np.bincount(members, np.abs(network.supply[is_member]), size)
        for ends, way in (network.tail, sign), (network.head, -sign):
            crosses = inside[ends] & (inside[network.tail] != inside[network.head])
            limit = (network.upper if way > 0 else -network.lower)[crosses]
            excess = excess - np.bincount(piece[ends[crosses]], limit, size)
        counts = np.bincount(members, minlength=size)
        # Sums past 2**53 are rounded, so those that may be positive are summed again, exactly.
        is_doubtful = (terms > 2.0**53) & (excess > -CUT_NOISE * terms)
        for found in np.flatnonzero(
            (excess > np.maximum(noise * terms, dust * counts)) | is_doubtful
        ):
            candidates.append((counts[found], -excess[found], sign, piece, found))
    for *_, sign, piece, found in sorted(candidates, key=lambda each: each[:2]):
        weights = sign * (piece == found)
        outward = weights[network.tail] - weights[network.head]
        arcs = np.flatnonzero(outward)
        limits = (outward * np.where(outward > 0, network.upper, network.lower))[arcs]
        parts = np.concatenate([weights[:-1] * network.supply, -limits])
        if (shortfall := math.fsum(parts)) > noise * np.abs(parts).sum():
            return weights[:-1], arcs, shortfall
    return None


def _level_sets(network: Network, potential: Floats) -> Iterator[tuple[Flags, float]]:
    """Sets of nodes, among which some piece is a cut that lacks capacity."""
    for sign in 1.0, -1.0:
        yield np.ones(network.n_nodes, bool), sign
        for level in SAME_LEVEL * np.unique(np.round(sign * potential / SAME_LEVEL))[-MOST_LEVELS:]:
            yield sign * potential >= level - SAME_LEVEL, sign


def _components(network: Network, inside: Flags) -> Ints:
    joins = inside[network.tail] & inside[network.head]
    links = np.ones(joins.sum()), (network.tail[joins], network.head[joins])
    return connected_components(sp.coo_array(links, (network.n_nodes,) * 2), directed=False)[1]
