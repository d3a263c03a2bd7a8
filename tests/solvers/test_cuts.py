"""The sweep for cuts, against a list of every connected piece of every level set."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnclib import Network
from nnclib.solvers._kkt.cuts import smallest_cut


def tangle(rng, n_nodes, unit):
    """With loops, parallel arcs, arcs to outside, forced flows, and caps that stand for none."""
    n_arcs = 3 * n_nodes
    tail, head = rng.integers(-1, n_nodes, (2, n_arcs))
    lower = unit * rng.choice([-3, 0, 0, 0, 1], n_arcs)
    upper = lower + unit * rng.choice([0, 2, 5, 9, 1e18, np.inf], n_arcs)
    return Network(tail, head, unit * rng.integers(-6, 7, n_nodes), lower, upper)


def lack(network, weights):
    """The weighted supply that the crossing arcs cannot carry, in exact arithmetic."""
    outward = np.append(weights, 0)[network.tail] - np.append(weights, 0)[network.head]
    limits = np.r_[network.upper[outward > 0], -network.lower[outward < 0]]
    if np.isinf(limits).any():
        return -np.inf
    return sum(map(Fraction, weights * network.supply)) - sum(map(Fraction, limits))


def pieces(network, potential):
    for sign in 1, -1:
        for level in np.unique(sign * potential):
            inside = np.append(sign * potential >= level, False)
            joins = inside[network.tail] & inside[network.head]
            links = np.ones(joins.sum()), (network.tail[joins], network.head[joins])
            _, piece = connected_components(sp.coo_array(links, (network.n_nodes,) * 2), False)
            yield from (sign * (piece == each) for each in np.unique(piece[inside[:-1]]))


@pytest.mark.parametrize("unit", [1.0, 0.375])
def test_finds_a_cut_if_and_only_if_some_piece_of_a_level_set_is_one(unit):
    rng, n_found = np.random.default_rng(0), 0
    for n_nodes in rng.integers(1, 14, 300):
        network, potential = tangle(rng, n_nodes, unit), rng.integers(0, 9, n_nodes) / 8
        cuts = [each for each in pieces(network, potential) if lack(network, each) > 0]
        found = smallest_cut(network, potential, np.zeros(n_nodes))
        assert (found is not None) == bool(cuts)
        if found:
            n_found += 1
            assert any(np.array_equal(found[0], each) for each in cuts)
            assert found[2] == lack(network, found[0])
    assert 50 < n_found < 250


def chain(supply, upper):
    count = len(supply)
    return Network(np.arange(count - 1), np.arange(1, count), supply, 0, upper)


def test_finds_a_cut_that_lies_far_from_the_highest_and_the_lowest_level():
    network = chain(np.r_[5, np.zeros(98), -5], np.where(np.arange(99) == 39, 4, 9))
    weights, arcs, shortfall = smallest_cut(network, -np.arange(100.0), np.zeros(100))
    assert (weights.tolist(), arcs.tolist(), shortfall) == ([1] * 40 + [0] * 60, [39], 1)


def test_one_unit_counts_among_whole_numbers_past_the_precision_of_their_sum():
    big = 2.0**52
    network = chain([big, big, big, 1, -big, -big, -big], np.inf)
    assert smallest_cut(network, np.zeros(7), np.zeros(7))[2] == 1


@pytest.mark.parametrize(("dust", "is_cut"), [(0.09, True), (0.11, False)])
def test_the_dust_of_all_its_nodes_is_forgiven(dust, is_cut):
    network = chain(np.r_[5, np.zeros(8), -4], np.inf)
    assert (smallest_cut(network, np.zeros(10), np.full(10, dust)) is not None) == is_cut
