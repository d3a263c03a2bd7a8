"""What the barrier makes of prices that diverge: a proof, or a least violation above 0.

Such prices show that the rows, as linearised, have no common point. If the linear ones alone are at
fault, the prices prove it. Otherwise the nonlinear rows' violation is minimised.
"""

from math import inf

from nnclib._checks import Floats
from nnclib.solvers._kkt.explanations import explain_local_infeasibility
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.farkas import farkas_proof
from nnclib.solvers._start.barrier.iterate import STRAINED, BarrierIterate
from nnclib.solvers._start.barrier.path import CONVERGED
from nnclib.solvers._start.barrier.restoration import ElasticBarrier
from nnclib.solvers._start.barrier.search import RESIDUAL_WEIGHT
from nnclib.solvers._termination import Termination

# A proof is tried once the prices outgrow the gap, and again when they have grown this much.
MARGIN_GROWTH = 10.0
# After a warm start their step is tried too, and again when its strain has grown this much.
STRAIN_GROWTH = 2.0
# The violation is minimised after so many such iterates in a row, in a problem of over this many
# variables. A smaller one is left to PLA, which tries more points before it gives up.
DIVERGING_STEPS, RESTORED_BY_PIVOTS = 3, 2000


class InfeasibilityTest:
    """Watches the ``iterate`` of a barrier on the QP's problem."""

    def __init__(
        self, qp: ActiveSetQP, monitor: Monitor, iterate: BarrierIterate, *, is_warm: bool
    ) -> None:
        self._qp, self._monitor, self._iterate = qp, monitor, iterate
        self._next_margin, self._n_diverging = 0.0, 0
        self._next_strain = STRAINED if is_warm else inf
        self._may_restore = bool(qp.functions.nonlinear) and len(iterate.x) > RESTORED_BY_PIVOTS

    def after_step(self) -> Termination | None:
        """The verdict, if the iterate as last measured leads to one."""
        margin = self._iterate.decisive_margin
        self._n_diverging = self._n_diverging + 1 if margin else 0
        proof = self._prove_if_due(margin, self._iterate.prices)
        proof = proof or self._prove_by_step()
        return proof or (self._restore() if self._n_diverging >= DIVERGING_STEPS else None)

    def at_end(self) -> Termination | None:
        """The verdict, if the barrier has stopped short of the rows.

        Their linearisations may still meet, far away, when it is curvature that keeps them apart.
        """
        iterate = self._iterate
        if iterate.farkas_margin > 0.0 and iterate.primal_error > CONVERGED:
            return farkas_proof(self._qp, iterate, iterate.prices) or self._restore()
        return self._restore() if RESIDUAL_WEIGHT * iterate.primal_error > CONVERGED else None

    def _prove_if_due(self, margin: float, prices: Floats) -> Termination | None:
        if not margin > self._next_margin:
            return None
        self._next_margin = MARGIN_GROWTH * margin
        return farkas_proof(self._qp, self._iterate, prices)

    def _prove_by_step(self) -> Termination | None:
        """The prices' step points to a proof long before it has outgrown those of a warm start."""
        if not (strain := self._iterate.strain) > self._next_strain:
            return None
        self._next_strain = STRAIN_GROWTH * strain
        return farkas_proof(self._qp, self._iterate, self._iterate.price_step)

    def _restore(self) -> Termination | None:
        """None if the rows can be met after all, or that stays unclear. It is tried only once.

        The violation may have several minima, so it is minimised from well inside the bounds and
        from where the barrier has come to.
        """
        if not self._may_restore or self._monitor.restored_flows is not None:
            return None
        qp, minima, self._may_restore = self._qp, [], False
        if max(qp.primal_residuals(qp.functions.start)) <= qp.tol:
            return None
        for start, has_guess in (qp.functions.start.x, False), (self._iterate.x, True):
            self._next_margin = 0.0
            with self._monitor.during("elastic"):
                end = ElasticBarrier(qp, self._monitor, start, self._prove_if_due).run(has_guess)
            if isinstance(end, Termination):
                return end
            if end and not end.violation:
                self._monitor.restored_flows = end.point.x
                return None
            minima += [end] if end else []
        if not minima:
            return None
        point = min(minima, key=lambda each: each.violation).point
        self._monitor.best = qp.assess_unpriced(point)
        return explain_local_infeasibility(qp.functions, point, qp.workspace.row_scale)
