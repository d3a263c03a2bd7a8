"""How a solve ends."""

from dataclasses import dataclass

from nnclib.solvers._result import Infeasibility, Ray, Status

RESUME = "To go on, pass this result as warm_start."


@dataclass(frozen=True)
class Termination:
    """What a solver returns: a status, advice for the user, and any proof of the status."""

    status: Status
    message: str
    certificate: Infeasibility | Ray | None = None


class Stop(BaseException):
    """The time limit or the callback, which alone can end a solve at any depth.

    It is no ``Exception``, so that the user's code lets it pass.
    """

    def __init__(self, status: Status, reason: str) -> None:
        self.termination = Termination(status, f"{reason} {RESUME}")
