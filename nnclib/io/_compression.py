"""Unpacks gzip, bzip2 and xz, holding little in memory until the size is known to be allowed."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SUFFIXES = ".gz", ".bz2", ".xz"
CHUNK_BYTES, PEEK_BYTES = 1 << 20, 1 << 10
# Content up to this size is kept as it comes. Anything larger is first measured, then read again.
KEPT_BYTES = 1 << 25
# An xz header chooses how much memory the decoder takes. The strongest preset asks for 65 MiB.
XZ_DECODER_BYTES = 1 << 27

_MAGIC = re.compile(rb"(?P<gzip>\x1f\x8b)|(?P<bzip2>BZh[1-9](?:1AY&|\x17rE8))|(?P<xz>\xfd7zXZ)")
_MODULES: dict[str, Any] = {"gzip": gzip, "bzip2": bz2, "xz": lzma}
_DAMAGED = OSError, EOFError, zlib.error, lzma.LZMAError


def unpacked(raw: bytes, max_bytes: int) -> bytes:
    """The content of a compressed file, and any other as it is. ``ValueError`` gives the cause."""
    if not (magic := _MAGIC.match(raw)):
        return raw
    kind, size, kept = str(magic.lastgroup), 0, []
    try:
        for chunk in _chunks(raw, kind):
            if (size := size + len(chunk)) > max_bytes:
                raise ValueError(
                    f"this {kind} file unpacks to over the limit of {max_bytes:,} bytes"
                )
            if size <= KEPT_BYTES:
                kept.append(chunk)
        content = b"".join(kept if size <= KEPT_BYTES else _chunks(raw, kind))
    except _DAMAGED as error:
        raise ValueError(f"this {kind} file is cut short or cannot be unpacked ({error})") from None
    if _MAGIC.match(content):
        raise ValueError("this file was compressed twice; unpack it once")
    return content


def first_bytes(path: Path) -> bytes:
    """The start of a file's content, for telling its kind. Empty if it cannot be read."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            raw = file.read(2 * CHUNK_BYTES)  # enough for a whole block of bzip2
        magic = _MAGIC.match(raw)
        return next(_chunks(raw, str(magic.lastgroup), PEEK_BYTES), b"") if magic else raw
    except _DAMAGED:
        return b""


def _chunks(raw: bytes, kind: str, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    if kind == "xz":  # lzma.open takes no limit, so a decoder that does sees the header first
        lzma.LZMADecompressor(memlimit=XZ_DECODER_BYTES).decompress(raw[:CHUNK_BYTES], 1)
    with _MODULES[kind].open(io.BytesIO(raw)) as file:
        while chunk := file.read(size):
            yield chunk
