"""A few of a problem's arcs as a problem of their own, while the others stand still."""

import copy
from typing import NamedTuple

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseRows
from nnclib.network import OUTSIDE, Network
from nnclib.solvers._evaluation.callbacks import Domain
from nnclib.solvers._evaluation.functions import Functions, Point, lazy

_ABSENT = -1


class Part(NamedTuple):
    """Some arcs, all the nodes and side rows that they meet, and those that others meet too."""

    arcs: Ints
    nodes: Ints
    rows: Ints
    shared_nodes: Ints  # as places in ``nodes``
    shared_rows: Ints


class RestrictedFunctions(Functions):
    """The part's arcs, and then an exchange for each shared node and row.

    An exchange stands for what the other arcs will add to its row, at a cost of
    ``(price + stiffness * exchange / 2) * exchange``. Side rows keep the whole problem's values.
    """

    def __init__(self, whole: Functions, part: Part) -> None:
        vars(self).update(vars(whole))
        self.part, self.network = part, _network(whole.network, part)
        self.domain = Domain(self.network, whole.domain.poll)
        self.lower, self.upper = whole.lower[part.rows], whole.upper[part.rows]
        self.row_outline = whole.row_outline[0][part.rows], whole.row_outline[1][part.rows]
        self.is_nonlinear, self.unit = whole.is_nonlinear[part.rows], whole.unit[part.arcs]
        self._place = _places(part.arcs, whole.network.n_arcs)
        self._exchange_of_row = np.full(len(part.rows), _ABSENT)
        first = len(part.arcs) + len(part.shared_nodes)
        self._exchange_of_row[part.shared_rows] = np.arange(first, self.network.n_arcs)
        self._user = whole.start.unscaled.functions
        self._narrow = copy.copy(self._user)
        self._narrow.narrow(_places(part.rows, len(whole.lower)) != _ABSENT)
        self.start = Point(self, np.zeros(self.network.n_arcs))

    def begin(self, origin: Point, price: Floats, stiffness: Floats) -> Point:
        """Hold the other arcs at a point of the whole. Return that point, with no exchange."""
        self._origin, self.price, self.stiffness = origin.unscaled, price, stiffness
        x = np.append(origin.x[self.part.arcs], np.zeros(len(price)))
        return RestrictedPoint(self, x, self._origin)

    def at(self, x: Floats) -> Point:
        inside = super().at(x).x
        return RestrictedPoint(self, inside, Point(self._narrow, self._moved(inside)))

    def _moved(self, x: Floats) -> Floats:
        moved = self._origin.x.copy()
        moved[self.part.arcs] = x[: len(self.unit)] * self.unit
        return moved

    def widened(self, point: Point) -> Point:
        """The user's point, with all its rows."""
        return Point(self._user, point.unscaled.x)

    def objective_hessian(self, x: Floats) -> list[SparseRows]:
        own = SparseRows.diagonal(np.append(np.zeros(len(self.unit)), self.stiffness))
        return [own, *self._restricted(self._user.objective_hessian(self._moved(x)))]

    def row_hessians(self, x: Floats, weights: Floats) -> list[SparseRows]:
        spread = np.zeros(len(self._user.lower))
        spread[self.part.rows] = weights
        return self._restricted(self._narrow.row_hessians(self._moved(x), spread))

    def restricted_jacobian(self, jacobian: SparseRows) -> SparseRows:
        """The part's Jacobian, from the user's."""
        return self._rows_of(jacobian, self.part.rows, self._exchange_of_row, self.network.n_arcs)

    def _restricted(self, hessians: list[SparseRows]) -> list[SparseRows]:
        arcs, none = self.part.arcs, np.full(len(self.unit), _ABSENT)
        return [self._rows_of(each, arcs, none, len(arcs)).scaled(self.unit) for each in hessians]

    def _rows_of(self, matrix: SparseRows, rows: Ints, extra: Ints, n_columns: int) -> SparseRows:
        """Rows of a user's matrix, in the part's columns and units, each with a 1 at ``extra``."""
        room = int((matrix.start[rows + 1] - matrix.start[rows]).sum()) + len(rows)
        out = SparseRows.allocate(len(rows), n_columns, room)
        out.value[:] = 0.0  # the test for finite values also reads the room that is left over
        _gather(matrix, rows, self._place, self.unit, extra, out)
        return out


class RestrictedPoint(Point):
    """A point that reads each value from the whole problem's, in the user's units."""

    functions: RestrictedFunctions

    def __init__(self, functions: RestrictedFunctions, x: Floats, unscaled: Point) -> None:
        super().__init__(functions, x)
        self._unscaled, self._exchange = unscaled, x[len(functions.unit) :]

    @property
    def unscaled(self) -> Point:
        return self._unscaled

    @lazy
    def fun(self) -> float:
        mean_price = self.functions.price + 0.5 * self.functions.stiffness * self._exchange
        return self._unscaled.fun + float(mean_price @ self._exchange)

    @lazy
    def gradient(self) -> Floats:
        functions = self.functions
        own = self._unscaled.gradient[functions.part.arcs] * functions.unit
        return np.append(own, functions.price + functions.stiffness * self._exchange)

    @lazy
    def activity(self) -> Floats:
        part, activity = self.functions.part, self._unscaled.activity[self.functions.part.rows]
        activity[part.shared_rows] += self._exchange[len(part.shared_nodes) :]
        return activity

    @lazy
    def jacobian(self) -> SparseRows:
        return self.functions.restricted_jacobian(self._unscaled.jacobian)


def _network(whole: Network, part: Part) -> Network:
    """The part's arcs and the exchanges. The supplies, which follow the other arcs, are left 0."""
    node = _places(part.nodes, whole.n_nodes + 1)  # the outside, -1, keeps its name
    loops = np.full(len(part.shared_rows), OUTSIDE)
    tail = np.concatenate([node[whole.tail[part.arcs]], part.shared_nodes, loops])
    free = np.full(len(tail) - len(part.arcs), np.inf)
    head = np.append(node[whole.head[part.arcs]], np.full(len(free), OUTSIDE))
    lower, upper = np.append(whole.lower[part.arcs], -free), np.append(whole.upper[part.arcs], free)
    return Network(tail, head, np.zeros(len(part.nodes)), lower, upper)


def _places(members: Ints, size: int) -> Ints:
    place = np.full(size, _ABSENT)
    place[members] = np.arange(len(members))
    return place


@kernel
def _gather(
    matrix: SparseRows, rows: Ints, place: Ints, unit: Floats, extra: Ints, out: SparseRows
) -> None:
    count = 0
    for k in range(len(rows)):
        for at in range(matrix.start[rows[k]], matrix.start[rows[k] + 1]):
            column = place[matrix.index[at]]
            if column != _ABSENT:
                out.index[count], out.value[count] = column, matrix.value[at] * unit[column]
                count += 1
        if extra[k] != _ABSENT:
            out.index[count], out.value[count], count = extra[k], 1.0, count + 1
        out.start[k + 1] = count
