"""Products with the null-space basis Z."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from nnclib._checks import Floats, Ints, as_indices
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, kernel, separate_kernel
from nnclib.network._graph import OUTSIDE
from nnclib.network._partitioned import PartitionedBasis


class NullSpace(Block):
    """``Z = [-inv(B) S; I; 0]``, whose columns span the moves that keep ``M x`` fixed.

    S holds the columns of the superbasic variables, which each product is given, and B is the
    current state of ``basis``. Z has a row for each variable and is never formed: a product
    costs one solve with B, which is O(variables + nonzeros of T and of Q's factors).

    >>> from nnclib import Network
    >>> basis = PartitionedBasis(Network(tail=[0, 0], head=[-1, -1], supply=[1]))
    >>> NullSpace(basis).operator([1]) @ np.array([2.0])
    array([-2.,  2.,  0.])
    """

    basis: PartitionedBasis
    prices: Floats
    _unit: Floats

    def __init__(self, basis: PartitionedBasis) -> None:
        if not isinstance(basis, PartitionedBasis):
            raise TypeError(f"basis must be a PartitionedBasis, not {type(basis).__name__}")
        prices, unit = np.empty(basis.n_nodes + basis.n_rows), np.zeros(basis.n_variables)
        self._bind(basis=basis, prices=prices, _unit=unit)

    def operator(self, superbasic: Ints) -> LinearOperator:
        """Z as a SciPy operator."""
        size = self.basis.n_variables
        superbasic = as_indices("superbasic", superbasic, 0, size)

        def multiply(v: Floats) -> Floats:
            self.multiply(superbasic, np.ravel(v), out := np.empty(size))
            return out

        def reduce(g: Floats) -> Floats:
            self.reduce(superbasic, np.ravel(g), out := np.empty(len(superbasic)))
            return out

        return LinearOperator((size, len(superbasic)), multiply, reduce, dtype=np.float64)

    @kernel
    def _check(self, superbasic: Ints, reduced: Floats) -> None:
        if len(reduced) != len(superbasic):
            raise ValueError("NullSpace: a reduced vector needs one entry for each superbasic")
        self.basis._ensure_factored()
        for variable in superbasic:
            if self.basis.is_basic(variable):
                raise ValueError("NullSpace: a superbasic variable is in the basis")

    @separate_kernel
    def multiply(self, superbasic: Ints, v: Floats, out: FloatsOut) -> None:
        """Set ``out = Z v``."""
        self._check(superbasic, v)
        basis, columns, w = self.basis, self.basis.columns, self.prices
        for row in range(len(w)):
            w[row] = 0.0
        for k in range(len(superbasic)):
            j = superbasic[k]
            if basis.tree.tail[j] != OUTSIDE:
                w[basis.tree.tail[j]] -= v[k]
            if basis.tree.head[j] != OUTSIDE:
                w[basis.tree.head[j]] += v[k]
            for at in range(columns.start[j], columns.start[j + 1]):
                w[basis.n_nodes + columns.index[at]] -= columns.value[at] * v[k]
        basis.solve(w, out)
        for k in range(len(superbasic)):
            out[superbasic[k]] += v[k]

    @separate_kernel
    def reduce(self, superbasic: Ints, gradient: Floats, out: FloatsOut) -> None:
        """Set ``out = Z'gradient``, leaving in ``prices`` the ``y`` of ``y'B = gradient'``."""
        self._check(superbasic, out)
        basis, prices = self.basis, self.prices
        basis.solve_transpose(gradient, prices)
        for k in range(len(superbasic)):
            j = superbasic[k]
            out[k] = gradient[j] - basis.columns.row_dot(j, prices[basis.n_nodes :])
            if basis.tree.tail[j] != OUTSIDE:
                out[k] -= prices[basis.tree.tail[j]]
            if basis.tree.head[j] != OUTSIDE:
                out[k] += prices[basis.tree.head[j]]

    @separate_kernel
    def row(self, superbasic: Ints, variable: int, out: FloatsOut) -> None:
        """Set ``out`` to the row of Z for ``variable``: how fast each superbasic moves it.

        For a basic variable these are the pivots of its exchanges with the superbasics.
        """
        self._check(superbasic, out)
        if not 0 <= variable < self.basis.n_variables:
            raise IndexError("NullSpace.row: the variable is out of range")
        self._unit[variable] = 1.0
        self.reduce(superbasic, self._unit, out)
        self._unit[variable] = 0.0
