"""Nested dissection: its cuts separate, are small, and give a cheaper factor where they should."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

from nnclib.linalg import SparseLDL, minimum_degree
from nnclib.linalg._ldl import ordering
from nnclib.linalg._ldl.coarsening import WeightedGraph
from nnclib.linalg._ldl.dissection import dissect


def mesh(*sides):
    joined = sp.csr_array((1, 1))
    for side in sides:
        joined = sp.kronsum(joined, sp.eye_array(side, k=-1))
    return sp.csr_array(joined + joined.T)


def stages_of(matrix):
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    graph = WeightedGraph(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32))
    return dissect(graph, None)


def largest_piece(matrix, is_kept):
    _, labels = connected_components(matrix[is_kept][:, is_kept])
    return np.bincount(labels).max()


@pytest.mark.parametrize("sides", [(90, 30), (60, 60), (40, 10, 10)])
def test_the_first_cut_of_a_mesh_is_as_small_as_its_cross_section(sides):
    matrix = mesh(*sides)
    stages = stages_of(matrix)
    is_cut = stages == stages.max()
    assert is_cut.sum() <= 1.1 * np.prod(sides[1:])
    assert largest_piece(matrix, ~is_cut) < 0.7 * len(stages)
    assert largest_piece(matrix, stages == 0) <= 400


def test_pieces_that_are_apart_already_need_no_cut():
    stages = stages_of(sp.block_diag([mesh(8, 8)] * 30 + [sp.csr_array((700, 700))]))
    assert not stages.any()


def test_a_clique_is_left_whole():
    assert not stages_of(1 - np.eye(500)).any()


def test_a_node_joined_to_all_does_not_hide_the_cut():
    spokes = np.ones((1, 2700))
    stages = stages_of(sp.block_array([[mesh(90, 30), spokes.T], [spokes, None]]))
    assert np.count_nonzero(stages == stages.max()) <= 33


def test_a_cube_is_factored_with_less_work_than_by_minimum_degree_alone(monkeypatch):
    matrix = mesh(32, 32, 32)
    ldl, right = SparseLDL(matrix), np.random.default_rng(0).normal(size=32**3)
    assert np.array_equal(minimum_degree(matrix), minimum_degree(matrix))
    assert ldl.factorize(matrix.data, np.full(32**3, 6.5)) == 0
    ldl.solve(found := right.copy())
    assert_allclose(matrix @ found + 6.5 * found, right, atol=1e-10)
    monkeypatch.setattr(ordering, "DISSECTED_BEYOND", np.inf)
    assert ldl.operations < 0.85 * SparseLDL(matrix).operations


@pytest.mark.parametrize("seed", range(8))
def test_any_pattern_can_be_dissected(seed, monkeypatch):
    monkeypatch.setattr(ordering, "DISSECTED_BEYOND", -np.inf)
    rng = np.random.default_rng(seed)
    size = [1, 5, 40, 300, 900, 900, 2000, 2000][seed]
    ends = rng.integers(size, size=(2, size * rng.integers(1, 6)))
    matrix = sp.csr_array((np.ones(ends.shape[1]), ends), (size, size))
    assert sorted(minimum_degree(matrix + matrix.T)) == list(range(size))
