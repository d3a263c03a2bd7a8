"""Records as columns of arrays, and errors that point at one record."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nnclib.models._rows import Flags, Floats, Ints, RowError
from nnclib.models.hydrothermal import _records as records
from nnclib.models.hydrothermal._fields import columns, folded

NONE = -1
"""The index of what is not there. As a node, it is the outside."""


class Kind(NamedTuple):
    """A type of record, what messages call it, and the field that names it."""

    record: type
    noun: str
    key: str | None = "name"


KINDS = {
    "periods": Kind(records.Period, "period", None),
    "reserve_zones": Kind(records.ReserveZone, "reserve zone"),
    "buses": Kind(records.Bus, "bus"),
    "lines": Kind(records.Line, "line"),
    "links": Kind(records.Link, "link"),
    "thermal": Kind(records.ThermalUnit, "thermal unit"),
    "renewables": Kind(records.Renewable, "renewable"),
    "markets": Kind(records.Market, "market"),
    "batteries": Kind(records.Battery, "battery"),
    "reservoirs": Kind(records.Reservoir, "reservoir"),
    "plants": Kind(records.Plant, "plant"),
    "bypasses": Kind(records.Bypass, "bypass"),
    "pumps": Kind(records.Pump, "pump"),
    "history": Kind(records.PastRelease, "past release", None),
    "cuts": Kind(records.Cut, "cut"),
}


class CaseError(RowError):
    """A wrong record. ``fields`` and ``period`` (from 0) let a reader find a cell of a series."""

    subject = ""
    fields: tuple[str, ...] = ()
    period: int | None = None

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause}" if self.subject else self.cause


class Table:
    """The records of one kind.

    ``table[field]`` is periods by records for a series, powers by records for a polynomial, and
    the number of points for a curve.
    """

    def __init__(self, title: str, rows: Sequence[Any], n_periods: int) -> None:
        self.title, self.kind, self.rows, self.n_periods = title, KINDS[title], rows, n_periods
        self.columns = columns(self.kind.record)
        key = self.kind.key
        self.names: list[str] = self.values(key) if key else [str(n + 1) for n in range(len(rows))]
        if title == "plants":
            self.names = [row.name or row.reservoir for row in rows]
        self._arrays: dict[str, Floats] = {}
        self._found: dict[str, Ints] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, field: str) -> Floats:
        if field not in self._arrays:
            self._arrays[field] = self._gather(field)
        return self._arrays[field]

    def values(self, field: str) -> list[Any]:
        """A field of each record, as it stands."""
        return [getattr(row, field) for row in self.rows]

    def _gather(self, field: str) -> Floats:
        values, kind = self.values(field), self.columns[field].kind
        if kind == "Polynomial":
            array = np.zeros((max([1, *map(len, values)]), len(self)))
            for row, value in enumerate(values):
                array[: len(value), row] = value
            return array
        if kind == "Points":
            return np.array([*map(len, values)], dtype=float)
        if kind != "Series":
            return np.array(values, dtype=float)
        if not any(isinstance(value, tuple) for value in values):
            return np.broadcast_to(np.array(values, dtype=float), (self.n_periods, len(self)))
        array = np.empty((self.n_periods, len(self)))
        for row, value in enumerate(values):
            if isinstance(value, tuple) and len(value) != self.n_periods:
                raise self.error(row, f"{field} has {len(value)} values for {len(array)} periods")
            array[:, row] = value
        return array

    @cached_property
    def position(self) -> dict[str, int]:
        """The row of each folded name."""
        return {folded(name): row for row, name in enumerate(self.names)}

    def find(self, field: str, target: "Table") -> Ints:
        """The row of ``target`` that each record's field names, or ``NONE`` where it is empty."""
        if field not in self._found:
            self._found[field] = self._find(field, target)
        return self._found[field]

    def _find(self, field: str, target: "Table") -> Ints:
        found = np.full(len(self), NONE)
        for row, name in enumerate(self.values(field)):
            if name is not None:
                found[row] = self.look_up(row, field, name, target)
            elif field == "bus":
                if len(target) > 1:
                    raise self.error(row, f"bus is empty, but the case has {len(target)} buses")
                found[row] = 0
        return found

    def look_up(self, row: int, field: str, name: str, target: "Table") -> int:
        """The row of ``target`` with this name."""
        if (found := target.position.get(folded(name))) is None:
            hint = suggestion(name, target.names)
            raise self.error(row, f"{field} {name!r:.60} is not a known {target.kind.noun}{hint}")
        return found

    def error(self, row: int, cause: str, *fields: str) -> CaseError:
        """The error for one record."""
        error = CaseError(self.title, row, cause)
        error.fields = fields
        error.subject = f"{self.kind.noun} {self.names[row]:.60}"
        return error

    def require(self, holds: Flags | np.bool_, cause: str, *fields: str) -> None:
        """Refuse the first place where ``holds`` is false. Each field and its value fill a {}."""
        if holds.all():
            return
        holds = np.atleast_2d(holds)
        row, period = map(int, np.argwhere(~holds.T)[0])
        varies = any(isinstance(getattr(self.rows[row], field), tuple) for field in fields)
        values = (np.broadcast_to(self[field], (self.n_periods, len(self))) for field in fields)
        shown = (f"{f} {v[period, row]:.15g}" for f, v in zip(fields, values, strict=True))
        error = self.error(row, cause.format(*shown) + f" in period {period + 1}" * varies)
        error.fields, error.period = fields, period
        raise error


class Tables(NamedTuple):
    """Every table of a case."""

    periods: Table
    reserve_zones: Table
    buses: Table
    lines: Table
    links: Table
    thermal: Table
    renewables: Table
    markets: Table
    batteries: Table
    reservoirs: Table
    plants: Table
    bypasses: Table
    pumps: Table
    history: Table
    cuts: Table

    @property
    def hours(self) -> Floats:
        """The length of each period, as a column."""
        return self.periods["hours"][:, None]

    @property
    def load(self) -> Floats:
        """The MW at each bus in each period."""
        return self.buses["load"] * self.periods["load_factor"][:, None]

    @property
    def site(self) -> Ints:
        """The reservoir of each plant."""
        return self.plants.find("reservoir", self.reservoirs)

    @property
    def is_running(self) -> Flags:
        """Whether each plant is in service in each period."""
        return (self.plants["q_max"] > 0) & (self.plants["committed"] == 1)

    @property
    def zone(self) -> Ints:
        """The reserve zone of each bus, or ``NONE``."""
        zone = self.buses.find("reserve_zone", self.reserve_zones).copy()
        for name, row in self.reserve_zones.position.items():
            if (bus := self.buses.position.get(name)) is not None and zone[bus] == NONE:
                zone[bus] = row
        return zone

    def holds_reserve(self, way: str, table: Table) -> Flags:
        """Whether each record's ``up`` or ``down`` reserve counts towards some requirement."""
        is_held = (self.periods[f"reserve_{way}"][:, None] > 0).repeat(len(table), axis=1)
        if len(self.reserve_zones):
            zone = self.zone[table.find("bus", self.buses)]
            is_held |= (self.reserve_zones[f"reserve_{way}"][:, zone] > 0) & (zone != NONE)
        return is_held

    def by_reservoir(self, values: Floats) -> Floats:
        """The sums over each reservoir's plants, from an array of periods by plants."""
        total = np.zeros((len(values), len(self.reservoirs)))
        np.add.at(total.T, self.site, values.T)
        return total

    def period_name(self, first: int, last: int | None = None) -> str:
        """What messages call a period, or a run of them, counted from 0."""
        last = first if last is None else last
        hours, ends = self.periods["hours"], sorted({first, last})
        labels = [self.periods.rows[period].label for period in ends]
        numbers = "s" * (len(ends) - 1) + " " + " to ".join(str(period + 1) for period in ends)
        if all(labels):
            return f"period{numbers} ({' to '.join(labels)})"
        if (hours == 1).all():
            return f"hour{numbers}"
        return f"period{numbers} (hours {hours[:first].sum():g} to {hours[: last + 1].sum():g})"


def suggestion(word: str, choices: Sequence[str]) -> str:
    """The end of a message that offers the closest choice, if one is close."""
    from difflib import get_close_matches

    spelling = {folded(choice): choice for choice in choices}
    close = get_close_matches(folded(word)[:200], spelling, n=1)
    return f"; did you mean {spelling[close[0]]!r}?" if close else ""
