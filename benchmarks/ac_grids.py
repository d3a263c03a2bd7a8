"""AC optimal power flow in polar form, as the IEEE PES Power Grid Library defines it."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib.models import _power_case as column
from nnclib.network import OUTSIDE

# MATPOWER's columns that a DC model does not read.
QD, BS, VMAX, VMIN, QMAX, QMIN, BR_B = 3, 5, 11, 12, 3, 4, 4


class ACGrid:
    """A case with quadratic costs and every branch rated, in per-unit values.

    Each bus is two nodes, for active and reactive power. The first ``n_flows`` arcs take power
    into the branches' ends and the shunts. Then come the units' output, the voltages and angles.
    """

    def __init__(self, case, load=1.0):
        base, bus = case.base_mva, case.bus[case.bus_in_service]
        branch, gen = case.branch[case.branch_in_service], case.gen[case.gen_in_service]
        place = {number: k for k, number in enumerate(bus[:, column.BUS_I])}
        self.start, self.end, site = (
            [place[number] for number in numbers]
            for numbers in (branch[:, column.F_BUS], branch[:, column.T_BUS], gen[:, 0])
        )
        self.n_buses = n = len(bus)
        self.admittances, self.rating = _admittances(branch), branch[:, column.RATE_A] / base
        shunt = np.r_[bus[:, column.GS], -bus[:, BS]] / base
        shunted = np.flatnonzero(shunt)
        self._shunt, self._shunt_bus = shunt[shunted], (shunted % n).tolist()
        ends = np.r_[self.start, self.end]
        drawn, fed = np.r_[ends, n + ends, shunted], np.r_[site, n + np.array(site)]
        self.n_flows, size = len(drawn), len(drawn) + len(fed) + 2 * n
        tail, head = np.full((2, size), OUTSIDE)
        tail[: len(drawn)], head[len(drawn) : -2 * n] = drawn, fed
        most = np.r_[np.tile(self.rating, 4), np.full(len(shunted), np.inf)]
        swing = np.where(bus[:, column.BUS_TYPE] == column.REFERENCE, 0.0, np.inf)
        lower = np.r_[-most, gen[:, [column.PMIN, QMIN]].T.ravel() / base, bus[:, VMIN], -swing]
        upper = np.r_[most, gen[:, [column.PMAX, QMAX]].T.ravel() / base, bus[:, VMAX], swing]
        demand = load * np.r_[bus[:, column.PD], bus[:, QD]] / base
        square, slope, fixed = case.gencost[case.gen_in_service, column.COST : column.COST + 3].T
        cost, curvature = np.zeros((2, size))
        output = slice(len(drawn), len(drawn) + len(gen))
        cost[output], curvature[output] = base * slope, 2 * base**2 * square
        self.fixed_cost = fixed.sum()
        angle = sp.eye_array(n, size, k=size - n, format="csr")
        spread = np.radians(branch[:, [column.ANGMIN, column.ANGMAX]].T)
        self.problem = nnclib.Problem(
            nnclib.Network(tail, head, -demand, lower, upper),
            nnclib.Quadratic(cost, curvature),
            [
                LinearConstraint(angle[self.start] - angle[self.end], *spread),
                NonlinearConstraint(self.law, 0, 0, jac="auto"),
                NonlinearConstraint(self.loading, -np.inf, most[: len(ends)] ** 2, jac="auto"),
            ],
        )

    def flows(self, x, join=np.concatenate, cos=np.cos, sin=np.sin):
        """What the voltages and angles at the end of ``x`` drive into branches and shunts."""
        n, (ff, ft, tf, tt) = self.n_buses, self.admittances
        voltage, angle = x[-2 * n : -n], x[-n:]
        here, there = voltage[self.start], voltage[self.end]
        shift = angle[self.start] - angle[self.end]
        c, s = here * there * cos(shift), here * there * sin(shift)
        parts = [
            here**2 * ff.real + c * ft.real + s * ft.imag,
            there**2 * tt.real + c * tf.real - s * tf.imag,
            -(here**2) * ff.imag - c * ft.imag + s * ft.real,
            -(there**2) * tt.imag - c * tf.imag - s * tf.real,
        ]
        if self._shunt_bus:
            parts.append(voltage[self._shunt_bus] ** 2 * self._shunt)
        return join(parts)

    def law(self, x):
        return self.flows(x) - x[: self.n_flows]

    def loading(self, x):
        """The squared apparent power at each end of each branch."""
        count = 2 * len(self.rating)
        return x[:count] ** 2 + x[count : 2 * count] ** 2

    def flat_start(self):
        """Voltages of 1, and all else as near 0 as its bounds allow."""
        network, n = self.problem.network, self.n_buses
        x = np.repeat([0.0, 1.0, 0.0], [network.n_arcs - 2 * n, n, n])
        return np.clip(x, network.lower, network.upper)


def _admittances(branch):
    """Each branch's two by two matrix, by rows."""
    series = 1 / (branch[:, column.BR_R] + 1j * branch[:, column.BR_X])
    ratio = np.where(branch[:, column.TAP] == 0, 1.0, branch[:, column.TAP])
    tap = ratio * np.exp(1j * np.radians(branch[:, column.SHIFT]))
    own = series + 0.5j * branch[:, BR_B]
    return own / ratio**2, -series / tap.conj(), -series / tap, own
