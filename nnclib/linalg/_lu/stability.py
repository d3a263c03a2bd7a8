"""Which entries may be pivots.

A pivot is large within its row, which keeps U well conditioned. Choosing a basis from a wide
matrix takes more, since modest factors multiply along a chain of periods. So each row and column
then carries its growth, the product of the multipliers that have reached it. A column that has
grown is avoided as a pivot. A row that has grown beside its entries is nearly a combination of
earlier ones, so its pivot is delayed, and if it never recovers it gets none.
"""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.linalg._lu.factors import PIVOT_THRESHOLD, RANK_TOLERANCE
from nnclib.linalg._sparse import SparseRows

# Among spare columns the threshold is tighter, since it also bounds the entries of inv(B) S.
CHOICE_THRESHOLD = 0.5
# A pivot is delayed while it is below this share of its row's growth. Once only delayed rows are
# left, the share is multiplied by it again.
DELAY = 1e-3
# Its multiples, less their whole parts, are spread evenly and without a period.
GOLDEN_RATIO = 1.618033988749895


class PivotRule(Block):
    """An entry may be a pivot if it is above its row's ``floor`` and, times its column's
    ``weight``, at least ``threshold`` times any other such entry of the row.
    """

    is_wide: bool
    threshold: float
    weight: Floats
    rounding: Floats
    _is_choosing: bool
    _smallest_pivot: float
    _least_pivot: float
    _column_growth: Floats
    # A row's growth is the lesser of two estimates: its largest product of multipliers, which
    # ignores cancellation, and its entry of inv(L) r for an irregular r, which grows with length.
    _row_growth: Floats
    _largest_product: Floats
    _probe: Floats

    def __init__(self, most_rows: int, most_columns: int) -> None:
        by_row = "rounding", "_row_growth", "_largest_product", "_probe"
        self._bind(
            **{name: np.empty(most_rows) for name in by_row},
            **{name: np.empty(most_columns) for name in ("_column_growth", "weight")},
        )

    @kernel
    def start(self, columns: SparseRows, weights: Floats, smallest_pivot: float) -> None:
        """``weights`` is empty, or asks for a well-conditioned choice that favours the heavy."""
        self._is_choosing = len(weights) > 0
        self.is_wide = self._is_choosing or columns.n_rows > columns.n_columns
        self.threshold = CHOICE_THRESHOLD if self.is_wide else PIVOT_THRESHOLD
        self._smallest_pivot = smallest_pivot
        self._least_pivot = max(DELAY * self._is_choosing, smallest_pivot)
        for row in range(columns.n_columns):
            self.rounding[row], self._row_growth[row] = 0.0, 1.0
        for row in range(columns.n_columns * self._is_choosing):
            turns = GOLDEN_RATIO * row * row
            self._largest_product[row], self._probe[row] = 1.0, 4 * (turns - np.floor(turns)) - 2
        for at in range(columns.start[columns.n_rows]):
            row = columns.index[at]
            self.rounding[row] = max(self.rounding[row], RANK_TOLERANCE * abs(columns.value[at]))
        for column in range(columns.n_rows):
            self.weight[column] = weights[column] if self._is_choosing else 1.0
            self._column_growth[column] = 1.0

    @inline_kernel
    def floor(self, row: int) -> float:
        """What a pivot in this row must exceed."""
        return max(self.rounding[row], self._least_pivot * self._row_growth[row])

    @kernel
    def relax(self) -> bool:
        """Lower the floors for the delayed rows. False if they are as low as they go."""
        if not self._least_pivot > max(self._smallest_pivot, RANK_TOLERANCE):
            return False
        self._least_pivot = max(DELAY * self._least_pivot, self._smallest_pivot)
        return True

    @inline_kernel
    def grow_row(self, row: int, multiplier: float, pivot_row: int) -> None:
        """Note that a multiple of the pivot row was taken from a row."""
        if self._is_choosing:
            product = abs(multiplier) * self._largest_product[pivot_row]
            self._largest_product[row] = max(self._largest_product[row], product)
            self._probe[row] -= multiplier * self._probe[pivot_row]
            self._row_growth[row] = min(self._largest_product[row], max(abs(self._probe[row]), 1.0))

    @inline_kernel
    def grow_column(self, column: int, ratio: float, pivot_column: int) -> None:
        """Note an entry of U. A column's weight is what it was given, over its growth."""
        growth = abs(ratio) * self._column_growth[pivot_column]
        if self._is_choosing and growth > self._column_growth[column]:
            self.weight[column] *= self._column_growth[column] / growth
            self._column_growth[column] = growth
