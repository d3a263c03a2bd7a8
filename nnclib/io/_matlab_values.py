"""Evaluates the plain arithmetic of MATLAB data files. Whatever is not listed here is refused."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nnclib.models._rows import Floats, Ints

MAX_DEPTH = 32
"""The deepest nesting of brackets, which keeps the parser far from Python's limit on recursion."""
MAX_TOKENS = 10_000
"""The longest expression. A table is read row by row, so this does not limit its size."""
MAX_CELLS = 20_000_000
"""The most numbers that one file may compute: nine times the largest of MATPOWER's own tables."""

_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0}
_CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan")},
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_TOKEN = re.compile(
    r"([ \t\v]*+)(?:(?P<number>(?:\d++(?:\.(?![*/^])\d*+)?|\.\d++)(?:[eE][+-]?\d++)?)"
    r"|(?P<name>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)|(?P<mark>\.[*/^]|.))",
    re.ASCII | re.DOTALL,
)


class Unsupported(Exception):
    """Code that is not evaluated, and why."""


Value = Floats | str | Unsupported
"""A matrix (a number is 1 by 1), text, or the reason why a variable's value is not known."""


@dataclass
class Workspace:
    """Variables by name. A struct is no value of its own: its fields have dotted names."""

    values: dict[str, Value] = field(default_factory=dict)
    cells_left: int = MAX_CELLS
    _with_fields: dict[str, list[str]] = field(default_factory=dict)

    def set(self, name: str, value: Value) -> None:
        """Give a variable a value, in place of any fields that it had."""
        if name.count(".") > MAX_DEPTH:
            raise Unsupported(f"it nests over the limit of {MAX_DEPTH} fields")
        for inner in self._with_fields.pop(name, ()):
            self.values.pop(inner, None)
        self.values[name], outer = value, name
        while outer := outer.rpartition(".")[0]:
            self._with_fields.setdefault(outer, []).append(name)

    def evaluate(self, code: str) -> Floats:
        """The value of an expression, as a new matrix."""
        parser = _Parser(code, self)
        value = parser.expression()
        parser.expect("")
        self.spend(value.size)
        return value.copy()

    def assign(self, target: str, value: Floats) -> None:
        """Set part of a matrix, as in ``bus(:, 3)``. The matrix may not grow."""
        parser = _Parser(target, self)
        matrix = self.matrix(parser.take().text)
        rows, columns = parser.subscripts(matrix)
        parser.expect("")
        shape = rows.size, columns.size
        is_vector = 1 in shape and sorted(value.shape) == sorted(shape)
        if value.shape not in (shape, (1, 1)) and not is_vector:
            raise Unsupported(f"{_size(value.shape)} values do not fit {_size(shape)} places")
        matrix[rows, columns] = value.reshape(shape) if is_vector else value

    def matrix(self, name: str) -> Floats:
        """The numbers that a name stands for."""
        if name not in self.values and name in _CONSTANTS:
            return np.full((1, 1), _CONSTANTS[name])
        if isinstance(value := self.values.get(name), np.ndarray):
            return value
        if isinstance(value, Unsupported):
            raise Unsupported(str(value))
        raise Unsupported(f"{name[:60]} is not a known number or function")

    def define(self, numbers: Mapping[str, int]) -> None:
        """Give each name its number."""
        for name, number in numbers.items():
            self.set(name, np.full((1, 1), float(number)))

    def spend(self, cells: float) -> None:
        """Account for numbers before they are computed, which bounds both time and memory."""
        if not cells <= self.cells_left:
            raise Unsupported(f"the file computes over the limit of {MAX_CELLS:,} numbers")
        self.cells_left -= int(cells)


class _Token(NamedTuple):
    kind: str
    text: str
    follows_space: bool


class _Parser:
    """Recursive descent that computes as it goes, with one method for each level of precedence."""

    def __init__(self, code: str, workspace: Workspace) -> None:
        self._workspace, self._tokens = workspace, list[_Token]()
        for match in _TOKEN.finditer(code.strip()):
            if len(self._tokens) == MAX_TOKENS:
                raise Unsupported(f"it is over the limit of {MAX_TOKENS:,} symbols")
            kind = str(match.lastgroup)
            self._tokens.append(_Token(kind, match[kind], bool(match[1])))
        self._tokens += [_Token("mark", "", False)] * 2
        self._tokens.reverse()
        self._brackets: list[str] = []
        self._ends: list[int] = []

    def take(self) -> _Token:
        if not self._next.text:
            raise self._unexpected()
        return self._tokens.pop()

    def expect(self, text: str) -> None:
        if self._next.text != text:
            raise self._unexpected()
        if text:
            self.take()

    def expression(self) -> Floats:
        first = self._sum()
        if not self._accept(":"):
            return first
        if (last := self._sum()).size != 1 or first.size != 1 or (first.item() % 1 != 0):
            raise Unsupported("a range must run from a whole number to a number")
        self._workspace.spend(count := max(np.floor(last.item() - first.item()) + 1, 0))
        return first + np.arange(count)

    def subscripts(self, matrix: Floats) -> tuple[Ints, Ints]:
        """The places that ``(rows, columns)`` names, as a column and a row counted from 0."""
        with self._inside("(", ")"):
            rows = self._subscript(matrix.shape[0], "row")
            if not self._accept(","):
                raise Unsupported("an index needs both a row and a column")
            columns = self._subscript(matrix.shape[1], "column")
        self._workspace.spend(rows.size * columns.size)
        return rows[:, None], columns[None, :]

    def _subscript(self, size: int, what: str) -> Ints:
        if self._accept(":"):
            return np.arange(size)
        self._ends.append(size)
        places = self.expression().ravel("F")
        self._ends.pop()
        if (is_bad := ~((places >= 1) & (places <= size) & (places == np.floor(places)))).any():
            raise Unsupported(f"there is no {what} {places[is_bad][0]:g} among {size}")
        return places.astype(np.int64) - 1

    def _sum(self) -> Floats:
        value = self._product()
        # Between square brackets, "1 -2" is two numbers, but "1 - 2" and "1-2" are one.
        while self._next.text in ("+", "-") and (
            not self._starts_element or self._tokens[-2].follows_space
        ):
            value = self._apply(self.take().text, value, self._product())
        return value

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while self._next.text in ("*", "/", ".*", "./"):
            value = self._apply(self.take().text, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        sign = 1.0
        while self._next.text in ("+", "-"):
            sign *= -1.0 if self.take().text == "-" else 1.0
        return operand() if sign > 0 else self._apply("*", np.full((1, 1), sign), operand())

    def _power(self) -> Floats:
        value = self._primary()
        while self._next.text in ("^", ".^"):
            operator, has_sign = self.take().text, self._next.text in ("+", "-")
            value = self._apply(operator, value, self._signed(self._primary))
            if has_sign:
                break  # MATLAB has a rule of its own for a^-b^c, which is left unread
        return value

    def _primary(self) -> Floats:
        if self._next.kind == "number":
            return np.full((1, 1), float(self.take().text))
        if self._next.text == "[":
            return self._concatenation()
        if self._next.kind != "name":
            with self._inside("(", ")"):
                return self.expression()
        name = self.take().text
        has_arguments = self._next.text == "(" and not self._starts_element
        if self._ends and name in ("end", "true", "false"):
            if name != "end":
                raise Unsupported("an index cannot be true or false")
            return np.full((1, 1), float(self._ends[-1]))
        if has_arguments and name in _FUNCTIONS and name not in self._workspace.values:
            self._workspace.spend((argument := self._primary()).size)
            return _real(name, _FUNCTIONS[name], argument)
        matrix = self._workspace.matrix(name)
        return matrix[self.subscripts(matrix)] if has_arguments else matrix

    def _concatenation(self) -> Floats:
        rows: list[list[Floats]] = [[]]
        with self._inside("[", "]"):
            while self._next.text != "]":
                if self._accept(";") or self._accept("\n"):
                    rows.append([])
                    continue
                if (part := self.expression()).size:
                    self._workspace.spend(part.size)
                    rows[-1].append(part)
                is_last = self._next.text in (";", "\n", "]")
                if not (is_last or self._accept(",") or self._starts_element):
                    raise self._unexpected()
        try:
            return np.block([row for row in rows if row]) if any(rows) else np.empty((0, 0))
        except ValueError:
            raise Unsupported("the parts of the matrix do not fit together") from None

    def _apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        is_by_number = right.size == 1 and (operator != "^" or left.size == 1)
        if operator in ("*", "/", "^") and not (is_by_number or (operator, left.size) == ("*", 1)):
            raise Unsupported(f"{operator} between matrices is not supported, only .{operator}")
        try:
            self._workspace.spend(np.broadcast(left, right).size)
        except ValueError:
            raise Unsupported(
                f"the sizes {_size(left.shape)} and {_size(right.shape)} differ"
            ) from None
        if operator[-1] == "^":
            return _real("a power", np.power, left, right)
        with np.errstate(all="ignore"):
            return _OPERATORS[operator[-1]](left, right)

    @property
    def _next(self) -> _Token:
        return self._tokens[-1]

    @property
    def _starts_element(self) -> bool:
        return self._brackets[-1:] == ["["] and self._next.follows_space

    def _accept(self, text: str) -> bool:
        return self._next.text == text and bool(self.take())

    @contextmanager
    def _inside(self, opener: str, closer: str) -> Iterator[None]:
        self.expect(opener)
        if len(self._brackets) == MAX_DEPTH:
            raise Unsupported(f"it nests over the limit of {MAX_DEPTH} brackets")
        self._brackets.append(opener)
        yield
        self._brackets.pop()
        self.expect(closer)

    def _unexpected(self) -> Unsupported:
        text = self._next.text[:60]
        return Unsupported(f"{text!r} is not supported there" if text else "it ends too soon")


def _real(name: str, function: Callable[..., Floats], *arguments: Floats) -> Floats:
    """Where NumPy would give NaN, MATLAB goes on with a complex number."""
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return function(*arguments)
    except FloatingPointError:
        raise Unsupported(f"{name} has no real value there") from None


def _size(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape))
