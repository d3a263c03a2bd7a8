"""A search along a bent path, by which one Newton direction puts many variables on bounds."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import MOST_WORK, IntsOut, kernel
from nnclib.linalg import SparseVector, ratio_test, snap_to_bound
from nnclib.network import Tally
from nnclib.solvers._qp.workspace import Workspace

# ``H d`` is rounding this far below its terms.
FLAT = 1e-13
# A superbasic may replace a basic variable if its pivot is this share of the largest.
SWAP_THRESHOLD = 0.02
SMALLEST_PIVOT = 1e-10
# In a ray, entries below the first share are traces, and those above the second set its scale.
TRACE, MAIN_ENTRY = 1e-11, 1e-3
# A path ends once its direction has shrunk to this share.
USED_UP = 1e-7


class ProjectedSearch(Block):
    """Follows ``p = Z v``. At each bound it stops one superbasic, and goes on while that pays.

    If a basic variable blocks, the superbasic that drives it most takes its place in the basis.
    Either way the direction loses a multiple of one column of Z, which is sparse.
    """

    workspace: Workspace
    tally: Tally
    _direction: SparseVector
    pivots: Floats

    def __init__(self, workspace: Workspace, tally: Tally) -> None:
        size = len(workspace.x)
        self._bind(
            workspace=workspace, tally=tally, _direction=SparseVector(size), pivots=np.empty(size)
        )

    @kernel
    def follow(self, superbasic: IntsOut, v: Floats, last_move: int) -> int:
        """Minimise the model along the path, and return how many bounds it met."""
        workspace, tally, direction = self.workspace, self.tally, self._direction
        x, lower, upper = workspace.x, workspace.lower, workspace.upper
        workspace.null_space.multiply(superbasic, v, workspace.scratch)
        direction.assign(workspace.scratch)
        # The reduced gradient gives a slope free of the rounding in the basic variables' moves.
        slope, count, last_work = 0.0, len(superbasic), tally.work + MOST_WORK
        for k in range(count):
            slope += workspace.reduced[superbasic[k]] * v[k]
        if workspace.has_bound_prices:
            slope += direction.dot(workspace.bound_prices)
        first_size = direction.largest()
        while slope < 0.0 and tally.work < last_work and tally.nondegenerate_iterations < last_move:
            curvature, size = workspace.curvature_along(direction), direction.largest()
            if size < USED_UP * first_size:  # what is left of the direction is mostly rounding
                break
            longest = -slope / curvature if curvature > 0.0 else np.inf
            step, blocking = ratio_test(x, lower, upper, direction, longest, workspace.tolerance)
            if blocking < 0 and (step == np.inf or self._is_ray(size)):
                tally.record_ray(direction, 1.0)
                break
            direction.add_to(step, x)
            workspace.product.add_to(step, workspace.gradient)
            tally.iterations += 1
            tally.nondegenerate_iterations += (
                blocking < 0 or abs(step * direction.value[blocking]) > workspace.tolerance
            )
            tally.model_decrease -= step * (slope + 0.5 * step * curvature)
            tally.work += 4 * direction.count
            if blocking < 0:
                break
            snap_to_bound(x, lower, upper, blocking, direction.value[blocking], step)
            if not self._pass_breakpoint(superbasic[:count], blocking):
                break
            count -= 1
            slope = direction.dot(workspace.gradient) if count else 0.0
        return len(superbasic) - count

    @kernel
    def _is_ray(self, size: float) -> bool:
        """Whether the direction, but for a trace, has no curvature and meets no bound."""
        workspace, direction, largest = self.workspace, self._direction, 0.0
        for k in range(direction.count):
            j = direction.index[k]
            bound = workspace.upper[j] if direction.value[j] > 0.0 else workspace.lower[j]
            if abs(bound) < np.inf and abs(direction.value[j]) > TRACE * size:
                return False
            if abs(direction.value[j]) > MAIN_ENTRY * size:
                for at in range(workspace.hessian.start[j], workspace.hessian.start[j + 1]):
                    largest = max(largest, abs(workspace.hessian.value[at]))
        return workspace.product.largest() <= FLAT * largest * size

    @kernel
    def _pass_breakpoint(self, superbasic: IntsOut, blocking: int) -> bool:
        """Take the blocking variable out of the direction, and one superbasic out of the list."""
        basis, direction, place = self.workspace.basis, self._direction, 0
        if basis.is_basic(blocking):
            place = self.choose_swap(superbasic, blocking, direction)
        else:
            while superbasic[place] != blocking:
                place += 1
        if place < 0:
            return False
        stopped = superbasic[place]
        superbasic[place] = superbasic[-1]
        basis.find_direction(stopped)
        column, repairs = basis.direction, basis.repairs
        if column.value[blocking] == 0.0:
            return False
        factor = direction.value[blocking] / column.value[blocking]
        for k in range(column.count):
            direction.add(column.index[k], -factor * column.value[column.index[k]])
        direction.value[blocking] = 0.0
        if stopped != blocking:
            basis.exchange(stopped, blocking)
        return basis.repairs == repairs

    @kernel
    def choose_swap(self, superbasic: Ints, blocking: int, direction: SparseVector) -> int:
        """Which superbasic should replace a blocking basic variable, or -1 if none can.

        The blocking variable's row of Z is left in ``pivots``.
        """
        workspace, pivots = self.workspace, self.pivots[: len(superbasic)]
        for j in range(len(workspace.scratch)):
            workspace.scratch[j] = 0.0
        workspace.scratch[blocking] = 1.0
        workspace.null_space.reduce(superbasic, workspace.scratch, pivots)
        self.tally.work += 3 * len(workspace.scratch)
        largest, best, best_drive = SMALLEST_PIVOT, -1, -1.0
        for k in range(len(superbasic)):
            largest = max(largest, abs(pivots[k]))
        for k in range(len(superbasic)):
            drive = max(pivots[k] * direction.value[superbasic[k]] / direction.value[blocking], 0.0)
            if abs(pivots[k]) >= SWAP_THRESHOLD * largest and drive > best_drive:
                best, best_drive = k, drive
        return best
