"""NumPy's and SciPy's elementwise functions, in terms of the graph's few operations.

A rule takes the graph and its operands. Each is a ``Traced`` or plain floats, and at least one
is traced.
"""

from typing import Any

import numpy as np

from nnclib._autodiff import sweeps
from nnclib._autodiff.contractions import inner, matmul
from nnclib._autodiff.sweeps import FLOOR, LINEAR, POWER, PRODUCT, SELECT, STEP
from nnclib._autodiff.traced import Recording, Rule, Traced, by_name


def _unary(op: int) -> Rule:
    return lambda graph, a: Traced(graph, graph.apply(op, 0.0, [a.nodes]))


def _add(graph: Recording, a: Any, b: Any, sign: float = 1.0) -> Traced:
    if type(a) is not Traced:
        return Traced(graph, graph.apply(LINEAR, a, [b.nodes], [sign]))
    if type(b) is not Traced:
        return Traced(graph, graph.apply(LINEAR, sign * b, [a.nodes]))
    if a.is_flag and b.is_flag and sign > 0:
        return a | b
    return Traced(graph, graph.apply(LINEAR, 0.0, [a.nodes, b.nodes], [1.0, sign]))


def _multiply(graph: Recording, a: Any, b: Any) -> Traced:
    if type(a) is not Traced:
        a, b = b, a
    if type(b) is not Traced:
        return Traced(graph, graph.apply(LINEAR, 0.0, [a.nodes], [b]))
    return Traced(graph, graph.apply(PRODUCT, 0.0, [a.nodes, b.nodes]), a.is_flag and b.is_flag)


def _variable_power(base: Any, exponent: Any) -> Any:
    if type(base) is not Traced and (base > 0).all():
        return np.exp(exponent * np.log(base))
    # A negative base has a power only where the exponent is whole.
    whole = np.floor(exponent)
    sign = np.where(base < 0, np.where(whole == exponent, np.cos(np.pi * whole), np.nan), 1.0)
    power = sign * np.exp(exponent * np.log(abs(base)))
    return np.where((base == 0) & (exponent >= 0), exponent == 0, power)


def _power(graph: Recording, base: Any, exponent: Any) -> Any:
    if type(exponent) is Traced:
        if (fixed := graph.constants(exponent.nodes)) is None:
            return _variable_power(base, exponent)
        base, exponent = graph.traced(base), fixed
    nodes = graph.apply(POWER, exponent, [base.nodes])
    # At zero, the formulas for the derivatives of these two powers would give 0 * inf.
    if ((exponent == 0) | (exponent == 1)).any():
        nodes = np.where(exponent == 1, base.nodes, np.where(exponent, nodes, graph.nodes(1.0)))[()]
    return Traced(graph, nodes)


def _step(graph: Recording, a: Any, b: Any, at_tie: float) -> Traced:
    return Traced(graph, graph.apply(STEP, at_tie, [graph.nodes(a - b)]), is_flag=True)


def _flag(graph: Recording, a: Any) -> Any:
    return a if type(a) is Traced and a.is_flag else a != 0


def _as_flag(a: Traced) -> Traced:
    return Traced(a.graph, a.nodes, is_flag=True)


def _not(graph: Recording, a: Any) -> Any:
    return _as_flag(1.0 - _flag(graph, a)) if type(a) is Traced else a == 0


def _and(graph: Recording, a: Any, b: Any) -> Traced:
    return _as_flag(_flag(graph, a) * _flag(graph, b))


def _or(graph: Recording, a: Any, b: Any) -> Traced:
    return _not(graph, _and(graph, _not(graph, a), _not(graph, b)))


def where(graph: Recording, condition: Any, a: Any, b: Any) -> Traced:
    """``np.where``. A traced condition is decided anew at each point."""
    condition, choices = graph.operand(condition), [graph.nodes(a), graph.nodes(b)]
    if type(condition) is not Traced:
        return Traced(graph, np.where(condition, *choices))
    return Traced(graph, graph.apply(SELECT, 0.0, [_flag(graph, condition).nodes, *choices]))


def _arctan2(graph: Recording, y: Any, x: Any) -> Traced:
    side = np.where(y >= 0, np.pi, -np.pi)
    flat, steep = (
        np.arctan(y / np.where(x == 0, 1.0, x)) + (x < 0) * side,
        side / 2 - np.arctan(x / y),
    )
    return where(graph, abs(x) >= abs(y), flat, steep)


def _logaddexp(graph: Recording, a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


def _matvec(graph: Recording, matrix: Any, vector: Any) -> Traced:
    return inner(graph, matrix, vector[..., None, :])


def _xlogy(graph: Recording, a: Any, b: Any) -> Traced:
    return where(graph, a == 0, 0.0, a * np.log(b))


_erf = _unary(sweeps.ERF)
ELEMENTARY = {
    "absolute": sweeps.ABS,
    "fabs": sweeps.ABS,
    "exp": sweeps.EXP,
    "expm1": sweeps.EXPM1,
    "log": sweeps.LOG,
    "log1p": sweeps.LOG1P,
    "expit": sweeps.LOGISTIC,
    "erf": sweeps.ERF,
    "sin": sweeps.SIN,
    "cos": sweeps.COS,
    "tan": sweeps.TAN,
    "arcsin": sweeps.ASIN,
    "arccos": sweeps.ACOS,
    "arctan": sweeps.ATAN,
    "sinh": sweeps.SINH,
    "cosh": sweeps.COSH,
    "tanh": sweeps.TANH,
    "arcsinh": sweeps.ASINH,
    "arccosh": sweeps.ACOSH,
    "arctanh": sweeps.ATANH,
    "floor": FLOOR,
}
_RULES: dict[str, Rule] = {
    "matmul": matmul,
    "vecdot": inner,
    "matvec": _matvec,
    "vecmat": lambda graph, a, b: _matvec(graph, b.swapaxes(-1, -2), a),
    "add": _add,
    "subtract": lambda graph, a, b: _add(graph, a, b, -1.0),
    "multiply": _multiply,
    "divide": lambda graph, a, b: _multiply(graph, a, b**-1.0),
    "power float_power": _power,
    "negative": lambda _, a: -1.0 * a,
    "positive conjugate": lambda _, a: a.copy(),
    "square": lambda _, a: a**2.0,
    "sqrt": lambda _, a: a**0.5,
    "cbrt": lambda _, a: np.copysign(abs(a) ** (1 / 3), a),
    "reciprocal": lambda _, a: a**-1.0,
    "exp2": lambda _, a: np.exp(np.log(2) * a),
    "exp10": lambda _, a: np.exp(np.log(10) * a),
    "log2": lambda _, a: np.log(a) / np.log(2),
    "log10": lambda _, a: np.log(a) / np.log(10),
    "deg2rad radians": lambda _, a: a * (np.pi / 180),
    "rad2deg degrees": lambda _, a: a * (180 / np.pi),
    "hypot": lambda _, a, b: np.sqrt(a**2 + b**2),
    "arctan2": _arctan2,
    "logaddexp": _logaddexp,
    "logaddexp2": lambda graph, a, b: _logaddexp(graph, a * np.log(2), b * np.log(2)) / np.log(2),
    "maximum fmax": lambda graph, a, b: where(graph, a >= b, a, b),
    "minimum fmin": lambda graph, a, b: where(graph, a <= b, a, b),
    "clip": lambda _, a, low, high: np.minimum(np.maximum(a, low), high),
    "sign": lambda graph, a: 2.0 * _step(graph, a, 0.0, 0.5) - 1.0,
    "copysign": lambda graph, a, b: where(graph, b >= 0, abs(a), -abs(a)),
    "heaviside": lambda graph, a, at_tie: where(graph, a == 0, at_tie, a > 0),
    "ceil": lambda _, a: -np.floor(-a),
    "trunc": lambda graph, a: where(graph, a >= 0, np.floor(a), np.ceil(a)),
    "fmod": lambda _, a, b: a - b * np.trunc(a / b),
    "floor_divide": lambda _, a, b: np.floor(a / b),
    "remainder": lambda _, a, b: a - b * np.floor(a / b),
    "greater": lambda graph, a, b: _step(graph, a, b, 0.0),
    "greater_equal": lambda graph, a, b: _step(graph, a, b, 1.0),
    "less": lambda graph, a, b: _step(graph, b, a, 0.0),
    "less_equal": lambda graph, a, b: _step(graph, b, a, 1.0),
    "equal": lambda _, a, b: (a >= b) & (a <= b),
    "not_equal": lambda _, a, b: ~(a == b),
    "logical_not invert": _not,
    "logical_and bitwise_and": _and,
    "logical_or bitwise_or": _or,
    "logical_xor bitwise_xor": lambda graph, a, b: _flag(graph, a) != _flag(graph, b),
    "erfc": lambda graph, a: 1.0 - _erf(graph, a),
    "ndtr": lambda graph, a: 0.5 + 0.5 * _erf(graph, a / np.sqrt(2)),
    "logit": lambda _, a: np.log(a) - np.log1p(-a),
    "log_expit": lambda graph, a: -_logaddexp(graph, 0.0, -a),
    "xlogy": _xlogy,
    "xlog1py": lambda graph, a, b: where(graph, a == 0, 0.0, a * np.log1p(b)),
    "huber": lambda graph, width, a: where(
        graph, abs(a) <= width, a**2 / 2, width * (abs(a) - width / 2)
    ),
    "pseudo_huber": lambda _, width, a: a**2 / (np.sqrt(1 + (a / width) ** 2) + 1),
    "entr": lambda graph, a: -_xlogy(graph, a, a),
    "rel_entr": lambda graph, a, b: _xlogy(graph, a, a / b),
    "kl_div": lambda graph, a, b: _xlogy(graph, a, a / b) - a + b,
}
UFUNCS = {name: _unary(op) for name, op in ELEMENTARY.items()} | by_name(_RULES)
