"""What the command reports of rows that have no ordinary figures."""

import csv
import json

import pytest

from nnclib import cli
from tests.io.samples import MATPOWER, NET, TRIPS, write


def solved(folder, name, text):
    assert cli.main(["solve", str(write(folder, name, text)), "--out", str(folder / "out")]) == 0
    tables = {p.stem: [*csv.reader(p.read_text().splitlines())] for p in folder.glob("out/*.csv")}
    return json.loads((folder / "out/summary.json").read_text()), tables


def test_a_dead_bus_a_dc_line_and_a_row_out_of_service(tmp_path):
    code = """mpc.bus = [mpc.bus; 9 1 0 0 0 0 1 1 0 230 1 1.1 0.9];
    mpc.branch = [mpc.branch; 77 NaN 0 Inf 0 0 0 0 0 0 0 0 0];
    mpc.dcline = [1 7 1 0 0 0 0 1 1 0 10 0 0 0 0 1 0];
    mpc = toggle_dcline(mpc, 'on');"""
    summary, tables = solved(tmp_path, "a.m", MATPOWER + code)
    # The line takes 10 MW at $10, and gives 9 MW at $50.
    assert (summary["objective"], summary["lowest_price"]) == pytest.approx((2700 - 350, 10))
    assert tables["bus_prices"][-1][:2] == ["9", ""]
    assert tables["flows"][-1][:4] == ["4", "77", "", "0.0"]
    assert [*map(float, tables["dc_lines"][1])] == pytest.approx([1, 1, 7, 10, 1])


def test_a_closed_link_adds_no_travel_time(tmp_path):
    write(tmp_path, "a_trips.tntp", TRIPS)
    summary, tables = solved(tmp_path, "a_net.tntp", NET.replace("30 2 1 4 2", "30 2 1 4 inf"))
    assert summary["total_travel_time"] == pytest.approx(4 * 5)
    assert tables["flows"][-1][3:] == ["0.0", "inf", "inf"]
