"""Why a problem has no solution, in the user's names."""

from collections.abc import Callable, Sequence

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib.network import Network
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._result import Status
from nnclib.solvers._termination import Termination

MOST_NAMES = 8
# A row or an arc with less than this share of the largest part in a fault is not named.
MINOR = 1e-3


def explain_local_infeasibility(functions: Functions, point: Point, weights: Floats) -> Termination:
    """End at a point where the nonlinear rows' violation is least."""
    violation = np.abs(point.violation)
    rows = np.argsort(-violation * weights, kind="stable")
    rows = rows[(violation * weights)[rows] > MINOR * (violation * weights).max()]
    listed = _names(rows, lambda row: f"{functions.row_name(row)} (by {violation[row]:.6g})")
    return Termination(
        Status.LOCALLY_INFEASIBLE,
        f"No point near this one satisfies the nonlinear rows. The least violation found is of "
        f"{listed}. Loosen these rows or what limits them, or try another x0.",
    )


def describe_ray(network: Network, ray: Floats) -> str:
    """Name the arcs that carry a ray, whose largest entry is 1."""
    arcs = _names(np.flatnonzero(np.abs(ray) > MINOR), network.arc_name)
    return (
        f"The objective keeps falling as the flow grows without limit on {arcs}. "
        "Bound one of these, or check the costs' signs."
    )


def describe_cut(network: Network, cut: Floats, arcs: Ints, shortfall: float) -> str:
    """Name the nodes inside a cut, and the arcs that cross it."""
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


def describe_conflict(
    functions: Functions, node_parts: Floats, row_parts: Floats, arc_parts: Floats
) -> str:
    """Name the rows that cannot all hold, and what they are up against, by their parts in it."""
    network, given = functions.problem.network, []
    if node_parts.any():
        given.append(f"the balance of {_names(_chief(node_parts), network.node_name)}")
    if arc_parts.any():
        given.append(f"the bounds of {_names(_chief(arc_parts), network.arc_name)}")
    rows = _names(_chief(row_parts), functions.row_name)
    return (
        f"These side rows cannot all hold: {rows}{', given ' * bool(given)}{' and '.join(given)}. "
        "Loosen one of them."
    )


def _chief(parts: Floats) -> Ints:
    """The items that have a part. If not all can be named, the largest parts come first."""
    items = np.flatnonzero(parts)
    if len(items) <= MOST_NAMES:
        return items
    return items[np.argsort(-np.abs(parts[items]), kind="stable")]


def _names(items: Sequence[int] | Ints, name: Callable[[int], str]) -> str:
    shown = "; ".join(name(int(item)) for item in items[:MOST_NAMES])
    return shown + (f" and {len(items) - MOST_NAMES} more" if len(items) > MOST_NAMES else "")
