import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from nnclib.linalg import SparseLDL, SparseRows, minimum_degree


@pytest.mark.parametrize("seed", range(40))
def test_solves_quasi_definite_systems_and_counts_their_inertia(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 500 if seed % 4 == 0 else 60)
    sign = rng.choice([-1.0, 1.0], size)
    dense = rng.normal(size=(size, size)) * (
        rng.random((size, size)) < rng.choice([1, 3, 9]) / size
    )
    dense[: seed % 3] = 1.0  # dense rows
    dense = (dense + dense.T) * (sign[:, None] != sign)
    matrix = SparseRows(np.tril(dense) if seed % 2 else dense)
    ldl = SparseLDL(matrix)
    for scale in 1.0, 3.0:
        shift, right = sign * rng.uniform(0.1, 2, size), rng.normal(size=size)
        assert ldl.factorize(scale * matrix.value, shift) == (sign < 0).sum()
        ldl.solve(found := right.copy())
        assert_allclose((scale * dense + np.diag(shift)) @ found, right, atol=1e-8)


@pytest.mark.parametrize("size", [90, 300, 701])
def test_a_full_corner_is_factored_densely_even_in_a_copy(size):
    rng = np.random.default_rng(size)
    sign = rng.choice([-1.0, 1.0], size)
    dense = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.2)
    dense[: size // 3] *= rng.random((size // 3, size)) < 0.02
    dense = np.tril(dense.T, -1) * (sign[:, None] != sign)
    matrix, right = SparseRows(dense), rng.normal(size=size)
    ldl = pickle.loads(pickle.dumps(SparseLDL(matrix)))
    assert size < 100 or ldl.operations < (2 * size / 3) ** 3 / 24
    assert ldl.factorize(matrix.value, sign) == (sign < 0).sum()
    ldl.solve(found := right.copy())
    assert_allclose((dense + dense.T + np.diag(sign)) @ found, right, atol=1e-9)


@pytest.mark.parametrize("shape", [(70, 70), (14, 14, 14), (7, 7, 7, 7), (25, 400)])
@pytest.mark.parametrize("is_ordered", [True, False])
def test_meshes_whose_panels_update_one_another_agree_with_superlu(shape, is_ordered):
    rng, mesh = np.random.default_rng(0), sp.csr_array((1, 1))
    for length in shape:
        mesh = sp.kronsum(mesh, sp.eye_array(length, k=-1))
    mesh = sp.block_diag([mesh, mesh.tocsr()[:900, :900]], format="csr")  # a forest
    mesh.eliminate_zeros()
    mesh.data, size = rng.normal(size=mesh.nnz), mesh.shape[0]
    shift = rng.choice([-1.0, 1.0], size) * (abs(mesh).sum(0) + abs(mesh).sum(1) + 0.1)
    ldl = SparseLDL(mesh, None if is_ordered else np.arange(size))
    assert SparseLDL(mesh, ldl.order).nonzeros == ldl.nonzeros
    for scale in 1.0, -0.5:
        assert ldl.factorize(scale * mesh.data, shift) == (shift < 0).sum()
        ldl.solve(found := (right := rng.normal(size=size)).copy())
        whole = (scale * (mesh + mesh.T) + sp.diags_array(shift)).tocsc()
        assert_allclose(found, splu(whole).solve(right), atol=1e-11)


@pytest.mark.parametrize("size", [3, 200])
def test_a_redundant_constraint_counts_as_one_and_changes_no_solution(size):
    rng = np.random.default_rng(size)
    rows = rng.integers(1, 9, (size // 2, size)).astype(float)
    rows = np.vstack([rows, rows[0]])
    matrix = SparseRows(np.block([[np.zeros((size, size + len(rows)))], [rows, 0 * rows @ rows.T]]))
    ldl = SparseLDL(matrix, np.arange(size + len(rows)))
    assert ldl.factorize(matrix.value, np.r_[np.ones(size), [-1e-30] * len(rows)]) == len(rows)
    ldl.solve(found := np.r_[np.zeros(size), rows.sum(1)])
    assert_allclose(found[:size], np.linalg.lstsq(rows, rows.sum(1), rcond=None)[0], atol=1e-7)


def test_an_empty_matrix_is_factored():
    assert SparseLDL(np.zeros((0, 0))).factorize([], []) == 0


def test_the_ordering_fills_in_as_little_as_superlus_minimum_degree():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    grid = sp.kronsum(line, line, format="csc")
    peer = splu(grid, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert SparseLDL(grid).nonzeros < 1.15 * (peer.L.nnz - 3600)
    assert SparseLDL(grid, np.arange(3600)).nonzeros > 3 * SparseLDL(grid).nonzeros


@pytest.mark.parametrize("seed", range(6))
def test_a_shuffled_forest_is_ordered_with_at_most_one_new_entry_a_node(seed):
    rng, size = np.random.default_rng(seed), 3000
    child = np.arange(1, size)[rng.random(size - 1) < 0.98]
    parent, name = rng.integers(np.maximum(child - 5**seed, 0), child), rng.permutation(size)
    forest = sp.csr_array((np.ones(len(child)), (name[child], name[parent])), (size, size))
    order = minimum_degree(SparseRows(forest + forest.T))
    assert sorted(order) == list(range(size))
    assert len(child) <= SparseLDL(forest + forest.T, order).nonzeros <= 2 * len(child)


def test_a_zero_pivot_is_reported():
    matrix = SparseRows([[0.0, 1.0], [1.0, 0.0]])
    assert SparseLDL(matrix).factorize(matrix.value, np.zeros(2)) == -1


def test_a_solve_without_a_factor_is_refused():
    ldl = SparseLDL([[4.0, 2.0], [2.0, 1.0]])
    with pytest.raises(ValueError, match="no factor"):
        ldl.solve(np.ones(2))
    assert ldl.factorize([4.0, 2.0, 2.0, 1.0], [0.0, 1.0]) == 0
    assert ldl.factorize([np.nan, 2.0, 2.0, 1.0], [0.0, 1.0]) == -1
    with pytest.raises(ValueError, match="no factor"):
        ldl.solve(np.ones(2))


def test_a_long_factorisation_can_be_stopped_and_begun_again():
    size, is_armed = 1400, []

    def poll():
        if is_armed:
            raise TimeoutError

    dense = np.random.default_rng(0).normal(size=(size, size))
    matrix, shift = SparseRows(np.tril(dense)), np.full(size, 200.0)
    ldl = SparseLDL(matrix, np.arange(size), poll=poll)
    is_armed.append(True)
    with pytest.raises(TimeoutError):
        ldl.factorize(matrix.value, shift)
    assert not ldl.is_factored
    assert pickle.loads(pickle.dumps(ldl)).factorize(matrix.value, shift) == 0
    is_armed.clear()
    assert ldl.factorize(matrix.value, shift) == 0
    ldl.solve(found := np.ones(size))
    assert_allclose((np.tril(dense) + np.tril(dense, -1).T) @ found + shift * found, 1.0)


def test_a_long_ordering_can_be_stopped():
    def poll():
        raise TimeoutError

    line = sp.eye_array(450, k=-1)
    with pytest.raises(TimeoutError):
        minimum_degree(sp.kronsum(line, line), poll=poll)


def test_columns_regrouped_by_subtree_give_the_same_solution():
    line = sp.eye_array(200, k=-1)
    mesh = sp.csr_array(sp.kronsum(line, line))
    ldl, right = SparseLDL(mesh), np.random.default_rng(0).normal(size=40_000)
    assert ldl.factorize(mesh.data, np.full(40_000, 4.5)) == 0
    ldl.solve(found := right.copy())
    assert_allclose((mesh + mesh.T) @ found + 4.5 * found, right, atol=1e-12)
