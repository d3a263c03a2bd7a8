"""The solvers as a method of ``scipy.optimize.minimize``."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

from nnclib._interfaces.network_rows import find_network_rows
from nnclib.models._rows import Names
from nnclib.network import Network
from nnclib.solvers import Objective, Options, Problem, Progress, Result, Status, solve
from nnclib.solvers._evaluation.differences import jacobian_by_differences

_CODES = {
    Status.OPTIMAL: 0,
    Status.ITERATION_LIMIT: 1,
    Status.TIME_LIMIT: 1,
    Status.INFEASIBLE: 2,
    Status.LOCALLY_INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
    Status.STALLED: 4,
    Status.INTERRUPTED: 99,
}
"""The codes of SciPy's ``linprog``, and ``minimize``'s own for a callback that stops it."""

_STOPPED = "The callback ended the solve."
_SCIPY_NAMES = {"maxiter": "max_iterations", "disp": "verbose"}


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as ``method`` to ``scipy.optimize.minimize``.

    Equations of a ``LinearConstraint`` that state conservation of flow, at any scale or sign,
    become the network. Every other row is a side constraint. ``options`` takes ``maxiter``,
    ``disp`` and the fields of ``Options``.

    Besides SciPy's usual fields, the result has ``termination`` (a ``Status``),
    ``constraint_prices`` (one array a constraint), ``reduced_costs`` and ``network_rows``.

    >>> import scipy.optimize
    >>> balance = LinearConstraint([[1, 1]], 3, 3)
    >>> result = scipy.optimize.minimize(
    ...     lambda x: x[0] ** 2 + 2 * x[1] ** 2, [0, 0], method=minimize, constraints=balance
    ... )
    >>> result.x.round(4), result.network_rows
    (array([2., 1.]), 1)
    """
    start = np.atleast_1d(x0)
    if jac is True:
        raise ValueError("jac=True needs scipy.optimize.minimize(..., method=nnclib.minimize)")
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    given = [*map(partial(_modern, len(start)), count(), constraints or ())]
    objective = Objective(*(_bind(each, args) for each in (fun, jac, hess, hessp)))
    split = _Split(given, len(start))
    problem = split.problem(objective, *_limits(bounds, len(start)))
    reporter = None if callback is None else _Reporter(callback, given)
    result = solve(problem, _options(options, reporter), x0=start)
    if reporter is not None:
        result = reporter.finish(result)
    gradient, more_fun, more_jac = _gradient(objective, problem.network, result.x)
    violation = _violation(given, result.x)
    prices = split.prices(result)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        jac=gradient,
        success=result.success,
        status=_CODES[result.status],
        message=result.message,
        nit=result.major_iterations,
        nfev=result.evaluations.fun + more_fun,
        njev=result.evaluations.jac + more_jac,
        nhev=result.evaluations.hess,
        maxcv=violation,
        constr_violation=violation,
        termination=result.status,
        constraint_prices=prices,
        reduced_costs=result.reduced_costs,
        network_rows=problem.network.n_nodes,
    )


class _Split:
    """The user's constraints, with the network rows taken out of the linear ones."""

    def __init__(self, constraints: list[Any], n_variables: int) -> None:
        self._constraints = constraints
        self._linear = [n for n, c in enumerate(constraints) if isinstance(c, LinearConstraint)]
        linear = [constraints[number] for number in self._linear]
        blocks = [sp.csr_array(each.A, dtype=float) for each in linear]
        self._starts = np.cumsum([0] + [block.shape[0] for block in blocks])
        self._matrix = sp.vstack([sp.csr_array((0, n_variables)), *blocks], format="csr")
        self._matrix.sum_duplicates()
        self._matrix.eliminate_zeros()
        self._lower = np.concatenate([[], *(each.lb for each in linear)])
        self._upper = np.concatenate([[], *(each.ub for each in linear)])
        is_equation = (self._lower == self._upper) & np.isfinite(self._lower)
        self._found = find_network_rows(self._matrix, is_equation)
        self._side = np.setdiff1d(np.arange(len(self._lower)), self._found.rows)

    def problem(self, objective: Objective, lower: Any, upper: Any) -> Problem:
        (rows, scale, tail, head), side = self._found, self._side
        variables = Names(len(tail), "x[{}]".format)
        supply = scale * self._lower[rows]
        network = Network(tail, head, supply, lower, upper, self._names(rows), variables)
        # Each constraint keeps its place, so that messages number them as the user does.
        constraints = list(self._constraints)
        names: list[Names | None] = [None] * len(constraints)
        for number, left in zip(self._linear, self._by_constraint(side), strict=True):
            bounds = self._lower[left], self._upper[left]
            constraints[number] = LinearConstraint(self._matrix[left], *bounds)
            names[number] = self._names(left)
        return Problem(network, objective, constraints, names)

    def prices(self, result: Result) -> list[NDArray[np.float64]]:
        prices, stacked = list(result.constraint_prices), np.zeros(len(self._lower))
        stacked[self._found.rows] = self._found.scale * result.node_prices
        stacked[self._side] = np.concatenate([[], *(prices[number] for number in self._linear)])
        for place, number in enumerate(self._linear):
            prices[number] = stacked[self._starts[place] : self._starts[place + 1]]
        return prices

    def _by_constraint(self, rows: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        return np.split(rows, np.searchsorted(rows, self._starts))[1:-1]

    def _names(self, rows: NDArray[np.int64]) -> Names:
        place = np.searchsorted(self._starts, rows, side="right") - 1
        row = rows - self._starts[place]
        return Names(len(rows), lambda i: f"constraint {self._linear[place[i]]} row {row[i]}")


def _bind(function: Any, args: Any) -> Any:
    """The function with its extra arguments, or None for a scheme such as '2-point'."""
    extra = args if isinstance(args, tuple) else (args,)
    return (lambda *leading: function(*leading, *extra)) if callable(function) else None


def _modern(n_variables: int, number: int, constraint: Any) -> Any:
    """A constraint as one of SciPy's classes."""
    if isinstance(constraint, LinearConstraint) and constraint.A.shape[1] != n_variables:
        columns = constraint.A.shape[1]
        raise ValueError(f"constraint {number} has {columns} columns for {n_variables} variables")
    if np.any(getattr(constraint, "keep_feasible", False)):
        cause = "keep_feasible is ignored, since only bounds hold at every evaluation"
        warnings.warn(f"constraint {number}: {cause}", OptimizeWarning, 4)
    if not isinstance(constraint, Mapping):
        return constraint
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(f"constraint {number} needs a 'type' of 'eq' or 'ineq', and a 'fun'")
    fun, jac = (
        _bind(constraint.get(key), tuple(constraint.get("args", ()))) for key in ("fun", "jac")
    )
    return NonlinearConstraint(fun, 0.0, 0.0 if kind == "eq" else np.inf, jac=jac or "2-point")


def _limits(bounds: Any, n_variables: int) -> tuple[Any, Any]:
    if isinstance(bounds, Bounds):
        lower, upper = bounds.lb, bounds.ub
    elif bounds is None or not (bounds := [tuple(pair) for pair in bounds]):
        return -np.inf, np.inf
    else:
        lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in bounds]
        upper = [np.inf if high is None else np.asarray(high).item() for _, high in bounds]
    if len(lower) not in (1, n_variables):
        raise ValueError(f"bounds has {len(lower)} entries for {n_variables} variables")
    return np.broadcast_to(lower, n_variables), np.broadcast_to(upper, n_variables)


def _options(given: dict[str, Any], callback: Callable[..., Any] | None) -> Options:
    known = {field.name for field in fields(Options)}
    named = {_SCIPY_NAMES.get(name, name): v for name, v in given.items() if v is not None}
    if isinstance(limit := named.get("max_iterations"), float) and limit.is_integer():
        named["max_iterations"] = int(limit)
    if unknown := sorted(named.keys() - known):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)
    settings = {name: value for name, value in named.items() if name in known}
    return Options(**settings, callback=callback)


class _Reporter:
    """Calls a SciPy callback once for each major iteration, where the solver logs at will."""

    def __init__(self, callback: Callable[..., Any], constraints: list[Any]) -> None:
        self._callback, self._constraints = callback, constraints
        self._nit, self._has_stopped = 0, False
        # SciPy tells its kinds of callback apart by their parameters.
        try:
            parameters = inspect.signature(callback).parameters
        except ValueError:  # some built-in methods do not say
            parameters = inspect.Signature().parameters
        required = [p for p in parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
        self._takes_state = sum(p.default is p.empty for p in required) == 2
        self._takes_result = set(parameters) == {"intermediate_result"}

    def __call__(self, progress: Progress) -> bool:
        if progress.x is not None and not np.isnan(progress.fun):
            self._report_up_to(progress.major_iterations, progress.x, progress.fun)
        return self._has_stopped

    def finish(self, result: Result) -> Result:
        """Report the iterations that ended without a line in the log, and heed a stop there."""
        self._report_up_to(result.major_iterations, result.x, result.fun)
        if not self._has_stopped:
            return result
        if result.status != Status.INTERRUPTED:
            result = replace(result, status=Status.INTERRUPTED, message=_STOPPED)
        return replace(result, major_iterations=self._nit)

    def _report_up_to(self, nit: int, x: NDArray[np.float64], fun: float) -> None:
        while self._nit < nit and not self._has_stopped:
            self._nit += 1
            try:
                self._has_stopped = self._asks_to_stop(x.copy(), fun)
            except StopIteration:
                self._has_stopped = True

    def _asks_to_stop(self, x: NDArray[np.float64], fun: float) -> bool:
        if not (self._takes_result or self._takes_state):
            self._callback(x)
            return False
        violation = _violation(self._constraints, x)
        state = OptimizeResult(x=x, fun=fun, nit=self._nit, constr_violation=violation)
        if self._takes_result:
            self._callback(intermediate_result=state)
            return False
        return bool(self._callback(x, state))


def _gradient(
    objective: Objective, network: Network, x: NDArray[np.float64]
) -> tuple[NDArray[np.float64], int, int]:
    """The gradient at ``x``, and the calls of ``fun`` and of ``jac`` that it took."""
    if objective.jac is not None:
        return np.array(objective.jac(x.copy()), dtype=float).ravel(), 0, 1
    calls = count()

    def value(point: NDArray[np.float64]) -> NDArray[np.float64]:
        next(calls)
        return np.array(objective.fun(point.copy()), dtype=float).ravel()

    row = jacobian_by_differences(value, x, network.lower, network.upper, np.maximum(abs(x), 1.0))
    return row.toarray().ravel(), next(calls), 0


def _violation(constraints: list[Any], x: NDArray[np.float64]) -> float:
    """The most by which any row misses its bounds."""
    misses = [np.zeros(1)]
    for each in constraints:
        value = np.ravel(each.A @ x if isinstance(each, LinearConstraint) else each.fun(x.copy()))
        misses += [each.lb - value, value - each.ub]
    return float(np.concatenate(misses).max())
