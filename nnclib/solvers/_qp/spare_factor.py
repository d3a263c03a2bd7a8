"""The last solve's factor, kept so that a warm start need not lay out the same one again.

A result carries only its elimination order, since a user may keep thousands of results. The factor
that is found here is the very one that the order would give, so no answer depends on finding it.
"""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Ints
from nnclib.linalg import SparseLDL, SparseRows

# No factor with more nonzeros is kept. One of this size holds about 30 MB.
LARGEST_SPARE = 500_000

_spare: dict[str, tuple[SparseRows, SparseLDL]] = {}


def leave_spare(pattern: SparseRows, ldl: SparseLDL | None) -> None:
    """Give up a factor, in place of any that was left before."""
    if ldl is not None and ldl.nonzeros + ldl.size <= LARGEST_SPARE:
        ldl.watch(None)
        _spare["last"] = pattern, ldl


def take_spare(
    pattern: SparseRows, order: Ints | None, poll: Callable[[], None]
) -> SparseLDL | None:
    """The spare, if it is for this pattern and order. No other thread can then have it."""
    if (found := _spare.pop("last", None)) is None or order is None:
        return None
    own, ldl = found
    ldl.watch(poll)
    pairs = (ldl.order, order), (own.start, pattern.start), (_columns(own), _columns(pattern))
    return ldl if all(np.array_equal(*pair) for pair in pairs) else None


def _columns(pattern: SparseRows) -> Ints:
    return pattern.index[: pattern.nonzeros]
