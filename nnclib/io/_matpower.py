"""Power systems in MATPOWER's case format, as ``.m`` or ``.mat`` files."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nnclib.io._lines import Rows, error_at, naming_lines, place
from nnclib.io._mat_file import is_mat_file, read_variables
from nnclib.io._matlab_values import Unsupported
from nnclib.io._matpower_script import DCLINE_SWITCH, TABLES, Field, read_script
from nnclib.io._text import StrPath
from nnclib.models import PowerCase
from nnclib.models._generation_costs import dcline_offers, offers
from nnclib.models._power_case import ANGMAX, ANGMIN
from nnclib.models._rows import Floats

_REQUIRED = TABLES[:4]
_DCLINE_TABLES = "dcline", "dclinecost"
# MATPOWER applies these whenever they are present.
_USER_TERMS = "A", "N"
# Fields that hold no equipment: groupings, and what a solved case says of its solve.
_NOTES = {"areas", "order", "om", "x", "mu", "var", "lin", "nle", "nli", "qdc", "cost", "raw"}
_NOTES |= {"userfcn", "g", "dg"}
# Without a version, MATPOWER takes a narrower gen table than this as a sign of version 1.
GEN_COLUMNS_OF_VERSION_2 = 21


def read_matpower(path: StrPath) -> PowerCase:
    """Read a case in format version 1 or 2, from a ``.m`` or a ``.mat`` file.

    A ``.m`` file is never run, but plain arithmetic in it is evaluated, such as a conversion of
    units. Any other statement that could change the case raises ``InputError``, which quotes it.
    Each table that is not modelled gives a warning.
    """
    fields, last_line = _read_fields(path)
    names = [name for name in TABLES if name in fields]
    if missing := [name for name in _REQUIRED if name not in fields]:
        cause = f"the file ends with no {' or '.join(missing)}; is it a whole MATPOWER case?"
        raise error_at(path, last_line, cause)
    if _is_on(fields.get(DCLINE_SWITCH)):
        if "dcline" not in fields:
            raise _error(fields[DCLINE_SWITCH], "DC lines are on, but there is no dcline table")
        names += [name for name in _DCLINE_TABLES if name in fields]
    tables = {name: _numbers(name, fields[name]) for name in names}
    if (base := tables.pop("baseMVA")).size != 1:
        raise _error(fields["baseMVA"], "baseMVA must be one number")
    notes = [*_ignored({name: each for name, each in fields.items() if name not in names})]
    tables["branch"] = _in_version_2(fields, tables["gen"], tables["branch"], notes)
    with naming_lines({name: fields[name].rows for name in names}):
        case = PowerCase(base_mva=base.item(), **tables)
        # These check the shape of each cost curve while its line is known.
        dcline_offers(case)
        if case.gencost is not None:
            offers(case)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return case


def _read_fields(path: StrPath) -> tuple[dict[str, Field], int]:
    if not is_mat_file(Path(path)):
        return read_script(path)
    values = read_variables(path)
    # MATPOWER looks for a struct named mpc, and then for the loose tables of version 1.
    structs = [name.removesuffix("bus") for name in values if name.partition(".")[2] == "bus"]
    if "mpc." in structs or (len(structs) == 1 and "bus" not in values):
        prefix = "mpc." if "mpc." in structs else structs[0]
        values = {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
    else:
        values["version"] = "1"
    return {name: Field(value, Rows(path, 0)) for name, value in values.items()}, 0


def _in_version_2(
    fields: dict[str, Field], gen: Floats, branch: Floats, notes: list[str]
) -> Floats:
    """The branch table with angle limits in columns 12 and 13, where version 1 has flows."""
    has_limits_last = branch.shape[1] == ANGMAX + 1  # as no table of version 1 has
    if "version" in fields:
        version = fields["version"].value
        is_old = version.tolist() == [[1]] if isinstance(version, np.ndarray) else version == "1"
    else:
        is_old = gen.shape[1] < GEN_COLUMNS_OF_VERSION_2 and not has_limits_last
    if not is_old or branch.shape[1] <= ANGMIN:
        return branch
    if has_limits_last and not np.isin(branch[:, ANGMIN:], (-360, 0, 360)).all():
        cause = "branch columns 12 and 13 are ignored, since version 1 has no angle limits"
        notes.append(f"{_place(fields['branch'])}: {cause}")
    free = np.tile([-360.0, 360.0], (len(branch), 1))
    return np.hstack([branch[:, :ANGMIN], free, branch[:, ANGMIN : 0 if has_limits_last else None]])


def _ignored(fields: dict[str, Field]) -> Iterator[str]:
    """A warning for each table that is left out. One that MATPOWER would apply is an error."""
    seen = set(_NOTES)
    for name, field in fields.items():
        table, value = name.partition(".")[0], field.value
        if name.startswith("userfcn.status.") and name != DCLINE_SWITCH and _is_on(field):
            raise _error(field, f"{name.rpartition('.')[2]} is switched on, but is not supported")
        size = value.size if isinstance(value, np.ndarray) else 0 if isinstance(value, str) else 2
        if table in _USER_TERMS and size:
            cause = f"mpc.{table} adds user constraints or costs, which are not supported"
            raise _error(field, cause)
        if table not in seen and size > ("." not in name):
            seen.add(table)
            remedy = "; to model it, add mpc = toggle_dcline(mpc, 'on')" * (table == "dcline")
            yield f"{_place(field)}: mpc.{table} is ignored, as rundcopf does by default{remedy}"


def _is_on(switch: Field | None) -> bool:
    return switch is not None and bool(_numbers("the switch", switch).any())


def _numbers(name: str, field: Field) -> Floats:
    if isinstance(field.value, Unsupported):
        raise _error(field, f"{name} cannot be read: {field.value}")
    if isinstance(field.value, str):
        raise _error(field, f"{name} is text, but must be numbers")
    return field.value


def _place(field: Field) -> str:
    return place(field.rows.path, field.rows.start)


def _error(field: Field, cause: str) -> ValueError:
    return error_at(field.rows.path, field.rows.start, cause)
