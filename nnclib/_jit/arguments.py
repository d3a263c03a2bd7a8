"""The checks that stand between a Python caller and a kernel's arguments."""

import copy
import itertools
import operator
import typing
from collections.abc import Callable
from types import CodeType
from typing import Annotated, Any, NamedTuple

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


def checking(
    kernel: str, hints: dict[str, Any], entry: Callable[..., Any], *, keeps_apart: bool
) -> tuple[CodeType, dict[str, Any]]:
    """The code and the globals of ``entry`` with named arguments, converted if they must be.

    As with a dataclass's methods, the source is written out. Arrays and blocks that are fit, as
    nearly all are, then cost no call. If it ``keeps_apart``, outputs may not overlap the rest.
    """
    scope: dict[str, Any] = {"_entry": entry, "_ndarray": np.ndarray}
    conditions, passed, overlaps = ["True"], [], _overlaps(hints) if keeps_apart else []
    for name, hint in hints.items():
        scope[f"_to_{name}"], (hint, written) = _converter(kernel, name, hint), unwrap(hint)
        scope[f"_of_{name}"] = np.dtype(ELEMENTS[hint]) if hint in ELEMENTS else hint
        passed.append(f"_to_{name}({name})" if hint in SCALARS else name)
        if hint in ELEMENTS:
            flags = CONTIGUOUS | ALIGNED | WRITEABLE * written
            conditions.append(f"type({name}) is _ndarray and {name}.dtype is _of_{name}")
            conditions.append(f"{name}.ndim == 1 and {name}.flags.num & {flags} == {flags}")
        elif hint not in SCALARS:
            conditions.append(f"isinstance({name}, _of_{name})")
            conditions += [f"not {name}._is_exposed"] * hasattr(hint, "_catch_up")
    for output, other in overlaps:
        conditions.append(f"(_a := {output.source}) is not (_b := {other.source})")
        conditions.append("_a.base is None is _b.base")
    scope["_guarded"] = _keeping_apart(kernel, overlaps, entry) if overlaps else entry
    converted = ", ".join(f"_to_{name}({name})" for name in hints)
    source = f"_entry({', '.join(passed)}) if {' and '.join(conditions)} else _guarded({converted})"
    return eval(f"lambda {', '.join(hints)}: {source}").__code__, scope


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


class _Array(NamedTuple):
    """An argument that is an array, or a block that stands for its one array of values."""

    name: str
    place: int
    field: str | None
    hint: Any
    is_written: bool

    @property
    def source(self) -> str:
        return f"{self.name}.__dict__[{self.field!r}]" if self.field else self.name

    def among(self, args: tuple[Any, ...]) -> Any:
        return args[self.place].__dict__[self.field] if self.field else args[self.place]


def _overlaps(hints: dict[str, Any]) -> list[tuple[_Array, _Array]]:
    """Each output, with each argument whose memory it could share. A method writes its block."""
    arrays = []
    for place, (name, hint) in enumerate(hints.items()):
        hint, written = unwrap(hint)
        if hint in ELEMENTS:
            arrays.append(_Array(name, place, None, hint, written))
        elif hint not in SCALARS and len(fields := hint._public_floats()) == 1:
            arrays.append(_Array(name, place, fields[0], Floats, written or name == "self"))
    return [
        (one, other) if one.is_written else (other, one)
        for one, other in itertools.combinations(arrays, 2)
        if one.hint == other.hint and (one.is_written or other.is_written)
    ]


def _keeping_apart(
    kernel: str, overlaps: list[tuple[_Array, _Array]], entry: Callable[..., Any]
) -> Callable[..., Any]:
    """``entry``, guarded against an output that shares memory with another argument.

    An input is then copied, so the result is right. Anything else is refused.
    """

    def guarded(*args: Any) -> Any:
        for output, other in overlaps:
            a, b = output.among(args), other.among(args)
            if a is b or (not (a.base is None is b.base) and np.may_share_memory(a, b)):
                if other.is_written:
                    raise ValueError(
                        f"{kernel}: {other.name} shares memory with {output.name}; "
                        "pass an array of its own"
                    )
                args = *args[: other.place], copy.copy(args[other.place]), *args[other.place + 1 :]
        return entry(*args)

    return guarded
