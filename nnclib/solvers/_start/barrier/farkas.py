"""Turning the barrier's diverging prices into a proof that the linear constraints cannot hold."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import kernel
from nnclib.solvers._kkt.certificates import prove_by_cut, prove_infeasibility
from nnclib.solvers._qp.program import FORGIVEN, ActiveSetQP
from nnclib.solvers._start.barrier.cones import constraint_matrix, project
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._termination import Termination

# Weights below these shares of the largest are dropped, in turn, so that the proof names little.
CUTOFFS = 0.5, 0.1, 1e-2, 1e-3, 0.0


def farkas_proof(qp: ActiveSetQP, iterate: BarrierIterate, prices: Floats) -> Termination | None:
    """The verdict ``infeasible``, if these prices lead to weights that prove it."""
    workspace, basis, n_variables = qp.workspace, qp.workspace.basis, len(iterate.x)
    lower, upper = workspace.lower[:n_variables], workspace.upper[:n_variables]
    is_linear = np.append(np.ones(basis.n_nodes, bool), ~qp.functions.is_nonlinear)
    prices = prices * is_linear
    prices /= np.abs(prices).max(initial=1e-300)
    forgiven = FORGIVEN * qp.tol * workspace.flow_size
    no_cost, work = np.zeros((2, len(workspace.x)))

    def is_convincing(weights: Floats) -> bool:
        """Whether some row must miss by more than phase 1 forgives, at flows of usual size."""
        basis.reduce_costs(no_cost, weights, work)
        return _least_miss(iterate, weights, work) > forgiven

    # Cuts in the network are the plainest proofs.
    if basis.n_nodes and (proof := prove_by_cut(qp.functions, prices[: basis.n_nodes], forgiven)):
        return proof
    for cutoff in CUTOFFS:
        weights = prices * (np.abs(prices) > cutoff)
        if not (weights[basis.n_nodes :].any() and is_convincing(weights)):
            continue
        columns = constraint_matrix(basis).T.tocsr()
        weights = project(columns, weights, is_linear, lower == -np.inf, upper == np.inf)
        nodes, rows = np.split(weights, [basis.n_nodes])
        rows[np.isinf(np.where(rows > 0, lower[basis.n_arcs :], upper[basis.n_arcs :]))] = 0.0
        if not is_convincing(weights):
            continue
        rows = rows * workspace.row_scale
        if proof := prove_infeasibility(qp.functions, qp.linearized_at.jacobian, nodes, rows):
            return proof
    return None


@kernel
def _least_miss(iterate: BarrierIterate, weights: Floats, reduced: Floats) -> float:
    """The rows' weighted mean shortfall. A variable moves by its size where it has no bound."""
    workspace, shortfall, total = iterate.workspace, 0.0, 0.0
    for row in range(len(weights)):
        shortfall, total = shortfall + weights[row] * workspace.rhs[row], total + abs(weights[row])
    for j in range(len(iterate.x)):
        bound = workspace.upper[j] if reduced[j] < 0.0 else workspace.lower[j]
        if abs(bound) == np.inf:
            bound = iterate.x[j] + np.sign(bound) * iterate.size[j]
        shortfall += reduced[j] * bound
    return shortfall / total if total else 0.0
