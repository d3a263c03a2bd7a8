"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum

from nnclib._checks import Flags, Floats, Ints


class Status(StrEnum):
    """How a solve ended."""

    OPTIMAL = "optimal"
    """The KKT conditions hold to ``tol``, checked on the problem's own data."""
    INFEASIBLE = "infeasible"
    """No point meets the linear constraints, as the result's certificate proves."""
    LOCALLY_INFEASIBLE = "locally_infeasible"
    """The nonlinear rows' violation is at a local minimum above 0. Another start may do better."""
    UNBOUNDED = "unbounded"
    """The objective falls without end over the feasible points."""
    TIME_LIMIT = "time_limit"
    """``time_limit`` ran out first."""
    ITERATION_LIMIT = "iteration_limit"
    """``max_iterations`` ran out first."""
    STALLED = "stalled"
    """No step makes progress, yet the point is not optimal to ``tol``."""
    INTERRUPTED = "interrupted"
    """The callback or Ctrl-C stopped the solve."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Which arcs are basic, and which side rows have a basic slack (one array a constraint).

    A variable outside the basis is nonbasic if it sits on a bound, and superbasic otherwise.
    ``nodes`` marks those that hang from the root by an artificial arc.
    """

    arcs: Flags
    rows: tuple[Flags, ...]
    nodes: Flags | None = None


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A start made by hand, such as a result moved to another horizon.

    Only the shapes must fit the problem. ``x`` may be infeasible, and a basis that is singular,
    too small or too large is repaired. Good ``node_prices`` make a large problem's start quicker.
    A ``Result`` serves as a warm start as it is.
    """

    x: Floats
    basis: Basis | None = None
    constraint_prices: tuple[Floats, ...] | None = None
    node_prices: Floats | None = None
    _elimination_order: Ints | None = field(default=None, repr=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Infeasibility:
    """Farkas weights ``y`` on the nodes and ``w`` on the rows that prove no flow exists.

    Every feasible ``x`` has ``(A'y + T'w) @ x >= y @ supply + sum(w * bound)``, where ``bound``
    is a row's lower bound if its weight is positive and its upper bound if negative. Within the
    arcs' bounds the left side stays ``shortfall`` below that. Nonlinear rows have weight zero.
    """

    node_weights: Floats
    constraint_weights: tuple[Floats, ...]
    shortfall: float


@dataclass(frozen=True, eq=False)
class Ray:
    """A direction along which the result's ``x`` stays feasible and the objective keeps falling."""

    direction: Floats


@dataclass(frozen=True, eq=False)
class Progress:
    """One line of the iteration log. A residual that the stage does not measure is NaN.

    ``stage`` is ``crash``, ``barrier``, ``phase 1``, ``ASA``, ``PLA`` or ``elastic``. A callback
    gets a copy of the current point in ``x``; a result's history leaves it out.
    """

    stage: str
    major_iterations: int
    minor_iterations: int
    fun: float
    primal_residual: float
    dual_residual: float
    seconds: float
    x: Floats | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Evaluations:
    """How often each kind of user function was called, differences included."""

    fun: int = 0
    jac: int = 0
    hess: int = 0
    constraint_fun: int = 0
    constraint_jac: int = 0
    constraint_hess: int = 0


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve. Whatever the status, ``x`` is the best point found, within bounds.

    ``node_prices`` is the change in ``fun`` per unit of supply, and ``constraint_prices`` (one
    array a constraint object) the change per unit of a row's active bound. ``reduced_costs`` is
    ``grad f - A'node_prices - T'prices - J'prices``. The two residuals are relative, measured
    on the user's own data, and at most ``tol`` when the status is ``optimal``.
    """

    x: Floats = field(repr=False)
    fun: float
    status: Status
    message: str
    node_prices: Floats = field(repr=False)
    constraint_prices: tuple[Floats, ...] = field(repr=False)
    reduced_costs: Floats = field(repr=False)
    primal_residual: float
    dual_residual: float
    major_iterations: int
    minor_iterations: int
    barrier_iterations: int
    evaluations: Evaluations
    seconds: float
    basis: Basis = field(repr=False)
    certificate: Infeasibility | Ray | None = field(default=None, repr=False)
    history: tuple[Progress, ...] = field(default=(), repr=False)
    structure: str = field(default="", repr=False)
    """A digest of the arcs' ends, by which a warm start from another network is refused."""
    _elimination_order: Ints | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        """Whether the status is ``optimal``."""
        return self.status == Status.OPTIMAL
