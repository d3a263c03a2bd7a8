"""Reads a results folder back with the csv module alone."""

import csv
from collections import defaultdict


def read_rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def read_series(folder):
    """The tables as ``series[quantity][name][period]``."""
    series = defaultdict(lambda: defaultdict(list))

    def add(quantity, name, row, column):
        assert len(series[quantity][name]) == int(row["period"]) - 1
        series[quantity][name].append(float(row[column] or "nan"))

    for row in read_rows(folder / "dispatch.csv"):
        add(row["kind"], row["name"], row, "mw")
    for row in read_rows(folder / "volumes.csv"):
        for column in "volume", "spill", "level":
            add(column, row["reservoir"], row, column)
    for row in read_rows(folder / "plant_output.csv"):
        add("discharge", row["plant"], row, "discharge")
    for row in read_rows(folder / "trades.csv"):
        add("sale", row["market"], row, "sold_mw")
    for row in read_rows(folder / "curtailment.csv"):
        add("curtailment", row["renewable"], row, "curtailed_mw")
    for row in read_rows(folder / "battery_use.csv"):
        for column in "charge_mw", "discharge_mw", "energy_mwh":
            add(f"battery_{column.partition('_')[0]}", row["battery"], row, column)
    for row in read_rows(folder / "water_transfers.csv"):
        add({"pump": "pumping", "bypass": "bypass"}[row["kind"]], row["name"], row, "flow")
    for row in read_rows(folder / "flows.csv"):
        add("flow", row["line"], row, "mw")
    for row in read_rows(folder / "reserves.csv"):
        prefix = "hydro_" * (row["kind"] == "hydro")
        add(f"{prefix}reserve_up", row["name"], row, "up_mw")
        add(f"{prefix}reserve_down", row["name"], row, "down_mw")
    for row in read_rows(folder / "bus_prices.csv"):
        add("price", row["bus"], row, "price")
    for row in read_rows(folder / "water_values.csv"):
        add("water_value", row["reservoir"], row, "water_value")
    return series
