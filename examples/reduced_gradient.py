"""Murtagh and Saunders' reduced-gradient method with side rows, its whole loop in ``@njit``."""

import numpy as np
from numba import njit
from scipy.optimize import LinearConstraint, minimize

from nnclib import Network
from nnclib.linalg import SparseVector, line_search, ratio_test, snap_to_bound, truncated_newton
from nnclib.network import BasicSolution, NullSpace, PartitionedBasis, find_feasible_point


@njit
def objective(x, cost, weight):
    return np.sum(cost * x + weight * np.exp(x))


@njit
def along(step, x, direction, cost, weight):
    return objective(x + step * direction, cost, weight)


@njit
def reduced_hessian_times(v, null_space, superbasic, curvature):
    """``Z'HZ v``, for a diagonal H."""
    moved, product = np.empty(len(curvature)), np.empty(len(v))
    null_space.multiply(superbasic, v, moved)
    null_space.reduce(superbasic, curvature * moved, product)
    return product


@njit
def unpreconditioned(v, null_space, superbasic, curvature):
    return v


@njit
def descend(solution, null_space, direction, cost, weight, tol):
    """Minimise the objective from a feasible basic solution. Returns the number of iterations."""
    basis, x, lower, upper = solution.basis, solution.x, solution.lower, solution.upper
    moved = np.empty(len(x))
    for iteration in range(100 * len(x)):
        curvature = weight * np.exp(x)
        gradient = cost + curvature
        if solution.price(gradient) <= tol:
            return iteration

        # Once the superbasics are nearly at their minimum, free the variable that pays most.
        is_free = np.minimum(x - lower, upper - x) > solution.tolerance
        is_free[basis.tree.arc] = is_free[basis.non_key] = False
        is_freeing = solution.superbasic_residual < 0.5 * solution.nonbasic_residual
        is_free[solution.dual_infeasibility.argmax()] |= is_freeing
        superbasic = np.flatnonzero(is_free)

        # Steepest descent is sure to take it off its bound. Otherwise take Newton's direction.
        reduced, data = solution.reduced[superbasic], (null_space, superbasic, curvature)
        p = -reduced
        if not is_freeing:
            p = truncated_newton(reduced_hessian_times, unpreconditioned, reduced, args=data)[0]
        null_space.multiply(superbasic, p, moved)
        direction.assign(moved)

        longest, blocking = ratio_test(x, lower, upper, direction, np.inf, solution.tolerance)
        value, data = objective(x, cost, weight), (x, moved, cost, weight)
        step = line_search(along, value, reduced @ p, longest, 1e-14 * abs(value), data)[0]
        direction.add_to(step, x)

        # A basic variable that reaches a bound trades places with the superbasic that drives it.
        if step == longest:
            snap_to_bound(x, lower, upper, blocking, moved[blocking], step)
            if basis.is_basic(blocking):
                pivots = np.empty(len(p))
                null_space.row(superbasic, blocking, pivots)
                basis.exchange(superbasic[np.abs(pivots * p).argmax()], blocking)
    raise RuntimeError("too many iterations")


def reduced_gradient(network, rows, cost, weight, tol=1e-8):
    """Minimise ``cost @ x + weight @ exp(x)`` over the network's flows that keep to ``rows``."""
    basis = PartitionedBasis(network, rows.A)
    # The variables are the arcs, each row's slack, and artificial arcs that stay at 0.
    artificial, rest = np.zeros(basis.n_nodes), (0, basis.n_rows + basis.n_nodes)
    lower = np.concatenate([network.lower, rows.lb, artificial])
    upper = np.concatenate([network.upper, rows.ub, artificial])
    x, rhs = np.zeros(basis.n_variables), np.pad(network.supply, (0, basis.n_rows))
    if not find_feasible_point(basis, x, lower, upper, rhs):
        raise ValueError("no flow is feasible")

    solution = BasicSolution(basis, x, lower, upper, rhs)
    solution.cost_floor[:] = 1.0  # so that tol is never relative to a slope near 0
    blocks = solution, NullSpace(basis), SparseVector(basis.n_variables)
    iterations = descend(*blocks, np.pad(cost, rest), np.pad(weight, rest), tol)
    return solution.x[: network.n_arcs], iterations


def main(seed=0):
    rng = np.random.default_rng(seed)
    n_nodes, n_arcs, n_rows = 20, 80, 8
    tail, head = rng.integers(-1, n_nodes, (2, n_arcs))  # -1 is the outside
    some_flow, cost, weight = rng.uniform([[0], [-6], [0.2]], [[2], [1], [1]], (3, n_arcs))
    incidence = Network(tail, head, np.zeros(n_nodes)).incidence().toarray()
    network = Network(tail, head, incidence @ some_flow, upper=2.0)
    side = rng.random((n_rows, n_arcs)) * (rng.random((n_rows, n_arcs)) < 0.2)
    rows = LinearConstraint(side, side @ some_flow - 0.1, side @ some_flow + 0.1)

    flow, iterations = reduced_gradient(network, rows, cost, weight)

    slsqp = minimize(
        objective,
        some_flow,
        args=(cost, weight),
        jac=lambda x, cost, weight: cost + weight * np.exp(x),
        bounds=[(0, 2)] * n_arcs,
        constraints=[LinearConstraint(incidence, network.supply, network.supply), rows],
        tol=1e-12,
    )
    value = objective(flow, cost, weight)
    print(f"cost {value:.7f} after {iterations} iterations; SLSQP finds {slsqp.fun:.7f}")
    assert np.allclose(incidence @ flow, network.supply)
    assert np.abs(side @ (flow - some_flow)).max() <= 0.1 + 1e-8
    assert np.isclose(value, slsqp.fun, rtol=1e-8)


if __name__ == "__main__":
    main()
