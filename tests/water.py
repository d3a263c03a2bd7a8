"""A looped water network, whose flows minimise the Hazen-Williams content."""

import numpy as np

import nnclib

EXPONENT = 2.852


def water_network(n_pipes, derivatives):
    """A street grid fed from its corners. ``derivatives`` is exact, auto, jac or none."""
    random, side = np.random.default_rng(0), int(np.sqrt(n_pipes / 2)) + 2
    node = np.arange(side * side).reshape(side, side)
    tail = np.concatenate([node[:, :-1].ravel(), node[:-1].T.ravel()])[:n_pipes]
    head = np.concatenate([node[:, 1:].ravel(), node[1:].T.ravel()])[:n_pipes]
    supply = -random.uniform(0.5, 1.5, node.size)
    supply[[0, side - 1, -side, -1]] -= supply.sum() / 4
    r = random.uniform(0.5, 2, n_pipes) * 1e-3

    def jac(q):
        return EXPONENT * r * q * np.abs(q) ** (EXPONENT - 2)

    def hess(q):
        return EXPONENT * (EXPONENT - 1) * r * np.abs(q) ** (EXPONENT - 2)

    given = {"exact": (jac, hess), "auto": ("auto",), "jac": (jac,), "none": ()}[derivatives]
    cost = nnclib.Objective(lambda q: np.sum(r * np.abs(q) ** EXPONENT), *given)
    return nnclib.Problem(nnclib.Network(tail, head, supply, -np.inf, np.inf), cost)
