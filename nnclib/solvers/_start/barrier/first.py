"""The barrier's first iterate."""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import kernel
from nnclib.linalg import typical_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.kkt_matrix import FULLY_CONVEX
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._start.barrier.potentials import couples_potentials, may_have_potentials
from nnclib.solvers._start.barrier.sizes import REACH, arc_sizes, size_rows
from nnclib.solvers._start.guess import Guess

# The first products, in units of the objective's scale. Large ones keep an infeasible start off
# the bounds.
FIRST_MU = 10.0
# Those of a warm start are at least this, its mean gap, and this many mean violations.
LEAST_WARM_MU, VIOLATION_WEIGHT = 1e-4, 3.0
# Where duals are not projected, the worst error blocks every step, and calls for this much more.
UNPROJECTED_WEIGHT = 100.0
# When prices are fitted, free and held variables have these multiples of their natural curvature.
FREE_STIFFNESS, HELD_STIFFNESS = 1.0, 1e8
# The share of its size by which a variable starts inside its bounds, and that if it was given.
MARGIN, MARGIN_OF_GUESS = 0.5, 0.1
# Multipliers of exactly 0 would hide the pattern of the rows' Hessians.
TOKEN_PRICE = 1e-12
# Penalties may be paid after all, so the objective's scale is at least this share of theirs.
LEAST_SCALE = 1e-6


def start_cold(
    qp: ActiveSetQP, iterate: BarrierIterate, guess: Floats | None, margin: float = MARGIN_OF_GUESS
) -> Point | None:
    """Start well inside the bounds, near a guess or 0. None if a function has no value there."""
    point = _place(qp, iterate, *((0.0, MARGIN) if guess is None else (guess, margin)))
    if point is None:
        return None
    workspace, scale = qp.workspace, _objective_scale(iterate, point)
    # A few large arcs may cost far more than the scale, and the first products must match them.
    mean_cost = float(np.abs(point.gradient * iterate.size[: len(point.x)]).mean())
    iterate.begin(scale, FIRST_MU * max(mean_cost / scale, 1.0), point.activity)
    iterate.prices[workspace.basis.n_nodes :] = TOKEN_PRICE * scale / workspace.flow_size
    return point


def start_warm(qp: ActiveSetQP, iterate: BarrierIterate, guess: Guess) -> Point | None:
    """Start near an earlier solution, on the central path that its prices imply.

    Each variable leaves its bound by the target over the reduced cost that holds it there, or by
    the target's root. If it is the rows that have changed, rather than the costs, the damping
    and the duals then take up what they can of the dual error. Missing prices are fitted.
    """
    if (point := _place(qp, iterate, qp.functions.start.x, 0.0)) is None:
        return None
    workspace, scale = qp.workspace, _objective_scale(iterate, point)
    n_nodes, count = workspace.basis.n_nodes, len(iterate.x)
    row_prices = (0.0 if guess.prices is None else guess.prices) / workspace.row_scale
    iterate.prices[n_nodes:] = np.where(
        row_prices, row_prices, TOKEN_PRICE * scale / workspace.flow_size
    )
    workspace.set_gradient(point.gradient)
    if guess.node_prices is not None and guess.prices is not None:
        iterate.prices[:n_nodes] = guess.node_prices
    elif not _fit_prices(qp, iterate, point, guess.basic, scale / iterate.size**2):
        return None
    workspace.basis.reduce_costs(workspace.gradient, iterate.prices, iterate.reduced)
    reduced, x = iterate.reduced[:count] / scale, iterate.x
    below, above = x - workspace.lower[:count], workspace.upper[:count] - x
    room = np.where(reduced > 0.0, below, above)
    mean_gap = np.abs(reduced) @ np.minimum(room, iterate.size) / count
    iterate.begin(scale, 0.0, point.activity)
    mean_violation = iterate.violation / max(len(iterate.prices), 1)
    error = max(mean_gap, VIOLATION_WEIGHT * mean_violation)
    if may_have_potentials(qp):
        qp.load_hessian(point, iterate.prices)
    error *= 1.0 if iterate.projects_duals and not couples_potentials(qp) else UNPROJECTED_WEIGHT
    mu = min(max(error, LEAST_WARM_MU), FIRST_MU)
    margins = mu / (np.abs(reduced) * iterate.size * (room <= np.minimum(below, above)))
    widest = MARGIN_OF_GUESS if guess.prices is None else MARGIN
    _move_inside(iterate, 0, np.minimum(margins, min(np.sqrt(mu), widest)))
    qp.move_to(iterate.x)
    if not (point := qp.point()).is_finite:
        return None
    iterate.begin(scale, mu, point.activity)
    if VIOLATION_WEIGHT * mean_violation > mean_gap:  # new costs would move the flat variables
        _fit_damping(iterate)
        iterate.absorb_dual_errors()
    return point


@kernel
def _fit_damping(iterate: BarrierIterate) -> None:
    """Cancel as much more of the barrier's push as no reduced cost resists.

    Flat variables then stay where the earlier solution had them. They would otherwise leave for
    the middle of their range, and come back only in the last steps.
    """
    product = iterate.target * iterate.objective_scale
    for j in range(len(iterate.x)):
        push, least = (iterate.lower_dual[j] - iterate.upper_dual[j]) / product, iterate.damping[j]
        wanted = push - iterate.reduced[j] / product
        iterate.damping[j] = min(max(wanted, min(push, least)), max(push, least))


def _fit_prices(
    qp: ActiveSetQP, iterate: BarrierIterate, point: Point, basic: Ints | None, natural: Floats
) -> bool:
    """Find prices, by least squares, that leave the free and basic variables no reduced cost."""
    workspace, count = qp.workspace, len(iterate.x)
    qp.load_hessian(point, iterate.prices)
    if not qp.kkt.load():
        return False
    qp.move_to(iterate.x)
    is_free = workspace.is_inside()
    is_free[[] if basic is None else basic] = True
    stiffness = np.where(is_free[:count], FREE_STIFFNESS, HELD_STIFFNESS)
    if not qp.kkt.factorize(stiffness * natural, natural, FULLY_CONVEX):
        return False
    assert qp.kkt.ldl is not None
    workspace.basis.reduce_costs(workspace.gradient, iterate.prices, iterate.reduced)
    qp.kkt.ldl.solve(step := np.append(iterate.reduced[:count], np.zeros(len(iterate.prices))))
    iterate.prices[:] += step[count:]
    return True


def _place(
    qp: ActiveSetQP, iterate: BarrierIterate, near: Floats | float, margin: float
) -> Point | None:
    """Size the variables and rows, and start this share of each size inside the bounds."""
    workspace, x, n_arcs = qp.workspace, iterate.x, qp.workspace.basis.n_arcs
    x[:n_arcs] = np.clip(near, qp.functions.domain.lower, qp.functions.domain.upper)
    iterate.size[:n_arcs] = arc_sizes(qp, x[:n_arcs])
    _move_inside(iterate, 0, np.full(n_arcs, margin))
    qp.move_to(x[:n_arcs])
    if not (point := qp.point()).is_finite:
        return None
    qp.load_rows(point)
    workspace.update_scales()
    x[n_arcs:] = point.activity * workspace.row_scale
    size_rows(iterate, qp.functions.is_nonlinear)
    _move_inside(iterate, n_arcs, np.full(len(x) - n_arcs, margin))
    return point


def _objective_scale(iterate: BarrierIterate, point: Point) -> float:
    """The mean cost of moving an arc by its size, or by the reach if that is less.

    A penalty is set high so as not to be paid. It would hide the costs that decide the solution.
    """
    sizes = iterate.size[: len(point.x)]
    costs = np.abs(point.gradient) * np.minimum(sizes, REACH * typical_magnitude(sizes))
    whole, ordinary = costs.mean(), np.where(_is_elastic(iterate, point), 0.0, costs).mean()
    return float(max(ordinary, LEAST_SCALE * whole) if ordinary else whole) or 1.0


def _is_elastic(iterate: BarrierIterate, point: Point) -> Flags:
    """The arcs that only relax one side row, without limit, at a cost that drives them to 0."""
    basis, arcs = iterate.workspace.basis, slice(len(point.x))
    outline = point.functions.domain.outline
    n_rows = np.bincount(basis.rows.index[: basis.rows.nonzeros], minlength=len(point.x))[arcs]
    is_ray = (outline.lower == 0.0) & (outline.upper == np.inf)
    is_loop = (basis.tree.tail == basis.tree.head)[arcs]
    return is_loop & (n_rows == 1) & is_ray & (point.gradient > 0.0)


@kernel
def _move_inside(iterate: BarrierIterate, first: int, margins: Floats) -> None:
    """From ``first`` on, fit each size to its value and range, and move a share of it inside."""
    x, lower, upper = iterate.x, iterate.workspace.lower, iterate.workspace.upper
    for j in range(first, first + len(margins)):
        room = upper[j] - lower[j]
        iterate.size[j] = min(room if room > 0.0 else np.inf, max(iterate.size[j], abs(x[j])))
        inset = margins[j - first] * min(room, iterate.size[j])
        x[j] = min(max(x[j], lower[j] + inset), upper[j] - inset)
