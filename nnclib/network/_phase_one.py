"""Phase 1: simplex steps that bring the basic variables within their bounds."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from nnclib._checks import Floats, require_output
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.network._basic_solution import BasicSolution
from nnclib.network._degeneracy import DegeneracyGuard
from nnclib.network._partitioned import PartitionedBasis
from nnclib.network._simplex_steps import SimplexSteps

# A reduced cost in phase 1 is rounding below this share of its terms,
PHASE_ONE_TOLERANCE = 1e-9
# which are taken to be at least this large. Every cost is 0, 1 or -1.
COST_FLOOR = 1e-3
# Taking a perturbation back can leave new infeasibilities, so there are this many attempts.
ATTEMPTS = 3
# Sweeps in a row that may take no step, each from fresh factors.
IDLE_SWEEPS = 2


def find_feasible_point(
    basis: PartitionedBasis,
    x: Floats,
    lower: Any,
    upper: Any,
    rhs: Any,
    prices: Floats | None = None,
    *,
    tolerance: float = 1e-9,
    poll: Callable[[], object] | None = None,
) -> bool:
    """Phase 1: move ``x`` and ``basis`` until ``M x = rhs`` within bounds, and say if they can.

    The vectors are those of a ``BasicSolution``, and ``x`` may start anywhere. It may end up to
    ``tolerance`` typical flows past a bound. If there is no such point, ``prices`` receives Farkas
    prices ``y``: ``y @ rhs`` exceeds ``y @ M @ x`` for every ``x`` within the bounds. If rounding
    prevents either answer, it raises ``LinAlgError``. ``poll()`` is called between sweeps.

    >>> from nnclib import Network
    >>> basis = PartitionedBasis(Network([0, 0], [-1, -1], supply=[3]), side=[[1, -1]])
    >>> x = np.zeros(4)  # two arcs, the row's slack and an artificial arc
    >>> find_feasible_point(basis, x, [0, 0, 1, 0], [9, 9, 1, 0], rhs=[3, 0]), x
    (True, array([2., 1., 1., 0.]))
    """
    solution = BasicSolution(basis, x, lower, upper, rhs)
    require_output("x", x, len(solution.x))
    if prices is not None:
        require_output("prices", prices, len(solution.prices))
    phase_one = PhaseOne(DegeneracyGuard(SimplexSteps(solution), poll))
    try:
        is_feasible = phase_one.restore_feasibility(tolerance)
    finally:
        x[:] = solution.x  # the basis has moved, even if `poll` raised
    if not is_feasible:
        if max(solution.superbasic_residual, solution.nonbasic_residual) > PHASE_ONE_TOLERANCE:
            raise np.linalg.LinAlgError("phase 1 has stalled: scale the side rows to like sizes")
        if prices is not None:
            prices[:] = solution.prices
    return is_feasible


class PhaseOne:
    """Phase 1 for a solver that keeps its ``BasicSolution``, and shares steps with phase 2.

    It minimises the sum of infeasibilities, so it needs no big number.

    >>> from nnclib import Network
    >>> basis = PartitionedBasis(Network([0, 0], [-1, -1], supply=[3]))
    >>> solution = BasicSolution(basis, [0, 0, 0], [0, 0, 0], [2, 2, 0], rhs=[3])
    >>> PhaseOne(DegeneracyGuard(SimplexSteps(solution))).restore_feasibility(0.0), solution.x
    (True, array([2., 1., 0.]))
    """

    def __init__(self, guard: DegeneracyGuard) -> None:
        if not isinstance(guard, DegeneracyGuard):
            raise TypeError(f"guard must be a DegeneracyGuard, not {type(guard).__name__}")
        self._guard, self._steps, self._solution = guard, guard.steps, guard.steps.solution
        size = len(self._solution.x)
        self._problem = tuple(np.empty((3, size)))  # a cost and two bounds
        self._floor, self._noise = np.full(size, COST_FLOOR), np.zeros(size)

    def restore_feasibility(self, forgiven: float) -> bool:
        """Minimise the basic variables' distance from their bounds, and say if none is left.

        Distances of ``forgiven`` typical flows or less count as none, and the solution's bounds
        give way to them. On failure its prices are those of phase 1: Farkas prices, if its
        residuals are rounding.
        """
        solution = self._solution
        before = solution.x.copy() if solution._is_feasible() else None
        solution.compute_basic_values()
        if before is not None:
            # A poor basis can magnify a mere trace in the rows until it breaks a bound.
            if _mark_infeasible(solution, *self._problem) > 0.0:
                solution.x[:] = before
            return True
        excess = 0.0
        for _ in range(ATTEMPTS):
            with self._guard.ties_broken():
                if not self._reduce_infeasibility():
                    return True
                perturbed = self._guard.is_perturbed
            solution.compute_basic_values()
            excess = _mark_infeasible(solution, *self._problem)
            if excess == 0.0 or (not perturbed and self._price() <= PHASE_ONE_TOLERANCE):
                break
        if excess > forgiven * solution.flow_size:
            self._price()
            return False
        np.minimum(solution.lower, solution.x, out=solution.lower)
        np.maximum(solution.upper, solution.x, out=solution.upper)
        return True

    def _price(self) -> float:
        cost, lower, upper = self._problem
        return self._solution._price(cost, lower, upper, self._floor, self._noise)

    def _reduce_infeasibility(self) -> bool:
        """Sweep until nothing is infeasible or nothing helps. False if there was nothing to do."""
        tally, (cost, lower, upper), idle = self._steps.tally, self._problem, 0
        last_step, needed = tally.iterations + self._guard.most_steps, False
        while _mark_infeasible(self._solution, cost, lower, upper) > 0.0:
            needed, steps = True, tally.iterations
            if self._price() <= PHASE_ONE_TOLERANCE or steps > last_step or idle > IDLE_SWEEPS:
                break
            self._steps._sweep(cost, lower, upper, PHASE_ONE_TOLERANCE, True, True, sys.maxsize)
            idle = idle + 1 if tally.iterations == steps else 0
            self._guard.after_round(idle)
        return needed


@kernel
def _mark_infeasible(
    solution: BasicSolution, cost: FloatsOut, floor: FloatsOut, ceiling: FloatsOut
) -> float:
    """Set phase 1's costs and bounds, and return the largest distance outside a bound."""
    worst = 0.0
    for j in range(len(cost)):
        lower, upper, x = solution.lower[j], solution.upper[j], solution.x[j]
        cost[j], floor[j], ceiling[j] = 0.0, lower, upper
        if max(lower - x, x - upper) > 2 * solution.tolerance:
            worst = max(worst, lower - x, x - upper)
            cost[j], floor[j], ceiling[j] = (
                (1.0, upper, np.inf) if x > upper else (-1.0, -np.inf, lower)
            )
    return worst
