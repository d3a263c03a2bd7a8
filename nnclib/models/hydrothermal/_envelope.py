"""Solving from the concave envelope of the units' power.

Where efficiency rises with load, a unit that is off is at a local optimum even if starting it
would pay. A unit that kept its best efficiency at part load, as if it ran for part of the period,
has no such trap. So that relaxation is solved first, and chooses the units that run.
"""

from dataclasses import replace

import numpy as np

from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._records import Plant
from nnclib.solvers import Options, Problem, Result, Status, solve


def _relaxed(plant: Plant) -> Plant:
    if not plant.efficiency_curve:
        return plant
    discharge, efficiency = np.transpose(plant.efficiency_curve)
    best_ahead = np.maximum.accumulate(efficiency[::-1])[::-1]
    return replace(plant, efficiency_curve=[*zip(discharge, best_ahead, strict=True)])


def envelope(case: Case) -> Case | None:
    """The relaxed case, which has the same arcs and rows, or None if no efficiency table rises."""
    plants = tuple(map(_relaxed, case.plants))
    return None if plants == case.plants else replace(case, plants=plants)


def solve_after(relaxation: Problem, problem: Problem, options: Options) -> Result:
    """Solve one problem from the other's result. They share the time limit, and the counts."""
    first = solve(relaxation, options)
    is_interrupted = first.status == Status.INTERRUPTED
    if is_interrupted:  # the point is still measured against the real problem
        options = replace(options, time_limit=0, callback=None)
    elif options.time_limit is not None:
        options = replace(options, time_limit=max(options.time_limit - first.seconds, 0))
    is_useful = first.success or is_interrupted or first.status == Status.TIME_LIMIT
    result = solve(problem, options, warm_start=first if is_useful else None)
    if is_interrupted and not result.success:
        result = replace(result, status=first.status, message=first.message)
    totals = "seconds", "major_iterations", "minor_iterations", "barrier_iterations", "history"
    return replace(result, **{key: getattr(first, key) + getattr(result, key) for key in totals})
