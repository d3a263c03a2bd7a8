"""The solvers see the symmetric part of whatever Hessians they are given."""

import numpy as np
import pytest

from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.symmetry import Symmetrizer

PATTERNS = {
    "symmetric": ([0, 2, 5, 7], [0, 1, 0, 1, 2, 1, 2]),
    "as many entries elsewhere": ([0, 2, 5, 7], [0, 2, 0, 1, 2, 0, 2]),
    "unsorted": ([0, 2, 5, 7], [1, 0, 2, 1, 0, 2, 1]),
    "repeated": ([0, 3, 5, 7], [0, 1, 1, 0, 0, 2, 2]),
    "triangular": ([0, 3, 5, 6], [0, 1, 2, 1, 2, 2]),
    "empty": ([0, 0, 0, 0], []),
}


@pytest.mark.parametrize("first", PATTERNS)
def test_each_hessian_is_averaged_with_its_transpose_as_the_pattern_changes(first):
    symmetrizer, random = Symmetrizer(), np.random.default_rng(0)
    for name in first, *PATTERNS, first:
        start, index = PATTERNS[name]
        matrix = SparseRows.from_arrays(3, start, np.array(index, int), random.random(len(index)))
        given = matrix.to_scipy().toarray()
        found = symmetrizer.apply(matrix).to_scipy().toarray()
        np.testing.assert_allclose(found, (given + given.T) / 2, rtol=1e-15)
        np.testing.assert_array_equal(found, found.T)
