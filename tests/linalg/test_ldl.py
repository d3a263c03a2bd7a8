import pickle
import threading

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import splu

from nnclib._jit import threads
from nnclib.linalg import SparseLDL, SparseRows, minimum_degree
from nnclib.linalg._ldl import left_looking
from nnclib.linalg._ldl.products import Products


def mesh_of(*shape):
    mesh = sp.csr_array((1, 1))
    for length in shape:
        mesh = sp.kronsum(mesh, sp.eye_array(length, k=-1))
    mesh = sp.csr_array(mesh)
    mesh.eliminate_zeros()
    return mesh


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
    rng, mesh = np.random.default_rng(0), mesh_of(*shape)
    mesh = sp.block_diag([mesh, mesh[:900, :900]], format="csr")  # a forest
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


@pytest.mark.parametrize("shared", [1, 7, 8, 9, 63, 64, 65, 131])
@pytest.mark.parametrize("width", [1, 3, 4, 5, 8, 17, 64, 70])
def test_panels_of_every_shape_agree_with_dense_algebra(width, shared):
    rng, size = np.random.default_rng(width), 3 * width + shared + 40
    last = np.arange(3 * width, size)
    dense = np.zeros((size, size))
    for block in np.arange(3 * width).reshape(3, -1):
        rows = np.r_[block, np.sort(rng.choice(last, shared, replace=False))]
        dense[np.ix_(rows, block)] = rng.normal(size=(len(rows), width))
    dense[np.ix_(last, last)] = rng.normal(size=(len(last), len(last)))
    matrix, whole = SparseRows(np.tril(dense, -1)), np.tril(dense, -1) + np.tril(dense, -1).T
    shift = rng.choice([-1.0, 1.0], size) * (abs(whole).sum(1) + 1)
    ldl, right = SparseLDL(matrix, np.arange(size)), rng.normal(size=size)
    assert ldl.factorize(np.nan * matrix.value, shift) == -1  # which must leave nothing behind
    assert ldl.factorize(matrix.value, shift) == (shift < 0).sum()
    ldl.solve(np.full(size, np.inf))
    ldl.solve(found := right.copy())
    assert_allclose(found, np.linalg.solve(whole + np.diag(shift), right), atol=1e-13)


@pytest.mark.parametrize("shape", [(30, 30), (260, 260), (16, 16, 16)])
def test_a_factors_own_order_gives_the_very_same_factor(shape):
    first = SparseLDL(mesh := mesh_of(*shape))
    assert_array_equal(SparseLDL(mesh, first.order).order, first.order)


@pytest.mark.parametrize(("count", "can_start"), [(2, True), (7, True), (3, False)])
def test_threads_share_a_large_factor_and_change_no_bit(count, can_start, monkeypatch):
    mesh, found, n_parts = mesh_of(10, 10, 10, 10), [], []
    ldl, subtract = SparseLDL(mesh), Products.subtract_earlier
    right = np.random.default_rng(0).normal(size=ldl.size)

    def counted(products, *given):
        n_parts.append(given[-1])
        subtract(products, *given)

    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(Products, "subtract_earlier", counted)
    if not can_start:
        monkeypatch.setattr(threading.Thread, "start", refuse)
    for limit in 1, count:
        monkeypatch.setattr(left_looking, "thread_limit", lambda limit=limit: limit)
        assert ldl.factorize(mesh.data, np.full(ldl.size, 8.5)) == 0
        found.append(right.copy())
        ldl.solve(found[-1])
    assert max(n_parts) >= min(count, 3)
    assert_array_equal(*found)
    assert_allclose((mesh + mesh.T) @ found[1] + 8.5 * found[1], right, atol=1e-12)


@pytest.mark.parametrize("name", threads.LIMITS)
def test_any_limit_on_threads_in_the_environment_is_kept(name, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_DEFAULT_NUM_THREADS", 8)
    for each in threads.LIMITS:
        monkeypatch.delenv(each, raising=False)
    for text, limit in ("1", 1), ("4,2", 4), ("99", 8), ("", 8), ("0", 8), ("all", 8):
        monkeypatch.setenv(name, text)
        assert threads.thread_limit() == limit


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
