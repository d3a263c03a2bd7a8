"""A small system, and each optional part of the model as a change to it."""

from dataclasses import replace
from math import inf

from nnclib.models import hydrothermal as ht

BASE = ht.Case(
    periods=[ht.Period()] * 6,
    buses=[ht.Bus(name="west", load=[300, 260, 420, 610, 560, 330])],
    thermal=[
        ht.ThermalUnit(name="coal", bus="west", p_max=300, cost_linear=20, cost_quadratic=0.02),
        ht.ThermalUnit(name="gas", bus="west", p_max=400, cost_linear=35, cost_quadratic=0.05),
    ],
    reservoirs=[
        ht.Reservoir(name="high", v_initial=1.5, v_max=3, inflow=40, downstream="low"),
        ht.Reservoir(name="low", v_initial=0.4, v_max=1, inflow=[10, 20, 10, 0, 0, 5]),
    ],
    plants=[
        ht.Plant(reservoir="high", bus="west", q_max=170, productivity=0.009, forebay=[70]),
        ht.Plant(reservoir="low", bus="west", q_max=200, productivity=0.009, forebay=[40]),
    ],
)


def edit(case, table, row, **changes):
    rows = list(getattr(case, table))
    rows[row] = replace(rows[row], **changes)
    return replace(case, **{table: rows})


def each_period(case, **changes):
    return replace(case, periods=[replace(period, **changes) for period in case.periods])


def uneven(case):
    hours = 0.5, 1.25, 2, 0.25, 0.25, 3
    return replace(
        case, periods=[replace(p, hours=h) for p, h in zip(case.periods, hours, strict=True)]
    )


def with_east(case, **tables):
    """With the coal unit behind a grid."""
    more = [ht.Bus(name="east", load=30), ht.Bus(name="mid", load=20, deficit_cost=900)]
    case = replace(case, buses=[*case.buses, *more], **tables)
    return edit(case, "thermal", 0, bus="east")


def triangle(case):
    lines = [
        ht.Line(name="e-w", from_bus="east", to_bus="west", reactance=0.1, limit=130),
        ht.Line(name="e-m", from_bus="east", to_bus="mid", reactance=0.15, resistance=0.02),
        ht.Line(name="w-m", from_bus="west", to_bus="mid", reactance=0.05, resistance=0.01),
    ]
    return with_east(case, lines=lines)


def with_island(case):
    buses = [*case.buses, ht.Bus(name="isle", load=15), ht.Bus(name="port"), ht.Bus(name="rock")]
    diesel = ht.ThermalUnit(name="diesel", bus="port", cost_linear=120)
    cable = ht.Line(name="cable", from_bus="port", to_bus="isle", reactance=0.3)
    return replace(case, buses=buses, thermal=[*case.thermal, diesel], lines=[*case.lines, cable])


def valued(case):
    case = edit(case, "reservoirs", 0, water_value=9000)
    return edit(case, "reservoirs", 1, water_value=3500)


def past(source, flow):
    times = (-30, -4), (-4, -1.5), (-1.5, 0)
    return [ht.PastRelease(source=source, start_h=a, end_h=b, flow=flow - a) for a, b in times]


PUMP = ht.Pump(
    name="lift", from_reservoir="low", to_reservoir="high", bus="west", q_max=60, mw_per_flow=0.5
)
BYPASS = ht.Bypass(name="canal", from_reservoir="high", to_reservoir="low", q_min=25, q_max=90)
CUTS = [
    ht.Cut(name="dry", constant=1e9 + 30000, values={"high": 16000, "low": 6000}),
    ht.Cut(name="wet", constant=1e9 + 17000, values={"high": 4000, "low": 1000}),
]
CURVED = edit(BASE, "plants", 0, forebay=[60, 9, -1.2, 0.05], tailrace=[1, 0.02, 2e-5])
FLOOD = edit(CURVED, "reservoirs", 0, inflow=330)
DELAYED = edit(BASE, "reservoirs", 0, travel_h=2)
CAPPED = edit(edit(BASE, "thermal", 0, reserve_up_max=60), "thermal", 1, reserve_up_max=40)
CAPPED = edit(CAPPED, "thermal", 0, p_min=80, reserve_down_max=30)
RAMPED = edit(BASE, "thermal", 0, ramp_up=25, ramp_down=15)
PUMPED = replace(valued(BASE), pumps=[PUMP])
GRID = triangle(BASE)
SHORT = edit(edit(BASE, "thermal", 1, p_max=90), "buses", 0, deficit_cost=500)


HIGH = CURVED.plants[0]


def with_units(case, *changes):
    """With a unit on the upper lake for each change to its one plant."""
    units = [replace(HIGH, name=f"G{n}", **{"q_max": 60, **c}) for n, c in enumerate(changes, 1)]
    return replace(case, plants=[*units, case.plants[-1]])


def with_zones(case, **needs):
    """East, where the coal unit is, and the other two buses together."""
    zones = [ht.ReserveZone(name="east"), ht.ReserveZone(name="coast", **needs)]
    buses = [replace(b, reserve_zone=None if b.name == "east" else "coast") for b in case.buses]
    return replace(case, reserve_zones=zones, buses=buses)


MARKET = ht.Market(name="spot", bus="west", price=[22, 15, 38, 70, 52, 30], buy_max=80, sell_max=60)
BATTERY = ht.Battery(
    name="cell", bus="west", p_max=60, energy_max=90, energy_initial=20, efficiency=0.85
)
WIND = ht.Renewable(name="wind", bus="west", power=[100, 380, 60, 0, 40, 350], curtailment_cost=7)
LEVELS = {
    "forebay_curve": [(0, 58), (0.3, 62), (1, 67.5), (2, 72), (3, 74.5)],
    "tailrace_curve": [(0, 1), (50, 2.5), (150, 4.2), (400, 6.5)],
}
EFFICIENCY = [(0, 0.93), (40, 0.92), (90, 0.885), (130, 0.84), (170, 0.78)]
TWINS = with_units(CURVED, {}, {}, {})
UNLIKE = {"loss_quadratic": 4e-4}, {"efficiency": [0.97, 0, -1e-5], "p_max": 30}, {"loss_m": 3}
UNITS = with_units(CURVED, *UNLIKE)
# With near equals, which unit takes the last load would be a choice between local optima.
RANKED = *UNLIKE[:2], {"loss_m": 9}
VALUED = valued(CURVED)
CALM = edit(uneven(CURVED), "reservoirs", 0, outflow_ramp_up=30, outflow_ramp_down=20)
STEADY = edit(uneven(CURVED), "reservoirs", 0, level_ramp_down=1.2, level_ramp_up=0.6)
RESERVED = each_period(edit(CAPPED, "plants", 0, **vars(HIGH)), reserve_up=140)
ZONED = triangle(CAPPED)


def tabulated(case):
    plants = [replace(p, forebay=[], tailrace=[]) for p in case.plants[:-1]] + [case.plants[-1]]
    return replace(
        case, plants=plants, reservoirs=[replace(case.reservoirs[0], **LEVELS), case.reservoirs[1]]
    )


def soft(case, penalty, **limit):
    """The case with a limit of the upper lake, and with that limit soft."""
    field = next(iter(limit)).removesuffix("_min" if "final" in next(iter(limit)) else "")
    hard = edit(case, "reservoirs", 0, **limit)
    return hard, edit(hard, "reservoirs", 0, **{f"{field}_penalty": penalty})


def _changes(case, table, row, **changes):
    return case, edit(case, table, row, **changes)


ADDITIONS = {
    "level polynomials": (BASE, CURVED),
    "head at the start": (CURVED, replace(CURVED, head_volume="start")),
    "head at the end": (CURVED, replace(CURVED, head_volume="end")),
    "head loss in per cent": _changes(CURVED, "plants", 0, loss_pct=4),
    "head loss in metres": _changes(CURVED, "plants", 0, loss_m=2),
    "quadratic head loss": _changes(CURVED, "plants", 0, loss_quadratic=1e-4),
    "efficiency curve": _changes(CURVED, "plants", 0, efficiency=[0.95, 0, -4e-6]),
    "spill raises the tailrace": _changes(FLOOD, "plants", 0, spill_raises_tailrace=True),
    "spill cost": _changes(FLOOD, "reservoirs", 0, spill_cost=800),
    "power limit": _changes(CURVED, "plants", 0, p_max=70),
    "plant outage": _changes(BASE, "plants", 0, q_max=[170, 170, 170, 0, 170, 170], c_0=3),
    "uneven periods": (BASE, uneven(BASE)),
    "travel time": (BASE, DELAYED),
    "travel within a period": _changes(DELAYED, "reservoirs", 0, travel_h=1.3),
    "travel over uneven periods": (uneven(BASE), uneven(DELAYED)),
    "water in transit at the start": (DELAYED, replace(DELAYED, history=past("high", 70))),
    "water in transit at the end": (valued(BASE), valued(uneven(DELAYED))),
    "travel past the horizon": _changes(
        replace(valued(BASE), history=past("high", 70), cuts=CUTS), "reservoirs", 0, travel_h=9
    ),
    "bypass": (BASE, replace(BASE, bypasses=[BYPASS])),
    "bypass out of the system": _changes(
        replace(BASE, bypasses=[BYPASS]), "bypasses", 0, to_reservoir=None
    ),
    "pump": (valued(BASE), PUMPED),
    "slow pump": _changes(replace(PUMPED, history=past("lift", 5)), "pumps", 0, travel_h=1.5),
    "end volume": _changes(BASE, "reservoirs", 0, v_final=1.2),
    "end volume floor": _changes(BASE, "reservoirs", 1, v_final_min=0.7),
    "water values": (BASE, valued(BASE)),
    "cuts": (DELAYED, replace(DELAYED, cuts=CUTS)),
    "minimum outflow": _changes(uneven(DELAYED), "reservoirs", 0, outflow_min=85),
    "maximum outflow": _changes(BASE, "reservoirs", 1, outflow_max=140),
    "ramps": (BASE, RAMPED),
    "ramps over uneven periods": (uneven(BASE), uneven(RAMPED)),
    "ramp from the day before": _changes(RAMPED, "thermal", 0, p_initial=120),
    "commitment": _changes(
        RAMPED, "thermal", 0, committed=[1, 0, 1, 1, 1, 0], p_min=90, cost_fixed=400
    ),
    "renewables": (BASE, replace(BASE, renewables=[ht.Renewable(name="sun", power=[0, 9] * 3)])),
    "load factor": (BASE, each_period(BASE, load_factor=0.9)),
    "deficit": (BASE, SHORT),
    "up reserve": (CAPPED, each_period(CAPPED, reserve_up=150)),
    "down reserve": (CAPPED, each_period(CAPPED, reserve_down=100)),
    "reserves, ramps and an unlimited unit": (
        RAMPED,
        each_period(
            edit(edit(RAMPED, "thermal", 1, p_max=inf, reserve_up_max=50), "thermal", 0, p_min=60),
            reserve_up=140,
            reserve_down=190,
        ),
    ),
    "grid": (BASE, GRID),
    "losses": (GRID, each_period(GRID, loss_price=60)),
    "negative reactance": _changes(GRID, "lines", 2, reactance=-0.04),
    "phase shift": _changes(GRID, "lines", 0, shift_deg=2),
    "islands": (GRID, with_island(GRID)),
    "zones": (
        BASE,
        with_east(
            BASE,
            links=[
                ht.Link(name="e-w", from_bus="east", to_bus="west", flow_min=0, flow_max=120),
                ht.Link(name="m-e", from_bus="mid", to_bus="east", limit=[50] * 3 + [10] * 3),
            ],
        ),
    ),
}
"""A case without each addition, and with it."""

OPERATING = {
    "market": (uneven(CURVED), replace(uneven(CURVED), markets=[MARKET])),
    "battery": (uneven(BASE), replace(uneven(BASE), batteries=[BATTERY])),
    "battery that must end charged": _changes(
        replace(BASE, batteries=[BATTERY]), "batteries", 0, energy_final_min=50, energy_min=10
    ),
    "curtailment": (uneven(VALUED), replace(uneven(VALUED), renewables=[WIND])),
    "piecewise cost": _changes(
        uneven(RAMPED), "thermal", 0, cost_curve=[(50, 300), (150, 500), (240, 1400), (280, 2500)]
    ),
    "piecewise cost with reserve": _changes(
        each_period(CAPPED, reserve_up=150, reserve_down=100),
        "thermal",
        0,
        cost_curve=[(80, 0), (200, 600), (300, 2500)],
        committed=[1, 1, 1, 1, 1, 0],
    ),
    "identical units": (CURVED, TWINS),
    "unlike units": (TWINS, UNITS),
    "units that borrow their levels": (
        with_units(FLOOD, {}, {"q_max": 50}),
        with_units(
            FLOOD, {"spill_raises_tailrace": True}, {"q_max": 50, "forebay": [], "tailrace": []}
        ),
    ),
    "units at two buses": _changes(triangle(TWINS), "plants", 1, bus="east"),
    "units switched off": _changes(
        with_units(CURVED, *[{"q_min": 10, "p_max": 33}] * 3),
        "plants",
        1,
        committed=[0, 1, 1, 0, 1, 0],
    ),
    "level tables": (UNITS, tabulated(UNITS)),
    "efficiency table": _changes(
        edit(CURVED, "plants", 0, loss_m=2, loss_quadratic=1e-4),
        "plants",
        0,
        efficiency_curve=EFFICIENCY,
    ),
    "outflow ramps": (uneven(CURVED), CALM),
    "outflow ramp from the day before": _changes(CALM, "reservoirs", 0, outflow_initial=150),
    "outflow ramp from the history": (CALM, replace(CALM, history=past("high", 150))),
    "outflow ramp over units": _changes(UNITS, "reservoirs", 0, outflow_ramp_up=35),
    "level ramps": (uneven(CURVED), STEADY),
    "level ramps on a table": (tabulated(uneven(CURVED)), tabulated(STEADY)),
    "soft outflow ramp": _changes(CALM, "reservoirs", 0, outflow_ramp_penalty=1.5),
    "soft level ramp": _changes(STEADY, "reservoirs", 0, level_ramp_penalty=40),
    "soft minimum volume": soft(uneven(CURVED), 900, v_min=1.2),
    "soft maximum volume": soft(edit(uneven(VALUED), "reservoirs", 0, inflow=260), 300, v_max=1.6),
    "soft end volume": soft(CURVED, 9500, v_final=2),
    "soft end volume floor": soft(CURVED, 9500, v_final_min=2),
    "soft minimum outflow": soft(uneven(VALUED), 400, outflow_min=80),
    "soft maximum outflow": soft(uneven(CURVED), 900, outflow_max=60),
    "lake under its minimum": _changes(uneven(CURVED), "reservoirs", 0, v_min=1.9),
    "reserve within the turbines": (
        edit(CAPPED, "plants", 0, p_max=500),
        each_period(edit(CAPPED, "plants", 0, p_max=500), reserve_up=150),
    ),
    "down reserve over a moving floor": _changes(
        each_period(
            edit(RESERVED, "thermal", 1, reserve_down_max=20), reserve_up=0, reserve_down=90
        ),
        "plants",
        0,
        q_min=40,
    ),
    "available reserve": (RESERVED, replace(RESERVED, hydro_reserve="available")),
    "available reserve of units": (
        with_units(RESERVED, *RANKED),
        replace(with_units(RESERVED, *RANKED), hydro_reserve="available", reserve_hours=2),
    ),
    "zonal up reserve": (ZONED, with_zones(ZONED, reserve_up=[0, 90, 90, 100, 100, 90])),
    "zonal down reserve": (ZONED, with_zones(ZONED, reserve_down=170)),
    "soft zonal reserve": (
        with_zones(uneven(ZONED), reserve_up=100),
        with_zones(uneven(ZONED), reserve_up=100, reserve_penalty=2),
    ),
}
"""The same, for what makes a schedule one that can be run."""
ADDITIONS |= OPERATING


def everything():
    """Every table and nearly every field in one case."""
    case = with_island(triangle(valued(uneven(RAMPED))))
    case = each_period(case, reserve_up=60, reserve_down=40, loss_price=30)
    case = edit(case, "periods", 0, label="00:00", load_factor=1.05)
    curves = {"forebay": [60, 9, -1.2], "tailrace": [1, 0.02, 2e-5], "efficiency": [1, 0, -3e-6]}
    losses = {"loss_pct": 1, "loss_m": 0.5, "loss_quadratic": 1e-5}
    case = edit(case, "plants", 0, **curves, **losses, spill_raises_tailrace=True)
    case = edit(case, "plants", 1, p_min=0, p_max=75, c_vv=-0.1, c_qq=-1e-4, c_vq=0.01, c_v=0.5)
    case = edit(case, "reservoirs", 0, travel_h=1.3, outflow_min=10, v_final_min=1, spill_cost=5)
    case = edit(case, "thermal", 1, committed=[1, 0, 1, 1, 1, 1], p_min=20, cost_fixed=100)
    return replace(
        case,
        name="everything",
        links=[ht.Link(name="tie", from_bus="east", to_bus="west", flow_min=0, flow_max=25)],
        renewables=[ht.Renewable(name="sun", bus="mid", power=[0, 5, 20, 30, 10, 0])],
        bypasses=[replace(BYPASS, q_min=2, travel_h=0.5)],
        pumps=[PUMP],
        history=past("high", 70),
        cuts=CUTS,
    )


def operated():
    """Every table and field that ``everything`` lacks."""
    case = with_units(triangle(valued(uneven(CAPPED))), {"committed": [1, 1, 0, 1, 1, 1]}, {}, {})
    case = edit(case, "plants", 2, efficiency_curve=EFFICIENCY, q_min=5, q_min_running=20)
    case = with_zones(tabulated(case), reserve_up=120, reserve_down=60, reserve_penalty=30)
    rules = {
        "outflow_ramp_up": 40,
        "outflow_ramp_down": [50] * 3 + [inf] * 3,
        "outflow_initial": 30,
    }
    rules |= {"level_ramp_down": 1.5, "level_ramp_up": 1, "v_min": 0.9, "outflow_min": 25}
    rules |= {"v_min_penalty": 2e3, "outflow_ramp_penalty": 9, "outflow_min_penalty": 4e3}
    case = edit(case, "reservoirs", 0, **rules)
    case = edit(case, "thermal", 1, cost_curve=[(0, 0), (100, 200), (400, 1700)])
    return replace(
        case,
        name="operated",
        hydro_reserve="available",
        reserve_hours=0.5,
        markets=[MARKET],
        batteries=[BATTERY],
        renewables=[WIND],
    )
