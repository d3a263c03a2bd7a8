"""Checks of a result by dense algebra, sharing no code with the solvers."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from nnclib import Quadratic


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float))


def incidence(network):
    matrix = np.zeros((network.n_nodes + 1, network.n_arcs))
    np.add.at(matrix, (network.tail, np.arange(network.n_arcs)), 1.0)
    np.add.at(matrix, (network.head, np.arange(network.n_arcs)), -1.0)
    return matrix[:-1]


def rows_at(problem, x):
    """Each constraint's activity, Jacobian and bounds."""
    for each in problem.constraints:
        if isinstance(each, LinearConstraint):
            jacobian = dense(each.A)
            activity = jacobian @ x
        else:
            activity, jacobian = np.atleast_1d(each.fun(x)), dense(each.jac(x))
        yield activity, jacobian, *(np.broadcast_to(b, activity.shape) for b in (each.lb, each.ub))


def assert_feasible(problem, x, tol=1e-6):
    network, size = problem.network, max(1.0, np.abs(x).max(initial=0))
    assert (network.lower <= x).all()
    assert (x <= network.upper).all()
    assert np.abs(incidence(network) @ x - network.supply).max(initial=0) <= tol * size
    for activity, jacobian, lower, upper in rows_at(problem, x):
        allowed = tol * size * np.maximum(np.abs(jacobian).max(axis=1, initial=0), 1.0)
        assert (np.abs(activity - np.clip(activity, lower, upper)) <= allowed).all()


def assert_kkt(problem, x, node_prices, constraint_prices, tol=1e-5, room=1e-9):
    """For problems whose flows and costs are of order 1 to 100."""
    network = problem.network
    assert_feasible(problem, x, tol / 10)
    room = np.minimum((network.upper - network.lower) / 2, room)
    with np.errstate(all="ignore"):
        gradient = problem.objective.jac(np.clip(x, network.lower + room, network.upper - room))
    reduced = gradient - incidence(network).T @ node_prices
    reduced[network.lower == network.upper] = 0.0
    size = max(1.0, np.abs(gradient[np.isfinite(gradient)]).max(initial=0))
    for (activity, jacobian, lower, upper), prices in zip(
        rows_at(problem, x), constraint_prices, strict=True
    ):
        reduced -= jacobian.T @ prices
        step = activity - np.clip(activity - prices / size, lower, upper)
        assert np.abs(step).max(initial=0) <= tol * max(1.0, np.abs(activity).max(initial=0))
    step = x - np.clip(x - reduced / size, network.lower, network.upper)
    assert np.abs(step).max(initial=0) <= tol


def assert_proves_infeasibility(problem, certificate):
    network = problem.network
    combined = incidence(network).T @ certificate.node_weights
    terms = np.abs(incidence(network).T) @ np.abs(certificate.node_weights)
    needed = certificate.node_weights @ network.supply
    for each, weights in zip(problem.constraints, certificate.constraint_weights, strict=True):
        if weights.any():
            combined, terms = (
                combined + dense(each.A).T @ weights,
                terms + abs(dense(each.A).T) @ abs(weights),
            )
            needed += weights[weights != 0] @ np.where(weights > 0, each.lb, each.ub)[weights != 0]
    used = np.abs(combined) > 1e-8 * terms.max(initial=0)
    most = combined[used] @ np.where(combined > 0, network.upper, network.lower)[used]
    assert needed - most > 0
    assert np.isclose(needed - most, certificate.shortfall, rtol=1e-5, atol=0)


def assert_proves_unboundedness(problem, x, ray):
    network = problem.network
    assert_feasible(problem, x)
    assert np.abs(ray).max() == 1
    assert np.isinf(network.upper[ray > 0]).all()
    assert np.isinf(network.lower[ray < 0]).all()
    assert np.abs(incidence(network) @ ray).max(initial=0) < 1e-6
    for _, jacobian, lower, upper in rows_at(problem, x):
        rate = jacobian @ ray
        assert np.isinf(upper[rate > 1e-6]).all()
        assert np.isinf(lower[rate < -1e-6]).all()
    if isinstance(problem.objective, Quadratic) and problem.objective.hessian is not None:
        curvature = ray @ problem.objective.hessian @ ray
        assert curvature < -1e-9 or (curvature < 1e-9 and problem.objective.jac(x) @ ray < 0)
    else:
        assert problem.objective.fun(x + 1e6 * ray) < problem.objective.fun(x + 1e3 * ray)
