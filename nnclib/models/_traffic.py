"""Traffic equilibrium as a multicommodity flow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nnclib.models._bushes import Bushes
from nnclib.models._emissions import Emissions, EmissionsCap
from nnclib.models._levy import Levy
from nnclib.models._routes import Routes
from nnclib.models._rows import Floats, Names, require
from nnclib.models._traffic_case import TrafficCase, TravelTimes, as_column, fixed_costs
from nnclib.models._traffic_start import bush_start
from nnclib.network import OUTSIDE, Network
from nnclib.solvers import Infeasibility, Objective, Problem, Result, WarmStart

MAX_ARCS = 20_000_000
"""The most origins times links. Past it, a model would take tens of gigabytes to solve."""

# Up to this many arcs, the barrier meets limits or a cap as quickly as the bushes do.
FEW_ARCS = 5000


@dataclass(frozen=True, kw_only=True, eq=False)
class TrafficSolution:
    """An assignment. Arrays have one entry a link, and costs are in the case's unit of time.

    - ``objective``: Beckmann's sum over links of the integral of ``cost``.
    - ``relative_gap``: the share of all that drivers pay, ``toll`` included, that they would save
      on their cheapest routes. It is 0 at an equilibrium, and NaN if the flows are not feasible.
    - ``flow``, ``time``, and ``cost``: the time plus the case's weighted toll and length. Both
      are infinite on a closed link.
    - ``toll``: the further charge under which drivers keep to the flow limits and the emissions
      cap of their own accord.
    - ``emissions``: each link's, or None without a cap.
    - ``emissions_price``: the fall in the objective for one more unit of allowed emissions.
    """

    objective: float
    relative_gap: float
    flow: Floats
    time: Floats
    cost: Floats
    toll: Floats
    emissions: Floats | None
    emissions_price: float


class TrafficEquilibrium:
    """The user equilibrium, in which no driver can gain by changing route.

    ``flow_limit`` is a hard limit on each link's flow, or one for all. In ``problem``, the first
    arcs are the links' total flows, which carry the cost. Then each origin has its own copy of
    the links that it can use, and one side row a link adds the copies up. A solve takes its start
    from Dial's Algorithm B, which begins at any ``x0`` or warm start. With limits or a cap, only a
    problem of over 5,000 arcs does.

    >>> from nnclib import solve
    >>> case = TrafficCase(tail=[1, 1], head=[2, 2], capacity=1, free_flow_time=[1, 2], b=1,
    ...                    power=1, origin=1, destination=2, trips=4)
    >>> model = TrafficEquilibrium(case)
    >>> model.solution(solve(model.problem)).flow.round(6)
    array([3., 1.])
    """

    def __init__(
        self,
        case: TrafficCase,
        *,
        flow_limit: ArrayLike = np.inf,
        emissions_cap: EmissionsCap | None = None,
    ) -> None:
        self.case, self._n_links = case, len(case.tail)
        self._times, self._fixed, self._routes = TravelTimes(case), fixed_costs(case), Routes(case)
        self._limit = as_column("flow_limit", flow_limit, self._n_links)
        require("link", self._limit >= 0, "flow_limit {} must be 0 or more", self._limit)
        if (n_origins := len(self._routes.demands)) * self._n_links > MAX_ARCS:
            raise ValueError(
                f"{n_origins:,} origins times {self._n_links:,} links is over the limit of "
                f"{MAX_ARCS:,} arcs"
            )
        network = self._copy_links()
        self._n_arcs, arcs = network.n_arcs, np.arange(network.n_arcs)
        totals = sp.csr_array(
            (np.where(arcs < self._n_links, -1.0, 1.0), (self._link, arcs)),
            (self._n_links, self._n_arcs),
        )
        constraints = [LinearConstraint(totals, 0.0, 0.0)]
        row_names = [Names(self._n_links, lambda link: f"the total on {self._link_name(link)}")]
        self._emissions = None if emissions_cap is None else Emissions(emissions_cap, case)
        self._most_emitted = np.inf if emissions_cap is None else emissions_cap.limit
        if self._emissions and self._most_emitted < np.inf:
            constraints.append(self._cap(self._emissions, self._most_emitted))
            row_names.append(Names(1, lambda _: "the emissions cap"))
        objective = Objective(self._beckmann, jac=self._costs, hess=self._slopes)
        self.problem = Problem(network, objective, constraints, row_names)
        if self._n_arcs > FEW_ARCS or (len(constraints) == 1 and np.isinf(self._limit).all()):
            self._as_built = network, objective, self.problem.constraints
            self.problem._own_start = self._start

    def solution(self, result: Result) -> TrafficSolution:
        """The link flows, times, tolls and gap in a result of ``problem``."""
        flow, is_open = result.x[: self._n_links].copy(), self.case.is_open
        time = self._times.time(flow)
        cost = time + self._fixed
        toll = np.maximum(-result.reduced_costs[: self._n_links], 0.0) * (flow >= self._limit)
        price = max(0.0, -result.constraint_prices[1][0]) if result.constraint_prices[1:] else 0.0
        if self._emissions and price:
            toll += price * self._emissions.marginal(flow)
        is_feasible = result.success or result.primal_residual <= 1e-6
        return TrafficSolution(
            objective=result.fun,
            relative_gap=self._gap(flow, cost + toll) if is_feasible else np.nan,
            flow=flow,
            time=np.where(is_open, time, np.inf),
            cost=np.where(is_open, cost, np.inf),
            toll=toll,
            emissions=self._emissions.amount(flow) if self._emissions else None,
            emissions_price=float(price),
        )

    def _start(
        self, problem: Problem, earlier: WarmStart, tol: float, poll: Callable[[], None]
    ) -> WarmStart | Infeasibility | None:
        if (problem.network, problem.objective, problem.constraints) != self._as_built:
            return None
        layout = problem.network, self._link, np.array(self._first_node, np.int64)
        bushes = Bushes(*layout, self._times, self._fixed, np.asarray(earlier.x))
        link_prices, *cap_price = earlier.constraint_prices or (np.zeros(self._n_links),)
        levy = None
        if self._emissions and self._most_emitted < np.inf:
            price = max(-float(np.sum(cap_price)), 0.0)
            levy = Levy(bushes, self._emissions, self._most_emitted, price)
        return bush_start(bushes, levy, -np.asarray(link_prices), tol, poll)

    def _gap(self, flow: Floats, cost: Floats) -> float:
        if not (np.isfinite(cost) & (cost >= 0))[self.case.is_open].all():
            return np.nan
        paid = float(flow @ cost)
        return (paid - self._routes.cheapest_total(cost)) / paid if paid else 0.0

    def _copy_links(self) -> Network:
        routes, plain = self._routes, np.full(self._n_links, OUTSIDE)
        link, tail, head = [np.arange(self._n_links)], [plain], [plain]
        place, supply, first_node = [plain[:0]], [np.empty(0)], [0]
        for origin, destinations, trips in routes.demands:
            links = routes.usable_links(origin, destinations)
            # A destination that no route reaches stays, so that the solver can name it.
            nodes = np.unique(np.concatenate([[origin], destinations, routes.head[links]]))
            balance = np.zeros(len(routes.node_ids))
            balance[destinations], balance[origin] = -trips, trips.sum()
            link.append(links)
            tail.append(first_node[-1] + np.searchsorted(nodes, routes.tail[links]))
            head.append(first_node[-1] + np.searchsorted(nodes, routes.head[links]))
            place.append(nodes)
            supply.append(balance[nodes])
            first_node.append(first_node[-1] + len(nodes))
        self._link, self._place = np.concatenate(link), np.concatenate(place)
        self._first_node = first_node
        return Network(
            np.concatenate(tail),
            np.concatenate(head),
            np.concatenate(supply),
            upper=np.append(self._limit, np.full(len(self._link) - self._n_links, np.inf)),
            node_names=Names(len(self._place), self._node_name),
            arc_names=Names(len(self._link), self._arc_name),
        )

    def _beckmann(self, x: Floats) -> float:
        flow = x[: self._n_links]
        return float(self._times.integral(flow).sum() + self._fixed @ flow)

    def _costs(self, x: Floats) -> Floats:
        return self._on_totals(self._times.time(x[: self._n_links]) + self._fixed)

    def _slopes(self, x: Floats) -> Floats:
        return self._on_totals(self._times.slope(x[: self._n_links]))

    def _on_totals(self, values: Floats) -> Floats:
        spread = np.zeros(self._n_arcs)
        spread[: self._n_links] = values
        return spread

    def _cap(self, emissions: Emissions, limit: float) -> NonlinearConstraint:
        n, width = self._n_links, self._n_arcs
        links, diagonal = np.arange(n), np.minimum(np.arange(width + 1), n)
        return NonlinearConstraint(
            lambda x: emissions.amount(x[:n]).sum(keepdims=True),
            -np.inf,
            limit,
            jac=lambda x: sp.csr_array((emissions.marginal(x[:n]), links, [0, n]), (1, width)),
            hess=lambda x, weights: sp.csr_array(
                (weights[0] * emissions.curvature(x[:n]), links, diagonal), (width, width)
            ),
        )

    def _link_name(self, link: int) -> str:
        return f"link {link + 1} from node {self.case.tail[link]} to {self.case.head[link]}"

    def _node_name(self, node: int) -> str:
        return f"node {self._routes.node_ids[self._place[node]]} {self._whose(node)}"

    def _arc_name(self, arc: int) -> str:
        name = self._link_name(self._link[arc])
        if arc < self._n_links:
            return name
        return f"{name} {self._whose(self.problem.network.tail[arc])}"

    def _whose(self, node: int) -> str:
        commodity = int(np.searchsorted(self._first_node, node, side="right")) - 1
        return f"(trips from zone {self._routes.node_ids[self._routes.demands[commodity][0]]})"
