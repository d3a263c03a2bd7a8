"""The report's pictures. Each draws on one pair of axes, and says False if it has no data."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnclib.io.hydrothermal._summary import NEGLIGIBLE, injections, period_labels, stack
from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal import Case, Schedule
from nnclib.models.hydrothermal._transmission import flow_limits

Axes = Any
MOST_SERIES = 6
MOST_BRANCHES = 12
# Okabe and Ito's palette, which most colour-blind readers can tell apart.
PALETTE = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"
_SOURCES = {
    "renewable": "#009e73",
    "thermal": "#e69f00",
    "hydro": "#56b4e9",
    "battery": "#cc79a7",
    "market": "#999999",
    "deficit": "#d55e00",
}
_LONGEST_LABEL, _LONGEST_TICK = 22, 12
_TICK_HOURS = 0.25, 0.5, 1, 2, 3, 4, 6, 12, 24, 48, 168, 336, 672
_DATED = re.compile(r"([\d./-]{6,10})[ T](\d\d?:\d\d(?: ?[AP]M)?).*")


def clock(case: Case) -> Floats:
    """The hour at which each period starts, and then the end."""
    return np.append(0.0, np.cumsum(case._tables.hours))


def time_ticks(case: Case, most: int) -> dict[float, str]:
    """The labels of some periods, by their starting hour. A date shows only when it changes."""
    starts, labels = clock(case), period_labels(case)
    step = next((s for s in _TICK_HOURS if s * most >= starts[-1]), starts[-1] / most)
    periods = np.searchsorted(starts, np.arange(0, starts[-1], step) - NEGLIGIBLE)
    ticks, shown = {}, ""
    for period in np.unique(periods[periods < len(labels)]).tolist():
        label = labels[period]
        if found := _DATED.fullmatch(label):
            label, shown = found[2] + f"\n{found[1]}" * (found[1] != shown), found[1]
        ticks[float(starts[period])] = label if found else _short(label, _LONGEST_TICK)
    return ticks


def _time_axis(axes: Axes, case: Case) -> None:
    ticks = time_ticks(case, 6)
    axes.set_xticks([*ticks], [*ticks.values()])
    axes.set_xlim(0, clock(case)[-1])


def _held(values: Floats) -> Floats:
    """With the last period repeated, so that a step plot reaches the end of the horizon."""
    return np.concatenate([values, values[-1:]])


def _short(name: str, most: int = _LONGEST_LABEL) -> str:
    return name if len(name) <= most else name[: most - 1] + "\u2026"


def _largest(score: Floats, count: int) -> Ints:
    return np.sort(np.argsort(-np.nan_to_num(score, nan=-np.inf), kind="stable")[:count])


def _finish(
    axes: Axes, case: Case, unit: str, handles: Sequence[Any], labels: Sequence[str]
) -> bool:
    _time_axis(axes, case)
    axes.set_ylabel(unit)
    axes.yaxis.set_major_formatter("{x:,.8g}")
    _legend(axes, handles, labels)
    return True


def _legend(axes: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    if handles:
        columns = 6 if sum(map(len, labels)) <= 36 else 3
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
        axes.legend(handles, labels, ncols=columns, frameon=False, columnspacing=1.2, **place)


def _steps(axes: Axes, case: Case, values: Floats, **style: Any) -> list[Any]:
    return axes.step(clock(case), _held(values), where="post", **style)


def generation(axes: Axes, case: Case, schedule: Schedule) -> bool:
    """Each kind of source, stacked against the load."""
    given = injections(case, schedule)
    power = {kind: mw.sum(axis=1) for kind, mw in given.items()}
    drawn = {"pumping": -power["pump"]}
    for kind, use in ("battery", "charging"), ("market", "sales"):
        power[kind] = np.maximum(given[kind], 0.0).sum(axis=1)
        drawn[use] = np.maximum(-given[kind], 0.0).sum(axis=1)
    labels = [kind for kind in _SOURCES if np.abs(power[kind]).max() > NEGLIGIBLE]
    handles = []
    if labels:
        layers, colours = [_held(power[k]) for k in labels], [_SOURCES[k] for k in labels]
        handles = axes.stackplot(clock(case), layers, colors=colours, step="post", linewidth=0)
    load = case._tables.load.sum(axis=1)
    uses = [use for use, mw in drawn.items() if mw.max() > NEGLIGIBLE]
    if has_load := load.any() or not uses:
        handles += _steps(axes, case, load, color="black")
        labels.append("load")
    if uses:
        handles += _steps(axes, case, load + sum(drawn.values()), color="black", linestyle=":")
        labels.append(" and ".join(["load"] * bool(has_load) + uses))
    return _finish(axes, case, "MW", handles, labels)


def _moving_reservoirs(case: Case, schedule: Schedule) -> tuple[Floats, Ints]:
    """The volumes from hour 0 on, and the reservoirs in which they change most."""
    volume = np.vstack([case._tables.reservoirs["v_initial"], stack(case, schedule.volume)])
    return volume, _largest(np.ptp(volume, axis=0), MOST_SERIES)


def levels(axes: Axes, case: Case, schedule: Schedule) -> bool:
    """Stored water as a share of the range between the limits."""
    if not len(lakes := case._tables.reservoirs):
        return False
    volume, shown = _moving_reservoirs(case, schedule)
    low, high = lakes["v_min"].min(axis=0), lakes["v_max"].max(axis=0)
    span = np.where(np.isinf(high), volume.max(axis=0), high) - low
    share = 100 * (volume - low) / np.where(span > 0, span, np.inf)
    handles = axes.plot(clock(case), share[:, shown])
    axes.set_ylim(-3, 103)
    return _finish(
        axes, case, "% of useful volume", handles, [_short(lakes.names[n]) for n in shown]
    )


def prices(axes: Axes, case: Case, schedule: Schedule) -> bool:
    """Each bus's price, or with many buses their range and median."""
    price, unit = stack(case, schedule.price), f"{case.currency}/MWh"
    if not (is_known := np.isfinite(price)).any():
        return False
    if price.shape[1] <= MOST_SERIES:
        labels = [*map(_short, schedule.price)]
        return _finish(axes, case, unit, _steps(axes, case, price), labels)
    spread = np.full((3, len(price)), np.nan)
    spread[:, is_known.any(axis=1)] = np.nanquantile(price[is_known.any(axis=1)], [0, 0.5, 1], 1)
    band = axes.fill_between(
        clock(case), _held(spread[0]), _held(spread[2]), step="post", alpha=0.25, linewidth=0
    )
    handles = [*_steps(axes, case, spread[1], color=PALETTE[0]), band]
    return _finish(axes, case, unit, handles, ["median bus", "all buses"])


def water_values(axes: Axes, case: Case, schedule: Schedule) -> bool:
    """For the reservoirs that ``levels`` shows."""
    value, shown = stack(case, schedule.water_value), _moving_reservoirs(case, schedule)[1]
    if not np.isfinite(value).any():
        return False
    labels = [_short(case.reservoirs[lake].name) for lake in shown]
    unit = f"{case.currency} per {case.volume_unit}"
    return _finish(axes, case, unit, _steps(axes, case, value[:, shown]), labels)


def congestion(axes: Axes, case: Case, schedule: Schedule) -> bool:
    """The most loaded lines and links, with a dot where a limit has a price."""
    flow, (low, high) = stack(case, schedule.flow), flow_limits(case)
    limited = np.flatnonzero((np.isfinite(low) | np.isfinite(high)).any(axis=0))
    if not len(limited):
        return False
    limit = np.where(flow > 0, high, low)
    loading = 100 * np.divide(flow, limit, np.zeros(flow.shape), where=limit != 0)
    price = np.nan_to_num(stack(case, schedule.congestion_price))
    score = (price.sum(axis=0) * 100 + loading.max(axis=0))[limited]
    shown, hours, names = limited[_largest(score, MOST_BRANCHES)], clock(case), [*schedule.flow]
    edges = np.arange(len(shown) + 1) - 0.5
    mesh = axes.pcolormesh(
        hours, edges, loading[:, shown].T, cmap="YlOrRd", vmin=0, vmax=110, rasterized=True
    )
    axes.figure.colorbar(mesh, label="% of limit", boundaries=range(101), ticks=range(0, 101, 25))
    axes.hlines(edges[1:-1], 0, hours[-1], color="white", linewidth=1)
    period, row = np.nonzero(price[:, shown] > NEGLIGIBLE)
    axes.plot((hours[period] + hours[period + 1]) / 2, row, ".", color="white", markersize=4)
    axes.set_yticks(range(len(shown)), [_short(names[branch]) for branch in shown])
    _time_axis(axes, case)
    axes.set_ylim(edges[[-1, 0]])
    axes.grid(False)
    return True


def batteries(axes: Axes, case: Case, schedule: Schedule) -> bool:
    """The energy in the batteries that move most."""
    if not len(table := case._tables.batteries):
        return False
    energy = np.vstack([table["energy_initial"], stack(case, schedule.battery_energy)])
    shown = _largest(np.ptp(energy, axis=0), MOST_SERIES)
    handles = axes.plot(clock(case), energy[:, shown])
    return _finish(axes, case, "MWh", handles, [_short(table.names[n]) for n in shown])


def convergence(axes: Axes, case: Case, schedule: Schedule) -> bool:
    """The two residuals, along the solver's log."""
    result = schedule.result
    residuals = np.array([(line.primal_residual, line.dual_residual) for line in result.history])
    if not np.isfinite(residuals).any():
        return False
    steps = np.arange(1, len(residuals) + 1)
    handles = axes.semilogy(steps, np.maximum(residuals, np.finfo(float).eps), marker=".")
    stages = [line.stage for line in result.history]
    for step in np.flatnonzero([a != b for a, b in zip(["", *stages], stages, strict=False)])[:6]:
        axes.axvline(step + 0.5, color="0.6", linewidth=0.6)
        place = {"transform": axes.get_xaxis_transform(), "rotation": 90, "va": "center"}
        axes.text(step + 0.6, 0.5, stages[step], color="0.4", **place)
    axes.set(xlabel="iteration", ylabel="relative residual")
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.yaxis.set_minor_formatter("")
    axes.xaxis.get_major_locator().set_params(integer=True)
    _legend(axes, handles, ["primal", "dual"])
    return True


CHARTS: dict[str, tuple[Callable[[Axes, Case, Schedule], bool], str]] = {
    "Generation and load": (generation, "What each kind of source gives, and what takes it."),
    "Reservoir levels": (levels, f"Up to {MOST_SERIES} that move most. All are listed below."),
    "Prices": (prices, "The cost of one more MWh. Buses differ by congestion and losses."),
    "Water values": (water_values, "The saving from one more unit of inflow."),
    "Congestion": (congestion, "The most loaded lines. A dot marks a limit that raises the cost."),
    "Batteries": (batteries, "The energy stored."),
    "Convergence": (convergence, "How far each iterate is from feasible, and from optimal."),
}
