"""The array that stands in for ``x`` while a function is traced."""

import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NoReturn

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from nnclib._autodiff.graph import Graph
from nnclib._autodiff.sweeps import LINEAR

Rule = Callable[..., Any]

REWRITE = "write it with other operations, or give jac yourself, or leave jac out for differences"
USE_WHERE = "use np.where(condition, a, b), np.maximum or np.minimum"
KEEP_TRACED = (
    "use NumPy's functions rather than float() or math's, and make an array that is assigned to "
    "with np.zeros_like(x), np.zeros(shape, like=x) or np.array(data, like=x)"
)


class Refusal(TypeError):
    """An operation that leaves the graph."""


class Recording(Graph):
    """The graph of one call. ``refusal`` outlives any handler that the function or NumPy has."""

    refusal: Refusal | None = None
    makes_arrays = False
    """Whether the function's own arrays are traced too, so that many hold only constants. An array
    may then also become a NumPy array of traced scalars, which works but is slow."""

    def refuse(self, operation: str, remedy: str = REWRITE) -> NoReturn:
        """Stop the trace."""
        self.refusal = Refusal(operation, remedy)
        raise self.refusal

    def follow(self, name: str, rule: Rule, args: Any, keywords: dict[str, Any]) -> Any:
        """Apply the rule of a function, or name the arguments that it does not take."""
        keywords = {key: each for key, each in keywords.items() if key != "out" or each is not None}
        try:
            return rule(self, *args, **keywords)
        except TypeError:
            try:
                inspect.signature(rule).bind(self, *args, **keywords)
            except TypeError as mismatch:
                self.refuse(f"{name} with these arguments ({mismatch})")
            raise

    def operand(self, given: Any) -> Any:
        """``given`` as a ``Traced`` if any of it is traced, and otherwise as floats."""
        if type(given) is Traced:
            if given.graph is not self:
                self.refuse("an array kept from an earlier call", "keep no state between calls")
            return given
        if isinstance(given, float | int):
            return np.float64(given)
        if isinstance(given, list | tuple) and holds_traced(given):
            return Traced(self, np.array([self.nodes(each) for each in given]))
        values = given.toarray() if sp.issparse(given) else np.asarray(given)
        if values.dtype.kind == "O" and holds_traced(items := values.ravel().tolist()):
            nodes = np.array([self.nodes(each) for each in items])
            return Traced(self, nodes.reshape(values.shape + nodes.shape[1:]))
        if values.dtype.kind == "c":
            self.refuse("a complex number", "write the real and imaginary parts separately")
        return values.astype(np.float64, copy=False)

    def nodes(self, given: Any) -> Any:
        """The nodes of ``given``, which are new ones if it is constant."""
        given = self.operand(given)
        return given.nodes if type(given) is Traced else self.apply(LINEAR, given, ())

    def plain(self, given: Any) -> Any:
        """``given`` as NumPy's floats if it is traced but constant, and otherwise unchanged."""
        values = self.constants(given.nodes) if type(given) is Traced else None
        return given if values is None else values

    def assignable(self, given: Any) -> Any:
        """``given`` as a ``Traced`` if it is an array of floats, which traced values may enter."""
        is_floats = isinstance(given, np.ndarray) and given.dtype == np.float64
        return self.traced(given) if is_floats else given

    def traced(self, given: Any) -> "Traced":
        """``given`` as a ``Traced``, even if it is constant."""
        given = self.operand(given)
        return given if type(given) is Traced else Traced(self, self.nodes(given))


def by_name(rules: dict[str, Rule]) -> dict[str, Rule]:
    """Rules under each of the names that their keys list."""
    return {name: rule for names, rule in rules.items() for name in names.split()}


def holds_traced(given: Any) -> bool:
    """Whether it is a ``Traced``, or nested sequences with one among them."""
    if isinstance(given, np.ndarray):
        return given.dtype.kind == "O" and any(map(holds_traced, given.flat))
    if isinstance(given, list | tuple):
        return any(map(holds_traced, given))
    return type(given) is Traced


class Traced(NDArrayOperatorsMixin):
    """An array of a graph's nodes, which takes NumPy's operations and records them.

    Indexing and reshaping act on the node numbers alone, so views share their changes as NumPy's
    do. ``is_flag`` marks the outcome of a comparison.
    """

    __slots__ = "graph", "is_flag", "nodes"
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves its operators to us
    UFUNCS: ClassVar[dict[str, Rule]] = {}
    FUNCTIONS: ClassVar[dict[str, Rule]] = {}
    """The rules, by NumPy's name for the operation. Each takes the graph first."""

    def __init__(self, graph: Recording, nodes: Any, is_flag: bool = False) -> None:
        self.graph, self.nodes, self.is_flag = graph, nodes, is_flag

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        graph, name = self.graph, ufunc.__name__
        (out,), where = keywords.pop("out", (None,))[:1], keywords.pop("where", True)
        self.require_floats(keywords.pop("dtype", None))
        if method != "__call__":
            name = f"{name}.{method}"
            rule = self.FUNCTIONS.get(name) or graph.refuse(f"np.{name}")
            keywords |= {} if where is True else {"where": where}
            result = graph.follow(f"np.{name}", rule, inputs, keywords)
        else:
            if keywords.keys() - {"casting", "order", "subok"}:
                graph.refuse(f"np.{name} with {', '.join(keywords)}")
            result = self._call(ufunc, inputs)
            if where is not True:
                result = np.where(where, result, 0.0 if out is None else out)
        is_shared = isinstance(out, np.ndarray) and (out is not inputs[0] or out.base is not None)
        if is_shared and not graph.makes_arrays:
            graph.refuse(f"np.{name} into a plain array", KEEP_TRACED)
        # A scalar, or a plain array on the left of +=, is replaced by the result.
        if type(out) is not Traced or not isinstance(out.nodes, np.ndarray):
            return result
        out[...] = result
        return out

    def _call(self, ufunc: np.ufunc, inputs: Any) -> Any:
        graph, name = self.graph, ufunc.__name__
        if any(map(sp.issparse, inputs)):
            # For SciPy's older matrix classes, * is the matrix product.
            if name != "matmul" and (name != "multiply" or not any(map(sp.isspmatrix, inputs))):
                graph.refuse(f"np.{name} with a sparse matrix", "use @, or a dense array")
            return self.UFUNCS["matmul"](graph, *inputs)
        if graph.makes_arrays and not holds_traced(inputs := [*map(graph.plain, inputs)]):
            return graph.assignable(ufunc(*inputs))
        rule = self.UFUNCS.get(name) or graph.refuse(f"np.{name}" if name in vars(np) else name)
        return rule(graph, *map(graph.operand, inputs))

    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        name = function.__name__
        if function.__module__.startswith("numpy.polynomial"):
            name = f"polynomial.{name}"
        if rule := self.FUNCTIONS.get(name):
            return self.graph.follow(f"np.{name}", rule, args, keywords)
        args = [*map(self.graph.plain, args)]
        keywords = {key: self.graph.plain(each) for key, each in keywords.items()}
        # A function that returns nothing would have changed only a copy.
        if (
            holds_traced([args, *keywords.values()])
            or (found := function(*args, **keywords)) is None
        ):
            self.graph.refuse(f"{function.__module__}.{name}")
        return self.graph.assignable(found)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # SciPy's sparse matrices leave a product to the other operand only if it is no array.
        if sys._getframe(1).f_code.co_name.endswith("mul_dispatch"):
            return np.empty((), object)
        if (values := self.graph.constants(self.nodes)) is not None:
            return np.asarray(values, dtype)
        if dtype is not None and np.dtype(dtype).kind != "O":
            self.graph.refuse("a conversion to a plain array", KEEP_TRACED)
        if self.ndim and not self.graph.makes_arrays:
            self.graph.refuse("a conversion to a plain array", KEEP_TRACED)
        items = (Traced(self.graph, node, self.is_flag) for node in self.nodes.flat)
        return np.fromiter(items, object, self.size).reshape(self.shape)

    def _constant(self, operation: str, remedy: str) -> Any:
        values = self.graph.constants(self.nodes)
        return self.graph.refuse(operation, remedy) if values is None else values

    def __bool__(self) -> bool:
        return bool(self._constant("a branch on a value (if, while, and, or, max, min)", USE_WHERE))

    def __float__(self) -> float:
        return float(self._constant("a conversion to a plain float", KEEP_TRACED))

    def __int__(self) -> int:
        return int(self._constant("a conversion to an integer", REWRITE))

    def __round__(self, digits: int | None = None) -> Any:
        return round(self._constant("round", REWRITE), digits)

    def require_floats(self, dtype: Any) -> None:
        """Refuse a type that would round the values."""
        if dtype is not None and np.dtype(dtype) not in (np.float64, object):
            self.graph.refuse(f"a conversion to {np.dtype(dtype)}", "keep the values as float64")

    def _like(self, nodes: Any) -> "Traced":
        return Traced(self.graph, nodes, self.is_flag)

    def _plain_index(self, index: Any) -> Any:
        if type(index) is tuple:
            return tuple(map(self._plain_index, index))
        if type(index) is Traced:
            self.graph.refuse("an index or a mask that depends on the values", USE_WHERE)
        return index

    def __getitem__(self, index: Any) -> Any:
        part = Traced(self.graph, self.nodes[self._plain_index(index)], self.is_flag)
        return self.graph.plain(part) if type(part.nodes) is np.int64 else part

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(index) is Traced and index.is_flag and not np.ndim(value):
            mask = index.reshape(index.shape + (1,) * (self.ndim - index.ndim))
            index, value = ..., np.where(mask, value, self)
        self.nodes[self._plain_index(index)] = self.graph.nodes(value)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, _: str) -> str:
        return repr(self)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.nodes, name)
        if name == "view":
            return lambda: self[...]
        if name in ("T", "mT", "real"):
            return self._like(getattr(self.nodes, name))
        if name in _REARRANGING_METHODS:
            return lambda *args, **named: self._like(getattr(self.nodes, name)(*args, **named))
        # NumPy applies a ufunc to an array of objects by calling the method of that name.
        if name in self.UFUNCS or (name in self.FUNCTIONS and hasattr(np.ndarray, name)):
            return lambda *args, **named: getattr(np, name)(self, *args, **named)
        if not name.startswith("_") and hasattr(np.ndarray, name):
            return lambda *_, **__: self.graph.refuse(f"the method {name}")
        raise AttributeError(f"a traced array has no attribute {name!r}")

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that the values would have."""
        return np.dtype(bool if self.is_flag else float)

    @property
    def flat(self) -> "Traced":
        """The elements in one dimension."""
        return self._like(self.nodes.reshape(-1))

    def copy(self, order: str = "C") -> "Traced":
        """An array that assignments to this one leave alone."""
        return self._like(self.nodes.copy(order))

    __copy__ = copy

    def __deepcopy__(self, _: Any) -> "Traced":
        return self.copy()

    def astype(self, dtype: Any, **_: Any) -> "Traced":
        """A copy as floats. A comparison may become any kind of number."""
        if not self.is_flag:
            self.require_floats(dtype)
        return Traced(self.graph, self.nodes.copy(), np.dtype(dtype).kind == "b")

    def fill(self, value: Any) -> None:
        """Set every element."""
        self[...] = value

    def item(self, *index: Any) -> "Traced":
        """One element."""
        return self._like(np.int64(self.nodes.item(*index)))

    def tolist(self) -> Any:
        """The elements in nested lists."""
        return [each.tolist() for each in self] if self.ndim else self


_REARRANGING_METHODS = (
    *("reshape", "ravel", "flatten", "transpose", "squeeze", "swapaxes"),
    *("repeat", "take", "diagonal"),
)
