"""The results folder: tidy tables, a summary, a warm start and a report."""

from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnclib.io._csv import write_table
from nnclib.io._locked import kept_as, kept_entry, remove_outdated
from nnclib.io._results import load_with_notes, save_with_notes
from nnclib.io._text import InputError, StrPath, json_text, prepare_output, write_atomically
from nnclib.io.hydrothermal._settings import SETTINGS_FILE
from nnclib.io.hydrothermal._summary import injections, period_labels, stack, summarize
from nnclib.models._rows import Floats
from nnclib.models.hydrothermal import Case, HydrothermalModel, Schedule
from nnclib.models.hydrothermal._cautions import unit_of
from nnclib.models.hydrothermal._tables import Table
from nnclib.solvers import Result, WarmStart

SUMMARY, RESULT, REPORT = "summary.json", "result.npz", "report.html"
HEADERS = {
    "dispatch.csv": "kind name bus mw",
    "volumes.csv": "reservoir volume inflow discharge spill level",
    "plant_output.csv": "plant reservoir discharge mw",
    "water_transfers.csv": "kind name flow",
    "flows.csv": "line from_bus to_bus mw congestion_price",
    "reserves.csv": "kind name up_mw down_mw",
    "reserve_prices.csv": "direction required_mw price zone",
    "bus_prices.csv": "bus load_mw price",
    "water_values.csv": "reservoir water_value",
    "trades.csv": "market bus price sold_mw revenue",
    "battery_use.csv": "battery charge_mw discharge_mw energy_mwh",
    "curtailment.csv": "renewable available_mw curtailed_mw",
    "violations.csv": "limit name unit amount",
}
"""The columns of each table, between ``period`` and ``label``."""

Part = tuple[Sequence[Sequence[str]], Sequence[NDArray[Any]]]
"""Some rows of a table: the first cells of each item, and arrays of periods by items."""


def prepare_results(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Make the folder, or refuse it if results cannot go there safely."""
    if (folder / SETTINGS_FILE).exists():
        raise InputError(f"{folder}: this is a case folder; give the results a folder of their own")
    prepare_output(folder, [*HEADERS, SUMMARY, RESULT, REPORT], inputs)


def write_results(model: HydrothermalModel, schedule: Schedule, folder: StrPath) -> list[Path]:
    """Write the tables, ``result.npz``, ``summary.json`` and, with matplotlib, ``report.html``.

    Each file is replaced atomically. The summary is removed first and written after the tables,
    so where there is one, they are all from its solve. Returns the files written.
    """
    folder, case = Path(folder), model.case
    prepare_results(folder)
    for name in SUMMARY, REPORT:
        remove_outdated(folder / name)
    save_with_notes(schedule.result, folder / RESULT, model.layout)
    for name, parts in _tables(case, schedule).items():
        columns = _columns(case, parts)
        if name == "violations.csv":
            columns = [column[columns[-2] != 0.0] for column in columns]
        write_table(folder / name, ["period", *HEADERS[name].split(), "label"], columns)
    write_atomically(folder / SUMMARY, json_text(summarize(case, schedule) | kept_entry()))
    names = [*HEADERS, RESULT, SUMMARY]
    if find_spec("matplotlib") is not None:
        from nnclib.io.hydrothermal._report import report

        write_atomically(folder / REPORT, report(case, schedule))
        names.append(REPORT)
    return [folder / kept_as().get(name, name) for name in names]


def saved_result(path: Path) -> Path:
    """The file that a warm start names: itself, or the one in a results folder."""
    return path / RESULT if path.is_dir() else path


def read_warm_start(
    model: HydrothermalModel, path: StrPath, *, shift: int = 0
) -> Result | WarmStart:
    """A start for ``model`` from a results folder whose horizon began ``shift`` periods earlier."""
    path = saved_result(Path(path))
    result, layout = load_with_notes(path)
    if not layout and shift:
        raise InputError(f"{path}: only the {RESULT} of a results folder can be shifted")
    try:
        return model.warm_start(result, layout or model.layout, shift=shift)
    except (ValueError, TypeError) as error:
        cause = error if layout else "it comes from another problem"
        raise InputError(f"{path}: cannot start from this result: {cause}") from None


def _columns(case: Case, parts: Sequence[Part]) -> list[NDArray[Any]]:
    """Those of a table, whose rows run by period, then by part, then by item."""
    labels = np.array(period_labels(case), object)[:, None]
    periods = np.arange(1, len(labels) + 1)[:, None]
    blocks = [
        np.broadcast_arrays(periods, *np.array(texts, object).T, *arrays, labels)
        for texts, arrays in parts
        if texts
    ]
    return [np.hstack(pieces).ravel() for pieces in zip(*blocks, strict=True)]


def _tables(case: Case, schedule: Schedule) -> Mapping[str, Sequence[Part]]:
    tables, power = case._tables, injections(case, schedule)
    buses, lakes, plants, pumps = tables.buses, tables.reservoirs, tables.plants, tables.pumps

    def array(field: str) -> Floats:
        return stack(case, getattr(schedule, field))

    def texts(table: Table, kind: str | None = None, *fields: str) -> list[Sequence[str]]:
        """Each record's kind, its name, and the buses that some of its fields name."""
        first = [] if kind is None else [[kind] * len(table)]
        ends = [[buses.names[bus] for bus in table.find(field, buses)] for field in fields]
        return [*zip(*first, table.names, *ends, strict=True)]

    sources = {"thermal": tables.thermal, "hydro": plants, "renewable": tables.renewables}
    sources |= {"pump": pumps, "battery": tables.batteries, "market": tables.markets}
    dispatch: list[Part] = [
        (texts(table, kind, "bus"), [power[kind]]) for kind, table in sources.items()
    ]
    may_shed = np.flatnonzero(np.isfinite(buses["deficit_cost"]).any(axis=0))
    names = [("deficit", buses.names[bus], buses.names[bus]) for bus in may_shed]
    dispatch.append((names, [power["deficit"][:, may_shed]]))
    unknown = np.full(len(case.periods), np.nan)
    level = stack(case, {name: schedule.level.get(name, unknown) for name in lakes.names})
    water = [array("volume"), lakes["inflow"], tables.by_reservoir(array("discharge"))]
    units = [
        (name, lakes.names[lake]) for name, lake in zip(plants.names, tables.site, strict=True)
    ]
    markets, zones, sale = tables.markets, tables.reserve_zones, array("sale")
    zone_names = np.tile(np.array(zones.names, str), (len(case.periods), 1))
    ends = "from_bus", "to_bus"
    branches = texts(tables.lines, None, *ends) + texts(tables.links, None, *ends)
    required = np.column_stack([tables.periods["reserve_up"], tables.periods["reserve_down"]])
    return {
        "dispatch.csv": dispatch,
        "volumes.csv": [(texts(lakes), [*water, array("spill"), level])],
        "plant_output.csv": [(units, [array("discharge"), power["hydro"]])],
        "water_transfers.csv": [
            (texts(tables.bypasses, "bypass"), [array("bypass")]),
            (texts(pumps, "pump"), [array("pumping")]),
        ],
        "flows.csv": [(branches, [array("flow"), array("congestion_price")])],
        "reserves.csv": [
            (texts(tables.thermal, "thermal"), [array("reserve_up"), array("reserve_down")]),
            (texts(plants, "hydro"), [array("hydro_reserve_up"), array("hydro_reserve_down")]),
        ],
        "reserve_prices.csv": [
            ([["up"], ["down"]], [required, array("reserve_price"), np.full(required.shape, "")]),
            *(
                (
                    [[way]] * len(zones),
                    [zones[f"reserve_{way}"], array(f"zone_price_{way}"), zone_names],
                )
                for way in ("up", "down")
            ),
        ],
        "bus_prices.csv": [(texts(buses), [tables.load, array("price")])],
        "water_values.csv": [(texts(lakes), [array("water_value")])],
        "trades.csv": [
            (
                texts(markets, None, "bus"),
                [markets["price"], sale, sale * markets["price"] * tables.hours],
            )
        ],
        "battery_use.csv": [
            (
                texts(tables.batteries),
                [array(f"battery_{f}") for f in ("charge", "discharge", "energy")],
            )
        ],
        "curtailment.csv": [
            (texts(tables.renewables), [tables.renewables["power"], array("curtailment")])
        ],
        "violations.csv": [
            ([(limit, name, unit_of(case, limit)) for name in misses], [stack(case, misses)])
            for limit, misses in schedule.violations.items()
        ],
    }
