"""How many threads a kernel's work may be shared among."""

import os

import numba

# Whoever limits BLAS or Numba by one of these, as pools of workers do, means to limit us too.
LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"


def thread_limit() -> int:
    """The cores that this process may use, or the least limit in the environment."""
    given = [os.environ.get(name, "").split(",")[0].strip() for name in LIMITS]
    limits = [int(text) for text in given if text.isdecimal() and int(text)]
    return min([numba.config.NUMBA_DEFAULT_NUM_THREADS, *limits])
