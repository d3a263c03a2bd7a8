"""A case as a ``Problem``, with its solves and warm starts."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnclib.models._rows import Floats
from nnclib.models.hydrothermal._assembly import Assembly
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._envelope import envelope, solve_after
from nnclib.models.hydrothermal._naming import name_result
from nnclib.models.hydrothermal._rolling import Layout, carry, describe, source_periods
from nnclib.models.hydrothermal._schedule import Schedule
from nnclib.solvers import Basis, Options, Result, WarmStart, solve


class HydrothermalModel:
    """A case as a ``Problem``, and the way back from a ``Result`` to names.

    >>> from nnclib.models.hydrothermal import example
    >>> schedule = HydrothermalModel(example("cascade")).solve()
    >>> f"{schedule.result.fun:,.2f}", schedule.volume["H1"][-1].item()
    ('925,866.41', 120.0)
    """

    def __init__(self, case: Case) -> None:
        if not isinstance(case, Case):
            raise TypeError(f"case must be a Case, not {type(case).__name__}")
        self.case, self._tables, self._parts = case, case._tables, Assembly(case)
        self._arcs, self._rows = self._parts.builder.arcs, self._parts.rows
        self.problem = self._parts.problem

    def solve(self, options: Options | None = None, **settings: Any) -> Schedule:
        """``schedule(nnclib.solve(problem, ...))``, with the same arguments.

        With no start given, units whose tabulated efficiency rises with load are first scheduled
        as if it did not. Each of the schedule's ``warnings`` is also issued as a ``UserWarning``.
        """
        schedule = self.schedule(self._solve(options, **settings))
        for text in schedule.warnings:
            warnings.warn(text, stacklevel=2)
        return schedule

    def _solve(
        self,
        options: Options | None,
        x0: ArrayLike | None = None,
        warm_start: Result | WarmStart | None = None,
        **settings: Any,
    ) -> Result:
        if isinstance(warm_start, Result):
            warm_start = self._with_floors(warm_start)
        if x0 is None and warm_start is None and (relaxed := envelope(self.case)):
            given = Options() if options is None else Options._given(options)
            return solve_after(Assembly(relaxed).problem, self.problem, replace(given, **settings))
        return solve(self.problem, options, x0=x0, warm_start=warm_start, **settings)

    def schedule(self, result: Result) -> Schedule:
        """The named schedules and prices in a result of ``problem``.

        Where optimal schedules tie, it is the one that spills last, and its ``result`` has that
        ``x``. The cost and the prices are those given.
        """
        network = self.problem.network
        if (len(result.x), len(result.node_prices)) != (network.n_arcs, network.n_nodes):
            raise ValueError("the result comes from another problem")
        if result.success:
            result = self._parts.break_ties(result)
        return name_result(self.case, self._parts, result)

    @cached_property
    def layout(self) -> Layout:
        """What each arc, node and row stands for, as plain arrays. Keep it for ``warm_start``."""
        layout = describe("arcs", self._arcs) | describe("nodes", self._parts.builder.nodes)
        for group, rows in self._rows.items():
            layout |= describe(group, rows)
        layout["constraints"] = np.array([*self._rows], dtype=str)
        layout["hours"] = self._tables.periods["hours"]
        layout["offset"], layout["scale"] = self._units()
        return layout

    def _with_floors(self, result: Result) -> Result | WarmStart:
        """A result that lacks only the floors under the plants' down reserve, with them added.

        Saved results may, and with no layout they are matched by position. Floors come last.
        """
        network, last = self.problem.network, [*self._rows][-1:]
        count = self._rows["floor"].size if last == ["floor"] else 0
        sizes = [rows.size for rows in self._rows.values()][:-1]
        is_short = (len(result.x), [*map(len, result.basis.rows)]) == (
            network.n_arcs - count,
            sizes,
        )
        if not (count and is_short):
            return result
        x, is_basic = np.append(result.x, np.zeros(count)), np.ones(count, bool)
        x[-count:] = np.maximum(self.problem.constraints[-1].fun(x), network.lower[-count:])
        basis = Basis(np.append(result.basis.arcs, is_basic), (*result.basis.rows, ~is_basic))
        return WarmStart(x, basis, (*result.constraint_prices, np.zeros(count)))

    def _units(self) -> Floats:
        """The offset and scale that turn each arc's value into a volume, a flow or MW."""
        water, reserves = self._parts.water, self._parts.reserves
        units = np.zeros((2, self._arcs.size + 1))
        offset, scale = units
        scale[:] = 1.0
        flows = water.discharge, water.turbined, water.spill, water.bypass, water.pump
        for arcs in *flows, reserves.top, reserves.top_total:
            scale[arcs] = 1 / water.per_flow
        offset[water.storage], scale[water.storage] = (
            self._tables.reservoirs["v_initial"],
            water.unit,
        )
        return units[:, :-1]

    def warm_start(self, result: Result, layout: Layout, *, shift: int = 0) -> Result | WarmStart:
        """A start for ``problem`` from the result of an earlier model, given with its ``layout``.

        This horizon begins ``shift`` periods after that one. Parts are matched by name, so
        commitment, limits and the number of periods may all differ. If it ends later, the
        earlier horizon's last hours start its own last, and a repeated period fills the gap.
        """
        if not {"constraints", "hours", "offset", "scale"} <= layout.keys():
            raise ValueError("the layout is not that of a hydrothermal model")
        if not (isinstance(shift, Integral) and 0 <= shift < layout["hours"].size):
            raise ValueError(
                f"shift is {shift}, but must be from 0 to {layout['hours'].size - 1}, "
                "within the earlier horizon"
            )
        if (
            layout is self.layout
            and not shift
            and (whole := self._with_floors(result)) is not result
        ):
            return whole
        groups = layout["constraints"].tolist()
        if layout["scale"].shape != result.x.shape or len(groups) != len(result.basis.rows):
            raise ValueError("the layout belongs to another result")
        mine = self.layout
        names = {name for name in (*mine, *layout) if not name.startswith("nodes: ")}
        changed = {k for k in names if not np.array_equal(mine.get(k, ()), layout.get(k, ()))}
        if shift == 0 and not changed:
            return result
        travel = self._tables.reservoirs["travel_h"]
        source = source_periods(layout["hours"], len(mine["hours"]), shift, travel)

        def arcs(values: Any, missing: float) -> Floats:
            return carry(values, "arcs", layout, self._arcs, source, missing)

        def rows(arrays: Sequence[Any], missing: float) -> list[Floats]:
            earlier = dict(zip(groups, arrays, strict=True))
            return [
                carry(earlier.get(group, np.empty(0)), group, layout, numbering, source, missing)
                for group, numbering in self._rows.items()
            ]

        x = arcs(layout["offset"] + layout["scale"] * result.x, np.nan)
        if x.size and np.isnan(x).all():
            raise ValueError("the earlier case shares no unit, reservoir or line with this one")
        x = np.nan_to_num((x - mine["offset"]) / mine["scale"])
        network = self.problem.network
        for bound in network.lower, network.upper:  # undo the rounding of the change of units
            x = np.where(np.isclose(x, bound, rtol=1e-9, atol=1e-9), bound, x)
        basis = Basis(
            arcs(result.basis.arcs, 0) > 0, tuple(r > 0 for r in rows(result.basis.rows, 1))
        )
        prices = tuple(rows(result.constraint_prices, 0.0))
        node_prices = None
        if result.success and any(name.startswith("nodes: ") for name in layout):
            nodes = self._parts.builder.nodes
            node_prices = carry(result.node_prices, "nodes", layout, nodes, source, 0.0)
        order = result._elimination_order if changed <= {"hours", "offset", "scale"} else None
        x = np.clip(x, network.lower, network.upper)
        return WarmStart(x, basis, prices, node_prices, _elimination_order=order)
