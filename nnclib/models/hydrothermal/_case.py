"""A whole hydrothermal case, checked as it is made."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from nnclib.models.hydrothermal._checks import LARGEST, check, check_size, text_fault
from nnclib.models.hydrothermal._fields import Record
from nnclib.models.hydrothermal._fleet import share_levels
from nnclib.models.hydrothermal._records import (
    Battery,
    Bus,
    Bypass,
    Cut,
    Line,
    Link,
    Market,
    PastRelease,
    Period,
    Plant,
    Pump,
    Renewable,
    ReserveZone,
    Reservoir,
    ThermalUnit,
)
from nnclib.models.hydrothermal._tables import KINDS, Table, Tables

END_SHARE = {"start": 0.0, "mean": 0.5, "end": 1.0}
"""The weight of a period's end volume in the volume that sets the head."""


@dataclass(frozen=True, kw_only=True)
class Case(Record):
    """A system and a horizon. Only ``periods`` and ``buses`` are needed.

    - ``head_volume``: the volume of a period that sets the head: ``start``, ``mean`` or ``end``.
    - ``hydro_reserve``: ``fixed`` counts each plant's capacity with a full reservoir, as the
      paper does. ``available`` counts what the period's head and stored water allow.
    - ``reserve_hours``: how long that water must last. By default, the period's length.
    - ``volume_per_flow_hour``: what a unit of flow fills in an hour. The default is for m3/s
      and hm3.
    - ``base_mva``: the base of resistances and reactances.
    - ``currency``, ``volume_unit``, ``flow_unit``: labels for the output.

    A wrong value raises ``ValueError``, naming the record. Use ``dataclasses.replace`` to change
    a case or a record.

    >>> unit = ThermalUnit(name="coal", p_min=300, p_max=250)
    >>> try:
    ...     Case(periods=[Period()], buses=[Bus(name="town")], thermal=[unit])
    ... except ValueError as error:
    ...     print(error)
    thermal unit coal: p_min 300 is above p_max 250
    """

    name: str = "case"
    description: str = ""
    head_volume: str = "mean"
    hydro_reserve: str = "fixed"
    reserve_hours: float | None = None
    volume_per_flow_hour: float = 0.0036
    base_mva: float = 100.0
    currency: str = "$"
    volume_unit: str = "hm3"
    flow_unit: str = "m3/s"
    periods: Sequence[Period] = field(repr=False)
    buses: Sequence[Bus] = field(repr=False)
    lines: Sequence[Line] = field(default=(), repr=False)
    links: Sequence[Link] = field(default=(), repr=False)
    thermal: Sequence[ThermalUnit] = field(default=(), repr=False)
    renewables: Sequence[Renewable] = field(default=(), repr=False)
    reservoirs: Sequence[Reservoir] = field(default=(), repr=False)
    plants: Sequence[Plant] = field(default=(), repr=False)
    bypasses: Sequence[Bypass] = field(default=(), repr=False)
    pumps: Sequence[Pump] = field(default=(), repr=False)
    history: Sequence[PastRelease] = field(default=(), repr=False)
    cuts: Sequence[Cut] = field(default=(), repr=False)
    markets: Sequence[Market] = field(default=(), repr=False)
    batteries: Sequence[Battery] = field(default=(), repr=False)
    reserve_zones: Sequence[ReserveZone] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for title, kind in KINDS.items():
            given = getattr(self, title)
            rows = tuple(given) if isinstance(given, Iterable) else None
            if rows is None or not all(isinstance(row, kind.record) for row in rows):
                raise TypeError(f"{title} must be a list of {kind.record.__name__} records")
            object.__setattr__(self, title, rows)
        if not (self.periods and self.buses):
            raise ValueError("a case needs at least one period and one bus")
        if self.head_volume not in END_SHARE:
            raise ValueError(f"head_volume is {self.head_volume!r}, but must be start, mean or end")
        if self.hydro_reserve not in ("fixed", "available"):
            wanted = "fixed or available"
            raise ValueError(f"hydro_reserve is {self.hydro_reserve!r}, but must be {wanted}")
        for name in "volume_per_flow_hour", "base_mva", "reserve_hours":
            if (value := getattr(self, name)) is not None and not 1 / LARGEST <= value <= LARGEST:
                raise ValueError(f"{name} is {value:g}, but must be positive")
        for name in "name", "currency", "volume_unit", "flow_unit":
            if fault := text_fault(getattr(self, name)):
                raise ValueError(f"{name} {fault}")
        timed = KINDS.keys() - {"periods", "history", "cuts"}
        check_size(len(self.periods), sum(len(getattr(self, title)) for title in timed))
        check(self._tables, has_fixed_capacity=self.hydro_reserve == "fixed")

    @cached_property
    def _tables(self) -> Tables:
        rows = {title: getattr(self, title) for title in KINDS}
        rows["plants"] = share_levels(self.plants)
        return Tables(**{title: Table(title, rows[title], len(self.periods)) for title in KINDS})
