"""The kinds of value that a record's fields hold, and how they are copied in."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nnclib.models._rows import Floats

Series: TypeAlias = float | Sequence[float] | Floats
Polynomial: TypeAlias = Sequence[float]
"""Coefficients, from the constant term up."""
Points: TypeAlias = Sequence[Sequence[float]]
"""The (x, y) pairs of a tabulated curve, in any order."""
Weights: TypeAlias = Mapping[str, float]


class Column(NamedTuple):
    """A field of a record: its type without ``| None``, and its default or ``MISSING``."""

    kind: str
    default: Any

    @property
    def is_required(self) -> bool:
        """Whether it has no default."""
        return self.default is MISSING


@cache
def columns(record: type) -> dict[str, Column]:
    """The fields of a type of record. The checks and the file format both follow from these."""
    return {f.name: Column(str(f.type).removesuffix(" | None"), f.default) for f in fields(record)}


def clean(text: str) -> str:
    """Text with single spaces and composed accents."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def folded(name: str) -> str:
    """The form in which names are compared."""
    return clean(name).casefold()


def _number(value: Any) -> float:
    if not isinstance(value, float | Real | np.bool_):
        raise TypeError
    return float(value)


def _text(value: Any) -> str:
    if not isinstance(value, str | Integral):
        raise TypeError
    return clean(str(value))


def _flag(value: Any) -> bool:
    return bool([False, True].index(value))


def _numbers(value: Any) -> tuple[float, ...]:
    array = np.asarray(value)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise TypeError
    return tuple(array.astype(float).tolist())


def _points(value: Any) -> tuple[tuple[float, float], ...]:
    return tuple(sorted((_number(x), _number(y)) for x, y in value))


_KINDS: dict[str, tuple[Any, str]] = {
    "str": (_text, "text"),
    "float": (_number, "a number"),
    "bool": (_flag, "true or false"),
    "Series": (lambda v: _numbers(v) if np.ndim(v) else _number(v), "a number, or one a period"),
    "Polynomial": (_numbers, "a list of coefficients"),
    "Points": (_points, "a list of (x, y) pairs"),
    "Weights": (lambda v: {_text(k): _number(v[k]) for k in v}, "a number for each name"),
}


@dataclass(frozen=True, kw_only=True)
class Record:
    """Copies its fields into plain values. ``Case`` checks what they say."""

    def __post_init__(self) -> None:
        record: type = type(self)
        for name, column in columns(record).items():
            value = getattr(self, name)
            if value is column.default or column.kind not in _KINDS:
                continue
            convert, wanted = _KINDS[column.kind]
            try:
                is_default = value is None and not column.is_required
                object.__setattr__(self, name, column.default if is_default else convert(value))
            except (TypeError, ValueError, IndexError, OverflowError):
                raise TypeError(
                    f"{type(self).__name__}'s {name} is {value!r:.60}, but must be {wanted}"
                ) from None
