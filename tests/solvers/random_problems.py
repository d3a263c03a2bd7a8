"""Seeded random problems with every awkward feature, and their answers from peers."""

from dataclasses import dataclass

import casadi
import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import nnclib
from tests.solvers import checks

KINDS = "linear", "convex", "indefinite", "singular", "convex rows", "nonconvex rows"


@dataclass
class Case:
    """A quadratic plus ``weight @ shape(x)``, with rows ``slope @ x + bend @ x**2``."""

    kind: str
    network: nnclib.Network
    cost: np.ndarray
    hessian: np.ndarray
    weight: np.ndarray
    power: float  # of the shape: 1 for x log x, and below 1 for -x**power
    side: LinearConstraint
    slope: np.ndarray
    bend: np.ndarray
    row_bounds: tuple

    def problem(self, flow=1.0, cost=1.0, rows=(1.0, 1.0), derivatives=2):
        """The problem in other units. Its functions refuse a point outside the bounds."""
        network, p, on = self.network, self.power, self.weight != 0
        lower, upper = flow * network.lower, flow * network.upper

        def inside(function):
            def checked(x, *more):
                assert (lower <= x).all()
                assert (x <= upper).all()
                return function(x / flow, *more)

            return checked

        def shape(x, order):
            x, values = x[on], np.zeros(len(on))
            if p == 1:
                values[on] = (x * np.log(x), np.log(x) + 1, 1 / x)[order]
            else:
                values[on] = np.sign(p - 1) * (1, p, p * (p - 1))[order] * x ** (p - order)
            return self.weight * values

        objective = nnclib.Quadratic(self.cost * cost / flow, self.hessian * cost / flow**2)
        if on.any():
            parts = (
                lambda x: cost * (self.cost @ x + x @ self.hessian @ x / 2 + shape(x, 0).sum()),
                lambda x: cost / flow * (self.cost + self.hessian @ x + shape(x, 1)),
                lambda x: cost / flow**2 * (self.hessian + np.diag(shape(x, 2))),
            )
            objective = nnclib.Objective(*map(inside, parts[: derivatives + 1]))
        scale = np.broadcast_to(rows[0], len(self.side.A))
        side = sp.csr_array(self.side.A * scale[:, None] / flow)
        constraints = [LinearConstraint(side, scale * self.side.lb, scale * self.side.ub)]
        if len(self.slope):
            s = rows[1] * np.ones(len(self.slope))
            given = {
                "jac": inside(lambda x: s[:, None] * (self.slope + 2 * self.bend * x) / flow),
                "hess": inside(lambda x, v: sp.diags_array(2 * (s * v) @ self.bend / flow**2)),
            }
            fun = inside(lambda x: s * (self.slope @ x + self.bend @ x**2))
            bounds = (s * bound for bound in self.row_bounds)
            constraints.append(
                NonlinearConstraint(fun, *bounds, **dict([*given.items()][:derivatives]))
            )
        scaled = nnclib.Network(network.tail, network.head, flow * network.supply, lower, upper)
        return nnclib.Problem(scaled, objective, constraints)


def random_case(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    size = rng.choice([3, 8, 20, 70], p=[0.25, 0.35, 0.3, 0.1])
    m = rng.integers(0, size + 1)
    n = rng.integers(1, 3 * size + 1)
    is_whole = rng.random() < 0.5  # whole numbers make ties and degenerate vertices

    def numbers(low, high, shape):
        drawn = rng.uniform(low, high, shape)
        return drawn.round() if is_whole else drawn

    def some(share, shape=n):
        return rng.random(shape) < share * rng.integers(0, 2)

    tail, head = rng.integers(-1 if m == 0 or rng.random() < 0.6 else 0, m, (2, n))
    if rng.random() < 0.3:
        tail[1::2], head[1::2] = head[: n // 2 * 2 : 2], tail[: n // 2 * 2 : 2]
    flow = numbers(0, 6, n) * ~some(0.6) * (rng.random() < 0.9)
    lower = np.where(some(0.3), flow - numbers(0, 8, n), 0.0)
    upper = flow + numbers(0, 6, n)
    if kind in ("linear", "convex", "convex rows"):
        upper[some(0.5)], lower[some(0.15)] = np.inf, -np.inf
    elif kind == "singular":
        lower[:], flow = 0.0, flow + 0.1
        upper += 0.1
    is_fixed = some(rng.choice([0.1, 0.1, 0.5, 1.0]))
    lower[is_fixed] = upper[is_fixed] = flow[is_fixed]
    matrix = checks.incidence(nnclib.Network(tail, head, np.zeros(m)))
    supply = matrix @ flow
    may_fail = kind in ("linear", "convex") and rng.random() < 0.25
    if may_fail and m and rng.random() < 0.6:
        supply[rng.integers(0, m, 2)] += np.array([1, rng.choice([-1, -1, 0])]) * numbers(1, 9, ())

    t = rng.integers(0, rng.choice([1, n // 3 + 2, n // 3 + 2, n + 4]))
    side = numbers(-3, 3, (t, n)) * (rng.random((t, n)) < max(0.08, 2.5 / n))
    if rng.random() < 0.2:
        side = np.sign(side) * rng.choice([0, 1e-4, 1e-2, 0.3, 1], (t, n))  # like reactances
    for row in np.flatnonzero(some(0.3, t)):
        implied = matrix[rng.integers(m)] if m else 0.0
        side[row] = [side[rng.integers(t)], implied, 0.0, side[0] - side[-1]][rng.integers(4)]
    activity = side @ flow + may_fail * some(0.3, t) * numbers(-9, 9, t)
    slack = numbers(0, 4, (2, t)) * (rng.random((2, t)) < 0.6) * (rng.random(t) < 0.7)
    slack[rng.random((2, t)) < 0.25] = np.inf

    cost = rng.choice([0.9, 0.9, 0.3, 1.2], n) if rng.random() < 0.25 else numbers(-4, 9, n)
    hessian, weight = np.zeros((n, n)), np.zeros(n)
    if kind != "linear" and (kind in ("convex", "indefinite") or rng.random() < 0.5):
        root = numbers(-2, 2, (rng.integers(1, n + 1), n)) * (rng.random((1, n)) < 0.8)
        root *= rng.random(root.shape) < 2 / n
        sign = np.where((kind == "indefinite") & (rng.random(len(root)) < 0.5), -1, 1)
        hessian = (root.T * sign) @ root + np.diag(some(0.7) * numbers(0, 3, n))
    if kind == "singular":
        weight = rng.uniform(0.5, 4, n) * (rng.random(n) < 0.8)

    k = rng.integers(1, min(n // 2 + 2, 9)) if kind.endswith("rows") else 0
    pattern = rng.random((k, n)) < max(0.1, 3 / n)
    slope = numbers(-3, 3, (k, n)) * pattern * (rng.random((k, 1)) < 0.7)
    bend = rng.uniform(0.05 if kind == "convex rows" else -0.5, 0.5, (k, n)) * pattern
    value = slope @ flow + bend @ flow**2
    row_bounds = np.full(k, -np.inf), value + rng.uniform(0.1, 3, k)
    if kind == "nonconvex rows":
        is_equation = rng.random(k) < 0.5
        row_bounds = np.where(is_equation, value, value - 1), np.where(is_equation, value, np.inf)
    if kind == "convex rows":
        hessian = hessian + np.diag(0.1 * np.isinf(upper - lower))
    return Case(
        kind,
        nnclib.Network(tail, head, supply, lower, upper),
        cost,
        hessian,
        weight,
        rng.choice([1, 1, 0.5, 0.3, 1.5, 2.7]),
        LinearConstraint(side, activity - slack[0], activity + slack[1]),
        slope,
        bend,
        row_bounds,
    )


def highs(case, cost, homogeneous=None):
    """A linear program over the constraints or, given more equations, over their rays."""
    network, side = case.network, case.side
    equations, right = checks.incidence(network), network.supply
    rows, limits = np.vstack([side.A, -side.A]), np.concatenate([side.ub, -side.lb])
    rows, limits = rows[limits < np.inf], limits[limits < np.inf]
    bounds = np.column_stack([network.lower, network.upper])
    if homogeneous is not None:
        equations, limits = np.vstack([equations, homogeneous]), 0 * limits
        right, bounds = np.zeros(len(equations)), np.sign(bounds) * np.isinf(bounds)
    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    return linprog(cost, rows, limits, equations, right, bounds, options=tight)


def clarabel_optimum(case):
    network, side, unit = case.network, case.side, np.eye(len(case.cost))
    rows = np.vstack([checks.incidence(network), side.A, -side.A, unit, -unit])
    limits = np.concatenate([network.supply, side.ub, -side.lb, network.upper, -network.lower])
    rows, limits = rows[limits < np.inf], limits[limits < np.inf]
    cones = [
        clarabel.ZeroConeT(network.n_nodes),
        clarabel.NonnegativeConeT(len(rows) - network.n_nodes),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    hessian = sp.csc_matrix(np.triu(case.hessian))
    found = clarabel.DefaultSolver(
        hessian, case.cost, sp.csc_matrix(rows), limits, cones, settings
    ).solve()
    return found.obj_val if str(found.status) == "Solved" else None


def ipopt_optimum(case):
    network, x = case.network, casadi.SX.sym("x", len(case.cost))

    def times(matrix, vector):
        return casadi.mtimes(casadi.DM(sp.csc_matrix(matrix)), vector)

    fun = casadi.dot(case.cost + times(case.hessian, x) / 2, x)
    for j in np.flatnonzero(case.weight):
        shape = (
            x[j] * casadi.log(x[j])
            if case.power == 1
            else np.sign(case.power - 1) * x[j] ** case.power
        )
        fun += case.weight[j] * shape
    linear = np.vstack([checks.incidence(network), case.side.A, case.slope])
    bend = np.vstack([np.zeros((len(linear) - len(case.bend), len(case.cost))), case.bend])
    model = {"x": x, "f": fun, "g": casadi.densify(times(linear, x) + times(bend, x**2))}
    options = {
        "print_level": 0,
        "sb": "yes",
        "bound_relax_factor": 0,
        "max_iter": 200,
        "tol": 1e-10,
    }
    solver = casadi.nlpsol(
        "peer",
        "ipopt",
        model,
        {"ipopt": options, "print_time": False, "show_eval_warnings": False, "inputs_check": False},
    )
    found = solver(
        x0=np.clip(1, network.lower, network.upper),
        lbx=network.lower,
        ubx=network.upper,
        lbg=np.concatenate([network.supply, case.side.lb, case.row_bounds[0]]),
        ubg=np.concatenate([network.supply, case.side.ub, case.row_bounds[1]]),
    )
    return float(found["f"]) if solver.stats()["return_status"] == "Solve_Succeeded" else None


def reference(case):
    """The right status, and the optimum if the problem is convex and a peer solves it."""
    if case.kind in ("linear", "convex"):
        if highs(case, 0 * case.cost).status == 2:
            return "infeasible", None
        if highs(case, case.cost, case.hessian).fun < -1e-7:
            return "unbounded", None
        return "optimal", highs(case, case.cost).fun if case.kind == "linear" else clarabel_optimum(
            case
        )
    return "optimal", ipopt_optimum(case) if case.kind in ("singular", "convex rows") else None


def check_seed(seed, **options):
    """Solve a case, half the time in strange units, and check all that it claims."""
    case, rng = random_case(seed), np.random.default_rng([seed, 1])
    flow, cost, rows = 1.0, 1.0, (np.ones(len(case.side.A)), np.ones(len(case.slope)))
    if rng.random() < 0.5:
        flow, cost = 10.0 ** rng.integers(-6, 7, 2)
        rows = tuple(10.0 ** rng.integers(-6, 7, len(each)) for each in rows)
    scaled = case.problem(flow, cost, rows, derivatives=rng.choice([2, 2, 1]))
    result = nnclib.solve(scaled, time_limit=60, **options)
    plain, x = case.problem(), np.clip(result.x / flow, case.network.lower, case.network.upper)
    status, optimum = reference(case)
    if case.kind == "nonconvex rows" and result.status == "locally_infeasible":
        assert_least_violation(case, x)
        return result
    assert result.status == status, result.message
    if status == "infeasible":
        checks.assert_proves_infeasibility(scaled, result.certificate)
    elif status == "unbounded":
        checks.assert_proves_unboundedness(plain, x, result.certificate.direction)
    else:
        prices = [
            each * scale / cost for each, scale in zip(result.constraint_prices, rows, strict=False)
        ]
        checks.assert_kkt(plain, x, result.node_prices * flow / cost, prices)
        if optimum is not None:
            assert abs(result.fun / cost - optimum) <= 1e-5 * max(1.0, abs(optimum)), optimum
    return result


def assert_least_violation(case, x):
    """The linear constraints hold, and no linearised step within them mends the other rows."""
    problem = case.problem()
    checks.assert_feasible(
        nnclib.Problem(case.network, problem.objective, problem.constraints[:1]), x
    )
    activity, jacobian, lower, upper = list(checks.rows_at(problem, x))[1]
    excess = activity - np.clip(activity, lower, upper)
    assert np.abs(excess).max() > 1e-7
    near = np.maximum(case.network.lower, x - 1), np.minimum(case.network.upper, x + 1)
    shift = jacobian @ x - activity
    rows = (
        np.concatenate(each)
        for each in (
            (case.side.A, jacobian),
            (case.side.lb, lower + shift),
            (case.side.ub, upper + shift),
        )
    )
    network = nnclib.Network(case.network.tail, case.network.head, case.network.supply, *near)
    linearised = Case(**vars(case) | {"network": network, "side": LinearConstraint(*rows)})
    assert highs(linearised, 0 * case.cost).status == 2
