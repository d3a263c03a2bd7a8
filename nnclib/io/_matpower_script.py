"""Follows the statements of a MATPOWER ``.m`` file to the fields of the case that it returns."""

import re
from typing import NamedTuple

import numpy as np

from nnclib.io._lines import Rows, error_at
from nnclib.io._matlab import Statement, count_lines, matrix_rows, statements
from nnclib.io._matlab_values import MAX_DEPTH, Unsupported, Value, Workspace
from nnclib.io._text import InputError, StrPath
from nnclib.models._rows import Floats

TABLES = "baseMVA", "bus", "gen", "branch", "gencost"
DCLINE_SWITCH = "userfcn.status.dcline"


def _numbered(names: str, *numbers: int) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's idx_* functions return, in their order, which is not always that of the columns.
_INDICES = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P "
        "LAM_Q MU_VMAX MU_VMIN",
        *(*range(1, 5), *range(1, 18)),
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        *(*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 "
        "PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        *(*range(1, 11), *range(22, 26), *range(11, 22)),
    ),
    "idx_cost": _numbered(
        "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", 1, 2, *range(1, 6)
    ),
}
_DCLINE_INDICES = _numbered(
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 MU_PMIN "
    "MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
    *range(1, 24),
)

_FUNCTION = re.compile(r"function\b\s*+(?:(\[[^]]*+\]|\w++)\s*+=)?")
_KEYWORD = re.compile(
    r"(if|elseif|else|for|parfor|while|switch|try|end(?:if|for|while|switch|_try_catch)?)\b"
)
_HARMLESS = re.compile(r"clc|endfunction|(disp|fprintf|warning)\s*\(.*", re.S)
_ASSIGNMENT = re.compile(r"(\[[^]=]*+\]|[A-Za-z]\w*+(?:\s*+[.({][^=]*+)?)\s*+=(?!=)\s*+")
_NAME = re.compile(r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+")
_LITERAL = re.compile(r"\[([^][]*+)\]")
_TEXT = re.compile(r"'_*+'|\{(?:[\s,;]|'_*+')*+\}")


class Field(NamedTuple):
    """A field of the case, and the lines that it came from."""

    value: Value
    rows: Rows


def read_script(path: StrPath) -> tuple[dict[str, Field], int]:
    """The fields by name (dotted, where they nest), and the last line of code."""
    script, last_line = _Script(path), 1
    for number, statement in enumerate(statements(path)):
        last_line = statement.line + count_lines(statement.text)
        function = _FUNCTION.match(statement.text)
        if (function and number) or (statement.text == "return" and script.is_running):
            return script.fields(), last_line
        try:
            if function:
                script.returns(_NAME.findall(function[1] or "mpc"))
            else:
                script.run(statement)
        except Unsupported as cause:
            raise script.refusal(statement, cause) from None
    if script.blocks:
        raise error_at(path, last_line, "the file ends inside an if; is it cut short?")
    return script.fields(), last_line


class _Script:
    def __init__(self, path: StrPath) -> None:
        self._path, self._workspace, self._rows = path, Workspace(), dict[str, Rows]()
        self._struct, self._outputs = "mpc", dict[str, str]()
        # For each open block: True in the branch that runs, False until it, and None after it.
        self.blocks: list[bool | None] = []

    @property
    def is_running(self) -> bool:
        return all(self.blocks)

    def returns(self, names: list[str]) -> None:
        """Version 2 returns a struct, and version 1 the tables, which MATPOWER takes in order."""
        if len(names) == 1:
            self._struct = names[0]
        else:
            self._outputs = dict(zip(names, (*TABLES[:4], "areas", "gencost"), strict=False))
            if "gencost" in names[4:] or len(names) < 6:
                self._outputs = dict(zip((*names[:4], "gencost"), TABLES, strict=False))

    def fields(self) -> dict[str, Field]:
        found = {
            field: Field(value, self._rows.get(name) or Rows(self._path))
            for name, value in self._workspace.values.items()
            if (field := self._field(name))
        }
        return found | ({"version": Field("1", Rows(self._path))} if self._outputs else {})

    def refusal(self, statement: Statement, cause: Unsupported) -> InputError:
        return error_at(
            self._path,
            statement.line,
            f"the statement `{statement.quoted}` may change the case, but cannot be evaluated: "
            f"{cause}. Only plain arithmetic is read; write its result into the tables",
        )

    def run(self, statement: Statement) -> None:
        text = statement.text
        if keyword := _KEYWORD.match(text):
            self._branch(keyword[1], text[keyword.end() :].strip())
        elif not self.is_running or _HARMLESS.fullmatch(text):
            return
        elif text == "define_constants":
            for indices in _INDICES.values():
                self._workspace.define(indices)
        elif assignment := _ASSIGNMENT.match(text):
            self._assign(statement, assignment[1].strip(), assignment.end())
        else:
            raise Unsupported("it is not a plain assignment")

    def _branch(self, keyword: str, rest: str) -> None:
        if len(self.blocks) > MAX_DEPTH:
            raise Unsupported(f"it nests over the limit of {MAX_DEPTH} blocks")
        if keyword.startswith("end") and not rest:
            del self.blocks[-1:]  # or it ends the function
        elif keyword == "if":
            self.blocks.append(self._holds(rest) if self.is_running else None)
        elif self.blocks and (keyword, bool(rest)) in (("else", False), ("elseif", True)):
            self.blocks[-1] = (not rest or self._holds(rest)) if self.blocks[-1] is False else None
        elif self.is_running or keyword.startswith("e"):
            raise Unsupported(f"{keyword} is not supported there")
        else:
            self.blocks.append(None)

    def _holds(self, condition: str) -> bool:
        if (value := self._workspace.evaluate(condition)).size != 1 or np.isnan(value).any():
            raise Unsupported("a condition must be one number")
        return bool(value.item())

    def _assign(self, statement: Statement, target: str, start: int) -> None:
        workspace, code = self._workspace, statement.text[start:]
        tidy = re.sub(r"\s*+\.\s*+", ".", " ".join(target.split()))
        names = _NAME.findall(tidy)[: None if target.startswith("[") else 1]
        call = "".join(statement.with_strings(start).split()).removesuffix("()")
        try:
            if names == [self._struct] == [target] and not self._outputs:
                self._replace_case(call, statement.line)
            elif call in _INDICES and re.fullmatch(r"[][\w\s,~]+", target):
                outputs = re.findall(r"\w+|~", target)
                workspace.define(dict(zip(outputs, _INDICES[call].values(), strict=False)))
            elif call == "idx_dcline" and names == [tidy] and not self._is_table(tidy):
                workspace.define({f"{tidy}.{key}": n for key, n in _DCLINE_INDICES.items()})
            elif names == [tidy]:
                self._set(tidy, *self._value(statement, start, self._is_table(tidy)))
            elif tidy.startswith("["):
                raise Unsupported("only the idx functions may set several names")
            else:
                workspace.assign(tidy, workspace.evaluate(code))
        except Unsupported:
            if any(self._is_table(name) for name in names):
                raise
            # Code that the tables never come to depend on does no harm.
            for name in names:
                origin = f"{name} comes from line {statement.line}, `{statement.quoted}`"
                self._set(name, Unsupported(origin), Rows(self._path, statement.line))

    def _value(self, statement: Statement, start: int, is_table: bool) -> tuple[Value, Rows]:
        code, rows = statement.text[start:], Rows(self._path, statement.line)
        if _TEXT.fullmatch(code):
            return statement.source[start + 1 : -1], rows
        if not (literal := _LITERAL.fullmatch(code)):
            return self._workspace.evaluate(code), rows
        line = statement.line + count_lines(statement.text[:start])
        rows, originals = matrix_rows(self._path, line, literal[1])

        def read_row(place: int) -> Floats:
            try:
                return rows.row(place)
            except InputError as error:
                try:
                    (row,) = self._workspace.evaluate(f"[{originals[place]}]")
                except Unsupported as cause:
                    raise InputError(f"{error} ({cause})") from None
                return row

        try:
            return rows.numbers(read_row=read_row), rows
        except ValueError as error:
            try:  # the rows may be blocks of several rows each
                return self._workspace.evaluate(code), Rows(self._path, statement.line)
            except Unsupported:
                if is_table and isinstance(error, InputError):
                    raise error from None
                raise

    def _set(self, name: str, value: Value, rows: Rows) -> None:
        if self._is_table(name) and name.count(".") != (not self._outputs):
            raise Unsupported("a table has no fields")
        self._workspace.set(name, value)
        self._rows[name] = rows

    def _replace_case(self, call: str, line: int) -> None:
        if switch := re.fullmatch(rf"toggle_dcline\({self._struct},'((?i:on|off))'\)", call):
            is_on = np.full((1, 1), float(switch[1].lower() == "on"))
            self._set(f"{self._struct}.{DCLINE_SWITCH}", is_on, Rows(self._path, line))
        elif call != "struct" or self.fields():
            raise Unsupported("of the functions on a whole case, only toggle_dcline is known")

    def _field(self, name: str) -> str | None:
        """The part of the case that a variable is, where "" is the whole of it."""
        root, _, rest = name.partition(".")
        if self._outputs:
            return self._outputs.get(root)
        return rest if root == self._struct else None

    def _is_table(self, name: str) -> bool:
        field = self._field(name)
        return field is not None and field.partition(".")[0] in ("", "version", *TABLES)
