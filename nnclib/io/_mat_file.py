"""The variables of a MATLAB ``.mat`` file, which SciPy reads."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from nnclib.io._compression import CHUNK_BYTES
from nnclib.io._matlab_values import Unsupported, Value
from nnclib.io._text import MAX_BYTES, InputError, StrPath

HEADER_BYTES = 128
_HEADER = re.compile(rb"MATLAB \d\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)", re.DOTALL)
_COMPRESSED = 15
# The deepest field of a case that matters is mpc.userfcn.status.dcline.
DEEPEST_FIELD = 3


def is_mat_file(raw: bytes) -> bool:
    """Whether a file's content begins as a ``.mat`` file does."""
    return _HEADER.match(raw) is not None


def read_variables(path: StrPath, raw: bytes) -> dict[str, Value]:
    """Each variable, with the fields of a struct under dotted names."""
    from scipy.io import loadmat  # which is slow to import, and seldom needed

    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: version 7.3 of the .mat format is not read; save it with -v7")
    try:
        size = 0
        for chunk in _inflated(raw):
            if (size := size + len(chunk)) > MAX_BYTES:
                raise InputError(f"{path}: it unpacks to over the limit of {MAX_BYTES:,} bytes")
        with warnings.catch_warnings(action="error"):
            found = loadmat(io.BytesIO(raw))
        return dict(pair for name in found for pair in _flat(name, found[name]) if name[0] != "_")
    except InputError:
        raise
    except Exception as error:  # SciPy raises errors of many kinds on a damaged file
        raise InputError(f"{path}: this .mat file is cut short or damaged ({error})") from None


def _inflated(raw: bytes) -> Iterator[bytes]:
    """The compressed variables in pieces, since SciPy would unpack them whatever their size."""
    order, start = "<" if raw[126:128] == b"IM" else ">", HEADER_BYTES
    while start < len(raw):
        kind, size = struct.unpack_from(order + "II", raw, start)
        start, stream = start + 8 + size, zlib.decompressobj()
        if kind == _COMPRESSED:
            step = CHUNK_BYTES // 1024  # zlib packs at most about a thousand to one
            for place in range(start - size, min(start, len(raw)), step):
                yield stream.decompress(raw[place : min(place + step, start)])


def _flat(name: str, value: Any) -> Iterator[tuple[str, Value]]:
    if not isinstance(value, np.ndarray):  # a sparse matrix
        is_empty = 0 in getattr(value, "shape", ())
        yield name, np.empty((0, 0)) if is_empty else Unsupported("it is not a full matrix")
    elif value.dtype.names and value.size == 1 and name.count(".") < DEEPEST_FIELD:
        for field in value.dtype.names:
            yield from _flat(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biuf" and value.ndim == 2:
        yield name, value.astype(float)
    elif all(np.asarray(each).dtype.kind == "U" for each in value.flat):
        yield name, "".join(value.flat) if value.dtype.kind == "U" else ""
    else:
        yield name, Unsupported("it is not a matrix of real numbers")
