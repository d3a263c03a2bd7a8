"""The price of the next unit of demand, where the last unit's differs.

At a degenerate optimum, such as one with no load, a price may be anything between the two. The
steps up to the next unit's are the prices of a linear program on the tangent cone, in which every
node asks for one more unit. The variables that are on no bound cost nothing there and can take up
any change, so Gaussian elimination removes them, and with them nearly all rows. Those that are left
are written out only once a solution is found to break them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseRows, SparseVector, WorkingBasis, row_maxima
from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._optimum import ON_BOUND, ROUNDING, Optimum
from nnclib.models.hydrothermal._tables import NONE
from nnclib.network import Network
from nnclib.solvers import Problem, Quadratic, solve

# A step in price this many times the largest price stands for a demand that cannot be met.
UNSERVED = 1e3
# A variable that moves less than this for each unit of another, or of demand, stays where it is.
STILL = 1e-9
# A row is taken to depend on others if they leave it no larger a pivot than this.
SMALLEST_PIVOT = 1e-7
# The search is given up once the rows of the basis's inverse hold so many entries.
MOST_ENTRIES = 10_000_000


def price_steps(optimum: Optimum, nodes: Ints) -> Floats:
    """By how much the next unit at these nodes costs more than their prices say.

    A step is infinite where that unit cannot be had. All are 0 if they would take too long.
    """
    steps, asks = np.zeros(len(nodes)), np.ones(len(nodes), bool)
    if not (len(nodes) and optimum.has_prices):
        return steps
    cone = _TangentCone(optimum, nodes)
    while asks.any() and (found := cone.serve(nodes[asks])):
        unserved, step = found
        if not (is_unserved := asks & (unserved[nodes] > ON_BOUND)).any():
            steps[asks] = step[nodes[asks]]
            break
        # The cost of last resort would show in the others' prices too, so ask again without.
        steps[is_unserved], asks = np.inf, asks & ~is_unserved
    return steps


class _TangentCone:
    """Its variables are a last resort at each node, and the changes in the side rows and arcs."""

    def __init__(self, optimum: Optimum, nodes: Ints) -> None:
        result, network = optimum.result, optimum.problem.network
        self._seconds, self._resorts = optimum.time_limit, slice(network.n_nodes)
        side = SparseRows(optimum.rows[0])
        row_maxima(side, row_size := np.empty(side.n_rows))
        row_size[row_size == 0.0] = 1.0
        rows = sp.vstack([network.incidence(), side.scaled(1.0 / row_size).to_scipy()], "csr")
        self._matrix = sp.hstack([-sp.eye_array(rows.shape[0], format="csr"), rows], "csr")
        always, (is_low, is_high) = np.ones(network.n_nodes, bool), optimum.active_rows
        self._at_lower = np.concatenate([always, is_low, optimum.at_lower])
        self._at_upper = np.concatenate([always, is_high, optimum.at_upper])
        price = np.concatenate([0.0 * always, optimum.row_prices * row_size, result.reduced_costs])
        is_pressed = np.where(price > 0.0, self._at_lower, self._at_upper)  # or else it is rounding
        self._cost = np.where(is_pressed & (self._at_lower != self._at_upper), price, 0.0)
        self._dearest = UNSERVED * (np.abs(np.append(self._cost, result.node_prices)).max() or 1.0)
        self._cost[nodes], self._at_upper[nodes] = self._dearest, False
        self._eliminate_free()

    def _eliminate_free(self) -> None:
        """Factor their columns. A unit column stands in for each row that they leave."""
        free = self._matrix[:, np.flatnonzero(~(self._at_lower | self._at_upper))]
        free.eliminate_zeros()
        self._basis = WorkingBasis(size := free.shape[0], most_columns=free.shape[1])
        self._basis.factorize(free.T, SMALLEST_PIVOT)
        row = -1 - self._basis.source
        self._is_waiting, self._is_bare = row >= 0, np.diff(free.indptr)[row.clip(0)] == 0
        self._inverse, self._vector = sp.csr_array((0, size)), SparseVector(size)

    def serve(self, nodes: Ints) -> tuple[Floats, Floats] | None:
        """What each node gets of last resort, and its step in price. None if that is not found."""
        supply = -np.bincount(nodes, minlength=self._basis.size).astype(float)
        while found := self._solve_rows(supply):
            change, prices = found
            self._vector.assign(supply - self._matrix @ change)
            self._basis.solve(self._vector)
            is_broken = self._is_waiting & (np.abs(self._vector.value) > STILL)
            if not is_broken.any():
                step = -prices[self._resorts]  # where it is below 0, the own price is the nearer
                return change[self._resorts], step * (step > ROUNDING * self._dearest)
            # A row with no free variable costs next to nothing, and may save a round.
            if not self._add_rows(is_broken | (self._is_waiting & self._is_bare)):
                break
        return None

    def _add_rows(self, is_wanted: Flags) -> bool:
        """Write out some of the rows that are left. False if they are too long."""
        self._is_waiting &= ~is_wanted
        slots, size = np.flatnonzero(is_wanted), self._basis.size
        room = min(len(slots) * size, MOST_ENTRIES - self._inverse.nnz)
        rows = SparseRows.allocate(len(slots), size, room)
        if fits := _invert(self._basis, slots, self._vector, rows):
            self._inverse = sp.vstack([self._inverse, rows.to_scipy()], "csr")
        return fits

    def _solve_rows(self, supply: Floats) -> tuple[Floats, Floats] | None:
        """The cheapest change that meets the rows so far, and the prices of the problem's rows."""
        change, inverse = np.zeros(len(self._cost)), self._inverse
        if not inverse.shape[0]:
            return change, np.zeros(len(supply))
        tableau, wanted = inverse @ self._matrix, inverse @ supply
        is_idle = self._at_lower == self._at_upper  # eliminated, or fixed
        tableau.data[is_idle[tableau.indices] | (np.abs(tableau.data) <= STILL)] = 0.0
        tableau.eliminate_zeros()
        used, wanted = np.unique(tableau.indices), wanted * (np.abs(wanted) > STILL)
        ends = np.full(len(used), NONE)
        lower = np.where(self._at_lower[used], 0.0, -np.inf)
        network = Network(ends, ends, [], lower, np.where(self._at_upper[used], 0.0, np.inf))
        rows = LinearConstraint(tableau[:, used], wanted, wanted)
        problem = Problem(network, Quadratic(self._cost[used]), rows)
        found = solve(problem, crash="network", time_limit=self._seconds)
        change[used], self._seconds = found.x, max(self._seconds - found.seconds, 0.0)
        return (change, found.constraint_prices[0] @ inverse) if found.success else None


@kernel
def _invert(basis: WorkingBasis, slots: Ints, work: SparseVector, out: SparseRows) -> bool:
    """Write some rows of the basis's inverse. False if ``out`` has no room for them."""
    for row in range(len(slots)):
        work.clear()
        work.add(slots[row], 1.0)
        basis.solve_transpose(work)
        work.prune(ROUNDING * work.largest())
        first = out.start[row]
        if first + work.count > len(out.index):
            return False
        for k in range(work.count):
            out.index[first + k], out.value[first + k] = work.index[k], work.value[work.index[k]]
        out.start[row + 1] = first + work.count
    return True
