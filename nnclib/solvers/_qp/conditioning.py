"""Keeping the basis well conditioned, by trading basic variables for others."""

from collections.abc import Callable

import numpy as np

from nnclib._jit.kernel import FloatsOut, IntsOut, kernel
from nnclib.solvers._qp.workspace import Workspace

# A basic variable that moves this many times faster than a superbasic trades places with it.
LARGEST_RATE = 30.0
# A variable on a bound is wanted this much less, since it makes the basis degenerate.
BOUND_WEIGHT = 1e-5
MOST_TRADES = 200
# A random move finds the fast ones only roughly, so it suspects any above this rate.
SUSPECT_RATE = 0.2 * LARGEST_RATE
# A trade at over this rate is followed by a new factorisation.
REFACTOR_RATE = 1e4


def recondition(
    workspace: Workspace, poll: Callable[[], None], *, with_nonbasics: bool = False
) -> int:
    """Trade until no entry of Z is found to be large, and return the number of trades.

    Sound pivots do not prevent this: a chain of periods can multiply a move by 3 at each link.
    Trading with a superbasic moves nothing, and at an optimum changes no price.
    """
    others = np.empty(len(workspace.x), np.int64)
    weights, moves = np.empty((2, len(workspace.x)))
    for trades in range(MOST_TRADES if workspace.basis.n_rows else 0):
        poll()
        if not _swap_basic_and_superbasic(
            workspace, BOUND_WEIGHT * with_nonbasics, others, weights, moves
        ):
            return trades
    return MOST_TRADES if workspace.basis.n_rows else 0


@kernel
def _swap_basic_and_superbasic(
    workspace: Workspace, bound_weight: float, others: IntsOut, weights: FloatsOut, moves: FloatsOut
) -> bool:
    """Find the basic variable that an irregular move disturbs most, and what disturbs it."""
    basis, x, rates, count = workspace.basis, workspace.x, workspace.scratch, 0
    for j in range(basis.tree.n_arcs):
        room = min(x[j] - workspace.lower[j], workspace.upper[j] - x[j])
        weight = 1.0 if room > workspace.tolerance else bound_weight
        if weight and not basis.is_basic(j):
            others[count], weights[count] = j, weight
            moves[count], count = weight * ((j * j * 40503 & 1023) / 512 - 1.001), count + 1
    workspace.null_space.multiply(others[:count], moves[:count], rates)
    leaving, fastest = -1, SUSPECT_RATE
    for j in range(len(rates)):
        if abs(rates[j]) > fastest:
            leaving, fastest = j, abs(rates[j])
        rates[j] = 0.0
    if leaving < 0:
        return False
    rates[leaving] = 1.0
    workspace.null_space.reduce(others[:count], rates, moves[:count])
    entering, fastest = -1, LARGEST_RATE
    for k in range(count):
        if abs(moves[k]) * weights[k] > fastest:
            entering, fastest = others[k], abs(moves[k]) * weights[k]
    if entering < 0:
        return False
    basis.find_direction(entering)
    if not abs(basis.direction.value[leaving]) > 0.0:
        return False
    basis.exchange(entering, leaving)
    if fastest > REFACTOR_RATE:  # the update would carry the old basis's rounding
        basis.refactor()
    return True
