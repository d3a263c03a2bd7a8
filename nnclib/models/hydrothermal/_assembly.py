"""The coupled model of the paper's eq. 8 to 13: one network for water and power."""

from dataclasses import replace

import numpy as np
from scipy.optimize import LinearConstraint

from nnclib.models._rows import Flags, Floats
from nnclib.models.hydrothermal._builder import Builder, Numbering, take
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._cautions import NOTICEABLE
from nnclib.models.hydrothermal._conflict import explain, explain_production, explain_rule
from nnclib.models.hydrothermal._exchange import Exchange
from nnclib.models.hydrothermal._fleet import Fleet
from nnclib.models.hydrothermal._generation import Generation
from nnclib.models.hydrothermal._limits import Limits
from nnclib.models.hydrothermal._optimum import Optimum
from nnclib.models.hydrothermal._reserves import WAYS, Reserves
from nnclib.models.hydrothermal._tables import NONE
from nnclib.models.hydrothermal._thermal import Thermal
from nnclib.models.hydrothermal._ties import least_waste
from nnclib.models.hydrothermal._transmission import Transmission
from nnclib.models.hydrothermal._water import Water
from nnclib.models.hydrothermal._water_rules import (
    add_level_ramps,
    add_outflow_ramps,
    add_soft_limits,
)
from nnclib.solvers import Infeasibility, Problem, Result, Status


class Assembly:
    """The parts of a case, put together as ``problem``. Identical units count as one plant."""

    def __init__(self, case: Case) -> None:
        self.fleet = Fleet(case._tables)
        if self.fleet.merged is not None:
            case = replace(case, plants=self.fleet.merged)
        self.case, tables = case, case._tables
        builder = self.builder = Builder(tables.period_name)
        self.grid = Transmission(builder, case)
        water = self.water = Water(builder, case)
        self.thermal = Thermal(builder, tables, self.grid.buses)
        self.hydro = Generation(builder, case, water, self.grid.buses)
        self.exchange = Exchange(builder, tables, water, self.grid.buses)
        self.limits = Limits(builder)
        self.reserves = Reserves(builder, case, water, self.hydro, self.thermal)
        for way in WAYS:
            self.reserves.add(self.limits, way)
        add_soft_limits(self.limits, tables, water)
        add_outflow_ramps(self.limits, tables, water)
        level = add_level_ramps(builder, self.limits, tables, water)
        cells = {"production": self.hydro.cells, **self.reserves.cells, "level": level}
        self._cells = {group: each for group, each in cells.items() if each and each.rows.size}
        network, objective, linear = builder.finish()
        self.rows: dict[str, Numbering] = {"linear": builder.rows} if builder.rows.size else {}
        """The rows of each constraint."""
        constraints: list[LinearConstraint] = [linear] * len(self.rows)
        for group, each in self._cells.items():
            self.rows[group] = each.rows
            constraints.append(each.constraint(network.n_arcs))
        names = [rows.names() for rows in self.rows.values()]
        self.problem = Problem(network, objective, constraints, names)

    def optimum(self, result: Result) -> Optimum:
        """An optimal result with what it takes to choose among its equals."""
        return Optimum(self.problem, result, [*self._cells.values()])

    def is_cycling(self, x: Floats) -> Flags:
        """Whether each battery charges and discharges at once."""
        exchange = self.exchange
        return np.minimum(take(x, exchange.charge), take(x, exchange.discharge)) > NOTICEABLE

    def break_ties(self, result: Result) -> Result:
        """Among schedules of one cost, an operator cycles no battery and spills only when full."""
        network, water, exchange = self.problem.network, self.water, self.exchange
        if (is_cycling := self.is_cycling(result.x)).any():
            waste = np.zeros(network.n_arcs + 1)
            waste[exchange.charge] = self.case._tables.hours
            anything = np.ones(network.n_arcs, bool)
            pivotal = exchange.charge[is_cycling]
            result = least_waste(self.optimum(result), anything, waste[:-1], pivotal)
        lakes, bypasses = self.case._tables.reservoirs, self.case._tables.bypasses
        x, spare = result.x, result.x - network.lower
        is_spilling = take(spare, water.spill) > NOTICEABLE
        source = bypasses.find("from_reservoir", lakes)
        np.logical_or.at(is_spilling.T, source, take(spare, water.bypass).T > NOTICEABLE)
        is_early = is_spilling & (take(network.upper - x, water.storage) > NOTICEABLE)
        if not is_early.any():
            return result
        # What is spilt counts until the horizon ends, so the later the better. Power stays.
        waste = np.zeros(network.n_arcs + 1)
        waste[water.spill] = waste[water.bypass] = np.arange(len(is_early), 0.0, -1)[:, None]
        may_move = ~np.isin(network.tail, self.grid.buses) & ~np.isin(network.head, self.grid.buses)
        return least_waste(self.optimum(result), may_move, waste[:-1], water.storage[is_early])

    def message(self, result: Result) -> str:
        """The result's message, with an infeasible case in the planner's words."""
        builder, tables = self.builder, self.case._tables
        if isinstance(result.certificate, Infeasibility):
            numberings = builder.nodes, builder.arcs, builder.rows
            parts = self.water, self.grid.buses, numberings
            return explain(self.case, self.problem, result.certificate, *parts)
        if result.status != Status.LOCALLY_INFEASIBLE or not self._cells:
            return result.message
        gaps = {}
        for group, each in zip(self.rows, self.problem.constraints, strict=True):
            if group in self._cells:
                value = each.fun(result.x)
                gaps[group] = value - np.clip(value, each.lb, each.ub)
        group = max(gaps, key=lambda group: np.abs(gaps[group]).max())
        if group != "production":
            return explain_rule(tables, self.rows[group], np.abs(gaps[group]))
        places = self.rows[group].blocks[0].places
        worst = np.where(places == NONE, 0.0, gaps[group][places]).max(axis=1, keepdims=True)
        pull = np.broadcast_to(worst, self.grid.buses.shape)
        return explain_production(self.case, self.rows[group], gaps[group], pull)
