"""Potentials, such as a grid's voltages, whose stiff rows need a barrier of their own."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from nnclib._checks import Flags, Floats
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.iterate import BarrierIterate

# A web has at least so many variables.
SMALLEST_WEB = 20
# A potential cannot move by its whole size alone, so dual errors count for this share.
DUAL_SHARE = 1e-3
# A row whose terms cancel to a sliver gets this share of the usual regularisation.
STIFF_SHARE = 1e-4
# A row gives way by its whole residual sooner than raise its price by this factor.
PRICE_GROWTH = 100.0


def may_have_potentials(qp: ActiveSetQP) -> bool:
    """Whether it is worth loading a Hessian to ask ``couples_potentials``."""
    network = qp.functions.network
    n_plain = np.count_nonzero(network.tail == network.head)
    return bool(qp.functions.nonlinear and n_plain >= SMALLEST_WEB)


def couples_potentials(qp: ActiveSetQP) -> bool:
    """Whether most of the loaded Hessian's couplings lie in one web of variables with no node.

    Such are a grid's voltages. Their rows feel only differences, so the Hessian's diagonal is huge
    beside the curvature of any move that they really make, and says nothing of what it lacks.
    """
    if not may_have_potentials(qp):
        return False
    tree, hessian = qp.workspace.basis.tree, qp.workspace.hessian
    is_plain = tree.tail == tree.head
    if not is_plain[hessian.index[: hessian.nonzeros]].any():
        return False
    entries = hessian.to_scipy().tocoo()
    is_coupling = entries.row != entries.col
    entries.data = 1.0 * (is_coupling & is_plain[entries.row] & is_plain[entries.col])
    entries.eliminate_zeros()
    web = connected_components(entries, directed=False)[1]
    couplings = np.bincount(web[entries.row], minlength=len(web))
    size = np.count_nonzero(web == couplings.argmax())
    return bool(size >= SMALLEST_WEB and 2 * couplings.max() > np.count_nonzero(is_coupling))


def pipe_laws(qp: ActiveSetQP) -> Flags:
    """The nonlinear rows that equate several potentials, which need not form a web."""
    functions, network = qp.functions, qp.functions.network
    is_plain = 1.0 * (network.tail == network.head)
    n_plain = (qp.linearized_at.jacobian.to_scipy() != 0) @ is_plain
    is_law: Flags = (functions.lower == functions.upper) & (n_plain > 1)
    return functions.is_nonlinear & is_law


def row_give(iterate: BarrierIterate, is_nonlinear: Flags) -> Floats:
    """How far each side row may be missed for each unit by which a step changes its price.

    Far from a solution, stiff rows may have no common point within the bounds as linearised, and
    their prices would explode. This is the dual regularisation of stabilised SQP (Wright, 1998),
    which vanishes with the residual.
    """
    side = slice(iterate.workspace.basis.n_nodes, None)
    natural = iterate.objective_scale * max(iterate.mu, 1.0) * iterate.row_weight[side]
    most = PRICE_GROWTH * np.maximum(np.abs(iterate.prices[side]), natural)
    return np.abs(iterate.residual[side]) / most * is_nonlinear
