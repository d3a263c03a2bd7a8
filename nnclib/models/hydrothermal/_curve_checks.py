"""What makes a level, efficiency or cost curve wrong."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from nnclib.models._rows import Flags, Floats
from nnclib.models.hydrothermal._tables import Table, Tables

WATER_WEIGHT = 0.00981
"""MW from 1 m3/s falling 1 m."""
PER_CENT_ABOVE = 1.5
"""An efficiency relative to the rated one may pass 1, but one above this is in per cent."""
# A slope may fall by this share of the steepest, which is the rounding of a straight line.
CONVEX_ROUNDING = 1e-9


def has_level(tables: Tables) -> Flags:
    """Whether a curve or a plant's polynomial gives each reservoir's level."""
    polynomials = tables.by_reservoir(np.abs(tables.plants["forebay"])).any(axis=0)
    return polynomials | (tables.reservoirs["forebay_curve"] > 0)


def peak_efficiency(plants: Table) -> Floats:
    """The highest value of each efficiency polynomial, at samples of the plant's range."""
    low, high = plants["q_min"].min(axis=0), plants["q_max"].max(axis=0)
    samples = np.linspace(low, np.where(np.isinf(high), low, high), 9)
    return polyval(samples, plants["efficiency"], tensor=False).max(axis=0)


def check_curves(tables: Tables) -> None:
    """Raise ``CaseError`` for the first curve that is wrong."""
    lakes, plants = tables.reservoirs, tables.plants
    for table, field in (
        (lakes, "forebay_curve"),
        (lakes, "tailrace_curve"),
        (plants, "efficiency_curve"),
        (tables.thermal, "cost_curve"),
    ):
        for row in np.flatnonzero(table[field]).tolist():
            if fault := _fault(field, *np.transpose(getattr(table.rows[row], field))):
                raise table.error(row, f"{field} {fault}", field)
    for field in "forebay", "tailrace":
        is_twice = plants[field].any(axis=0) & (lakes[f"{field}_curve"][tables.site] > 0)
        plants.require(~is_twice, f"its reservoir has a {field}_curve; leave out {field} here")
    is_plain = np.array([terms == (1.0,) for terms in plants.values("efficiency")], bool)
    has_curve = plants["efficiency_curve"] > 0
    plants.require(is_plain | ~has_curve, "it has an efficiency_curve; leave out efficiency")
    cause = "an efficiency_curve needs a productivity, which is 0.00981 for m3/s"
    plants.require(~has_curve | (plants["productivity"] > 0), cause)
    peak = peak_efficiency(plants)
    is_per_cent = (peak > PER_CENT_ABOVE) & (peak * plants["productivity"] > WATER_WEIGHT)
    for row in np.flatnonzero(is_per_cent).tolist():
        raise plants.error(row, f"efficiency reaches {peak[row]:.4g}; write 0.92 for 92%")
    is_ramped = np.isfinite(np.minimum(lakes["level_ramp_up"], lakes["level_ramp_down"]))
    cause = "a level ramp needs a forebay_curve, or a plant with a forebay"
    lakes.require(has_level(tables) | ~is_ramped, cause)


def _fault(field: str, x: Floats, y: Floats) -> str | None:
    if x[0] < 0:
        return f"starts at {x[0]:g}, below zero"
    if (is_repeat := np.diff(x) == 0).any():
        return f"has two points at {x[is_repeat.argmax()]:g}"
    slope = np.diff(y) / np.diff(x)
    if field == "efficiency_curve":
        if (is_wrong := (y < 0) | (y > 1)).any():
            return f"has the value {y[is_wrong.argmax()]:g}, outside 0 to 1; write 0.92 for 92%"
    elif field == "cost_curve":
        if (falls := np.diff(slope) < -CONVEX_ROUNDING * np.abs(slope).max()).any():
            at = falls.argmax()
            fall = f"from {slope[at]:.6g} to {slope[at + 1]:.6g} at {x[at + 1]:g} MW"
            return f"is not convex: the cost of a MWh falls {fall}"
    elif (slope < 0).any():
        at = (slope < 0).argmax()
        return f"falls from {y[at]:g} m at {x[at]:g} to {y[at + 1]:g} m at {x[at + 1]:g}"
    return None
