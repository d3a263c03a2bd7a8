"""One contract for both factorisations, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from nnclib.linalg import Factorization, SparseVector, WorkingBasis

pytestmark = pytest.mark.parametrize("form", Factorization)


def random_matrix(rng, size, density):
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    matrix[np.arange(size), rng.permutation(size)] += rng.choice([-3, 3], size)
    return matrix


def solved(solve, right):
    solve(vector := SparseVector.from_dense(right))
    assert set(np.flatnonzero(vector.value)) <= set(vector.index[: vector.count])
    return vector


def assert_solves(basis, matrix, right):
    for solve, square in (basis.solve, matrix), (basis.solve_transpose, matrix.T):
        found = solved(solve, right).value
        assert_allclose(square @ found, right, atol=1e-9 * max(1, np.abs(found).max()))


@pytest.mark.parametrize(("size", "density"), [(1, 1), (7, 1), (40, 0.06), (150, 0.015), (60, 0.5)])
def test_follows_a_long_sequence_of_updates(form, size, density):
    rng = np.random.default_rng(size)
    matrix = random_matrix(rng, size, density)
    basis, refactorings = WorkingBasis.from_matrix(matrix, form), 0
    for _ in range(500):
        column = rng.normal(size=size) * (rng.random(size) < density)
        column[rng.integers(size)] = 1.0
        assert_solves(basis, matrix, column)
        if rng.random() < 0.8:
            spike = solved(basis.solve, column)
            slot = rng.choice(np.flatnonzero(np.abs(spike.value) > 0.5 * spike.largest()))
            basis.replace_column(slot, spike)
            matrix[:, slot] = column
        else:
            slot, weights = (
                rng.integers(size),
                rng.choice([-1.0, 1.0], size) * (rng.random(size) < 2 / size),
            )
            weights[slot], mixer = -1.0, np.eye(size)
            mixer[slot] = weights
            basis.mix_columns(slot, SparseVector.from_dense(weights))
            matrix = matrix @ mixer
        if basis.is_stale():
            assert basis.factorize(matrix.T, 0.0) == size
            refactorings += 1
    assert refactorings >= 5


def test_a_small_pivot_on_the_diagonal_is_avoided(form):
    matrix = np.array([[1e-18, 1, 0], [1, 1e-18, 1], [0, 1, 1]])
    for rows in [0, 1, 2], [2, 1, 0], [1, 2, 0]:
        assert_solves(WorkingBasis.from_matrix(matrix[rows], form), matrix[rows], np.arange(3.0))


def test_a_permuted_triangle_solves_as_sparsely_as_it_should(form):
    order = np.random.default_rng(0).permutation(2000)
    matrix = sp.block_diag([sp.coo_array([[2.0, 0], [1, 2]])] * 1000, format="csr")[order]
    unit = np.zeros(2000)
    unit[order.argmin()] = 1
    assert solved(WorkingBasis.from_matrix(matrix, form).solve, unit).count == 2


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("n_columns", [5, 12, 30])
def test_any_columns_are_cut_down_or_made_up_to_a_basis(form, seed, n_columns):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 3, (12, n_columns)) * (rng.random((12, n_columns)) < 0.25)
    matrix[3] = matrix[0] - matrix[1]
    basis = WorkingBasis(12, form, n_columns)
    assert basis.factorize(matrix.T, 0.0) == np.linalg.matrix_rank(matrix)
    chosen = np.column_stack(
        [matrix[:, j] if j >= 0 else -np.eye(12)[-1 - j] for j in basis.source]
    )
    assert_solves(basis, chosen, rng.normal(size=12))


def test_a_tiny_pivot_in_an_update_asks_for_refactoring(form):
    basis = WorkingBasis.from_matrix(np.eye(2), form)
    basis.replace_column(0, SparseVector.from_dense([1e-9, 1]))
    assert basis.is_stale()


def test_a_singular_matrix_is_refused(form):
    with pytest.raises(np.linalg.LinAlgError, match="rank 1 of 2"):
        WorkingBasis.from_matrix([[1, 2], [2, 4]], form)
