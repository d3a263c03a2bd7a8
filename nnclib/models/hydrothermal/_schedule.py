"""A solved case in the planner's terms."""

from dataclasses import dataclass

from nnclib.models._rows import Floats
from nnclib.solvers import Result

Named = dict[str, Floats]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Schedule:
    """What a result means. Most fields map a name to an array with a value for each period.

    ``costs`` splits ``result.fun`` into ``thermal``, ``losses``, ``deficit``, ``spill`` and
    ``future``, the worth of the water at the start less its worth at the end. Every price is
    NaN unless ``result.success``.
    """

    result: Result
    message: str
    """The result's message, with an infeasible case put in runs of hours and real units."""
    costs: dict[str, float]
    thermal: Named
    """MW from each unit."""
    hydro: Named
    """MW from each plant, by its reservoir."""
    deficit: Named
    """MW not served at each bus."""
    flow: Named
    """MW on each line and link, from its first bus to its second."""
    volume: Named
    """In each reservoir at the end of the period."""
    discharge: Named
    """The flow through each plant."""
    spill: Named
    bypass: Named
    pumping: Named
    """The flow of water through each pump."""
    in_transit: dict[str, float]
    """The volume on its way to each reservoir when the horizon ends."""
    reserve_up: Named
    """MW that each thermal unit could add."""
    reserve_down: Named
    hydro_reserve_up: Named
    """Each plant's capacity less its output. Its down reserve is its output."""
    price: Named
    """The cost of one more MWh of load at each bus."""
    water_value: Named
    """The saving from one more unit of volume flowing into each reservoir."""
    congestion_price: Named
    """The saving in an hour from one more MW of room on each line and link."""
    reserve_price: Named
    """The cost in an hour of one more MW of the ``up`` or the ``down`` requirement."""

    def __repr__(self) -> str:
        return f"Schedule({self.result.status}, cost {self.result.fun:,.2f})"
