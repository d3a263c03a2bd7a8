"""Step 1a of ASA: a point that satisfies the linear constraints, and where functions are finite."""

import numpy as np

from nnclib._checks import Flags
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import explain_infeasibility
from nnclib.solvers._run import Run


def release_rows(run: Run, rows: Flags) -> None:
    """Lift the bounds of some side rows."""
    workspace = run.workspace
    workspace.lower[workspace.slacks][rows], workspace.upper[workspace.slacks][rows] = (
        -np.inf,
        np.inf,
    )


def feasible_point(run: Run) -> Point:
    """Run phase 1 under the bounds in force, or stop with the reason why it cannot succeed."""
    if not run.restore_feasibility():
        explain_infeasibility(run)
    point = run.here()
    if point.is_finite and not run.functions.domain.singular.any():
        return point
    for margin in 0.1, 1e-3, 1e-6:
        _move_inside(run, margin)
        if (inside := run.here()).is_finite:
            return inside
    for attempt in range(8):
        shake(run, 0.25 * 2**attempt, attempt)
        if (inside := run.here()).is_finite:
            return inside
    raise ValueError(run.describe_undefined(point))


def _move_inside(run: Run, margin: float) -> None:
    """Move off the bounds, as far as the constraints allow, by ``margin`` of each arc's size."""
    workspace, n_arcs = run.workspace, run.workspace.basis.n_arcs
    lower, upper, origin = workspace.lower.copy(), workspace.upper.copy(), workspace.x.copy()
    inset = margin * np.minimum((upper - lower)[:n_arcs] / 2, workspace.flow_size)
    workspace.lower[:n_arcs] += inset
    workspace.upper[:n_arcs] -= inset
    run.restore_feasibility()
    workspace.lower[:], workspace.upper[:] = lower, upper
    run.restore_feasibility()
    workspace.x[:] = (workspace.x + origin) / 2  # inside wherever either point is


def shake(run: Run, radius: float, seed: int) -> None:
    """Move to a random feasible point nearby, to leave one at which all slopes vanish."""
    workspace, n_arcs = run.workspace, run.workspace.basis.n_arcs
    lower, upper, origin = workspace.lower.copy(), workspace.upper.copy(), workspace.x.copy()
    random = np.random.default_rng(seed)
    workspace.confine(origin, run.sizes(run.here()) * random.uniform(0.5, 1.0, n_arcs), radius)
    workspace.set_hessian([])
    corners = []
    cost = random.normal(size=n_arcs)
    for sign in 1, -1:  # between two opposite corners, every variable that can move has moved
        workspace.price_gradient(sign * cost, 1e-2)
        run.descent.minimize(1e-6)
        corners.append(workspace.x.copy())
    workspace.lower[:], workspace.upper[:] = lower, upper
    workspace.x[:] = 0.7 * corners[0] + 0.3 * corners[1]
