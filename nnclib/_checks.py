"""Turn a caller's input into arrays of the one float and one index type, or say what is wrong."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# Unsigned indices spare the hottest loops Numba's test for a negative index.
Offsets = NDArray[np.uint32]


def as_floats(
    name: str, values: ArrayLike, size: int | None = None, *, infinite: bool = False
) -> Floats:
    """Copy ``values`` into a vector. With ``size`` given, a scalar is repeated."""
    array = as_numbers(name, values).astype(np.float64)
    if array.ndim == 0 and size is not None:
        array = np.full(size, array)
    _require_vector(name, array, size)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if np.count_nonzero(bad):
        at = int(bad.argmax())
        wanted = "a number" if infinite else "a finite number"
        raise ValueError(f"{name}[{at}] is {array[at]}, but must be {wanted}")
    return array


def as_indices(name: str, values: ArrayLike, low: int, high: int, size: int | None = None) -> Ints:
    """Copy ``values`` into a vector of whole numbers in ``low .. high - 1``."""
    array = as_numbers(name, values)
    _require_vector(name, array, size)
    if low == 0:
        refuse_mask(name, array)
    bad = (array < low) | (array >= high)
    if array.dtype.kind == "f":
        bad |= array != np.floor(array)
    if np.count_nonzero(bad):
        at = int(bad.argmax())
        raise ValueError(
            f"{name}[{at}] is {array[at]}, but must be a whole number from {low} to {high - 1}"
        )
    return array.astype(np.int64)


def refuse_mask(name: str, array: NDArray[Any]) -> None:
    """Booleans given for indices would pass as 0 and 1."""
    if array.dtype.kind == "b":
        raise ValueError(f"{name} must hold indices, not a mask: pass np.flatnonzero(mask)")


def as_numbers(name: str, values: Any) -> NDArray[Any]:
    """View ``values`` as an array of real numbers, of any shape."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and not any(value is None for value in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not values of type {array.dtype}")
    return array


def require_output(name: str, array: Any, size: int) -> Floats:
    """Refuse what cannot receive ``size`` floats in place."""
    if type(array) is not np.ndarray or array.dtype != np.float64 or not array.flags.carray:
        raise TypeError(f"{name} is written to: pass a contiguous NumPy vector of float64")
    _require_vector(name, array, size)
    return array


def require_ordered(lower: Floats, upper: Floats, describe: Any) -> None:
    """Refuse bounds that no number satisfies. ``describe(i)`` names entry ``i``."""
    bad = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if np.count_nonzero(bad):
        at = int(bad.argmax())
        relation = "is above" if lower[at] > upper[at] else "leaves no finite value up to"
        raise ValueError(
            f"{describe(at)}: lower bound {lower[at]:g} {relation} upper bound {upper[at]:g}"
        )


def _require_vector(name: str, array: NDArray[Any], size: int | None) -> None:
    if array.ndim != 1 or (size is not None and len(array) != size):
        wanted = "be one-dimensional" if size is None else f"have shape ({size},)"
        raise ValueError(f"{name} has shape {array.shape}, but must {wanted}")
