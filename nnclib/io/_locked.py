"""Saves finished results from an output file that another program holds open."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_KEPT: ContextVar[dict[str, str] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_results() -> Iterator[None]:
    """Within this, a file that cannot be replaced is written beside itself, with a warning.

    The command asks for it, since an error would lose a solve. A program still has its result,
    so it gets the error.
    """
    token = _KEPT.set({})
    try:
        yield
    finally:
        _KEPT.reset(token)


def kept_as() -> dict[str, str]:
    """For each file that could not be replaced so far, the name that its new content has."""
    return dict(_KEPT.get() or {})


def kept_entry() -> dict[str, dict[str, str]]:
    """What a JSON summary says of those files, if there are any."""
    return {"kept_as": kept_as()} if kept_as() else {}


def put_in_place(finished: Path, path: Path) -> None:
    """Rename a finished file to ``path``."""
    try:
        finished.replace(path)
    except OSError as error:
        if (kept := _KEPT.get()) is None:
            raise
        names = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(1))
        other = finished.rename(next(name for name in names if not name.exists()))
        kept[path.name] = other.name
        message = (
            f"{path} cannot be replaced ({error.strerror or error}) and is out of date; is it "
            f"open in another program? The new results are in {other}"
        )
        warnings.warn(message, stacklevel=2)


def remove_outdated(path: Path) -> None:
    """Remove a file that is about to be written again. If it is held, that writing says so."""
    try:
        path.unlink(missing_ok=True)
    except OSError:
        if _KEPT.get() is None:
            raise
