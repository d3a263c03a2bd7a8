"""Rounding a diverging iterate to an exact direction: Farkas weights, or a ray of flows."""

import numpy as np
import scipy.sparse as sp

from nnclib._checks import Flags, Floats
from nnclib.linalg import SparseLDL, SparseRows
from nnclib.network import PartitionedBasis

# A projection may let further activities escape. It is repeated at most this often.
PROJECTIONS = 4
# What keeps the projection's matrix quasi-definite, and the activity that counts as none.
REGULARIZATION, NO_ACTIVITY = 1e-9, 1e-12


def constraint_matrix(basis: PartitionedBasis) -> sp.csr_array:
    """The balances and the scaled side rows, over the arcs and the slacks."""
    nodes, rows = (
        each.to_scipy()[:, : basis.tree.n_arcs] for each in (basis.tree.incidence, basis.rows)
    )
    return sp.csr_array(sp.vstack([nodes[: basis.n_nodes], rows]))


def project(
    matrix: sp.csr_array,
    vector: Floats,
    may_change: Flags,
    may_not_fall: Flags,
    may_not_rise: Flags,
) -> Floats:
    """The nearest vector whose activities, ``matrix @ vector``, have no forbidden sign."""
    is_pinned = np.zeros(len(may_not_fall), bool)
    for _ in range(PROJECTIONS):
        activity = matrix @ vector
        escapes = np.where(activity > 0, may_not_rise, may_not_fall) & (abs(activity) > NO_ACTIVITY)
        if not escapes.any():
            break
        is_pinned |= escapes | (may_not_fall & may_not_rise)
        pinned = matrix[np.flatnonzero(is_pinned)] @ sp.diags_array(may_change.astype(float))
        n_pinned, size = pinned.shape
        shape, entries = (size + n_pinned, size + n_pinned), sp.coo_array(pinned)
        lower = SparseRows(sp.coo_array((entries.data, (entries.row + size, entries.col)), shape))
        ldl, shift = SparseLDL(lower), np.repeat([1.0, -REGULARIZATION], [size, n_pinned])
        if ldl.factorize(lower.value[: lower.nonzeros], shift) < 0:
            break
        for _ in range(3):  # iterative refinement takes out the regularisation
            ldl.solve(change := np.append(np.zeros(size), pinned @ vector))
            vector = vector - change[:size]
    return vector * (np.abs(vector) > 1e-3 * NO_ACTIVITY)
