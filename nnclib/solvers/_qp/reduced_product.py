"""Products with the reduced Hessian, for conjugate gradients."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows
from nnclib.network import Tally
from nnclib.solvers._qp.workspace import Workspace

# A product by two solves with the basis touches each variable about this many times.
WORK_PER_VARIABLE = 6
# Z is written out if its columns have at most this many entries for each variable.
ENTRIES_PER_VARIABLE = 2


class ReducedProduct:
    """``v -> Z'(H + diag(regularization)) Z v``.

    Where superbasics are few and their cycles short, as in traffic, Z is written out, and a
    product costs its nonzeros. Otherwise it costs two solves with the basis.
    """

    def __init__(
        self,
        workspace: Workspace,
        tally: Tally,
        poll: Callable[[], None],
        superbasic: Ints,
        regularization: Floats,
    ) -> None:
        self._workspace, self._tally, self._poll = workspace, tally, poll
        self._superbasic, self._regularization = superbasic, regularization
        self._moved = np.empty(len(workspace.x))
        self._columns: tuple[SparseRows, Ints] | None = None

    def write_out(self) -> None:
        """Prepare for many products, if Z is sparse enough."""
        size = len(self._moved)
        columns = SparseRows.allocate(len(self._superbasic), size, ENTRIES_PER_VARIABLE * size)
        if _write_columns(self._workspace, self._tally, self._superbasic, columns):
            is_touched = np.zeros(size, bool)
            is_touched[columns.index[: columns.nonzeros]] = True
            self._columns, self._moved[:] = (columns, np.flatnonzero(is_touched)), 0.0

    def __call__(self, v: Floats) -> Floats:
        self._poll()
        given, out = (self._workspace, self._tally), np.empty(len(v))
        if self._columns is None:
            _by_solves(*given, self._superbasic, v, self._regularization, self._moved, out)
        else:
            _by_columns(*given, *self._columns, v, self._regularization, self._moved, out)
        return out


@kernel
def _write_columns(workspace: Workspace, tally: Tally, superbasic: Ints, rows: SparseRows) -> bool:
    """Make each column of Z a row. False as soon as they seem to need twice the room."""
    direction, room, at = workspace.basis.direction, len(rows.index), 0
    for k in range(len(superbasic)):
        workspace.basis.find_direction(superbasic[k])
        if at + direction.count > min(2 * room * (k + 10) // len(superbasic), room):
            return False
        for j in direction.index[: direction.count]:
            rows.index[at], rows.value[at] = j, direction.value[j]
            at += 1
        rows.start[k + 1] = at
    tally.work += 8 * at
    return True


@kernel
def _by_columns(
    workspace: Workspace,
    tally: Tally,
    columns: SparseRows,
    touched: Ints,
    v: Floats,
    regularization: Floats,
    moved: FloatsOut,
    out: FloatsOut,
) -> None:
    """``touched`` lists the variables that Z moves. ``moved`` is 0 before and after."""
    hessian, product = workspace.hessian, workspace.scratch
    columns.add_transposed(v, 1.0, moved)
    for j in touched:
        product[j] = regularization[j] * moved[j] + hessian.row_dot(j, moved)
    columns.multiply(product, out)
    for j in touched:
        moved[j] = 0.0
    tally.work += 2 * (columns.start[columns.n_rows] + len(touched))


@kernel
def _by_solves(
    workspace: Workspace,
    tally: Tally,
    superbasic: Ints,
    v: Floats,
    regularization: Floats,
    moved: FloatsOut,
    out: FloatsOut,
) -> None:
    product = workspace.scratch
    workspace.null_space.multiply(superbasic, v, moved)
    for j in range(len(moved)):
        product[j] = regularization[j] * moved[j]
    workspace.hessian.add_transposed(moved, 1.0, product)
    workspace.null_space.reduce(superbasic, product, out)
    tally.work += WORK_PER_VARIABLE * len(moved)
