"""Building, comparing and measuring sparse matrices, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp

from nnclib.linalg import (
    SparseLDL,
    SparseRows,
    add_matrices,
    copy_rows,
    is_symmetric,
    largest_magnitude,
    minimum_degree,
    require_finite,
    row_maxima,
    stack_rows,
    symmetric_part,
    typical_magnitude,
)


def dense(matrix):
    return matrix.to_scipy().toarray()


def with_repeats(rng, size, count):
    """Unsorted rows, in which places recur."""
    start = np.sort(np.append(rng.integers(0, count + 1, size - 1), [0, count]))
    parts = rng.normal(size=count), rng.integers(0, size, count), start
    return SparseRows(sp.csr_array(parts, (size, size)))


@pytest.mark.parametrize("seed", range(20))
def test_sums_stacks_and_scalings_match_dense_ones(seed):
    rng = np.random.default_rng(seed)
    one, other = with_repeats(rng, 5, 30), with_repeats(rng, 3, 4)
    a, b, (left, right) = dense(one), np.pad(dense(other), (0, 2)), rng.normal(size=(2, 5))
    assert np.allclose(dense(add_matrices([one, other, a], 5)), 2 * a + b)
    assert np.allclose(dense(stack_rows([other, one], 5)), np.vstack([b[:3], a]))
    assert np.allclose(dense(one.scaled(left, right)), left[:, None] * a * right)
    assert np.allclose(dense(one.scaled(None, right)), a * right)
    assert np.array_equal(dense(SparseRows.diagonal(left)), np.diag(left))
    assert np.array_equal(dense(one), a)
    half = symmetric_part(one)
    assert np.allclose(dense(half), (a + a.T) / 2)
    assert len(half.value) == half.nonzeros
    assert is_symmetric(half)
    assert not is_symmetric(one)


def test_symmetry_is_exact_at_any_size_and_scale():
    size = 70_000
    for row, column in (0, 65_536), (1, 2), (size - 1, 3):
        lone = sp.csr_array(([1e-30], ([row], [column])), (size, size))
        assert not is_symmetric(sp.eye_array(size) + lone)
        assert is_symmetric(sp.eye_array(size) + lone + lone.T)
    assert is_symmetric(sp.csr_array(([1.0, 2, 3, 0], [1, 1, 0, 0], [0, 2, 3, 4]), (3, 3)))
    assert not is_symmetric(np.zeros((2, 3)))


def test_a_partly_filled_matrix_is_a_valid_one():
    out = SparseRows.allocate(4, 2, 3)
    assert copy_rows([[1, 2], [3, 4]], 1, out, 1) == 2
    assert dense(out).tolist() == [[0, 0], [1, 2], [0, 0], [0, 0]]


def test_magnitudes():
    values = np.random.default_rng(0).lognormal(0, 3, 500)
    assert largest_magnitude(-values) == values.max()
    assert typical_magnitude(values) == pytest.approx(np.exp(np.log(values).mean()), rel=0.07)
    row_maxima([[1, -5], [0, 0]], out := np.ones(2))
    assert out.tolist() == [5, 0]


def test_the_order_leaves_an_arrow_unfilled():
    arrow = np.eye(9)
    arrow[0] = arrow[:, 0] = 1
    assert SparseLDL(arrow, minimum_degree(arrow)).nonzeros == 8
    assert minimum_degree(np.ones((9, 9)), 1) is None


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: SparseRows.allocate(-1, 2, 0), "cannot hold"),
        (lambda: SparseRows.diagonal(np.eye(2)), "one-dimensional"),
        (lambda: SparseRows(np.eye(2)).scaled([1]), "each row"),
        (lambda: SparseRows(np.eye(2)).scaled(None, [1]), "each column"),
        (lambda: add_matrices([np.eye(3)], 2), "larger"),
        (lambda: stack_rows([np.eye(3)], 2), "last column"),
        (lambda: copy_rows(np.eye(2), 3, SparseRows.allocate(9, 2, 9), 0), "out of range"),
        (lambda: copy_rows(np.eye(2), 2, SparseRows.allocate(2, 2, 9), 1), "out of range"),
        (lambda: copy_rows(np.eye(2), 2, SparseRows.allocate(2, 2, 1), 0), "no room"),
        (lambda: copy_rows(np.eye(2), 2, np.eye(2), 0), "must be a SparseRows"),
        (lambda: symmetric_part(np.ones((2, 3))), "not square"),
        (lambda: minimum_degree(np.ones((2, 3))), "not square"),
        (lambda: row_maxima(np.eye(3), np.empty(2)), "each row"),
        (lambda: require_finite("T", [[0, 1], [np.nan, 0]]), r"T\[1, 0\] is nan"),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises((ValueError, IndexError, TypeError), match=message):
        misuse()


def test_compressed_rows_are_copied_and_checked():
    start, index, value = np.array([0, 1, 3]), np.array([2, 0, 1]), np.array([5.0, 6.0, 7.0])
    matrix = SparseRows.from_arrays(3, start, index, value)
    value[:] = 0.0
    assert matrix.to_scipy().toarray().tolist() == [[0, 0, 5], [6, 7, 0]]
    for bad in (2, start, index, value), (3, [0, 2, 4], index, value), (3, start, index, [1.0]):
        with pytest.raises(ValueError, match="no compressed rows"):
            SparseRows.from_arrays(*bad)
