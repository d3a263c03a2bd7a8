from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnclib import solve
from nnclib.io import InputError, read_tntp
from nnclib.models import EmissionsCap, TrafficEquilibrium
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
        ("2\n<NUMBER OF NODES", "1\n<NUMBER OF NODES", "net, line 1: .* the trips use 2"),
        ("length time b", "length lanes b", "net, line 6: no column is headed free_flow_time"),
        ("speed toll", "toll toll", "net, line 6: two columns are headed as toll"),
        ("30 2 1 4 2 1 1 0 0 1", "30\t2\t1\t4\t\t1\t1\t0\t0\t1", "line 9: free_flow_time is empty"),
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


HEADINGS = "from to capacity length time b power speed toll type"
SPELLINGS = [
    HEADINGS.split(),
    [
        "init_node",
        "term_node",
        "capacity",
        "length",
        "free_flow_time",
        "b",
        "power",
        "speed",
        "toll",
        "link_type",
    ],
    [
        "Init node",
        "Term node",
        "Capacity (veh/h)",
        "Length [ft]",
        "Free Flow Time (min)",
        "B",
        "Power",
        "Speed limit",
        "Toll",
        "Type",
    ],
    [
        "Tail",
        "Head",
        "Capacity",
        "Length",
        "FFT",
        "Alpha",
        "Beta",
        "critical_speed",
        "Toll",
        "lanes",
    ],
]


@quick
@given(st.permutations(range(10)), st.sampled_from(SPELLINGS), st.sampled_from([" ", "\t", " \t"]))
def test_columns_go_by_their_headings(tmp_path, order, headings, gap):
    top, body = NET.split(f"~ {HEADINGS} ;\n")
    rows = [headings, *map(str.split, body.splitlines())]
    table = " ;\n".join(gap.join(row[column] for column in order) for row in rows)
    assert content(read(tmp_path, f"{top}~ {table}")) == content(read(tmp_path))


@pytest.mark.parametrize("heading", ["critical_speed", "Critical speed", "grade"])
def test_another_column_in_the_tolls_place_is_never_charged(tmp_path, heading):
    with pytest.warns(UserWarning, match="no toll column"):
        assert not read(tmp_path, NET.replace("toll", heading), toll_factor=1).toll.any()


@pytest.mark.parametrize(
    "comment",
    [
        "",
        "from the survey: capacity and time are for the peak, and length is in km",
        "links from A to B with capacity and time given",
        "A B capacity length t0 B power speed toll type",
    ],
)
def test_without_headings_the_standard_order_holds(tmp_path, comment):
    assert content(read(tmp_path, NET.replace(HEADINGS, comment))) == content(read(tmp_path))


def test_a_column_that_is_empty_throughout_shifts_nothing(tmp_path):
    rows = [[*row.split()[:7], "", *row.split()[8:]] for row in NET.splitlines()[6:]]
    net = "\n".join([*NET.splitlines()[:6], *map("\t".join, rows)])
    assert content(read(tmp_path, net)) == content(read(tmp_path))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cells", ["5,0,inf,0,0", "0,0,,0.15,4", ",,Inf,,", "0,1,0,,4"])
def test_a_closed_link_carries_nothing(tmp_path, cells):
    row = f"1,2,{cells},0,0,,;\n".replace(",", "\t")
    case = read(tmp_path, NET.replace("LINKS> 3", "LINKS> 4").replace("1 30", row + "1 30"))
    model = TrafficEquilibrium(case, emissions_cap=EmissionsCap(limit=99, factors={-1: 1, 0: 1}))
    solution = model.solution(solve(model.problem, tol=1e-9))
    assert solution.flow == pytest.approx([0, 4, 3, 1])
    assert solution.time == pytest.approx([np.inf, 0, 4, 4])
    assert abs(solution.relative_gap) < 1e-8


def test_zone_counts_may_differ_if_both_cover_the_trips(tmp_path):
    with pytest.warns(UserWarning, match="trips, line 1: <NUMBER OF ZONES> is 2, but .* has 5"):
        case = read(tmp_path, NET.replace("ZONES> 2", "ZONES> 5"), TRIPS + "5 : 0;")
    assert case.trips.sum() == 9
