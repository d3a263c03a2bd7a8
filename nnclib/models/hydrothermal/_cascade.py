"""The four-reservoir benchmark of the hydrothermal literature.

The system is usually credited to Soares, Lyra and Tavares (1980) and to Orero and Irving (1998).
These numbers are those of Amir Arslan Haghrah's SHGS program, without its valve-point term.
"""

from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._records import Bus, Period, Plant, Reservoir, ThermalUnit

# fmt: off
_LOAD = (
    1370, 1390, 1360, 1290, 1290, 1410, 1650, 2000, 2240, 2320, 2230, 2310,
    2230, 2200, 2130, 2070, 2130, 2140, 2240, 2280, 2240, 2120, 1850, 1590,
)
_INFLOW = {
    "H1": (10, 9, 8, 7, 6, 7, 8, 9, 10, 11, 12, 10, 11, 12, 11, 10, 9, 8, 7, 6, 7, 8, 9, 10),
    "H2": (8, 8, 9, 9, 8, 7, 6, 7, 8, 9, 9, 8, 8, 9, 9, 8, 7, 6, 7, 8, 9, 9, 8, 8),
    "H3": (8.1, 8.2, 4, 2, 3, 4, 3, 2, 1, 1, 1, 2, 4, 3, 3, 2, 2, 2, 1, 1, 2, 2, 1, 0),
    "H4": (2.8, 2.4, 1.6, *[0] * 21),
}
_RESERVOIRS = (
    ("name", "v_min", "v_max", "v_initial", "v_final", "downstream", "travel_h"),
    ("H1",    80,     150,     100,         120,       "H3",         2),
    ("H2",    60,     120,      80,          70,       "H3",         3),
    ("H3",   100,     240,     170,         170,       "H4",         4),
    ("H4",    70,     160,     120,         140,       None,         0),
)
_PLANTS = (
    ("reservoir", "q_min", "q_max", "c_vv",  "c_qq", "c_vq", "c_v", "c_q", "c_0"),
    ("H1",         5,      15,      -0.0042, -0.42,  0.030,  0.90,  10.0,  -50),
    ("H2",         6,      15,      -0.0040, -0.30,  0.015,  1.14,   9.5,  -70),
    ("H3",        10,      30,      -0.0016, -0.30,  0.014,  0.55,   5.5,  -40),
    ("H4",        13,      25,      -0.0030, -0.31,  0.027,  1.44,  14.0,  -90),
)
# fmt: on


def cascade() -> Case:
    """The base case: no spill, and heads set by the volume at the end of each hour."""
    reservoirs: list[dict] = [dict(zip(_RESERVOIRS[0], r, strict=True)) for r in _RESERVOIRS[1:]]
    plants: list[dict] = [dict(zip(_PLANTS[0], row, strict=True)) for row in _PLANTS[1:]]
    unit = ThermalUnit(
        name="T1", p_min=500, p_max=2500, cost_fixed=5000, cost_linear=19.2, cost_quadratic=0.002
    )
    return Case(
        name="cascade",
        description="The four-reservoir benchmark of the hydrothermal literature.",
        head_volume="end",
        volume_per_flow_hour=1.0,
        volume_unit="10^4 m3",
        flow_unit="10^4 m3/h",
        periods=[Period()] * len(_LOAD),
        buses=[Bus(name="system", load=_LOAD)],
        thermal=[unit],
        reservoirs=[Reservoir(**r, inflow=_INFLOW[r["name"]], spill_max=0) for r in reservoirs],
        plants=[Plant(**row, p_min=0, p_max=500) for row in plants],
    )
