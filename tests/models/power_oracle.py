"""The textbook DC optimal power flow, with angles and no loops, solved by a peer."""

from types import SimpleNamespace

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def by_angles(case):
    """The cost, prices, dispatch and DC flows from the raw tables, or None if infeasible."""
    bus, base = case.bus, case.base_mva
    live = bus[:, 1] != 4
    row = {number: place for place, number in enumerate(bus[:, 0])}

    def in_service(table, status, n_ends):
        return np.array(
            [r[status] > 0 and all(live[row[b]] for b in r[:n_ends]) for r in table], bool
        )

    def at(numbers):
        places = np.arange(len(numbers)), np.array([row[b] for b in numbers], int)
        return sp.csr_array((np.ones(len(numbers)), places), (len(numbers), len(bus)))

    is_on, is_linked = in_service(case.gen, 7, 1), in_service(case.dcline, 2, 2)
    gen, dc = case.gen[is_on], case.dcline[is_linked]
    branch = case.branch[in_service(case.branch, 10, 2)]
    costs = [*case.gencost[: len(is_on)][is_on]]
    costs += [] if case.dclinecost is None else [*case.dclinecost[is_linked]]
    # Angles times baseMVA, outputs, MW sent and received on DC lines, and piecewise costs.
    starts = np.cumsum([0, len(bus), len(gen), len(dc), len(dc), sum(c[0] == 1 for c in costs)])
    unit = sp.eye_array(starts[-1], format="csr")
    angle, output, sent, received, _ = (unit[starts[k] : starts[k + 1]] for k in range(5))

    ends = at(branch[:, 0]) - at(branch[:, 1])
    susceptance = 1 / (branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8]))
    flow = sp.diags_array(susceptance) @ ends @ angle
    offset = base * susceptance * np.radians(branch[:, 9])
    balance = at(gen[:, 0]).T @ output - at(dc[:, 0]).T @ sent + at(dc[:, 1]).T @ received
    balance, load = (balance - ends.T @ flow).tocsr(), bus[:, 2] + bus[:, 4] - ends.T @ offset
    equations = [
        (balance[live], load[live]),
        (angle[bus[:, 1] == 3], base * np.radians(bus[bus[:, 1] == 3, 8])),
        (sp.diags_array(1 - dc[:, 16]) @ sent - received, dc[:, 15]),
    ]
    rate = np.where(branch[:, 5] > 0, branch[:, 5], np.inf)
    limits = [(flow, rate + offset), (-flow, rate - offset)]
    limits += [(output, gen[:, 8]), (-output, -gen[:, 9])]
    for sign, degrees, mw in (1, branch[:, 12], dc[:, 10]), (-1, branch[:, 11], dc[:, 9]):
        counts = branch[:, 11:13].any(axis=1) & (sign * degrees < 360)
        limits.append((sign * ends[counts] @ angle, sign * base * np.radians(degrees[counts])))
        limits += [
            (sign * end[use], sign * mw[use]) for end, use in ((sent, mw >= 0), (received, mw < 0))
        ]

    terms, epigraph = np.zeros((3, starts[-1])), starts[4]
    for k, cost in enumerate(costs, len(bus)):
        if cost[0] == 2:
            terms[: int(cost[3]), k] = cost[4 : 4 + int(cost[3])][::-1]
            continue
        p, c = cost[4 : 4 + 2 * int(cost[3])].reshape(-1, 2).T
        for i in range(len(p) - 1):
            slope, intercept = np.polyfit(p[i : i + 2], c[i : i + 2], 1)
            limits.append((slope * unit[[k]] - unit[[epigraph]], [-intercept]))
        terms[1, epigraph], epigraph = 1, epigraph + 1
    if (answer := _solve(terms, _stack(equations), _stack(limits))) is None:
        return None
    x, marginals = answer
    price, dispatch = np.full(len(bus), np.nan), np.zeros(len(is_on))
    price[live], dispatch[is_on] = marginals[: live.sum()], output @ x
    cost = terms[0].sum() + terms[1] @ x + terms[2] @ x**2
    return SimpleNamespace(cost=cost, price=price, dispatch=dispatch, sent=sent @ x)


def _stack(blocks):
    matrices, sides = zip(*blocks, strict=True)
    side = np.concatenate(sides)
    return sp.vstack(matrices, format="csr")[side < np.inf], side[side < np.inf]


def _solve(terms, equations, limits):
    """HiGHS gives a vertex of a linear problem, and Clarabel takes the quadratic ones."""
    if not terms[2].any():
        result = linprog(terms[1], *limits, *equations, bounds=(None, None))
        assert result.status in (0, 2), result.message
        return (result.x, result.eqlin.marginals) if result.success else None
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(len(equations[1])), clarabel.NonnegativeConeT(len(limits[1]))]
    matrix, side = _stack([equations, limits])
    hessian = sp.csc_matrix(sp.diags_array(2 * terms[2]))
    result = clarabel.DefaultSolver(
        hessian, terms[1], sp.csc_matrix(matrix), side, cones, settings
    ).solve()
    assert str(result.status) in ("Solved", "PrimalInfeasible"), result.status
    return (np.array(result.x), -np.array(result.z)) if str(result.status) == "Solved" else None
