"""Tracing through ``np.zeros``, ``np.asarray`` and their like, which NumPy lets no array override.

A function that fills ``np.zeros(n)`` would store plain floats. So a copy of it is traced, in whose
namespace ``np`` makes traced arrays. The function itself, its module and NumPy stay as they are.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from enum import Enum
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.special

from nnclib._autodiff.traced import Recording, Traced, holds_traced

_CREATING = "zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "full_like"
# NumPy would make a list of traced scalars an array of objects for these, as for a ufunc.
_REDUCING = "sum", "prod", "mean", "average", "max", "min", "amax", "amin", "var", "std"
_CONVERTING = "array", "asarray", "asanyarray", "ascontiguousarray"
_OPERATORS = [
    f"__{name}__"
    for name in (
        "getitem",
        "iter",
        "len",
        "bool",
        "float",
        "add",
        "mul",
        "matmul",
        "array",
        "enter",
    )
]


class _Joiner:
    """``np.r_`` or ``np.c_``."""

    def __init__(self, graph: Recording, plain: Any) -> None:
        self._graph, self._plain = graph, plain

    def __getitem__(self, parts: Any) -> Any:
        if not holds_traced(parts):
            return self._plain[parts]
        parts = parts if isinstance(parts, tuple) else (parts,)
        parts = [np.r_[each] if isinstance(each, slice) else each for each in parts]
        nodes = tuple(each if isinstance(each, str) else self._graph.nodes(each) for each in parts)
        return Traced(self._graph, self._plain[nodes])


class _TakingLists:
    """A ufunc or a reduction, whose lists of traced scalars become traced arrays."""

    def __init__(self, graph: Recording, plain: Any) -> None:
        self._graph, self._plain = graph, plain

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        arrays = (self._graph.operand(each) if holds_traced(each) else each for each in args)
        return self._plain(*arrays, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)


class _NumPy:
    """NumPy, but for the functions that make arrays."""

    def __init__(self, graph: Recording) -> None:
        self._graph = graph
        self.r_, self.c_ = _Joiner(graph, np.r_), _Joiner(graph, np.c_)
        for name in _CREATING + _CONVERTING:
            setattr(self, name, functools.partial(self._make, name))

    def _make(self, name: str, *args: Any, **keywords: Any) -> Any:
        if not holds_traced(args):
            plain = getattr(np, name)(*args, **keywords)
            is_fresh = name in _CREATING or (name == "array" and isinstance(args[0], list | tuple))
            if name.startswith("empty") and plain.dtype == np.float64:
                plain[...] = 0.0
            return self._graph.assignable(plain) if is_fresh else plain
        return Traced.FUNCTIONS[name](self._graph, *args, **keywords)

    def __getattr__(self, name: str) -> Any:
        found = getattr(np, name)
        takes_lists = isinstance(found, np.ufunc) or name in _REDUCING
        return _TakingLists(self._graph, found) if takes_lists else found


class _StandIn:
    """An object or a module of the user's, whose functions are copied as they are looked up."""

    def __init__(self, original: Any, rebound: Callable[[Any], Any]) -> None:
        vars(self).update(_original=original, _rebound=rebound)

    def __getattr__(self, name: str) -> Any:
        if isinstance(found := getattr(type(self._original), name, None), property):
            return self._rebound(found.fget)(self)
        return self._rebound(getattr(self._original, name))

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.__getattr__("__call__")(*args, **keywords)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self._original)


def with_traced_constructors(function: Any, graph: Recording, traces_data: bool = False) -> Any:
    """A copy of a callable, and of the Python functions that it names, that makes traced arrays.

    With ``traces_data``, the arrays of floats that they name are traced copies too, so that
    ``demand.copy()`` or a kept buffer can be assigned to.
    """
    numpy, graph.makes_arrays = _NumPy(graph), True
    twins = {name: twin for name, twin in vars(numpy).items() if hasattr(np, name)}
    # Each original is kept beside its twin, so that its id is not used again.
    known: dict[int, tuple[Any, Any]] = {
        id(getattr(np, name)): (twin, None) for name, twin in twins.items()
    }
    known[id(np)] = numpy, None
    for name in "logsumexp", "softmax":  # SciPy gives arrays no way to override these either
        twin = functools.partial(_special, graph, getattr(scipy.special, name))
        known[id(getattr(scipy.special, name))] = twin, None

    def rebound(given: Any) -> Any:
        if id(given) in known:
            return known[id(given)][0]
        if traces_data and type(given) is np.ndarray:
            known[id(given)] = graph.assignable(given), given
            return known[id(given)][0]
        if type(given) is tuple:
            return tuple(map(rebound, given))
        if isinstance(given, functools.partial):
            keywords = {key: rebound(each) for key, each in given.keywords.items()}
            return functools.partial(rebound(given.func), *rebound(given.args), **keywords)
        if isinstance(given, MethodType):
            return MethodType(rebound(given.__func__), rebound(given.__self__))
        if isinstance(given, FunctionType) and not _is_library(given.__module__):
            return copied(given)
        if _can_stand_in_for(given):
            known[id(given)] = _StandIn(given, rebound), given
            return known[id(given)][0]
        return given

    def copied(given: FunctionType) -> FunctionType:
        scope, old = dict(given.__globals__), given.__closure__ or ()
        cells = tuple(CellType() for _ in old)
        twin = FunctionType(given.__code__, scope, given.__name__, None, cells)
        twin.__kwdefaults__, known[id(given)] = given.__kwdefaults__, (twin, given)
        twin.__defaults__ = rebound(given.__defaults__)
        vars(twin).update(vars(given))
        scope.update({name: rebound(scope[name]) for name in scope.keys() & _names(given.__code__)})
        for cell, source in zip(cells, old, strict=True):
            with contextlib.suppress(ValueError):  # the cell may be empty
                cell.cell_contents = rebound(source.cell_contents)
        return twin

    return rebound(function)


def _special(graph: Recording, function: Any, *args: Any, **keywords: Any) -> Any:
    if not holds_traced(args):
        return function(*args, **keywords)
    return graph.follow(function.__name__, Traced.FUNCTIONS[function.__name__], args, keywords)


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in ("numpy", "scipy", "numba") or package in sys.stdlib_module_names


def _can_stand_in_for(given: Any) -> bool:
    """Whether it is the user's, and has attributes and calls but no operators to be missed."""
    if isinstance(given, ModuleType):
        return given in (scipy, scipy.special) or not _is_library(given.__name__)
    kinds = type(given).__mro__[:-1]
    if not kinds or _is_library(kinds[0].__module__) or isinstance(given, type | Enum):
        return False
    return not any(name in vars(kind) for kind in kinds for name in _OPERATORS)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
