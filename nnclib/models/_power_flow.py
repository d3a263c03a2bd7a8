"""DC optimal power flow, with Kirchhoff's loops as side rows."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint
from scipy.sparse.csgraph import breadth_first_order

from nnclib.models._generation_costs import dcline_offers, joined, offers, total_cost
from nnclib.models._grid import Grid
from nnclib.models._power_case import (
    ANGMAX,
    ANGMIN,
    BUS_TYPE,
    LOSS0,
    LOSS1,
    RATE_A,
    REFERENCE,
    VA,
    PowerCase,
)
from nnclib.models._rows import Flags, Floats, Names
from nnclib.network import OUTSIDE, Network
from nnclib.solvers import Problem, Result

# A flow within this many MW of a limit has no room left.
NO_ROOM = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerFlowSolution:
    """Arrays with one entry for each row of the case's ``gen``, ``branch``, ``bus`` or ``dcline``.

    - ``dispatch``: MW from each generator, 0 if it is out of service.
    - ``flow``: MW on each branch from its first bus to its second, 0 if it is out of service.
    - ``congestion_price``: $/MWh saved by one more MW of room on each branch.
    - ``price``: $/MWh for one more MW of load at each bus, NaN if nothing can serve it.
    - ``angle``: degrees at each bus, NaN if it is isolated.
    - ``dcline_flow``: MW into each DC line at its first bus, of which ``dcline_loss`` is lost.
    """

    cost: float
    dispatch: Floats
    flow: Floats
    congestion_price: Floats
    price: Floats
    angle: Floats
    dcline_flow: Floats = field(default_factory=lambda: np.empty(0))
    dcline_loss: Floats = field(default_factory=lambda: np.empty(0))


class DCOptimalPowerFlow:
    """The cheapest dispatch of a case, under the model of MATPOWER's ``rundcopf``.

    ``problem`` has a node for each bus in service. Its arcs, in MW, are the generators and the DC
    lines (one arc for each piece of a piecewise-linear cost), the branches, and the loss of each
    DC line, which leaves at its second bus.
    """

    def __init__(self, case: PowerCase) -> None:
        self.case, plants, links = case, offers(case), dcline_offers(case)
        self._generator, self._dcline, priced = plants.owner, links.owner, joined([plants, links])
        self._buses = np.flatnonzero(case.bus_in_service)
        self._branches = np.flatnonzero(case.branch_in_service)
        self._dclines = np.flatnonzero(case.dcline_in_service)
        self._starts = np.cumsum([len(plants.owner), len(links.owner), len(self._branches)])
        node = np.cumsum(case.bus_in_service) - 1
        start, end = node[case.branch_ends[:, self._branches]]
        sending, receiving = node[case.dcline_ends]
        least, most = self._limits = case.flow_limits
        unlimited = np.full(len(self._dclines), np.inf)
        tails = np.full(len(plants.owner), OUTSIDE), sending[links.owner], start
        heads = node[case.gen_bus[plants.owner]], receiving[links.owner], end
        network = Network(
            tail=np.concatenate([*tails, receiving[self._dclines]]),
            head=np.concatenate([*heads, np.full(len(self._dclines), OUTSIDE)]),
            supply=-case.load[self._buses],
            lower=np.concatenate([priced.lower, least[self._branches], -unlimited]),
            upper=np.concatenate([priced.upper, most[self._branches], unlimited]),
            node_names=Names(len(self._buses), lambda n: f"bus {case.bus_ids[self._buses[n]]}"),
            arc_names=Names(int(self._starts[-1]) + len(self._dclines), self._arc_name),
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
            (law.matrix.data, law.matrix.indices + self._starts[1], law.matrix.indptr),
            (len(law.rhs), network.n_arcs),
        )
        constraints = [LinearConstraint(rows, law.rhs, law.rhs)]
        names = [Names(len(law.rhs), lambda row: self._loop_name(law.closing_line[row]))]
        if len(self._dclines):
            constraints.append(self._losses(network.n_arcs))
            names.append(Names(len(self._dclines), self._loss_name))
        self.problem = Problem(network, total_cost(priced.cost, network.n_arcs), constraints, names)

    def solution(self, result: Result) -> PowerFlowSolution:
        """The dispatch, flows, prices and angles in a result of ``problem``."""
        case = self.case
        output, sent, line_flow, lost = np.split(result.x, self._starts)
        flow, congestion_price = np.zeros((2, len(case.branch)))
        flow[self._branches] = line_flow
        congestion_price[self._branches] = np.abs(np.split(result.reduced_costs, self._starts)[2])
        least, most = self._limits
        congestion_price[(least < flow) & (flow < most)] = 0.0
        drop = self._slope * np.append(line_flow, np.zeros(len(self._references))) + self._shift
        price, angle = np.full((2, len(case.bus)), np.nan)
        price[self._buses] = np.where(self._is_served(result.x), 0.0 - result.node_prices, np.nan)
        angle[self._buses] = np.degrees(self._grid.angles(drop)[1:])
        return PowerFlowSolution(
            cost=result.fun,
            dispatch=np.bincount(self._generator, output, len(case.gen)).astype(float),
            flow=flow,
            congestion_price=congestion_price,
            price=price,
            angle=angle,
            dcline_flow=np.bincount(self._dcline, sent, len(case.dcline)).astype(float),
            dcline_loss=np.bincount(self._dclines, lost, len(case.dcline)).astype(float),
        )

    def _losses(self, n_arcs: int) -> LinearConstraint:
        """``loss - loss1 * flow = loss0`` for each DC line."""
        table, n_lines = self.case.dcline, len(self._dclines)
        rows = np.append(np.searchsorted(self._dclines, self._dcline), np.arange(n_lines))
        arcs = np.r_[self._starts[0] : self._starts[1], self._starts[2] : n_arcs]
        entries = np.append(-table[self._dcline, LOSS1], np.ones(n_lines))
        fixed = table[self._dclines, LOSS0]
        return LinearConstraint(
            sp.csr_array((entries, (rows, arcs)), (n_lines, n_arcs)), fixed, fixed
        )

    def _is_served(self, x: Floats) -> Flags:
        """The nodes with a path from a generator. Elsewhere the solver's prices are arbitrary.

        An arc that is merely full still counts, as the price at its limit has a meaning. One
        does not if it is fixed, or if it only runs the other way and has no flow to give up.
        """
        network, arcs = self.problem.network, slice(self._starts[-1])
        lower, upper, flow = network.lower[arcs], network.upper[arcs], x[arcs]
        along = (lower < upper) & ((upper > 0) | (flow < upper - NO_ROOM))
        against = (lower < upper) & ((lower < 0) | (flow > lower + NO_ROOM))
        ends = (np.array([network.tail[arcs], network.head[arcs]]) - OUTSIDE).astype(np.int32)
        steps = np.hstack([ends[:, along], ends[::-1, against]])
        graph = sp.csr_array((np.ones(steps.shape[1]), tuple(steps)), (network.n_nodes + 1,) * 2)
        reached = breadth_first_order(graph, 0, return_predecessors=False)
        return np.isin(np.arange(network.n_nodes), reached + OUTSIDE)

    def _arc_name(self, arc: int) -> str:
        case, (first_dcline, first_branch, first_loss) = self.case, self._starts
        if arc >= first_loss:
            return self._loss_name(arc - first_loss)
        if arc >= first_branch:
            return self._branch_name(arc - first_branch) + self._limit_name(arc - first_branch)
        if arc >= first_dcline:
            return self._dcline_name(self._dcline[arc - first_dcline])
        generator = self._generator[arc]
        return f"generator {generator + 1} at bus {case.bus_ids[case.gen_bus[generator]]}"

    def _limit_name(self, line: int) -> str:
        """What sets a branch's bounds, so that a message about them names the column to change."""
        branch = self._branches[line]
        row, rated = self.case.branch[branch], []
        angles = [("angmin", ANGMIN), ("angmax", ANGMAX)][:: -1 if self._slope[line] < 0 else 1]
        limits = []
        for way, bound, (name, column) in zip(
            ("backward", "forward"), self._limits, angles, strict=True
        ):
            if abs(bound[branch]) == row[RATE_A] != 0:
                rated.append(way)
            elif np.isfinite(bound[branch]):
                limits.append(f"{name} {row[column]:g}")
        causes = [f"angle limit {' and '.join(limits)}"] if limits else []
        if rated:
            causes.append(f"rating rateA {row[RATE_A]:g} MW" + f" {rated[0]}" * (len(rated) == 1))
        return f" ({', '.join(causes)})" if causes else ""

    def _dcline_name(self, dcline: int) -> str:
        start, end = self.case.bus_ids[self.case.dcline_ends[:, dcline]]
        return f"DC line {dcline + 1} from bus {start} to {end}"

    def _loss_name(self, line: int) -> str:
        return f"the loss on {self._dcline_name(self._dclines[line])}"

    def _branch_name(self, line: int) -> str:
        branch = self._branches[line]
        start, end = self.case.bus_ids[self.case.branch_ends[:, branch]]
        return f"branch {branch + 1} from bus {start} to {end}"

    def _loop_name(self, line: int) -> str:
        if line < len(self._branches):
            return f"the voltage law round {self._branch_name(line)}"
        bus = self._references[line - len(self._branches)]
        return f"the angle of reference bus {self.case.bus_ids[bus]}"
