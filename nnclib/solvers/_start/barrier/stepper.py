"""One barrier iteration: measure the iterate, factor its KKT matrix, and step."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.correctors import Correctors
from nnclib.solvers._start.barrier.emphasis import NEGLIGIBLE_RESIDUAL, RowEmphasis
from nnclib.solvers._start.barrier.first import FIRST_MU
from nnclib.solvers._start.barrier.inertia import UniformCorrection, correct_dominance
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from nnclib.solvers._start.barrier.potentials import (
    DUAL_SHARE,
    STIFF_SHARE,
    couples_potentials,
    may_have_potentials,
    pipe_laws,
    row_give,
)
from nnclib.solvers._start.barrier.regularization import Regularization
from nnclib.solvers._start.barrier.search import RESIDUAL_WEIGHT, FilterSearch
from nnclib.solvers._start.start import FLAT

# Products are not lowered below this share of the mean residual, or the steps would jam.
MU_PER_RESIDUAL = 0.005
# While they may not be, a target that they have come within this factor of stays as it is.
NEAR_TARGET = 2.0
# Steps jam all the same if the prices have far to go. So on a convex quadratic program, and among
# potentials, after a step shorter than this the target is so many mean products.
JAMMED, UNJAMMING = 0.1, 10.0
# Each new target below the first moves the centre to the iterate, but for bounds that are nearer
# than the second share of a size.
PROXIMAL_TARGET, FAR_AT_LAST = 1e-7, 1e-3


class Stepper:
    """Mehrotra's method on a model that is renewed at each step.

    On nonconvex problems the inertia is corrected, only where the Hessian lacks dominance, and a
    filter line search judges each step. The target stays fixed, as in Fiacco and McCormick's
    method, while the residuals lag behind it (Nocedal, Wächter and Waltz, 2009). Once a step has
    been corrected, or cut back among nonlinear equations, each variable gets its own
    ``Regularization``. That misjudges a web of potentials, which gets a ``uniform`` correction and
    plain dual steps, as any problem does after ``correct_uniformly``.
    """

    def __init__(self, qp: ActiveSetQP, poll: Callable[[], None]) -> None:
        self.qp, self._poll = qp, poll
        # In a quadratic program, duals that run ahead would lower the products too soon.
        self.iterate = BarrierIterate(
            qp.workspace,
            projects_duals=qp.functions.has_callbacks,
            has_loose_bounds=qp.functions.has_loose_bounds,
        )
        self.regularization = Regularization(self.iterate)
        self._correctors = Correctors(self.iterate)
        self.search = FilterSearch(self.regularization, self._correctors, qp.functions, poll)
        self.inertia_correction, self.is_regularized, self._is_jammed = 0.0, False, False
        self.uniform: UniformCorrection | None = None
        self.emphasis, self._is_web = RowEmphasis(qp, self.iterate), False
        self.depth = 1.0  # the objective's scale over its first
        self._centered_target = 0.0

    @property
    def state(self) -> tuple[Floats, ...]:
        """The arrays over the variables that one step leaves for the next."""
        iterate = self.iterate
        duals = iterate.lower_dual, iterate.upper_dual
        return iterate.x, *duals, iterate.damping, *self.regularization.state

    def rescale(self, factor: float) -> None:
        """Multiply the objective's scale, in which products are measured.

        Dual errors keep the first. Flat variables never come to rest on curved rows, so those
        errors have a floor, which would hold up the products.
        """
        self.iterate.rescale(factor)
        self.emphasis.rescale(factor)
        self.depth *= factor
        self.regularization.row_caution[:] /= factor

    def measure(self, point: Point) -> float:
        """Linearise at the iterate's point, and return its error."""
        qp, iterate = self.qp, self.iterate
        qp.move_to(iterate.x)
        if qp.functions.nonlinear:
            qp.load_rows(point, rescale=False)
        qp.workspace.set_gradient(point.gradient)
        self._move_center()
        iterate.measure()
        dual = min(DUAL_SHARE if self._is_web else 1.0, self.depth) * iterate.dual_error
        return max(iterate.mu, RESIDUAL_WEIGHT * max(iterate.primal_error, dual))

    def _move_center(self) -> None:
        """Near the end, make the barrier a proximal term (Censor and Zenios, 1992).

        Where optima tie, as in hours of surplus, it would drive the flat variables on toward their
        centre. Along nonconvex rows that takes many steps, and gains nothing.
        """
        target = self.iterate.target
        is_due = target < PROXIMAL_TARGET and target != self._centered_target
        if is_due and self.is_regularized and self.qp.functions.nonlinear:
            self._centered_target = target
            self.iterate.center_here(FAR_AT_LAST)
            self.search.restart(self.search.length)

    def factorize(self, point: Point, *, is_first: bool) -> bool:
        """Factor the KKT matrix with the right inertia. False if there is no factor to be had."""
        qp, iterate, diagonal = self.qp, self.iterate, self.iterate.diagonal
        if is_first or qp.functions.has_callbacks:
            qp.load_hessian(point, self._curving_prices())
            if not qp.kkt.load():
                return False
        if is_first and not (self.is_regularized or self.uniform) and may_have_potentials(qp):
            self._prepare_for_potentials()
        self._poll()
        self.emphasis.follow_variables(is_uniform=bool(self.uniform))
        if self.is_regularized:
            self.regularization.stiffen()
            diagonal = self.regularization.diagonal
        if secants := self.search.secants:
            diagonal = diagonal + secants.stiffness
        scale, last, length = iterate.curvature_scale, self.inertia_correction, self.search.length
        if self.uniform:
            give = row_give(iterate, qp.functions.is_nonlinear)
            self.inertia_correction = self.uniform.factorize(qp.kkt, diagonal, scale, give)
        else:
            self.inertia_correction = correct_dominance(qp.kkt, diagonal, scale, last, length)
        return qp.kkt.ldl is not None and qp.kkt.ldl.is_factored

    def _curving_prices(self) -> Floats:
        """The Hessian's. A one-sided row's is its bound's dual, which never has the wrong sign."""
        iterate, workspace = self.iterate, self.qp.workspace
        if not len(rows := self.search.one_sided):
            return iterate.prices
        prices, slacks = iterate.prices.copy(), workspace.basis.n_arcs + rows
        duals = iterate.lower_dual[slacks] - iterate.upper_dual[slacks]
        prices[workspace.basis.n_nodes + rows] = duals
        return prices

    def regularize(self) -> None:
        """From now on, distrust Newton's model of single variables."""
        self.is_regularized = True
        self.iterate.resist_outliers(self.qp.functions)

    def correct_uniformly(self) -> None:
        """Correct no variable on its own. This must come before the first factor."""
        self.uniform = UniformCorrection()
        self.iterate.stop_projecting()
        self.qp.kkt.side_share = np.where(self.qp.functions.is_nonlinear, STIFF_SHARE, 1.0)

    def _prepare_for_potentials(self) -> None:
        self._is_web = couples_potentials(self.qp)
        if self._is_web:
            self.correct_uniformly()
        else:
            self.qp.kkt.side_share = np.where(pipe_laws(self.qp), STIFF_SHARE, 1.0)

    def is_convex(self, curvature_ratio: Floats) -> bool:
        """Whether the last model is, with only these multiples of the natural curvature added."""
        scale = self.iterate.curvature_scale
        diagonal, secants = (curvature_ratio + FLAT) * scale, self.search.secants
        is_stiffened = self.is_regularized or self.inertia_correction > 0.0
        is_stiffened |= bool(secants and (secants.stiffness > FLAT * scale).any())
        return not is_stiffened or self.qp.kkt.factorize(diagonal, scale, 0.0)

    def safe_target(self, lowest: float) -> float:
        """The least target, from ``lowest`` up, that the residuals can keep up with."""
        iterate, lag = self.iterate, self._lag()
        is_held = self.is_regularized and lag > iterate.target > iterate.mu / NEAR_TARGET
        return iterate.target if is_held else max(lowest, min(iterate.mu, lag))

    def step(self, point: Point, least_target: float) -> Point | None:
        """Move the iterate, which was factored at ``point``. None if no step is acceptable."""
        iterate, search, kkt, ldl = self.iterate, self.search, self.qp.kkt, self.qp.kkt.ldl
        assert ldl is not None
        if self.is_regularized:  # the products fall no faster than the point moves
            least_target = max(least_target, (1.0 - search.length) * iterate.mu)
            self.regularization.carry_on(self.inertia_correction, kkt.lack)
        is_unsound = self.is_regularized or self.inertia_correction > 0.0
        if self._is_jammed:
            least_target = max(least_target, min(UNJAMMING * iterate.mu, FIRST_MU))
        if self.qp.functions.objective and not is_unsound and self._has_reached(least_target):
            iterate.solve_newton(ldl, least_target, False)
        else:
            self._correctors.predict_and_correct(ldl, least_target, not is_unsound)
        self.emphasis.adapt(point, is_uniform=bool(self.uniform), is_convex=not is_unsound)
        if not (self.qp.functions.has_callbacks or self.inertia_correction):
            is_short = iterate.primal_step * iterate.dual_step < JAMMED**2
            self._is_jammed = is_short and iterate.primal_error > NEGLIGIBLE_RESIDUAL
            return search.take_whole_step()
        trial = search.step(ldl, point, max(iterate.mu, self._lag()), is_local=is_unsound)
        is_short = search.length < JAMMED and iterate.primal_error > iterate.mu
        self._is_jammed = is_short and bool(self.uniform)
        is_misled = self.inertia_correction > 0.0 or search.has_strayed
        if is_misled and not (self.is_regularized or self.uniform):
            self.regularize()
            self.regularization.begin()
        return trial

    def _has_reached(self, target: float) -> bool:
        """Corrected steps would then circle the centre, which a cost like ``x log x`` feels."""
        return self.iterate.mu < NEAR_TARGET * target

    def _lag(self) -> float:
        primal, dual = self.iterate.mean_primal_error, self.iterate.mean_dual_error
        weight = RESIDUAL_WEIGHT * min(DUAL_SHARE if self.uniform else 1.0, self.depth)
        return MU_PER_RESIDUAL * max(primal, weight * dual)
