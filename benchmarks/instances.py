"""The generated problems that every benchmark shares."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib.io import read_tntp
from nnclib.models._grid import Grid
from nnclib.models.hydrothermal import HydrothermalModel, generate
from nnclib.network import OUTSIDE, PartitionedBasis

# Reservoirs, hydro buses, units, lines, buses and hours. The first three are the paper's Table 2.
HYDROTHERMAL = {
    "A24": (3, 1, 4, 6, 5, 24),
    "B24": (6, 1, 4, 6, 5, 24),
    "B48": (6, 1, 4, 6, 5, 48),
    "M48": (12, 4, 20, 38, 24, 48),
    "W168": (12, 4, 20, 38, 24, 168),
    "X168": (30, 10, 70, 120, 73, 168),
}
# Arcs, nodes and side rows: the largest of each class in the paper's Table 1.
NETWORKS = {"small": (2256, 697, 240), "medium": (8064, 2479, 840), "large": (18000, 3000, 750)}


@cache
def hydrothermal(name, hours=None):
    fields = "reservoirs", "hydro_buses", "units", "lines", "buses", "hours"
    sizes = dict(zip(fields, HYDROTHERMAL[name], strict=True))
    return HydrothermalModel(generate(**sizes | ({"hours": hours} if hours else {}))).problem


def revised(name):
    """The same case with each bus's net load moved by about half a per cent."""
    problem = hydrothermal(name)
    old = problem.network
    is_bus = np.array([str(each).startswith("bus") for each in old.node_names])
    assert is_bus.any()
    supply = old.supply * (1 + 0.005 * is_bus * np.random.default_rng(0).normal(size=old.n_nodes))
    network = nnclib.Network(old.tail, old.head, supply, old.lower, old.upper)
    return nnclib.Problem(network, problem.objective, problem.constraints)


@dataclass(frozen=True)
class Quartic:
    """``cost @ x + weight @ x**4``: congestion that is convex, and not quadratic."""

    cost: np.ndarray
    weight: np.ndarray

    def fun(self, x):
        return self.cost @ x + self.weight @ (x * x) ** 2

    def jac(self, x):
        return self.cost + 4 * self.weight * x * x * x

    def hess(self, x):
        return 12 * self.weight * x * x


@cache
def random_network(n_arcs, n_nodes, n_rows, cost="quartic"):
    """A ring and random chords. Each side row limits six arcs, and one in five is an equation."""
    rng, ring = np.random.default_rng(0), np.arange(n_nodes)
    tail = np.concatenate([ring, rng.integers(0, n_nodes, n_arcs - n_nodes)])
    head = (
        tail + np.concatenate([ring * 0 + 1, rng.integers(1, n_nodes, n_arcs - n_nodes)])
    ) % n_nodes
    upper = rng.integers(10, 100, n_arcs).astype(float)
    flow = np.floor(upper * rng.random(n_arcs)) * (rng.random(n_arcs) < 0.4)
    supply = np.bincount(tail, flow, n_nodes) - np.bincount(head, flow, n_nodes)
    places = np.repeat(np.arange(n_rows), 6), rng.integers(0, n_arcs, 6 * n_rows)
    side = sp.csr_array((rng.uniform(0.5, 2, 6 * n_rows), places), (n_rows, n_arcs))
    limit = side @ flow
    rows = LinearConstraint(side, np.where(rng.random(n_rows) < 0.2, limit, -np.inf), limit)
    slope = rng.integers(1, 100, n_arcs).astype(float)
    quartic = Quartic(slope, slope / upper**3)
    objective = {
        "linear": nnclib.Quadratic(slope),
        "quadratic": nnclib.Quadratic(slope, 2 * slope / upper),
        "quartic": nnclib.Objective(quartic.fun, quartic.jac, quartic.hess),
    }[cost]
    return nnclib.Problem(
        nnclib.Network(tail, head, supply, 0, upper), objective, [rows] if n_rows else []
    )


def lattice(side):
    """The nodes of a square lattice, and the two ends of each edge."""
    node = np.arange(side**2).reshape(side, side)
    start = np.r_[node[:, :-1].ravel(), node[:-1].ravel()]
    return node, start, np.r_[node[:, 1:].ravel(), node[1:].ravel()]


def meshed_grid(side):
    """DC power flow on a square lattice, whose long cycles make the basis fill in."""
    rng, (bus, start, end) = np.random.default_rng(0), lattice(side)
    plants, counts = rng.choice(bus.size, bus.size // 20), [len(start), bus.size // 20]
    tail, head = np.r_[start, np.full(len(plants), -1)], np.r_[end, plants]
    bounds = np.repeat([[-15.0, 0.0], [15.0, 40.0]], counts, axis=1)
    law = Grid(bus.size, start, end).loop_law(rng.uniform(0.1, 1, len(start))).matrix
    law.resize(law.shape[0], len(tail))
    cost = np.repeat([0.0, 1.0], counts) * rng.uniform(10, 50, len(tail))
    return nnclib.Problem(
        nnclib.Network(tail, head, -rng.uniform(0, 2, bus.size), *bounds),
        nnclib.Quadratic(cost, cost / 40),
        [LinearConstraint(law, 0, 0)],
    )


@dataclass(frozen=True)
class Weymouth:
    """The drop in squared pressure along each pipe, less ``resistance * flow * |flow|``.

    The pipes are the first arcs.
    """

    drop: sp.csr_array
    resistance: np.ndarray

    def fun(self, x):
        flow = x[: len(self.resistance)]
        return self.drop @ x - self.resistance * flow * np.abs(flow)

    def jac(self, x):
        slope = 2 * self.resistance * np.abs(x[: len(self.resistance)])
        return self.drop - sp.diags_array(slope, shape=self.drop.shape)

    def hess(self, x, weights):
        bend = -2 * weights * self.resistance * np.sign(x[: len(self.resistance)])
        return sp.diags_array(np.pad(bend, (0, len(x) - len(bend))))


def gas_network(side, n_wells=8, seed=0):
    """The cheapest supply to a lattice of pipes. A squared pressure is an arc with no node."""
    rng, (node, start, end) = np.random.default_rng(seed), lattice(side)
    demand, wells = rng.uniform(0, 20 / node.size, node.size), rng.permutation(node.size)[:n_wells]
    counts = len(start), n_wells, node.size
    tail, head = np.full((2, sum(counts)), OUTSIDE)
    tail[: len(start)], head[: -node.size] = start, np.r_[end, wells]
    lower, upper = np.repeat([-np.inf, 0, 30], counts), np.repeat([np.inf, 6, 50], counts)
    pressure = sp.eye_array(node.size, len(tail), k=len(tail) - node.size, format="csr")
    law = Weymouth(pressure[start] - pressure[end], rng.uniform(0.5, 2, len(start)))
    return nnclib.Problem(
        nnclib.Network(tail, head, -demand, lower, upper),
        nnclib.Quadratic(np.repeat([0, 1, 0], counts) * rng.uniform(1, 2, len(tail))),
        [NonlinearConstraint(law.fun, 0, 0, jac=law.jac, hess=law.hess)],
    )


@dataclass(frozen=True)
class Content:
    """``cost @ x`` and the integral of each pipe's loss of head, ``resistance * |flow|**power``."""

    cost: np.ndarray
    resistance: np.ndarray
    power: float

    def fun(self, x):
        return self.cost @ x + self.resistance @ np.abs(x) ** (self.power + 1) / (self.power + 1)

    def jac(self, x):
        return self.cost + self.resistance * np.abs(x) ** self.power * np.sign(x)

    def hess(self, x):
        return self.power * self.resistance * np.abs(x) ** (self.power - 1)


def water_network(side, spread=1.0, power=1.852, seed=0):
    """Tanks that feed a lattice of pipes with gaps, by default under Hazen and Williams' law.

    No flow has a bound. The resistances are log-normal, with a deviation of ``spread`` decades.
    """
    rng, (node, start, end) = np.random.default_rng(seed), lattice(side)
    is_laid = (rng.random(len(start)) < 0.5) | (end - start == 1) | (start % side == 0)
    start, end = start[is_laid], end[is_laid]
    tanks = rng.choice(node.size, max(2, node.size // 500), replace=False)
    resistance = np.r_[100 * 10 ** rng.normal(0, spread, len(start)), np.ones(len(tanks))]
    heads = np.r_[np.zeros(len(start)), rng.uniform(80, 100, len(tanks))]
    demand = rng.exponential(0.002, node.size) * (rng.random(node.size) < 0.7)
    tail, head = np.r_[start, np.full(len(tanks), OUTSIDE)], np.r_[end, tanks]
    content = Content(-heads, resistance, power)
    return nnclib.Problem(
        nnclib.Network(tail, head, -demand, -np.inf, np.inf),
        nnclib.Objective(content.fun, content.jac, content.hess),
    )


def entropic_transport(size, weight):
    """Transport along a line at the squared distance, plus ``weight * x log x`` on each arc."""
    masses = np.random.default_rng(0).uniform(0.1, 1.1, (2, size))
    supply = (masses / masses.sum(axis=1, keepdims=True) * [[1], [-1]]).ravel()
    source, sink = np.divmod(np.arange(size**2), size)
    cost = ((source - sink) / size) ** 2
    objective = nnclib.Objective(
        lambda x: x @ (cost + weight * np.log(x)),
        lambda x: cost + weight * (np.log(x) + 1),
        lambda x: weight / x,
    )
    return nnclib.Problem(nnclib.Network(source, size + sink, supply), objective)


def traffic_case(folder, name):
    return read_tntp(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")


def without_hessians(problem):
    return nnclib.Problem(
        problem.network, replace(problem.objective, hess=None), problem.constraints
    )


@cache
def optimal_basis(name, factorization="lu"):
    """A hydrothermal network, and its basis at the optimum with the rows linearised there."""
    problem = hydrothermal(name)
    result = nnclib.solve(problem)
    blocks = [each.A if hasattr(each, "A") else each.jac(result.x) for each in problem.constraints]
    basis = PartitionedBasis(problem.network, sp.vstack(blocks), factorization)
    basic = np.flatnonzero(
        np.concatenate([result.basis.arcs, *result.basis.rows, result.basis.nodes])
    )
    basis.install(basic, np.ones(len(basic)), 0.0)
    return problem.network, basis


VARIANT_CASES = {
    "A24": lambda: hydrothermal("A24"),
    "B48": lambda: hydrothermal("B48"),
    "quartic, 600 arcs": lambda: random_network(600, 150, 40),
    "the same, no Hessian": lambda: without_hessians(random_network(600, 150, 40)),
}
# The factorisation and the merit function hardly matter after the barrier, so they vary without it.
VARIANTS = {
    "defaults": {},
    "barrier crash, product form": {"factorization": "product_form"},
    "barrier crash, quasi-Newton": {"crash": "barrier", "direction": "quasi_newton"},
    "network crash": {"crash": "network"},
    "network crash, product form": {"crash": "network", "factorization": "product_form"},
    "network crash, Robinson": {"crash": "network", "merit": "robinson"},
    "network crash, quasi-Newton": {"crash": "network", "direction": "quasi_newton"},
    "as printed": {"options": nnclib.Options.paper()},
}
