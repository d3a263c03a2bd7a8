"""Simplex steps: one variable at a time moves along its column of Z."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseVector, ratio_test
from nnclib.solvers._qp.workspace import Workspace

# A kernel returns after touching about this many entries, so that limits and Ctrl-C take effect.
MOST_WORK = 20_000_000
# Curvature this far below its terms is rounding: the direction is flat.
FLAT = 1e-13
# A pivot this far below the largest entry of its direction is taken only from fresh factors.
DOUBTFUL_PIVOT = 1e-7
UNLIMITED = 1 << 62


class Tally(Block):
    """What steps have achieved: how many, how many of them moved, and the model's decrease."""

    iterations: int
    nondegenerate_iterations: int
    model_decrease: float
    work: int
    unbounded: bool
    ray: Floats

    def __init__(self, size: int) -> None:
        self._bind(ray=np.empty(size))

    @kernel
    def record_ray(self, direction: SparseVector, sign: float) -> None:
        """Note a direction of endless descent."""
        self.unbounded = True
        for j in range(direction.size):
            self.ray[j] = sign * direction.value[j]


@kernel
def curvature_along(workspace: Workspace, direction: SparseVector) -> float:
    """``d'Hd``, or 0 if that is rounding. ``H d`` is left in the workspace's ``product``."""
    hessian, product, total, terms = workspace.hessian, workspace.product, 0.0, 0.0
    product.clear()
    for k in range(direction.count if hessian.start[hessian.n_rows] else 0):
        j = direction.index[k]
        for at in range(hessian.start[j], hessian.start[j + 1]):
            entry = direction.value[j] * hessian.value[at]
            product.add(hessian.index[at], entry)
            total += entry * direction.value[hessian.index[at]]
            terms += abs(entry * direction.value[hessian.index[at]])
    return total if abs(total) > FLAT * terms else 0.0


@kernel
def add_scaled(vector: SparseVector, factor: float, out: FloatsOut) -> None:
    """Add ``factor * vector`` to a dense one."""
    for k in range(vector.count):
        out[vector.index[k]] += factor * vector.value[vector.index[k]]


@kernel
def snap_to_bound(
    x: FloatsOut, lower: Floats, upper: Floats, j: int, rate: float, step: float
) -> None:
    """Put a variable that has just blocked exactly on its bound."""
    if step != 0.0:
        x[j] = upper[j] if rate * step > 0.0 else lower[j]


class SimplexSteps(Block):
    """Steps on many candidates from one pricing, so that each costs only what it touches.

    Prices go stale as the sweep goes on, but a candidate's own column of Z gives its exact
    reduced cost. Candidates are ranked by reduced cost over the last known length of that column.
    """

    workspace: Workspace
    tally: Tally
    curvature: Floats
    _length: Floats
    _heap: Ints
    _score: Floats

    def __init__(self, workspace: Workspace, tally: Tally) -> None:
        size = len(workspace.x)
        self._bind(
            workspace=workspace,
            tally=tally,
            curvature=np.full(size, -1.0),
            _length=np.full(size, 2.0),
            _heap=np.empty(size, np.int64),
            _score=np.empty(size),
        )

    @kernel
    def run(
        self,
        cost: FloatsOut,
        lower: FloatsOut,
        upper: FloatsOut,
        tolerance: float,
        phase_one: bool,
        with_superbasics: bool,
        last_move: int,
    ) -> None:
        """Step on each dual infeasibility above ``tolerance``, until pricing again is cheaper."""
        workspace, tally, basis = self.workspace, self.tally, self.workspace.basis
        direction, count = basis.direction, self._rank(lower, upper, tolerance, with_superbasics)
        patience, last_work = basis.n_variables // 2 + 50, tally.work + MOST_WORK
        tally.work += basis.n_variables  # for the pricing
        while (
            count > 0
            and patience > 0
            and tally.work < last_work
            and tally.nondegenerate_iterations < last_move
        ):
            j, count = self._heap[0], count - 1
            self._heap[0] = self._heap[count]
            self._sift(0, count)
            if basis.is_basic(j):
                continue
            basis.find_direction(j)
            slope, squares = direction.dot(cost), 0.0
            for k in range(direction.count):
                squares += direction.value[direction.index[k]] ** 2
            self._length[j], work = np.sqrt(squares), 8 * direction.count + basis.n_rows // 8 + 20
            tally.work += work
            listed = workspace.reduced[j]
            still_pays = (
                slope / listed > 0.2
                and abs(slope) > 0.5 * tolerance * workspace.reduced_cost_scale[j]
            )
            if not (still_pays and self._step(j, slope, cost, lower, upper, phase_one)):
                patience -= work // 4
            if tally.unbounded:
                return

    @kernel
    def _rank(self, lower: Floats, upper: Floats, tolerance: float, with_superbasics: bool) -> int:
        workspace, count = self.workspace, 0
        for j in range(workspace.basis.tree.n_arcs):
            if workspace.dual_infeasibility[j] > tolerance:
                room = min(workspace.x[j] - lower[j], upper[j] - workspace.x[j])
                if with_superbasics or room <= workspace.tolerance:
                    self._heap[count], count = j, count + 1
                    self._score[j] = abs(workspace.reduced[j]) / self._length[j]
        for place in range(count // 2, -1, -1):
            self._sift(place, count)
        return count

    @kernel
    def _sift(self, place: int, count: int) -> None:
        heap, score = self._heap, self._score
        while 2 * place + 1 < count:
            child = 2 * place + 1
            child += child + 1 < count and score[heap[child + 1]] > score[heap[child]]
            if score[heap[child]] <= score[heap[place]]:
                break
            heap[place], heap[child], place = heap[child], heap[place], child

    @kernel
    def _step(
        self,
        j: int,
        slope: float,
        cost: FloatsOut,
        lower: FloatsOut,
        upper: FloatsOut,
        phase_one: bool,
    ) -> bool:
        """Go to the model's minimum along the current direction, or to the first bound."""
        workspace, tally, basis = self.workspace, self.tally, self.workspace.basis
        direction, x, curvature = basis.direction, workspace.x, 0.0
        if not phase_one:
            curvature = self.curvature[j] = curvature_along(workspace, direction)
        longest = -slope / curvature if curvature > 0.0 else -slope * np.inf
        step, blocking = ratio_test(x, lower, upper, direction, longest, workspace.tolerance)
        if abs(step) == np.inf:
            if not phase_one:
                tally.record_ray(direction, np.sign(step))
            return False
        rate = direction.value[blocking] if blocking >= 0 else 1.0
        doubtful = blocking != j and abs(rate) < DOUBTFUL_PIVOT * direction.largest()
        if blocking >= 0 and doubtful and basis.working.updates > 0:
            basis.refactor()
            return False
        add_scaled(direction, step, x)
        if not phase_one:
            add_scaled(workspace.product, step, cost)
        tally.iterations += 1
        tally.nondegenerate_iterations += blocking < 0 or abs(step * rate) > workspace.tolerance
        tally.model_decrease -= step * (slope + 0.5 * step * curvature)
        if blocking >= 0:
            snap_to_bound(x, lower, upper, blocking, rate, step)
            if phase_one:  # if it was out of bounds, it has come in
                cost[blocking] = 0.0
                lower[blocking], upper[blocking] = (
                    workspace.lower[blocking],
                    workspace.upper[blocking],
                )
            if blocking != j:
                basis.exchange(j, blocking)
        return True

    @kernel
    def measure_curvature(self, superbasic: Ints) -> None:
        """Fill in ``curvature``, the diagonal of ``Z'HZ``, where no step has measured it."""
        last_work = self.tally.work + MOST_WORK
        for j in superbasic:
            if self.curvature[j] == -1.0 and self.tally.work < last_work:
                self.workspace.basis.find_direction(j)
                self.curvature[j] = curvature_along(self.workspace, self.workspace.basis.direction)
                self.tally.work += 8 * self.workspace.basis.direction.count
