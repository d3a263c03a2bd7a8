"""Starting from the user's own point, basis and prices."""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FlagsOut, kernel
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.workspace import Workspace
from nnclib.solvers._start.barrier.potentials import couples_potentials
from nnclib.solvers._start.crossover import cross_over, keep_prices, proven_optimum, with_own_prices
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.polish import CAUTIONS, polish
from nnclib.solvers._start.polish_steps import Polished
from nnclib.solvers._start.start import CHEAP_TO_TEST, FLAT, UNHELD_IF_CENTRAL, WIDEST_RADIUS, Start

# An earlier optimum's free and held variables start with these multiples of natural curvature.
FREE_RATIO, HELD_RATIO = 1e-4, 1e6
# A variable follows a bound that has moved away by this many sizes for each slope of its reduced
# cost, as in the primal-dual active-set method, but by no more than the second figure.
GAP_PER_FORCE, WIDEST_GAP = 10.0, 0.3
# Once the costs have changed by this share of their slopes, too many bounds change for Newton.
REPRICED = 0.04
# A model's curvature still holds while no flow or price has changed by over this share.
SAME_MODEL = 0.01
# Pivots soon mend a basis with so many variables out of bounds. Each of its own sizes by which one
# is out counts for this much more, since other arcs must carry it, and a wrong price for this much.
FEW_INFEASIBLE, OVERSHOT, MISPRICED = 12, 0.5, 0.2


def resume(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | None:
    """Follow an earlier optimum to this problem's by Newton's method, from its own active set.

    None if that does not converge, as when much has changed. The QP's point is then undefined.
    """
    workspace, point, count = qp.workspace, qp.functions.start, qp.kkt.n_variables
    qp.load_rows(point)
    qp.set_slacks(point)
    np.clip(workspace.x, workspace.lower, workspace.upper, out=workspace.x)
    workspace.update_scales()
    prices, slope = guess.all_prices(workspace.row_scale), qp.floors.cost_scales(point).slope
    assert prices is not None
    assert guess.basic is not None
    workspace.set_gradient(point.gradient)
    workspace.basis.reduce_costs(workspace.gradient, prices, workspace.reduced)
    was_inside, is_basic = workspace.is_inside(), np.zeros(len(workspace.x), bool)
    is_basic[guess.basic] = True
    _follow_bounds(workspace, is_basic, slope, qp.tol, was_inside)
    if _cost_change(workspace, was_inside, slope) > REPRICED:
        return None
    is_unheld = is_basic & (workspace.lower < workspace.upper)
    is_unheld[:count] &= np.abs(workspace.reduced[:count]) <= qp.tol * slope
    ratio = np.where(was_inside | is_unheld, FREE_RATIO, HELD_RATIO)[:count]
    qp.load_hessian(point, prices)
    if couples_potentials(qp):  # flat directions abound, and a warm barrier takes fewer steps
        return None
    natural = slope / workspace.flow_size
    found = polish(qp, monitor.poll, prices, ratio, natural, CAUTIONS[:1], leaves_saddles=True)
    if not found.error <= 1.0:
        return None
    is_same_face = np.array_equal(workspace.is_inside(), was_inside)
    cross_over(qp, monitor.poll, found, ratio, guess.basic if is_same_face else None)
    multipliers = found.prices[workspace.basis.n_nodes :] * workspace.row_scale
    optimum = proven_optimum(qp, with_own_prices(qp, found))
    is_minimum = optimum is not None and _is_minimum(qp, found, slope)
    return Start(multipliers, WIDEST_RADIUS, True, is_minimum, optimum)


@kernel
def _follow_bounds(
    workspace: Workspace, is_basic: Flags, slope: Floats, tol: float, is_inside: FlagsOut
) -> None:
    """Count as on its bound each nonbasic variable whose bound has only drawn back a little."""
    x, lower, upper = workspace.x, workspace.lower, workspace.upper
    for j in range(len(slope)):
        force = abs(workspace.reduced[j]) / slope[j]
        if is_inside[j] and not is_basic[j] and force > tol:
            gap = x[j] - lower[j] if workspace.reduced[j] > 0.0 else upper[j] - x[j]
            size = min(upper[j] - lower[j], max(abs(x[j]), workspace.flow_size))
            is_inside[j] = gap >= size * min(GAP_PER_FORCE * force, WIDEST_GAP)


@kernel
def _cost_change(workspace: Workspace, is_inside: Flags, slope: Floats) -> float:
    """The mean miss of the old prices between the bounds, in slopes, but for a common factor."""
    gradient, reduced = workspace.gradient, workspace.reduced
    product = square = total = 0.0
    for j in range(len(slope)):
        priced = (gradient[j] - reduced[j]) / slope[j] * is_inside[j]
        product, square = product + priced * gradient[j] / slope[j], square + priced * priced
    factor = product / square if square else 1.0
    for j in range(len(slope)):
        total += abs(gradient[j] - factor * (gradient[j] - reduced[j])) / slope[j] * is_inside[j]
    return total / len(slope)


def _is_minimum(qp: ActiveSetQP, found: Polished, slope: Floats) -> bool:
    """Whether the last factor shows the model convex in every variable that no price holds.

    It must be that of nearly this point: one step can reverse the prices, and the curvature too.
    """
    if len(slope) <= CHEAP_TO_TEST or not found.drift <= SAME_MODEL:
        return False
    workspace, own = qp.workspace, slice(len(slope))
    slope = np.maximum(slope, np.abs(workspace.gradient[own]))
    is_held = np.abs(found.reduced[own]) > UNHELD_IF_CENTRAL * qp.tol * slope
    is_held |= (workspace.lower == workspace.upper)[own]
    return bool((is_held | (found.stiffness <= FLAT)).all())


def adopt_basis(qp: ActiveSetQP, basic: Ints | None) -> None:
    """Take the user's basis, or make one of the variables that are farthest from their bounds."""
    workspace = qp.workspace
    if basic is None:
        workspace.choose_basis(workspace.room()[: qp.kkt.n_variables])
    else:
        workspace.basis.install(basic, np.ones(len(basic)), 0.0)
    qp.recondition()


def adopt_prices(qp: ActiveSetQP, guess: Guess) -> None:
    """Have a degenerate basis give the earlier prices, where its own would need many pivots."""
    workspace = qp.workspace
    if (prices := guess.all_prices(workspace.row_scale)) is None:
        return
    workspace.set_gradient(qp.linearized_at.gradient)
    workspace.basis.reduce_costs(workspace.gradient, prices, workspace.reduced)
    keep_prices(qp, workspace.reduced)


def needs_many_pivots(qp: ActiveSetQP) -> bool:
    """Whether the adopted basis puts many variables out of bounds, or gives many wrong prices."""
    workspace, point, origin = qp.workspace, qp.linearized_at, qp.workspace.x.copy()
    if not point.is_finite:
        return False
    workspace.price_gradient(point.gradient, qp.floors.cost_scales(point))
    mispriced = np.count_nonzero(workspace.dual_infeasibility > qp.tol)
    workspace.compute_basic_values()
    excess = np.maximum(workspace.lower - workspace.x, workspace.x - workspace.upper)
    qp.move_to(origin)
    workspace.update_scales()
    out = np.flatnonzero(excess > qp.tol * workspace.flow_size)
    width = workspace.upper[out] - workspace.lower[out]
    sizes = np.where(width > 0.0, np.minimum(width, workspace.flow_size), workspace.flow_size)
    infeasible = len(out) + OVERSHOT * (excess[out] / sizes).sum()
    return bool(infeasible + MISPRICED * mispriced > FEW_INFEASIBLE)


def earlier_optimum(qp: ActiveSetQP, guess: Guess) -> Iterate | None:
    """An earlier optimum, if its own prices still prove it. A degenerate basis may give others."""
    functions, tol, prices = qp.functions, qp.tol, guess.all_prices(qp.workspace.row_scale)
    is_exact = functions.quadratic is not None and not functions.nonlinear  # so tol is too loose
    if is_exact or prices is None or qp.primal_residuals(functions.start)[0] > tol:
        return None
    found = qp.assess(functions.start, prices)
    if max(found.linear_residual, found.dual_residual) <= tol < found.nonlinear_residual:
        qp.floors.floors_rows_from = 0
        found = qp.assess(functions.start, prices)
    return found if found.is_optimal else None
