"""The slopes and curvatures that tell the size of a variable with no range and no supply."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from nnclib._checks import Flags, Floats
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, stack_rows
from nnclib.network import Network
from nnclib.solvers._evaluation.blocks import find_blocks
from nnclib.solvers._evaluation.differences import SURVEY_STEP, TooDenseError, survey
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._evaluation.units import DUST

# A slope that changes by more than this share, a short way off, is small only by accident.
STEADY = 0.5
# So is one that changes faster than this power of its variable, as where an exponential saturates.
HIGHEST_POWER = 6.0


def coefficients(functions: Functions, is_anchored: Flags) -> tuple[SparseRows, Floats, Floats]:
    """The rows that ``UnitFit.units`` takes, and their bounds.

    Curvature is the weakest evidence, so it speaks only for a variable that no chain of linear
    equations ties to one that ``is_anchored``.
    """
    linear = functions.linear_rows()
    if is_anchored.all():
        return linear
    is_unsized = ~_is_tied(functions.network, *linear, is_anchored)
    if not (is_unsized.any() or functions.nonlinear):
        return linear
    start, domain = functions.start, functions.domain
    sizes = domain.size(start.x, functions.likely_flow())
    near = functions.at(survey(start.x, domain.lower, domain.upper, sizes)[0])
    objective = _objective_rows(start, near, is_unsized, is_anchored)
    if objective is None and not functions.nonlinear:
        return linear
    rows = _side_rows(start, near, sizes, is_unsized)
    rows = rows if objective is None else stack_rows([rows, objective], rows.n_columns)
    return rows, functions.lower, functions.upper


def _is_tied(
    network: Network, side: SparseRows, lower: Floats, upper: Floats, is_anchored: Flags
) -> Flags:
    equations = SparseRows(side.to_scipy()[np.flatnonzero(lower == upper)])
    block = find_blocks(network, equations, network.lower < network.upper)[: network.n_arcs]
    return np.isin(block, block[is_anchored], kind="table")


def _side_rows(start: Point, near: Point, sizes: Floats, is_unsized: Flags) -> SparseRows:
    """The steady slopes of the rows, and then the rates of change of those that are all but 0.

    A slope that only fades never changes by more than itself, and its rate says as little as it.
    """
    here, there, n = start.jacobian, near.jacobian, len(start.x)
    relative_step = SURVEY_STEP * sizes / np.abs(start.x)
    allowed = np.fmin(HIGHEST_POWER * relative_step, STEADY)
    per_step = is_unsized / (near.x - start.x)
    rows = SparseRows.allocate(here.n_rows, 2 * n, here.nonzeros + there.nonzeros)
    _compare_slopes(here, there, allowed, per_step, np.zeros(2 * n), rows)
    return rows


@kernel
def _compare_slopes(
    here: SparseRows,
    there: SparseRows,
    allowed: Floats,
    per_step: Floats,
    sums: FloatsOut,
    out: SparseRows,
) -> None:
    """``sums`` holds two zeros a column. A slope is steady if it changes by the share allowed."""
    count = 0
    for row in range(out.n_rows):
        for side, slopes in enumerate((here, there)):
            for at in range(slopes.start[row], slopes.start[row + 1]):
                sums[2 * slopes.index[at] + side] += slopes.value[at]
        for slopes in here, there:
            for j in slopes.index[slopes.start[row] : slopes.start[row + 1]]:
                slope, change = sums[2 * j], abs(sums[2 * j + 1] - sums[2 * j])
                rate, sums[2 * j], sums[2 * j + 1] = change * per_step[j], 0.0, 0.0
                if change < allowed[j] * abs(slope):
                    out.index[count], out.value[count], count = j, slope, count + 1
                elif change > abs(slope) and 0.0 < abs(rate) < np.inf:
                    out.index[count], out.value[count], count = len(allowed) + j, rate, count + 1
        out.start[row + 1] = count


def _objective_rows(
    start: Point, near: Point, is_unsized: Flags, is_anchored: Flags
) -> sp.csr_array | None:
    """The objective's slopes and curvatures, in a row for each set of variables that interact.

    Unrelated parts of a problem need not share a unit of cost. It is None if no variable that
    ``is_unsized`` is curved.
    """
    functions, n, hessians = start.functions, len(start.x), []
    if (near.gradient != start.gradient)[is_unsized].any():
        with suppress(TooDenseError):
            hessians = functions.objective_hessian(near.x)
    if not hessians:
        return None
    network, hessian = functions.network, hessians[0].to_scipy()
    links = sp.vstack([near.jacobian.to_scipy(), abs(hessian) + sp.eye_array(n)], format="csr")
    links.eliminate_zeros()
    part = find_blocks(network, SparseRows(links), network.lower < network.upper)[:n]
    # Where the user has chosen the start, a slope may be small because that choice was good.
    is_telling = (start.x == functions.at(np.zeros(n)).x) & (np.abs(start.gradient) > DUST)
    # And a high power has next to no curvature at 0, which shows in how the slope has changed.
    step = near.x - start.x
    miss = np.abs(hessian @ step - (near.gradient - start.gradient))
    is_steady = miss <= STEADY**2 * (abs(hessian) @ np.abs(step))
    values = np.concatenate([start.gradient * is_telling, hessian.diagonal() * is_steady])
    values = np.where(np.tile(is_unsized | is_anchored, 2) & np.isfinite(values), values, 0.0)
    return sp.csr_array((values, (np.tile(part, 2), np.arange(2 * n))), (n, 2 * n))
