"""Starting from the user's own point, basis and prices."""

import numpy as np

from nnclib._checks import Ints
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.crossover import keep_prices
from nnclib.solvers._start.guess import Guess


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
    if guess.node_prices is None or guess.prices is None:
        return
    workspace = qp.workspace
    prices = np.concatenate([guess.node_prices, guess.prices / workspace.row_scale])
    workspace.set_gradient(qp.linearized_at.gradient)
    workspace.basis.reduce_costs(workspace.gradient, prices, workspace.reduced)
    keep_prices(workspace, workspace.reduced)


def earlier_optimum(qp: ActiveSetQP, guess: Guess) -> Iterate | None:
    """An earlier optimum, if its own prices still prove it. A degenerate basis may give others."""
    functions, tol = qp.functions, qp.tol
    is_exact = functions.quadratic is not None and not functions.nonlinear  # so tol is too loose
    if is_exact or guess.node_prices is None or guess.prices is None:
        return None
    if qp.primal_residuals(functions.start)[0] > tol:
        return None
    prices = np.concatenate([guess.node_prices, guess.prices / qp.workspace.row_scale])
    found = qp.assess(functions.start, prices)
    if max(found.linear_residual, found.dual_residual) <= tol < found.nonlinear_residual:
        qp.floors.floors_rows_from = 0
        found = qp.assess(functions.start, prices)
    return found if found.is_optimal else None
