"""Example cases: one from the literature, and random ones of any size."""

from dataclasses import replace
from numbers import Integral

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._cascade import cascade
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._checks import check_size
from nnclib.models.hydrothermal._curve_checks import WATER_WEIGHT
from nnclib.models.hydrothermal._producer import producer
from nnclib.models.hydrothermal._records import (
    Bus,
    Line,
    PastRelease,
    Period,
    Plant,
    Reservoir,
    ThermalUnit,
)

# The reservoirs and hours of the paper's Table 2, whose cases all have 4 units, 6 lines, 5 buses.
_GENERATED = {"A24": (3, 24), "B24": (6, 24), "B48": (6, 48)}
EXAMPLES = ("cascade", "producer", *_GENERATED)

_RIVER_LENGTH = 3


def example(name: str) -> Case:
    """The case ``cascade``, ``producer``, ``A24``, ``B24`` or ``B48``.

    The producer is generated. The last three have the sizes of the paper's cases, but generated
    data: the paper's own is not available.
    """
    if name == "cascade":
        return cascade()
    if name == "producer":
        return producer()
    if name not in _GENERATED:
        raise ValueError(f"there is no example {name!r}; choose from {', '.join(EXAMPLES)}")
    reservoirs, hours = _GENERATED[name]
    case = generate(reservoirs=reservoirs, units=4, lines=6, buses=5, hours=hours)
    description = (
        "Generated data with the sizes of the paper's Table 2. It is not the paper's data."
    )
    return replace(case, name=name, description=description)


def generate(
    *,
    reservoirs: int,
    units: int,
    lines: int,
    buses: int,
    hours: int,
    hydro_buses: int = 1,
    seed: int = 0,
) -> Case:
    """A random case with a meshed grid, both reserves and rivers of three reservoirs.

    It is feasible by construction: line limits and reserves leave a little room round one plain
    schedule, in which the rivers run steadily and the units share the rest of the load.

    >>> len(generate(reservoirs=12, units=20, lines=38, buses=24, hours=48).lines)
    38
    """
    for name, size, least in (
        ("reservoirs", reservoirs, 0),
        ("units", units, 1),
        ("buses", buses, 1),
        ("lines", lines, buses - 1),
        ("hours", hours, 1),
        ("hydro_buses", hydro_buses, 1),
    ):
        if not (isinstance(size, Integral) and size >= least):
            raise ValueError(f"{name} is {size!r}, but must be a whole number of at least {least}")
    if lines and buses == 1:
        raise ValueError("lines need at least two buses")
    check_size(hours, 2 * reservoirs + units + lines + buses)
    rng = np.random.default_rng(seed)
    sites = rng.choice(buses, hydro_buses, replace=hydro_buses > buses)
    plant_bus = sites[np.arange(reservoirs) * hydro_buses // max(reservoirs, 1)]
    unit_bus = rng.integers(buses, size=units)
    lakes, plants, history, hydro = _rivers(rng, plant_bus)
    thermal = [_unit(rng, number, bus) for number, bus in enumerate(unit_bus, 1)]

    hour = np.arange(hours) % 24
    peaks = 0.24 * np.exp(-(((hour - 11) / 4) ** 2)) + 0.3 * np.exp(-(((hour - 19) / 2.5) ** 2))
    loading = 0.45 + peaks + rng.uniform(-0.015, 0.015, hours)
    p_max = np.array([unit.p_max for unit in thermal])
    total = loading * p_max.sum() + hydro.sum()
    load = np.outer(total, rng.dirichlet(np.full(buses, 6.0))).round(3)
    injection = np.outer(loading, np.bincount(unit_bus, p_max, buses)) - load
    injection += np.bincount(plant_bus, hydro, buses)
    # In the plain schedule each unit has a tenth of p_max to give either way, and each plant
    # runs at under 70% of its capacity.
    up = (0.095 * p_max.sum() + 0.4 * hydro.sum()) * total / total.max()
    down = 0.05 * p_max.sum() + 0.3 * hydro.sum()
    return Case(
        name="generated",
        description="Generated data.",
        periods=[Period(reserve_up=r, reserve_down=round(down), loss_price=40) for r in up.round()],
        buses=[Bus(name=f"B{bus + 1}", load=load[:, bus]) for bus in range(buses)],
        lines=_lines(rng, lines, injection),
        thermal=thermal,
        reservoirs=lakes,
        plants=plants,
        history=history,
    )


def _rounded(*values: float) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _unit(rng: np.random.Generator, number: int, bus: int) -> ThermalUnit:
    p_max = 10 * int(rng.integers(20, 50))
    linear, quadratic = _rounded(rng.uniform(18, 38), rng.uniform(0.008, 0.03))
    return ThermalUnit(
        name=f"T{number}",
        bus=f"B{bus + 1}",
        p_min=p_max / 5,
        p_max=p_max,
        cost_linear=linear,
        cost_quadratic=quadratic,
        reserve_up_max=p_max / 10,
        reserve_down_max=p_max / 10,
    )


def _rivers(
    rng: np.random.Generator, plant_bus: Ints
) -> tuple[list[Reservoir], list[Plant], list[PastRelease], Floats]:
    """The records, and each plant's MW when every reservoir passes on what it receives."""
    lakes, plants, history, power, steady = [], [], [], [], 0
    for number, bus in enumerate(plant_bus, 1):
        name, is_source = f"H{number}", number % _RIVER_LENGTH == 1
        is_last = number % _RIVER_LENGTH == 0 or number == len(plant_bus)
        inflow = int(rng.integers(70, 120) if is_source else rng.integers(5, 25))
        steady = inflow + (0 if is_source else steady)
        q_max, v_max = round(steady * rng.uniform(1.8, 2.4)), int(rng.integers(8, 25))
        travel = 0 if is_last else int(rng.integers(1, 4))
        volume, height = round(0.6 * v_max, 1), rng.uniform(40, 80)
        forebay = _rounded(height, 0.3 * height / v_max, -0.08 * height / v_max**2)
        tailrace = _rounded(0, 0.03 * height / q_max)
        efficiency = _rounded(0.92, 0, -0.07 / q_max**2)
        lakes.append(
            Reservoir(
                name=name,
                v_initial=volume,
                v_min=v_max / 5,
                v_max=v_max,
                v_final_min=volume,
                inflow=inflow,
                downstream=None if is_last else f"H{number + 1}",
                travel_h=travel,
            )
        )
        plants.append(
            Plant(
                reservoir=name,
                bus=f"B{bus + 1}",
                q_max=q_max,
                productivity=WATER_WEIGHT,
                forebay=forebay,
                tailrace=tailrace,
                efficiency=efficiency,
            )
        )
        if travel:
            history.append(PastRelease(source=name, start_h=-travel, end_h=0, flow=steady))
        head = np.polyval(forebay[::-1], volume) - np.polyval(tailrace[::-1], steady)
        power.append(WATER_WEIGHT * np.polyval(efficiency[::-1], steady) * steady * head)
    return lakes, plants, history, np.array(power)


def _lines(rng: np.random.Generator, count: int, injection: Floats) -> list[Line]:
    """A tree and then chords, each joining buses with near numbers, rated for the injections."""
    if count == 0:
        return []
    n_buses = injection.shape[1]
    end = np.append(np.arange(1, n_buses), rng.integers(1, n_buses, count - n_buses + 1))
    start = end - rng.integers(1, np.minimum(end, 5) + 1)
    reactance = rng.uniform(0.03, 0.12, count).round(3)
    entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), np.append(start, end))
    incidence = sp.csc_array(entries)[:, 1:]
    per_angle = sp.diags_array(1 / reactance) @ incidence
    flow = per_angle @ splu(sp.csc_array(incidence.T @ per_angle)).solve(injection.T[1:])
    limit = np.ceil(1.15 * np.abs(flow).max(axis=1) + 20)
    return [
        Line(
            name=f"L{line + 1}",
            from_bus=f"B{start[line] + 1}",
            to_bus=f"B{end[line] + 1}",
            limit=limit[line],
            resistance=round(reactance[line] / 10, 4),
            reactance=reactance[line],
        )
        for line in range(count)
    ]
