"""Sums along axes and the products built on them, each result one linear node."""

import math
import string
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from nnclib._autodiff.sweeps import LINEAR
from nnclib._autodiff.traced import Recording, Traced
from nnclib._runs import runs


def gather_axes(a: Any, axis: Any) -> tuple[Any, tuple[int, ...]]:
    """``a`` with the axes to reduce made into one, the last; and the shape that keeps them as 1."""
    axes = normalize_axis_tuple(tuple(range(a.ndim)) if axis is None else axis, a.ndim)
    others = [k for k in range(a.ndim) if k not in axes]
    shape = *(a.shape[k] for k in others), math.prod(a.shape[k] for k in axes)
    kept = tuple(1 if k in axes else size for k, size in enumerate(a.shape))
    return a.transpose([*others, *axes]).reshape(shape), kept


def add_up(graph: Recording, nodes: Any) -> Traced:
    """The sum of nodes along their last axis."""
    return Traced(graph, graph.add_many(LINEAR, nodes.shape[:-1], 0, nodes.shape[-1], nodes, 1)[()])


def inner(graph: Recording, a: Any, b: Any) -> Traced:
    """The sum of ``a * b`` along the last axis. A constant's zeros leave no edges."""
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"a product has {a.shape[-1]} columns for {b.shape[-1]} rows")
    if type(a) is not Traced:
        a, b = b, a
    if type(b) is Traced:
        return add_up(graph, (a * b).nodes)
    nodes, weights = np.broadcast_arrays(a.nodes, b)
    used = weights != 0
    edges = used.sum(axis=-1), nodes[used], weights[used]
    return Traced(graph, graph.add_many(LINEAR, nodes.shape[:-1], 0.0, *edges)[()])


def scatter(graph: Recording, places: Any, nodes: Any, size: int) -> Traced:
    """A vector of ``size`` sums, with each node added at its place."""
    count, order = np.bincount(places, minlength=size), np.argsort(places, kind="stable")
    return Traced(graph, graph.add_many(LINEAR, count.shape, 0.0, count, nodes[order], 1.0))


def matmul(graph: Recording, a: Any, b: Any) -> Traced:
    """``a @ b``, either of which may be a SciPy sparse matrix."""
    if sp.issparse(b):
        return _sparse_product(graph, b.T, a.T).T
    if sp.issparse(a):
        return _sparse_product(graph, a, b)
    if not (a.ndim and b.ndim):
        raise ValueError("@ takes arrays, not scalars")
    if b.ndim == 1:
        return inner(graph, a, b)
    columns = b.swapaxes(-1, -2)
    if a.ndim == 1:
        return inner(graph, a, columns)
    return inner(graph, a[..., None, :], columns[..., None, :, :])


def _sparse_product(graph: Recording, matrix: Any, b: Traced) -> Traced:
    if b.ndim not in (1, 2) or matrix.shape[-1] != len(b):
        raise ValueError(f"a sparse matrix of shape {matrix.shape} cannot multiply {b.shape}")
    rows = (matrix if matrix.ndim == 2 else matrix.reshape(1, -1)).tocsr()
    used = rows.indptr[-1]
    columns, weights = b.nodes.T[..., rows.indices[:used]], graph.operand(rows.data[:used])
    shape = *b.shape[1:], rows.shape[0]
    nodes = graph.add_many(LINEAR, shape, 0.0, np.diff(rows.indptr), columns, weights).T
    return Traced(graph, nodes if matrix.ndim == 2 else nodes[0])


def tensordot(graph: Recording, a: Any, b: Any, axes: Any = 2) -> Traced:
    """``np.tensordot``."""
    a, b = graph.operand(a), graph.operand(b)
    if isinstance(axes, int | np.integer):
        axes = tuple(range(a.ndim - axes, a.ndim)), tuple(range(axes))
    a, b = gather_axes(a, axes[0])[0], gather_axes(b, axes[1])[0]
    return inner(graph, a.reshape(a.shape[:-1] + (1,) * (b.ndim - 1) + a.shape[-1:]), b)


def dot(graph: Recording, a: Any, b: Any) -> Traced:
    """``np.dot``."""
    if sp.issparse(a) or sp.issparse(b):
        return matmul(graph, a, b)
    a, b = graph.operand(a), graph.operand(b)
    return tensordot(graph, a, b, (-1, max(b.ndim - 2, 0))) if a.ndim and b.ndim else a * b


def einsum(graph: Recording, subscripts: Any, *operands: Any, optimize: Any = None) -> Traced:
    """``np.einsum``, contracting from left to right."""
    if not isinstance(subscripts, str):
        graph.refuse("np.einsum with lists of axes", "name the axes with a string")
    arrays = [graph.operand(each) for each in operands]
    given, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = given.split(",")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    unnamed = [a.ndim - len(t.replace("...", "")) for t, a in zip(terms, arrays, strict=True)]
    most = max(unnamed)
    terms = [t.replace("...", spare[most - n : most]) for t, n in zip(terms, unnamed, strict=True)]
    if not arrow:
        output = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    output = output.replace("...", spare[:most])

    def aligned(array: Any, term: str, letters: str) -> Any:
        """The array with an axis for each letter, of length 1 if it has no such axis."""
        view = f"{term}->{''.join(c for c in letters if c in term)}"
        new = tuple(slice(None) if c in term else None for c in letters)
        if type(array) is Traced:
            return Traced(graph, np.einsum(view, array.nodes)[new])
        return np.einsum(view, array)[new]

    result, named = np.float64(1.0), ""
    for place, (array, term) in enumerate(zip(arrays, terms, strict=True)):
        later, present = output + "".join(terms[place + 1 :]), dict.fromkeys(named + term)
        kept = "".join(c for c in present if c in later)
        letters = kept + "".join(c for c in present if c not in later)
        product = aligned(result, named, letters) * aligned(array, term, letters)
        result, named = product.sum(tuple(range(len(kept), len(letters)))), kept
    return aligned(result, named, output)


def convolve(graph: Recording, a: Any, v: Any, mode: str = "full") -> Traced:
    """``np.convolve``."""
    a, v = sorted((graph.operand(a), graph.operand(v)), key=len, reverse=True)
    padded, width = np.pad(a, len(v) - 1), len(v)
    first = {"full": 0, "same": (width - 1) // 2, "valid": width - 1}[mode]
    size = {"full": len(a) + width - 1, "same": len(a), "valid": len(a) - width + 1}[mode]
    windows = runs(first + np.arange(size), np.full(size, width)).reshape(size, width)
    return inner(graph, padded[windows], v[::-1])
