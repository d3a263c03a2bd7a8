"""Several units on a reservoir: the levels that they share, and identical ones as one plant."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnclib.models._rows import Floats
from nnclib.models.hydrothermal._fields import folded
from nnclib.models.hydrothermal._records import Plant
from nnclib.models.hydrothermal._tables import Tables

# A load this far past a whole number of units is rounding, and starts no further unit.
OVERLOAD = 1e-9
_LIMITS = "q_min", "q_max", "p_min", "p_max"


def share_levels(plants: Sequence[Plant]) -> Sequence[Plant]:
    """Give a unit with no forebay or tailrace that of the first on its reservoir that has one."""
    sites = [folded(plant.reservoir) for plant in plants]
    if len(set(sites)) == len(sites):
        return plants
    first: dict[tuple[str, str], Plant] = {}
    for site, plant in zip(sites, plants, strict=True):
        for field in "forebay", "tailrace":
            if getattr(plant, field):
                first.setdefault((site, field), plant)
    shared = []
    for site, plant in zip(sites, plants, strict=True):
        changes: dict[str, Any] = {}
        if not plant.forebay and (giver := first.get((site, "forebay"))):
            changes["forebay"] = giver.forebay
        if not plant.tailrace and (giver := first.get((site, "tailrace"))):
            raises = giver.spill_raises_tailrace or plant.spill_raises_tailrace
            changes |= {"tailrace": giver.tailrace, "spill_raises_tailrace": raises}
        shared.append(replace(plant, **changes) if changes and plant.productivity else plant)
    return shared


def _is_proportional(plant: Plant) -> bool:
    """Whether, at a given head, its power is proportional to its discharge."""
    bends = plant.loss_quadratic, plant.c_vv, plant.c_qq, plant.c_v, plant.c_0
    return not (any(bends) or any(plant.efficiency[1:]) or plant.efficiency_curve)


class Fleet:
    """Merges units that differ only in name and commitment, and shares their schedule out again.

    Where power is proportional to discharge the merger is exact. It spares the solver a tie
    between every two such units.
    """

    def __init__(self, tables: Tables) -> None:
        plants = self._plants = tables.plants
        self._is_running = tables.is_running
        self.merged: list[Plant] | None = None
        """The plants to schedule, or None if they are the case's own."""
        self._groups: list[list[int]] = []
        if np.bincount(tables.site).max(initial=0) < 2:
            return
        groups: dict[Plant | int, list[int]] = {}
        for row, plant in enumerate(plants.rows):
            key = replace(plant, name=None, committed=1.0) if _is_proportional(plant) else row
            groups.setdefault(key, []).append(row)
        if len(groups) < len(plants):
            self._groups = [*groups.values()]
            self.merged = [self._merge(rows) for rows in self._groups]

    def _merge(self, rows: list[int]) -> Plant:
        plant, count = self._plants.rows[rows[0]], self._is_running[:, rows].sum(axis=1)
        if len(rows) == 1:
            return plant
        limits = {f: self._plants[f][:, rows[0]] * np.maximum(count, 1) for f in _LIMITS}
        return replace(plant, committed=count > 0, **limits)

    def evenly(self, values: Floats) -> Floats:
        """A quantity of the merged plants, such as capacity, in equal shares for their units."""
        if not self._groups:
            return values
        shares = np.zeros(self._is_running.shape)
        for group, rows in enumerate(self._groups):
            is_on = self._is_running[:, rows]
            each = values[:, [group]] / np.maximum(is_on.sum(axis=1, keepdims=True), 1)
            shares[:, rows] = np.where(is_on, each, 0.0)
        return shares

    def load(self, discharge: Floats, power: Floats) -> tuple[Floats, Floats]:
        """Each unit's discharge and MW. As few as possible run, in the order of their rows."""
        if not self._groups:
            return discharge, power
        flows, outputs = np.zeros((2, *self._is_running.shape))
        for group, rows in enumerate(self._groups):
            q_min, q_max, p_min, p_max = (self._plants[f][:, rows[:1]] for f in _LIMITS)
            q, p, is_on = discharge[:, [group]], power[:, [group]], self._is_running[:, rows]
            with np.errstate(divide="ignore", invalid="ignore"):
                needed = np.fmax(np.ceil(np.fmax(q / q_max, p / p_max) - OVERLOAD), 1)
            all_run = (q_min > 0) | (p_min > 0) | (p < 0)
            runs = is_on & (all_run | (is_on.cumsum(axis=1) <= needed))
            share = runs / np.maximum(runs.sum(axis=1, keepdims=True), 1)
            flows[:, rows], outputs[:, rows] = q * share, p * share
        return flows, outputs
