"""Zangwill's convex simplex method with side rows, from the partitioned basis and two tests."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from nnclib import Network
from nnclib.linalg import line_search, ratio_test
from nnclib.network import PartitionedBasis


def convex_simplex(network, rows, fun, jac, flow, tol=1e-5):
    """Minimise ``fun`` from a feasible ``flow``, moving one variable at a time."""
    basis, n_arcs = PartitionedBasis(network, rows.A), network.n_arcs
    # The variables are the arcs, each row's slack, and artificial arcs that stay at 0.
    artificial = np.zeros(network.n_nodes)
    x = np.concatenate([flow, rows.A @ flow, artificial])
    lower = np.concatenate([network.lower, rows.lb, artificial])
    upper = np.concatenate([network.upper, rows.ub, artificial])
    gradient, reduced = np.zeros((2, basis.n_variables))
    prices = np.empty(basis.n_nodes + basis.n_rows)

    for iteration in range(200_000):
        gradient[:n_arcs] = jac(x[:n_arcs])
        basis.solve_transpose(gradient, prices)
        basis.reduce_costs(gradient, prices, reduced)
        gain = np.maximum(-reduced * (x < upper - 1e-9), reduced * (x > lower + 1e-9))
        entering = gain.argmax()
        if gain[entering] < tol:
            return x[:n_arcs], iteration

        basis.find_direction(entering)
        direction = -reduced[entering] * basis.direction.value
        longest, blocking = ratio_test(x, lower, upper, direction, np.inf, 1e-10)

        def along(step, x=x, direction=direction):
            return fun(np.clip(x + step * direction, lower, upper)[:n_arcs])

        step, _ = line_search(along, along(0.0), gradient @ direction, longest, noise=1e-13)
        x += step * direction
        if step == longest and blocking != entering:
            basis.exchange(entering, blocking)
    raise RuntimeError("too many iterations")


def main():
    rng = np.random.default_rng(0)
    n_nodes, n_arcs, n_rows = 12, 40, 4
    tail = rng.integers(0, n_nodes, n_arcs)
    head = (tail + rng.integers(1, n_nodes, n_arcs)) % n_nodes
    head[:3] = -1  # the outside
    start, cost = rng.uniform(0, 2, n_arcs), rng.uniform(-2, 1, n_arcs)
    incidence = Network(tail, head, np.zeros(n_nodes)).incidence().toarray()
    network = Network(tail, head, incidence @ start, upper=3.0)
    side = rng.random((n_rows, n_arcs)) * (rng.random((n_rows, n_arcs)) < 0.3)
    rows = LinearConstraint(side, side @ start - 0.1, side @ start + 0.1)

    def fun(x):
        return cost @ x + np.exp(0.7 * x).sum()

    def jac(x):
        return cost + 0.7 * np.exp(0.7 * x)

    flow, iterations = convex_simplex(network, rows, fun, jac, start)

    both = [LinearConstraint(incidence, network.supply, network.supply), rows]
    slsqp = minimize(fun, start, jac=jac, bounds=[(0, 3)] * n_arcs, constraints=both, tol=1e-12)
    print(f"cost {fun(flow):.7f} after {iterations} steps; SLSQP finds {slsqp.fun:.7f}")
    assert np.allclose(incidence @ flow, network.supply)
    assert np.isclose(fun(flow), slsqp.fun, rtol=1e-8)


if __name__ == "__main__":
    main()
