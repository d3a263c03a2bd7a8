"""Brazil's 14 January 2022 beyond the reference model: zones, reserves, the grid and a week."""

from collections import Counter, defaultdict
from dataclasses import replace

import networkx as nx
import numpy as np

from nnclib.models import hydrothermal as ht
from tests.models import brazil
from tests.models.brazil import DEFICIT_COST, table

CUT = 2
DAY = 48  # half-hours
UNRATED = 9999  # the tables' rating for a line without a limit


def window(case, first, count):
    """The case on ``count`` half-hours from ``first``, with the day repeating."""
    periods = [(first + t) % DAY for t in range(count)]

    def cut(records, field):
        for record in records:
            series = getattr(record, field)
            is_series = np.ndim(series) > 0
            yield replace(record, **{field: [series[t] for t in periods]}) if is_series else record

    return replace(
        case,
        periods=[replace(case.periods[t], label=None) for t in periods],
        buses=[*cut(case.buses, "load")],
        renewables=[*cut(case.renewables, "power")],
        thermal=[*cut(case.thermal, "p_max")],
    )


def rolled(case, schedule, shift):
    """The same length of horizon, once the schedule's first ``shift`` half-hours have been run."""
    releases = {
        name: spill + schedule.discharge.get(name, 0) for name, spill in schedule.spill.items()
    }
    past = [*case.history] + [
        ht.PastRelease(source=name, start_h=t / 2, end_h=(t + 1) / 2, flow=max(flows[t], 0))
        for name, flows in {**releases, **schedule.bypass, **schedule.pumping}.items()
        for t in range(shift)
    ]
    hours = shift / 2
    return replace(
        window(case, shift, len(case.periods)),
        history=[replace(p, start_h=p.start_h - hours, end_h=p.end_h - hours) for p in past],
        reservoirs=[
            replace(r, v_initial=np.clip(schedule.volume[r.name][shift - 1], r.v_min, r.v_max))
            for r in case.reservoirs
        ],
    )


def country_week(data):
    """Spill has no limit, since seven days of this day's inflows would overtop some dams."""
    case = brazil.case(data, "country", CUT)
    lakes = [replace(lake, spill_max=None) for lake in case.reservoirs]
    return window(replace(case, reservoirs=lakes), 0, 7 * DAY)


def zones_with_reserves(data):
    """Whole plants on four zones, with the national reserve and the thermal units' ramps."""
    whole, zoned = brazil.case(data, "country", CUT), brazil.by_unit(data, CUT)
    zone = {unit.reservoir: unit.bus for unit in zoned.plants}
    thermal = []
    for unit, row in zip(zoned.thermal, table(data, "thermal_units"), strict=True):
        before = min(row["p0_mw"], unit.p_max) if row["on_at_start"] else None
        ramps = {f"ramp_{way}": row[f"ramp_{way}_mw_h"] for way in ("up", "down")}
        thermal.append(replace(unit, p_initial=before, **ramps))
    return replace(
        zoned,
        periods=[ht.Period(hours=0.5, reserve_up=r["reserve_mw"]) for r in table(data, "periods")],
        thermal=thermal,
        reservoirs=whole.reservoirs,
        plants=[replace(plant, bus=zone[plant.reservoir]) for plant in whole.plants],
    )


class Island:
    """The largest connected part of the grid in service, and the tables' rows that lie on it."""

    def __init__(self, data):
        self.data = data
        self.live = {row["id"]: row for row in table(data, "buses") if row["in_service"]}
        self.ac = [
            row
            for row in table(data, "lines")
            if row["in_service"] and {row["from_bus"], row["to_bus"]} <= self.live.keys()
        ]
        self.dc = table(data, "dc_links")
        graph = nx.Graph([(row["from_bus"], row["to_bus"]) for row in self.ac + self.dc])
        largest = max(nx.connected_components(graph), key=len)
        self.names = {number: f"{number:g}" for number in sorted(largest)}

    def buses(self):
        levels = [f"load_{row['load_level']}_mw" for row in table(self.data, "periods")]
        percent = {row["area"]: _series(row) for row in table(self.data, "area_load_pct")}
        for number, name in self.names.items():
            load = np.zeros(DAY)
            if row := self.live.get(number):
                load = np.array([row[level] for level in levels])
                load *= percent.get(row["area"], 100) / 100
            cost = DEFICIT_COST if load.max() > 0 else None
            yield ht.Bus(name=name, load=load.tolist(), deficit_cost=cost)

    def branches(self, rows, kind):
        """Each row with the fields that name it and its ends."""
        for number, row in enumerate(rows):
            if row["from_bus"] in self.names:
                ends = {end: self.names[row[end]] for end in ("from_bus", "to_bus")}
                yield row, {"name": f"{kind} {number}", **ends}

    def connect(self, records, name):
        pairs = zip(records, table(self.data, name), strict=True)
        return [replace(x, bus=self.names[r["bus"]]) for x, r in pairs if r["bus"] in self.names]

    def rows(self, name):
        rows = table(self.data, name)
        return [(self.names[row["bus"]], row) for row in rows if row["bus"] in self.names]


def _series(row):
    return np.array([row[str(t + 1)] for t in range(DAY)])


def on_the_grid(data):
    """The country on its grid at normal ratings, where other generation may be curtailed."""
    case, island = brazil.case(data, "country", CUT), Island(data)
    buses, thermal = [*island.buses()], island.connect(case.thermal, "thermal_units")
    lines = []
    for row, fields in island.branches(island.ac, "line"):
        limit = row["rating_mva"] if 0 < row["rating_mva"] < UNRATED else None
        lines.append(ht.Line(**fields, reactance=row["x_pct"] / 100, limit=limit))
    links = [
        ht.Link(**fields, limit=r["rating_mw"]) for r, fields in island.branches(island.dc, "DC")
    ]
    fixed = []
    for bus, row in island.rows("other_generation_mw"):
        fields, power = {"name": f"other generation at {bus}", "bus": bus}, _series(row).tolist()
        if min(power) < 0:
            fixed.append(ht.Renewable(**fields, power=power))
        else:
            thermal.append(ht.ThermalUnit(**fields, p_max=power))
    lake = {row["id"]: row["name"] for row in table(data, "reservoirs")}
    ratings, plants = defaultdict(Counter), []
    for bus, row in island.rows("hydro_units"):
        ratings[lake[row["reservoir"]]][bus] += row["p_max_mw"]
    for plant in case.plants:
        if len(feeds := ratings[plant.reservoir]) == 1:
            plants.append(replace(plant, bus=next(iter(feeds))))
        elif feeds:  # a switchyard of its own, which feeds each of its units' buses one way
            buses.append(ht.Bus(name=(yard := f"{plant.reservoir} yard")))
            plants.append(replace(plant, bus=yard))
            links += [
                ht.Link(name=f"{yard}, {bus}", from_bus=yard, to_bus=bus, flow_min=0, flow_max=mw)
                for bus, mw in feeds.items()
            ]
    parts = {"buses": buses, "lines": lines, "links": links, "thermal": thermal, "plants": plants}
    return replace(case, **parts, renewables=fixed, pumps=island.connect(case.pumps, "pumps"))


CASES = {
    "south": lambda data: brazil.case(data, "south", CUT),
    "south, a week": lambda data: window(brazil.case(data, "south", CUT), 0, 7 * DAY),
    "country": lambda data: brazil.case(data, "country", CUT),
    "zones with reserves": zones_with_reserves,
    "grid, 3 hours": lambda data: window(on_the_grid(data), 0, 6),
    "grid, a day": on_the_grid,
    "country, a week": country_week,
}


def model(data, name):
    return ht.HydrothermalModel(CASES[name](data))


def problem(data, name):
    return model(data, name).problem
