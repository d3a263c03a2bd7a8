"""What the user may choose."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self, cast

from nnclib.linalg import Factorization, line_search
from nnclib.solvers._funnel import UpdateRule, funnel_update
from nnclib.solvers._result import Progress

LineSearch = Callable[[Callable[[float], float], float, float, float, float], tuple[float, float]]


class Crash(StrEnum):
    """How a first basis is found."""

    AUTO = "auto"
    """The barrier for all but small problems and pure linear networks, if its factor is sparse."""
    NETWORK = "network"
    """Network simplex, then phase 1 on the side rows, as in the paper."""
    BARRIER = "barrier"
    """Primal-dual barrier steps, then a crossover to a basis."""


class Direction(StrEnum):
    """How ASA finds its search direction."""

    AUTO = "auto"
    """Truncated Newton, unless a missing Hessian proves too dense to recover by differences."""
    TRUNCATED_NEWTON = "truncated_newton"
    """Active-set steps on the quadratic model, by preconditioned conjugate gradients."""
    QUASI_NEWTON = "quasi_newton"
    """A dense BFGS factor of the reduced Hessian, and a line search at every minor iteration."""


class Merit(StrEnum):
    """The objective of PLA's subproblems."""

    AUGMENTED = "augmented"
    """Murtagh and Saunders' modified augmented Lagrangian (eq. 24)."""
    ROBINSON = "robinson"
    """Robinson's modified Lagrangian, with no penalty (eq. 23)."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of both solvers. An enumerated option also takes its value as a string.

    - ``tol``: the largest relative primal and dual residual of an ``optimal`` result.
    - ``time_limit``: seconds, not counting compilation.
    - ``max_iterations``: major iterations, which are ASA's line searches or PLA's subproblems.
    - ``callback``: gets each ``Progress``. Returning True or raising ``StopIteration`` ends the
      solve as ``interrupted``.
    - ``verbose``: print the iteration log.
    - ``crash``, ``direction``, ``factorization``, ``merit``: see each type.
    - ``steps_per_search``: the most truncated Newton steps between two line searches. None
      minimises each quadratic model.
    - ``line_search``: called as ``nnclib.linalg.line_search`` is, with five positional arguments.
    - ``update``: PLA's rule for accepting a subproblem's solution and revising its estimates.

    >>> Options(tol=1e-8, crash="network").crash
    <Crash.NETWORK: 'network'>
    """

    tol: float = 1e-6
    time_limit: float | None = None
    max_iterations: int | None = None
    callback: Callable[[Progress], bool | None] | None = None
    verbose: bool = False
    crash: Crash = Crash.AUTO
    direction: Direction = Direction.AUTO
    factorization: Factorization = Factorization.LU
    merit: Merit = Merit.AUGMENTED
    steps_per_search: int | None = None
    line_search: LineSearch = line_search
    update: UpdateRule = funnel_update

    def __post_init__(self) -> None:
        kinds = {"crash": Crash, "direction": Direction, "factorization": Factorization}
        for name, kind in {**kinds, "merit": Merit}.items():
            try:
                object.__setattr__(self, name, kind(getattr(self, name)))
            except ValueError:
                self._refuse(name, "one of " + ", ".join(kind))
        if not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            self._refuse("tol", "a number between 0 and 1")
        for name, number, least in (
            ("time_limit", numbers.Real, 0),
            ("max_iterations", numbers.Integral, 0),
            ("steps_per_search", numbers.Integral, 1),
        ):
            value: Any = getattr(self, name)
            if value is not None and not (
                isinstance(value, number) and cast(float, value) >= least
            ):
                whole = "whole " if number is numbers.Integral else ""
                self._refuse(name, f"None or a {whole}number of at least {least}")
        for name in "callback", "line_search", "update":
            if not callable(getattr(self, name)) and (
                name != "callback" or self.callback is not None
            ):
                self._refuse(name, "callable")

    def _refuse(self, name: str, wanted: str) -> None:
        raise ValueError(f"{name} is {getattr(self, name)!r}, but must be {wanted}") from None

    @classmethod
    def _given(cls, options: "Options | None") -> "Options":
        if options is not None and not isinstance(options, Options):
            raise TypeError(f"options must be an Options, not {type(options).__name__}")
        return cls() if options is None else options

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The algorithm as printed: a network start, and a line search at every minor iteration."""
        return cls(**{"crash": Crash.NETWORK, "steps_per_search": 1, **changes})
