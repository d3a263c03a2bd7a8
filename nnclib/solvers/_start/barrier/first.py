"""The barrier's first iterate, and the size of each variable and row."""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, largest_magnitude, typical_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._evaluation.units import NO_BOUND
from nnclib.solvers._qp.kkt_matrix import FULLY_CONVEX
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._start.barrier.potentials import couples_potentials, may_have_potentials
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
# The reach, which sizes an arc without a range, is this many typical ranges, and at most this many
# typical flows.
REACH, FARTHEST_REACH = 3.0, 30.0
# Where no arc has a range, it is at least this share of the largest supply.
SUPPLY_SHARE = 0.3
# A range counts for at most this many reaches, or this many times what the arc's rows carry.
WIDEST_RANGE, LOCAL_REACH = 10.0, 2.0
# A range of over this many typical flows says nothing of its rows.
NO_RANGE = 1e6
# The terms of a nonlinear row stray together, so its size is at least their sum over this.
LONG_ROW = 30.0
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
    iterate.size[:n_arcs] = _arc_sizes(qp)
    _move_inside(iterate, 0, np.full(n_arcs, margin))
    qp.move_to(x[:n_arcs])
    if not (point := qp.point()).is_finite:
        return None
    qp.load_rows(point)
    workspace.update_scales()
    x[n_arcs:] = point.activity * workspace.row_scale
    _size_rows(iterate, qp.functions.is_nonlinear)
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
    workspace, basis, arcs = iterate.workspace, iterate.workspace.basis, slice(len(point.x))
    n_rows = np.bincount(basis.rows.index[: basis.rows.nonzeros], minlength=len(point.x))[arcs]
    is_ray = (workspace.lower[arcs] == 0.0) & (workspace.upper[arcs] == np.inf)
    is_loop = (basis.tree.tail == basis.tree.head)[arcs]
    return is_loop & (n_rows == 1) & is_ray & (point.gradient > 0.0)


def _arc_sizes(qp: ActiveSetQP) -> Floats:
    """How far each arc may be expected to move.

    A range that starts from 0 is often loose, and nonlinear rows may be wild in the middle of it,
    as a plant's curves are at half its spill limit. Such an arc takes the size of its neighbours
    in balances. An inequality says nothing: a reserve row sums the least unit with the largest.
    Nor may a side row alone take an open arc past the reach: a short line's voltage drop allows it
    any flow.
    """
    workspace, functions, domain = qp.workspace, qp.functions, qp.functions.domain
    basis, flow = workspace.basis, workspace.flow_size
    reach = min(max(REACH * typical_magnitude(domain.width), flow), FARTHEST_REACH * flow)
    ranges = np.where(domain.width < NO_RANGE * flow, domain.width, 0.0)
    if not ranges.any():  # any arc may have to carry a whole supply
        reach = max(reach, SUPPLY_SHARE * largest_magnitude(functions.network.supply))
    side, lower, upper = functions.linear_rows()
    carried, allowed = np.full((2, len(ranges)), np.inf)
    _limit_by_rows(basis.tree.incidence, workspace.rhs[: basis.n_nodes], ranges, carried)
    _limit_by_rows(side, np.where(lower == upper, lower, np.inf), ranges, allowed)
    is_telling = (allowed <= reach) | (ranges > 0.0) | (carried < np.inf)
    carried = np.where(is_telling, np.minimum(carried, allowed), carried)
    carried = np.maximum(carried, np.append(functions.network.supply, 0.0)[functions.network.tail])
    local = np.where(carried < np.inf, LOCAL_REACH * carried, reach)
    is_curved = np.zeros(len(ranges), bool)
    for _, span in functions.nonlinear:
        jacobian = functions.start.jacobian
        is_curved[jacobian.index[jacobian.start[span.start] : jacobian.start[span.stop]]] = True
    is_curved &= (domain.lower <= 0.0) & (domain.upper >= 0.0)
    plain = np.where(ranges > 0.0, np.maximum(local, WIDEST_RANGE * reach), reach)
    return np.where(is_curved, local, plain)


@kernel
def _limit_by_rows(rows: SparseRows, forced: Floats, ranges: Floats, carried: FloatsOut) -> None:
    """A row carries what is ``forced`` through it, or the least range among its terms."""
    for row in range(len(forced)):
        least = np.inf
        for at in range(rows.start[row], rows.start[row + 1]):
            if rows.index[at] < len(ranges) and rows.value[at] * ranges[rows.index[at]] != 0.0:
                least = min(least, abs(rows.value[at]) * ranges[rows.index[at]])
        for at in range(rows.start[row], rows.start[row + 1]):
            j = rows.index[at]
            if j < len(ranges):
                carried[j] = min(carried[j], max(least, abs(forced[row])) / abs(rows.value[at]))


@kernel
def _size_rows(iterate: BarrierIterate, is_nonlinear: Flags) -> None:
    """Give each row, and its slack, the size of its largest term, or more if many are curved.

    A curved row may be flat at the start, as a circle's is at 0. Its room then shows its size.
    """
    workspace, basis = iterate.workspace, iterate.workspace.basis
    for row in range(len(iterate.row_weight)):
        is_node = row < basis.n_nodes
        rows = basis.tree.incidence if is_node else basis.rows
        own, largest, total = row if is_node else row - basis.n_nodes, 0.0, 0.0
        for at in range(rows.start[own], rows.start[own + 1]):
            j = rows.index[at]
            if j < basis.n_arcs and workspace.lower[j] < workspace.upper[j]:
                term = abs(rows.value[at]) * iterate.size[j]
                largest, total = max(largest, term), total + term
        if not is_node and is_nonlinear[own]:
            j = basis.n_arcs + own
            room = min(iterate.x[j] - workspace.lower[j], workspace.upper[j] - iterate.x[j])
            largest = max(largest, total / LONG_ROW, room if room < NO_BOUND else 0.0)
        largest = largest if largest > 0.0 else workspace.flow_size
        iterate.row_weight[row] = 1.0 / largest
        if not is_node:
            iterate.size[basis.n_arcs + own] = largest


@kernel
def _move_inside(iterate: BarrierIterate, first: int, margins: Floats) -> None:
    """From ``first`` on, fit each size to its value and range, and move a share of it inside."""
    x, lower, upper = iterate.x, iterate.workspace.lower, iterate.workspace.upper
    for j in range(first, first + len(margins)):
        room = upper[j] - lower[j]
        iterate.size[j] = min(room if room > 0.0 else np.inf, max(iterate.size[j], abs(x[j])))
        inset = margins[j - first] * min(room, iterate.size[j])
        x[j] = min(max(x[j], lower[j] + inset), upper[j] - inset)
