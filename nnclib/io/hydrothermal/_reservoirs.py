"""The report's list of reservoirs, each of which opens on its own three charts.

They are plain SVG, as matplotlib would take a minute over a country's reservoirs.
"""

from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib.ticker import MaxNLocator

from nnclib.io.hydrothermal._charts import PALETTE, clock, time_ticks
from nnclib.io.hydrothermal._summary import NEGLIGIBLE, stack
from nnclib.models._rows import Floats
from nnclib.models.hydrothermal import Case, Schedule

OPEN_UP_TO = 3
"""With no more reservoirs than this, all start open."""
MOST_IN_KEY = 8
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 344, 8, 138
_SPILL, _LINE, _LIMIT = "#b0b0b0", "#222", "#b3261e"


class _Chart:
    """Layers and lines over the horizon, with a key. Values are at the periods' boundaries."""

    def __init__(self, case: Case, title: str, low: float, high: float) -> None:
        self._case, self._title, self._hours = case, title, clock(case)
        margin = max(abs(high), 1.0) * 1e-3 * (high - low <= NEGLIGIBLE * max(abs(high), 1.0))
        self._ticks = np.array(MaxNLocator(4).tick_values(low - margin * (low != 0), high + margin))
        self._shapes: list[str] = []
        self._key: list[str] = []

    def _x(self, hours: Floats | float) -> Floats:
        return np.asarray(np.interp(hours, self._hours[[0, -1]], [_LEFT, _RIGHT]))

    def _y(self, values: Floats) -> Floats:
        return np.interp(values, self._ticks[[0, -1]], [_BOTTOM, _TOP])

    def _points(self, values: Floats) -> list[str]:
        """A value for each period is drawn as steps, and one for each boundary as a line."""
        x, y = self._x(self._hours), self._y(values).round(1)
        if len(y) < len(x):
            x, y = x.repeat(2)[1:-1], y.repeat(2)
        turns = np.r_[True, (y[1:-1] != y[:-2]) | (y[1:-1] != y[2:]), True]
        return [f"{a:.1f},{b:g}" for a, b in zip(x[turns], y[turns], strict=True)]

    def _add(self, tag: str, points: Sequence[str], style: str, name: str, colour: str) -> None:
        title = f"<title>{escape(name)}</title>"
        self._shapes.append(f'<{tag} points="{" ".join(points)}" {style}>{title}</{tag}>')
        self._key.append(f'<span><b style="background:{colour}"></b>{escape(name)}</span>')

    def layers(self, names: Sequence[str], values: Floats, colours: Sequence[str]) -> None:
        """Stack the columns that are not all zero."""
        base = np.zeros(len(values))
        for name, column, colour in zip(names, values.T, colours, strict=True):
            if column.max() > NEGLIGIBLE:
                outline = self._points(base + column) + self._points(base)[::-1]
                self._add("polygon", outline, f'fill="{colour}"', name, colour)
                base = base + column

    def line(self, name: str, values: Floats, colour: str) -> None:
        """One line."""
        self._add("polyline", self._points(values), f'fill="none" stroke="{colour}"', name, colour)

    def limit(self, name: str, values: Floats) -> None:
        """A line that is drawn only if it comes into view."""
        if ((values >= self._ticks[0]) & (values <= self._ticks[-1])).any():
            style = f'fill="none" stroke="{_LIMIT}" stroke-dasharray="4 3"'
            self._add("polyline", self._points(values), style, name, _LIMIT)

    def html(self) -> str:
        """The figure."""
        axes = [
            f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="#e8e8e8"/><text x="{_LEFT - 5}" '
            f'y="{y + 3:.1f}" text-anchor="end">{tick + 0.0:,.7g}</text>'
            for tick, y in zip(self._ticks, self._y(self._ticks), strict=True)
        ]
        for hour, label in time_ticks(self._case, 4).items():
            axes += [
                f'<text x="{self._x(hour):.1f}" y="{_BOTTOM + 14 + 11 * row}">{escape(text)}</text>'
                for row, text in enumerate(label.split("\n"))
            ]
        key = self._key
        if len(key) > MOST_IN_KEY + 1:
            key = [
                *key[: MOST_IN_KEY - 2],
                f"<span>{len(key) - MOST_IN_KEY} more</span>",
                *key[-2:],
            ]
        return (
            f"<figure><figcaption>{escape(self._title)}</figcaption>"
            f'<svg viewBox="0 0 370 168" role="img">{"".join(axes + self._shapes)}</svg>'
            f"<p>{' '.join(key)}</p></figure>"
        )


def reservoir_list(case: Case, schedule: Schedule) -> str:
    """A line of totals for each reservoir, which opens on its volume, flows and output."""
    tables, lakes = case._tables, case._tables.reservoirs
    if not len(lakes):
        return ""
    volume = np.vstack([lakes["v_initial"], stack(case, schedule.volume)])
    discharge, spill, power = (
        np.nan_to_num(stack(case, each))
        for each in (schedule.discharge, schedule.spill, schedule.hydro)
    )
    hours, unit, rows = tables.hours[:, 0], case.volume_unit, []
    for lake in sorted(range(len(lakes)), key=lambda lake: lakes.names[lake].casefold()):
        plants = np.flatnonzero(tables.site == lake)
        names = [tables.plants.names[plant] for plant in plants]
        colours = [PALETTE[number % len(PALETTE)] for number in range(len(plants))]
        stored = _Chart(case, f"Volume, {unit}", volume[:, lake].min(), volume[:, lake].max())
        stored.line("volume", volume[:, lake], PALETTE[0])
        for field in "v_min", "v_max":
            stored.limit(field, lakes[field][:, lake])
        outflow = np.column_stack([discharge[:, plants], spill[:, lake]])
        inflow = lakes["inflow"][:, lake]
        extent = min(inflow.min(), 0.0), max(outflow.sum(axis=1).max(), inflow.max())
        flows = _Chart(case, f"Discharge and spill, {case.flow_unit}", *extent)
        flows.layers([*names, "spill"], outflow, [*colours, _SPILL])
        flows.line("local inflow", inflow, _LINE)
        charts = [stored, flows]
        if len(plants):
            given = np.maximum(power[:, plants], 0.0)
            charts.append(_Chart(case, "Output, MW", 0.0, given.sum(axis=1).max()))
            charts[-1].layers(names, given, colours)
        released = case.volume_per_flow_hour * hours @ outflow
        totals = *volume[[0, -1], lake], released[:-1].sum(), released[-1]
        cells = [f"{value:,.2f}" for value in totals] + [f"{(hours @ power[:, plants]).sum():,.0f}"]
        rows.append(
            f"<details{' open' * (len(lakes) <= OPEN_UP_TO)}>"
            f"<summary>{_spans([lakes.names[lake], *cells])}</summary>"
            f"<div>{''.join(chart.html() for chart in charts)}</div></details>"
        )
    heads = [f"{what}, {unit}" for what in ("start", "end", "turbined", "spilt")]
    return (
        '<section id="reservoirs"><h2>Reservoirs and plants</h2>'
        "<p>Open a row for its volume, and for discharge, spill and output by plant.</p>"
        f"<header>{_spans(['', *heads, 'MWh'])}</header>\n" + "\n".join(rows) + "</section>"
    )


def _spans(cells: Sequence[str]) -> str:
    return "".join(f"<span>{escape(cell)}</span>" for cell in cells)
