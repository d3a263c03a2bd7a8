"""Bases with long cycles, long chains and much fill: their choice, size and interruption."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from nnclib import Network
from nnclib.linalg import Factorization, SparseVector, WorkingBasis
from nnclib.network import NullSpace, PartitionedBasis


def lattice(side, n_sources=20, seed=0):
    """Lines on a square lattice with the voltage law round each cell, and some sources."""
    rng, node = np.random.default_rng(seed), np.arange(side**2).reshape(side, side)
    tail = np.r_[node[:, :-1].ravel(), node[:-1].ravel(), np.full(n_sources, -1)]
    head = np.r_[node[:, 1:].ravel(), node[1:].ravel(), rng.choice(side**2, n_sources)]
    across = np.arange(side * (side - 1)).reshape(side, -1)
    down = across.size + across.reshape(-1, side)
    cells = np.stack([across[:-1], down[:, 1:], across[1:], down[:, :-1]], -1).reshape(-1, 4)
    values = rng.uniform(0.1, 1, len(tail))[cells] * [1, 1, -1, -1]
    rows = sp.csr_array(
        (values.ravel(), cells.ravel(), 4 * np.arange(len(cells) + 1)), (len(cells), len(tail))
    )
    return Network(tail, head, np.zeros(side**2)), rows


def matrix_of(network, side):
    nodes, rows = sp.eye_array(network.n_nodes), sp.eye_array(side.shape[0])
    return sp.block_array([[network.incidence(), None, nodes], [side, -rows, None]], format="csc")


def assert_solves(basis, matrix):
    square = matrix[:, basis.basic_variables()]
    w, inverse = np.random.default_rng(0).normal(size=square.shape[0]), basis.inverse_operator()
    assert_allclose(square @ (inverse @ w), w, atol=1e-6)
    assert_allclose(square.T @ (inverse.T @ w), w, atol=1e-6)


def select_all(basis):
    basis.select(np.arange(basis.n_arcs), np.ones(basis.n_arcs), 1e-6)


def factor_size(basis):
    factors = basis.working._factors
    return factors.lower_columns.nonzeros + factors.upper_rows.nonzeros


@pytest.mark.parametrize("form", Factorization)
def test_a_basis_with_long_cycles_follows_exchanges(form):
    network, side = lattice(28)
    matrix, basis = matrix_of(network, side), PartitionedBasis(network, side, form)
    rng = np.random.default_rng(0)
    select_all(basis)
    assert (basis.basic_variables() < network.n_arcs).all()
    for count in range(250):
        entering = rng.choice(np.setdiff1d(np.arange(basis.n_variables), basis.basic_variables()))
        basis.find_direction(entering)
        move = basis.direction.value.copy()
        assert_allclose(matrix @ move, 0, atol=1e-8 * np.abs(move).max())
        move[entering] = 0
        if np.abs(move).max() > 0.1:
            basis.exchange(entering, np.abs(move).argmax())
        if count % 10 == 0:
            assert_solves(basis, matrix)
    assert_solves(pickle.loads(pickle.dumps(basis)), matrix)


def test_a_basis_with_long_cycles_is_repaired_when_rows_become_dependent():
    network, side = lattice(40)
    select_all(basis := PartitionedBasis(network, side))
    side = side.tolil()
    side[5], side[700] = side[[900]], network.incidence()[[3]] + network.incidence()[[77]]
    basis.set_side(side, refactor=False)
    assert basis.refactor() == 2
    assert_solves(basis, matrix_of(network, side.tocsr()))


def test_the_factors_of_a_long_horizon_grow_as_it_does():
    """Each period's row ties its release to its storage, so each column of Q is a long tail."""
    sizes = []
    for n in 500, 4000:
        t = np.arange(n)
        network = Network(np.r_[t, t], np.r_[t[1:], np.full(n + 1, -1)], np.zeros(n))
        side = sp.hstack([0.001 * sp.eye_array(n), sp.eye_array(n)], format="csr")
        basis = PartitionedBasis(network, side)
        basis.install(np.arange(2 * n), np.ones(2 * n), 0.0)
        assert_solves(basis, matrix_of(network, side))
        sizes.append(factor_size(basis))
    assert sizes[1] < 9 * sizes[0] < 9 * 10 * 500


@pytest.mark.parametrize("ratio", [0.3, 0.6, 0.8, 1 / 0.6, 3.0])
@pytest.mark.parametrize("n_spare", [0, 1])
def test_select_does_not_let_a_chain_multiply_a_move(ratio, n_spare):
    """Solved from the wrong end, ``x[t] + ratio x[t + 1] = b[t]`` loses every digit."""
    n = 300
    side = sp.diags_array([1.0, ratio], offsets=[-1, 0], shape=(n, n + 1)).tocsr()
    side = (side if not n_spare else side[1:]) / max(ratio, 1)
    network = Network([-1] * (n + 1), [-1] * (n + 1), [])
    select_all(basis := PartitionedBasis(network, side))
    assert np.linalg.cond(matrix_of(network, side)[:, basis.basic_variables()].toarray()) < 1e5
    assert (basis.basic_variables() >= network.n_arcs).sum() <= 1


@pytest.mark.parametrize("form", Factorization)
@pytest.mark.parametrize("seed", range(20))
def test_select_takes_as_many_wanted_variables_as_their_rank(form, seed):
    rng = np.random.default_rng(seed)
    network = Network(*rng.integers(-1, 12, (2, 40)), np.zeros(12))
    side = rng.integers(-2, 3, (9, 40)) * (rng.random((9, 40)) < 0.2)
    side[1], side[2], side[3] = side[0], 0, network.incidence().toarray()[0]
    matrix, basis = matrix_of(network, sp.csr_array(side)), PartitionedBasis(network, side, form)
    listed, n_wanted = rng.permutation(basis.n_variables), rng.integers(5, 50)
    basis.select(listed, rng.uniform(0.1, 1, 61) * (np.arange(61) < n_wanted), 1e-6)
    assert_solves(basis, matrix)
    rank = np.linalg.matrix_rank(matrix[:, listed[:n_wanted]].toarray())
    assert np.isin(basis.basic_variables(), listed[:n_wanted]).sum() == rank
    others = np.setdiff1d(listed, basis.basic_variables())
    assert_allclose(matrix @ (NullSpace(basis).operator(others) @ np.ones(40)), 0, atol=1e-9)


@pytest.mark.parametrize(("n_columns", "rank"), [(100, 100), (100, 70), (140, 90), (60, 60)])
def test_a_dense_matrix_of_any_rank_is_made_up_to_a_basis(n_columns, rank):
    rng = np.random.default_rng(rank)
    matrix = rng.normal(size=(100, rank)) @ rng.normal(size=(rank, n_columns))
    basis, right = WorkingBasis(100, "lu", n_columns), rng.normal(size=100)
    assert basis.factorize(matrix.T, 1e-7) == rank
    chosen = np.column_stack(
        [matrix[:, j] if j >= 0 else -np.eye(100)[-1 - j] for j in basis.source]
    )
    basis.solve(vector := SparseVector.from_dense(right))
    assert_allclose(chosen @ vector.value, right, atol=1e-7)


def test_memory_is_in_proportion_to_the_problem():
    network, side = lattice(100)
    tracemalloc.start()
    basis = PartitionedBasis(network, side)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * basis.n_variables


def test_factors_grow_under_compiled_code_and_in_copies():
    network, side = lattice(28)
    basis = copy.deepcopy(PartitionedBasis(network, side))
    arcs = np.arange(network.n_arcs)
    njit(lambda basis, arcs: basis.install(arcs, np.ones(len(arcs)), 0.0), nogil=True)(basis, arcs)
    assert_solves(basis, matrix_of(network, side))


def test_a_long_factorisation_is_polled_and_survives_interruption():
    network, side = lattice(110)
    basis = PartitionedBasis(network, side)

    def interrupt():
        raise KeyboardInterrupt

    basis.working.watch(interrupt)
    with pytest.raises(KeyboardInterrupt):
        select_all(basis)
    with pytest.raises(RuntimeError, match="cut short"):
        basis.working.solve(SparseVector(basis.n_rows))
    basis.working.watch(None)
    assert_solves(basis, matrix_of(network, side))


def test_lack_of_memory_says_so_and_loses_nothing(monkeypatch):
    network, side = lattice(40)
    basis, arcs = PartitionedBasis(network, side), np.arange(network.n_arcs)

    def refuse(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(np, "empty", refuse)
        with pytest.raises(MemoryError, match="not enough memory to factor the basis"):
            basis.select(arcs, np.ones(len(arcs)), 1e-6)
    select_all(basis)
    assert_solves(basis, matrix_of(network, side))


def test_select_takes_every_variable_of_a_square_offer():
    network, side = lattice(5, n_sources=1)
    select_all(basis := PartitionedBasis(network, side))
    assert sorted(basis.basic_variables()) == list(range(network.n_arcs))
    assert_solves(basis, matrix_of(network, side))


@pytest.mark.parametrize("spread", [1.0, 1e-5])
def test_a_mesh_fills_no_more_than_under_superlu(spread):
    """A small ``spread`` makes every loop's row look dependent, as a pipe network's do."""
    network, side = lattice(70)
    matrix = matrix_of(network, side := spread * side)
    basis = PartitionedBasis.with_slack_basis(network, side.shape[0])
    basis.set_side(side, refactor=False)
    basis.select(np.arange(basis.n_arcs), np.ones(basis.n_arcs), 1e-9)
    assert (basis.basic_variables() < network.n_arcs).all()
    assert_solves(basis, matrix)
    peer = splu(sp.csc_array(matrix[:, basis.basic_variables()].T))
    assert factor_size(basis) < 1.2 * (peer.L.nnz + peer.U.nnz)


@pytest.mark.parametrize("seed", range(3))
def test_weights_that_fall_during_the_choice_leave_every_row_a_pivot(seed):
    network, side = lattice(60, n_sources=2000, seed=seed)
    basis = PartitionedBasis.with_slack_basis(network, side.shape[0])
    basis.set_side(side, refactor=False)
    weights = 10 ** np.random.default_rng(seed).uniform(-2, 0, basis.n_arcs)
    basis.select(np.argsort(-weights), -np.sort(-weights), 1e-6)
    assert (basis.basic_variables() < network.n_arcs).all()
    assert_solves(basis, matrix_of(network, side))


@pytest.mark.parametrize(("n_spare", "n_repeated"), [(0, 0), (300, 0), (0, 40), (300, 40)])
def test_dense_fronts_find_the_rank_of_a_mesh_with_spare_columns_and_repeated_rows(
    n_spare, n_repeated
):
    """A diagonally dominant matrix has full rank, and each row made a copy of another costs one."""
    rng, side = np.random.default_rng(n_spare + n_repeated), 14
    path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    matrix = sp.csr_array(sp.kronsum(sp.kronsum(path, path), path))
    matrix.data, size = rng.uniform(-1, 1, matrix.nnz), side**3
    matrix = matrix + 7 * sp.eye_array(size)
    spare = sp.random_array((size, n_spare), density=2 / size, random_state=rng)
    rows, pairs = np.arange(size), rng.choice(size, (2, n_repeated), replace=False)
    rows[pairs[0]] = pairs[1]
    matrix = sp.csc_array(sp.hstack([matrix, spare], "csr")[rows])
    basis = WorkingBasis(size, "lu", size + n_spare)
    assert basis.factorize(matrix.T, 0.0) == size - n_repeated
    with_units = sp.hstack([matrix, -sp.eye_array(size, format="csc")[:, ::-1]], "csc")
    square, right = with_units[:, basis.source], rng.normal(size=size)
    for solve, factored in (basis.solve, square), (basis.solve_transpose, square.T):
        solve(found := SparseVector.from_dense(right))
        assert_allclose(factored @ found.value, right, atol=1e-9 * np.abs(found.value).max())
