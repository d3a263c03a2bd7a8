"""Reads a .nl file's expressions, which are in prefix notation, into a graph.

An operand is a ``float`` for a constant, or an ``int`` for a node of the graph.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnclib._autodiff.graph import FIRST_VARIABLE
from nnclib._autodiff.sweeps import LINEAR, POWER, PRODUCT
from nnclib._autodiff.traced import Recording, Traced
from nnclib._autodiff.ufuncs import ELEMENTARY
from nnclib.io.ampl._sources import Source

Operand = int | float

# No modelling language nests this deeply, since each writes a long sum as one list.
DEEPEST = 10_000
PLUS, MINUS, TIMES, DIVIDE, RAISE, NEGATE, SUM, PIECEWISE = 0, 1, 2, 3, 5, 16, 54, 64
LIST = -1  # in place of a number of operands, when the file gives it


def _over(function: Any) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands)


def _piecewise(*operands: Any) -> Any:
    """Slopes and breakpoints by turns, then the argument. The value at 0 is 0."""
    *table, x = operands
    slopes, points = table[::2], table[1::2]
    ends = zip(slopes, [-np.inf, *points], [*points, np.inf], strict=True)
    return sum(
        slope * (np.where(x >= high, high, np.maximum(x, low)) - np.clip(0.0, low, high))
        for slope, low, high in ends
    )


_UNARY = {
    13: np.floor,
    14: np.ceil,
    15: np.abs,
    NEGATE: np.negative,
    34: np.logical_not,
    37: np.tanh,
    38: np.tan,
    39: np.sqrt,
    40: np.sinh,
    41: np.sin,
    42: np.log10,
    43: np.log,
    44: np.exp,
    45: np.cosh,
    46: np.cos,
    47: np.arctanh,
    49: np.arctan,
    50: np.arcsinh,
    51: np.arcsin,
    52: np.arccosh,
    53: np.arccos,
    77: np.square,
}
_BINARY = {
    PLUS: np.add,
    MINUS: np.subtract,
    TIMES: np.multiply,
    DIVIDE: np.divide,
    4: np.fmod,
    RAISE: np.power,
    6: lambda a, b: np.maximum(a - b, 0.0),
    20: np.logical_or,
    21: np.logical_and,
    22: np.less,
    23: np.less_equal,
    24: np.equal,
    28: np.greater_equal,
    29: np.greater,
    30: np.not_equal,
    48: np.arctan2,
    55: lambda a, b: np.trunc(a / b),
    73: lambda a, b: np.logical_not(np.logical_xor(a, b)),
    76: np.power,
    78: np.power,
}
_OPERATIONS: dict[int, tuple[int, Any]] = {
    **{code: (1, function) for code, function in _UNARY.items()},
    **{code: (2, function) for code, function in _BINARY.items()},
    35: (3, np.where),
    72: (3, np.where),
    11: (LIST, _over(np.minimum)),
    12: (LIST, _over(np.maximum)),
    SUM: (LIST, _over(np.add)),
    PIECEWISE: (LIST, _piecewise),
    70: (LIST, _over(np.logical_and)),
    71: (LIST, _over(np.logical_or)),
}
_REFUSED = {
    56: "precision",
    57: "round",
    58: "trunc",
    59: "count",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    65: "a symbolic if",
    66: "exactly",
    67: "!atleast",
    68: "!atmost",
    69: "!exactly",
    74: "alldiff",
    75: "!alldiff",
}
_SIGNS = {PLUS: (1.0, 1.0), MINUS: (1.0, -1.0), NEGATE: (-1.0,)}
# The functions of one argument that are one node of the graph, with its parameter.
_ONE_NODE = {
    code: (ELEMENTARY[f.__name__], 0.0) for code, f in _UNARY.items() if f.__name__ in ELEMENTARY
}
_ONE_NODE |= {39: (POWER, 0.5), 77: (POWER, 2.0)}


class ExpressionReader:
    """``defined`` holds the defined variables, which are numbered on from the true ones."""

    def __init__(self, source: Source, n_variables: int) -> None:
        self._source, self.graph = source, Recording(n_variables)
        self.defined: dict[int, Operand] = {}

    def variable(self, number: int) -> Operand:
        """A true or a defined variable."""
        if 0 <= number < self.graph.n_variables:
            return FIRST_VARIABLE + number
        if number not in self.defined:
            self._source.fail(f"variable {number} has not been defined")
        return self.defined[number]

    def read(self) -> Operand:
        """One expression. Operations wait on a stack, so that nesting needs no recursion."""
        source, token = self._source, self._source.token
        waiting: list[tuple[int, int, list[Operand]]] = []
        while True:
            letter, value = token()
            if letter == "o":
                if len(waiting) == DEEPEST:
                    source.fail(f"an expression is nested over {DEEPEST:,} levels deep")
                waiting.append((value, self._n_operands(value), []))
                continue
            if letter == "v":
                value = self.variable(value)
            while waiting:
                code, count, operands = waiting[-1]
                operands.append(value)
                if len(operands) < count:
                    break
                waiting.pop()
                value = self._apply(code, operands)
            else:
                return value

    def _n_operands(self, code: int) -> int:
        if code not in _OPERATIONS:
            name = _REFUSED.get(code)
            self._source.fail(f"{name} is not supported" if name else f"o{code} is no operation")
        if (count := _OPERATIONS[code][0]) != LIST:
            return count
        if (count := self._source.record("i")[0]) < 1:
            self._source.fail(f"a list of {count} operands is too short")
        return 2 * count if code == PIECEWISE else count

    def _apply(self, code: int, operands: list[Operand]) -> Operand:
        # The usual operations go straight into the graph, which is ten times as fast as a trace.
        if code == DIVIDE and type(b := operands[1]) is int:
            code, operands = TIMES, [operands[0], self.graph.add(POWER, -1.0, (b,), (1.0,))]
        if code == TIMES:
            a, b = operands
            if type(a) is int and type(b) is int:
                return self.graph.add(PRODUCT, 0.0, (a, b), (1.0, 1.0))
            node, factor = (a, b) if type(a) is int else (b, a)
            return self.graph.add(LINEAR, 0.0, (node,), (factor,)) if type(node) is int else a * b
        if code == SUM or code in _SIGNS:
            return self.combine(operands, _SIGNS.get(code) or (1.0,) * len(operands))
        if code == RAISE:
            a, b = operands
            if type(a) is int and type(b) is float and b not in (0, 1):
                return self.graph.add(POWER, b, (a,), (1.0,))
        if code in _ONE_NODE and type(a := operands[0]) is int:
            return self.graph.add(*_ONE_NODE[code], (a,), (1.0,))
        if code == PIECEWISE and int in map(type, operands[:-1]):
            self._source.fail("a piecewise-linear term needs constant slopes and breakpoints")
        given = (
            Traced(self.graph, np.int64(a)) if type(a) is int else np.float64(a) for a in operands
        )
        result = _OPERATIONS[code][1](*given)
        if type(result) is Traced:
            return int(result.nodes)
        if math.isnan(result):
            self._source.fail(f"o{code} has no value for the constants {operands[:3]}")
        return float(result)

    def combine(self, operands: Sequence[Operand], weights: Sequence[float]) -> Operand:
        """A weighted sum."""
        constant, nodes, kept = 0.0, [], []
        for operand, weight in zip(operands, weights, strict=True):
            if type(operand) is int:
                nodes.append(operand)
                kept.append(weight)
            else:
                constant += weight * operand
        return self.graph.add(LINEAR, constant, nodes, kept) if nodes else constant
