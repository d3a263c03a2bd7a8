"""Limits held by side rows. One with a penalty is soft, and its violations are reported."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, take
from nnclib.models.hydrothermal._tables import NONE

Values = Floats | float
# A miss below this share of the terms of a limit is within the solver's tolerance.
ROUNDING = 1e-6


class Limit(NamedTuple):
    """``low <= sum of weight * arcs over terms <= high``, as arrays of periods by items."""

    terms: Sequence[tuple[Values, Ints]]
    low: Values = -np.inf
    high: Values = np.inf


class Limits:
    """Adds limits to a builder, and measures what a schedule misses them by."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._watched: dict[str, tuple[Sequence[str], Flags, Limit, float]] = {}
        self.penalized: list[tuple[Ints, Floats]] = []
        """The arcs that carry violations, and their costs."""

    def add(
        self, kind: str, names: Sequence[str], where: Flags, limit: Limit, penalty: Values
    ) -> Ints:
        """The rows. A finite ``penalty`` is the cost of each unit by which one is missed."""
        builder = self._builder
        rows = builder.rows.add(kind, names, where, limit.low, limit.high)
        for weight, arcs in limit.terms:
            builder.terms.add(rows, weight, arcs)
        for side, sign, bound in ("shortfall", 1.0, limit.low), ("excess", -1.0, limit.high):
            if (is_soft := (rows != NONE) & np.isfinite(penalty) & np.isfinite(bound)).any():
                cost, room = np.where(is_soft, penalty, 0.0), np.where(is_soft, np.inf, 0.0)
                arcs = builder.add_arcs(f"the {side} in {kind}", names, (NONE, NONE), 0, room, cost)
                builder.terms.add(rows, sign, arcs)
                self.penalized.append((arcs, cost))
        return rows

    def watch(
        self, field: str, names: Sequence[str], where: Flags, limit: Limit, unit: float = 1.0
    ) -> None:
        """Report on a limit under the name ``field``. ``unit`` is the size of 1 in its row."""
        self._watched[field] = names, where, limit, unit

    def cost(self, x: Floats) -> float:
        """The penalties paid."""
        return float(sum((take(x, arcs) * cost).sum() for arcs, cost in self.penalized))

    def violations(self, x: Floats) -> dict[str, tuple[Sequence[str], Floats]]:
        """For each limit that is watched, its items and their misses in each period."""
        found = {}
        for field, (names, where, limit, unit) in self._watched.items():
            terms = np.array([weight * take(x, arcs) for weight, arcs in limit.terms])
            value, noise = terms.sum(axis=0), ROUNDING * (1 + np.abs(terms).sum(axis=0))
            miss = np.maximum(limit.low - value, value - limit.high)
            found[field] = names, np.where(where & (miss > noise), miss * unit, 0.0)
        return found
