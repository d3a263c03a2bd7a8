"""What the user may choose."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from nnclib.solvers._result import Progress


class Crash(StrEnum):
    AUTO = "auto"
    NETWORK = "network"
    BARRIER = "barrier"


class Direction(StrEnum):
    AUTO = "auto"
    TRUNCATED_NEWTON = "truncated_newton"
    QUASI_NEWTON = "quasi_newton"


class Factorization(StrEnum):
    LU = "lu"
    PRODUCT_FORM = "product_form"


class Merit(StrEnum):
    AUGMENTED = "augmented"
    ROBINSON = "robinson"


@dataclass(frozen=True, kw_only=True)
class Options:
    tol: float = 1e-6
    time_limit: float | None = None
    max_iterations: int | None = None  # major iterations
    callback: Callable[[Progress], bool | None] | None = None  # True stops: `interrupted`
    verbose: bool = False
    crash: Crash = Crash.AUTO
    direction: Direction = Direction.AUTO
    factorization: Factorization = Factorization.LU
    merit: Merit = Merit.AUGMENTED
    steps_per_search: int | None = None

    @classmethod
    def paper(cls, **changes: Any) -> "Options":
        """The paper's algorithm: network start, a line search at every minor iteration."""
        return cls(**{"crash": Crash.NETWORK, "steps_per_search": 1, **changes})
