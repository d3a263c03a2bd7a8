"""Letting a long ordering or factorisation be stopped."""

from collections.abc import Callable

from nnclib._jit.kernel import MOST_WORK, inline_kernel
from nnclib._jit.upcall import Upcall, call_python

Poll = Callable[[], object] | None


class Pacer(Upcall):
    """Counts a kernel's work, and calls ``poll`` now and then. A copy calls nothing."""

    _work: float
    _is_on: bool

    def __init__(self, poll: Poll) -> None:
        self.watch(poll)

    def watch(self, poll: Poll) -> None:
        """Call this from now on."""
        if poll is not None and not callable(poll):
            raise TypeError(f"poll must be a function or None, not {type(poll).__name__}")
        self._bind(_is_on=poll is not None)
        vars(self)["_poll"] = poll

    def respond(self) -> None:
        if poll := vars(self).get("_poll"):
            poll()

    @inline_kernel
    def spend(self, work: float) -> None:
        """Count about so many sparse multiplications."""
        self._work += work
        if self._work > MOST_WORK and self._is_on:
            self._work = 0.0
            call_python(self.identity)
