"""``case.toml`` or a workbook's sheet ``case``: the format's version, and the settings."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from nnclib.io._text import InputError, read_text
from nnclib.io.hydrothermal._headings import heading
from nnclib.io.hydrothermal._sheet import ENCODING_REMEDY, Source
from nnclib.io.hydrothermal._workbook import Number, Tab
from nnclib.models.hydrothermal import Case
from nnclib.models.hydrothermal._fields import columns
from nnclib.models.hydrothermal._tables import KINDS, suggestion

SETTINGS, SETTINGS_FILE = "case", "case.toml"
FORMAT = 1
MAX_SETTINGS_BYTES = 1 << 20
_OF_CASE = {name: column for name, column in columns(Case).items() if name not in KINDS}
_OF_READER = "grid", "encoding", "decimal"
_ENCODING = re.compile(r"""^[ \t]*encoding\s*=\s*["'](.+?)["']""", re.M)


def _from_sheet(tab: Tab) -> dict[str, Any]:
    """Rows of a setting and its value."""
    settings: dict[str, Any] = {}
    rows = [[cell for cell in row if cell.strip()] for row in tab.rows()]
    is_reversed = any(len(row) == 2 and heading(row[0].strip()) == "value" for row in rows)
    for number, row in enumerate(rows, 1):
        name, *values = (row[::-1] if is_reversed else row) or [""]
        name = heading(name.strip())
        if not values or values[0].strip().casefold() == "value":
            continue
        if name in settings:
            raise InputError(f"{tab}, row {number}: {name} is set twice")
        is_number = name == "format" or (name in _OF_CASE and _OF_CASE[name].kind == "float")
        is_exact = isinstance(values[0], Number) and "%" not in values[0]
        is_exact |= values[0].strip().isdecimal()
        settings[name] = float(values[0]) if is_number and is_exact else values[0].strip()
    return {"format": FORMAT} | settings


def _from_file(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_SETTINGS_BYTES)
    if declared := _ENCODING.search(text):
        try:
            "a".encode(declared[1])
        except (LookupError, ValueError):
            raise InputError(f"{path}: the encoding {declared[1]!r:.60} is unknown") from None
        text = read_text(path, max_bytes=MAX_SETTINGS_BYTES, encoding=declared[1])
    else:
        text = read_text(path, max_bytes=MAX_SETTINGS_BYTES, remedy=ENCODING_REMEDY)
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}") from None


def read_settings(path: Source) -> dict[str, Any]:
    """The settings other than ``format``, with their types checked."""
    settings = _from_sheet(path) if isinstance(path, Tab) else _from_file(path)
    if (version := settings.pop("format", None)) is None:
        raise InputError(f"{path}: the line format = {FORMAT} is missing")
    if isinstance(version, bool) or version != FORMAT:
        advice = (
            "upgrade nnclib"
            if isinstance(version, int | float) and version > FORMAT
            else "correct it"
        )
        raise InputError(
            f"{path}: format is {version!r:.20}, but this release reads format {FORMAT}; {advice}"
        )
    known = [*_OF_CASE, *_OF_READER]
    for name, value in settings.items():
        if name not in known:
            hint = suggestion(name, known) or f"; the settings are {', '.join(known)}"
            raise InputError(f"{path}: {name!r:.60} is not a setting{hint}")
        is_number = name in _OF_CASE and _OF_CASE[name].kind == "float"
        if type(value) not in ((int, float) if is_number else (str,)):
            wanted = "a number" if is_number else "text in quotation marks"
            raise InputError(f"{path}: {name} is {value!r:.60}, but must be {wanted}")
    if settings.get("decimal", ".") not in (".", ","):
        raise InputError(f'{path}: decimal must be "." or ","')
    return settings


def settings_of(case: Case) -> dict[str, Any]:
    """What to write for a case. The settings of reserves are left out at their defaults."""
    values = {name: getattr(case, name) for name in _OF_CASE}
    return {"format": FORMAT} | {
        name: value
        for name, value in values.items()
        if "reserve" not in name or value != _OF_CASE[name].default
    }


def settings_text(case: Case) -> str:
    """The file for a case."""
    # JSON writes numbers and strings as TOML does, except for the character DEL.
    lines = [
        f"{name} = {json.dumps(v, ensure_ascii=False)}" for name, v in settings_of(case).items()
    ]
    return "\n".join([*lines, ""]).replace("\x7f", "\\u007f")
