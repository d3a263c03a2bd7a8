"""DC optimal power flow, with Kirchhoff's loops as side rows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from nnclib.models._generation_costs import offers, total_cost
from nnclib.models._grid import Grid
from nnclib.models._power_case import BUS_TYPE, REFERENCE, VA, PowerCase
from nnclib.models._rows import Floats, Names
from nnclib.network import OUTSIDE, Network
from nnclib.solvers import Problem, Result


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerFlowSolution:
    """Arrays with one entry for each row of the case's ``gen``, ``branch`` or ``bus`` table.

    - ``dispatch``: MW from each generator, 0 if it is out of service.
    - ``flow``: MW on each branch from its first bus to its second, 0 if it is out of service.
    - ``congestion_price``: $/MWh saved by one more MW of room on each branch.
    - ``price``: $/MWh for one more MW of load at each bus, NaN if it is isolated.
    - ``angle``: degrees at each bus, NaN if it is isolated.
    """

    cost: float
    dispatch: Floats
    flow: Floats
    congestion_price: Floats
    price: Floats
    angle: Floats


class DCOptimalPowerFlow:
    """The cheapest dispatch of a case, under the model of MATPOWER's ``rundcopf``.

    ``problem`` has a node for each bus in service. Its arcs, in MW, are the generators (one arc
    for each piece of a piecewise-linear cost) and then the branches.
    """

    def __init__(self, case: PowerCase) -> None:
        self.case, self._offers = case, offers(case)
        self._buses = np.flatnonzero(case.bus_in_service)
        self._branches = np.flatnonzero(case.branch_in_service)
        node = np.cumsum(case.bus_in_service) - 1
        start, end = node[case.branch_ends[:, self._branches]]
        least, most = case.flow_limits
        generator = self._offers.generator
        network = Network(
            tail=np.append(np.full(len(generator), OUTSIDE), start),
            head=np.append(node[case.gen_bus[generator]], end),
            supply=-case.load[self._buses],
            lower=np.append(self._offers.lower, least[self._branches]),
            upper=np.append(self._offers.upper, most[self._branches]),
            node_names=Names(len(self._buses), lambda n: f"bus {case.bus_ids[self._buses[n]]}"),
            arc_names=Names(len(generator) + len(start), self._arc_name),
        )
        # A line without flow ties each reference bus to a ground (the grid's bus 0) at its given
        # angle. Two references in one island thus close a loop, which fixes their difference.
        self._references = np.flatnonzero(case.bus[:, BUS_TYPE] == REFERENCE)
        ties = np.zeros(len(self._references), dtype=int)
        self._grid = Grid(
            network.n_nodes + 1,
            np.append(start, node[self._references]) + 1,
            np.append(end + 1, ties),
        )
        self._slope = np.append(case.reactance[self._branches] / case.base_mva, ties)
        self._shift = np.append(
            case.shift[self._branches], np.radians(case.bus[self._references, VA])
        )
        law = self._grid.loop_law(self._slope, self._shift)
        rows = sp.csr_array(
            (law.matrix.data, law.matrix.indices + len(generator), law.matrix.indptr),
            (len(law.rhs), network.n_arcs),
        )
        self.problem = Problem(
            network,
            total_cost(self._offers.cost, network.n_arcs),
            [LinearConstraint(rows, law.rhs, law.rhs)],
            [Names(len(law.rhs), lambda row: self._loop_name(law.closing_line[row]))],
        )

    def solution(self, result: Result) -> PowerFlowSolution:
        """The dispatch, flows, prices and angles in a result of ``problem``."""
        case, generator = self.case, self._offers.generator
        output, line_flow = np.split(result.x, [len(generator)])
        flow, congestion_price = np.zeros((2, len(case.branch)))
        flow[self._branches] = line_flow
        congestion_price[self._branches] = np.abs(result.reduced_costs[len(generator) :])
        least, most = case.flow_limits
        congestion_price[(least < flow) & (flow < most)] = 0.0
        drop = self._slope * np.append(line_flow, np.zeros(len(self._references))) + self._shift
        price, angle = np.full((2, len(case.bus)), np.nan)
        price[self._buses] = 0.0 - result.node_prices
        angle[self._buses] = np.degrees(self._grid.angles(drop)[1:])
        return PowerFlowSolution(
            cost=result.fun,
            dispatch=np.bincount(generator, output, len(case.gen)).astype(float),
            flow=flow,
            congestion_price=congestion_price,
            price=price,
            angle=angle,
        )

    def _arc_name(self, arc: int) -> str:
        case, generator = self.case, self._offers.generator
        if arc >= len(generator):
            return self._branch_name(arc - len(generator))
        return f"generator {generator[arc] + 1} at bus {case.bus_ids[case.gen_bus[generator[arc]]]}"

    def _branch_name(self, line: int) -> str:
        branch = self._branches[line]
        start, end = self.case.bus_ids[self.case.branch_ends[:, branch]]
        return f"branch {branch + 1} from bus {start} to {end}"

    def _loop_name(self, line: int) -> str:
        if line < len(self._branches):
            return f"the voltage law round {self._branch_name(line)}"
        bus = self._references[line - len(self._branches)]
        return f"the angle of reference bus {self.case.bus_ids[bus]}"
