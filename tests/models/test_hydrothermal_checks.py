from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest

from nnclib.models import hydrothermal as ht
from tests.models.hydro_cases import BASE, edit, everything

CASE = everything()


@pytest.mark.parametrize(
    ("table", "row", "changes", "message"),
    [
        ("thermal", 0, {"p_min": 350}, "thermal unit coal: p_min 350 is above p_max 300$"),
        ("thermal", 0, {"p_min": [0, 0, 350, 0, 0, 0]}, "p_max 300 in period 3"),
        ("thermal", 0, {"p_max": nan}, "p_max nan must be a number"),
        ("thermal", 0, {"p_max": 1e30}, "left out for no limit"),
        ("thermal", 0, {"cost_linear": inf}, "cost_linear inf must be a number"),
        ("thermal", 0, {"committed": 0.5}, "must be 0 or 1"),
        ("thermal", 0, {"ramp_up": -1}, "cannot be negative"),
        ("thermal", 0, {"bus": "eastt"}, "'eastt' is not a known bus; did you mean 'east'"),
        ("thermal", 0, {"bus": None}, "bus is empty, but the case has 6 buses"),
        ("thermal", 1, {"name": " COAL"}, "already a thermal unit"),
        ("thermal", 1, {"name": ""}, "cannot be a name"),
        ("thermal", 1, {"name": "a\x1b[2J"}, "control character"),
        ("buses", 0, {"load": [1, 2]}, "load has 2 values for 6 periods"),
        ("periods", 2, {"hours": 0}, "period 3: hours 0 must be at least"),
        ("reservoirs", 1, {"downstream": "high"}, "circle: (high|low) -> (low|high) -> "),
        ("reservoirs", 1, {"downstream": "low"}, "circle: low -> low"),
        ("reservoirs", 0, {"v_initial": 9}, "v_initial 9 is above v_max 3"),
        ("reservoirs", 0, {"v_final": 0.5}, "v_final_min 1 is above v_final 0.5"),
        ("bypasses", 0, {"from_reservoir": "low", "to_reservoir": "high"}, "circle"),
        ("pumps", 0, {"to_reservoir": "low"}, "same reservoir"),
        ("pumps", 0, {"name": "low"}, "already a reservoir"),
        ("plants", 1, {"reservoir": "high"}, "already a plant"),
        ("plants", 0, {"forebay": []}, "needs a forebay"),
        ("plants", 0, {"forebay": [], "productivity": 0}, "gives no power"),
        ("plants", 0, {"forebay": [1] * 20}, "degree above 10"),
        ("plants", 0, {"q_max": None}, "reserve_up needs its p_max"),
        ("plants", 0, {"committed": 2}, "must be 0 or 1"),
        ("plants", 0, {"efficiency": [80, 0.05]}, "efficiency reaches 88.5; write 0.92"),
        ("plants", 1, {"efficiency_curve": [(0, 0.5), (9, 91)]}, "outside 0 to 1"),
        ("plants", 0, {"efficiency_curve": [(0, 0.5), (9, 0.9)]}, "leave out efficiency"),
        ("reservoirs", 0, {"forebay_curve": [(0, 1), (9, 2)]}, "leave out forebay"),
        ("reservoirs", 0, {"forebay_curve": [(0, 1)]}, "two points or more"),
        ("reservoirs", 1, {"tailrace_curve": [(1, 1), (1, 2)]}, "two points at 1"),
        ("reservoirs", 1, {"tailrace_curve": [(1, 1), (2, nan)]}, "out of range"),
        ("reservoirs", 0, {"v_min_penalty": -1}, "cannot be negative"),
        ("thermal", 0, {"cost_curve": [(0, 0), (1, 9), (2, 10)]}, "falls from 9 to 1 at 1 MW"),
        ("buses", 0, {"reserve_zone": "north"}, "'north' is not a known reserve zone"),
        ("lines", 0, {"flow_min": 200}, "flow_min 200 is above limit 130"),
        ("history", 2, {"end_h": 1}, "after the start"),
        ("history", 2, {"start_h": -2}, "overlap"),
        ("history", 0, {"source": "sea"}, "not a known reservoir, bypass or pump"),
        ("cuts", 0, {"values": {"sea": 1}}, "'sea' is not a known reservoir"),
    ],
)
def test_a_wrong_value_is_named(table, row, changes, message):
    with pytest.raises(ValueError, match=message):
        edit(CASE, table, row, **changes)


@pytest.mark.parametrize(
    "changes", [{"load": "100"}, {"load": [[1]]}, {"load": [1, None]}, {"name": None}]
)
def test_a_wrong_type_is_named(changes):
    with pytest.raises(TypeError, match=f"Bus's {next(iter(changes))} is"):
        ht.Bus(**{"name": "a", **changes})


def test_a_table_holds_its_own_kind_of_record():
    with pytest.raises(TypeError, match="thermal must be a list of ThermalUnit"):
        replace(BASE, thermal=BASE.buses)


def test_records_copy_their_arrays_and_none_means_no_limit():
    load = np.arange(3)
    bus = ht.Bus(name=7, load=load, deficit_cost=None)
    load[:] = 9
    assert bus == ht.Bus(name="7", load=[0, 1, 2])


def test_an_absurd_size_is_refused_at_once():
    with pytest.raises(ValueError, match="over the limit"):
        ht.generate(reservoirs=3, units=4, lines=6, buses=5, hours=10**9)
    with pytest.raises(ValueError, match="periods times records is over the limit"):
        ht.Case(periods=[ht.Period()] * 10**4, buses=[ht.Bus(name="a")] * 10**4)
