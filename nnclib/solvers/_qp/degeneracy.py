"""Breaking ties by moving bounds apart, so that a run of degenerate pivots ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._qp.simplex_steps import Tally
from nnclib.solvers._qp.workspace import Workspace

# After this many steps that go nowhere, bounds are moved apart at random to break the ties.
DEGENERATE_STEPS = 100
# How far they are moved, in bound tolerances.
PERTURBATION = 1e3


class DegeneracyGuard:
    """Watches rounds of steps, and perturbs the basic variables' bounds when they go nowhere."""

    def __init__(self, workspace: Workspace, tally: Tally, poll: Callable[[], None]) -> None:
        self.workspace, self.tally, self._poll = workspace, tally, poll
        self._unperturbed: tuple[Floats, Floats] | None = None
        self._perturbations = self._still_since = self._moves = 0

    @property
    def is_perturbed(self) -> bool:
        """Whether the bounds in force differ from the true ones."""
        return self._unperturbed is not None

    @property
    def most_steps(self) -> int:
        """Far more steps than any run needs, so that even a cycle ends."""
        return 200 * len(self.workspace.x) + 10_000

    def after_round(self, idle: int) -> None:
        """Check the clock, refactor if the round was idle, and perturb if that is due."""
        self._poll()
        workspace, tally = self.workspace, self.tally
        if idle:
            workspace.basis.refactor()
        if tally.nondegenerate_iterations != self._moves:
            self._moves, self._still_since = tally.nondegenerate_iterations, tally.iterations
        elif tally.iterations - self._still_since > DEGENERATE_STEPS + workspace.basis.n_nodes // 4:
            self._still_since = tally.iterations
            self._perturb()

    def _perturb(self) -> None:
        workspace = self.workspace
        self._unperturbed = self._unperturbed or (workspace.lower.copy(), workspace.upper.copy())
        self._perturbations += 1
        basic = workspace.basis.basic_variables()
        basic = basic[workspace.lower[basic] < workspace.upper[basic]]  # the fixed leave for good
        shifts = np.random.default_rng(self._perturbations).uniform(1, 2, (2, len(basic)))
        workspace.lower[basic] -= PERTURBATION * workspace.tolerance * shifts[0]
        workspace.upper[basic] += PERTURBATION * workspace.tolerance * shifts[1]

    @contextmanager
    def ties_broken(self) -> Iterator[None]:
        """Undo, on leaving, any perturbation of the bounds."""
        self._still_since = self.tally.iterations
        try:
            yield
        finally:
            if self._unperturbed is not None:
                self.workspace.lower[:], self.workspace.upper[:] = self._unperturbed
                self._unperturbed = None
