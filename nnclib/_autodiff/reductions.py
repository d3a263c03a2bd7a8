"""NumPy's sums, means, extremes and norms of traced arrays."""

import itertools
from typing import Any

import numpy as np

from nnclib._autodiff.contractions import add_up, gather_axes, scatter
from nnclib._autodiff.sweeps import LINEAR, PRODUCT
from nnclib._autodiff.traced import Recording, Rule, Traced, by_name, holds_traced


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
    graph: Recording,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    where: Any = True,
) -> Traced:
    total = _sum(graph, a, axis, keepdims=keepdims, where=where)
    if where is True:
        return total * (total.size / a.size)
    return total / np.broadcast_to(where, a.shape).sum(axis, keepdims=keepdims)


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


def _along_first(rule: Rule) -> Rule:
    return lambda graph, a, axis=0, **named: rule(graph, a, axis, **named)


def _cumulative_sum(
    graph: Recording, x: Any, *, axis: Any = None, include_initial: bool = False
) -> Any:
    sums = np.cumsum(x, axis)
    return np.insert(sums, 0, 0.0, axis) if include_initial else sums


def _logsumexp(graph: Recording, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    # The shift keeps the powers finite. As a step function it leaves the derivatives alone.
    shift = np.floor(_max(graph, a, axis, keepdims=True))
    result = np.log(_sum(graph, np.exp(a - shift), axis, keepdims=True)) + shift
    return result if keepdims else result.squeeze(axis)[()]


FUNCTIONS = by_name(
    {
        "sum": _sum,
        "prod": _prod,
        "max amax": _max,
        "min amin": _min,
        "ptp": lambda *args, **named: _max(*args, **named) - _min(*args, **named),
        "any": lambda graph, a, *args, **named: _sum(graph, a != 0, *args, **named) > 0.5,
        "all": lambda graph, a, *args, **named: _sum(graph, a == 0, *args, **named) < 0.5,
        "mean": _mean,
        "average": _average,
        "var": _var,
        "std": lambda *args, **named: np.sqrt(_var(*args, **named)),
        "norm": _norm,
        "vector_norm": lambda graph, x, ord=2, axis=None, keepdims=False: _norm(
            graph, x.ravel() if axis is None else x, ord, axis, keepdims
        ),
        "trace": lambda _, a, *args, **named: np.diagonal(a, *args, **named).sum(-1),
        "logsumexp": _logsumexp,
        "softmax": lambda graph, x, axis=None: np.exp(
            x - _logsumexp(graph, x, axis, keepdims=True)
        ),
        "cumsum": _accumulating(LINEAR),
        "cumprod": _accumulating(PRODUCT),
        "cumulative_sum": _cumulative_sum,
        "bincount": _bincount,
        "add.reduce": _along_first(_sum),
        "multiply.reduce": _along_first(_prod),
        "maximum.reduce": _along_first(_max),
        "minimum.reduce": _along_first(_min),
        "add.accumulate": _along_first(_accumulating(LINEAR)),
        "multiply.accumulate": _along_first(_accumulating(PRODUCT)),
        "add.at": _add_at,
        "subtract.at": lambda graph, a, indices, b: _add_at(graph, a, indices, -graph.operand(b)),
        "add.reduceat": _add_reduceat,
    }
)
