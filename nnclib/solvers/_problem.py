"""What the user states: an objective and side constraints over a network."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nnclib._checks import Floats, as_floats, as_numbers
from nnclib.linalg import SparseRows, is_symmetric, require_finite, symmetric_part
from nnclib.network import Network


class Quadratic:
    """The objective ``constant + cost @ x + x @ hessian @ x / 2``.

    ``hessian`` is None, a diagonal (a vector or a scalar), or a dense or sparse matrix. It may
    be indefinite. Only its symmetric part counts, so give both triangles.

    >>> Quadratic([1, 0], hessian=[0, 4]).fun([3, 1])
    5.0
    """

    def __init__(self, cost: ArrayLike, hessian: Any = None, constant: float = 0.0) -> None:
        self.cost = as_floats("cost", cost)
        self.constant = float(as_floats("constant", constant, 1)[0])
        size = len(self.cost)
        self._hessian: SparseRows | None = None
        if hessian is None:
            return
        if not sp.issparse(hessian) and as_numbers("hessian", hessian).ndim < 2:
            diagonal = as_floats("hessian", hessian, size)
            hessian = sp.csr_array((diagonal, np.arange(size), np.arange(size + 1)), (size, size))
        matrix = SparseRows(hessian, "hessian")
        if (shape := (matrix.n_rows, matrix.n_columns)) != (size, size):
            raise ValueError(f"hessian has shape {shape}, but cost has {size} entries")
        require_finite("hessian", matrix)
        if matrix.value.any():
            self._hessian = matrix if is_symmetric(matrix) else symmetric_part(matrix)

    @property
    def hessian(self) -> sp.csr_array | None:
        """A copy of the symmetric Hessian, or None if the objective is linear."""
        return None if self._hessian is None else self._hessian.to_scipy()

    def fun(self, x: ArrayLike) -> float:
        """The value at ``x``."""
        return self.constant + 0.5 * float((self.cost + self.jac(x)) @ np.asarray(x))

    def jac(self, x: ArrayLike) -> Floats:
        """The gradient at ``x``."""
        gradient = self.cost.copy()
        if self._hessian is not None:
            self._hessian.add_transposed(np.asarray(x), 1.0, gradient)
        return gradient


@dataclass(frozen=True)
class Objective:
    """A smooth objective given by plain Python callables, never called outside the bounds.

    ``fun(x)`` returns a number, ``jac(x)`` the gradient, ``hess(x)`` the Hessian (a dense or
    sparse matrix with both triangles, or its diagonal) and ``hessp(x, v)`` its product with a
    vector. ``jac="auto"`` traces NumPy code for exact first and second derivatives, as it does on
    a ``NonlinearConstraint``. Whatever is still missing comes from differences.

    >>> objective = Objective(lambda x: x @ np.log1p(x), jac="auto")
    """

    fun: Callable[[Floats], Any]
    jac: Callable[[Floats], Any] | Literal["auto"] | None = None
    hess: Callable[[Floats], Any] | Literal["auto"] | None = None
    hessp: Callable[[Floats, Floats], Any] | None = None

    def __post_init__(self) -> None:
        for name in "fun", "jac", "hess", "hessp":
            value = getattr(self, name)
            may_trace = name in ("jac", "hess")
            if (
                callable(value)
                or (value is None and name != "fun")
                or (may_trace and is_auto(value))
            ):
                continue
            wanted = 'callable or "auto"' if may_trace and isinstance(value, str) else "callable"
            found = repr(value) if isinstance(value, str) else type(value).__name__
            raise TypeError(f"Objective's {name} must be {wanted}, not {found}")


def is_auto(derivative: object) -> bool:
    """Whether a ``jac`` or a ``hess`` asks for a trace."""
    return isinstance(derivative, str) and derivative == "auto"


class Problem:
    """Minimise an objective over the flows of a network, subject to side constraints.

    ``constraints`` holds SciPy's ``LinearConstraint`` and ``NonlinearConstraint`` objects, in
    any order. ``row_names`` has one entry for each: None, or the names that messages use for
    its rows.
    """

    # A model may know a better start than a crash. It is given the problem, a ``WarmStart`` whose
    # ``x`` it moves in place, ``tol`` and a function that checks the clock. It returns a
    # ``WarmStart``, an ``Infeasibility`` to check, or None.
    _own_start: Callable[["Problem", Any, float, Callable[[], None]], Any] | None = None

    def __init__(
        self,
        network: Network,
        objective: Quadratic | Objective,
        constraints: Iterable[LinearConstraint | NonlinearConstraint] = (),
        row_names: Sequence[Sequence[object] | None] | None = None,
    ) -> None:
        if isinstance(constraints, LinearConstraint | NonlinearConstraint):
            constraints = [constraints]
        self.network, self.objective, self.constraints = network, objective, tuple(constraints)
        self.row_names = (None,) * len(self.constraints) if row_names is None else tuple(row_names)
        self._check()

    def _check(self) -> None:
        """Each solve calls this again, since SciPy's constraint objects can be changed."""
        network, objective = self.network, self.objective
        if not isinstance(network, Network):
            raise TypeError(f"network must be a Network, not {type(network).__name__}")
        if not isinstance(objective, Quadratic | Objective):
            raise TypeError(
                f"objective must be a Quadratic or an Objective, not {type(objective).__name__}"
            )
        if isinstance(objective, Quadratic) and len(objective.cost) != network.n_arcs:
            raise ValueError(f"cost has {len(objective.cost)} entries for {network.n_arcs} arcs")
        if len(self.row_names) != len(self.constraints):
            raise ValueError("row_names must have one entry for each constraint object")
        for number, each in enumerate(self.constraints):
            if not isinstance(each, LinearConstraint | NonlinearConstraint):
                raise TypeError(
                    f"constraint {number} must be a LinearConstraint or a NonlinearConstraint, "
                    f"not {type(each).__name__}"
                )
            if isinstance(each, LinearConstraint) and each.A.shape[-1] != network.n_arcs:
                raise ValueError(
                    f"constraint {number} has {each.A.shape[-1]} columns for {network.n_arcs} arcs"
                )

    @property
    def is_linearly_constrained(self) -> bool:
        """Whether ASA alone can solve it."""
        return all(isinstance(each, LinearConstraint) for each in self.constraints)

    def row_name(self, constraint: int, row: int) -> str:
        """The name of a side row, or ``constraint 0 row 3`` where none was given."""
        names = self.row_names[constraint]
        return f"constraint {constraint} row {row}" if names is None else str(names[row])
