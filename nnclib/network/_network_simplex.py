"""The primal network simplex method."""

import operator
from enum import StrEnum
from typing import Any

import numpy as np

from nnclib._checks import Flags, Floats, Ints, require_output
from nnclib._jit.block import Block, FixedFloats
from nnclib._jit.kernel import MOST_WORK, kernel
from nnclib.linalg import largest_magnitude
from nnclib.network._graph import OUTSIDE, Network
from nnclib.network._tree import SpanningTree

# A reduced cost is rounding below this share of the potentials that make it up.
POTENTIAL_NOISE = 1e-12
# An imbalance is rounding below this share of the largest flow or supply.
FLOW_NOISE = 1e-12
# Floats hold every whole number below the first, and 64-bit potentials every sum below the second.
WHOLE_FLOATS, WHOLE_POTENTIALS = 2.0**53, 2.0**62
# Pricing takes the best of each block of sqrt(arcs) arcs (Grigoriadis, 1986), or of this many.
SMALLEST_BLOCK = 16


class FlowStatus(StrEnum):
    """How far a ``NetworkSimplex`` has come."""

    RUNNING = "running"
    """``run`` has more to do."""
    OPTIMAL = "optimal"
    """The flow is a cheapest one."""
    INFEASIBLE = "infeasible"
    """No flow meets the supplies within the bounds."""
    UNBOUNDED = "unbounded"
    """The flow is feasible, and some cycle lowers its cost without end."""


class NetworkSimplex(Block):
    """Minimises ``cost @ flow`` subject to ``A flow = supply`` and ``lower <= flow <= upper``.

    ``network`` is a ``Network``, whose bounds and supplies are the defaults, or a
    ``SpanningTree``, which is rebuilt and left as the final basis. ``flow`` is the start, zero by
    default and moved within its bounds, and each ``run`` updates it. With ``n_arcs``, only that
    many arcs take part, as in the tree of a ``PartitionedBasis``, where the slacks come last.

    Artificial arcs first carry each node's ``imbalance``. Their cost is a symbolic infinity, so
    no big number costs any digits. The tree stays strongly feasible, which rules out cycling.
    Whole costs, and whole flows, are handled exactly while they are below ``2**53``, and the
    dearest path below ``2**62``.

    >>> network = Network(tail=[0, 0], head=[1, 1], supply=[3, -3], upper=2)
    >>> simplex = NetworkSimplex(network, cost=[1, 5])
    >>> print(simplex.solve(), simplex.flow)
    optimal [2. 1.]
    """

    tree: SpanningTree
    flow: Floats
    pivots: int
    has_ray: bool
    """Whether a cycle pays without end. Later pivots only seek a feasible flow."""
    is_finished: bool
    is_feasible: bool
    """Whether it has finished with a feasible flow."""
    _x: FixedFloats  # by the tree's arcs, the artificial ones included
    _cost: Floats
    _lower: Floats
    _upper: Floats
    _potential: Floats
    _level: Floats  # how many times a potential holds the symbolic infinity
    _whole_cost: Ints  # these two serve instead where the costs are whole
    _whole_potential: Ints
    _has_whole_costs: bool
    _has_whole_flows: bool
    _flow_size: float
    _nodes: Ints
    _can_rise: Flags
    _can_fall: Flags
    _rank: float  # stands for the infinity when arcs are ranked; no potential holds it
    _next_arc: int
    _checked_at: int

    def __init__(
        self,
        network: Network | SpanningTree,
        cost: Any,
        lower: Any = None,
        upper: Any = None,
        flow: Floats | None = None,
        *,
        supply: Any = None,
        n_arcs: int | None = None,
    ) -> None:
        tree = network if isinstance(network, SpanningTree) else SpanningTree(network, [])
        n_arcs = tree.n_arcs if n_arcs is None else operator.index(n_arcs)
        if not 0 <= n_arcs <= tree.n_arcs:
            raise ValueError(f"n_arcs is {n_arcs}, but the network has {tree.n_arcs} arcs")
        if isinstance(network, Network):
            lower = network.lower[:n_arcs] if lower is None else lower
            upper = network.upper[:n_arcs] if upper is None else upper
            supply = network.supply if supply is None else supply
        elif lower is None or upper is None or supply is None:
            raise TypeError("a SpanningTree holds no bounds or supplies: give lower, upper, supply")
        total, n_nodes = len(tree.tail), tree.n_nodes
        self._bind(
            tree=tree,
            flow=np.zeros(n_arcs) if flow is None else require_output("flow", flow, n_arcs),
            _x=np.zeros(total),
            _cost=np.empty(n_arcs),
            _lower=np.zeros(total),
            _upper=np.zeros(total),
            _potential=np.zeros(n_nodes + 1),
            _level=np.zeros(n_nodes + 1),
            _whole_cost=np.empty(n_arcs, np.int64),
            _whole_potential=np.zeros(n_nodes + 1, np.int64),
            _nodes=np.empty(n_nodes + 1, np.int64),
            _can_rise=np.empty(total, bool),
            _can_fall=np.empty(total, bool),
        )
        self._load_costs(cost)
        self._bind(_rank=min(4.0 * np.abs(self._cost).sum(), 1e300) or 1.0)
        self._load_flows(lower, upper, supply)

    @property
    def status(self) -> FlowStatus:
        """How the method ended, or that it has not."""
        if not self.is_finished:
            return FlowStatus.RUNNING
        if not self.is_feasible:
            return FlowStatus.INFEASIBLE
        return FlowStatus.UNBOUNDED if self.has_ray else FlowStatus.OPTIMAL

    @property
    def imbalance(self) -> Floats:
        """The supply at each node that ``flow`` does not yet carry away."""
        return self._x[self.tree.n_arcs :]

    def solve(self) -> FlowStatus:
        """Run to the end."""
        while not self.run():
            pass
        return self.status

    def potentials(self) -> Floats:
        """The node prices ``y``, for which the reduced costs are ``cost - A'y``.

        At an optimum no reduced cost pays. If no flow is feasible they are Farkas prices instead:
        ``y @ supply`` exceeds ``y @ A @ flow`` for every flow within the bounds.
        """
        if self.status == FlowStatus.INFEASIBLE:
            return self._level[:OUTSIDE].copy()
        n_arcs, whole = len(self.flow), self._has_whole_costs
        tail, head = self.tree.tail[:n_arcs], self.tree.head[:n_arcs]
        potential: Any = self._whole_potential if whole else self._potential
        level = self._level.astype(potential.dtype)
        reduced = (self._whole_cost if whole else self._cost) - potential[tail] + potential[head]
        # Give the infinity the least finite value at which no arc between two levels pays.
        rise = level[head] - level[tail]
        binds = (rise > 0) & self._can_rise[:n_arcs] | (rise < 0) & self._can_fall[:n_arcs]
        needed = -(reduced[binds] // rise[binds]) if whole else -reduced[binds] / rise[binds]
        return (potential + needed.max(initial=0) * level)[:OUTSIDE].astype(np.float64)

    @kernel
    def _load_costs(self, cost: Floats) -> None:
        if len(cost) != len(self._cost):
            raise ValueError("NetworkSimplex: cost needs one entry for each arc")
        largest, total, is_whole = largest_magnitude(cost), 0.0, True
        if not largest < np.inf:
            raise ValueError("NetworkSimplex: a cost is not finite")
        for arc in range(len(cost)):
            self._cost[arc], total = cost[arc], total + abs(cost[arc])
            is_whole &= cost[arc] == np.floor(cost[arc])
        dearest_path = min(total, largest * (self.tree.n_nodes + 1))
        self._has_whole_costs = is_whole and dearest_path < WHOLE_POTENTIALS
        for arc in range(len(cost) if self._has_whole_costs else 0):
            self._whole_cost[arc] = int(cost[arc])

    @kernel
    def _load_flows(self, lower: Floats, upper: Floats, supply: Floats) -> None:
        tree, x, flow = self.tree, self._x, self.flow
        if not (len(lower) == len(upper) == len(flow) and len(supply) == tree.n_nodes):
            raise ValueError("NetworkSimplex: give two bounds for each arc, a supply for each node")
        is_whole = True
        for arc in range(len(flow)):
            x[arc] = min(max(flow[arc], lower[arc]), upper[arc])
            if not (lower[arc] <= upper[arc] and abs(x[arc]) < np.inf and flow[arc] == flow[arc]):
                raise ValueError("NetworkSimplex: an arc's flow is NaN, or its bounds admit none")
            self._lower[arc], self._upper[arc] = lower[arc], upper[arc]
            self._can_rise[arc], self._can_fall[arc] = x[arc] < upper[arc], x[arc] > lower[arc]
            for value in x[arc], lower[arc], upper[arc]:
                is_whole &= value == np.floor(value)
        if not largest_magnitude(supply) < np.inf:
            raise ValueError("NetworkSimplex: a supply is not finite")
        tree.rebuild(self._nodes[:0])
        for node in range(tree.n_nodes):
            arc = tree.n_arcs + node
            x[arc] = supply[node] - tree.incidence.row_dot(node, x)
            self._level[node] = -1.0 if x[arc] < 0.0 else 1.0
            self._lower[arc], self._upper[arc] = (-np.inf, 0.0) if x[arc] < 0.0 else (0.0, np.inf)
            is_whole &= supply[node] == np.floor(supply[node])
        self._has_whole_flows = is_whole
        self._flow_size = max(largest_magnitude(x), largest_magnitude(supply))

    @kernel
    def run(self) -> bool:
        """Pivot for some milliseconds, or until a first ray is found. True once it has finished."""
        n_arcs, work, unpaid = len(self._cost), 0, 0
        block = max(int(np.sqrt(n_arcs)), SMALLEST_BLOCK)
        while not self.is_finished and (work < MOST_WORK or unpaid > 0):
            arc, sign = self._best_of_block(min(block, n_arcs - self._next_arc))
            unpaid, work = (unpaid + block if arc < 0 else 0), work + block
            if arc >= 0:
                touched = self._pivot(arc, sign)
                if touched < 0:
                    self._drop_costs()
                    break
                work += 4 * touched
            elif unpaid > n_arcs + block:
                if self._has_whole_costs or self._checked_at == self.pivots:
                    self._finish()
                else:  # the updates have left rounding in the potentials, which may hide an arc
                    self._recompute_potentials()
                    unpaid = 0
        for arc in range(n_arcs):
            self.flow[arc] = self._x[arc]
        return self.is_finished

    @kernel
    def _drop_costs(self) -> None:
        """After a ray, all that is left to learn is whether any flow is feasible."""
        self.has_ray = self._has_whole_costs = True
        for arc in range(len(self._cost)):
            self._whole_cost[arc] = 0
        for node in range(self.tree.n_nodes):
            self._whole_potential[node] = 0

    @kernel
    def _recompute_potentials(self) -> None:
        tree, potential = self.tree, self._potential[:OUTSIDE]
        for node in range(tree.n_nodes):
            arc = tree.arc[node]
            potential[node] = self._cost[arc] if arc < len(self._cost) else 0.0
        tree.solve_transpose(potential, potential)
        self._checked_at = self.pivots

    @kernel
    def _finish(self) -> None:
        size = max(self._flow_size, largest_magnitude(self._x))
        noise = 0.0 if self._has_whole_flows and size < WHOLE_FLOATS else FLOW_NOISE * size
        self.is_feasible = largest_magnitude(self._x[self.tree.n_arcs :]) <= noise
        self.is_finished = True

    @kernel
    def _best_of_block(self, length: int) -> tuple[int, float]:
        """The arc that pays most among the next ``length``, and which way it should move."""
        tail, head, first = self.tree.tail, self.tree.head, self._next_arc
        potential, whole, level = self._potential, self._whole_potential, self._level
        best, best_sign, best_gain, is_whole = -1, 0.0, 0.0, self._has_whole_costs
        for arc in range(first, first + length):
            if is_whole:
                reduced = float(self._whole_cost[arc] - whole[tail[arc]] + whole[head[arc]])
            else:
                reduced = self._cost[arc] - potential[tail[arc]] + potential[head[arc]]
            reduced += self._rank * (level[head[arc]] - level[tail[arc]])
            rising, falling = -reduced * self._can_rise[arc], reduced * self._can_fall[arc]
            gain = rising if rising > falling else falling
            if gain > best_gain:
                terms = 0.0 if is_whole else abs(potential[tail[arc]]) + abs(potential[head[arc]])
                if gain > POTENTIAL_NOISE * terms:
                    best, best_sign, best_gain = arc, -np.sign(reduced), gain
        self._next_arc = first + length if first + length < len(self._cost) else 0
        return best, best_sign

    @kernel
    def _pivot(self, entering: int, sign: float) -> int:
        """Push flow round an arc's cycle. Returns the nodes touched, or -1 if nothing blocks."""
        tree, x, lower, upper = self.tree, self._x, self._lower, self._upper
        apex, start, end = tree.apex(entering), tree.tail[entering], tree.head[entering]
        if sign < 0.0:
            start, end = end, start
        step = upper[entering] - x[entering] if sign > 0.0 else x[entering] - lower[entering]
        leaving, bound, touched = entering, upper[entering] if sign > 0.0 else lower[entering], 1
        for node, way in (start, -1.0), (end, 1.0):  # ties go to the last arc from the apex on
            while node != apex:
                arc, rises = tree.arc[node], way * tree.direction[node] > 0.0
                room = max(upper[arc] - x[arc] if rises else x[arc] - lower[arc], 0.0)
                if room < step or (room == step and way > 0.0):
                    step, leaving, bound = room, arc, upper[arc] if rises else lower[arc]
                node, touched = tree.parent[node], touched + 1
        if step == np.inf:
            return -1
        if step > 0.0:
            x[entering] += sign * step
            for node, way in (start, -1.0), (end, 1.0):
                while node != apex:
                    x[tree.arc[node]] += way * tree.direction[node] * step
                    node = tree.parent[node]
        x[leaving] = bound
        self.pivots += 1
        self._can_rise[entering] = self._can_fall[entering] = False
        self._can_rise[leaving] = bound < upper[leaving]
        self._can_fall[leaving] = bound > lower[leaving]
        if leaving == entering:
            return touched
        return touched + self._shift_potentials(tree.exchange(entering, leaving), entering)

    @kernel
    def _shift_potentials(self, top: int, arc: int) -> int:
        """Update the subtree that now hangs by ``arc``, and return its size."""
        tree, potential, whole = self.tree, self._potential, self._whole_potential
        parent, count = tree.parent[top], tree.subtree(top, self._nodes)
        level = self._level[parent]
        if self._has_whole_costs:
            step = whole[parent] + int(tree.direction[top]) * self._whole_cost[arc] - whole[top]
            for node in self._nodes[:count]:
                whole[node], self._level[node] = whole[node] + step, level
        else:
            shift = potential[parent] + tree.direction[top] * self._cost[arc] - potential[top]
            for node in self._nodes[:count]:
                potential[node], self._level[node] = potential[node] + shift, level
        return count
