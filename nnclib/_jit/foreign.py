"""Calling C functions, such as those of SciPy's BLAS, from kernels that can still be cached."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic


def blas_address(name: str) -> int:
    """Where a routine of SciPy's BLAS is in this process."""
    return get_cython_function_address("scipy.linalg.cython_blas", name)


@intrinsic
def call_address(_: Any, function: Any, pointers: Any) -> Any:
    """Call the C function at an address, with a tuple of addresses."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte] * len(pointers))
        values = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        callee = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(callee, [builder.inttoptr(value, byte) for value in values])

    return types.none(function, pointers), build
