"""Turning measured sections into the manual's page and its plot."""

import inspect
import os
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.ticker import LogLocator

from benchmarks.peers.timing import Timing

PACKAGES = "numpy", "scipy", "numba", "casadi", "highspy", "piqp", "pylmcf", "aequilibrae"
PLOTTED = "hydrothermal", "real_systems", "power_flow", "min_cost_flow"
INTRODUCTION = """\
# Benchmarks

`make bench-peers` writes this page, and `python -m benchmarks.peers --data=DIR --only NAME` repeats
one section. Machine: {machine}. Packages: {packages}.

- Every solver gets one thread and exact derivatives. nnclib, Ipopt, Uno and PIQP get a tolerance of
  1e-6, and HiGHS keeps its own. nnclib runs with its defaults, which begin with a barrier that the
  paper does not have.
- Building any solver's model is off the clock, and so is compiling nnclib. Peers get no redundant
  balance row. Ipopt and Uno run through CasADi, and Ipopt factors with MUMPS.
- A time is one run or, under half a second, the median of five. Where a peer tries several starts,
  forms or settings, the fastest counts, and is named in brackets. "Unsolved at" means stopped at a
  time limit, unless another reason is given.
- Ratios are the peer's time over nnclib's, and **bold** marks a loss. On a shared machine they move
  by a third or more between runs.
- The last two columns show the accuracy: each peer's objective relative to nnclib's, and the worst
  violation of a constraint over the largest supply, nnclib's first. A dash means no point.

![Time against size](benchmarks.png)
"""


def machine():
    cpu, info = platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and "model name" in info.read_text():
        cpu = info.read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def packages():
    for name in PACKAGES:
        try:
            yield f"{name} {version(name)}"
        except PackageNotFoundError:
            continue


def outcome(timing):
    if timing.solved:
        return f"{timing.seconds:.3g} s"
    if not timing.seconds:
        return f"failed ({timing.status})"
    reason = "" if timing.status == "time_limit" else f" ({timing.status})"
    return f"unsolved at {timing.seconds:.3g} s{reason}"


def versus(peer, ours):
    text = outcome(peer)
    if peer.solved and ours.solved:
        ratio = peer.seconds / ours.seconds
        text += f", {ratio:,.1f}x" if ratio >= 1 else f", **{ratio:.2f}x**"
    return text + (f" ({peer.setting})" if peer.solved and peer.setting else "")


def accuracy(ours, peers):
    """The last two cells, from answers of which some may be missing."""
    gaps = [
        f"{(each.objective - ours.objective) / (abs(ours.objective) or 1):+.0e}"
        if each and ours
        else "-"
        for each in peers
    ]
    violations = [f"{each.violation:.0e}" if each else "-" for each in [ours, *peers]]
    return {"objective": ", ".join(gaps), "violation": ", ".join(violations)}


def cells(row):
    """A row's text. Timings become seconds, ratios and accuracy."""
    timings = {name: each for name, each in row.items() if isinstance(each, Timing)}
    text = {name: f"{each:,}" if isinstance(each, int) else each for name, each in row.items()}
    if not timings:
        return text
    ours = timings.pop("nnclib")
    text["nnclib"] = outcome(ours) if ours.solved else f"**{outcome(ours)}**"
    text |= {name: versus(peer, ours) for name, peer in timings.items()}
    if ours.expected == "optimal":
        text |= accuracy(ours.answer, [each.answer for each in timings.values()])
    return text


def table(rows):
    rows = [cells(row) for row in rows]
    widest_first = sorted(rows, key=len, reverse=True)
    columns = list(dict.fromkeys(name for row in widest_first for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([row.get(name, "") for name in columns] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write(measured, folder):
    """``measured`` maps each section's function to its rows."""
    parts = [INTRODUCTION.format(machine=machine(), packages=", ".join(packages()))]
    for section, rows in measured.items():
        parts += [
            f"## {inspect.getdoc(section)}\n",
            table(rows) if rows else "Not run.\n",
        ]
    (folder / "benchmarks.md").write_text("\n".join(parts))
    plot(
        {section: rows for section, rows in measured.items() if section.__name__ in PLOTTED}, folder
    )


def plot(measured, folder):
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    for axis, (section, rows) in zip(axes.flat, measured.items(), strict=False):
        rows = [row for row in rows if "nnclib" in row and row["nnclib"].expected == "optimal"]
        if not rows:
            axis.set_axis_off()
            continue
        rows = sorted(rows, key=lambda row: row["arcs"])
        names = dict.fromkeys(name for row in rows for name in row if isinstance(row[name], Timing))
        is_family = section.__name__ == "hydrothermal"
        for number, name in enumerate(names):
            points = [
                (row["arcs"], row[name].seconds, row[name].solved) for row in rows if name in row
            ]
            arcs, seconds, _ = zip(*points, strict=True)
            axis.loglog(arcs, seconds, "-" if is_family else " ", color=f"C{number}")
            axis.plot([], [], "o", color=f"C{number}", label=name)
            for *point, solved in points:
                axis.plot(*point, "o" if solved else "x", color=f"C{number}")
        axis.set(xlabel="arcs", ylabel="seconds")
        axis.set_title(inspect.getdoc(section).splitlines()[0], fontsize=10)
        is_narrow = rows[-1]["arcs"] < 20 * rows[0]["arcs"]
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3, 5) if is_narrow else (1,)))
        axis.xaxis.set_major_formatter("{x:,.0f}")
        axis.tick_params(which="minor", labelbottom=False, labelleft=False)
        axis.grid(alpha=0.3)
        axis.legend()
    figure.suptitle("Lower is faster. A cross marks a run that ended unsolved.", fontsize=10)
    figure.savefig(folder / "benchmarks.png", dpi=90)
