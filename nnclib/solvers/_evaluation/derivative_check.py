"""Comparing the user's derivatives with finite differences."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from nnclib._checks import Floats, as_floats
from nnclib.solvers._evaluation.callbacks import SmoothFunction
from nnclib.solvers._evaluation.differences import CENTRAL_STEP, EPSILON, Differences
from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._problem import Problem


@dataclass(frozen=True)
class WrongDerivative:
    """An entry that differences do not confirm. ``str`` of it names the row and the arcs."""

    function: str
    """``objective``, or ``constraint 1``."""
    derivative: str
    """``jac`` or ``hess``."""
    entry: tuple[int, ...]
    given: float
    estimated: float
    description: str

    def __str__(self) -> str:
        return self.description


def check_derivatives(problem: Problem, x: ArrayLike, tol: float = 1e-4) -> list[WrongDerivative]:
    """The entries of ``jac``, ``hess`` and ``hessp`` that are wrong at ``x``, worst first.

    ``x`` is moved within the bounds, and so are the differences. A constraint's Hessian is checked
    with weights of ``1 + sin(row) / 2``.
    A Hessian is checked against the first derivatives, and only once those are right.

    >>> from nnclib import Network, Objective, Problem
    >>> objective = Objective(lambda x: x[0] * x[1], jac=lambda x: [x[1], 2 * x[0]])
    >>> print(*check_derivatives(Problem(Network([-1, -1], [-1, -1], []), objective), [3, 4]))
    objective: jac[1] (arc 1) is 6, but differences give 3
    """
    with np.errstate(all="ignore"):
        functions = Functions(problem, as_floats("x", x, problem.network.n_arcs), lambda: None)
        found = (
            []
            if functions.objective is None
            else [*_check(functions, functions.objective, -1, tol)]
        )
        for function, span in functions.nonlinear:
            found += _check(functions, function, span.start, tol)
    return sorted(
        found, key=lambda each: -np.nan_to_num(abs(each.given - each.estimated), nan=np.inf)
    )


def _check(
    functions: Functions, function: SmoothFunction, first_row: int, tol: float
) -> Iterator[WrongDerivative]:
    x, domain, arc_name = functions.start.x, functions.domain, functions.problem.network.arc_name
    function.jacobian(x)
    if domain.singular.any():
        x = domain.inset(x, 1e-2)  # differences cannot follow an infinite slope
    size = domain.size(x)

    def mismatches(
        fun: Callable[[Floats], Floats], given: sp.csr_array
    ) -> Iterator[tuple[int, int, float, float]]:
        differences = Differences(fun, domain.lower, domain.upper)
        estimated, coarse = (differences.jacobian(x, k * size).to_scipy() for k in (1, 4))
        magnitude = np.abs(fun(x)) + abs(estimated) @ size
        excess = (
            abs(given - estimated) - tol * abs(estimated) - 4 * abs(coarse - estimated)
        ).tocoo()
        noise = 16 * EPSILON * magnitude[excess.row] / (CENTRAL_STEP * size[excess.col])
        wrong = ~(excess.data <= noise) & (domain.lower < domain.upper)[excess.col]
        for row, column in zip(excess.row[wrong].tolist(), excess.col[wrong].tolist(), strict=True):
            yield row, column, float(given[row, column]), float(estimated[row, column])

    def report(
        derivative: str, entry: tuple[int, ...], names: str, given: float, estimated: float
    ) -> WrongDerivative:
        text = f"{function.name}: {derivative}{list(entry)} ({names}) is {given:.6g}"
        text += f", but differences give {estimated:.6g}"
        return WrongDerivative(function.name, derivative, entry, given, estimated, text)

    if function.is_differenced:
        return
    wrong_slopes = list(mismatches(function.value, function.jacobian(x).to_scipy()))
    for row, arc, *values in wrong_slopes:
        if first_row < 0:
            yield report("jac", (arc,), arc_name(arc), *values)
        else:
            names = f"{functions.row_name(first_row + row)}; {arc_name(arc)}"
            yield report("jac", (row, arc), names, *values)
    if wrong_slopes or not function.has_hessian:
        return
    weights = 1 + np.sin(np.arange(function.size)) / 2
    hessian = function.raw_hessian(x, weights).to_scipy()
    for one, other, *values in mismatches(
        lambda at: function.weighted_gradient(at, weights), hessian
    ):
        yield report("hess", (one, other), f"{arc_name(one)}; {arc_name(other)}", *values)
