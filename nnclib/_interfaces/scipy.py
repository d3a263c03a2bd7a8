"""The solvers as a method of ``scipy.optimize.minimize``."""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

from nnclib._interfaces.network_rows import Split
from nnclib.network import Network
from nnclib.solvers import Objective, Options, Progress, Result, Status, solve
from nnclib.solvers._evaluation.callbacks import Domain, SmoothFunction
from nnclib.solvers._problem import is_auto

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
    ``disp`` and the fields of ``Options``. SciPy does not pass ``jac="auto"`` on, so
    ``options={"derivatives": "auto"}`` traces every function that has no ``jac``.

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
    if (derivatives := options.pop("derivatives", None)) is not None:
        if not is_auto(derivatives):
            raise ValueError(f'derivatives is {derivatives!r}, but must be "auto" or None')
        jac, given = jac if callable(jac) else "auto", [*map(_traced, given)]
    objective = Objective(*(_bind(each, args) for each in (fun, jac, hess, hessp)))
    split = Split(given, len(start))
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


def _bind(function: Any, args: Any) -> Any:
    """The function with its extra arguments, 'auto', or None for a scheme such as '2-point'."""
    if is_auto(function):
        return function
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


def _traced(constraint: Any) -> Any:
    if isinstance(constraint, NonlinearConstraint) and not callable(constraint.jac):
        constraint = copy.copy(constraint)
        constraint.jac = "auto"
    return constraint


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
    domain = Domain(network, lambda: None)
    function = SmoothFunction("objective", domain, objective.fun, objective.jac, None)
    function.size = 1
    with np.errstate(all="ignore"):
        gradient = function.gradient(x)
    gradient[function.unknown_slopes] = np.nan
    return gradient, function.n_values, function.n_jacobians


def _violation(constraints: list[Any], x: NDArray[np.float64]) -> float:
    """The most by which any row misses its bounds."""
    misses = [np.zeros(1)]
    for each in constraints:
        value = np.ravel(each.A @ x if isinstance(each, LinearConstraint) else each.fun(x.copy()))
        misses += [each.lb - value, value - each.ub]
    return float(np.concatenate(misses).max())
