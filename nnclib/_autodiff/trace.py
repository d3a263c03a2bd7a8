"""From a NumPy function to its expression graph."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from nnclib._autodiff.constructors import with_traced_constructors
from nnclib._autodiff.derivatives import Derivatives
from nnclib._autodiff.graph import FIRST_VARIABLE, Expressions
from nnclib._autodiff.traced import KEEP_TRACED, REWRITE, Recording, Refusal, Traced
from nnclib._checks import Floats

# A trace and its function add in different orders. This is far above that rounding.
AGREEMENT = 1e-10

_UNKNOWN = f"make arrays of traced values with np.stack or np.array(..., like=x), or {REWRITE}"
_LIBRARIES = "numpy.", "scipy.", "pandas.", "nnclib._autodiff."


class TraceError(TypeError, ValueError):
    """What ``jac="auto"`` cannot follow. The message names the operation and a remedy."""


def trace(name: str, function: Callable[[Any], Any], n_variables: int) -> Expressions:
    """The graph of a function of a vector, from one call of it, or more if it fills arrays.

    The second call traces the arrays that the function makes, and the third those that it names.
    """
    try:
        return _record(name, function, Recording(n_variables))
    except TraceError:
        graph = Recording(n_variables)
    try:
        return _record(name, with_traced_constructors(function, graph), graph)
    except TraceError:
        if graph.refusal is None or KEEP_TRACED not in graph.refusal.args:
            raise
        graph = Recording(n_variables)
    return _record(name, with_traced_constructors(function, graph, traces_data=True), graph)


def _record(name: str, function: Callable[[Any], Any], graph: Recording) -> Expressions:
    try:
        result = function(Traced(graph, FIRST_VARIABLE + np.arange(graph.n_variables)))
        if graph.refusal:
            raise graph.refusal
        outputs = np.ravel(graph.nodes(result))
    except MemoryError:
        raise
    except Exception as error:
        cause = graph.refusal or error
        operation, remedy = cause.args if isinstance(cause, Refusal) else (repr(cause), _UNKNOWN)
        message = f'{name}: jac="auto" cannot trace {operation}{_place(error)}. Instead, {remedy}'
        raise TraceError(message) from error
    return graph.finish(outputs)


def _place(error: BaseException) -> str:
    """The line of the user's code that was running."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if not frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
            (entry,) = traceback.StackSummary.extract(iter([(frame, number)]))
            source = f" in `{entry.line}`" if entry.line else ""
            return f"{source} ({entry.filename}, line {number})"
    return ""


def require_agreement(name: str, derivatives: Derivatives, x: Floats, value: Floats) -> None:
    """Refuse a trace that does not give the function's own ``value`` at ``x``."""
    derivatives.move_to(x)
    traced = derivatives.value()
    if len(traced) != len(value):
        found = f"{len(traced)} values, but the function {len(value)}"
    else:
        room = AGREEMENT * np.fmax(derivatives.magnitude(), np.abs(value))
        wrong = np.isfinite(value) & ~(np.isfinite(traced) & (np.abs(traced - value) <= room))
        if not wrong.any():
            return
        row = wrong.argmax()
        found = f"{traced[row]:.12g} in row {row}, but the function {value[row]:.12g}"
    raise TraceError(
        f'{name}: the trace that jac="auto" made gives {found}. The function must depend on x '
        "alone: look for random numbers, kept state, a test of x's type, or a change in place to "
        "an array that is not made from x. Otherwise give jac yourself, or leave it out"
    )
