"""Moves within the linear constraints that follow no objective."""

import numpy as np

from nnclib.solvers._kkt.cost_scales import CostScales
from nnclib.solvers._qp.program import ActiveSetQP

# On a large problem, the way to a random corner is followed for only so many steps.
MOST_MOVES = 1000


def move_inside(qp: ActiveSetQP, margin: float) -> None:
    """Move arcs and rows off their bounds, as far as may be, by ``margin`` of each one's size."""
    workspace, own = qp.workspace, slice(qp.kkt.n_variables)
    origin = workspace.x.copy()
    with qp.temporary_bounds() as (lower, upper):
        inset = margin * np.minimum((upper - lower)[own] / 2, workspace.flow_size)
        lower[own] += inset
        upper[own] -= inset
        qp.restore_feasibility()
    qp.restore_feasibility()
    qp.move_to((workspace.x + origin) / 2)  # inside wherever either point is


def perturb_point(qp: ActiveSetQP, radius: float, seed: int) -> None:
    """Move to a random feasible point nearby, to leave one at which all slopes vanish."""
    workspace, n_arcs = qp.workspace, qp.workspace.basis.n_arcs
    random, corners = np.random.default_rng(seed), []
    with qp.temporary_bounds():
        size = qp.sizes(qp.point()) * random.uniform(0.5, 1.0, n_arcs)
        workspace.apply_trust_region(workspace.x.copy(), size, radius)
        workspace.set_hessian([])
        cost = random.normal(size=n_arcs)
        for sign in 1, -1:  # between two opposite corners, every variable that can move has moved
            workspace.price_gradient(sign * cost, CostScales.uniform(workspace.slacks.stop, 1e-2))
            qp.loop.minimize(1e-6, MOST_MOVES)
            corners.append(workspace.x.copy())
    qp.move_to(0.7 * corners[0] + 0.3 * corners[1])
