"""From a .nl file to a ``Problem``, and from its result back to the model's terms."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nnclib._autodiff.derivatives import Derivatives
from nnclib._autodiff.graph import FIRST_VARIABLE, Expressions
from nnclib._checks import Floats, Ints, require_ordered
from nnclib._interfaces.network_rows import Split
from nnclib._runs import starts
from nnclib.io._text import InputError, StrPath
from nnclib.io.ampl._expressions import Operand
from nnclib.io.ampl._segments import Header, Segments, Terms, read_names
from nnclib.solvers import Objective, Problem, Quadratic, Result

_NO_TERMS: Terms = [], []


class CrossedBounds(InputError):
    """A well-formed model that one pair of its bounds makes infeasible."""

    def __init__(self, message: str, header: Header | None = None) -> None:
        super().__init__(message)
        self.header = header


@dataclass(frozen=True, kw_only=True, eq=False)
class AmplModel:
    """A model's ``problem``, whose arc j is its variable j.

    The problem always minimises, so a maximised objective is negated in it. ``x0`` holds the
    file's initial values, with 0 for the others, or is None if it has none.
    """

    problem: Problem
    x0: Floats | None
    is_maximized: bool
    variable_names: list[str] = field(repr=False)
    row_names: list[str] = field(repr=False)
    _header: Header = field(repr=False)
    _split: Split = field(repr=False)
    _rows: Ints = field(repr=False)

    def objective(self, result: Result) -> float:
        """The value of the model's own objective."""
        return 0.0 - result.fun if self.is_maximized else result.fun

    def duals(self, result: Result) -> Floats:
        """For each row, the change in the model's objective per unit of its active bound."""
        duals = np.empty(len(self._rows))
        duals[self._rows] = np.concatenate(self._split.prices(result))
        return 0.0 - duals if self.is_maximized else duals


def read_nl(path: StrPath, objective: int | None = 0) -> AmplModel:
    """Read a .nl file, in text or in binary, and names from the .row and .col files beside it.

    Linear equations that state conservation of flow become the network, as in ``minimize``.
    ``objective`` chooses among several, from 0. With None, any feasible point is optimal.
    """
    path = Path(path)
    file = Segments(path)
    header, expressions = file.header, file.expressions["C"]
    if objective and not 0 <= objective < header.n_objectives:
        raise InputError(f"{path}: the model has only {header.n_objectives} objectives")
    variable_names = read_names(path, ".col", header.n_variables, "_svar")
    row_names = read_names(path, ".row", header.n_rows, "_scon")
    (lower, upper), (least, most) = file.bounds["b"].T, file.bounds["r"].T
    try:
        require_ordered(lower, upper, variable_names.__getitem__)
        require_ordered(least, most, row_names.__getitem__)
    except ValueError as error:
        raise CrossedBounds(f"{path}: {error}", header) from None
    parts = [(expressions[row], file.terms["J"].get(row, _NO_TERMS)) for row in range(len(least))]
    rows = _settle_affine(file, parts)
    is_linear = np.array([type(expression) is float for expression, _ in parts], bool)
    linear, nonlinear = np.flatnonzero(is_linear), np.flatnonzero(~is_linear)
    shift = np.array([parts[row][0] for row in linear])
    matrix = _matrix([parts[row][1] for row in linear], len(lower))
    with np.errstate(invalid="ignore"):
        bounds = least[linear] - shift, most[linear] - shift
    constraints: list[Any] = [LinearConstraint(matrix, *bounds)]
    names: list[Any] = [None]
    if len(nonlinear):
        constraints.append(NonlinearConstraint(rows, least[nonlinear], most[nonlinear], "auto"))
        names.append([row_names[row] for row in nonlinear])
    is_maximized = objective is not None and file.is_maximized.get(objective, False)
    x0 = np.zeros(header.n_variables)
    x0[list(file.initial)] = list(file.initial.values())
    try:
        if not np.isfinite(shift).all():
            raise ValueError(f"{row_names[linear[np.isfinite(shift).argmin()]]} is not finite")
        cost = _objective(file, -1 if objective is None else objective, is_maximized)
        split = Split(
            constraints, len(x0), lambda _, row: row_names[linear[row]], variable_names.__getitem__
        )
        problem = split.problem(cost, lower, upper, names)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return AmplModel(
        problem=problem,
        x0=x0 if file.initial else None,
        is_maximized=is_maximized,
        variable_names=variable_names,
        row_names=row_names,
        _header=header,
        _split=split,
        _rows=np.concatenate([linear, nonlinear]),
    )


def _matrix(rows: list[Terms], n_columns: int) -> sp.csr_array:
    start = starts(np.array([len(columns) for columns, _ in rows], np.int64))
    columns, values = (
        np.fromiter(itertools.chain.from_iterable(row[part] for row in rows), kind)
        for part, kind in enumerate((np.int64, np.float64))
    )
    return sp.csr_array((values, columns, start), (len(rows), n_columns))


def _function(file: Segments, rows: list[tuple[Operand, Terms]], sign: float = 1.0) -> Expressions:
    reader, outputs = file.reader, []
    for expression, (columns, values) in rows:
        nodes = [FIRST_VARIABLE + column for column in columns]
        total = reader.combine([expression, *nodes], [sign * each for each in (1.0, *values)])
        outputs.append(total if type(total) is int else reader.graph.nodes(total))
    return reader.graph.finish(np.array(outputs, np.int64))


def _settle_affine(file: Segments, rows: list[tuple[Operand, Terms]]) -> Expressions:
    """Restate as terms the rows whose expressions are sums. Return the function of the rest.

    A balance written with defined variables is such a row, and belongs in the network.
    """
    places = np.flatnonzero([type(expression) is int for expression, _ in rows])
    function = _function(file, [rows[place] for place in places])
    if not (is_affine := function.is_affine()).any():
        return function
    sums = Derivatives(_function(file, [rows[place] for place in places[is_affine]]))
    sums.move_to(np.zeros(function.n_variables))
    (start, columns, values), constants = sums.jacobian(), sums.value().tolist()
    for k, place in enumerate(places[is_affine]):
        span = slice(start[k], start[k + 1])
        rows[place] = constants[k], (columns[span].tolist(), values[span].tolist())
    return _function(file, [rows[place] for place in places[~is_affine]])


def _objective(file: Segments, number: int, is_maximized: bool) -> Objective | Quadratic:
    """A ``Quadratic`` where its form allows, which is faster and gets proofs of unboundedness."""
    parts = file.expressions["O"].get(number, 0.0), file.terms["G"].get(number, _NO_TERMS)
    function = _function(file, [parts], -1.0 if is_maximized else 1.0)
    if function.is_quadratic():
        derivatives, size, one = Derivatives(function), function.n_variables, np.ones(1)
        derivatives.move_to(np.zeros(size))
        with np.errstate(all="ignore"):
            rows = derivatives.hessian(one)
        if rows is not None:
            hessian = sp.csr_array((rows.value, rows.columns, rows.start), (size, size))
            return Quadratic(derivatives.gradient(one), hessian, derivatives.value()[0])
    return Objective(function, jac="auto")
