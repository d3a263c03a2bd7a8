"""An optimal result, as the choices among its equals need it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from nnclib.models._rows import Flags, Floats
from nnclib.models.hydrothermal._cells import CellRows
from nnclib.solvers import Problem, Result

# A value within this share of its size from a bound is on the bound.
ON_BOUND = 1e-8
# A price below this share of the largest is the rounding in any of them.
ROUNDING = 1e-12
# A choice may take this many seconds more than the solve did. Then the solver's own stands.
SPARE_SECONDS = 2.0


class Optimum:
    """An optimal result, with its side rows stacked and linearised."""

    def __init__(self, problem: Problem, result: Result, cells: Sequence[CellRows]) -> None:
        """``cells`` has the rows of each nonlinear constraint. Those come last."""
        self.problem, self.result, self.cells = problem, result, cells
        x, network = result.x, problem.network
        near = ON_BOUND * (1 + np.abs(x))
        self.at_lower, self.at_upper = x - network.lower <= near, network.upper - x <= near
        self.row_prices = np.concatenate([np.empty(0), *result.constraint_prices])
        prices = (
            self.row_prices,
            result.node_prices,
            result.reduced_costs[network.lower < network.upper],
        )
        self.has_prices = all(np.isfinite(each).all() for each in prices)
        """If any is unknown, no tie can be told and the result stands as it is."""
        self.time_limit = SPARE_SECONDS + result.seconds

    @cached_property
    def rows(self) -> tuple[sp.csr_array, Floats, Floats, Floats]:
        """The Jacobian, and the rows' values, lower bounds and upper bounds."""
        x, matrices, parts = self.result.x, [], [np.empty((3, 0))]
        for each in self.problem.constraints:
            is_linear = isinstance(each, LinearConstraint)
            matrices.append(each.A if is_linear else each.jac(x))
            value = each.A @ x if is_linear else each.fun(x)
            parts.append(np.array(np.broadcast_arrays(value, each.lb, each.ub)))
        jacobian = sp.vstack(matrices, format="csr") if matrices else sp.csr_array((0, len(x)))
        value, lower, upper = np.hstack(parts)
        return jacobian, value, lower, upper

    @cached_property
    def active_rows(self) -> tuple[Flags, Flags]:
        """Whether each row is at its lower bound, and at its upper."""
        jacobian, value, lower, upper = self.rows
        near = max(ON_BOUND, self.result.primal_residual) * (1 + abs(jacobian) @ abs(self.result.x))
        is_equality = lower == upper
        return is_equality | (value - lower <= near), is_equality | (upper - value <= near)
