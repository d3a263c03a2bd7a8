"""The problem of least violation: each nonlinear row may stretch, at a cost."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nnclib._checks import Floats
from nnclib.linalg import add_matrices
from nnclib.network import OUTSIDE, Network
from nnclib.solvers._evaluation.functions import Functions, Point
from nnclib.solvers._problem import Problem, Quadratic


class ElasticFunctions(Functions):
    """Minimises the sum of the nonlinear rows' violations, each times its weight.

    Its arcs are the given ones, in the solver's units, and then one for each bound of a nonlinear
    row. Its side rows are the given ones in the order of ``rows``.
    """

    def __init__(self, given: Functions, weights: Floats, start: Floats) -> None:
        self._given, self._curved = given, np.flatnonzero(given.is_nonlinear)
        self._last = given.at(start)
        self.rows = np.append(np.flatnonzero(~given.is_nonlinear), self._curved)
        lower, upper = given.lower[self._curved], given.upper[self._curved]
        stretch = sp.csc_array(sp.diags_array(1.0 / weights[self._curved]))
        sides = [stretch[:, lower > -np.inf], -stretch[:, upper < np.inf]]
        self._stretch = sp.csr_array(sp.hstack(sides))
        self._n_arcs, none = given.network.n_arcs, np.zeros(self._stretch.shape[1])
        side, side_lower, side_upper = given.linear_rows()
        linear = sp.hstack([side.to_scipy(), sp.csr_array((side.n_rows, len(none)))])
        problem = Problem(
            _with_loops(given.network, len(none)),
            Quadratic(np.append(np.zeros(self._n_arcs), none + 1.0)),
            [
                LinearConstraint(linear, side_lower, side_upper),
                NonlinearConstraint(self._fun, lower, upper, jac=self._jac, hess=self._hess),
            ],
        )
        super().__init__(problem, np.append(self._last.x, none), given.domain.poll)

    @property
    def has_hessians(self) -> bool:
        return self._given.has_hessians

    def given_point(self, x: Floats) -> Point:
        """The given problem's point among these flows. The last is kept, with its values."""
        if not np.array_equal(x[: self._n_arcs], self._last.x):
            self._last = self._given.at(x)
        return self._last

    def _fun(self, x: Floats) -> Floats:
        return self.given_point(x).activity[self._curved] + self._stretch @ x[self._n_arcs :]

    def _jac(self, x: Floats) -> sp.csr_array:
        own = self.given_point(x).jacobian.to_scipy()[self._curved]
        return sp.hstack([own, self._stretch], "csr")

    def _hess(self, x: Floats, weights: Floats) -> sp.csr_array:
        spread = np.zeros(len(self.rows))
        spread[self._curved] = weights
        return add_matrices(self._given.row_hessians(x[: self._n_arcs], spread), len(x)).to_scipy()


def _with_loops(network: Network, count: int) -> Network:
    """With so many more arcs, from 0 up, that meet no node."""
    return Network(
        np.append(network.tail, np.full(count, OUTSIDE)),
        np.append(network.head, np.full(count, OUTSIDE)),
        network.supply,
        np.append(network.lower, np.zeros(count)),
        np.append(network.upper, np.full(count, np.inf)),
    )
