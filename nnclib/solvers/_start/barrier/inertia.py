"""Two ways to correct the inertia: where a flow's own curvature lacks, or everywhere alike."""

from nnclib._checks import Floats
from nnclib.solvers._qp.kkt_matrix import FULLY_CONVEX, KKTSystem

# The least share of what the Hessian lacks of dominance that is added, and that share's decay.
LEAST_CORRECTION, CORRECTION_DECAY = 0.1, 4.0
# A correction that barely suffices gives a huge step, which the bounds cut short. As in Levenberg
# and Marquardt's method, it grows after a short step. It decays only after one that is nearly
# whole, since each decay risks a factorisation in vain.
SHORT_STEP, SHORT_STEP_GROWTH, DECAYING_STEP = 0.15, 1.5, 0.9
# A uniform correction begins at this many natural curvatures, and gives up at this many.
FIRST_UNIFORM, MOST_UNIFORM = 1e-4, 1e20
# It grows by the first factor until one has sufficed. Later ones begin at that over the second.
FIRST_GROWTH, UNIFORM_DECAY, UNIFORM_GROWTH = 30.0, 3.0, 8.0


def correct_dominance(
    kkt: KKTSystem, diagonal: Floats, natural: Floats, correction: float, length: float
) -> float:
    """Factor with a share of the Hessian's lack, given the last one and its step's length."""
    if length < SHORT_STEP:
        correction = min(correction * SHORT_STEP_GROWTH, FULLY_CONVEX)
    elif length > DECAYING_STEP:
        correction = correction / CORRECTION_DECAY if correction > LEAST_CORRECTION else 0.0
    return kkt.convexify(diagonal, natural, correction, LEAST_CORRECTION)


class UniformCorrection:
    """Wächter and Biegler's (2006) search for a multiple of every variable's natural curvature."""

    def __init__(self) -> None:
        self._last = 0.0

    def factorize(self, kkt: KKTSystem, diagonal: Floats, natural: Floats, give: Floats) -> float:
        """Factor with the first multiple, from 0 up, that gives the right inertia. Return it."""
        correction, growth = 0.0, UNIFORM_GROWTH if self._last else FIRST_GROWTH
        while not kkt.factorize(diagonal + correction * natural, natural, 0.0, give):
            if correction > MOST_UNIFORM:
                break
            kkt.poll()
            correction = growth * correction or self._last / UNIFORM_DECAY or FIRST_UNIFORM
        self._last = correction or self._last
        return correction
