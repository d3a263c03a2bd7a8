"""A solved case in the planner's terms."""

from dataclasses import dataclass, field

from nnclib.models._rows import Floats
from nnclib.solvers import Result

Named = dict[str, Floats]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Schedule:
    """What a result means. Most fields map a name to an array with a value for each period.

    ``costs`` splits ``result.fun`` into ``thermal``, ``losses``, ``deficit``, ``spill`` and
    ``future``, the worth of the water at the start less its worth at the end. A case that has
    them adds ``purchases``, ``sales`` (negative), ``curtailment`` and ``penalties``. Every price
    is NaN unless ``result.success``.
    """

    result: Result
    message: str
    """The result's message, with an infeasible case put in runs of hours and real units."""
    costs: dict[str, float]
    thermal: Named
    """MW from each unit."""
    hydro: Named
    """MW from each plant, by its name or else its reservoir's."""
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
    """MW that each plant could add, as the case's ``hydro_reserve`` counts them."""
    price: Named
    """The cost of one more MWh of load at each bus."""
    water_value: Named
    """The saving from one more unit of volume flowing into each reservoir."""
    congestion_price: Named
    """The saving in an hour from one more MW of room on each line and link."""
    reserve_price: Named
    """The cost in an hour of one more MW of the ``up`` or the ``down`` requirement."""
    hydro_reserve_down: Named = field(default_factory=dict)
    zone_price_up: Named = field(default_factory=dict)
    """As ``reserve_price``, for each reserve zone."""
    zone_price_down: Named = field(default_factory=dict)
    level: Named = field(default_factory=dict)
    """In m at the end of the period, for each reservoir that has a forebay."""
    sale: Named = field(default_factory=dict)
    """MW sold to each market. A purchase is negative."""
    curtailment: Named = field(default_factory=dict)
    """MW of each renewable that go unused."""
    battery_charge: Named = field(default_factory=dict)
    """MW that each battery draws."""
    battery_discharge: Named = field(default_factory=dict)
    battery_energy: Named = field(default_factory=dict)
    """MWh in each battery at the end of the period."""
    violations: dict[str, Named] = field(default_factory=dict)
    """For each limit that is missed, such as ``outflow_min``, who misses it and by how much."""
    curve_errors: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each kind of tabulated curve, the most by which each record's fit misses a point."""
    warnings: tuple[str, ...] = ()
    """What to know before running the schedule."""

    @property
    def operating_cost(self) -> float:
        """Money spent less money earned: the objective without ``future`` and ``penalties``."""
        return sum(v for term, v in self.costs.items() if term not in ("future", "penalties"))

    def __repr__(self) -> str:
        return f"Schedule({self.result.status}, cost {self.result.fun:,.2f})"
