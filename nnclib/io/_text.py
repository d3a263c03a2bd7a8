"""The one place that decodes input files and writes output files."""

import codecs
import json
import math
import os
import re
import stat
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nnclib.io._compression import unpacked
from nnclib.io._locked import put_in_place

StrPath = str | os.PathLike[str]

MAX_BYTES = 1 << 30
"""The largest input file: about thirty million arcs, far past what fits in memory to solve."""

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {b"PK\x03\x04": "zip or Excel", b"\x28\xb5\x2f\xfd": "Zstandard"}


class InputError(ValueError):
    """A file that cannot be used. The message names the file, the place and the cause."""


def read_bytes(path: StrPath, *, max_bytes: int = MAX_BYTES) -> bytes:
    """The content of a file, unpacked if it is compressed with gzip, bzip2 or xz."""
    path = Path(path)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path}: this is {kind}, not an ordinary file")
        if status.st_size > max_bytes:
            raise InputError(f"{path}: {status.st_size:,} bytes is over the limit of {max_bytes:,}")
        raw = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    try:
        return unpacked(raw, max_bytes)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def read_text(
    path: StrPath, *, max_bytes: int = MAX_BYTES, encoding: str | None = None, remedy: str = ""
) -> str:
    """The text of a file, without its byte-order mark and with every line ending in ``\\n``.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read in the code page
    ``encoding``, by default Windows-1252. That default is a guess, so a caller to whom names
    matter gives a ``remedy``, and gets a warning that ends with it.
    """
    path = Path(path)
    raw = read_bytes(path, max_bytes=max_bytes)
    for start, kind in _PACKED.items():
        if raw.startswith(start):
            raise InputError(f"{path}: this is a {kind} file; unpack it or save it as plain text")
    try:
        text = _decode(raw)
        if text is None:
            text = raw.removeprefix(codecs.BOM_UTF8).decode(
                encoding or "cp1252", "strict" if encoding else "replace"
            )
            if remedy and not encoding:
                warnings.warn(f"{path}: {_guess(raw)}. {remedy}", stacklevel=2)
    except UnicodeError as error:
        raise InputError(f"{path}: cut short or wrongly encoded ({error})") from None
    except LookupError:
        raise InputError(f"{path}: the encoding {encoding!r} is unknown") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(f"{path}, line {line}: binary data; this is not a text file")
    return text


def _guess(raw: bytes) -> str:
    """What a word that is not ASCII says in the usual code pages."""
    words = re.findall(rb"[A-Za-z]{0,15}[\x80-\xff][A-Za-z\x80-\xff]{0,15}", raw[: 1 << 20]) or [
        b""
    ]
    word = max(words[:100], key=lambda each: sum(byte > 0x7F for byte in each))
    read = {page: word.decode(page, "replace") for page in ("cp1252", "cp1250", "cp1251")}
    others = " or ".join(f"{text!r} in {page}" for page, text in [*read.items()][1:])
    return f"this is not Unicode, and was read as cp1252. So {read['cp1252']!r} may be {others}"


def _decode(raw: bytes) -> str | None:
    """The text, or None if it is in some code page."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # Unmarked UTF-16 shows in mostly ASCII text as a zero in every other byte.
    even, odd = raw[:4096:2], raw[1:4096:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if 2 * high.count(0) > len(high) > 10 * low.count(0):
            return raw.decode(encoding)
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return None


def write_atomically(path: StrPath, content: str | bytes) -> None:
    """Write a file, text as UTF-8, so that a reader sees the old content or all of the new."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        put_in_place(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def json_text(value: Any) -> str:
    """Strict JSON, in which NaN and the infinities are null.

    >>> json_text([np.float64("nan"), np.int64(2)]).split()
    ['[', 'null,', '2', ']']
    """
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def prepare_output(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Make the output folder, and refuse it unless ``names`` can be written there safely.

    Call it before solving, so that a mistake costs no time. No file in ``inputs`` may be
    replaced, under its own name or through a link.
    """
    sources = [source for source in inputs if source.exists()]
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: this is a file, but the output needs a folder")
        for target in (folder / name for name in names):
            if target.is_dir():
                raise InputError(f"{target}: a folder is in the way of this output file")
            if target.exists() and any(target.samefile(source) for source in sources):
                raise InputError(f"{target}: the output would replace this input; use a new folder")
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be the output folder ({error.strerror})") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: no permission to write the output here")
