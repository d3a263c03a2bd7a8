"""Sharing a kernel's work among threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numba

# Whoever limits BLAS or Numba by one of these, as pools of workers do, means to limit us too.
LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"


def thread_limit() -> int:
    """The cores that this process may use, or the least limit in the environment."""
    given = [os.environ.get(name, "").split(",")[0].strip() for name in LIMITS]
    limits = [int(text) for text in given if text.isdecimal() and int(text)]
    return min([numba.config.NUMBA_DEFAULT_NUM_THREADS, *limits])


def share(task: Callable[[Iterator[int]], None], n_threads: int) -> None:
    """Run ``task`` in this thread and in others, each on whichever parts it comes to first.

    There is a part for each thread, but one that is late or cannot start leaves it to the rest.
    None outlives the call, so a fork is safe.
    """
    parts: list[Any] = [None] * n_threads + [*range(n_threads)]
    helpers = []
    with ThreadPoolExecutor(n_threads) as pool:
        with suppress(RuntimeError):
            for _ in range(n_threads - 1):
                helpers.append(pool.submit(task, iter(parts.pop, None)))
        task(iter(parts.pop, None))
        for helper in helpers:
            helper.result()
