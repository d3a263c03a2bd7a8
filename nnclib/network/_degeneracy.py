"""Breaking ties by moving bounds apart, so that a run of degenerate pivots ends."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from nnclib._checks import Floats
from nnclib.network._simplex_steps import SimplexSteps

# After this many steps that go nowhere, and a quarter as many more as there are nodes, bounds are
# moved apart at random to break the ties.
DEGENERATE_STEPS = 100
# How far they are moved, in bound tolerances.
PERTURBATION = 1e3


class DegeneracyGuard:
    """Watches rounds of ``steps``, and perturbs the basic variables' bounds when they go nowhere.

    Take the rounds within ``with guard.ties_broken():``, and end each with ``after_round``. That
    calls ``poll()``, which may raise to stop the work. The perturbation is the same in every run.

    >>> from nnclib.network import BasicSolution, Network, PartitionedBasis
    >>> basis = PartitionedBasis(Network([0, 0], [-1, -1], supply=[3]))
    >>> solution = BasicSolution(basis, [3, 0, 0], [0, 0, 0], [9, 2, 0], rhs=[3])
    >>> guard, cost = DegeneracyGuard(SimplexSteps(solution)), np.array([4.0, 3.0, 0.0])
    >>> with guard.ties_broken():
    ...     while solution.price(cost) > 1e-9:
    ...         guard.steps.sweep(cost, 1e-9, True, 100)
    ...         guard.after_round(idle=False)
    ...     guard.is_perturbed
    False
    """

    def __init__(self, steps: SimplexSteps, poll: Callable[[], object] | None = None) -> None:
        if not isinstance(steps, SimplexSteps):
            raise TypeError(f"steps must be a SimplexSteps, not {type(steps).__name__}")
        self.steps, self._poll = steps, poll
        self._unperturbed: tuple[Floats, Floats] | None = None
        self._perturbations = self._still_since = self._moves = 0

    @property
    def is_perturbed(self) -> bool:
        """Whether the bounds in force differ from the true ones."""
        return self._unperturbed is not None

    @property
    def most_steps(self) -> int:
        """Far more steps than any run needs: a limit at which even a cycle ends."""
        return 200 * len(self.steps.solution.x) + 10_000

    def after_round(self, idle: int) -> None:
        """Poll, refactor if the round was ``idle``, and perturb if that is due."""
        if self._poll is not None:
            self._poll()
        basis, tally = self.steps.solution.basis, self.steps.tally
        if idle:
            basis.refactor()
        if tally.nondegenerate_iterations != self._moves:
            self._moves, self._still_since = tally.nondegenerate_iterations, tally.iterations
        elif tally.iterations - self._still_since > DEGENERATE_STEPS + basis.n_nodes // 4:
            self._still_since = tally.iterations
            self._perturb()

    def _perturb(self) -> None:
        solution = self.steps.solution
        self._unperturbed = self._unperturbed or (solution.lower.copy(), solution.upper.copy())
        self._perturbations += 1
        basic = solution.basis.basic_variables()
        basic = basic[solution.lower[basic] < solution.upper[basic]]  # the fixed leave for good
        shifts = np.random.default_rng(self._perturbations).uniform(1, 2, (2, len(basic)))
        solution.lower[basic] -= PERTURBATION * solution.tolerance * shifts[0]
        solution.upper[basic] += PERTURBATION * solution.tolerance * shifts[1]

    @contextmanager
    def ties_broken(self) -> Iterator[None]:
        """Put the true bounds back on leaving. If they had moved, phase 1 must then mend ``x``."""
        self._still_since = self.steps.tally.iterations
        try:
            yield
        finally:
            if self._unperturbed is not None:
                self.steps.solution.lower[:], self.steps.solution.upper[:] = self._unperturbed
                self._unperturbed = None
