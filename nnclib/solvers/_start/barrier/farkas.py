"""Turning the barrier's diverging prices into a proof that the linear constraints cannot hold."""

from collections.abc import Iterator

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._kkt.certificates import prove_infeasibility
from nnclib.solvers._qp.program import FORGIVEN, ActiveSetQP
from nnclib.solvers._start.barrier.cones import constraint_matrix, project
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._termination import Termination

# Weights below these shares of the largest are dropped, in turn, so that the proof names little.
CUTOFFS = 0.5, 0.1, 1e-2, 1e-3, 0.0


def farkas_proof(qp: ActiveSetQP, iterate: BarrierIterate, prices: Floats) -> Termination | None:
    """The verdict ``infeasible``, if these prices lead to weights that prove it."""
    workspace, basis, n_variables = qp.workspace, qp.workspace.basis, len(iterate.x)
    columns = constraint_matrix(basis).T.tocsr()
    lower, upper = workspace.lower[:n_variables], workspace.upper[:n_variables]
    floor = np.where(lower > -np.inf, lower, iterate.x - iterate.size)
    ceiling = np.where(upper < np.inf, upper, iterate.x + iterate.size)
    is_linear = np.append(np.ones(basis.n_nodes, bool), ~qp.functions.is_nonlinear)
    prices = prices * is_linear
    prices /= np.abs(prices).max(initial=1e-300)

    def is_convincing(weights: Floats) -> bool:
        """Whether some row must miss by more than phase 1 forgives, at flows of usual size."""
        activity = columns @ weights
        shortfall = weights @ workspace.rhs - activity @ np.where(activity > 0, ceiling, floor)
        return bool(shortfall > FORGIVEN * qp.tol * workspace.flow_size * np.abs(weights).sum())

    def candidates() -> Iterator[Floats]:
        """Cuts in the network, which are the plainest proofs, and then weights on side rows too."""
        for cutoff in CUTOFFS:
            cut = np.sign(prices) * (np.abs(prices) > cutoff)
            cut[basis.n_nodes :] = 0.0
            yield cut
        for cutoff in CUTOFFS:
            weights = prices * (np.abs(prices) > cutoff)
            if weights[basis.n_nodes :].any() and is_convincing(weights):
                yield project(columns, weights, is_linear, lower == -np.inf, upper == np.inf)

    for weights in candidates():
        nodes, rows = np.split(weights, [basis.n_nodes])
        rows[np.isinf(np.where(rows > 0, lower[basis.n_arcs :], upper[basis.n_arcs :]))] = 0.0
        if not is_convincing(weights):
            continue
        rows = rows * workspace.row_scale
        if proof := prove_infeasibility(qp.functions, qp.linearized_at.jacobian, nodes, rows):
            return proof
    return None
