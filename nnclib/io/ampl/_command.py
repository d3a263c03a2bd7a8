"""What the command does with a .nl file: ``nnclib solve``, and AMPL's protocol for solvers."""

import dataclasses
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nnclib.io._command import Report, Task
from nnclib.io._recognition import Format
from nnclib.io._text import InputError, write_atomically
from nnclib.io.ampl._model import CrossedBounds, read_nl
from nnclib.io.ampl._segments import Header
from nnclib.solvers import Options, Result, Status, solve

# AMPL's solve_result_num: each hundred is a kind of outcome.
RESULT_CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 200,
    Status.LOCALLY_INFEASIBLE: 201,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.INTERRUPTED: 402,
    Status.STALLED: 500,
}
# What other solvers call the same things.
_SYNONYMS = {"max_iter": "max_iterations", "timelimit": "time_limit", "outlev": "verbose"}
_FUNCTIONS = "callback", "line_search", "update"


def nl_task(path: Path) -> Task:
    """A model in its own variables and rows."""
    model = read_nl(path)
    sign = -1.0 if model.is_maximized else 1.0

    def report(result: Result) -> Report:
        variables = {
            "variable": np.array(model.variable_names, object),
            "value": result.x,
            "reduced_cost": sign * result.reduced_costs,
        }
        rows = {"constraint": np.array(model.row_names, object), "dual": model.duals(result)}
        return {"objective": model.objective(result)}, [variables, rows]

    sizes = {
        "variables": len(model.variable_names),
        "constraints": len(model.row_names),
        "network_rows": model.problem.network.n_nodes,
    }
    tables = ["variables.csv", "constraints.csv"]
    return Task(Format.AMPL, [path], sizes, model.problem, tables, report, model.x0)


def solve_stub(stub: str, environment: str, words: Sequence[str], title: str) -> str:
    """Solve ``stub.nl`` and write ``stub.sol``. Return the message that the file starts with.

    Options come from the text of the environment variable, and then from ``words``.
    """
    stub = stub.removesuffix(".nl") if not Path(stub + ".nl").exists() else stub
    try:
        settings = _settings([*shlex.split(environment), *words])
    except ValueError as error:
        raise InputError(f"nnclib_options: {error}") from None
    settings.pop("wantsol", None)  # the .sol file is always written
    if not isinstance(number := settings.pop("objno", 1), int) or number < 0:
        raise InputError(f"objno is {number!r}, but must be an objective's number from 1, or 0")
    options, path, solution = Options(**settings), Path(stub + ".nl"), Path(stub + ".sol")
    try:
        model = read_nl(path, number - 1 if number else None)
    except CrossedBounds as error:
        assert error.header is not None
        message = f"{title}: {Status.INFEASIBLE}\n{str(error).removeprefix(f'{path}: ')}"
        outcome = number, RESULT_CODES[Status.INFEASIBLE]
        write_atomically(solution, _sol(error.header, message, [], [], *outcome))
        return message
    try:
        result = solve(model.problem, options, x0=model.x0)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    detail = f"; objective {model.objective(result):.15g}" if result.success else ""
    message = f"{title}: {result.status}{detail}\n{' '.join(result.message.split())}"
    duals, outcome = np.nan_to_num(model.duals(result)), (number, RESULT_CODES[result.status])
    text = _sol(model._header, message, duals.tolist(), result.x.tolist(), *outcome)
    write_atomically(solution, text)
    return message


def _settings(words: Sequence[str]) -> dict[str, Any]:
    """Options given as ``name=value`` or as ``name value``."""
    known = [each.name for each in dataclasses.fields(Options) if each.name not in _FUNCTIONS]
    known += ["objno", "wantsol"]
    items, settings = iter(" ".join(words).replace("=", " ").split()), {}
    for word in items:
        if (name := _SYNONYMS.get(word.lower(), word.lower())) not in known:
            raise ValueError(f"there is no option {word!r}; try {', '.join(known)}")
        if (text := next(items, None)) is None:
            raise ValueError(f"{word} needs a value, as in tol=1e-8")
        settings[name] = _value(text)
    if isinstance(verbose := settings.get("verbose", 0), str):
        raise ValueError(f"verbose is {verbose!r}, but must be 0 or 1")
    return settings | {"verbose": bool(verbose)}


def _value(text: str) -> Any:
    try:
        number = float(text)
    except ValueError:
        return {"true": True, "false": False, "none": None}.get(text.lower(), text)
    return int(number) if number.is_integer() else number


def _sol(
    header: Header, message: str, duals: list[float], x: list[float], objective: int, code: int
) -> str:
    """A .sol file, as in Gay's "Hooking Your Solver to AMPL"."""
    count = int(header.options[0]) if header.options else 0
    options, tolerance = header.options[1 : count + 1] or ["1", "1", "0"], []
    if options[1:2] == ["3"]:  # a tolerance follows the options, and counts as two more
        tolerance = header.options[count + 1 : count + 2]
    sizes = header.n_rows, len(duals), header.n_variables, len(x)
    lines = [message, "", "Options", len(options) + 2 * len(tolerance), *options, *sizes]
    lines += [*tolerance, *duals, *x, f"objno {max(objective - 1, 0)} {code}"]
    return "".join(f"{line}\n" for line in lines)
