"""Compiled kernels on disk.

Numba's own cache watches one file, so it would miss a change to a callee or a block in another.
It also fails on a damaged file, and ignores a folder that it cannot write to.
"""

import functools
import hashlib
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

ROOT = Path(__file__).parents[2]
# Kernels see only the names of their module, so only imports at its top level count. The lint
# rules forbid relative ones.
IMPORT = re.compile(rb"^(?:from (nnclib[\w.]*) import (\([^)]*\)|.*)|import (nnclib[\w.]*))", re.M)


@functools.cache
def _source_file(module: str) -> Path | None:
    path = ROOT.joinpath(*module.split("."))
    return next(filter(Path.is_file, [path / "__init__.py", path.with_suffix(".py")]), None)


@functools.cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """The hash of a module's source, with plain line ends, and our modules that it imports."""
    path = _source_file(module)
    if path is None:
        raise ImportError(f"the source of {module} is missing, and its kernels are built from it")
    text, imported = path.read_bytes().replace(b"\r\n", b"\n"), []
    for source, names, whole in IMPORT.findall(text):
        imported.append(name := (source or whole).decode())
        if source and (found := _source_file(name)) and found.stem == "__init__":
            inner = [f"{name}.{each}" for each in re.findall(r"\b[a-z_]\w*", names.decode())]
            imported += filter(_source_file, inner)
    return hashlib.sha256(text).digest(), imported


@functools.cache
def source_digest(module: str) -> str:
    """A hash of all that a module's kernels can reach: its source and whatever that imports."""
    reached, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _read(name)[1]
    return hashlib.sha256(b"".join(_read(name)[0] for name in sorted(reached))).hexdigest()


def _folders(source: Path) -> Iterator[Path]:
    """Where the kernels of a source folder may be kept, in Numba's order of preference."""
    label = f"{source.name}_{hashlib.sha256(bytes(source)).hexdigest()[:32]}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, label)
    yield source / "__pycache__"
    yield Path(user_cache_dir("numba", False), label)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class KernelCache:
    """One kernel's files. No state of the disk makes it raise: at worst it misses."""

    def __init__(self, function: Callable[..., Any], signature: Any, context: Any) -> None:
        module, self._context = function.__module__, context
        source = Path(sys.modules[module].__file__ or "")
        self._source, self._digest = source.parent, source_digest(module)
        self._name = f"{source.stem}.{function.__qualname__}.{sys.implementation.cache_tag}"
        processor = context.codegen().magic_tuple()
        self._key = str(signature), processor, bool(numba.config.BOUNDSCHECK)
        self._writable: IndexDataCacheFile | None = None

    def load(self) -> Any:
        """Look in each folder up to the first that is writable, which ``save`` then uses."""
        for folder in _folders(self._source):
            files = IndexDataCacheFile(str(folder), self._name, self._digest)
            with suppress(Exception):  # unpickling damaged bytes can raise anything
                checksum, payload = files.load(self._key)
                if checksum == self._checksum(payload):
                    return CompileResult._rebuild(self._context, *pickle.loads(payload))
            if _is_writable(folder):
                self._writable = files
                break
        return None

    def save(self, result: Any) -> None:
        """Keep what was compiled after a miss."""
        if self._writable is None or result.library.has_dynamic_globals:
            return
        payload = dumps(result._reduce())
        entry = self._key, (self._checksum(payload), payload)
        try:
            self._writable.save(*entry)
        except Exception:  # a damaged index, or a full disk
            with suppress(OSError):
                self._writable.flush()
                self._writable.save(*entry)

    def _checksum(self, payload: bytes) -> bytes:
        """It covers the key too, as an index may outlive the file that it names, or precede it."""
        origin = self._name, self._digest, self._key, numba.__version__
        return hashlib.sha256(repr(origin).encode() + payload).digest()
