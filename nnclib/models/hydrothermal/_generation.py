"""The nonlinear rows (eq. 10): a generation arc carries what its plants produce."""

import numpy as np

from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, Numbering
from nnclib.models.hydrothermal._case import END_SHARE, Case
from nnclib.models.hydrothermal._cells import CellRows, Input
from nnclib.models.hydrothermal._formula import DISCHARGE, FIRST, SPILL, VALUE, VOLUME
from nnclib.models.hydrothermal._production import Production
from nnclib.models.hydrothermal._tables import NONE
from nnclib.models.hydrothermal._water import Water


class Generation:
    """Adds the hydro generation arcs to a builder, and evaluates the plants.

    Plants at one bus share an arc and a row, as in the paper, unless they have power limits of
    their own.
    """

    def __init__(self, builder: Builder, case: Case, water: Water, buses: Ints) -> None:
        self._case, self._tables, self._water = case, case._tables, water
        self.is_running: Flags = self._tables.is_running
        rows = Numbering(1, self._tables.period_name)
        self.arcs, self.bus, row = self._add_arcs(builder, buses, rows)
        """The generation arcs, and the bus of each column of them."""
        row = np.where(self.is_running, row, NONE)
        self._production = Production(self._tables)
        self.cells = self.plant_rows(rows, row, (water.discharge, water.turbined))

    def plant_rows(
        self,
        rows: Numbering,
        row: Ints,
        flows: tuple[Ints, Ints] | Floats,
        bounds: tuple[float, float] = (0.0, 0.0),
    ) -> CellRows:
        """Rows that sum the power of plants. ``row`` is periods by plants, with ``NONE`` for none.

        ``flows`` is the discharge of each plant: either numbers, or its arcs and those of the sums
        by reservoir.
        """
        tables, water, (period, plant) = self._tables, self._water, np.nonzero(row != NONE)
        production, site = self._production, tables.site[plant]
        share, per_arc = END_SHARE[self._case.head_volume], 1 / water.per_flow[period, 0]
        before = np.where(period > 0, water.storage[period - 1, site], NONE)
        per_store = water.unit * production.feels_volume[plant]
        inputs: list[Input] = [
            (VOLUME, before, (1 - share) * per_store),
            (VOLUME, water.storage[period, site], share * per_store),
            (SPILL, water.spill[period, site], per_arc * production.by_spill[plant]),
        ]
        offset = np.zeros((3, len(plant)))
        offset[VOLUME] = tables.reservoirs["v_initial"][site]
        if isinstance(flows, tuple):
            own, total = flows[0][period, plant], flows[1][period, site]
            inputs.insert(0, (DISCHARGE, own, per_arc))
            if (weight := per_arc * production.by_others[plant]).any():
                inputs += [(SPILL, total, weight), (SPILL, own, -weight)]
        else:
            offset[DISCHARGE] = flows[period, plant]
            others = tables.by_reservoir(flows)[period, site] - offset[DISCHARGE]
            offset[SPILL] = others * production.by_others[plant]
        return CellRows(production.formula, plant, rows, row[period, plant], inputs, offset, bounds)

    def _add_arcs(self, builder: Builder, buses: Ints, rows: Numbering) -> tuple[Ints, Ints, Ints]:
        """The arcs and the bus of each group of plants, and the row of each plant."""
        plants, bus_names = self._tables.plants, self._tables.buses.names
        bus = plants.find("bus", self._tables.buses)
        is_limited = (np.isfinite(plants["p_min"]) | np.isfinite(plants["p_max"])).any(axis=0)
        key = np.where(is_limited, len(bus_names) + np.arange(len(plants)), bus)
        _, first, group, size = np.unique(key, True, True, True)
        names = [
            plants.names[plant] if count == 1 else f"the plants at bus {bus_names[bus[plant]]}"
            for plant, count in zip(first, size, strict=True)
        ]
        is_running = np.zeros((len(buses), len(first)), bool)
        np.logical_or.at(is_running.T, group, self.is_running.T)
        bounds = np.where(is_running, [plants["p_min"][:, first], plants["p_max"][:, first]], 0.0)
        arcs = builder.add_arcs("the power of {}", names, (NONE, buses[:, bus[first]]), *bounds)
        return arcs, bus[first], rows.add("the production of {}", names, is_running, arcs)[:, group]

    def state(self, x: Floats) -> tuple[Floats, Floats]:
        """The volume that sets each reservoir's head in each period, and its spill."""
        end, share = self._water.volume(x), END_SHARE[self._case.head_volume]
        start = np.vstack([self._tables.reservoirs["v_initial"], end[:-1]])
        return start + share * (end - start), self._water.flow(x, self._water.spill)

    def _evaluate(self, order: int, discharge: Floats, volume: Floats, spill: Floats) -> Floats:
        """A row of the plants' jet, as periods by plants."""
        (period, plant), production = np.nonzero(self.is_running), self._production
        site, q = self._tables.site[plant], discharge[self.is_running]
        backwater = spill[period, site] * production.by_spill[plant]
        if production.by_others.any():
            known = np.nan_to_num(discharge)
            others = self._tables.by_reservoir(known)[period, site] - known[self.is_running]
            backwater += others * production.by_others[plant]
        v = np.where(production.feels_volume[plant], volume[period, site], 0)
        values = np.zeros(discharge.shape)
        values[self.is_running] = production.formula.jet(plant, np.array([q, v, backwater]))[order]
        return values

    def power(self, discharge: Floats, volume: Floats, spill: Floats) -> Floats:
        """Each plant's MW at these discharges, given each reservoir's volume and spill."""
        return self._evaluate(VALUE, discharge, volume, spill)

    def slope(self, discharge: Floats, volume: Floats, spill: Floats) -> Floats:
        """The derivative of ``power`` in each plant's own discharge."""
        return self._evaluate(FIRST + DISCHARGE, discharge, volume, spill)

    def feels_the_lake(self) -> Flags:
        """Whether each plant's power depends on its reservoir's volume or spill."""
        production = self._production
        return self.is_running & (production.feels_volume | (production.by_spill > 0))
