"""The slopes and curvatures that tell the size of a variable with no range and no supply."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from nnclib._checks import Flags, Floats
from nnclib.linalg import SparseRows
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
    near = functions.at(survey(start.x, domain.lower, domain.upper, domain.size(start.x))[0])
    objective = _objective_rows(start, near, is_unsized, is_anchored)
    if objective is None and not functions.nonlinear:
        return linear
    rows = _side_rows(start, near, is_unsized)
    rows = rows if objective is None else sp.vstack([rows, objective], format="csr")
    rows.data[~np.isfinite(rows.data)] = 0.0
    return SparseRows(rows), functions.lower, functions.upper


def _is_tied(
    network: Network, side: SparseRows, lower: Floats, upper: Floats, is_anchored: Flags
) -> Flags:
    equations = SparseRows(side.to_scipy()[np.flatnonzero(lower == upper)])
    block = find_blocks(network, equations, network.lower < network.upper)[: network.n_arcs]
    return np.isin(block, block[is_anchored], kind="table")


def _side_rows(start: Point, near: Point, is_unsized: Flags) -> sp.csr_array:
    """The steady slopes of the rows, and then the rates of change of those that are all but 0.

    A slope that only fades never changes by more than itself, and its rate says as little as it.
    """
    here = start.jacobian.to_scipy()
    change = abs(near.jacobian.to_scipy() - here)
    slope, allowed = abs(here), abs(here)
    relative_step = SURVEY_STEP * start.functions.domain.size(start.x) / np.abs(start.x)
    allowed.data *= np.fmin(HIGHEST_POWER * relative_step, STEADY)[allowed.indices]
    rates = change.multiply(change > slope).multiply(is_unsized / (near.x - start.x))
    return sp.hstack([here.multiply(change < allowed), rates], format="csr")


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
    values *= np.tile(is_unsized | is_anchored, 2)
    return sp.csr_array((values, (np.tile(part, 2), np.arange(2 * n))), (n, 2 * n))
