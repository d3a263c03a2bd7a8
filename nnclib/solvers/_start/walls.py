"""Bounds that an optimum may come very near but never meets, as that of ``x log x`` at 0."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.differences import EPSILON
from nnclib.solvers._kkt.residuals import NONLINEAR_FLOOR
from nnclib.solvers._qp.program import ActiveSetQP

# A variable stays off its wall by this share of the room that the test of optimality ignores. Rows
# may force many there, so it is small, unless the curvature must come from differences.
CLEARANCE, CLEARANCE_FOR_DIFFERENCES = 0.01, 0.3


def find_walls(qp: ActiveSetQP) -> Floats:
    """Each variable's nearer bound, if the loaded model is convex and the slope there infinite.

    Others get NaN. No slope is tried unless some has already proved infinite.
    """
    workspace, domain = qp.workspace, qp.functions.domain
    wall, arcs = np.full(qp.kkt.n_variables, np.nan), slice(len(domain.lower))
    if not domain.singular.any():
        return wall
    x, known = workspace.x[arcs], domain.singular.copy()
    nearer = np.where(x - domain.lower < domain.upper - x, domain.lower, domain.upper)
    is_tried = (workspace.hessian.to_scipy().diagonal()[arcs] > 0.0) & np.isfinite(nearer)
    is_tried &= domain.lower < domain.upper
    domain.singular[:] = False  # it does not say on which side
    try:
        tried = qp.functions.at(np.where(is_tried, nearer, x))
        _ = tried.gradient, tried.jacobian
        wall[arcs] = np.where(is_tried & domain.singular, nearer, np.nan)
    finally:
        domain.singular |= known
    return wall


@contextmanager
def clear_of(qp: ActiveSetQP, wall: Floats) -> Iterator[None]:
    """Move the workspace's bounds a little way in from these walls for a while, and its point."""
    j = np.flatnonzero(~np.isnan(wall))
    if not len(j):
        yield
        return
    functions, workspace = qp.functions, qp.workspace
    size = np.minimum(functions.domain.width[j], NONLINEAR_FLOOR * workspace.flow_size)
    share = CLEARANCE if functions.has_hessians else CLEARANCE_FOR_DIFFERENCES
    gap = share * qp.tol * np.minimum(size, 1.0 / functions.unit[j])
    gap = np.maximum(gap, 2 * EPSILON * np.abs(wall[j]))
    with qp.temporary_bounds() as (lower, upper):
        lower[j] += gap * (lower[j] == wall[j])
        upper[j] -= gap * (upper[j] == wall[j])
        workspace.x[j] = workspace.x[j].clip(lower[j], upper[j])
        yield
