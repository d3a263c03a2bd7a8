"""Generated road networks, for tests and benchmarks."""

import numpy as np

from nnclib.models import TrafficCase


def city(seed, side=7, load=1.0):
    """Two-way streets on a lattice, some of which take no time, with trips between 12 corners."""
    random, node = np.random.default_rng(seed), 1 + np.arange(side**2).reshape(side, side)
    one, other = np.r_[node[:, :-1].flat, node[:-1].flat], np.r_[node[:, 1:].flat, node[1:].flat]
    count, zones = 2 * len(one), random.choice(node.ravel(), 12, replace=False)
    return TrafficCase(
        tail=np.r_[one, other],
        head=np.r_[other, one],
        capacity=random.uniform(20, 60, count),
        free_flow_time=np.tile(random.choice([0, 1, 1, 2, 3], len(one)), 2),
        b=0.15,
        power=4,
        origin=np.repeat(zones, 12),
        destination=np.tile(zones, 12),
        trips=load * random.uniform(0, 8, 144),
    )
