"""Among schedules of one cost, the one that wastes least."""

from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._components import components
from nnclib.models.hydrothermal._optimum import ROUNDING, Optimum
from nnclib.models.hydrothermal._tables import NONE
from nnclib.network import Network
from nnclib.solvers import Problem, Quadratic, Result, Status, solve

# A price below this share of the prices that it is the difference of is zero.
TIE = 1e-8
# Choosing between schedules may change the cost by this share of its terms, and no more.
SAME_COST = 1e-9
# Parts of the face are solved together up to about this many arcs.
BATCH = 2000


def least_waste(optimum: Optimum, may_move: Flags, waste: Floats, pivotal: Ints) -> Result:
    """The result, moved to the optimum with the least ``waste @ x``. Cost and prices stay.

    It stands unless one of the arcs ``pivotal`` can move. The optimal face falls into independent
    parts. A hard one slows all that are solved with it, so the large are solved alone, and last.
    """
    result, face, seconds = optimum.result, _Face(optimum, may_move), optimum.time_limit
    if not (optimum.has_prices and face.is_free[pivotal].any()):
        return result
    x, gradient = result.x.copy(), cast(Quadratic, optimum.problem.objective).jac(result.x)
    allowed, least = SAME_COST * (1 + np.abs(gradient) @ np.abs(x)), waste @ x
    for arcs in face.parts((waste > 0.0) & ~optimum.at_lower):
        found = solve(face.problem(arcs, waste), x0=x[arcs], tol=SAME_COST, time_limit=seconds)
        is_same = abs(gradient @ (x - result.x) + gradient[arcs] @ (found.x - x[arcs])) <= allowed
        is_less = found.fun < (1 - SAME_COST) * (waste[arcs] @ x[arcs])
        if found.primal_residual <= SAME_COST and is_same and is_less:
            x[arcs] = found.x
        if (seconds := seconds - found.seconds) <= 0.0 or found.status == Status.INTERRUPTED:
            break
    return replace(result, x=x) if waste @ x < least else result


class _Face:
    """The optimal face, which complementary slackness marks out.

    Arcs with a reduced cost stay, and so do those on which the Lagrangian curves. Rows with a price
    stay at their bounds.
    """

    def __init__(self, optimum: Optimum, may_move: Flags) -> None:
        self._optimum, result, network = optimum, optimum.result, optimum.problem.network
        objective = cast(Quadratic, optimum.problem.objective)
        potential = np.abs(np.append(result.node_prices, 0.0))
        zero = ROUNDING * max(potential.max(), np.abs(objective.cost).max())
        size = potential[network.tail] + potential[network.head]
        self.is_free = may_move & (np.abs(result.reduced_costs) <= TIE * size + zero)
        self.is_free &= network.lower < network.upper
        self._is_priced = np.abs(optimum.row_prices) > zero
        first = self._n_linear = len(self._is_priced) - sum(c.rows.size for c in optimum.cells)
        self._spans = [slice(first, first := first + cells.rows.size) for cells in optimum.cells]
        for cells, span in zip(optimum.cells, self._spans, strict=True):
            self.is_free[cells.curved_arcs(self._is_priced[span])] = False
        if (hessian := objective.hessian) is not None:
            self.is_free[hessian.indices] = False

    def parts(self, is_wasting: Flags) -> list[Ints]:
        """The free arcs that rows connect to a wasteful one. Small parts come first, in batches."""
        optimum, free = self._optimum, np.flatnonzero(self.is_free)
        terms = sp.vstack([optimum.problem.network.incidence(), optimum.rows[0]], "csr")[:, free]
        places = terms.tocoo()
        count, part = components(sum(terms.shape), places.col, len(free) + places.row)
        part, is_wanted = part[: len(free)], np.zeros(count, bool)
        is_wanted[part[is_wasting[free]]] = True
        order = np.argsort(size := np.bincount(part, minlength=count) * is_wanted, kind="stable")
        batch = np.empty(count, int)
        batch[order] = np.cumsum(size[order]) // BATCH
        free, batch = free[is_wanted[part]], batch[part[is_wanted[part]]]
        return [free[batch == each] for each in np.unique(batch)]

    def problem(self, arcs: Ints, waste: Floats) -> Problem:
        """That of some free arcs alone. Each balance and row keeps the residual that it has."""
        optimum, is_priced = self._optimum, self._is_priced
        network, x = optimum.problem.network, optimum.result.x
        ends = np.concatenate([[NONE], network.tail[arcs], network.head[arcs]])
        nodes, ends = np.unique(ends, return_inverse=True)
        tail, head = ends[1:].reshape(2, -1)
        supply = np.bincount(tail, x[arcs], len(nodes)) - np.bincount(head, x[arcs], len(nodes))
        part = Network(tail - 1, head - 1, supply[1:], network.lower[arcs], network.upper[arcs])
        jacobian, value, lower, upper = optimum.rows
        is_held = is_priced | (lower == upper)
        room = np.where(is_held, 0.0, [np.minimum(lower - value, 0), np.maximum(upper - value, 0)])
        jacobian = jacobian[:, arcs]
        # A priced nonlinear row is linear here, as the arcs on which it curves are not free.
        is_touched, is_linear = np.diff(jacobian.indptr) > 0, is_priced.copy()
        is_linear[: self._n_linear] = True
        constraints: list[LinearConstraint | NonlinearConstraint] = []
        if len(rows := np.flatnonzero(is_touched & is_linear)):
            bounds = jacobian[rows] @ x[arcs] + room[:, rows]
            constraints.append(LinearConstraint(jacobian[rows], *bounds))
        for whole, span in zip(optimum.cells, self._spans, strict=True):
            if len(rows := np.flatnonzero((is_touched & ~is_linear)[span])):
                constraints.append(curved := whole.restricted(rows, arcs, x).constraint(len(arcs)))
                curved.lb, curved.ub = curved.fun(x[arcs]) + room[:, span][:, rows]
        return Problem(part, Quadratic(waste[arcs]), constraints)
