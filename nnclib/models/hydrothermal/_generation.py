"""The nonlinear rows (eq. 10): a generation arc carries what its plants produce."""

from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Builder, Entries, Numbering, take
from nnclib.models.hydrothermal._case import END_SHARE, Case
from nnclib.models.hydrothermal._production import DISCHARGE, SECOND, SPILL, VOLUME, Production
from nnclib.models.hydrothermal._tables import NONE
from nnclib.models.hydrothermal._water import Water


class _Refill:
    """A sparse matrix of fixed pattern whose entries are a linear map of some vector."""

    def __init__(self, entries: Entries, shape: tuple[int, int], n_sources: int) -> None:
        """Each entry's row is a position in the flattened matrix, and its column a source."""
        position, source, weight = entries.triplets()
        used, slot = np.unique(position, return_inverse=True)
        self._map = sp.csr_array((weight, (slot, source)), (len(used), n_sources))
        self._empty = sp.csr_array((np.ones(len(used)), np.divmod(used, shape[1])), shape)

    def __call__(self, sources: Floats) -> sp.csr_array:
        matrix = sp.csr_array(self._empty)  # much quicker than checking the pattern again
        matrix.indices, matrix.indptr = matrix.indices.copy(), matrix.indptr.copy()
        matrix.data = self._map @ sources
        return matrix


class Generation:
    """Adds the hydro generation arcs to a builder, and evaluates their rows.

    Plants at one bus share an arc and a row, as in the paper, unless they have power limits of
    their own. A cell is one plant in one period in which it is in service.
    """

    def __init__(self, builder: Builder, case: Case, water: Water, buses: Ints) -> None:
        tables = self._tables = case._tables
        plants = tables.plants
        self._site = plants.find("reservoir", tables.reservoirs)
        self._is_running = plants["q_max"] > 0
        period, plant = np.nonzero(self._is_running)
        self._production = Production(plants, plant)
        self.rows = Numbering(1, tables.period_name)
        self.arcs, rows = self._add_arcs(builder, buses)
        self._row, self._outputs = rows[period, plant], self.rows.values()[0].astype(int)

        # Each cell's q, v and s are its offsets plus four weighted arcs.
        site, share = self._site[plant], END_SHARE[case.head_volume]
        before = np.where(period > 0, water.storage[period - 1, site], NONE)
        per_arc, per_store = (
            1 / water.per_flow[period, 0],
            water.unit * self._production.feels_volume,
        )
        self._inputs = [
            (DISCHARGE, water.discharge[period, plant], per_arc),
            (VOLUME, before, (1 - share) * per_store),
            (VOLUME, water.storage[period, site], share * per_store),
            (SPILL, water.spill[period, site], per_arc * self._production.feels_spill),
        ]
        self._offset = np.zeros((3, len(plant)))
        self._offset[VOLUME] = tables.reservoirs["v_initial"][site]

    def _add_arcs(self, builder: Builder, buses: Ints) -> tuple[Ints, Ints]:
        """The arcs of each group of plants, and the row of each plant."""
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
        np.logical_or.at(is_running.T, group, self._is_running.T)
        bounds = np.where(is_running, [plants["p_min"][:, first], plants["p_max"][:, first]], 0.0)
        arcs = builder.add_arcs("the power of {}", names, (NONE, buses[:, bus[first]]), *bounds)
        return arcs, self.rows.add("the production of {}", names, is_running, arcs)[:, group]

    def constraint(self, n_arcs: int) -> NonlinearConstraint:
        """The rows ``production - generation arc = 0``, once every arc is numbered."""
        n_cells, n_rows = len(self._row), self.rows.size
        cell, gather, first, second = np.arange(n_cells), Entries(), Entries(), Entries()

        def position(row: Ints, column: Ints) -> Ints:
            return np.where((row == NONE) | (column == NONE), NONE, row * n_arcs + column)

        for variable, arcs, weight in self._inputs:
            gather.add(variable * n_cells + cell, weight, arcs)
            first.add(position(self._row, arcs), weight, variable * n_cells + cell)
        first.add(position(np.arange(n_rows), self._outputs), -1.0, 3 * n_cells)
        for (i, left, weight), (j, right, other) in product(self._inputs, repeat=2):
            if (pair := SECOND.get((min(i, j), max(i, j)))) is not None:
                second.add(position(left, right), weight * other, pair * n_cells + cell)
        self._gather = gather.matrix(3 * n_cells, n_arcs)
        self._jacobian = _Refill(first, (n_rows, n_arcs), 3 * n_cells + 1)
        self._hessian = _Refill(second, (n_arcs, n_arcs), len(SECOND) * n_cells)
        return NonlinearConstraint(self._fun, 0.0, 0.0, jac=self._jac, hess=self._hess)

    def _point(self, x: Floats) -> Floats:
        return self._offset + (self._gather @ x).reshape(3, -1)

    def _fun(self, x: Floats) -> Floats:
        power = self._production.value(self._point(x))
        return np.bincount(self._row, power) - take(x, self._outputs)

    def _jac(self, x: Floats) -> sp.csr_array:
        return self._jacobian(np.append(self._production.gradient(self._point(x)), 1.0))

    def _hess(self, x: Floats, weights: Floats) -> sp.csr_array:
        return self._hessian(
            (self._production.hessian(self._point(x)) * weights[self._row]).ravel()
        )

    def power(self, x: Floats) -> Floats:
        """What each plant produces in each period."""
        power = np.zeros(self._is_running.shape)
        if power.size and self.rows.size:
            power[self._is_running] = self._production.value(self._point(x))
        return power

    def capacity(self) -> Floats:
        """Each plant's ``p_max``, or else its power at ``q_max`` and ``v_max``; NaN if neither."""
        plants, is_running = self._tables.plants, self._is_running
        point = np.zeros(self._offset.shape)
        point[DISCHARGE] = plants["q_max"][is_running]
        point[VOLUME] = self._tables.reservoirs["v_max"][:, self._site][is_running]
        point[np.isinf(point)] = np.nan
        p_max, capacity = plants["p_max"][is_running], np.zeros(is_running.shape)
        capacity[is_running] = np.where(np.isinf(p_max), self._production.value(point), p_max)
        return capacity
