from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnclib.io import InputError, read_tntp
from nnclib.models import TrafficEquilibrium
from tests.io.samples import NET, TRIPS, damaged, quick, resaved, write


def read(folder, net=NET, trips=TRIPS, **factors):
    return read_tntp(write(folder, "net", net), write(folder, "trips", trips), **factors)


def content(case):
    return {name: np.asarray(value).tolist() for name, value in asdict(case).items()}


def test_each_column_goes_to_its_field(tmp_path):
    assert content(read(tmp_path)) == {
        "tail": [1, 30, 30],
        "head": [30, 2, 2],
        "capacity": [1, 1, 1],
        "length": [0, 1, 4],
        "free_flow_time": [0, 1, 2],
        "b": [0.15, 1, 1],
        "power": [4, 1, 1],
        "toll": [0, 6, 0],
        "origin": [1, 1],
        "destination": [1, 2],
        "trips": [5, 4],
        "first_thru_node": 3,
        "toll_factor": 0,
        "distance_factor": 0,
    }


def test_factors_come_from_the_caller_and_else_from_the_header(tmp_path):
    case = read(tmp_path, "<TOLL FACTOR> 0.1\n<DISTANCE FACTOR> 0.2\n" + NET, distance_factor=0)
    assert (case.toll_factor, case.distance_factor) == (0.1, 0)


@quick
@given(resaved(NET, "~"), resaved(TRIPS, "~"))
def test_how_the_files_are_saved_changes_nothing(tmp_path, net, trips):
    assert content(read(tmp_path, net, trips)) == content(read(tmp_path))


@quick
@given(
    st.lists(st.floats(0, 1e9), min_size=2, max_size=2),
    st.sampled_from([":", " : ", "\t:"]),
    st.sampled_from([";", " ;\n", " ", "\n", "; ~ 9 : 9;\n"]),
    st.sampled_from([";", "", " ; ~ note"]),
)
def test_semicolons_may_be_glued_or_missing(tmp_path, amounts, colon, gap, end):
    trips = f"ORIGIN 1 1{colon}{amounts[0]!r}{gap}2{colon}{amounts[1]!r}{end}"
    case = read(tmp_path, NET.replace(" ;", end), trips)
    assert content(case) == content(read(tmp_path)) | {"trips": amounts}


def test_a_file_cut_before_its_last_number_is_refused(tmp_path):
    for size in range(NET.rindex("1")):
        with pytest.raises(InputError, match=r"net, line \d"):
            read(tmp_path, net=NET[:size])
    for size in range(TRIPS.rindex("4") + 1):
        with pytest.raises(InputError, match=r"trips, line \d"):
            read(tmp_path, trips=TRIPS[:size])


@quick
@given(st.tuples(damaged(NET), st.just(TRIPS)) | st.tuples(st.just(NET), damaged(TRIPS)))
def test_damage_gives_a_model_or_an_error_with_a_line(tmp_path, texts):
    try:
        assert TrafficEquilibrium(read(tmp_path, *texts)).problem.network.n_arcs >= 3
    except InputError as error:
        assert ", line " in str(error)


def test_a_total_may_be_rounded_or_leave_out_trips_within_a_zone(tmp_path):
    for total, amount in ("9", "4.3"), ("4.0", "4.0"), ("1.23457e+007", "12345674"):
        trips = TRIPS.replace("4.0", amount).replace("9.0", total)
        assert read(tmp_path, trips=trips).trips[1] == float(amount)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LINKS> 3", "LINKS> 4", "net, line 4: <NUMBER OF LINKS> is 4, but the file has 3"),
        ("NODES> 3", "NODES> 2", "net, line 2: <NUMBER OF NODES> is 2, but the links join 3"),
        ("NODES> 3", "NODES> 1e12", "net, line 2: .* must be a whole number"),
        ("2\n<TOTAL", "3\n<TOTAL", "trips, line 1: .* are they a pair"),
        ("30 2 1 4", "30 2 0 4", "net, line 9: link: capacity is 0"),
        ("30 2 1 4 2", "30 2 1 4 -2", "net, line 9: link: free_flow_time -2 is negative"),
        ("30 2 1 4", "30 2 1", "net, line 9: 9 values, but expected 10"),
        ("2 : 4.0", "7 : 4.0", "trips, line 5: trip: zone 7 has trips, but no link"),
        ("1 : 5.0", "2 : 5.0", "trips, line 5: trip: zone 1 to zone 2 is listed twice"),
        ("2 : 4.0", "2 : 4,0", "trips, line 5: '4,0' is not a number"),
        ("2 : 4.0", "2 : 3.0", "trips, line 2: .* the trips add up to 8"),
        ("Origin 1\n", "", "trips, line 4: expected 'Origin ZONE'"),
    ],
)
def test_an_error_names_its_file_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, NET.replace(old, new), TRIPS.replace(old, new))


def test_swapped_files_are_explained(tmp_path):
    with pytest.raises(InputError, match="this is a trip table"):
        read(tmp_path, TRIPS, NET)
