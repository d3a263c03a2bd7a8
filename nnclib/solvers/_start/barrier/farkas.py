"""Turning the barrier's diverging prices into a proof that the linear constraints cannot hold."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from nnclib._checks import Flags, Floats
from nnclib.linalg import SparseLDL, SparseRows
from nnclib.solvers._kkt.certificates import prove_infeasibility
from nnclib.solvers._qp.program import FORGIVEN, ActiveSetQP
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._termination import Termination

# Weights below these shares of the largest are dropped, in turn, so that the proof names little.
CUTOFFS = 0.5, 0.1, 1e-2, 1e-3, 0.0
# A projection may expose further unbounded variables. It is repeated at most this often.
PROJECTIONS = 4
# What keeps the projection's matrix quasi-definite, and the activity that counts as none.
REGULARIZATION, NO_ACTIVITY = 1e-9, 1e-12


def farkas_proof(qp: ActiveSetQP, iterate: BarrierIterate, prices: Floats) -> Termination | None:
    """The verdict ``infeasible``, if these prices lead to weights that prove it."""
    workspace, basis, n_variables = qp.workspace, qp.workspace.basis, len(iterate.x)
    blocks = [each.to_scipy()[:, :n_variables] for each in (basis.tree.incidence, basis.rows)]
    columns = sp.csr_array(sp.vstack([blocks[0][: basis.n_nodes], blocks[1]]).T)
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
                yield _project(columns, weights, is_linear, lower == -np.inf, upper == np.inf)

    for weights in candidates():
        nodes, rows = np.split(weights, [basis.n_nodes])
        rows[np.isinf(np.where(rows > 0, lower[basis.n_arcs :], upper[basis.n_arcs :]))] = 0.0
        if not is_convincing(weights):
            continue
        rows = rows * workspace.row_scale
        if proof := prove_infeasibility(qp.functions, qp.linearized_at.jacobian, nodes, rows):
            return proof
    return None


def _project(
    columns: sp.csr_array, weights: Floats, may_count: Flags, can_fall: Flags, can_rise: Flags
) -> Floats:
    """The nearest weights under which no variable gains by moving without limit."""
    is_pinned = np.zeros(len(can_fall), bool)
    for _ in range(PROJECTIONS):
        activity = columns @ weights
        escapes = (can_rise & (activity > NO_ACTIVITY)) | (can_fall & (activity < -NO_ACTIVITY))
        if not escapes.any():
            break
        is_pinned |= escapes | (can_fall & can_rise)
        pinned = columns[np.flatnonzero(is_pinned)] @ sp.diags_array(may_count.astype(float))
        n_pinned, n_rows = pinned.shape
        shape = n_rows + n_pinned, n_rows + n_pinned
        entries = sp.coo_array(pinned)
        matrix = SparseRows(
            sp.coo_array((entries.data, (entries.row + n_rows, entries.col)), shape)
        )
        ldl, shift = SparseLDL(matrix), np.repeat([1.0, -REGULARIZATION], [n_rows, n_pinned])
        if ldl.factorize(matrix.value[: matrix.nonzeros], shift) < 0:
            break
        for _ in range(3):  # iterative refinement takes out the regularisation
            ldl.solve(change := np.append(np.zeros(n_rows), pinned @ weights))
            weights = weights - change[:n_rows]
    return weights * (np.abs(weights) > 1e-3 * NO_ACTIVITY)
