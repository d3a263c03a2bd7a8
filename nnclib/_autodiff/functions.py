"""NumPy's differences, polynomials, choices and linear algebra of traced arrays."""

import functools
import operator
from typing import Any

import numpy as np

from nnclib._autodiff import contractions, ufuncs
from nnclib._autodiff.contractions import inner
from nnclib._autodiff.sweeps import PRODUCT
from nnclib._autodiff.traced import Recording, Rule, Traced, by_name, holds_traced


def _diff(
    graph: Recording, a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None
) -> Traced:
    nodes = graph.nodes(a)
    edge = list(nodes.shape)
    edge[axis] = 1
    parts = [graph.nodes(each) for each in (prepend, a, append) if each is not None]
    nodes = np.concatenate([part if part.ndim else np.full(edge, part) for part in parts], axis)
    result: Any = Traced(graph, np.moveaxis(nodes, axis, 0))
    for _ in range(n):
        result = result[1:] - result[:-1]
    return np.moveaxis(result, 0, axis)


def _trapezoid(graph: Recording, y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(graph.operand(y), axis, -1)
    if x is not None:
        x = graph.operand(x)
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    return ((y[..., 1:] + y[..., :-1]) * dx).sum(-1) / 2


def _vander(graph: Recording, x: Any, N: int | None = None, increasing: bool = False) -> Traced:
    nodes = np.empty((len(x), len(x) if N is None else N), np.int64)
    nodes[:, :1], nodes[:, 1:2] = graph.nodes(1.0), x.nodes[:, None]
    for power in range(2, nodes.shape[1]):
        nodes[:, power] = graph.apply(PRODUCT, 0.0, [nodes[:, power - 1], x.nodes])
    return Traced(graph, nodes if increasing else nodes[:, ::-1])


def _polyval(graph: Recording, p: Any, x: Any) -> Any:
    p, x = graph.operand(p), graph.operand(x)
    value = np.zeros(x.shape)
    for coefficient in p:
        value = value * x + coefficient
    return value


def _polyval_nd(graph: Recording, *args: Any) -> Any:
    """``np.polynomial.polynomial.polyval2d`` and its like, whose powers increase."""
    x, *others, table = map(graph.operand, args)
    rows = [_polyval_nd(graph, *others, row) if others else row for row in table[::-1]]
    return _polyval(graph, rows, x)


def _interp(graph: Recording, x: Any, xp: Any, fp: Any) -> Any:
    x, xp, fp = map(graph.operand, (x, xp, fp))
    along = np.clip(x[..., None], xp[:-1], xp[1:]) - xp[:-1]
    # At an inner knot only the piece to its right may have a slope.
    along = np.where(x[..., None] >= np.append(xp[1:-1], np.inf), np.diff(xp), along)
    return fp[0] + inner(graph, graph.traced(along), np.diff(fp) / np.diff(xp))


def _clip(graph: Recording, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if named:
        graph.refuse(f"np.clip with {', '.join(named)}")
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _where(graph: Recording, condition: Any, *choices: Any) -> Traced:
    if not choices:
        graph.refuse("np.where with one argument", "give it both choices: np.where(c, a, b)")
    return ufuncs.where(graph, condition, *choices)


def _select(graph: Recording, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


def _kron(graph: Recording, a: Any, b: Any) -> Any:
    a, b = graph.operand(a), graph.operand(b)
    places = np.arange(a.size).reshape(a.shape), np.arange(b.size).reshape(b.shape)
    left, right = np.ones(a.shape, int), np.ones(b.shape, int)
    return a.ravel()[np.kron(places[0], right)] * b.ravel()[np.kron(left, places[1])]


def _outer(ufunc: np.ufunc) -> Rule:
    def rule(graph: Recording, a: Any, b: Any) -> Any:
        a, b = graph.operand(a), graph.operand(b)
        return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)

    return rule


def _piecewise(graph: Recording, x: Any, condlist: Any, funclist: Any) -> Any:
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    pieces = [each(x) if callable(each) else each for each in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return _select(graph, conditions[::-1], pieces[::-1], default)  # the last that holds wins


def _gradient(graph: Recording, f: Any, spacing: Any = 1.0, *, axis: Any = None) -> Any:
    if np.ndim(spacing) or np.ndim(axis) or (axis is None and f.ndim > 1):
        graph.refuse("np.gradient with uneven spacing or several axes", "use np.diff")
    f = np.moveaxis(f, axis or 0, 0)
    changes = np.concatenate([f[1:2] - f[:1], (f[2:] - f[:-2]) / 2, f[-1:] - f[-2:-1]])
    return np.moveaxis(changes / spacing, 0, axis or 0)


def _linspace(graph: Recording, start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start)


def _solve(graph: Recording, a: Any, b: Any) -> Any:
    if holds_traced(a := graph.plain(graph.operand(a))):
        graph.refuse("np.linalg.solve with a matrix that depends on x", "state it as constraints")
    return np.linalg.inv(a) @ graph.traced(b)


def _apply_along_axis(graph: Recording, func1d: Any, axis: int, arr: Any, *args: Any) -> Traced:
    def on_nodes(nodes: Any) -> Any:
        return graph.nodes(func1d(Traced(graph, nodes), *args))

    return Traced(graph, np.apply_along_axis(on_nodes, axis, arr.nodes))


FUNCTIONS = by_name(
    {
        "diff": _diff,
        "ediff1d": lambda graph, a: _diff(graph, a.ravel()),
        "gradient": _gradient,
        "trapezoid trapz": _trapezoid,
        "linspace": _linspace,
        "vander": _vander,
        "polyval": _polyval,
        "polynomial.polyval2d polynomial.polyval3d": _polyval_nd,
        "interp": _interp,
        "clip": _clip,
        "where": _where,
        "select": _select,
        "piecewise": _piecewise,
        "apply_along_axis": _apply_along_axis,
        "dot": contractions.dot,
        "vdot": lambda graph, a, b: contractions.dot(graph, np.ravel(a), np.ravel(b)),
        "multi_dot": lambda _, arrays: functools.reduce(operator.matmul, arrays),
        "inner": lambda graph, a, b: contractions.tensordot(graph, a, b, (-1, -1)),
        "outer": lambda graph, a, b: graph.operand(a).reshape(-1, 1) * graph.operand(b).ravel(),
        "tensordot": contractions.tensordot,
        "einsum": contractions.einsum,
        "matmul": lambda _, a, b: np.matmul(a, b),
        "vecdot": lambda _, a, b: np.vecdot(a, b),
        "convolve": contractions.convolve,
        "kron": _kron,
        "solve": _solve,
        "add.outer": _outer(np.add),
        "subtract.outer": _outer(np.subtract),
        "multiply.outer": _outer(np.multiply),
    }
)
