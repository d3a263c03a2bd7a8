"""``case.toml``: the format's version, and what holds for the whole case."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from nnclib.io._text import InputError, read_text
from nnclib.models.hydrothermal import Case
from nnclib.models.hydrothermal._records import columns
from nnclib.models.hydrothermal._tables import KINDS, suggestion

SETTINGS_FILE = "case.toml"
FORMAT = 1
MAX_SETTINGS_BYTES = 1 << 20
_OF_CASE = {name: column for name, column in columns(Case).items() if name not in KINDS}
_OF_READER = "grid", "encoding", "decimal"
_ENCODING = re.compile(r"""^[ \t]*encoding\s*=\s*["'](.+?)["']""", re.M)


def read_settings(path: Path) -> dict[str, Any]:
    """The settings other than ``format``, with their types checked."""
    text = read_text(path, max_bytes=MAX_SETTINGS_BYTES)
    if declared := _ENCODING.search(text):
        try:
            "a".encode(declared[1])
        except (LookupError, ValueError):
            raise InputError(f"{path}: the encoding {declared[1]!r:.60} is unknown") from None
        text = read_text(path, max_bytes=MAX_SETTINGS_BYTES, encoding=declared[1])
    try:
        settings = tomllib.loads(text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}") from None
    if (version := settings.pop("format", None)) is None:
        raise InputError(f"{path}: the line format = {FORMAT} is missing")
    if isinstance(version, bool) or version != FORMAT:
        advice = "upgrade nnclib" if isinstance(version, int) and version > FORMAT else "correct it"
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


def settings_text(case: Case) -> str:
    """The file for a case."""
    # JSON writes numbers and strings as TOML does, except for the character DEL.
    lines = [f"{name} = {json.dumps(getattr(case, name), ensure_ascii=False)}" for name in _OF_CASE]
    return "\n".join([f"format = {FORMAT}", *lines, ""]).replace("\x7f", "\\u007f")
