"""The one call that most users need."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from nnclib.solvers._asa.solver import ActiveSetSolver
from nnclib.solvers._options import Options
from nnclib.solvers._pla.solver import ProjectedLagrangianSolver
from nnclib.solvers._problem import Problem
from nnclib.solvers._result import Result, WarmStart


def solve(
    problem: Problem,
    options: Options | None = None,
    *,
    x0: ArrayLike | None = None,
    warm_start: Result | WarmStart | None = None,
    **settings: Any,
) -> Result:
    """Solve with ASA if every constraint is linear, and otherwise with PLA.

    ``x0`` is a point to start from, feasible or not. ``warm_start`` is the result of a problem
    with the same arcs and rows, whose point, basis and prices are reused. Any field of
    ``Options`` may be given as a keyword, such as ``tol``, ``time_limit`` or ``verbose``.

    >>> from nnclib import Network, Problem, Quadratic
    >>> network = Network(tail=[0, 0], head=[1, 1], supply=[3, -3], upper=2)
    >>> result = solve(Problem(network, Quadratic([1, 5])))
    >>> str(result.status), result.x, result.fun
    ('optimal', array([2., 1.]), 7.0)
    """
    options = (
        Options(**settings) if options is None else replace(Options._given(options), **settings)
    )
    is_linear = not isinstance(problem, Problem) or problem.is_linearly_constrained
    solver = ActiveSetSolver(options) if is_linear else ProjectedLagrangianSolver(options)
    return solver.solve(problem, x0=x0, warm_start=warm_start)
