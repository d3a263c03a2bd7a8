"""The KKT matrix of the quadratic model, for the barrier and as Newton's preconditioner."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, IntsOut, kernel
from nnclib.linalg import SparseLDL, SparseRows, add_matrices, copy_rows, minimum_degree
from nnclib.solvers._evaluation.functions import lazy
from nnclib.solvers._qp.dominance import Dominance
from nnclib.solvers._qp.spare_factor import leave_spare, take_spare
from nnclib.solvers._qp.workspace import Workspace

# A factorisation is worth having up to this many multiplications a row of the matrix: fewer
# where pivots are cheap.
OPERATIONS_PER_ROW = 5e4
OPERATIONS_PER_ROW_IF_PIVOTS_ARE_CHEAP = 2e3
# Pivoting takes at least the square of the size, which may be spent on so many factorisations.
FACTORIZATIONS = 30
# The diagonal entry that holds a variable still, in units of its natural curvature.
FROZEN = 1e30
# What keeps the matrix quasi-definite, in units of each variable's and row's natural curvature.
REGULARIZATION = 1e-9
# A convexity of 1 leaves a model barely convex. This one leaves a margin.
FULLY_CONVEX = 1.5
# One that leaves the inertia wrong grows by this factor.
CORRECTION_GROWTH = 3.0
# It grows by the square of that where each factor that is tried takes over so many operations.
DEAR_OPERATIONS = 1e8
# Pivots are cheap if this share of the rows define a variable. So many operations always are.
NEARLY_ALL, FREE_OPERATIONS = 0.9, 1e7


class KKTSystem:
    """``[[H + D, M'], [M, 0]]`` over the arcs and slacks, then the nodes and side rows.

    The pattern grows to hold every model it is given, and is ordered again only when it grows.

    ``row_emphasis`` divides the rows' regularisation and multiplies the variables'. Steps then meet
    the rows more exactly and the costs less so. ``stability`` multiplies both, against rounding.
    Each side row's is multiplied by ``side_share``. All are in proportion to the variables'
    ``reference`` curvatures, or with None to their natural ones. A row of variables near their
    bounds needs less. So each counts with its own entry of D, up to ``counted_stiffness`` of those.
    """

    def __init__(
        self, workspace: Workspace, poll: Callable[[], None], order: Ints | None = None
    ) -> None:
        basis, self.poll = workspace.basis, poll
        self.workspace, self.n_variables = workspace, basis.tree.n_arcs
        self.size = self.n_variables + basis.n_nodes + basis.n_rows
        self.order = order if order is not None and len(order) == self.size else None
        self.ldl: SparseLDL | None = None
        self._is_too_costly, self.row_emphasis, self.stability = False, 1.0, 1.0
        self.side_share: Floats | float = 1.0
        self.reference: Floats | None = None
        self.counted_stiffness, self._natural = 1.0, np.empty(0)
        self._pattern = SparseRows.allocate(self.size, self.size, 0)
        self._place = np.empty(self.size, np.int64)
        self._shift, self.lack = np.empty(self.size), np.zeros(self.n_variables)

    def load(self) -> bool:
        """Take the workspace's Hessian and side rows. False if the factor would cost too much."""
        if self._is_too_costly:
            return False
        workspace, basis = self.workspace, self.workspace.basis
        if self.ldl is not None and _fill(workspace, self._pattern, self._place):
            return True
        blocks = workspace.hessian, basis.tree.incidence, basis.rows
        pattern, row = SparseRows.allocate(self.size, self.size, sum(b.nonzeros for b in blocks)), 0
        for block, count in zip(
            blocks, (self.n_variables, basis.n_nodes, basis.n_rows), strict=True
        ):
            row = copy_rows(block, count, pattern, row)
        if self.ldl is not None:
            merged = add_matrices([pattern, self._pattern], self.size).to_scipy()
            merged.sum_duplicates()
            pattern, self.order = SparseRows(merged), None
        self.ldl = take_spare(pattern, self.order, self.poll) or self._analyse(pattern, self.order)
        if self.ldl is None or not self._affords(self.ldl.operations):
            self.ldl = self._analyse(pattern, minimum_degree(pattern, self.budget, poll=self.poll))
        self.order = None if self.ldl is None else self.ldl.order
        self._pattern, self._is_too_costly = pattern, self.ldl is None
        return not self._is_too_costly

    @property
    def added_diagonal(self) -> Floats:
        """All that the last factorisation added to the diagonal of H."""
        return self._shift[: self.n_variables]

    @property
    def row_shift(self) -> Floats:
        """The diagonal of the last factorisation in the nodes and side rows."""
        return self._shift[self.n_variables :]

    def restore_regularization(self) -> None:
        """Undo a barrier's changes, but for ``side_share``."""
        self.row_emphasis = self.stability = self.counted_stiffness = 1.0
        self.reference = None

    def release(self) -> None:
        """Leave the factor to a later solve."""
        ldl, self.ldl = self.ldl, None
        leave_spare(self._pattern, ldl)

    def _analyse(self, pattern: SparseRows, order: Ints | None) -> SparseLDL | None:
        try:
            return None if order is None else SparseLDL(pattern, order, poll=self.poll)
        except MemoryError as error:
            raise MemoryError(
                f"there is not enough memory to factor the KKT matrix of {self.size} rows: {error}"
            ) from error

    def _affords(self, operations: float) -> bool:
        return operations <= FREE_OPERATIONS or operations <= self.budget

    @lazy
    def budget(self) -> float:
        """The most operations that a factorisation is worth.

        Pivots are cheap if nearly every side row just defines a variable: Q is then diagonal.
        """
        basis = self.workspace.basis
        arcs, rows = slice(basis.n_arcs), basis.rows
        n_entries = np.bincount(rows.index[: rows.nonzeros], minlength=basis.n_arcs)[arcs]
        n_defined = np.count_nonzero((n_entries == 1) & (basis.tree.tail == basis.tree.head)[arcs])
        is_cheap = n_defined > NEARLY_ALL * basis.n_rows
        rate = OPERATIONS_PER_ROW_IF_PIVOTS_ARE_CHEAP if is_cheap else OPERATIONS_PER_ROW
        return max(rate, self.size / FACTORIZATIONS) * self.size + FREE_OPERATIONS

    def factorize(
        self, diagonal: Floats, natural: Floats, convexity: float, give: Floats | float = 0.0
    ) -> bool:
        """Factor with this D. True if the model is convex on the null space of M.

        ``natural`` is each variable's scale of curvature. ``convexity`` is the share to add of
        ``lack``, which is what H lacks of diagonal dominance, so with 1 any model is convex.
        ``give`` is added to the side rows' regularisation.
        """
        if convexity:
            self._dominance.find_lack(self.workspace.hessian, diagonal, natural, self.lack)
        workspace, share = self.workspace, REGULARIZATION * self.stability / self.row_emphasis
        self._natural = counted = natural if self.reference is None else self.reference
        side = self.row_shift[workspace.basis.n_nodes :]
        if self.counted_stiffness > 1.0:
            counted = diagonal.clip(counted, self.counted_stiffness * counted)
        _regularize_rows(self._pattern, counted, share, self._shift)
        side[:] = side * self.side_share - give
        return self._factorize(diagonal, convexity)

    def convexify(self, diagonal: Floats, natural: Floats, convexity: float, least: float) -> float:
        """Factor with this ``convexity``, or else with more, from ``least`` up. Return the last."""
        is_convex = self.factorize(diagonal, natural, convexity)
        is_dear = self.ldl is not None and self.ldl.operations > DEAR_OPERATIONS
        growth = CORRECTION_GROWTH**2 if is_dear else CORRECTION_GROWTH
        while not is_convex and convexity < FULLY_CONVEX:
            self.poll()
            if not convexity:
                self._dominance.find_lack(self.workspace.hessian, diagonal, natural, self.lack)
            convexity = min(max(growth * convexity, least), FULLY_CONVEX)
            is_convex = self._factorize(diagonal, convexity)
        return convexity

    def _factorize(self, diagonal: Floats, convexity: float) -> bool:
        """``factorize``, with the ``lack`` and the rows' regularisation as they are."""
        assert self.ldl is not None
        share = REGULARIZATION * self.stability * self.row_emphasis
        _regularize(diagonal, self._natural, share, convexity, self.lack, self._shift)
        values = self._pattern.value[: self._pattern.nonzeros]
        return self.ldl.factorize(values, self._shift) == self.size - self.n_variables

    @lazy
    def _dominance(self) -> Dominance:
        return Dominance(self.n_variables)


@kernel
def _fill(workspace: Workspace, pattern: SparseRows, place: IntsOut) -> bool:
    """Write the model's values into the pattern. False if one has no place there."""
    basis, row = workspace.basis, 0
    for block, count in (
        (workspace.hessian, basis.tree.n_arcs),
        (basis.tree.incidence, basis.n_nodes),
        (basis.rows, basis.n_rows),
    ):
        if _copy_if_alike(block, count, pattern, row):
            row += count
            continue
        for k in range(count):
            first, last = pattern.start[row], pattern.start[row + 1]
            for at in range(first, last):
                place[pattern.index[at]], pattern.value[at] = at, 0.0
            for at in range(block.start[k], block.start[k + 1]):
                found = place[block.index[at]]
                if first <= found < last and pattern.index[found] == block.index[at]:
                    pattern.value[found] += block.value[at]
                elif block.value[at] != 0.0:
                    return False
            row += 1
    return True


@kernel
def _copy_if_alike(block: SparseRows, count: int, pattern: SparseRows, first: int) -> bool:
    """The usual case, in straight loops: the block has the very pattern of these rows."""
    offset, differs = pattern.start[first], 0
    starts = pattern.start[first : first + count + 1]
    for k in range(count + 1):
        differs |= starts[k] - offset - block.start[k]
    index, value = pattern.index[offset : starts[count]], pattern.value[offset : starts[count]]
    for at in range(0 if differs else len(index)):
        differs |= index[at] - block.index[at]
        value[at] = block.value[at]
    return differs == 0


@kernel
def _regularize(
    diagonal: Floats,
    natural: Floats,
    share: float,
    convexity: float,
    lack: Floats,
    shift: FloatsOut,
) -> None:
    for j in range(len(diagonal)):
        correction = convexity * lack[j] if convexity else 0.0
        shift[j] = diagonal[j] + correction + share * natural[j]


@kernel
def _regularize_rows(pattern: SparseRows, natural: Floats, share: float, shift: FloatsOut) -> None:
    for row in range(len(natural), pattern.n_rows):
        total = 1e-200
        for at in range(pattern.start[row], pattern.start[row + 1]):
            total += pattern.value[at] ** 2 / natural[pattern.index[at]]
        shift[row] = -share * total
