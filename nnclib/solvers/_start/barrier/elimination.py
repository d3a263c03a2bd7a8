"""Nonlinear elimination: extra steps for the few clusters that hold back all the others.

In a large problem one river may need twice as many steps as the rest, and each would cost a factor
of the whole. So after a short step, that river takes steps alone until it has caught up (Lanzkron,
Rose and Wilkes, 1996; Cai and Li, 2011). The rest is a price and a stiffness on each row that they
share, as in a Robin condition between subdomains. The next whole step mends what that leaves out.
"""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib.solvers._evaluation.functions import Point, lazy
from nnclib.solvers._evaluation.restricted import Part, RestrictedFunctions
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.clusters import Clusters
from nnclib.solvers._start.barrier.inertia import LEAST_CORRECTION
from nnclib.solvers._start.barrier.iterate import STRAINED
from nnclib.solvers._start.barrier.stepper import Stepper

# With fewer variables, a part's steps cost nearly as much as the whole's.
LEAST_VARIABLES = 30_000
# A part takes steps after a whole one shorter than this, until its own are longer, or so many.
HELD_BACK, MOST_SUBSTEPS = 0.7, 20
# It first does so below this mean product, when prices have begun to settle. It does so again only
# below this share of the last, so a part that does harm is left to the whole steps.
SETTLED_MU, PROGRESS = 1e-2, 0.9
# Below this target, a part's guess at the shared prices would bring back more error than is left.
FINAL_TARGET = 1e-8
# The factor shows how a price answers a small exchange. Large ones meet bounds, and clusters trade
# with one another, so the stiffness is this many times that, plus this much in natural units.
STIFFNESS_FACTOR, LEAST_STIFFNESS = 30.0, 0.1
# Each sample of that answer costs a solve. With one alone, some rows come out far too soft.
SAMPLES = 2
# A part hands back no product above this many targets, lest it raise the mean of all.
MOST_PRODUCT = 10.0
# A part is lost, and is ignored, if its target ends this many times above the whole's mean product,
# or its cost has risen by that much for each of its bounds.
LOST = 10.0


class Elimination:
    """Decides, after each step of the ``whole``, whether a part of it should take more."""

    def __init__(self, whole: Stepper, monitor: Monitor) -> None:
        self._whole, self._monitor, self._next_mu = whole, monitor, SETTLED_MU
        self._substeps: Substeps | None = None
        # A substep may evaluate the whole problem's functions, which differences make too dear.
        self._may_pay = len(whole.iterate.x) >= LEAST_VARIABLES and whole.qp.functions.has_hessians

    def follow(self, point: Point) -> Point:
        """The iterate's point after any such steps. The last whole step ended at ``point``."""
        whole = self._whole
        is_midway = whole.iterate.mu < self._next_mu and whole.iterate.target >= FINAL_TARGET
        is_due = is_midway and whole.search.length < HELD_BACK and not whole.uniform
        # On a convex model, Newton's whole steps do better than a part with a guess at the rest.
        if not (self._may_pay and is_due and whole.inertia_correction > LEAST_CORRECTION):
            return point
        # Where the prices have far to go, as toward a proof, a part would spend its steps in vain.
        if whole.iterate.strain > STRAINED:
            return point
        if (part := self._clusters.choose(self._blame())) is None:
            return point
        if self._substeps is None or self._substeps.part is not part:
            self._substeps = None  # so that the next may have its memory
            self._substeps = Substeps(whole, part, self._monitor)
        self._next_mu = PROGRESS * whole.iterate.mu
        return self._substeps.run(point)

    def release(self) -> None:
        """Free the part's barrier, which is built again if it is wanted."""
        self._substeps = None

    def _blame(self) -> Floats:
        """Each variable's speed toward its bound or, if no bound was met, each row's error."""
        iterate, speed = self._whole.iterate, self._whole.search.blocked_speed
        if speed is not None:
            return speed
        basis = iterate.workspace.basis
        errors = np.abs(iterate.residual) * iterate.row_weight
        return np.append(np.zeros(basis.n_arcs), errors[basis.n_nodes :])

    @lazy
    def _clusters(self) -> Clusters:
        qp = self._whole.qp
        return Clusters(qp, self._whole.iterate.is_free[: qp.workspace.basis.n_arcs])


class Substeps:
    """A barrier for one part, which takes its state from the whole's and gives it back.

    Its variables are the part's arcs, the exchanges, and the slacks of the part's rows.
    """

    def __init__(self, whole: Stepper, part: Part, monitor: Monitor) -> None:
        self._whole, self.part, workspace = whole, part, whole.qp.workspace
        self._functions = functions = RestrictedFunctions(whole.qp.functions, part)
        n_nodes, n_arcs = len(part.nodes), functions.network.n_arcs
        self._rows = np.append(part.nodes, workspace.basis.n_nodes + part.rows)
        self._shared = self._rows[np.append(part.shared_nodes, n_nodes + part.shared_rows)]
        self._exchanges = slice(len(part.arcs), n_arcs)
        # The variables that both have: their places in the whole, and in the part.
        self._there = np.append(part.arcs, workspace.basis.n_arcs + part.rows)
        self._here = np.append(np.arange(len(part.arcs)), n_arcs + np.arange(len(part.rows)))
        qp = ActiveSetQP(functions, Options(), monitor, self._elimination_order())
        del functions.start  # a reference cycle
        qp.kkt.budget, qp.workspace.row_scale[:] = np.inf, workspace.row_scale[part.rows]
        qp.workspace.reset_bounds(functions)
        self._own = Stepper(qp, monitor.poll)
        self._scale = np.append(np.ones(workspace.basis.n_nodes), workspace.row_scale)[self._shared]
        iterate, weight = self._own.iterate, whole.iterate.row_weight
        iterate.size[self._here] = whole.iterate.size[self._there]
        iterate.size[self._exchanges] = 1.0 / (weight[self._shared] * self._scale)
        iterate.row_weight[:] = weight[self._rows]

    def _elimination_order(self) -> Ints:
        """The exchanges, and then the whole's order, which can give no more fill here."""
        kkt, exchanges = self._whole.qp.kkt, np.r_[self._exchanges]
        place, n_variables = np.full(kkt.size, -1), len(self._here) + len(exchanges)
        place[self._there] = self._here
        place[kkt.n_variables + self._rows] = n_variables + np.arange(len(self._rows))
        order = place[kkt.order]
        return np.append(exchanges, order[order >= 0])

    def run(self, origin: Point) -> Point:
        """Step toward the whole's target until a step is long, and return the whole's point."""
        own, target, point = self._own, self._whole.iterate.target, self._take_state(origin)
        first_cost = point.fun
        for count in range(MOST_SUBSTEPS):
            own.measure(point)
            if not (
                own.factorize(point, is_first=count == 0) and (trial := own.step(point, target))
            ):
                break
            point = trial
            if own.search.length > HELD_BACK and own.iterate.target <= target:
                break
        rise = (point.fun - first_cost) / own.iterate.objective_scale / max(own.iterate.n_bounds, 1)
        if not max(own.iterate.target, rise) <= LOST * self._whole.iterate.mu:
            return origin
        return self._give_state(point)

    def _take_state(self, origin: Point) -> Point:
        whole, own, nodes = self._whole, self._own, self.part.nodes
        outer, inner, workspace = whole.iterate, own.iterate, own.qp.workspace
        # The rest is expected to take up what a shared row now misses, at the present price.
        stiffness, shared = self._stiffness(), self._shared
        price = outer.prices[shared] - stiffness * outer.residual[shared]
        point = self._functions.begin(origin, price * self._scale, stiffness * self._scale**2)
        inner.x[self._here], inner.x[self._exchanges] = outer.x[self._there], 0.0
        inner.prices[:] = outer.prices[self._rows]
        own.qp.move_to(inner.x)
        own.qp.load_rows(point, rescale=False)
        own.regularize()
        workspace.basis.multiply(workspace.x, flows := np.empty(len(workspace.rhs)))
        workspace.rhs[: len(nodes)] = flows[: len(nodes)] + outer.residual[nodes]
        inner.begin(outer.objective_scale, outer.target, point.activity)
        for theirs, ours in zip(whole.state, own.state, strict=True):
            ours[self._here] = theirs[self._there]
        own.regularization.curvature[self._exchanges] = self._functions.stiffness
        own.regularization.row_caution[:] = whole.regularization.row_caution[self.part.rows]
        own.inertia_correction = whole.inertia_correction
        own.search.restart(whole.search.length)
        return point

    def _give_state(self, point: Point) -> Point:
        """Shared rows keep their prices, as those of the part rest on a guess at the stiffness."""
        whole, own = self._whole, self._own
        outer, shared_prices = whole.iterate, whole.iterate.prices[self._shared]
        own.iterate.keep_central(0.0, MOST_PRODUCT)
        for theirs, ours in zip(whole.state, own.state, strict=True):
            theirs[self._there] = ours[self._here]
        whole.regularization.row_caution[self.part.rows] = own.regularization.row_caution
        outer.prices[self._rows], outer.prices[self._shared] = own.iterate.prices, shared_prices
        point = whole.qp.functions.in_units(self._functions.widened(point))
        outer.measure_rows(point.activity)
        whole.search.restart(own.search.length)
        return point

    def _stiffness(self) -> Floats:
        """The slope of each shared row's price in its right side, roughly.

        That is an entry on the diagonal of the inverse KKT matrix. It is the variance of the price
        if each variable feels a random force whose variance is its own stiffness.
        """
        kkt, iterate = self._whole.qp.kkt, self._whole.iterate
        assert kkt.ldl is not None
        count, generator = len(iterate.x), np.random.default_rng(0)
        force, variance = np.sqrt(kkt.added_diagonal) * iterate.is_free, np.zeros(len(self._shared))
        for _ in range(SAMPLES):
            response = np.zeros(kkt.size)
            response[:count] = force * (2 * generator.integers(0, 2, count, np.int8) - 1)
            kkt.ldl.solve(response)
            variance += response[count + self._shared] ** 2 / SAMPLES
        natural = iterate.objective_scale * iterate.row_weight[self._shared] ** 2
        return STIFFNESS_FACTOR * variance + LEAST_STIFFNESS * natural
