"""Textbook nonlinear programs, written from their formulas.

The numbers are those of Hock and Schittkowski, Test Examples for Nonlinear Programming Codes
(1981), with their starts and optima. Gradients come from the complex step, which is exact.
"""

from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, inf, log, pi, sin, sqrt
from scipy.optimize import NonlinearConstraint

import nnclib


@dataclass
class Program:
    fun: object
    start: list
    optimum: float
    equal: object = None  # these are 0
    above: object = None  # these are at least 0
    lower: object = -inf
    upper: object = inf

    def problem(self, derivatives=True):
        n = len(self.start)

        def pair(formula):
            def slopes(x):
                return np.array([np.imag(formula(*row)) for row in x + 1e-30j * np.eye(n)]).T * 1e30

            return (lambda x: np.real(formula(*x))), slopes if derivatives else None

        rows = [(pair(each), top) for each, top in ((self.equal, 0), (self.above, inf)) if each]
        return nnclib.Problem(
            nnclib.Network([-1] * n, [-1] * n, [], self.lower, self.upper),
            nnclib.Objective(*pair(self.fun)),
            [NonlinearConstraint(fun, 0, top, jac=jac or "2-point") for (fun, jac), top in rows],
        )


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def wood(a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def three_spheres(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def chemical(*x):
    energy = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    return np.array(x) @ (energy + log(np.array(x) / sum(x)))


def elements(*x):
    return [
        x[0] + 2 * x[1] + 2 * x[2] + x[5] + x[9] - 2,
        x[3] + 2 * x[4] + x[5] + x[6] - 1,
        x[2] + x[6] + x[7] + 2 * x[8] + x[9] - 1,
    ]


# fmt: off
PROGRAMS = {
    1: Program(rosenbrock, [-2, 1], 0, lower=[-inf, -1.5]),
    3: Program(lambda a, b: b + 1e-5 * (b - a) ** 2, [10, 1], 0, lower=[-inf, 0]),
    4: Program(lambda a, b: (a + 1) ** 3 / 3 + b, [1.125, 0.125], 8 / 3, lower=[1, 0]),
    5: Program(lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [0, 0],
               -sqrt(3) / 2 - pi / 3, lower=[-1.5, -3], upper=[4, 3]),
    6: Program(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, lambda a, b: [10 * (b - a**2)]),
    7: Program(lambda a, b: log(1 + a**2) - b, [2, 2], -sqrt(3),
               lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    8: Program(lambda a, b: 0 * a - 1, [2, 1], -1, lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    9: Program(lambda a, b: sin(pi * a / 12) * cos(pi * b / 16), [0, 0], -0.5,
               lambda a, b: [4 * a - 3 * b]),
    10: Program(lambda a, b: a - b, [-10, 10], -1,
                above=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Program(lambda a, b: (a - 5) ** 2 + b**2 - 25, [4.9, 0.1], -8.498464223,
                above=lambda a, b: [b - a**2]),
    12: Program(lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [0, 0], -30,
                above=lambda a, b: [25 - 4 * a**2 - b**2]),
    14: Program(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 9 - 2.875 * sqrt(7),
                lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Program(rosenbrock, [-2, 1], 306.5, above=lambda a, b: [a * b - 1, a + b**2],
                upper=[0.5, inf]),
    18: Program(lambda a, b: 0.01 * a**2 + b**2, [2, 2], 5,
                above=lambda a, b: [a * b - 25, a**2 + b**2 - 25], lower=[2, 0], upper=50),
    19: Program(lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, [20.1, 5.84], -6961.81388,
                above=lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100,
                                    82.81 - (b - 5) ** 2 - (a - 6) ** 2],
                lower=[13, 0], upper=100),
    22: Program(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 1,
                above=lambda a, b: [2 - a - b, b - a**2]),
    23: Program(lambda a, b: a**2 + b**2, [3, 1], 2,
                above=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9,
                                    a**2 - b, b**2 - a], lower=-50, upper=50),
    26: Program(lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], 0,
                lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Program(lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [2, 2, 2], 0.04,
                lambda a, b, c: [a + c**2 + 1]),
    29: Program(lambda a, b, c: -a * b * c, [1, 1, 1], -16 * sqrt(2),
                above=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    32: Program(lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [0.1, 0.7, 0.2], 1,
                lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], 0),
    34: Program(lambda a, b, c: -a, [0, 1.05, 2.9], -log(log(10)),
                above=lambda a, b, c: [b - exp(a), c - exp(b)], lower=0, upper=[100, 100, 10]),
    37: Program(lambda a, b, c: -a * b * c, [10, 10, 10], -3456,
                above=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c],
                lower=0, upper=42),
    38: Program(wood, [-3, -1, -3, -1], 0, lower=-10, upper=10),
    39: Program(lambda a, b, c, d: -a, [2, 2, 2, 2], -1,
                lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Program(lambda a, b, c, d: -a * b * c * d, [0.8] * 4, -0.25,
                lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    43: Program(lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
                [0] * 4, -44,
                above=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                          10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                          5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    46: Program(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
                [sqrt(2) / 2, 1.75, 0.5, 2, 2], 0,
                lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    56: Program(lambda a, b, c, *_: -a * b * c, [1, 1, 1, *[0.50973968] * 3, 0.98511078], -3.456,
                lambda a, b, c, d, e, f, g: [a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2,
                                             c - 4.2 * sin(f) ** 2,
                                             a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]),
    60: Program(lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [2, 2, 2], 0.0325682003,
                lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)], lower=-10, upper=10),
    61: Program(lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
                [0, 0, 0], -143.6461422,
                lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    63: Program(lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, [2, 2, 2],
                961.7151721,
                lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], lower=0),
    64: Program(lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 7.2e4 / b + 10 * c + 1.44e5 / c,
                [1, 1, 1], 6299.842428,
                above=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], lower=1e-5),
    65: Program(lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [-5, 5, 0],
                0.9535288567, above=lambda a, b, c: [48 - a**2 - b**2 - c**2],
                lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5]),
    71: Program(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173,
                lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
                lambda a, b, c, d: [a * b * c * d - 25], 1, 5),
    74: Program(lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [0] * 4,
                5126.4981,
                lambda a, b, c, d: [1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
                                    1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
                                    1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8],
                lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
                [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    77: Program(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4
                + (e - 1) ** 6, [2] * 5, 0.24150513,
                lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * sqrt(2),
                                       b + c**4 * d**2 - 8 - sqrt(2)]),
    78: Program(lambda *x: np.prod(x), [-2, 1.5, 2, -1, -1], -2.91970041, three_spheres),
    79: Program(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4
                + (d - e) ** 4, [2] * 5, 0.0787768209,
                lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * sqrt(2),
                                       b - c**2 + d + 2 - 2 * sqrt(2), a * e - 2]),
    80: Program(lambda *x: exp(np.prod(x)), [-2, 2, 2, -1, -1], 0.0539498478, three_spheres,
                lower=[-2.3, -2.3, -3.2, -3.2, -3.2], upper=[2.3, 2.3, 3.2, 3.2, 3.2]),
    100: Program(lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4
                 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
                 [1, 2, 0, 4, 0, 1, 1], 680.6300573,
                 above=lambda a, b, c, d, e, f, g: [
                     127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                     282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                     196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                     -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
    106: Program(lambda a, b, c, *_: a + b + c, [5000, 5000, 5000, 200, 350, 150, 225, 425],
                 7049.24802,  # the book's 7049.3309 is short of the optimum found since
                 above=lambda a, b, c, d, e, f, g, h: [
                     1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                     a * f - 833.33252 * d - 100 * a + 83333.333,
                     b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e],
                 lower=[100, 1000, 1000, *[10] * 5], upper=[*[10000] * 3, *[1000] * 5]),
    112: Program(chemical, [0.1] * 10, -47.76109086,  # likewise the book's -47.707579
                 elements, lower=1e-6),
}
# fmt: on
