"""Carrying a result over to another horizon, or to a system with other parts, by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Numbering, take
from nnclib.models.hydrothermal._tables import NONE

Layout = Mapping[str, NDArray[Any]]
"""Plain arrays that say what each arc and row of a problem stands for."""


def describe(group: str, numbering: Numbering) -> dict[str, NDArray[Any]]:
    """The part of a layout for the arcs, or for the rows of one constraint."""
    layout: dict[str, NDArray[Any]] = {}
    for kind, items, places in numbering.blocks:
        layout[f"{group}: {kind}: items"] = np.array(items, dtype=str)
        layout[f"{group}: {kind}: places"] = places
    return layout


def source_periods(earlier_hours: Floats, count: int, shift: int, travel_h: Floats) -> Ints:
    """The earlier period from which each of ``count`` takes its start: as a rule, ``t + shift``.

    What is released in a horizon's last hours arrives after its end, and those hours are planned
    unlike the others. So if the end has moved on, the periods within a typical travel time of it
    move with it, and the one before them is repeated to fill the gap.
    """
    source, n_earlier = np.arange(count) + shift, len(earlier_hours)
    if count + shift <= n_earlier:
        return source
    typical = np.median(travel_h[travel_h > 0]) if travel_h.any() else 0.0
    n_last = np.count_nonzero(np.cumsum(earlier_hours[:shift:-1]) <= typical)
    last = np.arange(n_earlier - n_last, n_earlier)
    return np.append(np.minimum(source[: count - n_last], n_earlier - n_last - 1), last)


def carry(
    values: Floats, group: str, layout: Layout, numbering: Numbering, source: Ints, missing: float
) -> Floats:
    """Move values from the places in ``layout`` to those in ``numbering``.

    Period ``t`` takes from period ``source[t]``.
    """
    moved = np.full(numbering.size + 1, missing)
    for kind, items, places in numbering.blocks:
        if (earlier := layout.get(f"{group}: {kind}: places")) is None:
            continue
        names = layout.get(f"{group}: {kind}: items", np.empty(0)).ravel().tolist()
        fits = earlier.dtype.kind == "i" and earlier.ndim == places.ndim and earlier.size > 0
        if not fits or earlier.shape[-1] != len(names):
            raise ValueError("the layout is damaged")
        if not NONE <= earlier.min() <= earlier.max() < len(values):
            raise ValueError("the layout belongs to another result")
        if places.ndim == 2:
            earlier = earlier[np.minimum(source, len(earlier) - 1)]
        column = {name: number for number, name in enumerate(names)}
        found = np.array([column.get(item, NONE) for item in items])
        moved[places] = take(values, np.where(found == NONE, NONE, earlier[..., found]), missing)
    return moved[:-1]
