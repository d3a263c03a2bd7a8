"""Index arrays for runs that are laid end to end, as the rows of a sparse matrix are."""

import numpy as np

from nnclib._checks import Ints


def starts(counts: Ints) -> Ints:
    """Where each of consecutive runs of these lengths starts, and where the last ends."""
    start = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=start[1:])
    return start


def runs(first: Ints, counts: Ints) -> Ints:
    """The ranges ``first[k] .. first[k] + counts[k] - 1``, one after another."""
    start = starts(counts)
    return np.repeat(first - start[:-1], counts) + np.arange(start[-1])
