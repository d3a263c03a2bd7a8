"""The quadratic program that stands for the problem near a point."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib.linalg import largest_magnitude
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._kkt.residuals import Iterate, assess, primal_residuals
from nnclib.solvers._kkt.scales import Floors
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._qp.active_set import ActiveSetLoop
from nnclib.solvers._qp.conditioning import recondition
from nnclib.solvers._qp.kkt_matrix import KKTSystem
from nnclib.solvers._qp.workspace import Workspace

# Phase 1 forgives an infeasibility of this share of tol, in typical flows.
FORGIVEN = 0.2
# A small row beside large flows may need less. The tolerances then shrink by this, so many times.
TIGHTENING, MOST_TIGHTENINGS = 1e-3, 4
# A move of this share of the bound tolerance is not worth evaluating the functions again.
UNMOVED = 1e-2
# Below this KKT error, the Jacobian changes too little to spoil the basis's conditioning.
SETTLED = 1e-2


class ActiveSetQP:
    """The rows as linearised at ``linearized_at``, a model, and a point with its basis.

    ASA and PLA change the workspace's point, bounds and basis through these methods alone.
    """

    def __init__(
        self, functions: Functions, options: Options, monitor: Monitor, order: Ints | None
    ) -> None:
        self.functions, self.tol, self._monitor = functions, options.tol, monitor
        self.workspace = Workspace(functions, options.factorization, options.tol)
        self.kkt = KKTSystem(self.workspace, monitor.poll, order)
        self.loop = ActiveSetLoop(self.workspace, self.kkt, monitor.poll)
        self.tally = self.loop.tally
        self.floors = Floors(functions, options.tol, lambda: monitor.major_iterations)
        self._forgiven, self._tightenings = FORGIVEN * options.tol, 0
        self.linearized_at = self._point = functions.start

    def point(self, known: Point | None = None) -> Point:
        """The current point: the one last seen, or ``known``, if it has not moved from there."""
        point, unmoved = self.functions.at(self.workspace.x), UNMOVED * self.workspace.tolerance
        for earlier in known, self._point:
            if earlier and largest_magnitude(point.x - earlier.x) <= unmoved:
                self._point = earlier
                return earlier
        self._point = point
        return point

    def move_to(self, x: Floats) -> None:
        """Give the first ``len(x)`` variables these values."""
        self.workspace.x[: len(x)] = x

    def sizes(self, point: Point) -> Floats:
        """The size of each arc near a point, in which trust regions are measured."""
        sizes = np.maximum(np.abs(point.x), self.workspace.flow_size)
        return np.minimum(sizes, self.functions.domain.width, out=sizes)

    def load_rows(self, point: Point, *, rescale: bool = True) -> None:
        """Linearise the rows at a point, and leave the basis to be chosen or refactored."""
        self.workspace.linearize(self.functions, point, rescale=rescale)
        self.linearized_at = point

    def load_hessian(self, point: Point, prices: Floats) -> None:
        """Give the model the Lagrangian's Hessian, for prices of the nodes and scaled rows."""
        workspace, functions = self.workspace, self.functions
        weights = -prices[workspace.basis.n_nodes :] * workspace.row_scale
        terms = functions.objective_hessian(point.x) + functions.row_hessians(point.x, weights)
        workspace.set_hessian(terms)

    def linearize(self, point: Point, kkt_error: float = 1.0) -> None:
        """Move to ``point`` and linearise the rows there (eq. 14), keeping the basis."""
        workspace = self.workspace
        self.move_to(point.x)
        workspace.update_scales()  # or a rejected step's flows would widen the next trust region
        if self.linearized_at is point:
            workspace.reset_bounds(self.functions)
            workspace.follow_rows(point.activity)
            return
        self.load_rows(point)
        workspace.basis.refactor()
        workspace.follow_rows(point.activity)
        # A violation that is forgiven is left alone: where the row's gradient vanishes, chasing it
        # would only double the multiplier at each iteration. Tightening is for the final check,
        # which judges no row against less than 1.
        if (floor := self.floors.row_floor(point, workspace.flow_size)).any():
            forgiven = np.maximum(self._forgiven * floor, FORGIVEN * self.tol * floor.clip(max=1.0))
            settled = point.violation * (np.abs(point.violation) <= forgiven)
            workspace.rhs[workspace.basis.n_nodes :] += settled * workspace.row_scale
        if kkt_error > SETTLED:
            self.recondition()

    def recondition(self) -> None:
        """Trade basic variables for others, even those on bounds, until no entry of Z is large."""
        recondition(self.workspace, self._monitor.poll, with_nonbasics=True)

    def set_slacks(self, point: Point) -> None:
        """Give each slack its row's value at a point."""
        self.workspace.x[self.workspace.slacks] = point.activity * self.workspace.row_scale

    def release_rows(self, rows: Flags) -> None:
        """Lift the bounds of some side rows, until the next linearisation."""
        workspace = self.workspace
        workspace.lower[workspace.slacks][rows] = -np.inf
        workspace.upper[workspace.slacks][rows] = np.inf

    @contextmanager
    def temporary_bounds(self) -> Iterator[tuple[Floats, Floats]]:
        """The bounds in force, which may be changed and are put back on leaving."""
        workspace = self.workspace
        lower, upper = workspace.lower.copy(), workspace.upper.copy()
        yield workspace.lower, workspace.upper
        workspace.lower[:], workspace.upper[:] = lower, upper

    def restore_feasibility(self) -> bool:
        """Phase 1. On failure, the workspace's prices are Farkas weights."""
        with self._monitor.during("phase 1"):
            return self.loop.phase_one.restore_feasibility(self._forgiven)

    def forgive_infeasibility(self) -> None:
        """Phase 1, after which the right-hand sides give way to whatever it cannot mend."""
        workspace = self.workspace
        with self.temporary_bounds():
            self.loop.phase_one.restore_feasibility(np.inf)
        np.clip(workspace.x, workspace.lower, workspace.upper, out=workspace.x)
        workspace.basis.multiply(workspace.x, workspace.rhs)

    def tighten(self, *, is_needed: bool = True) -> bool:
        """Whether to try phase 1 once more. It will allow less infeasibility, if that is needed."""
        self._tightenings += 1
        if not is_needed:
            return self._tightenings == 1
        if self._tightenings > MOST_TIGHTENINGS:
            return False
        self._forgiven *= TIGHTENING
        self.workspace.tighten(TIGHTENING)
        return True

    def assess(self, point: Point, prices: Floats | None = None) -> Iterate:
        """A point with its KKT residuals, by default for the workspace's prices."""
        workspace, n_nodes = self.workspace, self.workspace.basis.n_nodes
        prices = workspace.prices if prices is None else prices
        return assess(
            point,
            prices[:n_nodes].copy(),
            prices[n_nodes:] * workspace.row_scale,
            workspace.basis.basic_variables(),
            self.floors.flow_scales(point, workspace.flow_size),
            self.floors.cost_scales(point),
            self.tol,
        )

    def assess_unpriced(self, point: Point) -> Iterate:
        """``assess`` for a point at which prices mean nothing."""
        return self.assess(point, np.zeros(len(self.workspace.prices)))

    def primal_residuals(self, point: Point) -> tuple[float, float]:
        """The worst relative violations of the linear and of the nonlinear constraints."""
        return primal_residuals(point, self.floors.flow_scales(point, self.workspace.flow_size))[:2]
