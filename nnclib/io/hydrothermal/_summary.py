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
_CENT = 0.005
_NO_SCHEDULE = Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE


def stack(case: Case, named: Named) -> Floats:
    """Named series as an array of periods by items."""
    return np.array([*named.values()]).reshape(len(named), len(case.periods)).T


def period_labels(case: Case) -> list[str]:
    """Each period's label, or else the hours and minutes from the horizon's start to its own."""
    minutes = np.rint(60 * np.append(0.0, np.cumsum(case._tables.hours[:-1]))).astype(int).tolist()
    return [
        period.label or "{:02}:{:02}".format(*divmod(start, 60))
        for period, start in zip(case.periods, minutes, strict=True)
    ]


def injections(case: Case, schedule: Schedule) -> dict[str, Floats]:
    """The MW that each record of each kind gives the grid. What takes gives less than 0."""
    tables = case._tables
    return {
        "renewable": tables.renewables["power"] - stack(case, schedule.curtailment),
        "thermal": stack(case, schedule.thermal),
        "hydro": stack(case, schedule.hydro),
        "deficit": stack(case, schedule.deficit),
        "pump": -stack(case, schedule.pumping) * tables.pumps["mw_per_flow"],
        "battery": stack(case, schedule.battery_discharge) - stack(case, schedule.battery_charge),
        "market": -stack(case, schedule.sale),
    }


def summarize(case: Case, schedule: Schedule) -> dict[str, Any]:
    """The JSON summary, in which a number that is not known is None."""
    result, tables = schedule.result, case._tables
    power = {"load": tables.load, **injections(case, schedule)}
    bought = power.pop("market")
    del power["battery"]
    if case.markets:
        power |= {"sold": np.maximum(-bought, 0.0), "bought": np.maximum(bought, 0.0)}
    if case.batteries:
        power["charged"] = stack(case, schedule.battery_charge)
        power["discharged"] = stack(case, schedule.battery_discharge)
    if "curtailment" in schedule.costs:
        power["curtailed"] = stack(case, schedule.curtailment)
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
        "operating_cost": schedule.operating_cost,
        "revenue": 0.0 - schedule.costs.get("sales", 0.0),
        "stored_water_gain": 0.0 - schedule.costs["future"],
        "costs": schedule.costs,
        "warnings": [*schedule.warnings],
        "curve_errors": schedule.curve_errors,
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


def headline(case: Case, schedule: Schedule) -> dict[str, float]:
    """The sums of money to lead with. What is paid comes apart from what water is worth."""
    costs, figures = schedule.costs, dict[str, float]()
    if schedule.result.status in _NO_SCHEDULE:
        return figures
    if revenue := 0.0 - costs.get("sales", 0.0):
        figures["Revenue"] = revenue
    figures["Operating cost"] = schedule.operating_cost + revenue
    if abs(costs["future"]) >= _CENT:
        change = "gains" if costs["future"] < 0 else "loses"
        figures[f"Stored water {change} in worth"] = abs(costs["future"])
    if costs.get("penalties", 0.0) >= _CENT:
        figures["Penalties"] = costs["penalties"]
    return figures


def _money(case: Case, schedule: Schedule) -> dict[str, str]:
    costs, lines = schedule.costs, {}

    def amount(value: float) -> str:
        return f"{round(value, 2) + 0.0:,.2f} {case.currency}"

    revenue = 0.0 - costs.get("sales", 0.0)
    if case.markets:
        lines["Revenue"] = amount(revenue)
    lines["Cost"] = amount(schedule.operating_cost + revenue)
    apart = [term for term in ("sales", "future", "penalties") if abs(costs.get(term, 0)) >= _CENT]
    paid = {term: cost for term, cost in costs.items() if abs(cost) >= _CENT and term not in apart}
    if len(paid) > 1:
        lines["Of which"] = ", ".join(f"{term} {cost:,.2f}" for term, cost in paid.items())
    if "future" in apart:
        change = "more" if costs["future"] < 0 else "less"
        lines["Water"] = f"worth {amount(abs(costs['future']))} {change} at the end"
    if "penalties" in apart:
        lines["Penalties"] = amount(costs["penalties"])
    if case.markets:
        lines["Net gain"] = f"{amount(-schedule.result.fun)}, all of these together"
    elif apart:
        lines["Objective"] = f"{amount(schedule.result.fun)}, all of these together"
    return lines


def _fits(schedule: Schedule) -> str:
    """The worst fit of each kind of curve."""
    phrases = []
    for field, errors in schedule.curve_errors.items():
        kind, worst = field.removesuffix("_curve"), max(errors, key=errors.__getitem__)
        phrases.append(f"{kind} {errors[worst]:.1g}{' m' * (kind != 'efficiency')} ({worst})")
    return "fitted to within: " + ", ".join(phrases)


def facts(case: Case, schedule: Schedule) -> dict[str, str]:
    """The readable summary, as labels and sentences."""
    summary, result, money = summarize(case, schedule), schedule.result, case.currency
    counts = summary["counts"]
    parts = [
        _count(counts["reservoirs"], "reservoir"),
        _count(counts["plants"] * any(plant.name for plant in case.plants), "hydro unit"),
        _count(counts["thermal"], "thermal unit"),
        _count(counts["batteries"], "battery").replace("ys", "ies"),
        _count(counts["markets"], "market"),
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
    if result.status not in _NO_SCHEDULE:
        lines |= _money(case, schedule)
        energy = {kind: mwh for kind, mwh in summary["energy_mwh"].items() if abs(mwh or 0) >= 0.05}
        lines["MWh"] = ", ".join(f"{kind} {mwh:,.1f}" for kind, mwh in energy.items()) or "none"
    if summary["price_min"] is not None:
        lines["Prices"] = f"{summary['price_min']:,.2f} to {summary['price_max']:,.2f} {money}/MWh"
    if summary["congested"]:
        lines["Congested"] = _few(summary["congested"])
    short = [bus for bus, mw in schedule.deficit.items() if mw.max() > NEGLIGIBLE]
    if short and result.success:
        lines["Deficit at"] = _few(short)
    if schedule.curve_errors:
        lines["Curves"] = _fits(schedule)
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
