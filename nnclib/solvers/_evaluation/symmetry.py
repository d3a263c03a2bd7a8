"""Making a function's Hessians exactly symmetric, which rounding seldom leaves them."""

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseRows, is_symmetric, symmetric_part


class Symmetrizer:
    """Most Hessians keep one pattern, so the place of each entry's mirror image is found once."""

    def __init__(self) -> None:
        self._known: tuple[SparseRows, Ints] | None = None
        self._is_first = True

    def apply(self, matrix: SparseRows) -> SparseRows:
        """``(M + M') / 2``, which may be written over ``matrix``."""
        if self._is_first:
            self._is_first, places = False, matrix.scaled()
            places.value[:] = np.arange(places.nonzeros)
            if _has_pattern(matrix, mirrored := places.transposed()):
                self._known = mirrored, mirrored.value.astype(np.int64)
        if self._known and _average_mirrored(matrix, *self._known):
            return matrix
        return matrix if is_symmetric(matrix) else symmetric_part(matrix)


@kernel
def _has_pattern(matrix: SparseRows, pattern: SparseRows) -> bool:
    differs = 0
    for row in range(pattern.n_rows + 1):
        differs |= matrix.start[row] - pattern.start[row]
    for at in range(0 if differs else pattern.start[pattern.n_rows]):
        differs |= matrix.index[at] - pattern.index[at]
    return differs == 0


@kernel
def _average_mirrored(matrix: SparseRows, pattern: SparseRows, mirror: Ints) -> bool:
    """False, with nothing changed, if the matrix has another pattern."""
    if not _has_pattern(matrix, pattern):
        return False
    value = matrix.value
    for at in range(len(mirror)):
        if mirror[at] > at:
            value[at] = value[mirror[at]] = 0.5 * value[at] + 0.5 * value[mirror[at]]
    return True
