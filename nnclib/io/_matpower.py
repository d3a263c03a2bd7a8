"""Power systems in MATPOWER's ``.m`` case format."""

import re
import warnings

from nnclib.io._lines import Rows, error_at, naming_lines, quoted
from nnclib.io._matlab import Statement, count_lines, matrix_rows, statements
from nnclib.io._text import InputError, StrPath
from nnclib.models import PowerCase
from nnclib.models._generation_costs import offers

_REQUIRED = "baseMVA", "bus", "gen", "branch"
_TABLES = (*_REQUIRED, "gencost")
# MATPOWER applies these whenever they are present, and the next only if the user turns them on.
_USER_TERMS = "A", "N"
_EXTENSIONS = "dcline", "if", "reserves", "softlims"

_FUNCTION = re.compile(r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=|(\[))?")
_ASSIGNMENT = re.compile(r"(\[[^]=]*\]|[A-Za-z]\w*+(?:\s*+[.({][^=]*)?)\s*=(?!=)\s*")
_LITERAL = re.compile(r"\[([^][]*)\]|([\w.+-]+)")
_TARGET = re.compile(r"(\w+)(?:\s*\.\s*(\w+))?")
_CONTROL = re.compile(r"(if|for|parfor|while|switch|try)\b")
_HARMLESS = re.compile(r"define_constants|clc|end|endfunction|(disp|fprintf|warning)\s*\(.*", re.S)


def read_matpower(path: StrPath) -> PowerCase:
    """Read a case in format version 1 or 2.

    The file is never run, so its tables must be plain numbers. One with a statement that could
    change them, such as a conversion of units, raises ``InputError`` naming that statement.
    """
    tables, last_line = _find_tables(path)
    if missing := [name for name in _REQUIRED if name not in tables]:
        cause = f"the file ends with no {' or '.join(missing)}; is it a whole MATPOWER case?"
        raise error_at(path, last_line, cause)
    numbers = {name: rows.numbers() for name, rows in tables.items()}
    if (base := numbers.pop("baseMVA")).size != 1:
        raise error_at(path, tables["baseMVA"].start, "baseMVA must be one number")
    with naming_lines(tables):
        case = PowerCase(base_mva=base.item(), **numbers)
        if case.gencost is not None:
            offers(case)  # checks the shape of each cost curve while its line is known
    return case


def _find_tables(path: StrPath) -> tuple[dict[str, Rows], int]:
    """Each table's last assignment, and the last line of code."""
    tables: dict[str, Rows] = {}
    struct: str | None = "mpc"
    last_line, ignored = 1, set()
    for number, statement in enumerate(statements(path)):
        line, text = statement
        last_line = line + count_lines(text)
        if text == "return" or ((function := _FUNCTION.match(text)) and number):
            break
        if function:
            # Version 1 returns the tables one by one, and version 2 as fields of a struct.
            struct = function[1] or (None if function[2] else struct)
            continue
        if _HARMLESS.fullmatch(text):
            continue
        if _CONTROL.match(text) or not (assignment := _ASSIGNMENT.match(text)):
            raise _refusal(path, statement, "the tables")
        target, value = "".join(assignment[1].split()), text[assignment.end() :]
        literal = _LITERAL.fullmatch(value)
        for name in _fields(assignment[1], struct):
            if name in _TABLES and literal and target in (name, f"{struct}.{name}"):
                start = line + count_lines(assignment[0])
                tables[name] = matrix_rows(path, start, literal[1] or literal[2] or "")
            elif name in _TABLES or (not name and (tables or value not in ("struct", "struct()"))):
                raise _refusal(path, statement, name or "the tables")
            elif struct and not value.strip("[] \t\n"):
                continue
            elif struct and name in _USER_TERMS:
                cause = f"{struct}.{name} adds user constraints or costs, which are not supported"
                raise error_at(path, line, cause)
            elif struct and name in _EXTENSIONS and name not in ignored:
                ignored.add(name)
                message = f"{path}, line {line}: {struct}.{name} is ignored, as rundcopf does"
                warnings.warn(message + " by default", stacklevel=3)
    return tables, last_line


def _fields(target: str, struct: str | None) -> list[str]:
    """The parts of the case that an assignment writes to, where "" is the whole of it."""
    found = _TARGET.findall(target)[: None if target.startswith("[") else 1]
    return [part if struct else name for name, part in found if struct in (None, name)]


def _refusal(path: StrPath, statement: Statement, what: str) -> InputError:
    return error_at(
        path,
        statement.line,
        f"the statement {quoted(statement.text)} may change {what}, and MATLAB code is not run. "
        "Write plain tables with savecase('plain.m', loadcase(...)) in MATPOWER",
    )
