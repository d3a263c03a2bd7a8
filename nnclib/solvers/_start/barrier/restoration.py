"""A barrier on the nonlinear rows' violation, as in Ipopt (Wächter and Biegler, 2006).

PLA's own restoration phase would take a pivot for each bound that changes on the way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.elastic import ElasticFunctions
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.first import start_cold
from nnclib.solvers._start.barrier.path import CentralPath
from nnclib.solvers._termination import Termination

# A violation is least once neither the gap nor an error could account for over this share of it
# or, if the barrier gets no further, over the second.
DOUBT, MOST_DOUBT = 1e-3, 0.1
# The least violation may be slight beside the first, so products may have to get this small.
AIM = 1e-13

Proof = Callable[[float, Floats], Termination | None]
"""The verdict ``infeasible``, if prices with this Farkas margin lead to one."""


class Minimum(NamedTuple):
    """A point, and the sum of its scaled nonlinear rows' violations, which is 0 if it will do."""

    point: Point
    violation: float


class ElasticBarrier:
    """A barrier on the QP's elastic problem, which begins near ``start``. The QP is only read."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor, start: Floats, prove: Proof) -> None:
        self._qp, self._monitor, self._prove = qp, monitor, prove
        self._elastic = ElasticFunctions(qp.functions, qp.workspace.row_scale, start)
        self._own = ActiveSetQP(self._elastic, Options(), monitor, None)
        self._own.kkt.budget, self._path = np.inf, CentralPath(self._own, monitor, AIM)
        self._least: Minimum | None = None
        self._least_doubt = MOST_DOUBT

    def run(self, has_guess: bool) -> Minimum | Termination | None:
        """The least violation, or a proof that the linear rows are at fault. None if it stalls."""
        guess = self._elastic.start.x if has_guess else None
        if (first := start_cold(self._own, self._path.iterate, guess)) is None:
            return None
        return self._path.follow(first, self._judge) or self._least

    def _judge(self, reached: Point) -> Minimum | Termination | None:
        qp, iterate, point = self._qp, self._path.iterate, self._elastic.given_point(reached.x)
        linear, nonlinear = qp.primal_residuals(point)
        self._monitor.log("elastic", point.fun, max(linear, nonlinear), np.nan, point.x)
        if max(linear, nonlinear) <= qp.tol:
            return Minimum(point, 0.0)
        violation = float(np.abs(point.violation) @ qp.workspace.row_scale)
        gap = iterate.gap * iterate.objective_scale
        error = max(gap, iterate.dual_violation, abs(violation - reached.fun))
        is_level = error < self._least_doubt * violation and linear <= qp.tol and point.is_finite
        if is_level and self._path.stepper.is_convex(iterate.diagonal / iterate.curvature_scale):
            self._least, self._least_doubt = Minimum(point, violation), error / violation
        if self._least_doubt <= DOUBT:
            return self._least
        return self._prove(iterate.decisive_margin, self._given_prices())

    def _given_prices(self) -> Floats:
        """The iterate's prices, for the QP's own order and scales of the rows."""
        workspace = self._qp.workspace
        nodes, own = np.split(self._path.iterate.prices, [workspace.basis.n_nodes])
        rows = np.empty(len(own))
        rows[self._elastic.rows] = own * self._own.workspace.row_scale
        return np.append(nodes, rows / workspace.row_scale)
