"""The parts of a hydrothermal system. A record is one row of a table in a case folder.

Power is in MW and time in hours. Volumes and water flows are in hm3 and m3/s unless the case
says otherwise. A ``Series`` is one number for the whole horizon or one for each period. None
stands for a field's default, and so for no limit.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

from nnclib.models.hydrothermal._fields import Points, Polynomial, Record, Series, Weights


@dataclass(frozen=True, kw_only=True)
class Period(Record):
    """A step of the horizon, with what the whole system needs in it.

    ``load_factor`` multiplies every bus's load. The two spinning reserves are in MW, and
    ``loss_price`` is the cost of a MWh lost in the lines. ``label``, such as a timestamp, names
    it in messages and results.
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
    reserve_zone: str | None = None


@dataclass(frozen=True, kw_only=True)
class ReserveZone(Record):
    """Spinning reserve, in MW, that the units and plants at some buses must hold.

    Those are the buses that give it as their ``reserve_zone``, and a bus of the same name. With
    a ``reserve_penalty``, the cost of a missing MW for an hour, the zone may fall short.
    """

    name: str
    reserve_up: Series = 0.0
    reserve_down: Series = 0.0
    reserve_penalty: Series = inf


@dataclass(frozen=True, kw_only=True)
class Market(Record):
    """Buys and sells at a ``price`` per MWh that the schedule does not move.

    ``buy_max`` and ``sell_max`` are the most MW that the system may buy from it and sell to it.
    """

    name: str
    bus: str | None = None
    price: Series
    buy_max: Series = inf
    sell_max: Series = inf


@dataclass(frozen=True, kw_only=True)
class Battery(Record):
    """Charges or discharges at up to ``p_max`` MW. Energies are in MWh that it can give back.

    ``efficiency`` is that of the round trip, and is applied on charging.
    """

    name: str
    bus: str | None = None
    p_max: Series
    energy_max: Series
    energy_min: Series = 0.0
    energy_initial: float = 0.0
    energy_final_min: float = 0.0
    efficiency: float = 1.0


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

    ``cost_curve`` adds a convex piecewise-linear cost through points of (MW, cost an hour). Its
    first and last slopes continue beyond them.
    """

    name: str
    bus: str | None = None
    p_min: Series = 0.0
    p_max: Series = inf
    cost_fixed: Series = 0.0
    cost_linear: Series = 0.0
    cost_quadratic: Series = 0.0
    cost_curve: Points = ()
    committed: Series = 1.0
    ramp_up: Series = inf
    ramp_down: Series = inf
    p_initial: float | None = None
    reserve_up_max: Series = inf
    reserve_down_max: Series = inf


@dataclass(frozen=True, kw_only=True)
class Renewable(Record):
    """Generation that is given. It may be curtailed only at a ``curtailment_cost`` per MWh."""

    name: str
    bus: str | None = None
    power: Series
    curtailment_cost: Series = inf


@dataclass(frozen=True, kw_only=True)
class Reservoir(Record):
    """A store of water. Its outflow, discharge plus spill, takes ``travel_h`` to ``downstream``.

    Volume limits hold at the end of each period. ``v_final`` fixes the last volume, and
    ``v_final_min`` is a floor under it. ``water_value`` is the worth of a unit of volume left at
    the end, here or on its way here. ``spill_cost`` is also per unit of volume.

    ``forebay_curve`` has points of (volume, level in m), and ``tailrace_curve`` of (outflow,
    level in m). They take the place of its plants' polynomials. Ramps are in flow, or in m, per
    hour. The first outflow ramps from ``outflow_initial``, or else from the end of ``history``.

    A limit with a penalty is soft. The penalty is per unit of volume and hour for ``v_min`` and
    ``v_max``, per unit of volume for the end and for outflows, and per unit of flow or per m by
    which a step exceeds its ramp.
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
    forebay_curve: Points = ()
    tailrace_curve: Points = ()
    outflow_ramp_up: Series = inf
    outflow_ramp_down: Series = inf
    outflow_initial: float | None = None
    level_ramp_up: Series = inf
    level_ramp_down: Series = inf
    v_min_penalty: Series = inf
    v_max_penalty: Series = inf
    v_final_penalty: float = inf
    outflow_min_penalty: Series = inf
    outflow_max_penalty: Series = inf
    outflow_ramp_penalty: Series = inf
    level_ramp_penalty: Series = inf


@dataclass(frozen=True, kw_only=True)
class Plant(Record):
    """A plant or one unit. With discharge q, and its reservoir's volume v, spill s and total
    discharge Q, it gives::

        gross = forebay(v) - tailrace(Q + s if spill_raises_tailrace else Q)
        head  = gross (1 - loss_pct / 100) - loss_m - loss_quadratic q^2
        P     = productivity efficiency(q) q head
                + c_vv v^2 + c_qq q^2 + c_vq v q + c_v v + c_q q + c_0

    Most plants use only the first line of P or only the second. ``efficiency_curve`` has points
    of (q, efficiency), in place of the polynomial. If spill raises the tailrace and has no limit,
    the ``tailrace`` polynomial is held level past its first maximum.

    ``name`` is by default the reservoir's. A unit with no forebay or tailrace has that of the
    first one on its reservoir that gives it. Where ``committed`` or ``q_max`` is 0 it is out of
    service. ``q_min_running`` and ``p_min_running`` are not enforced: a unit that runs below them
    is reported.
    """

    name: str | None = None
    reservoir: str
    bus: str | None = None
    committed: Series = 1.0
    q_min: Series = 0.0
    q_max: Series = inf
    p_min: Series = -inf
    p_max: Series = inf
    q_min_running: float = 0.0
    p_min_running: float = 0.0
    productivity: float = 0.0
    forebay: Polynomial = ()
    tailrace: Polynomial = ()
    efficiency: Polynomial = (1.0,)
    efficiency_curve: Points = ()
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
