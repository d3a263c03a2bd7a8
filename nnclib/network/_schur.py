"""Choosing and factoring the working basis Q, the Schur complement of the tree in B.

While cycles are short, Q is written out and factored. On a grid, or over a week of storage, they
run the length of the network and Q has many times B's nonzeros. Then B itself is factored, in
whatever order is sparsest, and its factors serve for solves with Q.
"""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg import Factorization, SparseRows, SparseVector, WorkingBasis
from nnclib.linalg._lu.room import Room
from nnclib.network._graph import OUTSIDE
from nnclib.network._tree import SpanningTree

# A sum this far below its terms is what rounding left of zero.
ROUNDING = 1e-13
# Q is written out unless it has more nonzeros than B can have, plus this many.
SMALL_MATRIX = 4000
# Nor is it if walking its cycles takes this many steps for each of those nonzeros.
STEPS_PER_NONZERO = 8
# The candidates for Q may have this many times as many. Beyond that, B is chosen as a whole.
CHOICE_ROOM = 4
UNLIMITED = 1 << 54


class SchurComplement(Block):
    """The ``non_key`` variables, the ``slot`` of each in Q (else -1), and Q as ``working``.

    ``columns`` is the transpose of ``[T, -I, 0]``, and ``row_size`` each row's largest entry. If a
    factorisation is interrupted, the tree and ``non_key`` still list the variables of a basis.
    """

    tree: SpanningTree
    working: WorkingBasis
    columns: SparseRows
    row_size: Floats
    non_key: Ints
    slot: Ints
    _may_factor_whole: bool
    _candidates: Ints
    _weights: Floats
    _written: Room
    _cycle: SparseVector
    _sum: SparseVector
    _budget: int
    _listed: Ints

    def __init__(
        self, tree: SpanningTree, n_rows: int, form: Factorization | str, cycle: SparseVector
    ) -> None:
        n_variables, first_slack = len(tree.tail), tree.n_arcs - n_rows
        slot, offered = np.full(n_variables, -1), n_variables if n_rows else 0
        slot[first_slack : tree.n_arcs] = np.arange(n_rows)
        self._bind(
            tree=tree,
            working=WorkingBasis(n_rows, form, offered, border=tree.n_nodes if n_rows else 0),
            row_size=np.empty(n_rows),
            non_key=np.arange(first_slack, tree.n_arcs),
            slot=slot,
            _may_factor_whole=Factorization(form) == Factorization.LU,
            _candidates=np.empty(offered, np.int64),
            _weights=np.empty(offered),
            _written=Room(offered, n_rows, 3 * offered),
            _cycle=cycle,
            _sum=SparseVector(n_rows),
            _listed=np.empty(offered, np.int64),
        )

    @separate_kernel
    def refactor(self, smallest_pivot: float) -> int:
        """Factor the same basis afresh, and return how many variables had to be replaced."""
        tree, n_rows = self.tree, self.working.size
        self._offer_non_key()
        if self._write_cycles(n_rows, self._most_nonzeros()):
            return n_rows - self._factor_cycles(smallest_pivot)
        for node in range(tree.n_nodes):
            self._candidates[n_rows + node] = tree.arc[node]
        return self._factor_whole(n_rows + tree.n_nodes, self._weights[:0], smallest_pivot)

    @separate_kernel
    def install(self, variables: Ints, weights: Floats, smallest_pivot: float) -> int:
        """``PartitionedBasis.install``. Returns how many of Q's first choices were replaced."""
        count, is_weighted = self._offer(variables, weights), False
        for k in range(count):
            is_weighted |= self._weights[k] != 1.0
        if count == self.working.size and not is_weighted:
            self._take_offered(count)
            self.refactor(smallest_pivot)
            return 0
        if not self._write_cycles(count, CHOICE_ROOM * self._most_nonzeros()):
            self.select(variables, weights, smallest_pivot)
            return 0
        self._factor_cycles(0.0)
        return self.refactor(smallest_pivot)

    @separate_kernel
    def select(self, variables: Ints, weights: Floats, smallest_pivot: float) -> None:
        """``PartitionedBasis.select``."""
        tree, count = self.tree, self._offer(variables, weights)
        if self.working.size == 0:
            return
        # A key arc that has no weight joins two parts that nothing else does, so it stays.
        for node in range(tree.n_nodes):
            self._candidates[count + node], self._weights[count + node] = tree.arc[node], 1.0
        for k in range(len(variables)):
            if tree.below[variables[k]] >= 0 and 0.0 < weights[k] < np.inf:
                self._weights[count + tree.below[variables[k]]] = weights[k]
        count += tree.n_nodes
        self._factor_whole(count, self._weights[:count], smallest_pivot)
        if not self._may_factor_whole:
            self.refactor(0.0)

    @inline_kernel
    def _most_nonzeros(self) -> int:
        """How many Q may have if it is to be written out."""
        whole = 2 * self.tree.n_nodes + self.columns.start[self.columns.n_rows]
        return whole + SMALL_MATRIX if self._may_factor_whole else UNLIMITED

    @kernel
    def _offer(self, variables: Ints, weights: Floats) -> int:
        """Build the tree, leave Q to the slacks, and list the other variables of some weight."""
        tree, count = self.tree, 0
        tree.rebuild(variables)
        self._take_offered(0)
        for k in range(len(self._listed)):
            self._listed[k] = -1
        for k in range(len(variables) if self.working.size else 0):
            j = variables[k]
            if 0.0 < weights[k] < np.inf and tree.below[j] < 0 and self._listed[j] < 0:
                self._candidates[count], self._weights[count] = j, weights[k]
                self._listed[j], count = 0, count + 1
        return count

    @kernel
    def _offer_non_key(self) -> None:
        for slot in range(self.working.size):
            self._candidates[slot], self._weights[slot] = self.non_key[slot], 1.0

    @kernel
    def _take_offered(self, count: int) -> None:
        """Make the candidates the non-key variables or, if ``count`` is 0, the slacks."""
        self._vacate()
        for slot in range(self.working.size):
            self._seat(slot, self._candidates[slot] if count else self._unit_variable(slot))

    @inline_kernel
    def _vacate(self) -> None:
        for variable in self.non_key:
            self.slot[variable] = -1

    @inline_kernel
    def _seat(self, slot: int, variable: int) -> None:
        self.non_key[slot], self.slot[variable] = variable, slot

    @inline_kernel
    def _unit_variable(self, row: int) -> int:
        """The slack or artificial arc of a row, where the side rows come before the nodes."""
        return self.tree.n_arcs - self.working.size + row

    @kernel
    def _write_cycles(self, count: int, budget: int) -> bool:
        """Write the candidates' columns of Q. False if they have over ``budget`` nonzeros."""
        matrix = self._written.matrix
        matrix.n_rows, matrix.n_columns, self._budget = (
            0,
            self.working.size,
            budget * STEPS_PER_NONZERO,
        )
        while not self._write_more_cycles(count, budget):
            self._written.provide()
        return matrix.n_rows == count

    @separate_kernel
    def _write_more_cycles(self, count: int, budget: int) -> bool:
        """Go on writing, less mere rounding. False if that needs more room."""
        matrix, total = self._written.matrix, self._sum
        while matrix.n_rows < count and self._budget > 0:
            variable, at = self._candidates[matrix.n_rows], matrix.start[matrix.n_rows]
            self._cycle.clear()
            self.tree.add_cycle(variable, 1.0, self._cycle)
            self.columns.combine_rows(self._cycle, total)
            if at + total.count > budget:
                break
            if self._written.lacks(at + total.count):
                return False
            is_slack = self._unit_variable(0) <= variable < self.tree.n_arcs
            for k in range(total.count):
                row, weight = total.index[k], self._weights[matrix.n_rows]
                if is_slack or abs(total.value[row]) > ROUNDING * self.row_size[row]:
                    matrix.index[at], matrix.value[at] = row, weight * total.value[row]
                    at += 1
            matrix.n_rows += 1
            matrix.start[matrix.n_rows] = at
            self._budget -= self._cycle.count
        return True

    @kernel
    def _factor_cycles(self, smallest_pivot: float) -> int:
        """Factor the columns of Q that were written, and return their rank."""
        working = self.working
        rank = working.factorize(self._written.matrix, smallest_pivot)
        self._vacate()
        for slot in range(working.size):
            source = working.source[slot]
            j = self._candidates[source] if source >= 0 else self._unit_variable(-1 - source)
            self._seat(slot, j)
        return rank

    @kernel
    def _factor_whole(self, count: int, weights: Floats, smallest_pivot: float) -> int:
        """Make a basis of the candidates' columns of M, and return how many rows got none."""
        self._written.ensure(2 * count + self.columns.start[self.columns.n_rows])
        self._write_whole(count)
        matrix = self._written.matrix
        rank = self.working._factorize_bordered(matrix, weights, smallest_pivot)
        lacking = matrix.n_columns - rank
        if not self._partition(lacking > 0 or len(weights) > 0):
            self._offer_non_key()
            self._write_cycles(self.working.size, UNLIMITED)
            lacking += 1 + self.working.size - self._factor_cycles(smallest_pivot)
        return lacking

    @separate_kernel
    def _write_whole(self, count: int) -> None:
        """Write the candidates' columns of M, with the side rows first."""
        tree, matrix, columns, total = self.tree, self._written.matrix, self.columns, self._sum
        n_rows, at = self.working.size, 0
        matrix.n_rows, matrix.n_columns = count, n_rows + tree.n_nodes
        for place in range(count):
            j = self._candidates[place]
            total.clear()  # entries of T may be repeated
            for k in range(columns.start[j], columns.start[j + 1]):
                total.add(columns.index[k], columns.value[k])
            for row in total.index[: total.count]:
                matrix.index[at], matrix.value[at] = row, total.value[row]
                at += total.value[row] != 0.0
            for node, sign in (tree.tail[j], 1.0), (tree.head[j], -1.0):
                if node != OUTSIDE and tree.tail[j] != tree.head[j]:
                    matrix.index[at], matrix.value[at] = n_rows + node, sign
                    at += 1
            matrix.start[place + 1] = at

    @separate_kernel
    def _partition(self, has_changed: bool) -> bool:
        """Divide the pivots' variables between the tree and Q.

        Any basis holds a spanning tree. False if these do not, so that a pivot was mere rounding.
        """
        tree, working = self.tree, self.working
        pivots = working._factors.pivot_column[: working.size + tree.n_nodes]
        for step in range(len(pivots)):
            source = pivots[step]
            j = self._candidates[source] if source >= 0 else self._unit_variable(-1 - source)
            self._listed[step] = j
        basic, slot = self._listed[: len(pivots)], 0
        if has_changed:
            tree.rebuild(basic)
            self._vacate()
            for j in basic:
                if tree.below[j] < 0 and slot < working.size:
                    self._seat(slot, j)
                slot += tree.below[j] < 0
        for step in range(len(pivots)):
            working._assign_slot(step, self.slot[basic[step]])
        return slot <= working.size
