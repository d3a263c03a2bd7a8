"""A certificate of infeasibility in a planner's words: runs of hours, and real units."""

from collections.abc import Sequence

import numpy as np

from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._builder import Numbering
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._tables import NONE, Tables
from nnclib.models.hydrothermal._water import Water
from nnclib.solvers import Infeasibility, Problem

MOST_PHRASES = 6
FEW_PLACES = 2
MOST_RUNS = 3
# An arc takes no part in the conflict if its terms cancel to this share of their size.
CANCELLED = 1e-8
# A row broken by less than this share of the worst is not worth naming.
MINOR = 1e-3


def explain(
    case: Case,
    problem: Problem,
    certificate: Infeasibility,
    water: Water,
    buses: Ints,
    numberings: Sequence[Numbering],
) -> str:
    """``numberings`` holds those of the nodes, the arcs and the linear rows, which come first."""
    nodes, arcs, rows = numberings
    matrix, weights = problem.network.incidence().T, certificate.node_weights
    activity, size = matrix @ weights, abs(matrix) @ abs(weights)
    row_weights: Floats = certificate.constraint_weights[0] if rows.size else np.empty(0)
    if row_weights.any():
        matrix = problem.constraints[0].A.T
        activity, size = activity + matrix @ row_weights, size + abs(matrix) @ abs(row_weights)
    balances = _phrases(case._tables, nodes, weights != 0)
    advice = _surplus(case._tables, weights[buses] > 0)
    limits = _phrases(case._tables, arcs, np.abs(activity) > CANCELLED * size)
    if row_weights.any():
        clauses = {"the balance of ": balances, "the limits on ": limits}
        given = ", and ".join(start + text for start, text in clauses.items() if text)
        rules = _phrases(case._tables, rows, row_weights != 0)
        given = f", given {given}" * bool(given)
        return f"No schedule meets {rules}{given}. Loosen one of these.{advice}"
    members = np.flatnonzero(weights)
    is_water, amount = np.isin(members, water.node_numbers), certificate.shortfall
    if abs(weights.sum()) != len(members) or is_water.any() != is_water.all():
        trouble = "Nothing balances"
    else:
        what = f"{amount:,.6g} MW"
        if is_water.all():
            what = f"{amount * water.unit:,.6g} {case.volume_unit} of water"
        trouble = f"There is {what} too {'much' if weights.sum() > 0 else 'little'} for"
    if not limits:
        return f"{trouble} {balances}, which nothing can reach or leave.{advice}"
    remedy = f"Change the loads or inflows, or loosen the limits on {limits}."
    return f"{trouble} {balances}. {remedy}{advice}"


def _surplus(tables: Tables, is_flooded: Flags) -> str:
    """A sentence on the renewables that must be taken at the buses with too much power."""
    sources = tables.renewables
    is_forced = np.isinf(sources["curtailment_cost"]) & (sources["power"] > 0)
    is_forced = is_forced & is_flooded[:, sources.find("bus", tables.buses)]
    if not is_forced.any():
        return ""
    where = places(tables, sources.names, is_forced)
    return f" The surplus includes renewable {where}; a curtailment_cost lets it be curtailed."


def explain_production(case: Case, rows: Numbering, excess: Floats, pull: Floats) -> str:
    """``excess`` is what each row's plants produce beyond what the rest of the schedule needs.

    ``pull`` has the largest excess of each period, in a column for every bus.
    """
    clauses = []
    for gap, trouble in (-excess, "too little"), (excess, "too much"):
        if (is_broken := gap > MINOR * np.abs(excess).max()).any():
            where = _phrases(case._tables, rows, is_broken)
            clauses.append(f"up to {gap.max():,.6g} MW {trouble} from {where}")
    return (
        f"No schedule was found. The nearest has {', and '.join(clauses)}. Change the load, the "
        "reserves or the water in those hours, or give a deficit_cost to price a shortage."
    ) + _surplus(case._tables, pull > MINOR * np.abs(excess).max())


def explain_rule(tables: Tables, rows: Numbering, miss: Floats) -> str:
    """For the nonlinear rows that are not production. ``miss`` is each one's violation."""
    where = _phrases(tables, rows, miss > MINOR * miss.max())
    return f"No schedule was found. The nearest breaks the limits on {where}. Loosen one of these."


def places(tables: Tables, names: Sequence[str], is_named: Flags) -> str:
    """Such as ``A, B in hours 2 to 5; C in hour 24``, from flags of periods by items."""
    return _some(_grouped(tables, "{}", names, is_named), FEW_PLACES, "; ")


def _phrases(tables: Tables, numbering: Numbering, is_chosen: Flags) -> str:
    """Such as ``the spill of A, B in hours 2 to 5; the volume of C in hour 24``."""
    phrases = []
    for kind, items, numbers in numbering.blocks:
        phrases += _grouped(tables, kind, items, (numbers != NONE) & is_chosen[numbers])
    return _some(phrases, MOST_PHRASES, "; ")


def _grouped(tables: Tables, kind: str, items: Sequence[str], is_named: Flags) -> list[str]:
    together: dict[str, list[str]] = {}
    for item in np.flatnonzero(np.atleast_2d(is_named).any(axis=0)).tolist():
        when = _runs(tables, is_named[:, item]) if is_named.ndim == 2 else "at the end"
        together.setdefault(when, []).append(items[item])
    return [f"{kind.format(_some(n, MOST_PHRASES, ', '))} {when}" for when, n in together.items()]


def _runs(tables: Tables, is_named: Flags) -> str:
    edges = np.flatnonzero(np.diff(is_named, prepend=False, append=False)).reshape(-1, 2)
    names = [tables.period_name(start, stop - 1) for start, stop in edges[:MOST_RUNS]]
    return "in " + ", ".join(names) + " and later" * (len(edges) > MOST_RUNS)


def _some(words: Sequence[str], most: int, separator: str) -> str:
    return separator.join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)
