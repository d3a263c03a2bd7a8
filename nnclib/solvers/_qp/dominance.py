"""How much a Hessian's diagonal must grow for Gershgorin's test to show it convex."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows

# The test is scaled in so many rounds.
SCALING_ROUNDS = 4


class Dominance(Block):
    """Works on a list of the curved variables, and one of the couplings between them."""

    _curved: Ints
    _number: Ints  # of each variable in that list
    _own: Floats
    _needed: Floats
    _scale: Floats
    _one: Ints
    _other: Ints
    _coupling: Floats

    def __init__(self, n_variables: int) -> None:
        self._bind(
            **{name: np.empty(n_variables, np.int64) for name in ("_curved", "_number")},
            **{name: np.empty(n_variables) for name in ("_own", "_needed", "_scale")},
        )
        self._make_room(0)

    def _make_room(self, count: int) -> None:
        one, other = (np.empty(count, np.int64) for _ in range(2))
        self._bind(_one=one, _other=other, _coupling=np.empty(count))

    def find_lack(
        self, hessian: SparseRows, diagonal: Floats, natural: Floats, lack: Floats
    ) -> None:
        """What the symmetric ``H + D / 2`` lacks on its diagonal, in a good scaling.

        A few rounds move the scaling so that each coupling falls on the variable that can bear it.
        """
        if len(self._coupling) <= hessian.nonzeros:
            self._make_room(hessian.nonzeros + 1)
        self._find_lack(hessian, diagonal, natural, lack)

    @kernel
    def _find_lack(
        self, hessian: SparseRows, diagonal: Floats, natural: Floats, lack: FloatsOut
    ) -> None:
        n_curved, n_couplings = self._list(hessian, diagonal, natural)
        own, needed, scale = self._own[:n_curved], self._needed, self._scale
        for _ in range(SCALING_ROUNDS):
            for k in range(n_curved):
                scale[k], needed[k] = 1.0 / np.sqrt(needed[k]), 0.0
            for at in range(n_couplings):
                one, other = self._one[at], self._other[at]
                needed[one] += self._coupling[at] * scale[other]
                needed[other] += self._coupling[at] * scale[one]
            for k in range(n_curved):
                needed[k] = max(needed[k] / scale[k], own[k], 1e-300)
        for j in range(len(lack)):
            lack[j] = 0.0
        for k in range(n_curved):
            lack[self._curved[k]] = needed[k] - own[k]

    @kernel
    def _list(self, hessian: SparseRows, diagonal: Floats, natural: Floats) -> tuple[int, int]:
        """Count the curved variables and their couplings. The first scaling is the natural one."""
        n_curved = count = 0
        for j in range(len(natural)):
            self._curved[n_curved], self._number[j] = j, n_curved
            n_curved += hessian.start[j] < hessian.start[j + 1]
        for k in range(n_curved):
            j = self._curved[k]
            own = 0.5 * diagonal[j]
            for at in range(hessian.start[j], hessian.start[j + 1]):
                other, value = hessian.index[at], hessian.value[at]
                self._one[count], self._other[count] = k, self._number[other]
                self._coupling[count] = abs(value)
                own += value * (other == j)
                count += (other < j) & (hessian.start[other] < hessian.start[other + 1])
            self._own[k], self._needed[k] = own, natural[j]
        return n_curved, count
