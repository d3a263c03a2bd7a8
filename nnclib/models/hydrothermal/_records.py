"""The parts of a hydrothermal system. A record is one row of a table in a case folder.

Power is in MW and time in hours. Volumes and water flows are in hm3 and m3/s unless the case
says otherwise. A ``Series`` is one number for the whole horizon or one for each period. None
stands for a field's default, and so for no limit.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cache
from math import inf
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nnclib.models._rows import Floats

Series: TypeAlias = float | Sequence[float] | Floats
Polynomial: TypeAlias = Sequence[float]
"""Coefficients, from the constant term up."""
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


_KINDS: dict[str, tuple[Any, str]] = {
    "str": (_text, "text"),
    "float": (_number, "a number"),
    "bool": (_flag, "true or false"),
    "Series": (lambda v: _numbers(v) if np.ndim(v) else _number(v), "a number, or one a period"),
    "Polynomial": (_numbers, "a list of coefficients"),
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


@dataclass(frozen=True, kw_only=True)
class Period(Record):
    """A step of the horizon, with what the whole system needs in it.

    ``load_factor`` multiplies every bus's load. The two spinning reserves are in MW, and
    ``loss_price`` is the cost of a MWh lost in the lines. ``label`` names it in messages.
    """

    hours: float = 1.0
    label: str | None = None
    load_factor: float = 1.0
    reserve_up: float = 0.0
    reserve_down: float = 0.0
    loss_price: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Bus(Record):
    """A bus or a zone. Load may go unserved only if it has a ``deficit_cost`` per MWh."""

    name: str
    load: Series = 0.0
    deficit_cost: Series = inf


@dataclass(frozen=True, kw_only=True)
class _Branch(Record):
    name: str
    from_bus: str
    to_bus: str
    limit: Series = inf
    flow_min: Series = -inf
    flow_max: Series = inf
    resistance: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Link(_Branch):
    """A transfer that is free of the voltage law: a DC link, or a tie between zones.

    ``limit`` holds both ways. ``flow_min`` and ``flow_max`` count from ``from_bus`` to
    ``to_bus``. ``resistance`` is per unit, and prices the losses.
    """


@dataclass(frozen=True, kw_only=True)
class Line(_Branch):
    """An AC line: a ``Link`` that obeys Kirchhoff's voltage law.

    ``reactance`` is per unit, and may be zero or negative. ``shift_deg`` is a phase shift.
    """

    reactance: float
    shift_deg: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ThermalUnit(Record):
    """A unit that costs ``cost_fixed + cost_linear P + cost_quadratic P^2`` an hour.

    Where ``committed`` is 0 it gives nothing and costs nothing. Ramps are in MW per hour. They
    hold between two committed periods, and from ``p_initial`` if that is given. ``bus`` may be
    left out, here and elsewhere, when the case has only one.
    """

    name: str
    bus: str | None = None
    p_min: Series = 0.0
    p_max: Series = inf
    cost_fixed: Series = 0.0
    cost_linear: Series = 0.0
    cost_quadratic: Series = 0.0
    committed: Series = 1.0
    ramp_up: Series = inf
    ramp_down: Series = inf
    p_initial: float | None = None
    reserve_up_max: Series = inf
    reserve_down_max: Series = inf


@dataclass(frozen=True, kw_only=True)
class Renewable(Record):
    """Generation that is given, not scheduled."""

    name: str
    bus: str | None = None
    power: Series


@dataclass(frozen=True, kw_only=True)
class Reservoir(Record):
    """A store of water. Its outflow, discharge plus spill, takes ``travel_h`` to ``downstream``.

    Volume limits hold at the end of each period. ``v_final`` fixes the last volume, and
    ``v_final_min`` is a floor under it. ``water_value`` is the worth of a unit of volume left at
    the end, here or on its way here. ``spill_cost`` is also per unit of volume.
    """

    name: str
    v_initial: float
    v_min: Series = 0.0
    v_max: Series = inf
    v_final: float | None = None
    v_final_min: float = 0.0
    water_value: float = 0.0
    inflow: Series = 0.0
    downstream: str | None = None
    travel_h: float = 0.0
    spill_max: Series = inf
    spill_cost: Series = 0.0
    outflow_min: Series = 0.0
    outflow_max: Series = inf


@dataclass(frozen=True, kw_only=True)
class Plant(Record):
    """The turbines of a reservoir. With discharge q, spill s and volume v, they give::

        gross = forebay(v) - tailrace(q + s if spill_raises_tailrace else q)
        head  = gross (1 - loss_pct / 100) - loss_m - loss_quadratic q^2
        P     = productivity efficiency(q) q head
                + c_vv v^2 + c_qq q^2 + c_vq v q + c_v v + c_q q + c_0

    Most plants use only the first line of P or only the second. In a period with a ``q_max``
    of 0 the plant is out of service.
    """

    reservoir: str
    bus: str | None = None
    q_min: Series = 0.0
    q_max: Series = inf
    p_min: Series = -inf
    p_max: Series = inf
    productivity: float = 0.0
    forebay: Polynomial = ()
    tailrace: Polynomial = ()
    efficiency: Polynomial = (1.0,)
    loss_pct: float = 0.0
    loss_m: float = 0.0
    loss_quadratic: float = 0.0
    spill_raises_tailrace: bool = False
    c_vv: float = 0.0
    c_qq: float = 0.0
    c_vq: float = 0.0
    c_v: float = 0.0
    c_q: float = 0.0
    c_0: float = 0.0


@dataclass(frozen=True, kw_only=True)
class _Conduit(Record):
    name: str
    from_reservoir: str
    to_reservoir: str | None = None
    q_min: Series = 0.0
    q_max: Series = inf
    travel_h: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Bypass(_Conduit):
    """A second outlet of a reservoir. With no ``to_reservoir``, its water leaves the system."""


@dataclass(frozen=True, kw_only=True)
class Pump(_Conduit):
    """Moves water, uphill too, and draws ``mw_per_flow`` times its flow from a bus."""

    bus: str | None = None
    mw_per_flow: float


@dataclass(frozen=True, kw_only=True)
class PastRelease(Record):
    """A flow that left a reservoir, bypass or pump before hour 0, and may still be on its way."""

    source: str
    start_h: float
    end_h: float
    flow: float


@dataclass(frozen=True, kw_only=True)
class Cut(Record):
    """Future cost is at least ``constant - sum(values[reservoir] * final water)``."""

    name: str
    constant: float
    values: Weights
