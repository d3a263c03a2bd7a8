"""A schedule in a few numbers, for programs and for people."""

import math
from typing import Any

import numpy as np

from nnclib.models._rows import Floats
from nnclib.models.hydrothermal import Case, Schedule
from nnclib.models.hydrothermal._schedule import Named
from nnclib.solvers import Status

# Power below this many MW, or a price below it, is the solver's rounding.
NEGLIGIBLE = 1e-6
_SHOWN = 3


def stack(case: Case, named: Named) -> Floats:
    """Named series as an array of periods by items."""
    return np.array([*named.values()]).reshape(len(named), len(case.periods)).T


def injections(case: Case, schedule: Schedule) -> dict[str, Floats]:
    """The MW that each record of each kind gives the grid. Pumps give less than nothing."""
    tables = case._tables
    return {
        "renewable": tables.renewables["power"],
        "thermal": stack(case, schedule.thermal),
        "hydro": stack(case, schedule.hydro),
        "deficit": stack(case, schedule.deficit),
        "pump": -stack(case, schedule.pumping) * tables.pumps["mw_per_flow"],
    }


def summarize(case: Case, schedule: Schedule) -> dict[str, Any]:
    """The JSON summary, in which a number that is not known is None."""
    result, tables = schedule.result, case._tables
    power = {"load": tables.load, **injections(case, schedule)}
    energy = {kind: float((mw * tables.hours).sum()) + 0.0 for kind, mw in power.items()}
    energy["pumping"] = 0.0 - energy.pop("pump")
    prices = stack(case, schedule.price)
    prices = prices[np.isfinite(prices)].tolist()
    summary = {
        "status": str(result.status),
        "objective": result.fun,
        "message": schedule.message,
        "case": case.name,
        "currency": case.currency,
        "hours": float(tables.hours.sum()),
        "counts": {table.title: len(table) for table in tables if table.title != "history"},
        "costs": schedule.costs,
        "energy_mwh": energy,
        "price_min": min(prices, default=None),
        "price_max": max(prices, default=None),
        "congested": [n for n, p in schedule.congestion_price.items() if (p > NEGLIGIBLE).any()],
        "primal_residual": float(result.primal_residual),
        "dual_residual": float(result.dual_residual),
        "major_iterations": int(result.major_iterations),
        "minor_iterations": int(result.minor_iterations),
        "barrier_iterations": int(result.barrier_iterations),
        "seconds": result.seconds,
    }
    return {name: _known(value) for name, value in summary.items()}


def _known(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _known(each) for name, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def facts(case: Case, schedule: Schedule) -> dict[str, str]:
    """The readable summary, as labels and sentences."""
    summary, result, money = summarize(case, schedule), schedule.result, case.currency
    counts = summary["counts"]
    parts = [
        _count(counts["reservoirs"], "reservoir"),
        _count(counts["thermal"], "thermal unit"),
        _count(counts["buses"], "bus", "es"),
        _count(counts["lines"], "line"),
        _count(counts["links"], "link"),
        f"{_count(counts['periods'], 'period')} over {summary['hours']:g} h",
    ]
    lines = {"Case": f"{case.name}: {', '.join(filter(None, parts))}"}
    if case.description:
        lines["About"] = "".join(filter(str.isprintable, case.description))
    lines["Status"] = str(result.status)
    if not result.success:
        lines["Why"] = schedule.message
    if result.status not in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE):
        lines["Cost"] = f"{result.fun:,.2f} {money}"
        costs = {kind: cost for kind, cost in schedule.costs.items() if abs(cost) >= 0.005}
        if len(costs) > 1:
            lines["Of which"] = ", ".join(f"{kind} {cost:,.2f}" for kind, cost in costs.items())
        energy = {kind: mwh for kind, mwh in summary["energy_mwh"].items() if abs(mwh or 0) >= 0.05}
        lines["MWh"] = ", ".join(f"{kind} {mwh:,.1f}" for kind, mwh in energy.items()) or "none"
    if summary["price_min"] is not None:
        lines["Prices"] = f"{summary['price_min']:,.2f} to {summary['price_max']:,.2f} {money}/MWh"
    if summary["congested"]:
        lines["Congested"] = _few(summary["congested"])
    short = [bus for bus, mw in schedule.deficit.items() if mw.max() > NEGLIGIBLE]
    if short and result.success:
        lines["Deficit at"] = _few(short)
    lines["Solver"] = (
        f"{result.barrier_iterations} barrier, {result.major_iterations} major and "
        f"{result.minor_iterations} minor iterations in {result.seconds:.2f} s; "
        f"residuals {result.primal_residual:.0e} primal, {result.dual_residual:.0e} dual"
    )
    return lines


def _count(number: int, noun: str, ending: str = "s") -> str:
    return f"{number:,} {noun}{ending * (number > 1)}" if number else ""


def _few(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN]) + f" and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)
