"""NumPy's array functions on traced arrays. A rule takes the graph, then NumPy's own arguments."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from nnclib._autodiff import contractions, ufuncs
from nnclib._autodiff.contractions import add_up, gather_axes, inner, scatter
from nnclib._autodiff.graph import ZERO
from nnclib._autodiff.sweeps import LINEAR, PRODUCT
from nnclib._autodiff.traced import Recording, Traced, holds_traced

Rule = Callable[..., Any]


def _wrapped(graph: Recording, nodes: Any) -> Any:
    if isinstance(nodes, list | tuple):
        return type(nodes)(Traced(graph, each) for each in nodes)
    return Traced(graph, nodes)


def _rearranging(function: Any, *data: int | str) -> Rule:
    """A function that only moves elements, which are in the arguments ``data``."""

    def rule(graph: Recording, *args: Any, **keywords: Any) -> Any:
        def nodes(key: int | str, given: Any) -> Any:
            if key in data:
                return graph.nodes(given)
            if holds_traced(given):
                graph.refuse(f"np.{function.__name__} with a traced argument {key}")
            return given

        named = {key: nodes(key, each) for key, each in keywords.items()}
        return _wrapped(graph, function(*itertools.starmap(nodes, enumerate(args)), **named))

    return rule


def _joining(function: Any) -> Rule:
    def rule(graph: Recording, arrays: Any, *args: Any, dtype: Any = None, **keywords: Any) -> Any:
        return Traced(graph, function([graph.nodes(each) for each in arrays], *args, **keywords))

    return rule


def _each(function: Any) -> Rule:
    return lambda graph, *arrays, **named: _wrapped(
        graph, function(*map(graph.nodes, arrays), **named)
    )


def _pad(graph: Recording, array: Any, pad_width: Any, mode: str = "constant", **named: Any) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or "reflect_type" in named:
        graph.refuse(f"np.pad with mode {mode!r}")
    named = {key: graph.nodes(each) for key, each in named.items()}
    return Traced(graph, np.pad(graph.nodes(array), pad_width, mode, **named))  # type: ignore[call-overload]


def _full(graph: Recording, shape: Any, fill_value: Any, dtype: Any = None, **_: Any) -> Any:
    if dtype is not None and np.dtype(dtype).kind not in "fO":
        return np.full(shape, fill_value, dtype)
    is_zero = isinstance(fill_value, float | int) and fill_value == 0
    return Traced(graph, np.full(shape, ZERO if is_zero else graph.nodes(fill_value)))


def _full_like(
    graph: Recording, a: Any, fill_value: Any, dtype: Any = None, shape: Any = None, **_: Any
) -> Any:
    return _full(graph, np.shape(a) if shape is None else shape, fill_value, dtype)


def _filled(rule: Rule, value: float) -> Rule:
    return lambda graph, like, *args, **named: rule(graph, like, value, *args, **named)


def _array(
    graph: Recording, given: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, **_: Any
) -> Traced:
    array = graph.traced(given)
    array.require_floats(dtype)
    return Traced(graph, np.array(array.nodes, copy=copy or None, ndmin=ndmin), array.is_flag)


def _as_array(graph: Recording, *args: Any, copy: Any = None, **named: Any) -> Traced:
    return _array(graph, *args, copy=copy, **named)


def _reducing(along_last: Rule, neutral: float) -> Rule:
    def rule(
        graph: Recording,
        a: Any,
        axis: Any = None,
        dtype: Any = None,
        *,
        keepdims: bool = False,
        where: Any = True,
        initial: Any = None,
    ) -> Traced:
        a = graph.traced(a if where is True else np.where(where, a, neutral))
        nodes, kept = gather_axes(a.nodes, axis)
        if initial is not None or not nodes.shape[-1]:
            first = graph.nodes(neutral if initial is None else initial)
            nodes = np.insert(nodes, 0, first, axis=-1)
        result = along_last(graph, nodes)
        return result.reshape(kept) if keepdims else result

    return rule


def _pairwise(combine: Any) -> Rule:
    """A reduction as a balanced tree, in as few array operations as it has levels."""

    def along_last(graph: Recording, nodes: Any) -> Traced:
        while (half := nodes.shape[-1] // 2) > 0:
            one, other = nodes[..., :half], nodes[..., half : 2 * half]
            paired = combine(Traced(graph, one), Traced(graph, other)).nodes
            nodes = np.concatenate([paired, nodes[..., 2 * half :]], axis=-1)
        return Traced(graph, nodes[..., 0][()])

    return along_last


_sum, _prod = _reducing(add_up, 0.0), _reducing(_pairwise(np.multiply), 1.0)
_max, _min = _reducing(_pairwise(np.maximum), -np.inf), _reducing(_pairwise(np.minimum), np.inf)


def _mean(
    graph: Recording, a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False
) -> Traced:
    total = _sum(graph, a, axis, keepdims=keepdims)
    return total * (total.size / a.size)


def _average(
    graph: Recording, a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False
) -> Traced:
    if weights is None:
        return _mean(graph, a, axis, keepdims=keepdims)
    a, weights = graph.operand(a), graph.operand(weights)
    if weights.shape != a.shape:
        weights = np.moveaxis(weights.reshape(-1, *[1] * (a.ndim - 1)), 0, axis)
    return (a * weights).sum(axis, keepdims=keepdims) / weights.sum(axis, keepdims=keepdims)


def _var(
    graph: Recording, a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False
) -> Traced:
    total = _sum(graph, (a - _mean(graph, a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (a.size / total.size - ddof)


def _norm(
    graph: Recording, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False
) -> Any:
    is_matrix = np.size(axis) == 2 or (axis is None and x.ndim == 2)
    if ord in (None, "fro") or (ord == 2 and not is_matrix):
        return np.sqrt(_sum(graph, x**2, axis, keepdims=keepdims))
    if is_matrix or ord == 0:
        graph.refuse(f"np.linalg.norm with ord={ord!r}")
    if np.isinf(ord):
        return (_max if ord > 0 else _min)(graph, abs(x), axis, keepdims=keepdims)
    return _sum(graph, abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _accumulating(op: int) -> Rule:
    def rule(graph: Recording, a: Any, axis: Any = None, dtype: Any = None) -> Traced:
        terms = a.nodes.ravel() if axis is None else np.moveaxis(a.nodes, axis, 0)
        # The nodes are added in one block, so each can name the one before it in advance.
        result, rest = terms.copy(), terms[1:]
        result[1:] = graph.next_node + np.arange(rest.size).reshape(rest.shape)
        graph.apply(op, 0.0, [result[:-1], rest])
        return Traced(graph, np.moveaxis(result, 0, axis or 0))

    return rule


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


def _bincount(graph: Recording, x: Any, weights: Any = None, minlength: int = 0) -> Traced:
    if holds_traced(x):
        graph.refuse("np.bincount of bins that depend on the values")
    if np.shape(x) != np.shape(weights):
        raise ValueError("np.bincount needs one weight for each entry")
    return scatter(graph, np.asarray(x), graph.nodes(weights), minlength)


def _add_at(graph: Recording, a: Any, indices: Any, b: Any) -> None:
    if type(a) is not Traced:
        a[indices] = b  # refused, as any assignment to a plain array is
    places = np.arange(a.size).reshape(a.shape)[indices]
    nodes = np.broadcast_to(graph.nodes(b), places.shape)
    a += scatter(graph, places.ravel(), nodes.ravel(), a.size).reshape(a.shape)


def _add_reduceat(graph: Recording, a: Any, indices: Any, axis: int = 0) -> Any:
    a = np.moveaxis(a, axis, 0)
    spans = itertools.pairwise([*indices, len(a)])
    return np.stack([a[first : max(last, first + 1)].sum(0) for first, last in spans], axis)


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


def _along_first(rule: Rule) -> Rule:
    return lambda graph, a, axis=0, **named: rule(graph, a, axis, **named)


_RULES: dict[str, Rule] = {
    "shape": lambda _, a: a.shape,
    "ndim": lambda _, a: a.ndim,
    "size": lambda _, a, axis=None: np.size(a.nodes, axis),
    "real": lambda _, a: a,
    "astype": lambda _, a, dtype, **named: a.astype(dtype),
    "iscomplexobj": lambda _, a: False,
    "array": _array,
    "asarray asanyarray ascontiguousarray": _as_array,
    "full": _full,
    "zeros empty": _filled(_full, 0.0),
    "ones": _filled(_full, 1.0),
    "full_like": _full_like,
    "zeros_like empty_like": _filled(_full_like, 0.0),
    "ones_like": _filled(_full_like, 1.0),
    "append": _rearranging(np.append, 0, 1, "arr", "values"),
    "insert": _rearranging(np.insert, 0, 2, "arr", "values"),
    "pad": _pad,
    "sum": _sum,
    "prod": _prod,
    "max amax": _max,
    "min amin": _min,
    "mean": _mean,
    "average": _average,
    "var": _var,
    "std": lambda *args, **named: np.sqrt(_var(*args, **named)),
    "norm": _norm,
    "vector_norm": lambda graph, x, ord=2, axis=None, keepdims=False: _norm(
        graph, x.ravel() if axis is None else x, ord, axis, keepdims
    ),
    "trace": lambda _, a, *args, **named: np.diagonal(a, *args, **named).sum(-1),
    "cumsum": _accumulating(LINEAR),
    "cumprod": _accumulating(PRODUCT),
    "diff": _diff,
    "ediff1d": lambda graph, a: _diff(graph, a.ravel()),
    "trapezoid trapz": _trapezoid,
    "bincount": _bincount,
    "vander": _vander,
    "polyval": _polyval,
    "polynomial.polyval2d polynomial.polyval3d": _polyval_nd,
    "interp": _interp,
    "clip": _clip,
    "where": _where,
    "select": _select,
    "dot": contractions.dot,
    "vdot": lambda graph, a, b: contractions.dot(graph, np.ravel(a), np.ravel(b)),
    "inner": lambda graph, a, b: contractions.tensordot(graph, a, b, (-1, -1)),
    "outer": lambda graph, a, b: graph.operand(a).reshape(-1, 1) * graph.operand(b).ravel(),
    "tensordot": contractions.tensordot,
    "einsum": contractions.einsum,
    "convolve": contractions.convolve,
    "kron": _kron,
    "add.reduce": _along_first(_sum),
    "multiply.reduce": _along_first(_prod),
    "maximum.reduce": _along_first(_max),
    "minimum.reduce": _along_first(_min),
    "add.accumulate": _along_first(_accumulating(LINEAR)),
    "multiply.accumulate": _along_first(_accumulating(PRODUCT)),
    "add.at": _add_at,
    "subtract.at": lambda graph, a, indices, b: _add_at(graph, a, indices, -graph.operand(b)),
    "add.reduceat": _add_reduceat,
    "add.outer": _outer(np.add),
    "subtract.outer": _outer(np.subtract),
    "multiply.outer": _outer(np.multiply),
}
_MOVING = (
    "reshape ravel transpose swapaxes moveaxis squeeze expand_dims flip fliplr flipud roll rot90 "
    "tile repeat take take_along_axis compress delete broadcast_to copy diag diagonal diagflat "
    "triu tril split array_split hsplit vsplit resize"
)
_JOINING = "concatenate stack hstack vstack dstack column_stack"
_EACH = "atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid"

FUNCTIONS = {name: rule for names, rule in _RULES.items() for name in names.split()}
FUNCTIONS |= {name: _rearranging(getattr(np, name), 0) for name in _MOVING.split()}
FUNCTIONS |= {name: _joining(getattr(np, name)) for name in _JOINING.split()}
FUNCTIONS |= {name: _each(getattr(np, name)) for name in _EACH.split()}
FUNCTIONS["sliding_window_view"] = _rearranging(np.lib.stride_tricks.sliding_window_view, 0)
