"""A model's own rows, which need none of the copies and checks that a user's functions do."""

from typing import Any, Protocol, Self

from scipy.optimize import NonlinearConstraint

from nnclib._checks import Flags, Floats
from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.callbacks import Domain, SmoothFunction


class OwnRows(Protocol):
    """The object whose methods are a constraint's ``fun``, ``jac`` and ``hess``.

    None of them changes its arguments, and each returns values that the caller may change.
    """

    fun: Any
    jac: Any
    hess: Any

    def own_jacobian(self, x: Floats) -> SparseRows:
        """``jac``."""

    def own_hessian(self, x: Floats, weights: Floats) -> SparseRows:
        """``hess``, which is exactly symmetric."""

    def narrowed(self, is_wanted: Flags) -> Self:
        """The same rows, of which only the wanted need be right."""


class OwnFunction(SmoothFunction):
    """A ``SmoothFunction`` that calls ``OwnRows`` directly."""

    def __init__(self, name: str, domain: Domain, rows: OwnRows) -> None:
        super().__init__(name, domain, rows.fun, rows.jac, rows.hess)
        self._rows = rows

    def narrowed(self, is_wanted: Flags) -> SmoothFunction:
        return OwnFunction(self.name, self.domain, self._rows.narrowed(is_wanted))

    def _value(self, x: Floats) -> Floats:
        self.n_values += 1
        self.size = len(value := self._fun(x))
        return value

    def _jacobian(self, x: Floats) -> SparseRows:
        self.n_jacobians += 1
        return self._rows.own_jacobian(x)

    def raw_hessian(self, x: Floats, weights: Floats) -> SparseRows:
        self.n_hessians += 1
        return self._rows.own_hessian(x, weights)

    def _symmetric(self, hessian: SparseRows) -> SparseRows:
        return hessian


def constraint_function(name: str, domain: Domain, given: NonlinearConstraint) -> SmoothFunction:
    """A constraint as the solvers call it. Its user may have replaced any of a model's methods."""
    methods = given.fun, given.jac, given.hess
    owner: Any = getattr(given.fun, "__self__", None)
    if hasattr(owner, "own_jacobian") and methods == (owner.fun, owner.jac, owner.hess):
        return OwnFunction(name, domain, owner)
    return SmoothFunction(name, domain, *methods, given.finite_diff_jac_sparsity)
