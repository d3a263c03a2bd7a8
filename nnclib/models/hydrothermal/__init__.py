"""Short-term hydrothermal scheduling: records in, a ``Problem`` out, named schedules back."""

from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._examples import example, generate
from nnclib.models.hydrothermal._model import HydrothermalModel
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
from nnclib.models.hydrothermal._schedule import Schedule

__all__ = [
    "Battery",
    "Bus",
    "Bypass",
    "Case",
    "Cut",
    "HydrothermalModel",
    "Line",
    "Link",
    "Market",
    "PastRelease",
    "Period",
    "Plant",
    "Pump",
    "Renewable",
    "ReserveZone",
    "Reservoir",
    "Schedule",
    "ThermalUnit",
    "example",
    "generate",
]
