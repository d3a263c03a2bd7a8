"""What ``nnclib solve`` does with a file: read it, solve it, and lay the result out as tables."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnclib.io._csv import write_table
from nnclib.io._dimacs import read_dimacs
from nnclib.io._locked import kept_as, kept_entry, remove_outdated
from nnclib.io._matpower import read_matpower
from nnclib.io._recognition import Format
from nnclib.io._results import load_result, save_result
from nnclib.io._text import InputError, json_text, prepare_output, write_atomically
from nnclib.io._tntp import read_tntp
from nnclib.models import DCOptimalPowerFlow, TrafficEquilibrium
from nnclib.models._power_case import F_BUS, GEN_BUS, T_BUS
from nnclib.solvers import Options, Problem, Result, Status, solve

SUMMARY, SAVED_RESULT = "summary.json", "result.npz"
_NO_OBJECTIVE = Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE, Status.UNBOUNDED

Table = dict[str, np.ndarray]
Report = tuple[dict[str, float], list[Table]]
"""Headline figures, and the tables by column."""


class Task(NamedTuple):
    """A problem read from ``inputs``, and how to report on it in the files named ``tables``."""

    format: Format
    inputs: list[Path]
    sizes: dict[str, int]
    problem: Problem
    tables: list[str]
    report: Callable[[Result], Report]
    x0: np.ndarray | None = None


def dimacs_task(path: Path) -> Task:
    """A minimum-cost flow."""
    problem = read_dimacs(path)
    network = problem.network

    def report(result: Result) -> Report:
        arcs = {
            "arc": _count(network.n_arcs),
            "from_node": network.tail + 1,
            "to_node": network.head + 1,
            "flow": result.x,
            "reduced_cost": result.reduced_costs,
        }
        return {}, [arcs, {"node": _count(network.n_nodes), "price": result.node_prices}]

    sizes = {"nodes": network.n_nodes, "arcs": network.n_arcs}
    return Task(Format.DIMACS, [path], sizes, problem, ["flows.csv", "node_prices.csv"], report)


def matpower_task(path: Path) -> Task:
    """A DC optimal power flow."""
    case = read_matpower(path)
    if case.gencost is None:
        raise InputError(f"{path}: there is no gencost table, so there is no cost to minimise")
    model = DCOptimalPowerFlow(case)

    def report(result: Result) -> Report:
        solution = model.solution(result)
        prices = solution.price[~np.isnan(solution.price)]
        figures = {
            "generation_mw": float(solution.dispatch.sum()),
            "lowest_price": float(min(prices, default=np.nan)),
            "highest_price": float(max(prices, default=np.nan)),
            "congested_branches": int((solution.congestion_price > 0).sum()),
        }
        generators = {
            "generator": _count(len(case.gen)),
            "bus": _ids(case.gen[:, GEN_BUS]),
            "power_mw": solution.dispatch,
        }
        branches = {
            "branch": _count(len(case.branch)),
            "from_bus": _ids(case.branch[:, F_BUS]),
            "to_bus": _ids(case.branch[:, T_BUS]),
            "flow_mw": solution.flow,
            "congestion_price": solution.congestion_price,
        }
        buses = {"bus": case.bus_ids, "price": solution.price, "angle_deg": solution.angle}
        dclines = {
            "dc_line": _count(len(case.dcline)),
            "from_bus": _ids(case.dcline[:, F_BUS]),
            "to_bus": _ids(case.dcline[:, T_BUS]),
            "flow_mw": solution.dcline_flow,
            "loss_mw": solution.dcline_loss,
        }
        return figures, [generators, branches, buses, dclines][: len(tables)]

    sizes = {
        "buses": int(case.bus_in_service.sum()),
        "generators": int(case.gen_in_service.sum()),
        "branches": int(case.branch_in_service.sum()),
    }
    tables = ["dispatch.csv", "flows.csv", "bus_prices.csv"]
    if len(case.dcline):
        sizes["dc_lines"] = int(case.dcline_in_service.sum())
        tables.append("dc_lines.csv")
    return Task(Format.MATPOWER, [path], sizes, model.problem, tables, report)


def tntp_task(path: Path, trips: Path, **factors: float | None) -> Task:
    """A traffic equilibrium."""
    case = read_tntp(path, trips, **factors)
    model = TrafficEquilibrium(case)

    def report(result: Result) -> Report:
        solution = model.solution(result)
        figures = {
            "relative_gap": solution.relative_gap,
            "total_travel_time": float(solution.flow[case.is_open] @ solution.time[case.is_open]),
        }
        links = {
            "link": _count(len(case.tail)),
            "from_node": case.tail,
            "to_node": case.head,
            "flow": solution.flow,
            "time": solution.time,
            "cost": solution.cost,
        }
        return figures, [links]

    sizes = {"links": len(case.tail), "origins": len(np.unique(case.origin[case.trips > 0]))}
    return Task(Format.TNTP, [path, trips], sizes, model.problem, ["flows.csv"], report)


def solve_task(
    task: Task, *, options: Options, out: Path | None, warm_start: Path | None
) -> tuple[Result, dict[str, Any], str]:
    """The result, its summary, and that summary for reading. A bad ``out`` is refused first."""
    if warm_start is not None and warm_start.is_dir():
        warm_start /= SAVED_RESULT
    start = None if warm_start is None else load_result(warm_start)
    if out is not None:
        prepare_output(out, [*task.tables, SAVED_RESULT, SUMMARY], task.inputs)
    try:
        result = solve(task.problem, options, x0=None if start else task.x0, warm_start=start)
    except ValueError as error:
        raise InputError(f"{warm_start or task.inputs[0]}: {error}") from None
    figures, tables = task.report(result)
    if result.status in _NO_OBJECTIVE:
        figures = dict.fromkeys(figures, np.nan)
    figures = {"objective": np.nan if result.status in _NO_OBJECTIVE else result.fun, **figures}
    summary = {
        "status": str(result.status),
        **figures,
        "message": result.message,
        "format": str(task.format),
        **task.sizes,
        "primal_residual": result.primal_residual,
        "dual_residual": result.dual_residual,
        "major_iterations": result.major_iterations,
        "minor_iterations": result.minor_iterations,
        "seconds": result.seconds,
    }
    text = _readable(task, result, figures)
    if out is not None:
        # The summary goes first and returns last, so that it never vouches for a partial folder.
        remove_outdated(out / SUMMARY)
        save_result(result, out / SAVED_RESULT)
        for name, table in zip(task.tables, tables, strict=True):
            write_table(out / name, list(table), table.values())
        write_atomically(out / SUMMARY, json_text(summary | kept_entry()))
        summary |= kept_entry()
        *names, last = (kept_as().get(name, name) for name in (*task.tables, SAVED_RESULT, SUMMARY))
        text += f"\nWrote {', '.join(names)} and {last} in {out}"
    return result, summary, text


def _readable(task: Task, result: Result, figures: dict[str, float]) -> str:
    sizes = ", ".join(f"{name} {count:,}" for name, count in task.sizes.items())
    rows = {"status": str(result.status)}
    for name, value in figures.items():
        if not np.isnan(value):
            style = {"objective": ",.15g", "relative_gap": ".1e"}.get(name, ",.8g")
            rows[name.replace("_mw", " (MW)").replace("_", " ")] = format(value, style)
    rows["iterations"] = f"{result.major_iterations:,} major, {result.minor_iterations:,} minor"
    rows["seconds"] = f"{result.seconds:.3f}"
    lines = [f"{task.inputs[0].name} ({task.format.upper()}): {sizes}"]
    lines += [f"  {name:20}{value}" for name, value in rows.items()]
    return "\n".join(lines if result.success else [*lines, result.message])


def _ids(column: np.ndarray) -> np.ndarray:
    """Bus numbers as the file has them, which in a row out of service may be anything."""
    return np.array([int(each) if each.is_integer() else each for each in column.tolist()], object)


def _count(size: int) -> np.ndarray:
    return np.arange(1, size + 1)
