"""Precondition SciPy's conjugate gradients on a graph Laplacian with its heaviest spanning tree."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, spsolve

from nnclib import Network
from nnclib.network import SpanningTree


def tree_preconditioner(network, conductance):
    """The inverse of ``A_tree diag(conductance) A_tree'``: two tree solves, each O(nodes)."""
    tree = SpanningTree(network, arcs=np.argsort(-conductance))

    def solve(injection):
        flow, potential = np.empty((2, network.n_nodes))
        tree.solve(injection, flow)
        tree.solve_transpose(flow / conductance[tree.arc], potential)
        return potential

    return LinearOperator((network.n_nodes,) * 2, solve, dtype=float)


def main():
    rng = np.random.default_rng(0)
    node = np.arange(-1, 1599).reshape(40, 40)  # one corner is the outside, which grounds the grid
    tail = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    head = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    network = Network(tail, head, supply=rng.normal(size=1599))
    conductance = 10.0 ** rng.uniform(-3, 3, network.n_arcs)
    laplacian = network.incidence() @ sp.diags_array(conductance) @ network.incidence().T
    exact = spsolve(laplacian.tocsc(), network.supply)

    counts = {}
    for name, inverse in (
        ("diagonal", sp.diags_array(1 / laplacian.diagonal())),
        ("tree", tree_preconditioner(network, conductance)),
    ):
        iterates = []
        potential, _ = cg(
            laplacian, network.supply, rtol=1e-10, M=inverse, callback=iterates.append
        )
        assert np.allclose(potential, exact, atol=1e-6 * np.abs(exact).max())
        counts[name] = len(iterates)
        print(f"{name} preconditioner: {counts[name]} iterations")
    assert counts["tree"] < counts["diagonal"] / 5


if __name__ == "__main__":
    main()
