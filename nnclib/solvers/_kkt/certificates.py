"""Why a problem has no solution, in the user's names and with a certificate."""

from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnclib._checks import Flags, Floats, Ints
from nnclib.network import Network
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._evaluation.scales import largest_magnitude
from nnclib.solvers._monitor import Stop
from nnclib.solvers._result import Infeasibility, Ray, Status
from nnclib.solvers._run import Run

MOST_NAMES = 8
# Flows that grow to this many times their first size, the objective still falling, never stop.
DIVERGED = 1e12
# Phase 1 is run again at most this often to make a set of conflicting rows smaller.
MOST_RETRIES = 40
# A coefficient of a certificate is rounding below this share of its terms.
ROUNDING = 1e-8


def explain_infeasibility(run: Run) -> NoReturn:
    """Stop after a failed phase 1, whose prices the workspace holds."""
    run.keep(run.assess(run.here(), np.zeros(len(run.workspace.prices))))
    network, functions = run.functions.problem.network, run.functions
    node_weights, row_weights = _smallest_conflict(run)
    cut = None if row_weights.any() else _smallest_cut(network, node_weights)
    if cut is not None:
        node_weights = cut
    activity, size = (
        network.incidence().T @ node_weights,
        abs(network.incidence().T) @ abs(node_weights),
    )
    side = run.linearized_at.jacobian.to_scipy().T
    activity, size = activity + side @ row_weights, size + abs(side) @ abs(row_weights)
    activity[np.abs(activity) <= ROUNDING * np.maximum(size, 1e-3 * size.max(initial=0.0))] = 0.0
    needed = node_weights @ network.supply - _most(-row_weights, functions.lower, functions.upper)
    shortfall = float(needed - _most(activity, network.lower, network.upper))
    if not shortfall > 0.0:
        run.finish("Phase 1 found no feasible point, and no proof that there is none")
    if cut is not None:
        message = _describe_cut(network, cut, np.flatnonzero(activity), shortfall)
    else:
        message = _describe_conflict(run, node_weights, row_weights, activity)
    certificate = Infeasibility(node_weights, functions.split(row_weights), shortfall)
    raise Stop(Status.INFEASIBLE, message, certificate)


def explain_local_infeasibility(run: Run, point: Point, weights: Floats) -> NoReturn:
    """Stop at a point where the nonlinear rows' violation is least."""
    run.keep(run.assess(point, np.zeros(len(run.workspace.prices))))
    violation = np.abs(point.violation)
    rows = np.argsort(-violation * weights, kind="stable")
    rows = rows[(violation * weights)[rows] > 1e-3 * (violation * weights).max()]
    listed = _names(rows, lambda row: f"{run.functions.row_name(row)} (by {violation[row]:.6g})")
    raise Stop(
        Status.LOCALLY_INFEASIBLE,
        f"No point near this one satisfies the nonlinear rows. The least violation found is of "
        f"{listed}. Loosen these rows or what limits them, or try another x0.",
    )


def stop_if_diverged(run: Run, first: Point, point: Point) -> None:
    """Stop if descent has led from ``first`` to flows beyond all reason."""
    size = max(run.functions.domain.flow_unit, largest_magnitude(first.x))
    if largest_magnitude(point.x) <= DIVERGED * size:
        return
    # So far out, a quadratic's value is all rounding, but its slope at the start is not.
    is_quadratic = run.functions.quadratic is not None
    has_fallen = point.fun < first.fun or (
        is_quadratic and first.gradient @ (point.x - first.x) < 0
    )
    if (end := run.assess(point)).nonlinear_residual > run.options.tol or not has_fallen:
        run.finish("The flows grow without limit")
    start = run.assess(first)
    run.keep(start if start.primal_residual <= run.options.tol else end)
    explain_unboundedness(run, point.x - first.x)


def explain_unboundedness(run: Run, direction: Floats) -> NoReturn:
    """Stop with a direction of endless descent."""
    network = run.functions.problem.network
    ray = direction[: network.n_arcs] / np.abs(direction[: network.n_arcs]).max()
    ray[np.isfinite(np.where(ray > 0, network.upper, network.lower))] = 0.0
    arcs = np.flatnonzero(np.abs(ray) > 1e-6)
    raise Stop(
        Status.UNBOUNDED,
        f"The objective keeps falling as the flow grows without limit on "
        f"{_names(arcs, network.arc_name)}. Bound one of these, or check the costs' signs.",
        Ray(ray),
    )


def _most(weights: Floats, lower: Floats, upper: Floats) -> float:
    """The largest ``weights @ v`` within the bounds."""
    used = weights != 0
    return float(weights[used] @ np.where(weights > 0, upper, lower)[used])


def _smallest_conflict(run: Run) -> tuple[Floats, Floats]:
    """Farkas weights on few rows: drop rows, in ever smaller groups, while the conflict stays."""
    workspace, n_nodes = run.workspace, run.workspace.basis.n_nodes
    lower, upper = workspace.lower[workspace.slacks], workspace.upper[workspace.slacks]
    bounds = lower.copy(), upper.copy()

    def weights() -> Floats:
        prices = workspace.prices.copy()
        prices[np.abs(prices) <= 1e-11 * np.abs(prices).max()] = 0.0
        prices[n_nodes:][np.isinf(np.where(prices[n_nodes:] > 0, lower, upper))] = 0.0
        return prices

    best, is_needed, retries = weights(), np.zeros(len(lower), bool), 0
    group = int(np.count_nonzero(best[n_nodes:]))
    while (
        len(doubtful := np.flatnonzero((best[n_nodes:] != 0) & ~is_needed))
        and retries < MOST_RETRIES
    ):
        is_kept, dropped = best[n_nodes:] != 0, doubtful[-group:]
        is_kept[dropped], retries = False, retries + 1
        lower[:], upper[:] = (
            np.where(is_kept, bounds[0], -np.inf),
            np.where(is_kept, bounds[1], np.inf),
        )
        if not run.restore_feasibility():
            best = weights()
        else:
            is_needed[dropped] = len(dropped) == 1
            group = max(len(dropped) // 2, 1)
    return best[:n_nodes], best[n_nodes:] * workspace.row_scale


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
        for found in np.flatnonzero(excess > ROUNDING * scale):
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
    run: Run, node_weights: Floats, row_weights: Floats, activity: Floats
) -> str:
    network, given = run.functions.problem.network, []
    if node_weights.any():
        given.append(f"the balance of {_names(np.flatnonzero(node_weights), network.node_name)}")
    if activity.any():
        given.append(f"the bounds of {_names(np.flatnonzero(activity), network.arc_name)}")
    rows = _names(np.flatnonzero(row_weights), run.functions.row_name)
    return (
        f"These side rows cannot all hold: {rows}{', given ' * bool(given)}{' and '.join(given)}. "
        "Loosen one of them."
    )


def _names(items: Sequence[int] | Ints, name: Callable[[int], str]) -> str:
    shown = "; ".join(name(int(item)) for item in items[:MOST_NAMES])
    return shown + (f" and {len(items) - MOST_NAMES} more" if len(items) > MOST_NAMES else "")
