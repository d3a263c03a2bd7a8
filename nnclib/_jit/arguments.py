"""The checks that stand between a Python caller and a kernel's arguments."""

import copy
import itertools
import operator
import typing
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from nnclib._checks import Flags, Floats, Ints, Offsets, as_indices, as_numbers, refuse_mask

SCALARS = int, float, bool
ELEMENTS: dict[Any, Any] = {Floats: np.float64, Ints: np.int64, Offsets: np.uint32, Flags: np.bool_}
# The bits of an array's flags, as NumPy's C interface fixes them.
CONTIGUOUS, ALIGNED, WRITEABLE = 0x1, 0x100, 0x400


def unwrap(hint: Any) -> tuple[Any, bool]:
    """An argument's type, and whether the kernel writes to it."""
    written = typing.get_origin(hint) is Annotated
    return hint.__origin__ if written else hint, written


def checking(kernel: str, hints: dict[str, Any], entry: Callable[..., Any]) -> Callable[..., Any]:
    """``entry`` as a function with named arguments, each of which is converted if it must be.

    As with a dataclass's methods, the source is written out. An argument that is fit already,
    as nearly all are, then costs no call.
    """
    scope: dict[str, Any] = {"_entry": entry, "_ndarray": np.ndarray}
    arguments = []
    for name, hint in hints.items():
        scope[f"_to_{name}"], (hint, written) = _converter(kernel, name, hint), unwrap(hint)
        scope[f"_of_{name}"] = np.dtype(ELEMENTS[hint]) if hint in ELEMENTS else hint
        is_fit = f"type({name}) is _of_{name}"
        if hint in ELEMENTS:
            flags = CONTIGUOUS | ALIGNED | WRITEABLE * written
            is_fit = f"type({name}) is _ndarray and {name}.dtype is _of_{name}"
            is_fit += f" and {name}.ndim == 1 and {name}.flags.num & {flags} == {flags}"
        elif hasattr(hint, "_catch_up"):
            is_fit += f" and not {name}._is_exposed"
        arguments.append(f"{name} if {is_fit} else _to_{name}({name})")
    return eval(f"lambda {', '.join(hints)}: _entry({', '.join(arguments)})", scope)


def _converter(kernel: str, argument: str, hint: Any) -> Callable[[Any], Any]:
    """A function that gives a value the argument's type, or says why it cannot."""
    if hint in SCALARS:
        return operator.index if hint is int else hint
    name, (hint, written) = f"{kernel}: {argument}", unwrap(hint)
    element = ELEMENTS.get(hint)
    dtype = np.dtype(element)

    def block(value: Any) -> Any:
        if isinstance(value, hint):
            if value._is_exposed:
                value._catch_up(kernel)
            return value
        if written or not hasattr(hint, "_coerce"):
            raise TypeError(f"{name} must be a {hint.__name__}, not {type(value).__name__}")
        return hint._coerce(name, value)

    def array(value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype == dtype and value.ndim == 1:
            flags = value.flags
            if flags.c_contiguous and flags.aligned and (flags.writeable or not written):
                return value
        if written:
            raise TypeError(f"{name} is written to: pass a contiguous NumPy vector of {dtype}")
        value = as_numbers(name, value)
        if value.ndim != 1:
            raise ValueError(f"{name} has shape {value.shape}, but must be one-dimensional")
        if element is np.int64 and value.dtype.kind in "fb":
            refuse_mask(name, value)
            return as_indices(name, value, -(2**62), 2**62)
        return value.astype(dtype)

    return block if element is None else array


def keeping_apart(
    kernel: str, hints: dict[str, Any], entry: Callable[..., Any]
) -> Callable[..., Any]:
    """``entry``, guarded against an output that shares memory with another argument.

    An input is then copied, so the result is right. Anything else is refused. A method may both
    read and write its own block, and a block stands for its array of values, if it has just one.
    """
    names, arrays, pairs = list(hints), [], []
    for place, (name, hint) in enumerate(hints.items()):
        hint, written = unwrap(hint)
        if hint in ELEMENTS:
            arrays.append((written, place, None, hint))
        elif hint not in SCALARS and len(fields := hint._public_floats()) == 1:
            arrays.append((written or name == "self", place, fields[0], Floats))
    for one, other in itertools.combinations(arrays, 2):
        if one[3] == other[3] and (one[0] or other[0]):
            output, rest = (one, other) if one[0] else (other, one)
            pairs.append((*output[1:3], *rest[1:3], rest[0]))

    def guarded(*args: Any) -> Any:
        for first, first_field, second, second_field, both_written in pairs:
            a = args[first].__dict__[first_field] if first_field else args[first]
            b = args[second].__dict__[second_field] if second_field else args[second]
            if a is b or (not (a.base is None is b.base) and np.may_share_memory(a, b)):
                if both_written:
                    raise ValueError(
                        f"{kernel}: {names[second]} shares memory with {names[first]}; "
                        "pass an array of its own"
                    )
                args = *args[:second], copy.copy(args[second]), *args[second + 1 :]
        return entry(*args)

    return guarded if pairs else entry
