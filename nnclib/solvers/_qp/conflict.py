"""Narrowing a failed phase 1 down to a few rows that cannot all hold."""

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._qp.program import ActiveSetQP

# Phase 1 is run again at most this often to make a set of conflicting rows smaller.
MOST_RETRIES = 40
# A weight below this share of the largest is rounding.
WEIGHT_NOISE = 1e-11


def smallest_conflict(qp: ActiveSetQP) -> tuple[Floats, Floats]:
    """Farkas weights on few rows: drop rows, in ever smaller groups, while the conflict stays."""
    workspace, n_nodes = qp.workspace, qp.workspace.basis.n_nodes
    lower, upper = workspace.lower[workspace.slacks], workspace.upper[workspace.slacks]
    bounds = lower.copy(), upper.copy()

    def weights() -> Floats:
        prices = workspace.prices.copy()
        prices[np.abs(prices) <= WEIGHT_NOISE * np.abs(prices).max()] = 0.0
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
        if not qp.restore_feasibility():
            best = weights()
        else:
            is_needed[dropped] = len(dropped) == 1
            group = max(len(dropped) // 2, 1)
    return best[:n_nodes], best[n_nodes:] * workspace.row_scale
