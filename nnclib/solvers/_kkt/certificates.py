"""Why a problem has no solution, in the user's names and with a certificate."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnclib._checks import Flags, Floats, Ints
from nnclib.linalg import SparseRows
from nnclib.network import Network
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._result import Infeasibility, Ray, Status
from nnclib.solvers._termination import Termination

MOST_NAMES = 8
# A coefficient of a certificate is rounding below this share of its terms.
FARKAS_ZERO = 1e-8


def prove_infeasibility(
    functions: Functions, jacobian: SparseRows, node_weights: Floats, row_weights: Floats
) -> Termination | None:
    """The verdict ``infeasible``, if these Farkas weights prove it for the linear constraints."""
    network = functions.problem.network
    cut = None if row_weights.any() else _smallest_cut(network, node_weights)
    if cut is not None:
        node_weights = cut
    activity, size = (
        network.incidence().T @ node_weights,
        abs(network.incidence().T) @ abs(node_weights),
    )
    side = jacobian.to_scipy().T
    activity, size = activity + side @ row_weights, size + abs(side) @ abs(row_weights)
    activity[np.abs(activity) <= FARKAS_ZERO * np.maximum(size, 1e-3 * size.max(initial=0.0))] = 0.0
    needed = node_weights @ network.supply - _most(-row_weights, functions.lower, functions.upper)
    shortfall = float(needed - _most(activity, network.lower, network.upper))
    if not shortfall > 0.0:
        return None
    if cut is not None:
        message = _describe_cut(network, cut, np.flatnonzero(activity), shortfall)
    else:
        message = _describe_conflict(functions, node_weights, row_weights, activity)
    certificate = Infeasibility(node_weights, functions.split(row_weights), shortfall)
    return Termination(Status.INFEASIBLE, message, certificate)


def explain_local_infeasibility(functions: Functions, point: Point, weights: Floats) -> Termination:
    """End at a point where the nonlinear rows' violation is least."""
    violation = np.abs(point.violation)
    rows = np.argsort(-violation * weights, kind="stable")
    rows = rows[(violation * weights)[rows] > 1e-3 * (violation * weights).max()]
    listed = _names(rows, lambda row: f"{functions.row_name(row)} (by {violation[row]:.6g})")
    return Termination(
        Status.LOCALLY_INFEASIBLE,
        f"No point near this one satisfies the nonlinear rows. The least violation found is of "
        f"{listed}. Loosen these rows or what limits them, or try another x0.",
    )


def explain_unboundedness(functions: Functions, direction: Floats) -> Termination:
    """End with a direction of endless descent."""
    network = functions.problem.network
    ray = direction[: network.n_arcs] / np.abs(direction[: network.n_arcs]).max()
    ray[np.isfinite(np.where(ray > 0, network.upper, network.lower))] = 0.0
    arcs = np.flatnonzero(np.abs(ray) > 1e-6)
    return Termination(
        Status.UNBOUNDED,
        f"The objective keeps falling as the flow grows without limit on "
        f"{_names(arcs, network.arc_name)}. Bound one of these, or check the costs' signs.",
        Ray(ray),
    )


def _most(weights: Floats, lower: Floats, upper: Floats) -> float:
    """The largest ``weights @ v`` within the bounds."""
    used = weights != 0
    return float(weights[used] @ np.where(weights > 0, upper, lower)[used])


def _smallest_cut(network: Network, potential: Floats) -> Floats | None:
    """Weights of +1 on few nodes that cannot shed their supply, or -1 on few that lack it."""
    best: tuple[int, float, Floats] | None = None
    for is_member, sign in _level_sets(network, potential):
        inside = np.append(is_member, False)
        piece = np.append(np.where(is_member, _components(network, inside), -1), -1)
        size = piece.max(initial=0) + 1
        excess = sign * np.bincount(piece[:-1][is_member], network.supply[is_member], size)
        scale = np.bincount(piece[:-1][is_member], np.abs(network.supply[is_member]), size)
        for ends, way in (network.tail, sign), (network.head, -sign):
            crosses = inside[ends] & (inside[network.tail] != inside[network.head])
            limit = (network.upper if way > 0 else -network.lower)[crosses]
            excess = excess - np.bincount(piece[ends[crosses]], limit, size)
        counts = np.bincount(piece[:-1][is_member], minlength=size)
        for found in np.flatnonzero(excess > FARKAS_ZERO * scale):
            if best is None or (counts[found], -excess[found]) < best[:2]:
                best = counts[found], -excess[found], sign * (piece[:-1] == found)
    return None if best is None else best[2]


def _level_sets(network: Network, potential: Floats) -> Iterator[tuple[Flags, float]]:
    """Sets of nodes, among which some piece is a cut that lacks capacity."""
    for sign in 1.0, -1.0:
        yield np.ones(network.n_nodes, bool), sign
        for level in np.unique(np.round(sign * potential, 6))[-8:]:
            yield sign * potential >= level - 1e-6, sign


def _components(network: Network, inside: Flags) -> Ints:
    joins = inside[network.tail] & inside[network.head]
    links = np.ones(joins.sum()), (network.tail[joins], network.head[joins])
    return connected_components(sp.coo_array(links, (network.n_nodes,) * 2), directed=False)[1]


def _describe_cut(network: Network, cut: Floats, arcs: Ints, shortfall: float) -> str:
    nodes, has_surplus = _names(np.flatnonzero(cut), network.node_name), cut.max() > 0
    if len(arcs) == 0:
        return (
            f"The island of {nodes} is unbalanced: it has {shortfall:.6g} more "
            f"{'supply than demand' if has_surplus else 'demand than supply'}, and no arc joins it "
            "to anything else. Balance its supplies, or connect it."
        )
    trouble = "cannot send out all they must" if has_surplus else "cannot receive all they need"
    return (
        f"The cut around {nodes} lacks {shortfall:.6g} of capacity: these nodes {trouble} within "
        f"the bounds of {_names(arcs, network.arc_name)}. Widen those, or change the supplies."
    )


def _describe_conflict(
    functions: Functions, node_weights: Floats, row_weights: Floats, activity: Floats
) -> str:
    network, given = functions.problem.network, []
    if node_weights.any():
        given.append(f"the balance of {_names(np.flatnonzero(node_weights), network.node_name)}")
    if activity.any():
        given.append(f"the bounds of {_names(np.flatnonzero(activity), network.arc_name)}")
    rows = _names(np.flatnonzero(row_weights), functions.row_name)
    return (
        f"These side rows cannot all hold: {rows}{', given ' * bool(given)}{' and '.join(given)}. "
        "Loosen one of them."
    )


def _names(items: Sequence[int] | Ints, name: Callable[[int], str]) -> str:
    shown = "; ".join(name(int(item)) for item in items[:MOST_NAMES])
    return shown + (f" and {len(items) - MOST_NAMES} more" if len(items) > MOST_NAMES else "")


def conclude(best: Iterate, tol: float, obstacle: str = "No step makes progress") -> Termination:
    """``optimal`` if the best iterate passes the KKT check, and otherwise ``stalled``."""
    if best.kkt_error <= tol:
        return Termination(Status.OPTIMAL, "The KKT conditions hold within the tolerance.")
    return Termination(
        Status.STALLED,
        f"{obstacle}, with a primal residual of {best.primal_residual:.1e} and a dual one of "
        f"{best.dual_residual:.1e}. Try check_derivatives, another x0 or a looser tol, and see "
        "that the functions are smooth.",
    )
