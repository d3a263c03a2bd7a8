"""Roads, trips, and the time that a link takes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnclib.models._rows import Flags, Floats, as_ids, require

_COLUMNS = {
    "link": ("tail", "head", "capacity", "free_flow_time", "b", "power", "length", "toll"),
    "trip": ("origin", "destination", "trips"),
}
_NODES = "tail", "head", "origin", "destination"

# A power below 1 has infinite slope at no flow. Slopes are taken no nearer than this to it.
LEAST_LOAD = 1e-12


@dataclass(frozen=True, kw_only=True, eq=False)
class TrafficCase:
    """Links from ``tail`` to ``head``, and ``trips`` from ``origin`` to ``destination``.

    Nodes are any whole numbers, and those below ``first_thru_node`` can only start or end a
    route. With flow x, a link takes ``free_flow_time * (1 + b * (x / capacity) ** power)``, to
    which drivers add ``toll_factor * toll + distance_factor * length``. Each column is a
    sequence, or one number for all rows, and is checked and kept as an array.

    A link whose ``free_flow_time`` is infinite is closed, and any other number of its that could
    not be used becomes 0.
    """

    tail: Any = field(repr=False)
    head: Any = field(repr=False)
    capacity: Any = field(repr=False)
    free_flow_time: Any = field(repr=False)
    b: Any = field(default=0.15, repr=False)
    power: Any = field(default=4.0, repr=False)
    length: Any = field(default=0.0, repr=False)
    toll: Any = field(default=0.0, repr=False)
    origin: Any = field(repr=False)
    destination: Any = field(repr=False)
    trips: Any = field(repr=False)
    first_thru_node: int = 0
    toll_factor: float = 0.0
    distance_factor: float = 0.0

    def __post_init__(self) -> None:
        for table, names in _COLUMNS.items():
            size = next((np.size(v) for name in names if np.ndim(v := getattr(self, name))), 1)
            is_closed = np.zeros(size, dtype=bool)
            if table == "link":
                is_closed = as_column("free_flow_time", self.free_flow_time, size) == np.inf
            for name in names:
                values: Any = as_column(name, getattr(self, name), size)
                if name not in (*_NODES, "free_flow_time"):
                    values[is_closed & ~(np.isfinite(values) & (values >= 0))] = 0.0
                is_known = np.isfinite(values) | is_closed
                require(table, is_known, name + " is {}, but must be finite", values)
                require(table, (values >= 0) | (name == "toll"), name + " {} is negative", values)
                values = as_ids(table, name, values) if name in _NODES else values
                values.flags.writeable = False
                object.__setattr__(self, name, values)
        for name in "toll_factor", "distance_factor":
            if not np.isfinite(getattr(self, name)):
                raise ValueError(f"{name} is {getattr(self, name)}, but must be finite")
        is_constant = (self.free_flow_time == 0) | (self.b == 0) | (self.power == 0) | ~self.is_open
        require("link", is_constant | (self.capacity > 0), "capacity is 0, but must be positive")
        cost = TravelTimes(self).least + fixed_costs(self)
        require(
            "link",
            ~self.is_open | (cost >= 0),
            "time, toll and distance add up to {}, a negative cost",
            cost,
        )
        is_idle = (self.trips == 0) | (self.origin == self.destination)
        for zone in self.origin, self.destination:
            is_known = np.isin(zone, self.tail) | np.isin(zone, self.head)
            require("trip", is_idle | is_known, "zone {} has trips, but no link touches it", zone)

    @property
    def is_open(self) -> Flags:
        """Whether each link can be used."""
        return self.free_flow_time < np.inf


def as_column(name: str, values: Any, size: int) -> Floats:
    """A copy of ``values`` with ``size`` entries, where one number stands for all."""
    if np.shape(values) not in ((), (size,)):
        raise ValueError(f"{name} has shape {np.shape(values)}, but needs {size} entries, or one")
    return np.full(size, np.asarray(values, dtype=float))


def fixed_costs(case: TrafficCase) -> Floats:
    """What drivers add to each link's time for its toll and length."""
    return case.toll_factor * case.toll + case.distance_factor * case.length


class TravelTimes:
    """Each link's time as a function of its flow, with its integral and derivatives.

    A closed link carries nothing, and counts here as taking no time.
    """

    def __init__(self, case: TrafficCase) -> None:
        free_flow_time = np.where(case.is_open, case.free_flow_time, 0.0)
        rise = free_flow_time * case.b
        varies = (rise > 0) & (case.power > 0)
        self.least: Floats = free_flow_time + np.where(varies, 0.0, rise)
        self.power: Floats = np.where(varies, case.power, 1.0)
        self.rise: Floats = np.where(varies, rise, 0.0)
        self.capacity: Floats = np.where(varies, case.capacity, 1.0)

    def delay(self, flow: Floats) -> Floats:
        """The time that congestion adds. Its derivative is ``power * delay / flow``."""
        with np.errstate(over="ignore"):
            return self.rise * (flow / self.capacity) ** self.power

    def time(self, flow: Floats) -> Floats:
        """The time to cross each link."""
        return self.least + self.delay(flow)

    def integral(self, flow: Floats) -> Floats:
        """The integral of the time from no flow up to ``flow``."""
        return flow * (self.least + self.delay(flow) / (self.power + 1))

    def slope(self, flow: Floats) -> Floats:
        """The derivative of the time."""
        flow = np.maximum(flow, LEAST_LOAD * self.capacity)
        return self.power * self.delay(flow) / flow
