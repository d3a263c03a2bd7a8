"""The partitioned basis of a network with side rows (eq. 31)."""

import operator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel, separate_kernel
from nnclib.linalg import Factorization, SparseRows, SparseVector, WorkingBasis
from nnclib.linalg._sparse import transpose
from nnclib.network._graph import OUTSIDE, Network, require_network
from nnclib.network._schur import ROUNDING, SchurComplement
from nnclib.network._tree import SpanningTree

# A direction that misses its side rows by this much, relative to its size, calls for refactoring.
LOST_ACCURACY = 1e-9


class PartitionedBasis(Block):
    """A basis B of ``M = [[A, 0, I], [T, -I, 0]]``, kept as a spanning tree and a working basis.

    M has a row for each node and side row. Its ``n_variables`` columns are the arcs, a slack
    ``s = T x`` for each side row, and the tree's artificial arcs, in that order. The key arcs
    form ``tree``. The other basic variables, ``non_key``, give the columns of the working basis
    Q, each the side rows' sum around that variable's cycle.

    Vectors indexed by variable have ``n_variables`` entries. ``side`` is T, dense or sparse; it
    helps accuracy if its rows are of like size. The first basis is all slacks and a greedy tree.

    >>> network = Network(tail=[0, 0, 0], head=[-1, -1, -1], supply=[6])
    >>> basis = PartitionedBasis(network, side=[[1, 2, 3]])
    >>> basis.exchange(1, 3)  # arc 1 replaces the slack
    >>> basis.find_direction(2)  # one more unit on arc 2 keeps both rows if ...
    >>> basis.direction.value[:3]
    array([ 1., -2.,  1.])
    """

    n_arcs: int
    n_nodes: int
    n_rows: int
    n_variables: int
    repairs: int
    tree: SpanningTree
    working: WorkingBasis
    rows: SparseRows
    columns: SparseRows
    non_key: Ints
    direction: SparseVector
    _slot: Ints
    _moving: int
    _side_is_new: bool
    _is_factored: bool
    _schur: SchurComplement
    _row_size: Floats
    _side: SparseVector
    _node_work: Floats
    _nodes: Ints
    _is_inside: Flags

    def __init__(
        self, network: Network, side: Any = None, factorization: Factorization | str = "lu"
    ) -> None:
        require_network(network)
        side = _as_rows(np.empty((0, network.n_arcs)) if side is None else side)
        self._allocate(network, side.n_rows, factorization)
        self.set_side(side)
        self.install(np.arange(self.n_arcs), np.zeros(self.n_arcs), 0.0)

    @classmethod
    def with_slack_basis(
        cls, network: Network, n_rows: int, factorization: Factorization | str = "lu"
    ) -> Self:
        """The basis of all slacks and artificial arcs, with a T of ``n_rows`` rows of zeros.

        Nothing is factored, so this is the cheap start when ``set_side`` and ``install`` follow.

        >>> network = Network(tail=[0, 0], head=[-1, -1], supply=[1])
        >>> PartitionedBasis.with_slack_basis(network, n_rows=1).basic_variables()
        array([3, 2])
        """
        require_network(network)
        if (n_rows := operator.index(n_rows)) < 0:
            raise ValueError(f"n_rows is {n_rows}, but cannot be negative")
        basis = cls.__new__(cls)
        basis._allocate(network, n_rows, factorization)
        basis.set_side(SparseRows.allocate(n_rows, network.n_arcs, 0), refactor=False)
        return basis

    def _allocate(self, network: Network, n_rows: int, factorization: Factorization | str) -> None:
        loops = np.full(n_rows, OUTSIDE)  # to the tree, a slack is an arc with an empty cycle
        tail, head = np.concatenate([network.tail, loops]), np.concatenate([network.head, loops])
        n_nodes, total = network.n_nodes, len(tail) + network.n_nodes
        tree, direction = SpanningTree._of_artificial_arcs(tail, head, n_nodes), SparseVector(total)
        schur = SchurComplement(tree, n_rows, factorization, direction)
        self._bind(
            n_arcs=network.n_arcs,
            n_nodes=n_nodes,
            n_rows=n_rows,
            n_variables=total,
            tree=tree,
            working=schur.working,
            non_key=schur.non_key,
            direction=direction,
            _slot=schur.slot,
            _moving=-1,
            _schur=schur,
            _row_size=schur.row_size,
            _side=SparseVector(n_rows),
            _node_work=np.zeros(n_nodes + 1),
            _nodes=np.empty(n_nodes, np.int64),
            _is_inside=np.zeros(n_nodes + 1, bool),
        )

    def set_side(
        self, side: Any, *, row_scale: ArrayLike | None = None, refactor: bool = True
    ) -> None:
        """Make T ``diag(row_scale) side``, as after a new linearisation, and keep the basis.

        With ``refactor=False`` the cost is a copy of the entries into ``rows``. Q and ``columns``
        then follow at the next ``install`` or ``refactor``, which any solve calls if it must.
        """
        side = _as_rows(side)
        scale: Any = np.ones(self.n_rows) if row_scale is None else row_scale
        if not ("rows" in vars(self) and self._load_side(side, scale)):
            self._check_side(side, scale)
            room = side.nonzeros + self.n_rows
            self._bind(
                rows=SparseRows.allocate(self.n_rows, self.n_variables, room),
                columns=SparseRows.allocate(self.n_variables, self.n_rows, room),
            )
            self._schur._bind(columns=self.columns)
            self._load_side(side, scale)
        if refactor:
            self.refactor()

    def _check_side(self, side: SparseRows, row_scale: Floats) -> None:
        if (side.n_rows, side.n_columns) != (self.n_rows, self.n_arcs):
            raise ValueError(
                f"side is {side.n_rows} by {side.n_columns}, not {self.n_rows} by {self.n_arcs}"
            )
        if np.shape(row_scale) != (self.n_rows,):
            raise ValueError(f"row_scale has shape {np.shape(row_scale)}, not ({self.n_rows},)")
        if (row := _first_row_not_finite(side, row_scale)) >= 0:
            raise ValueError(f"row {row} of side, or its scale, holds an entry that is not finite")

    @kernel
    def _load_side(self, side: SparseRows, row_scale: Floats) -> bool:
        """False, with nothing changed, if the entries are unfit or need other room."""
        rows = self.rows
        if side.n_rows != self.n_rows or side.n_columns != self.n_arcs:
            return False
        fits = len(row_scale) == self.n_rows == len(rows.index) - side.start[self.n_rows]
        if not fits or _first_row_not_finite(side, row_scale) >= 0:
            return False
        for row in range(self.n_rows):
            largest, end = 0.0, side.start[row + 1] + row
            for at in range(side.start[row], side.start[row + 1]):
                value = row_scale[row] * side.value[at]
                rows.index[at + row], rows.value[at + row] = side.index[at], value
                largest = max(largest, abs(value))
            rows.index[end], rows.value[end], rows.start[row + 1] = self.n_arcs + row, -1.0, end + 1
            self._row_size[row] = largest
        self._side_is_new, self._is_factored, self._moving = True, False, -1
        return True

    @kernel
    def _begin_factoring(self) -> None:
        """If the factorisation that follows is cut short, the next solve starts it again."""
        if self._side_is_new:
            transpose(self.rows, self.columns)
        self._side_is_new, self._is_factored, self._moving = False, False, -1

    @inline_kernel
    def _ensure_factored(self) -> None:
        if not self._is_factored:
            self.refactor()

    def basic_variables(self) -> Ints:
        """The columns of B, in the order that ``operator`` uses: key arcs, then the non-key."""
        return np.concatenate([self.tree.arc, self.non_key])

    def inverse_operator(self) -> LinearOperator:
        """``inv(B)`` as a SciPy operator, with B's columns as ``basic_variables`` lists them."""
        size = self.n_nodes + self.n_rows

        def solve(w: Floats) -> Floats:
            self.solve(np.ravel(w), out := np.empty(self.n_variables))
            return out[self.basic_variables()]

        def solve_transpose(w: Floats) -> Floats:
            self._ensure_factored()
            cost = np.zeros(self.n_variables)
            cost[self.basic_variables()] = np.ravel(w)
            self.solve_transpose(cost, out := np.empty(size))
            return out

        return LinearOperator((size, size), solve, solve_transpose, dtype=np.float64)

    def operator(self) -> LinearOperator:
        """B as a SciPy operator. Like the other operators, it follows later exchanges."""
        size = self.n_nodes + self.n_rows

        def multiply(v: Floats) -> Floats:
            x = np.zeros(self.n_variables)
            x[self.basic_variables()] = np.ravel(v)
            self.multiply(x, out := np.empty(size))
            return out

        def multiply_transpose(y: Floats) -> Floats:
            zero = np.zeros(self.n_variables)
            self.reduce_costs(zero, np.ravel(y), out := np.empty(self.n_variables))
            return -out[self.basic_variables()]

        return LinearOperator((size, size), multiply, multiply_transpose, dtype=np.float64)

    @inline_kernel
    def is_basic(self, variable: int) -> bool:
        """Whether a variable is a column of B."""
        if not 0 <= variable < self.n_variables:
            raise IndexError("PartitionedBasis: a variable is out of range")
        return self.tree.below[variable] >= 0 or self._slot[variable] >= 0

    @kernel
    def install(self, variables: Ints, weights: Floats, smallest_pivot: float) -> None:
        """Build a basis from ``variables``, listed most wanted first, with one weight each.

        The tree takes them in order. Q is then chosen among the rest that have a positive
        weight, favouring the heavy. Artificial arcs and slacks make up what is lacking, and
        slacks also replace any variable whose pivot in Q is below ``smallest_pivot``. If the
        cycles are too long to write out, the choice is that of ``select``.
        """
        self._check_offer(variables, weights)
        self._begin_factoring()
        self.repairs += self._schur.install(variables, weights, smallest_pivot)
        self._is_factored = True

    @kernel
    def select(self, variables: Ints, weights: Floats, smallest_pivot: float) -> None:
        """Like ``install``, but choose the tree and Q together, for a well-conditioned basis.

        One sparse elimination on M picks among the variables of positive weight, favouring the
        heavy. The others, in their order, only join parts of the network that those leave apart.
        A row gets its slack or artificial arc if it is within ``smallest_pivot`` of being a
        combination of other rows. No cycle is written out, so long ones cost nothing.
        """
        self._check_offer(variables, weights)
        self._begin_factoring()
        self._schur.select(variables, weights, smallest_pivot)
        self._is_factored = True

    @kernel
    def _check_offer(self, variables: Ints, weights: Floats) -> None:
        if len(weights) != len(variables) or len(variables) > self.n_variables:
            raise ValueError("PartitionedBasis: give one weight for each variable")

    @separate_kernel
    def refactor(self) -> int:
        """Factor Q afresh. If it is singular, slacks replace some variables; return how many."""
        self._begin_factoring()
        lacking = self._schur.refactor(0.0)
        self.repairs += lacking
        self._is_factored = True
        return lacking

    @kernel
    def _check(self, by_variable: Floats, by_row: Floats) -> None:
        if len(by_variable) != self.n_variables or len(by_row) != self.n_nodes + self.n_rows:
            raise ValueError(
                "PartitionedBasis: a vector needs n_variables or n_nodes + n_rows entries"
            )

    @kernel
    def multiply(self, x: Floats, out: FloatsOut) -> None:
        """Set ``out = M x``, in O(nonzeros of M)."""
        self._check(x, out)
        for node in range(self.n_nodes):
            out[node] = self.tree.incidence.row_dot(node, x) + x[self.tree.n_arcs + node]
        self.rows.multiply(x, out[self.n_nodes :])

    @kernel
    def reduce_costs(self, cost: Floats, prices: Floats, out: FloatsOut) -> None:
        """Set ``out = cost - M'prices``, in O(nonzeros of M)."""
        self._check(cost, prices)
        self._check(out, prices)
        potential, tail, head = self._node_work, self.tree.tail, self.tree.head
        for node in range(self.n_nodes):
            potential[node] = prices[node]
        potential[OUTSIDE] = 0.0
        for j in range(self.n_variables):
            out[j] = cost[j] - potential[tail[j]] + potential[head[j]]
        self.rows.add_transposed(prices[self.n_nodes :], -1.0, out)

    @separate_kernel
    def solve(self, w: Floats, out: FloatsOut) -> None:
        """Solve ``B v = w`` into ``out``, by variable: two tree solves and one with Q."""
        self._check(out, w)
        self._ensure_factored()
        tree, side, flow = self.tree, self._side, self._node_work[: self.n_nodes]
        for j in range(self.n_variables):
            out[j] = 0.0
        if self.n_rows:
            tree.solve(w[: self.n_nodes], flow)
            for node in range(self.n_nodes):
                out[tree.arc[node]] = flow[node]
            side.clear()
            for row in range(self.n_rows):
                side.add(row, w[self.n_nodes + row] - self.rows.row_dot(row, out))
            self.working.solve(side)
        for node in range(self.n_nodes):
            flow[node] = w[node]
        for slot in range(self.n_rows):
            variable, amount = self.non_key[slot], side.value[slot]
            out[variable] = amount
            if tree.tail[variable] != tree.head[variable]:
                self._node_work[tree.tail[variable]] -= amount
                self._node_work[tree.head[variable]] += amount
        tree.solve(flow, flow)
        for node in range(self.n_nodes):
            out[tree.arc[node]] = flow[node]

    @separate_kernel
    def solve_transpose(self, cost: Floats, prices: FloatsOut) -> None:
        """Solve ``prices'B = cost'``, reading the basic entries of ``cost``, at the same cost."""
        self._check(cost, prices)
        self._ensure_factored()
        tree, side, potential = self.tree, self._side, self._node_work
        node_prices, rows = prices[: self.n_nodes], self.rows
        for node in range(self.n_nodes):
            node_prices[node] = cost[tree.arc[node]]
        if self.n_rows:
            tree.solve_transpose(node_prices, potential[: self.n_nodes])
            potential[OUTSIDE] = 0.0
            side.clear()
            for slot in range(self.n_rows):
                j = self.non_key[slot]
                reduced = cost[j] - potential[tree.tail[j]] + potential[tree.head[j]]
                if reduced != 0.0:
                    side.add(slot, reduced)
            self.working.solve_transpose(side)
        for row in range(self.n_rows):
            price = prices[self.n_nodes + row] = side.value[row]
            for at in range(rows.start[row], rows.start[row + 1] if price != 0.0 else 0):
                node = tree.below[rows.index[at]]
                if node >= 0:
                    node_prices[node] -= price * rows.value[at]
        tree.solve_transpose(node_prices, node_prices)

    @separate_kernel
    def find_direction(self, variable: int) -> None:
        """Set ``direction`` to the column of Z for a variable outside the basis.

        It has 1 for that variable, and moves basic ones so that ``M direction = 0``. The cost
        is the nonzeros touched: a few cycles and one sparse solve with Q.
        """
        self._ensure_factored()
        if self.is_basic(variable):
            raise ValueError("PartitionedBasis: the entering variable is basic already")
        side = self._side
        self._moving = -1
        self.direction.clear()
        self.tree.add_cycle(variable, 1.0, self.direction)
        self.columns.combine_rows(self.direction, side)
        if side.count:
            self.working.solve(side)
            negligible = ROUNDING * max(side.largest(), 1.0)
            side.prune(negligible)
            self._subtract_cycles(side)
            self.direction.prune(min(negligible, 0.5))
        self._moving = variable

    @kernel
    def _subtract_cycles(self, amounts: SparseVector) -> None:
        """Take from ``direction`` so much of each non-key variable's cycle.

        Once the cycles walked are as long as the tree, one solve with it does all the rest.
        """
        tree, direction, supply = self.tree, self.direction, self._node_work
        k = walked = 0
        while k < amounts.count and walked <= self.n_nodes:
            slot, k = amounts.index[k], k + 1
            walked += tree.add_cycle(self.non_key[slot], -amounts.value[slot], direction) - 1
        if k == amounts.count:
            return
        for node in range(len(supply)):
            supply[node] = 0.0
        for slot in amounts.index[k : amounts.count]:
            j, amount = self.non_key[slot], amounts.value[slot]
            direction.add(j, -amount)
            if tree.tail[j] != tree.head[j]:
                supply[tree.tail[j]] += amount
                supply[tree.head[j]] -= amount
        flow = supply[: self.n_nodes]
        tree.solve(flow, flow)
        for node in range(self.n_nodes):
            if flow[node] != 0.0:
                direction.add(tree.arc[node], flow[node])

    @separate_kernel
    def exchange(self, entering: int, leaving: int) -> None:
        """Make ``entering`` basic in place of ``leaving``, which its direction must move.

        Either may be an arc or a slack, and ``leaving`` may be key or not. Q is updated, and
        refactored once it is stale or inaccurate. The cost is that of ``find_direction``, which
        is not repeated, plus the subtree below a key arc that leaves.
        """
        if self._moving != entering or entering < 0:
            self.find_direction(entering)
        direction, side = self.direction, self._side
        if not self.is_basic(leaving) or not abs(direction.value[leaving]) > 0.0:
            raise ValueError("PartitionedBasis.exchange: the new basis would be singular")
        self.columns.combine_rows(direction, side)
        allowed, inaccurate = LOST_ACCURACY * direction.largest(), False
        for k in range(side.count):
            row = side.index[k]
            inaccurate |= abs(side.value[row]) > allowed * max(self._row_size[row], 1.0)
        if self._slot[leaving] < 0 and not self._make_non_key(leaving):
            self.tree.exchange(entering, leaving)  # no column of Q runs through it
        else:
            side.clear()
            for k in range(direction.count):
                variable = direction.index[k]
                if self._slot[variable] >= 0:
                    side.add(self._slot[variable], -direction.value[variable])
            slot = self._slot[leaving]
            self.working.replace_column(slot, side)
            self.non_key[slot], self._slot[entering], self._slot[leaving] = entering, slot, -1
        self._moving = -1
        if self.working.is_stale() or inaccurate:
            self.refactor()
            direction.clear()

    @kernel
    def _make_non_key(self, arc: int) -> bool:
        """Trade a key arc for a non-key one whose cycle runs through it, if there is any."""
        tree, crossing, incidence = self.tree, self._side, self.tree.incidence
        crossing.clear()
        top = tree.below[arc]
        count = tree.subtree(top, self._nodes) if self.n_rows else 0
        for k in range(count):
            self._is_inside[self._nodes[k]] = True
        for k in range(count):
            node = self._nodes[k]
            for at in range(incidence.start[node], incidence.start[node + 1]):
                other = incidence.index[at]
                if self._slot[other] >= 0 and (
                    self._is_inside[tree.tail[other]] != self._is_inside[tree.head[other]]
                ):
                    crossing.add(self._slot[other], -incidence.value[at] * tree.direction[top])
            if self._slot[tree.n_arcs + node] >= 0:
                crossing.add(self._slot[tree.n_arcs + node], -tree.direction[top])
        for k in range(count):
            self._is_inside[self._nodes[k]] = False
        if crossing.count == 0:
            return False
        slot = crossing.index[0]
        sign, partner = crossing.value[slot], self.non_key[slot]
        for k in range(1, crossing.count):
            crossing.value[crossing.index[k]] *= -sign
        self.working.mix_columns(slot, crossing)
        tree.exchange(partner, arc)
        self.non_key[slot], self._slot[arc], self._slot[partner] = arc, slot, -1
        return True


def _as_rows(side: Any) -> SparseRows:
    return side if isinstance(side, SparseRows) else SparseRows(side, "side")


@kernel
def _first_row_not_finite(side: SparseRows, row_scale: Floats) -> int:
    for row in range(side.n_rows):
        is_finite = abs(row_scale[row]) < np.inf
        for at in range(side.start[row], side.start[row + 1]):
            is_finite &= abs(row_scale[row] * side.value[at]) < np.inf
        if not is_finite:
            return row
    return -1
