"""The network crash: primal network simplex on the spanning tree alone."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import kernel
from nnclib.network import OUTSIDE, SpanningTree
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.simplex_steps import MOST_WORK
from nnclib.solvers._qp.workspace import Workspace

# A reduced cost is rounding below this share of the potentials that make it up.
POTENTIAL_NOISE = 1e-12


class NetworkSimplex(Block):
    """Moves the workspace's flows and tree to a cheapest flow, ignoring the side rows.

    Artificial arcs first carry each node's imbalance. Their cost is a symbolic infinity: each
    potential is a pair, ``_level`` counting that infinity, so no big number costs any digits.
    The tree stays strongly feasible, which rules out cycling.
    """

    pivots: int
    workspace: Workspace
    tree: SpanningTree
    _cost: Floats
    _lower: Floats
    _upper: Floats
    _potential: Floats
    _level: Floats
    _nodes: Ints
    _can_rise: Flags
    _can_fall: Flags
    _rank: float
    _next_arc: int

    def __init__(self, workspace: Workspace, cost: Floats) -> None:
        tree = workspace.basis.tree
        self._bind(
            workspace=workspace,
            tree=tree,
            _cost=cost,
            _lower=workspace.lower.copy(),
            _upper=workspace.upper.copy(),
            _potential=np.zeros(tree.n_nodes + 1),
            _level=np.zeros(tree.n_nodes + 1),
            _can_rise=workspace.x < workspace.upper,
            _can_fall=workspace.x > workspace.lower,
            _rank=4.0 * np.abs(cost).sum() or 1.0,  # only ranks arcs: no potential holds it
            _nodes=np.empty(tree.n_nodes, np.int64),
        )
        workspace.compute_basic_values()
        imbalance = workspace.x[tree.n_arcs :]
        self._level[:OUTSIDE] = np.where(imbalance < 0, -1.0, 1.0)
        self._lower[tree.n_arcs :] = np.where(imbalance < 0, -np.inf, 0.0)
        self._upper[tree.n_arcs :] = np.where(imbalance < 0, 0.0, np.inf)

    @kernel
    def run(self) -> bool:
        """Pivot for a while. True once no arc pays, or one would pay without end."""
        n_arcs, work = len(self._cost), 0
        block, unpaid = max(int(np.sqrt(n_arcs)), 16), 0
        while work < MOST_WORK:
            arc, sign = self._best_of_block(min(block, n_arcs - self._next_arc))
            unpaid, work = (unpaid + block if arc < 0 else 0), work + block
            if unpaid > n_arcs + block:
                return True
            if arc >= 0:
                touched = self._pivot(arc, sign)
                if touched < 0:
                    return True
                work += 4 * touched
        return False

    @kernel
    def _best_of_block(self, length: int) -> tuple[int, float]:
        """The arc that pays most among the next ``length``, and which way it should move."""
        tail, head, first = self.tree.tail, self.tree.head, self._next_arc
        potential, level, best, best_sign, best_gain = self._potential, self._level, -1, 0.0, 0.0
        for arc in range(first, first + length):
            leaves, enters = potential[tail[arc]], potential[head[arc]]
            reduced = (
                self._cost[arc]
                - leaves
                + enters
                + self._rank * (level[head[arc]] - level[tail[arc]])
            )
            rising, falling = -reduced * self._can_rise[arc], reduced * self._can_fall[arc]
            gain = rising if rising > falling else falling
            if gain > best_gain and gain > POTENTIAL_NOISE * (abs(leaves) + abs(enters)):
                best, best_sign, best_gain = arc, -np.sign(reduced), gain
        self._next_arc = first + length if first + length < len(self._cost) else 0
        return best, best_sign

    @kernel
    def _pivot(self, entering: int, sign: float) -> int:
        """Push flow round an arc's cycle. Returns the nodes touched, or -1 if nothing blocks."""
        tree, x, lower, upper = self.tree, self.workspace.x, self._lower, self._upper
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
        self._can_rise[leaving], self._can_fall[leaving] = (
            bound < upper[leaving],
            bound > lower[leaving],
        )
        if leaving == entering:
            return touched
        top = tree.exchange(entering, leaving)
        parent, count = tree.parent[top], tree.subtree(top, self._nodes)
        shift = (
            self._potential[parent]
            + tree.direction[top] * self._cost[entering]
            - self._potential[top]
        )
        level = self._level[parent]
        for node in self._nodes[:count]:
            self._potential[node], self._level[node] = self._potential[node] + shift, level
        return touched + count


def network_crash(qp: ActiveSetQP, poll: Callable[[], None], point: Point) -> None:
    """Find a cheapest flow for the costs at the start, and put lone columns in the basis."""
    workspace, basis, functions = qp.workspace, qp.workspace.basis, qp.functions
    basis.refactor()
    n_arcs, columns = basis.n_arcs, basis.columns
    cost = np.nan_to_num(point.gradient, nan=0.0, posinf=0.0, neginf=0.0)
    # A plain variable that appears in one equation alone is defined by it. It can be basic
    # there, and its cost then falls on the arcs of that equation.
    is_plain = basis.tree.tail[:n_arcs] == basis.tree.head[:n_arcs]
    is_lone = is_plain & (np.diff(columns.start[: n_arcs + 1]) == 1)
    lone = np.flatnonzero(is_lone & (workspace.lower < workspace.upper)[:n_arcs])
    row, entry = columns.index[columns.start[lone]], columns.value[columns.start[lone]]
    defines = (functions.lower == functions.upper)[row] & (np.abs(entry) > 1e-3)
    row, first = np.unique(row[defines], return_index=True)
    lone, entry = lone[defines][first], entry[defines][first]
    prices = np.zeros(len(workspace.rhs))
    prices[basis.n_nodes + row] = cost[lone] / entry
    workspace.set_gradient(cost)
    basis.reduce_costs(workspace.gradient, prices, workspace.reduced)
    cost = np.where(is_plain, 0.0, workspace.reduced[:n_arcs])
    if functions.quadratic is None or functions.objective_hessian(point.x) or functions.nonlinear:
        # These slopes hold only near the start, so they must not draw flow far from it.
        can_fall = (workspace.x > workspace.lower)[:n_arcs]
        cost = np.where(can_fall, 0.0, np.maximum(cost, 0.0))
    simplex = NetworkSimplex(workspace, cost)
    try:
        while not simplex.run() and simplex.pivots < 100 * len(workspace.x):
            poll()
    finally:
        qp.tally._bind(iterations=simplex.pivots)
    if len(lone):
        basic = np.concatenate([basis.tree.arc, lone])
        basis.install(basic, np.ones(len(basic)), 0.0)
