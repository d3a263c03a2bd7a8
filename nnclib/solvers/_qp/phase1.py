"""Phase 1: simplex steps that bring the basic variables within their bounds."""

import numpy as np

from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.solvers._kkt.cost_scales import CostScales
from nnclib.solvers._qp.degeneracy import DegeneracyGuard
from nnclib.solvers._qp.simplex_steps import UNLIMITED, SimplexSteps
from nnclib.solvers._qp.workspace import Workspace

# A reduced cost in phase 1 is rounding below this share of its terms.
PHASE_ONE_TOLERANCE = 1e-9
# Its costs are 1, and its terms count as at least this.
PHASE_ONE_FLOOR = 1e-3


class PhaseOne:
    """Minimises the sum of infeasibilities, so it needs no big number."""

    def __init__(self, sweep: SimplexSteps, guard: DegeneracyGuard) -> None:
        self.workspace, self.tally, self.sweep, self._guard = (
            sweep.workspace,
            sweep.tally,
            sweep,
            guard,
        )
        self._scales = CostScales.uniform(len(sweep.workspace.x), PHASE_ONE_FLOOR)
        self._cost, self._floor, self._ceiling = np.empty((3, len(sweep.workspace.x)))

    def restore_feasibility(self, forgiven: float) -> bool:
        """Phase 1: minimise the basic variables' distance from their bounds.

        Distances of ``forgiven`` typical flows or less count as none, and the bounds give way
        to them. On failure the workspace's prices prove that no feasible point exists.
        """
        workspace = self.workspace
        workspace.compute_basic_values()
        excess = 0.0
        for _ in range(3):
            with self._guard.ties_broken():
                if not self._reduce_infeasibility():
                    return True
                perturbed = self._guard.is_perturbed
            workspace.compute_basic_values()
            excess = _mark_infeasible(workspace, self._cost, self._floor, self._ceiling)
            if excess == 0.0 or (
                not perturbed and self._price_infeasibility() <= PHASE_ONE_TOLERANCE
            ):
                break
        if excess > forgiven * workspace.flow_size:
            self._price_infeasibility()
            return False
        np.minimum(workspace.lower, workspace.x, out=workspace.lower)
        np.maximum(workspace.upper, workspace.x, out=workspace.upper)
        return True

    def _price_infeasibility(self) -> float:
        return self.workspace.price(
            self._cost, self._floor, self._ceiling, self._scales.floor, self._scales.noise
        )

    def _reduce_infeasibility(self) -> bool:
        """Sweep until nothing is infeasible or nothing helps. False if there was nothing to do."""
        tally, arrays, idle = self.tally, (self._cost, self._floor, self._ceiling), 0
        last_step, needed = tally.iterations + self._guard.most_steps, False
        while _mark_infeasible(self.workspace, *arrays) > 0.0:
            needed, steps = True, tally.iterations
            if self._price_infeasibility() <= PHASE_ONE_TOLERANCE or steps > last_step or idle > 2:
                break
            self.sweep.run(*arrays, PHASE_ONE_TOLERANCE, True, True, UNLIMITED)
            idle = idle + 1 if tally.iterations == steps else 0
            self._guard.after_round(idle)
        return needed


@kernel
def _mark_infeasible(
    workspace: Workspace, cost: FloatsOut, floor: FloatsOut, ceiling: FloatsOut
) -> float:
    """Set phase 1's costs and bounds, and return the largest distance outside a bound."""
    worst = 0.0
    for j in range(len(cost)):
        lower, upper, x = workspace.lower[j], workspace.upper[j], workspace.x[j]
        cost[j], floor[j], ceiling[j] = 0.0, lower, upper
        if max(lower - x, x - upper) > 2 * workspace.tolerance:
            worst = max(worst, lower - x, x - upper)
            cost[j], floor[j], ceiling[j] = (
                (1.0, upper, np.inf) if x > upper else (-1.0, -np.inf, lower)
            )
    return worst
