"""The statuses that make a claim. Each is given only once its proof has been checked."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import SparseRows, row_maxima
from nnclib.network import NetworkSimplex
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._kkt.cuts import is_whole, smallest_cut
from nnclib.solvers._kkt.explanations import describe_conflict, describe_cut
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._kkt.terms import row_terms
from nnclib.solvers._result import Infeasibility, Status
from nnclib.solvers._termination import Termination

# An arc's coefficient in a certificate is rounding below this share of its terms ...
FARKAS_ZERO = 1e-9
# ... which count as at least this share of the largest, since the weights are rounded too.
LEAST_TERMS = 1e-3
# A shortfall is rounding below this share of its terms.
SHORTFALL_NOISE = 1e-13


def conclude(best: Iterate, tol: float, obstacle: str = "No step makes progress") -> Termination:
    """``optimal`` if the best iterate passes the final check, and otherwise ``stalled``."""
    if best.is_acceptable:
        return Termination(Status.OPTIMAL, "The KKT conditions hold within the tolerance.")
    primal, dual = best.checked[:2]
    if max(primal, dual) <= tol:
        primal, dual = best.primal_residual, best.dual_residual
    return Termination(
        Status.STALLED,
        f"{obstacle}, with a primal residual of {primal:.1e} and a dual one of {dual:.1e}. Try "
        "check_derivatives, another x0 or a looser tol, and see that the functions are smooth.",
    )


def prove_infeasibility(
    functions: Functions, jacobian: SparseRows, node_weights: Floats, row_weights: Floats
) -> Termination | None:
    """``infeasible``, if these Farkas weights, in the solver's units, prove it."""
    if row_weights[functions.is_nonlinear].any():
        return None
    if not row_weights.any():
        return prove_by_cut(functions, node_weights)
    network, side = functions.network, jacobian.to_scipy().T
    incidence = network.incidence().T
    activity = incidence @ node_weights + side @ row_weights
    size = abs(incidence) @ abs(node_weights) + abs(side) @ abs(row_weights)
    is_lost = np.abs(activity) <= FARKAS_ZERO * np.maximum(size, LEAST_TERMS * size.max(initial=0))
    # A small coefficient on a bounded arc is still counted against the proof.
    doubt = _most(activity * is_lost, network.lower, network.upper)
    doubt = doubt[np.isfinite(doubt)].sum()
    activity[is_lost] = 0.0
    parts = np.concatenate(
        [
            node_weights * network.supply,
            -_most(-row_weights, functions.lower, functions.upper),
            -_most(activity, network.lower, network.upper),
        ]
    )
    node_weights, shortfall = node_weights / functions.node_unit, float(parts.sum())
    dust = functions.dust * (np.abs(node_weights).sum() + np.abs(row_weights).sum())
    if not shortfall > max(SHORTFALL_NOISE * np.abs(parts).sum(), dust, 2 * doubt):
        return None
    row_maxima(jacobian, largest := np.empty(len(row_weights)))
    row_parts = row_weights * np.where(largest > 0.0, largest, 1.0)
    message = describe_conflict(functions, node_weights, row_parts, activity)
    certificate = Infeasibility(node_weights, functions.split(row_weights), shortfall)
    return Termination(Status.INFEASIBLE, message, certificate)


def prove_by_certificate(user: Functions, claim: Infeasibility) -> Termination | None:
    """``infeasible``, if the weights that a model has found, in the user's units, prove it."""
    row_weights = np.concatenate([[], *claim.constraint_weights])
    return prove_infeasibility(user, user.start.jacobian, claim.node_weights, row_weights)


def prove_by_cut(
    functions: Functions, potential: Floats, forgiven: float = 0.0
) -> Termination | None:
    """``infeasible``, if some level set of these node prices is a cut that lacks capacity.

    So much is ``forgiven`` for each of its nodes, in the solver's units.
    """
    network, dust = functions.problem.network, forgiven * functions.node_unit
    if (found := smallest_cut(network, potential, np.maximum(dust, functions.dust))) is None:
        return None
    weights, arcs, shortfall = found
    certificate = Infeasibility(weights, functions.split(np.zeros(len(functions.lower))), shortfall)
    return Termination(
        Status.INFEASIBLE, describe_cut(network, weights, arcs, shortfall), certificate
    )


def _most(weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """The terms of the largest ``weights @ v`` within the bounds."""
    used = weights != 0
    return weights[used] * np.where(weights > 0, upper, lower)[used]


def prove_whole_infeasibility(point: Point, poll: Callable[[], None]) -> Termination | None:
    """``infeasible``, if a network of whole numbers has no flow, however large those are.

    A cut then lacks at least one unit, so a point that is closer than that to balance rules it
    out. Otherwise the network simplex decides, in exact arithmetic.
    """
    point, network = point.unscaled, point.functions.problem.network
    violation, terms = (each[: network.n_nodes] for each in row_terms(point, np.abs(point.x)))
    if violation.sum() + SHORTFALL_NOISE * terms.sum() < 1.0 or not is_whole(network):
        return None
    simplex = NetworkSimplex(network, np.zeros(network.n_arcs), flow=np.round(point.x))
    while not simplex.run():
        poll()
    return None if simplex.is_feasible else prove_by_cut(point.functions, simplex.potentials())
