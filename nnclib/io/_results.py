"""Saving and loading a ``Result``: a NumPy archive with a JSON header, and no pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnclib.io._text import InputError, StrPath, write_atomically
from nnclib.solvers import Basis, Evaluations, Infeasibility, Progress, Ray, Result, Status

Arrays = Mapping[str, NDArray[Any]]

VERSION = 1
MAX_UNPACKED_BYTES = 1 << 32
_SIGNATURE = "nnclib result"
_NOTE = "note: "
_VECTORS = "x", "node_prices", "reduced_costs"
_SCALARS: dict[str, type] = {
    "fun": float,
    "status": Status,
    "message": str,
    "primal_residual": float,
    "dual_residual": float,
    "major_iterations": int,
    "minor_iterations": int,
    "barrier_iterations": int,
    "seconds": float,
    "structure": str,
}
_PROGRESS: dict[str, type] = {
    "stage": str,
    "major_iterations": int,
    "minor_iterations": int,
    "fun": float,
    "primal_residual": float,
    "dual_residual": float,
    "seconds": float,
}


def save_result(result: Result, path: StrPath) -> None:
    """Write a result atomically, as an ``.npz`` archive that later releases can open."""
    save_with_notes(result, path, {})


def load_result(path: StrPath) -> Result:
    """Read what ``save_result`` wrote, to inspect it or to pass it as ``warm_start``.

    Nothing in the file is run. A file that is damaged or of another kind raises ``InputError``.
    """
    return load_with_notes(path)[0]


def save_with_notes(result: Result, path: StrPath, notes: Arrays) -> None:
    """Save a result together with a model's own arrays."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")
    header = {
        "signature": _SIGNATURE,
        "version": VERSION,
        **_convert(vars(result), _SCALARS),
        "n_constraints": len(result.constraint_prices),
        "evaluations": {name: int(count) for name, count in asdict(result.evaluations).items()},
        "history": [_convert(vars(line), _PROGRESS) for line in result.history],
    }
    arrays: dict[str, Any] = {name: getattr(result, name) for name in _VECTORS}
    lists = {"constraint_prices": result.constraint_prices, "basic_rows": result.basis.rows}
    arrays["basic_arcs"] = result.basis.arcs
    if result.basis.nodes is not None:
        arrays["basic_nodes"] = result.basis.nodes
    if isinstance(result.certificate, Ray):
        arrays["ray"] = result.certificate.direction
    elif result.certificate is not None:
        header["shortfall"] = float(result.certificate.shortfall)
        arrays["node_weights"] = result.certificate.node_weights
        lists["constraint_weights"] = result.certificate.constraint_weights
    arrays |= {f"{name} {n}": each for name in lists for n, each in enumerate(lists[name])}
    arrays |= {_NOTE + name: each for name, each in notes.items()}
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), "u1"), **arrays}
    write_atomically(path, _archive(arrays))


def _archive(arrays: Arrays) -> bytes:
    """As ``np.savez_compressed``, which takes three times as long to save a twentieth more."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=zlib.Z_BEST_SPEED) as npz:
        for name, array in arrays.items():
            with npz.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def load_with_notes(path: StrPath) -> tuple[Result, Arrays]:
    """Load a result, and the arrays that a model saved with it."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        arrays = _unpack(path)
        header = json.loads(arrays["header"].tobytes())
        if header["signature"] != _SIGNATURE:
            raise ValueError
        if header["version"] != VERSION:
            raise InputError(
                f"{path}: saved in version {header['version']!r:.20} of the format, but this "
                f"release reads only version {VERSION}; upgrade nnclib"
            )
        notes = {k.removeprefix(_NOTE): v for k, v in arrays.items() if k.startswith(_NOTE)}
        return _assemble(header, arrays), notes
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (
        *(ValueError, KeyError, TypeError, OverflowError, MemoryError, RuntimeError),
        *(EOFError, zipfile.BadZipFile, zlib.error),
    ):
        raise InputError(f"{path}: this is not a result saved by nnclib, or is damaged") from None


def _convert(values: Mapping[str, Any], types: Mapping[str, type]) -> dict[str, Any]:
    return {name: kind(values[name]) for name, kind in types.items()}


def _unpack(path: StrPath) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: {size:,} bytes is over the limit of {MAX_UNPACKED_BYTES:,}")
        # Reading a member whole checks its CRC.
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(
                io.BytesIO(archive.read(name)), allow_pickle=False
            )
            for name in archive.namelist()
        }


def _assemble(header: Mapping[str, Any], arrays: Arrays) -> Result:
    def vector(name: str, kind: type = float) -> Any:
        if arrays[name].ndim != 1:
            raise ValueError
        return arrays[name].astype(kind, casting="same_kind")

    def vectors(name: str, kind: type = float) -> tuple[Any, ...]:
        return tuple(vector(f"{name} {n}", kind) for n in range(header["n_constraints"]))

    certificate: Infeasibility | Ray | None = None
    if "ray" in arrays:
        certificate = Ray(vector("ray"))
    elif "node_weights" in arrays:
        weights = vector("node_weights"), vectors("constraint_weights")
        certificate = Infeasibility(*weights, float(header["shortfall"]))
    nodes = vector("basic_nodes", bool) if "basic_nodes" in arrays else None
    return Result(
        **_convert(header, _SCALARS),
        **{name: vector(name) for name in _VECTORS},
        constraint_prices=vectors("constraint_prices"),
        evaluations=Evaluations(**header["evaluations"]),
        basis=Basis(vector("basic_arcs", bool), vectors("basic_rows", bool), nodes),
        certificate=certificate,
        history=tuple(Progress(**_convert(line, _PROGRESS)) for line in header["history"]),
    )
