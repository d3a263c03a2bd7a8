"""Cuts that lack capacity, found from the node prices of a failed phase 1 or of a barrier."""

import math

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib.network import Network
from nnclib.solvers._kkt.level_sets import LevelSweep

# A shortfall below this share of its terms may be the rounding of data that are not whole.
CUT_NOISE = 1e-14
# Prices this close are at one level.
SAME_LEVEL = 1e-6


def is_whole(network: Network) -> bool:
    """Whether the supplies and finite bounds are all whole numbers that floats hold exactly."""
    data = np.concatenate([network.supply, network.lower, network.upper])
    data = data[np.isfinite(data)]
    return bool((data == np.floor(data)).all() and (np.abs(data) <= 2.0**53).all())


def smallest_cut(
    network: Network, potential: Floats, dust: Floats
) -> tuple[Floats, Ints, float] | None:
    """Few nodes that cannot balance, the arcs that cross to them, and the capacity lacking.

    That is more than the sum of their ``dust``. The nodes have weights of +1 if they cannot shed
    their supply, and -1 if they lack it.
    """
    candidates, noise = [], 0.0 if is_whole(network) else CUT_NOISE
    rising = np.argsort(level := np.round(potential / SAME_LEVEL))
    for sign, order in (1.0, rising[::-1].copy()), (-1.0, rising):
        nodes, excess = LevelSweep(network, sign, dust, noise).smallest(order, level)
        candidates += [(len(nodes), -excess, sign, nodes)] if nodes else []
    for *_, sign, nodes in sorted(candidates, key=lambda each: each[:2]):
        weights = np.zeros(network.n_nodes + 1)
        weights[nodes] = sign
        outward = weights[network.tail] - weights[network.head]
        arcs = np.flatnonzero(outward)
        limits = (outward * np.where(outward > 0, network.upper, network.lower))[arcs]
        parts = np.concatenate([weights[:-1] * network.supply, -limits])
        if (shortfall := math.fsum(parts)) > noise * np.abs(parts).sum():
            return weights[:-1], arcs, shortfall
    return None
