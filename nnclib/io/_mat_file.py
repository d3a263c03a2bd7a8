"""The variables of a MATLAB ``.mat`` file, which SciPy reads."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nnclib.io._compression import CHUNK_BYTES, first_bytes
from nnclib.io._matlab_values import Unsupported, Value
from nnclib.io._text import MAX_BYTES, InputError, StrPath, read_bytes

HEADER_BYTES = 128
_HEADER = re.compile(rb"MATLAB \d\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)", re.DOTALL)
_BASED_ON_HDF5 = b"\x00\x02IM", b"\x02\x00MI"
# The format's codes for kinds of element, for classes of array, and for complex numbers.
_MATRIX, _COMPRESSED, _DATA = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _FUNCTION, _OPAQUE, _IS_COMPLEX = 4, 5, 16, 17, 0x800
# The deepest field of a case that matters is mpc.userfcn.status.dcline.
DEEPEST_FIELD = 3


def is_mat_file(path: Path) -> bool:
    """Whether a file is named as a ``.mat`` file, or begins as one."""
    return path.suffix.lower() == ".mat" or _HEADER.match(first_bytes(path)) is not None


def read_variables(path: StrPath) -> dict[str, Value]:
    """Each variable, with the fields of a struct under dotted names."""
    from scipy.io import loadmat  # which is slow to import, and seldom needed

    raw = read_bytes(path)
    if raw[124:128] in _BASED_ON_HDF5 or not _HEADER.match(raw):
        raise InputError(f"{path}: only .mat files of versions 5 to 7 are read; save it with -v7")
    try:
        order, size = "<" if raw[126:128] == b"IM" else ">", 0
        for kind, data in _elements(memoryview(raw)[HEADER_BYTES:], order):
            # SciPy would unpack a variable whatever its size.
            for chunk in _inflated(data) if kind == _COMPRESSED else ():
                if (size := size + len(chunk)) > MAX_BYTES:
                    raise InputError(f"{path}: it unpacks to over the limit of {MAX_BYTES:,} bytes")
            _check(kind, data, order)
        with warnings.catch_warnings(action="error"):
            found = loadmat(io.BytesIO(raw))
        return dict(pair for name in found if name[0] != "_" for pair in _flat(name, found[name]))
    except InputError:
        raise
    except Exception as error:  # SciPy raises errors of many kinds on a damaged file
        raise InputError(f"{path}: this .mat file is cut short or damaged ({error})") from None


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The kind and the content of each element in a run of them."""
    while data:
        kind, size = struct.unpack_from(order + "II", data)
        if kind >> 16:  # up to four bytes share eight with their tag
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            size = 0
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _inflated(data: memoryview) -> Iterator[bytes]:
    stream, step = zlib.decompressobj(), CHUNK_BYTES // 1024  # zlib packs a thousand to one
    return (stream.decompress(data[start : start + step]) for start in range(0, len(data), step))


def _check(kind: int, data: memoryview, order: str) -> None:
    """SciPy trusts an array's header, and a wrong one can end the whole process."""
    if kind == _COMPRESSED:
        kind, data = next(_elements(memoryview(b"".join(_inflated(data))), order))
    if kind not in (_MATRIX, *_DATA):
        raise ValueError(f"an element is of the unknown kind {kind}")
    if kind != _MATRIX or not (parts := [*_elements(data, order)]):
        return
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    array_class, kinds = flags & 0xFF, [kind for kind, _ in parts]
    if array_class not in (_SPARSE, _OPAQUE):
        shape = np.frombuffer(parts[1][1], order + "i4").tolist()
        if len(shape) < 2 or not 0 <= math.prod(shape) <= len(data):
            raise ValueError("an array has the wrong size")
    # After the flags, the shape and the name come a sparse array's indices, and then the numbers.
    n_parts = 4 + 2 * (array_class == _SPARSE) + bool(flags & _IS_COMPLEX)
    if _CHAR <= array_class < _FUNCTION and (len(parts) != n_parts or _MATRIX in kinds):
        raise ValueError("an array has the wrong parts")
    for part in parts:
        _check(*part, order)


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
