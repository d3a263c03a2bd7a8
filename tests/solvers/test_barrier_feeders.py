"""Radial feeders in Farivar and Low's (2013) branch flow model, with its cones relaxed."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib.network import OUTSIDE


class Feeder:
    """Line ``k`` feeds bus ``k + 1``. Only the root's power has a cost, and no line has a limit.

    The arcs are the lines' P and Q and their two losses, the root's P and Q, and squared voltages.
    """

    def __init__(self, n, seed):
        rng, end = np.random.default_rng(seed), np.arange(1, n)
        self.start = start = rng.integers(np.maximum(end - 12, 0), end)
        self.load = rng.uniform(0, 2 / n, n) * (1 + 0.4j)
        r = rng.uniform(0.5, 2, n - 1) * 0.05 / n
        x = r * rng.uniform(0.5, 2, n - 1)
        self.impedance, m, out = r + 1j * x, n - 1, np.full(n - 1, OUTSIDE)
        tail = np.r_[start, n + start, end, n + end, np.full(2 + n, OUTSIDE)]
        head = np.r_[end, n + end, out, out, 0, n, np.full(n, OUTSIDE)]
        lower = np.repeat([-np.inf, 0, -np.inf, 1, 0.81], [2 * m, 2 * m, 2, 1, m])
        upper = np.repeat([np.inf, 1, 1.21], [4 * m + 2, 1, m])
        arcs = sp.eye_array(len(tail), format="csr")
        p, q, loss, reactive = (arcs[k * m : (k + 1) * m] for k in range(4))
        here, there, times = arcs[-n:][start], arcs[-n:][end], sp.diags_array
        drop = 2 * times(r) @ p + 2 * times(x) @ q - times((r**2 + x**2) / r) @ loss
        laws = sp.vstack([there - here + drop, reactive - times(x / r) @ loss])

        def cones(y):
            return (p @ y) ** 2 + (q @ y) ** 2 - (loss @ y) * (here @ y) / r

        self.problem = nnclib.Problem(
            nnclib.Network(tail, head, -np.r_[self.load.real, self.load.imag], lower, upper),
            nnclib.Quadratic(50.0 * (np.arange(len(tail)) == 4 * m)),
            [LinearConstraint(laws, 0, 0), NonlinearConstraint(cones, -np.inf, 0, jac="auto")],
        )

    def power_flow(self):
        """The root's power and the voltages, by backward and forward sweeps of complex currents."""
        voltage = np.ones(len(self.load), complex)
        for _ in range(20):
            current = (self.load / voltage).conj()
            for line in reversed(range(len(self.start))):
                current[self.start[line]] += current[line + 1]
            for line, start in enumerate(self.start):
                voltage[line + 1] = voltage[start] - self.impedance[line] * current[line + 1]
        return current[0].conj(), abs(voltage)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [100, 400])
def test_the_relaxation_gives_the_power_flow(n, seed):
    """A short line's voltage drop would allow it hundreds of times the whole load."""
    feeder = Feeder(n, seed)
    result, (power, voltage) = nnclib.solve(feeder.problem), feeder.power_flow()
    assert result.success
    assert result.fun == approx(50 * power.real, rel=1e-6)
    assert result.x[-n:] == approx(voltage**2, abs=1e-5)
    assert result.barrier_iterations <= 30


@pytest.mark.parametrize("seed", range(3))
def test_losses_below_the_bound_tolerance_need_no_pivots(seed):
    """A twig loses 1e-12 of the load, and its cone must hold all the same."""
    feeder = Feeder(3000, seed)
    result, (power, voltage) = nnclib.solve(feeder.problem), feeder.power_flow()
    assert result.success
    assert result.fun == approx(50 * power.real, rel=1e-8)
    assert result.x[-3000:] == approx(voltage**2, abs=1e-7)
    assert result.minor_iterations == 0
    again = nnclib.solve(feeder.problem, warm_start=result)
    assert again.success
    assert again.barrier_iterations == again.minor_iterations == 0


@pytest.mark.parametrize("seed", [30, 63, 162, 375])
def test_prices_that_prove_the_optimum_are_not_lost_to_a_basis(seed):
    """A basis passes the rounding of the twigs' prices on to all, and PLA then stalls."""
    feeder = Feeder(1000, seed)
    result = nnclib.solve(feeder.problem)
    assert result.success
    assert result.fun == approx(50 * feeder.power_flow()[0].real, rel=1e-8)
