"""The inverse of the reduced Hessian, as the superbasic block of the inverse KKT matrix."""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.solvers._qp.kkt_matrix import FROZEN, FULLY_CONVEX, KKTSystem
from nnclib.solvers._qp.workspace import Workspace

# Holding one more variable costs a solve. A new factorisation costs about this many.
SOLVES_PER_FACTOR = 4
MOST_FIXED_COLUMNS = 24
# Every variable gets this share of its natural curvature, so that flat directions have a Newton
# step. It is more near a bound, which keeps the idle from blocking the useful.
REGULARIZATION = 1e-8
NEAREST, FARTHEST = 1e-2, 10.0
# Each whole step that falls short multiplies the share by the first, until it is below the second.
RELAXATION, LEAST_REGULARIZATION = 1e-3, 1e-16
# Rounding can spoil the inertia even of a convex model. These further shares are then tried.
STEADYING = 0.0, 1e-5, 1e-2


class ReducedHessianFactor:
    """A factor of the KKT matrix in which only basic and superbasic variables may move.

    When a few of them reach bounds, each is held by a rank-one correction of the inverse.
    """

    def __init__(self, workspace: Workspace, kkt: KKTSystem) -> None:
        self._workspace, self._kkt = workspace, kkt
        self.regularization = np.zeros(len(workspace.x))
        self.is_exact, self._share = False, REGULARIZATION
        self._is_free: Flags | None = None
        self._fixed_columns: list[Floats] = []

    def forget(self) -> None:
        """The model has changed."""
        self._is_free, self._share = None, REGULARIZATION

    def relax(self) -> None:
        """A whole Newton step has fallen short, so the model is flatter than the regularisation."""
        if self._share > LEAST_REGULARIZATION:
            self._share *= RELAXATION
            np.multiply(self.regularization, RELAXATION, out=self.regularization)

    def regularize(self, natural: Floats) -> None:
        """Set ``regularization`` for the current point."""
        _regularize(self._workspace, natural, self._share, self.regularization)

    def follow(self, superbasic: Ints, natural: Floats) -> bool:
        """Come to match the current superbasics. False if no factor can be had."""
        is_free = self._flags(superbasic)
        if self._is_free is not None and self.is_exact and not (is_free & ~self._is_free).any():
            fixed = np.flatnonzero(self._is_free & ~is_free)
            if len(fixed) <= min(SOLVES_PER_FACTOR, MOST_FIXED_COLUMNS - len(self._fixed_columns)):
                self._is_free = is_free
                for j in fixed:
                    column = self._solve(j, 1.0)
                    if column[j] > 0.0:
                        self._fixed_columns.append(column / np.sqrt(column[j]))
                return True
        self.regularize(natural)
        self.is_exact = self._factorize(is_free, natural, 0.0)
        has_factor = self.is_exact or any(
            self._factorize(is_free, natural, FULLY_CONVEX, share) for share in STEADYING
        )
        self._is_free, self._fixed_columns = is_free if has_factor else None, []
        return has_factor

    def is_convex(self, moving: Ints, natural: Floats, flat: Floats) -> bool:
        """Whether the model curves upward when these variables move, basic or not.

        Each may lack its share ``flat`` of the ``natural`` curvature.
        """
        self.forget()
        self.regularize(natural)
        is_free = np.zeros(self._kkt.n_variables, bool)
        is_free[moving] = True
        return self._factorize(is_free, natural, 0.0, flat)

    def _factorize(
        self,
        is_free: Flags,
        natural: Floats,
        inertia_correction: float,
        share: Floats | float = 0.0,
    ) -> bool:
        """Factor, with a further ``share`` of natural curvature. True if the inertia is right."""
        diagonal = self.regularization[: len(natural)] + np.where(is_free, share, FROZEN) * natural
        return self._kkt.factorize(diagonal, natural, inertia_correction)

    def solve(self, superbasic: Ints, reduced: Floats) -> Floats:
        """``inv(Z'HZ) reduced``."""
        return self._solve(superbasic, reduced)[superbasic]

    def _solve(self, places: Ints | np.intp, values: Floats | float) -> Floats:
        assert self._kkt.ldl is not None
        vector = np.zeros(self._kkt.size)
        vector[places] = values
        right = vector.copy() if self._fixed_columns else vector
        self._kkt.ldl.solve(vector)
        for column in self._fixed_columns:
            vector -= (column @ right) * column
        return vector

    def _flags(self, moving: Ints) -> Flags:
        flags, basis = np.zeros(len(self.regularization), bool), self._workspace.basis
        flags[moving] = flags[basis.tree.arc] = flags[basis.non_key] = True
        return flags[: self._kkt.n_variables]


@kernel
def _regularize(workspace: Workspace, natural: Floats, share: float, out: FloatsOut) -> None:
    x, flow = workspace.x, workspace.flow_size
    for j in range(len(natural)):
        room = min(x[j] - workspace.lower[j], workspace.upper[j] - x[j]) / flow
        out[j] = share * natural[j] / min(max(room, NEAREST), FARTHEST) ** 2
