"""The random problems in disguise: other units, another origin, strange company and dust.

A disguise changes no answer. So the peers solve each plain problem, and the result is taken back
to the plain units before dense algebra checks it. No scale of the solver's takes part.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.csgraph import connected_components

import nnclib
from tests.solvers import checks
from tests.solvers.random_problems import assert_least_violation, random_case, reference

TOL = nnclib.solvers.Options().tol
# What an optimum must meet in the plain units, which the solver cannot know.
PLAIN_TOL = 100 * TOL
DUST = 0.1 + 0.2 - 0.3


class Disguise:
    """A case in the variables ``z = unit * (x + shift)``, with each row and the cost rescaled."""

    def __init__(self, case, rng):
        self.case, self.plain = case, case.problem()
        network, n = case.network, len(case.cost)
        is_scaled, is_shifted, is_dusty, is_dissolved = rng.random(4) < (0.8, 0.35, 0.35, 0.4)

        def scales(size):
            return 10.0 ** (is_scaled * rng.uniform(-6, 6, size))

        def dust(matrix, unit):
            """On the scale of a row's unit, unless the row is empty and so has no unit."""
            size = np.where(matrix.any(axis=1), unit, 1.0)
            return is_dusty * DUST * size * rng.integers(-1, 2, len(unit))

        # The arcs of a connected network share a unit. As side rows, the balances allow any.
        incidence, is_arc = checks.incidence(network), (network.tail >= 0) | (network.head >= 0)
        self.is_dissolved, self.cost, self.unit = is_dissolved, scales(()), scales(n)
        self.shift = is_shifted * 10.0 ** rng.uniform(0, 5) * rng.uniform(-1, 1, n)
        self.node_unit = scales(network.n_nodes)
        if not is_dissolved and network.n_nodes:
            links = sp.csr_array(abs(incidence) @ abs(incidence).T)
            self.node_unit = self.node_unit[connected_components(links)[1]]
            self.unit[is_arc] = self.node_unit[np.maximum(network.tail, network.head)[is_arc]]
        self.lower, self.upper = (
            self.unit * (b + self.shift) for b in (network.lower, network.upper)
        )
        supply = self.node_unit * (network.supply + incidence @ self.shift)
        supply += dust(incidence, self.node_unit)

        self.side_unit, self.row_unit = scales(len(case.side.A)), scales(len(case.slope))
        moved = self.side_unit * (case.side.A @ self.shift) + dust(case.side.A, self.side_unit)
        self.side = self.side_unit[:, None] * case.side.A / self.unit
        self.side_bounds = [self.side_unit * b + moved for b in (case.side.lb, case.side.ub)]
        self.tail, self.head, self.supply = network.tail, network.head, supply
        if is_dissolved:
            self.side = np.vstack([self.side, self.node_unit[:, None] * incidence / self.unit])
            self.side_bounds = [np.concatenate([b, supply]) for b in self.side_bounds]
            self.tail, self.head, self.supply = np.full(n, -1), np.full(n, -1), np.zeros(0)

    def x(self, z):
        assert (self.lower <= z).all()
        assert (z <= self.upper).all()
        network = self.case.network
        x = np.clip(z / self.unit - self.shift, network.lower, network.upper)
        return np.where(z == self.lower, network.lower, np.where(z == self.upper, network.upper, x))

    def quadratic(self):
        cost = self.cost * (self.case.cost - self.case.hessian @ self.shift) / self.unit
        return cost, self.cost * self.case.hessian / np.outer(self.unit, self.unit)

    def fun(self, z):
        return self.cost * self.plain.objective.fun(self.x(z))

    def jac(self, z):
        return self.cost * self.plain.objective.jac(self.x(z)) / self.unit

    def hess(self, z):
        given = (
            self.plain.objective.hess(self.x(z)) if self.case.weight.any() else self.case.hessian
        )
        return self.cost * given / np.outer(self.unit, self.unit)

    def rows(self, z):
        return self.row_unit * (self.case.slope @ self.x(z) + self.case.bend @ self.x(z) ** 2)

    def row_jac(self, z):
        return (
            self.row_unit[:, None] * (self.case.slope + 2 * self.case.bend * self.x(z)) / self.unit
        )

    def row_curvature(self, weights):
        return 2 * (self.row_unit * weights) @ self.case.bend / self.unit**2

    def assert_optimal(self, z, node_prices, side_prices, row_prices, optimum):
        if self.is_dissolved:
            side_prices, node_prices = np.split(side_prices, [len(self.side_unit)])
        prices = [side_prices * self.side_unit / self.cost, row_prices * self.row_unit / self.cost]
        x, node_prices = self.x(z), node_prices * self.node_unit / self.cost
        # The slope on a singular bound is read just inside it, and a far origin blurs the bound.
        room, rows = max(1e-9, 1e-10 * abs(self.shift).max()), len(self.plain.constraints)
        checks.assert_kkt(self.plain, x, node_prices, prices[:rows], PLAIN_TOL, room)
        if optimum is not None:
            fun = self.plain.objective.fun(np.where(x == 0, 1e-300, x))  # as 0 log 0 is NaN
            allowed = PLAIN_TOL * max(1.0, abs(optimum))
            slack = 1e-8 * abs(prices[0]).sum()  # what the peer's own tolerance is worth
            assert fun <= optimum + allowed + slack
            if fun < optimum - allowed:  # then the peer stopped short, as this point must prove
                checks.assert_feasible(self.plain, x, 1e-10)


class Joined:
    """Unrelated problems as one."""

    def __init__(self, parts):
        self.parts = parts

    def split(self, values, field):
        return np.split(values, np.cumsum([len(getattr(p, field)) for p in self.parts])[:-1])

    def each(self, method, z):
        pieces = zip(self.parts, self.split(z, "unit"), strict=True)
        return [getattr(part, method)(piece) for part, piece in pieces]

    def joined(self, field):
        return np.concatenate([getattr(part, field) for part in self.parts], axis=-1)

    def problem(self, has_hessians):
        parts = self.parts
        first = np.cumsum([0, *(len(part.supply) for part in parts)])
        offset = np.repeat(first[:-1], [len(part.unit) for part in parts])
        tail, head = (np.where(e < 0, -1, e + offset) for e in map(self.joined, ("tail", "head")))
        network = nnclib.Network(tail, head, *map(self.joined, ("supply", "lower", "upper")))
        costs, hessians = zip(*(part.quadratic() for part in parts), strict=True)
        objective = nnclib.Quadratic(np.concatenate(costs), block_diag(*hessians))
        if any(part.case.weight.any() for part in parts):
            objective = nnclib.Objective(
                lambda z: sum(self.each("fun", z)),
                lambda z: np.concatenate(self.each("jac", z)),
                (lambda z: block_diag(*self.each("hess", z))) if has_hessians else None,
            )
        side = sp.block_diag([sp.csr_array(part.side) for part in parts], format="csr")
        constraints = [LinearConstraint(side, *self.joined("side_bounds"))]
        if len(self.joined("row_unit")):
            bounds = np.hstack([part.row_unit * part.case.row_bounds for part in parts])
            constraints.append(
                NonlinearConstraint(
                    lambda z: np.concatenate(self.each("rows", z)),
                    *bounds,
                    lambda z: sp.block_diag([sp.csr_array(j) for j in self.each("row_jac", z)]),
                    self.row_hess if has_hessians else None,
                )
            )
        return nnclib.Problem(network, objective, constraints)

    def row_hess(self, _, weights):
        pieces = zip(self.parts, self.split(weights, "row_unit"), strict=True)
        return sp.diags_array(np.concatenate([p.row_curvature(piece) for p, piece in pieces]))


def disguised(seed):
    rng = np.random.default_rng([seed, 2])
    seeds = [seed, *rng.integers(0, 10**6, rng.choice([0, 0, 1, 1, 2]))]
    whole = Joined([Disguise(random_case(each), rng) for each in seeds])
    return whole, whole.problem(has_hessians=rng.random() < 0.7)


def assert_rows_keep_their_promise(problem, z):
    """No row is off by over 100 tol in the user's units, unless by under 1e-9 of its terms."""
    network = problem.network
    balances = (
        (incidence := checks.incidence(network)) @ z,
        incidence,
        network.supply,
        network.supply,
    )
    for activity, jacobian, lower, upper in balances, *checks.rows_at(problem, z):
        excess = np.abs(activity - np.clip(activity, lower, upper))
        assert (excess <= np.maximum(100 * TOL, 1e-9 * (np.abs(jacobian) @ np.abs(z)))).all()


def assert_is_ray(case, ray):
    """It meets no bound and no row, and along it the cost has no curvature and does not rise."""
    network, side = case.network, case.side
    assert np.isinf(np.where(ray > 0, network.upper, network.lower)[ray != 0]).all()
    assert np.abs(checks.incidence(network) @ ray).max(initial=0) < 1e-6
    assert np.isinf(np.where(side.A @ ray > 0, side.ub, side.lb)[abs(side.A @ ray) > 1e-6]).all()
    assert ray @ case.hessian @ ray < 1e-9
    assert case.cost @ ray < 1e-9


def check_disguised(seed, **options):
    """Solve a problem in disguise, check whatever the status claims, and return the status."""
    whole, problem = disguised(seed)
    result = nnclib.solve(problem, time_limit=20, **options)
    statuses, optima = zip(*(reference(part.case) for part in whole.parts), strict=True)
    pieces = whole.split(result.x, "unit")
    if result.status == "infeasible":
        assert result.certificate.shortfall > 0
        if "infeasible" not in statuses:  # then dust is all the data, and the proof must be exact
            assert result.certificate.shortfall < 1e-9
            checks.assert_proves_infeasibility(problem, result.certificate)
    elif result.status == "unbounded":
        assert "infeasible" not in statuses
        assert_rows_keep_their_promise(problem, result.x)
        rays = whole.split(result.certificate.direction, "unit")
        for part, status, ray in zip(whole.parts, statuses, rays, strict=True):
            if status == "unbounded" and ray.any():
                assert_is_ray(part.case, ray / part.unit / abs(ray / part.unit).max())
        assert "unbounded" in statuses
    elif result.status == "locally_infeasible":
        assert "infeasible" in statuses or "nonconvex rows" in [p.case.kind for p in whole.parts]
        if len(whole.parts) == 1:
            assert_least_violation(whole.parts[0].case, whole.parts[0].x(result.x))
    elif result.status == "optimal":
        assert set(statuses) == {"optimal"}
        assert_rows_keep_their_promise(problem, result.x)
        side_prices, row_prices = (*result.constraint_prices, np.zeros(0))[:2]
        prices = (
            whole.split(result.node_prices, "supply"),
            whole.split(side_prices, "side"),
            whole.split(row_prices, "row_unit"),
        )
        for part, *answer in zip(whole.parts, pieces, *prices, optima, strict=True):
            part.assert_optimal(*answer)
    return result.status
