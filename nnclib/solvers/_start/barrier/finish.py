"""From the end of the central path to a polished point, by going deeper where the polish fails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.path import (
    CONVERGED,
    LARGE,
    CentralPath,
    Snapshot,
    has_kept_ground,
)
from nnclib.solvers._start.crossover import proven_optimum, with_own_prices
from nnclib.solvers._start.polish import CAUTIONS, NEARLY_POLISHED, polish
from nnclib.solvers._start.polish_steps import Polished
from nnclib.solvers._start.start import CHEAP_TO_TEST

# While the polish falls short, a large barrier goes deeper, so often at most. That tells the held
# variables from the free far sooner than pivots.
DEEPER_ROUNDS = 6


class Landing(NamedTuple):
    """A polished point, and the barrier's iterate from which it was found."""

    found: Polished
    own: Iterate | None  # that point, as its own prices judge it
    origin: Snapshot
    is_minimum: bool  # the barrier's own inertia may stand for the test of a saddle point


class Finish:
    """Polishes the iterates of a ``path`` that has been followed to its end."""

    def __init__(
        self,
        qp: ActiveSetQP,
        path: CentralPath,
        poll: Callable[[], None],
        watch: Callable[[Point], None],
    ) -> None:
        self._qp, self._path, self._poll, self._watch = qp, path, poll, watch

    def run(self, end: Snapshot) -> Landing:
        """The best landing from the path's ``end`` or, if that is nearly converged, deeper."""
        rounds = DEEPER_ROUNDS if has_kept_ground(end.error) and len(end.x) > LARGE else 0
        best = self._land(end, CAUTIONS[:-1] if rounds else CAUTIONS)
        if not rounds or self._will_do(best):
            return best
        for _ in range(rounds):
            if not (deeper := self._path.go_deeper(self._watch)):
                break
            landing = self._land(deeper, CAUTIONS)
            if self._will_do(landing):
                return landing
            if unpolished := self._unpolished(landing):
                return unpolished
            if landing.found.error < 0.5 * best.found.error:  # else the earlier is the sounder
                best = landing
        return best

    def _land(self, origin: Snapshot, cautions: tuple[float, ...]) -> Landing:
        qp, stepper, ratio = self._qp, self._path.stepper, origin.curvature_ratio
        is_telling = origin.error <= CONVERGED and len(origin.x) > CHEAP_TO_TEST
        is_minimum = is_telling and stepper.is_convex(ratio)
        qp.move_to(origin.x)
        qp.point(origin.point)
        # Going deeper leaves a free variable's ratio as it was, so the test must grow stricter.
        natural, least = stepper.iterate.curvature_scale, stepper.depth**-0.5
        found = polish(qp, self._poll, origin.prices, ratio, natural, cautions, held_above=least)
        return Landing(found, with_own_prices(qp, found), origin, is_minimum)

    def _unpolished(self, landing: Landing) -> Landing | None:
        """The barrier's own point, if it has come so near its bounds as to pass for an optimum."""
        qp, workspace, origin = self._qp, self._qp.workspace, landing.origin
        if not qp.functions.nonlinear:
            return None
        point = origin.point
        qp.move_to(origin.x)
        qp.load_rows(point, rescale=False)
        workspace.set_gradient(point.gradient)
        x, reduced = workspace.x.copy(), np.empty(len(workspace.x))
        workspace.basis.reduce_costs(workspace.gradient, origin.prices, reduced)
        found = Polished(1.0, x, point, origin.prices, reduced, origin.curvature_ratio, np.inf)
        own = proven_optimum(qp, with_own_prices(qp, found))
        return landing._replace(found=found, own=own) if own else None

    def _will_do(self, landing: Landing) -> bool:
        """Degenerate nonlinear rows take thousands of pivots, however near the polish has come."""
        if not self._qp.functions.nonlinear:
            return landing.found.error <= NEARLY_POLISHED
        return landing.own.is_optimal if landing.own else landing.found.error <= 1.0
