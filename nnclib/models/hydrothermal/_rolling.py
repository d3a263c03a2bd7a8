"""Carrying a result over to another horizon, or to a system with other parts, by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnclib.models._rows import Floats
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


def carry(
    values: Floats, group: str, layout: Layout, numbering: Numbering, shift: int, missing: float
) -> Floats:
    """Move values from the places in ``layout`` to those in ``numbering``.

    Period ``t`` takes from period ``t + shift``, or from the last one if that is past the end.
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
            earlier = earlier[np.minimum(np.arange(len(places)) + shift, len(earlier) - 1)]
        column = {name: number for number, name in enumerate(names)}
        found = np.array([column.get(item, NONE) for item in items])
        moved[places] = take(values, np.where(found == NONE, NONE, earlier[..., found]), missing)
    return moved[:-1]
