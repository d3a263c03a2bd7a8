"""Choosing among equal optima: the schedule that wastes least, and the price of the next MWh."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.csgraph import connected_components

from nnclib._runs import starts
from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._cells import CellRows
from nnclib.models.hydrothermal._tables import NONE
from nnclib.network import Network
from nnclib.solvers import Basis, Problem, Quadratic, Result, WarmStart, solve

# A value within this share of its size from a bound is on the bound.
ON_BOUND = 1e-8
# A price below this share of the prices that it is the difference of is zero.
TIE = 1e-8
# So is one below this share of the largest price, which is the rounding in any of them.
ROUNDING = 1e-12
# Choosing between schedules may change the cost by this share of its terms, and no more.
SAME_COST = 1e-9
# A choice may take this many seconds more than the solve did. Then the solver's own stands.
SPARE_SECONDS = 2.0
# A step in price this many times the largest price stands for a demand that cannot be met.
UNSERVED = 1e3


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


def least_waste(optimum: Optimum, may_move: Flags, waste: Floats, pivotal: Ints) -> Result:
    """The result, moved to the optimum with the least ``waste @ x``. Cost and prices stay.

    Complementary slackness marks out the optimal face: arcs with a reduced cost stay, and rows
    with a price stay at their bounds. So do arcs on which the Lagrangian curves. There is
    nothing to gain unless one of the arcs ``pivotal`` can move.
    """
    problem, result = optimum.problem, optimum.result
    network, objective, x = problem.network, cast(Quadratic, problem.objective), result.x
    potential = np.abs(np.append(result.node_prices, 0.0))
    zero = ROUNDING * max(potential.max(), np.abs(objective.cost).max())
    size = potential[network.tail] + potential[network.head]
    is_free = may_move & (np.abs(result.reduced_costs) <= TIE * size + zero)
    is_free &= network.lower < network.upper
    is_priced = np.abs(optimum.row_prices) > zero
    first = n_linear = len(is_priced) - sum(cells.rows.size for cells in optimum.cells)
    for cells in optimum.cells:
        is_free[cells.curved_arcs(is_priced[first : first + cells.rows.size])] = False
        first += cells.rows.size
    if (hessian := objective.hessian) is not None:
        is_free[hessian.indices] = False
    if not (optimum.has_prices and is_free[pivotal].any()):
        return result
    free = np.flatnonzero(is_free)
    found = solve(
        _face(optimum, free, is_priced, n_linear, waste),
        x0=x[free],
        tol=SAME_COST,
        time_limit=optimum.time_limit,
    )
    moved = x.copy()
    moved[free] = found.x
    gradient = objective.jac(x)
    is_same = abs(gradient @ (moved - x)) <= SAME_COST * (1 + np.abs(gradient) @ np.abs(x))
    if found.success and is_same and waste @ moved < (1 - SAME_COST) * (waste @ x):
        return replace(result, x=moved)
    return result


def _face(optimum: Optimum, free: Ints, is_priced: Flags, n_linear: int, waste: Floats) -> Problem:
    """The problem in the free arcs alone. Each balance and row keeps the residual that it has."""
    network, x = optimum.problem.network, optimum.result.x
    nodes, ends = np.unique([NONE, *network.tail[free], *network.head[free]], return_inverse=True)
    tail, head = ends[1:].reshape(2, -1)
    supply = np.bincount(tail, x[free], len(nodes)) - np.bincount(head, x[free], len(nodes))
    part = Network(tail - 1, head - 1, supply[1:], network.lower[free], network.upper[free])
    jacobian, value, lower, upper = optimum.rows
    lower = np.where(is_priced | (lower == upper), value, np.minimum(lower, value))
    upper = np.where(is_priced | (optimum.rows[2] == upper), value, np.maximum(upper, value))
    jacobian = jacobian[:, free]
    # A priced nonlinear row is linear here, as the arcs on which it curves are not free.
    is_touched, is_linear = np.diff(jacobian.indptr) > 0, is_priced.copy()
    is_linear[:n_linear] = True
    constraints: list[LinearConstraint | NonlinearConstraint] = []
    if len(rows := np.flatnonzero(is_touched & is_linear)):
        rest = value[rows] - jacobian[rows] @ x[free]
        constraints.append(LinearConstraint(jacobian[rows], lower[rows] - rest, upper[rows] - rest))
    first, curved = n_linear, optimum.problem.constraints[n_linear > 0 :]
    for whole, cells in zip(curved, optimum.cells, strict=True):
        span = slice(first, first := first + cells.rows.size)
        if len(rows := np.flatnonzero((is_touched & ~is_linear)[span])):
            bounds = lower[span][rows], upper[span][rows]
            constraints.append(_restricted(whole, cells.rows.size, rows, x, free, bounds))
    return Problem(part, Quadratic(waste[free]), constraints)


def _restricted(
    whole: NonlinearConstraint,
    n_rows: int,
    rows: Ints,
    x: Floats,
    free: Ints,
    bounds: tuple[Floats, Floats],
) -> NonlinearConstraint:
    def at(values: Floats) -> Floats:
        point = x.copy()
        point[free] = values
        return point

    return NonlinearConstraint(
        lambda z: whole.fun(at(z))[rows],
        *bounds,
        jac=lambda z: whole.jac(at(z))[rows][:, free],
        hess=lambda z, w: whole.hess(at(z), np.bincount(rows, w, n_rows))[free][:, free],
    )


def price_steps(optimum: Optimum, nodes: Ints) -> Floats:
    """By how much the next unit of demand at these nodes costs more than their prices say.

    At a degenerate optimum, such as one with no load, a price may be anything from the cost of
    the last unit to that of the next. The steps are the prices of a linear problem on the
    tangent cone, in which every node asks for one more unit. A step is infinite where it cannot
    be had.
    """
    steps = np.zeros(len(nodes))
    if not (len(nodes) and optimum.has_prices) or _has_unique_prices(optimum, nodes):
        return steps
    result, network = optimum.result, optimum.problem.network
    is_low, is_high = optimum.active_rows
    active = np.flatnonzero(is_low | is_high)
    jacobian = optimum.rows[0][active]

    def cone(at_lower: Flags, at_upper: Flags, price: Floats) -> tuple[Floats, Floats, Floats]:
        """The bounds on a change, and its cost with what is only rounding taken out."""
        cost = np.where(np.where(price > 0, at_lower, at_upper) & (at_lower != at_upper), price, 0)
        return np.where(at_lower, 0.0, -np.inf), np.where(at_upper, 0.0, np.inf), cost

    lower, upper, cost = cone(optimum.at_lower, optimum.at_upper, result.reduced_costs)
    *bounds, row_cost = cone(is_low[active], is_high[active], optimum.row_prices[active])
    cost, count = cost + jacobian.T @ row_cost, len(nodes)
    dearest = UNSERVED * (max(np.abs(cost).max(), np.abs(result.node_prices).max()) or 1.0)
    # Each node gets an arc of last resort, which keeps the problem feasible.
    jacobian.resize((len(active), network.n_arcs + count))
    ends = np.append(network.tail, np.full(count, NONE)), np.append(network.head, nodes)
    limits = np.append(lower, np.zeros(count)), np.append(upper, np.full(count, np.inf))
    objective = Quadratic(np.append(cost, np.full(count, dearest)))
    constraints = [LinearConstraint(jacobian, *bounds)] if len(active) else []
    basic_rows = np.concatenate([np.empty(0, bool), *result.basis.rows])[active]
    basis = Basis(
        np.append(result.basis.arcs, np.zeros(count, bool)), (basic_rows,)[: len(constraints)]
    )
    start, asks = WarmStart(np.zeros(network.n_arcs + count), basis), np.ones(count, bool)
    while asks.any():
        supply = -np.bincount(nodes[asks], minlength=network.n_nodes).astype(float)
        tangent = Problem(Network(*ends, supply, *limits), objective, constraints)
        found = solve(tangent, warm_start=start, crash="network", time_limit=optimum.time_limit)
        if not found.success:
            break
        if not (is_unserved := asks & (found.x[network.n_arcs :] > ON_BOUND)).any():
            step = -found.node_prices[nodes[asks]]
            steps[asks] = np.where(step > ROUNDING * dearest, step, 0.0)
            break
        # The cost of last resort would show in the others' prices too, so ask again without.
        steps[is_unserved], asks = np.inf, asks & ~is_unserved
    return steps


def components(size: int, tail: Ints, head: Ints) -> tuple[int, Ints]:
    """The number of connected parts of a graph, and the part of each node."""
    if not len(tail):
        return size, np.arange(size)
    start = starts(np.bincount(tail, minlength=size))
    joins = sp.csr_array((np.ones(len(tail)), head[np.argsort(tail)], start), (size, size))
    return connected_components(joins, directed=False)


def _has_unique_prices(optimum: Optimum, nodes: Ints) -> bool:
    """Two quick tests, each of which is enough."""
    basis, network = optimum.result.basis, optimum.problem.network
    is_held = optimum.at_lower | optimum.at_upper
    is_active = np.logical_or(*optimum.active_rows)
    basic_rows = np.concatenate([np.empty(0, bool), *basis.rows])
    has_artificial = basis.nodes is not None and basis.nodes.any()
    if not (has_artificial or (basis.arcs & is_held).any() or (basic_rows & is_active).any()):
        return True
    # A path of arcs that no bound or row holds carries a price in from the outside.
    jacobian = optimum.rows[0]
    is_held[jacobian.indices[np.repeat(is_active, np.diff(jacobian.indptr))]] = True
    size = network.n_nodes + 1
    ends = network.tail[~is_held] % size, network.head[~is_held] % size
    part = components(size, *ends)[1]
    return bool((part[nodes] == part[NONE]).all())
