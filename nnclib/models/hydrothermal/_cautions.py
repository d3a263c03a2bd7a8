"""What a planner should know before running an optimal schedule, in sentences."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nnclib.models._rows import Flags, Floats
from nnclib.models.hydrothermal._builder import take
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._conflict import places
from nnclib.models.hydrothermal._curve_checks import peak_efficiency
from nnclib.models.hydrothermal._production import crests
from nnclib.models.hydrothermal._tables import Tables

Misses = Mapping[str, tuple[Sequence[str], Floats]]
"""For each limit, its items and by how much they miss it in each period."""

NOTICEABLE = 1e-4
"""Less than this many MW, or this much flow, is within the solver's tolerance."""
_LIMITS = {
    "v_min": ("The volume is below v_min", "volume"),
    "v_max": ("The volume is above v_max", "volume"),
    "v_final": ("The end volume is missed", "volume"),
    "outflow_min": ("The outflow is below outflow_min", "flow"),
    "outflow_max": ("The outflow is above outflow_max", "flow"),
    "outflow_ramp": ("The outflow changes by more than its ramp", "flow"),
    "level_ramp": ("The level changes by more than its ramp", "m"),
    "reserve_up": ("A zone's up reserve falls short", "MW"),
    "reserve_down": ("A zone's down reserve falls short", "MW"),
    "q_min_running": ("Units run below their minimum discharge", "flow"),
    "p_min_running": ("Units run below their minimum output", "MW"),
}


def unit_of(case: Case, limit: str) -> str:
    """The unit in which a limit is missed."""
    unit = _LIMITS[limit][1]
    return {"volume": case.volume_unit, "flow": case.flow_unit}.get(unit, unit)


def below_minimum(tables: Tables, discharge: Floats, power: Floats) -> Misses:
    """What the plants that run lack of their minimum for running."""
    plants, misses = tables.plants, {}
    for field, value in ("q_min_running", discharge), ("p_min_running", power):
        if plants[field].any():
            lack = np.where(discharge > NOTICEABLE, plants[field] - value, 0.0)
            misses[field] = plants.names, np.where(lack > NOTICEABLE, lack, 0.0)
    return misses


def about_limits(case: Case, misses: Misses) -> Iterator[str]:
    """One sentence for each limit that is missed."""
    for limit, (names, miss) in misses.items():
        if miss.any():
            size = f"{miss.max():,.6g} {unit_of(case, limit)}"
            yield f"{_LIMITS[limit][0]}, by up to {size}: {places(case._tables, names, miss > 0)}."


def about_paper_reserve(tables: Tables, lack: Floats) -> Iterator[str]:
    """``lack`` has a column for the system, and one for each zone."""
    if (is_short := lack > NOTICEABLE).any():
        names = ["the system", *(f"zone {name}" for name in tables.reserve_zones.names)]
        yield (
            "The up reserve is met only on paper: head, water and outflow limits leave it up to "
            f"{np.nanmax(lack):,.1f} MW short for {places(tables, names, is_short)}. "
            'Set hydro_reserve = "available" to hold it in full.'
        )


def about_batteries(tables: Tables, is_cycling: Flags) -> Iterator[str]:
    """``is_cycling`` marks where a battery charges and discharges at once."""
    if is_cycling.any():
        yield (
            "A battery charges and discharges at once, to be rid of energy: "
            f"{places(tables, tables.batteries.names, is_cycling)}. A real one cannot; "
            "look for a negative price, or a surplus that could be curtailed."
        )


def about_dumping(tables: Tables, values: Floats, volume: Floats, spill: Floats) -> Iterator[str]:
    """Spill without limit, and without need, toward water that a row of ``values`` rates higher."""
    lakes = tables.reservoirs
    below = lakes.find("downstream", lakes)
    is_cheaper = np.any([value < take(value, below) for value in values], axis=0)
    is_needless = (spill > NOTICEABLE) & (volume < lakes["v_max"] - NOTICEABLE)
    if (is_dumped := is_cheaper & is_needless & np.isinf(lakes["spill_max"])).any():
        yield (
            "A reservoir that is not full spills, as its water is valued less than downstream: "
            f"{places(tables, lakes.names, is_dumped)}. Check the values, or give a spill_max."
        )


def about_curves(tables: Tables, volume: Floats, discharge: Floats, spill: Floats) -> Iterator[str]:
    """Curves that the schedule follows past their tables or crests, and efficiencies above 1."""
    lakes, plants = tables.reservoirs, tables.plants
    for table, field in (
        (lakes, "forebay_curve"),
        (lakes, "tailrace_curve"),
        (plants, "efficiency_curve"),
    ):
        if not table[field].any():
            continue
        ends = [(c[0][0], c[-1][0]) if c else (-np.inf, np.inf) for c in table.values(field)]
        low, high = np.transpose(ends)
        at = discharge
        if field == "forebay_curve":
            at = volume
        elif field == "tailrace_curve":
            raises = tables.by_reservoir(plants["spill_raises_tailrace"][None]) > 0
            at = tables.by_reservoir(discharge) + spill * raises
        is_outside = (at > high + NOTICEABLE) | ((at < low - NOTICEABLE) & (at > NOTICEABLE))
        if is_outside.any():
            where = places(tables, table.names, is_outside)
            yield f"The schedule leaves the points of a {field}, which is then extended: {where}."
    outflow = (tables.by_reservoir(discharge) + spill)[:, tables.site]
    if (is_held := (outflow > crests(tables) + NOTICEABLE) & (discharge > NOTICEABLE)).any():
        yield (
            "The outflow passes the peak of a tailrace polynomial, which is then held level: "
            f"{places(tables, plants.names, is_held)}. Check the polynomial, or give a spill_max."
        )
    if (is_high := peak_efficiency(plants) > 1 + NOTICEABLE).any():
        yield f"The efficiency of plant {plants.names[is_high.argmax()]} is above 1."
