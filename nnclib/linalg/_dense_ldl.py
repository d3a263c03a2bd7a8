"""Dense LDL' without pivoting, for the full corner in which a sparse factor ends."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from nnclib.linalg._block import Block, Offsets
from nnclib.linalg._checks import Floats
from nnclib.linalg._jit import FloatsOut, inline_kernel, kernel

# BLAS does about this many multiplications in the time that sparse code does one.
DENSE_SPEED = 12.0
# Columns are updated in panels of these widths: the wide suits BLAS, the narrow is done by hand.
WIDE, NARROW = 128, 8
# A pivot this far below the terms that made it has lost every digit, and with them its sign.
LOST_PIVOT = 1e-14


@inline_kernel
def sound_pivot(pivot: float, terms: float) -> float:
    """The pivot or, if it is lost in the rounding of ``terms``, that rounding with their sign."""
    return LOST_PIVOT * terms if abs(pivot) <= LOST_PIVOT * abs(terms) else pivot


@intrinsic
def _call(_: Any, function: Any, pointers: Any) -> Any:
    """Call the C function at an address, with a tuple of addresses."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte] * len(pointers))
        values = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        callee = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(callee, [builder.inttoptr(value, byte) for value in values])

    return types.none(function, pointers), build


class DenseLDL(Block):
    """Factors the lower triangle in ``entries``, stored by rows, in place.

    ``terms`` holds the size of what went into each diagonal entry, signed as its pivot should be.
    """

    size: int
    entries: Floats
    terms: Floats
    pivots: Floats
    _scaled: Floats
    _gemm: int
    _integers: Offsets
    _factors: Floats

    def __init__(self, size: int) -> None:
        letters = [int.from_bytes(4 * letter) for letter in (b"T", b"N")]
        self.__setstate__(
            {
                "size": size,
                "entries": np.zeros(size * size),
                "terms": np.zeros(size),
                "pivots": np.ones(size),
                "_scaled": np.empty(WIDE * size),
                "_integers": np.array([*letters, 0, 0, 0, size], np.uint32),
                "_factors": np.array([-1.0, 1.0]),
            }
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        gemm = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
        self._bind(**fields | {"_gemm": gemm})

    @kernel
    def factorize(self) -> None:
        """Factor in ``size**3 / 6`` multiplications, nearly all of them by BLAS."""
        size, entries = self.size, self.entries
        for panel in range(0, size, WIDE):
            self._update(panel, min(panel + WIDE, size), 0)
            for first in range(panel, min(panel + WIDE, size), NARROW):
                last = min(first + NARROW, size)
                self._update(first, last, panel)
                for row in range(first, size):
                    base = row * size
                    for column in range(first, min(last, row + 1)):
                        entry = entries[base + column]
                        for k in range(first, column):
                            entry -= entries[base + k] * self.pivots[k] * entries[column * size + k]
                        if column == row:
                            self.pivots[row] = sound_pivot(entry, self.terms[row])
                        else:
                            entries[base + column] = multiplier = entry / self.pivots[column]
                            self.terms[row] += np.copysign(multiplier * entry, self.terms[row])

    @kernel
    def _update(self, first: int, last: int, since: int) -> None:
        """Take columns ``since`` to ``first`` of the factor out of those from there to ``last``."""
        size, depth, integers = self.size, first - since, self._integers
        if depth == 0:
            return
        for row in range(first, last):
            scaled, source = (
                self._scaled[(row - first) * depth :],
                self.entries[row * size + since :],
            )
            for k in range(depth):
                scaled[k] = source[k] * self.pivots[since + k]
        integers[2], integers[3], integers[4] = last - first, size - first, depth
        at, rows = (
            np.int64(integers.ctypes.data),
            np.int64(self.entries.ctypes.data) + 8 * first * size,
        )
        factors, left = np.int64(self._factors.ctypes.data), np.int64(self._scaled.ctypes.data)
        shape = at, at + 4, at + 8, at + 12, at + 16
        operands = left, at + 16, rows + 8 * since, at + 20
        _call(self._gemm, (*shape, factors, *operands, factors + 8, rows + 8 * first, at + 20))

    @kernel
    def solve(self, vector: FloatsOut) -> None:
        """Overwrite ``b`` with the solution."""
        for row in range(self.size):
            total, line = vector[row], self.entries[row * self.size :]
            for column in range(row):
                total -= line[column] * vector[column]
            vector[row] = total
        for row in range(self.size):
            vector[row] /= self.pivots[row]
        for row in range(self.size - 1, 0, -1):
            entry, line = vector[row], self.entries[row * self.size :]
            for column in range(row):
                vector[column] -= line[column] * entry
