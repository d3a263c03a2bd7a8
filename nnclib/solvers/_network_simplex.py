"""The network crash: primal network simplex on the spanning tree alone."""

import numpy as np

from nnclib.linalg._block import Block
from nnclib.linalg._checks import Floats, Ints
from nnclib.linalg._jit import kernel
from nnclib.network import OUTSIDE, SpanningTree
from nnclib.solvers._sweep import MOST_WORK
from nnclib.solvers._workspace import Workspace

# A reduced cost is rounding below this share of the potentials that make it up.
ROUNDING = 1e-12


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
            _nodes=np.empty(tree.n_nodes, np.int64),
        )
        workspace.settle()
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
        tail, head, x = self.tree.tail, self.tree.head, self.workspace.x
        potential, level, first = self._potential, self._level, self._next_arc
        best, best_sign, best_level, best_cost = -1, 0.0, 0.0, 0.0
        for arc in range(first, first + length):
            infinities = level[head[arc]] - level[tail[arc]]
            reduced = self._cost[arc] + potential[head[arc]] - potential[tail[arc]]
            sign = -1.0 if infinities > 0.0 or (infinities == 0.0 and reduced > 0.0) else 1.0
            infinities, reduced = sign * infinities, sign * reduced
            room = self._upper[arc] - x[arc] if sign > 0.0 else x[arc] - self._lower[arc]
            better = (infinities < best_level) | (
                (infinities == best_level) & (reduced < best_cost)
            )
            if (room > 0.0) & better:
                noise = ROUNDING * (abs(potential[head[arc]]) + abs(potential[tail[arc]]))
                if (infinities < 0.0 or reduced < -noise) and self.tree.below[arc] < 0:
                    best, best_sign, best_level, best_cost = arc, sign, infinities, reduced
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
        if leaving == entering:
            return touched
        count = tree.subtree(tree.exchange(entering, leaving), self._nodes)
        for k in range(count):
            node = self._nodes[k]
            parent, cost = tree.parent[node], self._cost[tree.arc[node]]
            self._potential[node] = self._potential[parent] + tree.direction[node] * cost
            self._level[node] = self._level[parent]
        return touched + count
