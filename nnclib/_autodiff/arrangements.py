"""NumPy's functions that make arrays or move their elements, applied to the nodes' numbers.

A rule takes the graph, and then NumPy's own arguments.
"""

import itertools
from typing import Any

import numpy as np

from nnclib._autodiff.graph import ZERO
from nnclib._autodiff.traced import KEEP_TRACED, Recording, Rule, Traced, by_name, holds_traced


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


def _block(graph: Recording, arrays: Any) -> Traced:
    def nodes(given: Any) -> Any:
        return [*map(nodes, given)] if isinstance(given, list) else graph.nodes(given)

    return Traced(graph, np.block(nodes(arrays)))


def _choose(graph: Recording, a: Any, choices: Any) -> Traced:
    if holds_traced(a):
        graph.refuse("np.choose by the values", "use np.where or np.select")
    return Traced(graph, np.choose(a, [graph.nodes(each) for each in choices]))


def _writing(function: Any, place: int) -> Rule:
    """A function that stores its argument number ``place`` in its first."""

    def rule(graph: Recording, target: Any, *args: Any, **keywords: Any) -> None:
        if type(target) is not Traced:
            graph.refuse(f"np.{function.__name__} into a plain array", KEEP_TRACED)
        _rearranging(function, 0, place)(graph, target, *args, **keywords)

    return rule


_MOVING = (
    "reshape ravel transpose swapaxes moveaxis squeeze expand_dims flip fliplr flipud roll rot90 "
    "tile repeat take take_along_axis compress delete broadcast_to copy diag diagonal diagflat "
    "triu tril split array_split hsplit vsplit resize matrix_transpose"
)
_JOINING = "concatenate stack hstack vstack dstack column_stack"
_EACH = "atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid"

FUNCTIONS = by_name(
    {
        **{name: _rearranging(getattr(np, name), 0) for name in _MOVING.split()},
        **{name: _joining(getattr(np, name)) for name in _JOINING.split()},
        **{name: _each(getattr(np, name)) for name in _EACH.split()},
        "sliding_window_view": _rearranging(np.lib.stride_tricks.sliding_window_view, 0),
        "append": _rearranging(np.append, 0, 1, "arr", "values"),
        "insert": _rearranging(np.insert, 0, 2, "arr", "values"),
        "unstack": lambda _, x, axis=0: tuple(np.moveaxis(x, axis, 0)),
        "pad": _pad,
        "block": _block,
        "choose": _choose,
        "fill_diagonal": _writing(np.fill_diagonal, 1),
        "copyto": _writing(np.copyto, 1),
        "put": _writing(np.put, 2),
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
    }
)
