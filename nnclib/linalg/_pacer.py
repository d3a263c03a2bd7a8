"""Letting a long ordering or factorisation be stopped."""

from collections.abc import Callable

from nnclib._jit.kernel import MOST_WORK, inline_kernel
from nnclib._jit.upcall import Upcall, call_python

Poll = Callable[[], object] | None


class Pacer(Upcall):
    """Counts a kernel's ``work``, and now and then lets Python see Ctrl-C and call ``poll``."""

    work: float  # since then, in sparse multiplications

    def __init__(self, poll: Poll = None) -> None:
        self._bind()
        self.watch(poll)

    def watch(self, poll: Poll) -> None:
        """Call this from now on. A copy of this block does not inherit it."""
        if poll is not None and not callable(poll):
            raise TypeError(f"poll must be a function or None, not {type(poll).__name__}")
        vars(self)["_poll"] = poll

    def respond(self) -> None:
        if poll := vars(self).get("_poll"):
            poll()

    @inline_kernel
    def is_due(self) -> bool:
        """Whether Python should have its turn."""
        return self.work > MOST_WORK

    @inline_kernel
    def spend(self, work: float) -> None:
        """Count more work, and give Python its turn if that is due."""
        self.work += work
        if self.is_due():
            self.work = 0.0
            call_python(self.identity)
