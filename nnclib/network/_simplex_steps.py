"""Simplex steps: one variable at a time moves along its column of Z."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import MOST_WORK, FloatsOut, kernel, separate_kernel
from nnclib.linalg import SparseVector, ratio_test, snap_to_bound
from nnclib.network._basic_solution import BasicSolution

# A pivot this far below the largest entry of its direction is taken only from fresh factors.
DOUBTFUL_PIVOT = 1e-7
# A candidate is dropped once its reduced cost has fallen below this share of the listed one,
STALE_SHARE = 0.2
# or below this share of the tolerance.
TOLERANCE_SHARE = 0.5
# Bound prices are ignored in a step while they make up less than this share of its slope.
IGNORED_SHARE = 0.1
# The length that a column of Z is taken to have until it is first computed.
FIRST_LENGTH = 2.0
UNMEASURED = -1.0


class Tally(Block):
    """What steps over ``size`` variables have achieved. Several kinds of step may share one.

    >>> tally = Tally(2)
    >>> tally.record_ray([0.0, 1.0], -1.0)
    >>> tally.unbounded, tally.ray[1].item()
    (True, -1.0)
    """

    iterations: int
    nondegenerate_iterations: int
    """Those that moved the point."""
    model_decrease: float
    """How far the quadratic model has fallen."""
    work: int
    """Roughly the entries touched: a clock that reads the same on every machine."""
    unbounded: bool
    """Whether ``ray`` holds a direction of endless descent."""
    ray: Floats

    def __init__(self, size: int) -> None:
        self._bind(ray=np.zeros(size))

    @kernel
    def count_iterations(self, count: int) -> None:
        """Add steps that were taken by other means."""
        self.iterations += count

    @kernel
    def record_ray(self, direction: SparseVector, sign: float) -> None:
        """Note that ``sign * direction`` descends without end."""
        if direction.size != len(self.ray):
            raise ValueError("Tally.record_ray: the direction has the wrong length")
        self.unbounded = True
        for j in range(direction.size):
            self.ray[j] = sign * direction.value[j]

    @kernel
    def forget_ray(self) -> None:
        """Clear ``unbounded``, before a new model is minimised."""
        self.unbounded = False


class SimplexSteps(Block):
    """Multiple pricing: steps on many candidates from one pricing of a feasible ``solution``.

    Each step goes along one column of Z, to the first bound or to the minimum under the
    solution's Hessian, and costs only what it touches. Prices go stale as a sweep goes on, but a
    candidate's own column gives its exact reduced cost. Candidates are ranked by reduced cost
    over the last known length of that column, an approximate steepest edge.

    >>> from nnclib.network import Network, PartitionedBasis
    >>> basis = PartitionedBasis(Network(tail=[0, 0], head=[-1, -1], supply=[3]))
    >>> solution = BasicSolution(basis, [3, 0, 0], [0, 0, 0], [9, 2, 0], rhs=[3])
    >>> steps, cost = SimplexSteps(solution), np.array([4.0, 3.0, 0.0])
    >>> while solution.price(cost) > 1e-9 and not steps.tally.unbounded:
    ...     steps.sweep(cost, 1e-9, True, 100)
    >>> solution.x
    array([1., 2., 0.])
    """

    solution: BasicSolution
    tally: Tally
    curvature: Floats
    """The diagonal of ``Z'HZ`` as it was last measured, by variable, or -1."""
    _length: Floats
    _heap: Ints
    _score: Floats

    def __init__(self, solution: BasicSolution, tally: Tally | None = None) -> None:
        if not isinstance(solution, BasicSolution):
            raise TypeError(f"solution must be a BasicSolution, not {type(solution).__name__}")
        if not isinstance(tally, Tally | None):
            raise TypeError(f"tally must be a Tally, not {type(tally).__name__}")
        size = len(solution.x)
        self._bind(
            solution=solution,
            tally=tally or Tally(size),
            curvature=np.full(size, UNMEASURED),
            _length=np.full(size, FIRST_LENGTH),
            _heap=np.empty(size, np.int64),
            _score=np.empty(size),
        )

    @kernel
    def sweep(
        self, gradient: FloatsOut, tolerance: float, with_superbasics: bool, most_moves: int
    ) -> None:
        """Step on each dual infeasibility above ``tolerance``, until pricing again is cheaper.

        The solution must have been priced with ``gradient``, which follows ``x`` if there is a
        Hessian. It also returns at a ray, and after ``most_moves`` nondegenerate steps.
        """
        lower, upper = self.solution.lower, self.solution.upper
        self._sweep(gradient, lower, upper, tolerance, False, with_superbasics, most_moves)

    @separate_kernel
    def _sweep(
        self,
        cost: FloatsOut,
        lower: FloatsOut,
        upper: FloatsOut,
        tolerance: float,
        phase_one: bool,
        with_superbasics: bool,
        most_moves: int,
    ) -> None:
        solution, tally, basis = self.solution, self.tally, self.solution.basis
        if len(cost) != basis.n_variables:
            raise ValueError("SimplexSteps.sweep: the gradient needs n_variables entries")
        direction, count = basis.direction, self._rank(lower, upper, tolerance, with_superbasics)
        # Patience is what candidates that no longer pay may cost: about half a new pricing.
        patience, last_work = basis.n_variables // 2 + 50, tally.work + MOST_WORK
        first_move = tally.nondegenerate_iterations
        tally.work += basis.n_variables  # for the pricing
        while count > 0 and patience > 0 and tally.work < last_work:
            if tally.nondegenerate_iterations - first_move >= most_moves:
                return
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
            least = TOLERANCE_SHARE * tolerance * solution.reduced_cost_scale[j]
            kept = 0.0
            if solution.has_bound_prices and not phase_one:
                kept = direction.dot(solution.bound_prices)
            reduced = slope - kept
            still_pays = reduced / solution.reduced[j] > STALE_SHARE and abs(reduced) > least
            if still_pays and abs(kept) > IGNORED_SHARE * abs(reduced):
                self._push_price(j)
            elif not (still_pays and self._step(j, slope, cost, lower, upper, phase_one)):
                patience -= work // 4
            if tally.unbounded:
                return

    @kernel
    def _push_price(self, j: int) -> None:
        """Exchange a candidate for a basic variable that keeps a bound price, moving nothing.

        This is the dual push of a crossover. The largest pivot changes the prices least.
        """
        basis, kept = self.solution.basis, self.solution.bound_prices
        direction, leaving, largest = basis.direction, -1, 0.0
        for other in direction.index[: direction.count]:
            if kept[other] != 0.0 and abs(direction.value[other]) > largest:
                leaving, largest = other, abs(direction.value[other])
        if leaving < 0:
            return
        kept[leaving] = 0.0
        self.tally.iterations += 1
        if leaving != j and largest > DOUBTFUL_PIVOT * direction.largest():
            basis.exchange(j, leaving)

    @kernel
    def _rank(self, lower: Floats, upper: Floats, tolerance: float, with_superbasics: bool) -> int:
        """Put the candidates in a heap, and count them."""
        solution, count = self.solution, 0
        for j in range(solution.basis.tree.n_arcs):
            if solution.dual_infeasibility[j] > tolerance:
                room = min(solution.x[j] - lower[j], upper[j] - solution.x[j])
                if with_superbasics or room <= solution.tolerance:
                    self._heap[count], count = j, count + 1
                    self._score[j] = abs(solution.reduced[j]) / self._length[j]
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
        solution, tally, basis = self.solution, self.tally, self.solution.basis
        direction, x, curvature = basis.direction, solution.x, 0.0
        if not phase_one:
            curvature = self.curvature[j] = solution.curvature_along(direction)
        longest = -slope / curvature if curvature > 0.0 else -slope * np.inf
        step, blocking = ratio_test(x, lower, upper, direction, longest, solution.tolerance)
        if abs(step) == np.inf:
            if not phase_one:
                tally.record_ray(direction, np.sign(step))
            return False
        rate = direction.value[blocking] if blocking >= 0 else 1.0
        doubtful = blocking != j and abs(rate) < DOUBTFUL_PIVOT * direction.largest()
        if blocking >= 0 and doubtful and basis.working.updates > 0:
            basis.refactor()
            return False
        direction.add_to(step, x)
        if not phase_one:
            solution.product.add_to(step, cost)
        tally.iterations += 1
        tally.nondegenerate_iterations += blocking < 0 or abs(step * rate) > solution.tolerance
        tally.model_decrease -= step * (slope + 0.5 * step * curvature)
        if blocking >= 0:
            snap_to_bound(x, lower, upper, blocking, rate, step)
            if phase_one:  # if it was out of bounds, it has come in
                cost[blocking] = 0.0
                lower[blocking], upper[blocking] = (
                    solution.lower[blocking],
                    solution.upper[blocking],
                )
            if blocking != j:
                basis.exchange(j, blocking)
        return True

    @kernel
    def measure_curvature(self, superbasic: Ints) -> None:
        """Fill in ``curvature`` for those of these that lack it, for some milliseconds at most."""
        basis, last_work = self.solution.basis, self.tally.work + MOST_WORK
        for j in superbasic:
            if not 0 <= j < basis.n_variables:
                raise IndexError("SimplexSteps.measure_curvature: a variable is out of range")
            if self.curvature[j] == UNMEASURED and self.tally.work < last_work:
                basis.find_direction(j)
                self.curvature[j] = self.solution.curvature_along(basis.direction)
                self.tally.work += 8 * basis.direction.count
