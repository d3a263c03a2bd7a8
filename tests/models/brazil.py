"""Turns the Brazilian tables of 14 January 2022 into the reference model, as an ordinary case.

``python -m tests.models.brazil DATA south 2 FOLDER`` writes a case folder. The scope ``units`` is
the whole country by hydro unit and zone.
"""

import csv
import sys
from dataclasses import replace
from pathlib import Path

from nnclib.models import hydrothermal as ht

DEFICIT_COST = 7643.82
SUBSYSTEMS = {
    "south": ["S"],
    "south-east": ["SE"],
    "north-east": ["NE"],
    "country": ["SE", "S", "NE", "N"],
}
BEST_KNOWN = {("south", 1): 33164689.10, ("south", 2): 26948906.21, ("country", 1): -339677932.08}
TRANSFERS = {
    ("SE", "S"): (-7000, 10500),
    ("SE", "NE"): (-6000, 4700),
    ("N", "SE"): (-4200, 10500),
    ("N", "NE"): (-4500, 5500),
}
RAMP_PENALTY = 1e5


def table(data, name):
    """The rows of a table, with numbers as floats."""

    def value(text):
        try:
            return float(text)
        except ValueError:
            return text

    with (Path(data) / "hydro" / "brazil_2022-01-14" / f"{name}.csv").open(newline="") as file:
        return [{key: value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def case(data, scope, cut):
    """One electrical node, with no reserve, ramps, commitment or minimum outputs."""
    inside = SUBSYSTEMS[scope]
    sites = [row for row in table(data, "reservoirs") if row["subsystem"] in inside]
    name = {row["id"]: row["name"] for row in sites}
    values = next(row for row in table(data, "future_cost_cuts") if row["cut"] == cut)
    periods = table(data, "periods")

    def total(prefix):
        return [sum(row[prefix + each] for each in inside) for row in periods]

    return ht.Case(
        name=f"Brazil, {scope}, cut {cut}",
        periods=[ht.Period(hours=0.5, label=row["start"]) for row in periods],
        buses=[ht.Bus(name=scope, load=total("demand_"), deficit_cost=DEFICIT_COST)],
        renewables=[ht.Renewable(name="other generation", power=total("other_gen_"))],
        thermal=[
            ht.ThermalUnit(
                name=f"{row['name']} {row['plant']:g}/{row['unit']:g}",
                p_max=row["p_max_mw"],
                cost_linear=row["cost_per_mwh"],
            )
            for row in table(data, "thermal_units")
            if row["subsystem"] in inside
        ],
        reservoirs=[
            ht.Reservoir(
                name=row["name"],
                v_initial=row["v0_hm3"],
                v_min=row["v_min_hm3"],
                v_max=row["v_max_hm3"],
                water_value=values[f"{row['id']:g}"],
                inflow=row["inflow_m3s"],
                downstream=name.get(row["downstream"]),
                travel_h=row["travel_h"],
                spill_max=row["spill_max_m3s"],
            )
            for row in sites
        ],
        plants=[
            ht.Plant(
                reservoir=row["name"],
                q_max=row["q_max_m3s"],
                p_min=0,
                p_max=row["p_max_mw"],
                productivity=row["productivity"],
                forebay=[row[f"f{power}"] for power in range(5)],
                tailrace=[row[f"t{power}"] for power in range(5)],
                loss_pct=row["loss_pct"],
                loss_m=row["loss_m"],
                spill_raises_tailrace=row["spill_raises_tailrace"],
            )
            for row in sites
            if row["q_max_m3s"] > 0
        ],
        bypasses=[
            ht.Bypass(
                name=f"{row['name']} bypass",
                from_reservoir=row["name"],
                to_reservoir=name.get(row["bypass_to"]),
                q_max=row["bypass_max_m3s"],
                travel_h=row["bypass_travel_h"],
            )
            for row in sites
            if row["bypass_to"]
        ],
        pumps=[
            ht.Pump(
                name=row["name"],
                from_reservoir=name[row["from_reservoir"]],
                to_reservoir=name[row["to_reservoir"]],
                q_max=row["q_max_m3s"],
                mw_per_flow=row["mw_per_m3s"],
                travel_h=row["travel_h"],
            )
            for row in table(data, "pumps")
            if row["from_reservoir"] in name
        ],
        history=[
            ht.PastRelease(
                source=name[row["reservoir"]],
                start_h=(row["period"] - 1) / 2,
                end_h=row["period"] / 2,
                flow=row["outflow_m3s"],
            )
            for row in table(data, "outflow_history")
            if row["reservoir"] in name
        ],
    )


def by_unit(data, cut):
    """The country's 731 hydro units on four zones, with ramps on every river.

    The links and the ramps are round figures, not the operator's. A river may change by a
    quarter of its turbines' flow an hour, or of its flow at the start if that is more.
    """
    whole, periods, zones = (
        case(data, "country", cut),
        table(data, "periods"),
        SUBSYSTEMS["country"],
    )
    sites = {row["id"]: row for row in table(data, "reservoirs")}
    zone = {row["name"]: row["subsystem"] for row in sites.values()}
    plants = {plant.reservoir: plant for plant in whole.plants}
    units = {}
    for row in table(data, "hydro_units"):
        lake = sites[row["reservoir"]]["name"]
        name = row["name"] + " bis" * (row["name"] in units)
        units[name] = replace(
            plants[lake],
            name=name,
            bus=zone[lake],
            q_max=row["q_max_m3s"],
            p_max=row["p_max_mw"],
            q_min_running=row["q_min_m3s"],
            p_min_running=row["p_min_mw"],
        )
    before = {past.source: past.flow for past in whole.history if past.end_h == 0}
    lakes = []
    for lake, row in zip(whole.reservoirs, sites.values(), strict=True):
        ramp = max(row["q_max_m3s"], row["inflow_m3s"], before.get(lake.name, 0)) / 4 or None
        ramps = {"outflow_ramp_up": ramp, "outflow_ramp_down": ramp}
        lakes.append(replace(lake, **ramps, outflow_ramp_penalty=RAMP_PENALTY))

    def series(column):
        return [row[column] for row in periods]

    return replace(
        whole,
        name=f"Brazil by unit, cut {cut}",
        buses=[
            ht.Bus(name=z, load=series(f"demand_{z}"), deficit_cost=DEFICIT_COST) for z in zones
        ],
        renewables=[ht.Renewable(name=z, bus=z, power=series(f"other_gen_{z}")) for z in zones],
        links=[
            ht.Link(name=f"{a}-{b}", from_bus=a, to_bus=b, flow_min=low, flow_max=high)
            for (a, b), (low, high) in TRANSFERS.items()
        ],
        thermal=[
            replace(unit, bus=row["subsystem"])
            for unit, row in zip(whole.thermal, table(data, "thermal_units"), strict=True)
        ],
        reservoirs=lakes,
        plants=units.values(),
        pumps=[replace(pump, bus=zone[pump.from_reservoir]) for pump in whole.pumps],
    )


def convert(data, scope, cut, folder):
    """Write the case as a folder."""
    from nnclib.io.hydrothermal import write_case

    cut = int(cut)
    write_case(by_unit(data, cut) if scope == "units" else case(data, scope, cut), folder)


if __name__ == "__main__":
    convert(*sys.argv[1:])
