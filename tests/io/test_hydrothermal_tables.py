"""Tables as planners have them: timestamps, units, extra columns, code pages and workbooks."""

import json
import warnings
from datetime import datetime, timedelta

import openpyxl
import pytest
from pytest import approx

from nnclib.cli import main
from nnclib.io import InputError
from nnclib.io.hydrothermal import _workbook, read_case, write_case
from nnclib.models import hydrothermal as ht
from tests.io.samples import MATPOWER
from tests.io.test_hydrothermal_folder import EXPECTED, LOAD, THERMAL, read
from tests.models.hydro_cases import edit, everything, operated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAKE = {"reservoirs.csv": "name,v_initial\nlake,5\n"}
PLANTS = "reservoir,bus,q_max,productivity,forebay_0"
ISO = "2024-03-04 23:00", "2024-03-05 00:00", "2024-03-05 01:00"
PERIODS = "period,label\n" + "".join(f"{n},{time}\n" for n, time in enumerate(ISO, 1))


def load_at(times, heading="timestamp"):
    header, *rows = (line.partition(",")[2] for line in LOAD.splitlines())
    rows += ["1,1"] * (len(times) - 3)
    return "\n".join(map(",".join, zip([heading, *times], [header, *rows], strict=False)))


@pytest.mark.parametrize(
    ("times", "heading"),
    [
        (ISO, "timestamp"),
        (ISO, "period"),
        (ISO, ""),
        (ISO, "data_hora"),
        ([time.replace(" ", "T") + ":00" for time in ISO], "DateTime"),
        (["04.03.2024 23:00", "05.03.2024 00:00", "05.03.2024 01:00"], "Time"),
        (["3/4/2024 11:00 PM", "3/5/2024 12:00 AM", "3/5/2024 1:00 AM"], "time"),
        (["04/03/2024,23:00", "04/03/2024,24:00", "05/03/2024,01:00"], "date,time"),
        (["23:00", "0:00", "1:00"], "start"),
        ([*ISO, "2024-03-05 02:00", "2024-03-04 22:00"], "timestamp"),
        (["0", "1", "2"], ""),
    ],
)
def test_a_series_may_be_indexed_by_time(tmp_path, times, heading):
    case = read(tmp_path, {"periods.csv": PERIODS, "buses_load.csv": load_at(times, heading)})
    assert case.buses == EXPECTED.buses


def test_timestamps_give_periods_their_lengths_or_their_labels(tmp_path):
    times = "2024-10-27T02:00+02:00", "2024-10-27T02:30+02:00", "2024-10-27T02:00+01:00"
    utc = "2024-10-27T00:00Z", "2024-10-27T00:30Z", "2024-10-27T01:00Z"
    periods = "\n".join(["timestamp", *times])
    case = read(tmp_path, {"periods.csv": periods, "buses_load.csv": load_at(utc)})
    assert (case.periods[2], case.buses) == (ht.Period(hours=0.5, label=times[2]), EXPECTED.buses)
    case = read(tmp_path, {"buses_load.csv": load_at(ISO[::-1])})
    assert (*(period.label for period in case.periods),) == ISO
    assert case.buses[0].load == EXPECTED.buses[0].load[::-1]


@pytest.mark.parametrize(
    "header",
    [
        "name,bus,p_min (MW),p_max [mw],cost_linear ($/MWh)",
        "Name,Bus,P min MW,p_max_mw,cost linear (USD per MWh)",
        "name,bus,p_min (MWe),p_max_MW,cost_linear_usd_per_mwh",
    ],
)
def test_headings_may_have_their_units(tmp_path, header):
    thermal = header + THERMAL[THERMAL.index("\n") :]
    case = read(tmp_path, {"thermal.csv": thermal, "buses_load.csv": LOAD.replace("h,", "h (MW),")})
    assert (case.thermal, case.buses) == (EXPECTED.thermal, EXPECTED.buses)


def test_the_first_currency_in_a_heading_is_the_cases(tmp_path):
    lake = "name,v_initial (Mm³),inflow [m^3/s],water_value (€/hm3)\nlake,5,1,9\n"
    assert read(tmp_path, {"reservoirs.csv": lake}).currency == "€"
    thermal = THERMAL.replace("linear", "linear (NOK/MWh)")
    with pytest.raises(InputError, match="is in €/hm3, but must be in NOK/hm3"):
        read(tmp_path, {"thermal.csv": thermal})


@pytest.mark.parametrize("text", [",efficiency_0 (%)\n{},92", ",efficiency\n{},92%"])
def test_an_efficiency_may_be_in_per_cent_if_it_says_so(tmp_path, text):
    plants = PLANTS + text.format("lake,North,10,0.00981,50")
    assert read(tmp_path, {**LAKE, "plants.csv": plants}).plants[0].efficiency == (0.92,)


@pytest.mark.parametrize("first", [["", "0", "1"], ["Unnamed: 0", "7", "3"], ["index", "1", "2"]])
def test_a_data_frames_index_is_dropped(tmp_path, first):
    rows = zip(first, THERMAL.splitlines(), strict=True)
    assert read(tmp_path, {"thermal.csv": "\n".join(map(",".join, rows))}) == EXPECTED


def test_a_data_frames_index_may_hold_the_names(tmp_path):
    assert read(tmp_path, {"thermal.csv": THERMAL.removeprefix("name")}) == EXPECTED


@pytest.mark.parametrize("own", ["fuel", "owner name", "Commissioned (year)", "type"])
def test_the_planners_own_column_is_a_warning(tmp_path, own):
    rows = zip(THERMAL.splitlines(), [own, "a", "1.5"], strict=True)
    with pytest.warns(UserWarning, match="thermal.csv: ignoring what is no column of thermal"):
        assert read(tmp_path, {"thermal.csv": "\n".join(map(",".join, rows))}) == EXPECTED


def test_the_planners_own_column_in_a_series_is_a_warning(tmp_path):
    rows = zip(LOAD.splitlines(), ["temperature", "3", "4", "5"], strict=True)
    committed = "period,weekday,Coal\n1,Mon,Y\n2,Mon,Y\n3,Tue,Y\n"
    files = {"buses_load.csv": "\n".join(map(",".join, rows)), "thermal_committed.csv": committed}
    with pytest.warns(UserWarning, match="ignoring what is no") as caught:
        assert read(tmp_path, files).buses == EXPECTED.buses
    assert [str(each.message).split()[-1] for each in caught] == ["'temperature'", "'weekday'"]


def test_the_planners_own_files_may_stay_in_the_folder(tmp_path):
    own = dict.fromkeys(["cost.txt", "power.txt", "price.xlsx", "LICENSE"], "a\tb\n")
    assert read(tmp_path, own) == EXPECTED
    with pytest.warns(UserWarning, match="notes.tsv is not a table"):
        assert read(tmp_path, {"notes.tsv": "a\tb\n"}) == EXPECTED


def test_the_dc_lines_of_a_grid_file_are_a_warning(tmp_path):
    grid = MATPOWER + "mpc.dcline = [1 7 1 0 0 0 0 1 1 0 50 0 0 0 0 0 0];\n"
    files = {
        "case.toml": "format = 1\ngrid = 'a.m'",
        "a.m": grid + "mpc = toggle_dcline(mpc, 'on');",
    }
    with pytest.warns(UserWarning, match=r"a.m: ignoring its DC lines \(1 in service\).*links.csv"):
        assert not read(tmp_path, files).links


@pytest.mark.parametrize(
    "slip", ["p_mxa", "max_p", "P.Max", "pmax (MW)", "p_max_kw", "cost", "comited"]
)
def test_a_near_miss_of_a_column_is_an_error(tmp_path, slip):
    with pytest.raises(InputError, match="is not a column of thermal; did you mean"):
        read(tmp_path, {"thermal.csv": f"name,bus,{slip}\na,North,1\n"})


@pytest.mark.parametrize("words", ["VERDADEIRO FALSO", "WAHR FALSCH", "VRAI FAUX", "ИСТИНА ЛОЖЬ"])
def test_booleans_may_be_in_a_spreadsheets_language(tmp_path, words):
    series = "period;Coal\n1;{0}\n2;{1}\n3;{0}\n".format(*words.split())
    assert read(tmp_path, {"thermal_committed.csv": series}).thermal[0].committed == (1, 0, 1)


@pytest.mark.parametrize(("name", "page"), [("Łódź", "cp1250"), ("Братск", "cp1251")])
def test_a_guessed_code_page_is_a_warning_that_shows_the_choices(tmp_path, name, page):
    with pytest.warns(UserWarning, match=f"read as cp1252.*'{name}' in {page}.*Set encoding"):
        read(tmp_path, {"thermal.csv": f"name,bus\n{name},North\n".encode(page)})


def test_labels_that_disagree_with_the_hours_are_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="row 2: the period lasts 1 h, but the next label is 0.5"):
        read(tmp_path, {"periods.csv": "period,label\n1,00:00\n2,00:30\n3,01:00\n"})
    with pytest.warns(UserWarning, match="row 3: the times give periods of 1 to 2 h"):
        read(tmp_path, {"periods.csv": "time\n00:00\n01:00\n03:00\n"})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"bus_load.tsv": LOAD}, "did you mean 'buses_load.csv'"),
        ({"market.txt": "name,price\n"}, "did you mean 'markets.csv'"),
        ({"battery.xlsx": "PK"}, "did you mean 'batteries.xlsx'"),
        ({"tuesday.dat": LOAD}, "no table has this name"),
        ({"renewable.csv.gz": "x"}, "did you mean 'renewables.csv'"),
        ({"inflow.tsv": "x"}, "did you mean 'reservoirs_inflow.csv'"),
        ({"buses_load.csv": LOAD.replace("North", "Polar")}, "'Polar' is not a known bus"),
        ({"plants.csv": PLANTS + ",efficiency (%)\nlake,North,9,0.00981,50,0.9"}, "is 0.9%"),
        ({"tuesday.txt": LOAD}, "no table has this name"),
        ({"markets.json": "{}"}, "save this table as markets.csv"),
        ({"thermal.csv": THERMAL.replace("p_max", "p_max (kW)")}, "is in kW, but must be in MW"),
        ({"thermal.csv": THERMAL.replace("ear", "ear [ct/kWh]")}, r"must be in \$/MWh"),
        ({"buses_load.csv": LOAD.replace("North", "North (GW)")}, "is in GW, but must be in MW"),
        ({"reservoirs.csv": "name,v_initial (m3)\na,1\n"}, "must be in hm3; .* set volume_unit"),
        ({"thermal.csv": ",name,bus\nx,a,North\n"}, "'x' is under no column name"),
        ({"plants.csv": PLANTS + ",efficiency_0\nlake,North,9,0.00981,50,92"}, "write 0.92"),
        ({"plants.csv": PLANTS + ",efficiency_1\nlake,North,9,0.00981,50,.1"}, "_0 is empty"),
        ({"plants.csv": PLANTS + "\nlake,North,9,0.01,50" * 2}, "row 3: .* give each its own name"),
        (
            {"forebay_curves.csv": "reservoir,volume,level\nlake,0,9\nlake,5,8"},
            "s.csv, row 2: .* falls",
        ),
        ({"forebay_curves.csv": "reservoir,volume,level\nlak,0,9"}, "row 2: 'lak' is not a known"),
        ({"tailrace_curves.csv": "name,outflow,level\nlake,0,"}, "row 2: level is empty"),
        ({"cost_curves.csv": "unit,power,cost\nCoal,0,0\nCoal,1,9\nCoal,2,10"}, "not convex"),
        ({"batteries.csv": "name,bus,p_max,energy_max,efficiency\nb,North,1,1,85"}, "write 0.85"),
        ({"markets.csv": "name,bus\nspot,North"}, "price is neither here nor in markets_price"),
        ({"reserve_zones.csv": "name\nSouth"}, "no bus has it"),
        ({"buses_load.csv": load_at(ISO[:2])}, "no row is for period 3"),
        ({"buses_load.csv": load_at([*ISO, "2024-03-05 00:30"])}, "row 5: .* not the start of a"),
        ({"buses_load.csv": load_at([*ISO, ISO[1]])}, "row 5: .* is there twice"),
        ({"buses_load.csv": load_at([t + "Z" for t in ISO])}, "time zone, but not both"),
        (
            {"buses_load.csv": load_at([f"{3 - n},{t}" for n, t in enumerate(ISO)], "period,time")},
            "do not agree",
        ),
        (
            {"periods.csv": "period\n1\n2\n3", "buses_load.csv": load_at(["0:00", "0:30", "1:00"])},
            "row 3: this is 0.5 h after the time before, but period 1 lasts 1 h",
        ),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, {**LAKE, "periods.csv": PERIODS, **files})


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
def test_every_table_is_written_and_read_back(tmp_path, name):
    formula = edit(everything(), "thermal", 0, name="=1+1")
    for case in operated(), formula, ht.example("producer"):
        write_case(case, path := tmp_path / case.name / name)
        assert read_case(path) == case
        with pytest.raises(InputError, match="already"):
            write_case(case, path)


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    times = [datetime(2024, 3, 4, 23) + timedelta(hours=n, milliseconds=-3) for n in range(2)]
    for name, rows in {
        "Periods": [["Timestamp"], *([time] for time in times)],
        "buses": [["name"], [7]],
        "Buses load": [["Tuesday"], [], ["time", 7], [times[0], 1.234], [times[1], 90]],
        "thermal": [
            ["name", "bus", "p_max", "committed"],
            ["a", 7, 50, True],
            ["b", 7, None, False],
        ],
    }.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def saved(book, path):
    book.save(path)
    return read_case(path)


def test_a_workbook_keeps_its_numbers_dates_and_merged_cells(tmp_path, book):
    book["thermal"].merge_cells("C2:C3")
    book["Periods"]["B1"], book["Periods"]["B2"] = "load_factor", 0.9
    book["Periods"]["B2"].number_format = "0%"
    assert saved(book, tmp_path / "day.xlsx") == ht.Case(
        name="day",
        periods=[ht.Period(label=ISO[0], load_factor=0.9), ht.Period(label=ISO[1])],
        buses=[ht.Bus(name="7", load=[1.234, 90])],
        thermal=[
            ht.ThermalUnit(name="a", bus="7", p_max=50),
            ht.ThermalUnit(name="b", bus="7", p_max=50, committed=0),
        ],
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("=2*25", "sheet thermal, cell C2: the formula has no saved value"),
        ("#REF!", "cell C2: the formula gives the error #REF!"),
        (datetime(2024, 5, 1), "sheet thermal, row 2: p_max '2024-05-01 00:00' is not a number"),
    ],
)
def test_a_wrong_cell_is_named(tmp_path, book, value, message):
    book["thermal"]["C2"] = value
    with pytest.raises(InputError, match=message):
        saved(book, tmp_path / "day.xlsx")


def test_other_sheets_are_a_warning_unless_they_look_like_a_slip(tmp_path, book):
    book.create_sheet("Read me")["A1"] = "hello"
    with pytest.warns(UserWarning, match="sheet Read me is not a table"):
        saved(book, tmp_path / "day.xlsx")
    book["Read me"].title = "reservoir"
    with pytest.raises(InputError, match="did you mean 'reservoirs'"):
        saved(book, tmp_path / "day.xlsx")


def test_a_folder_may_hold_a_workbook_for_one_table_or_for_all(tmp_path, book):
    whole = saved(book, tmp_path / "day.xlsx")
    (tmp_path / "case.toml").write_text('format = 1\nname = "day"')
    assert read_case(tmp_path) == whole
    with pytest.warns(UserWarning, match="day.xlsx, sheet thermal is not read"):
        assert not read(tmp_path, {"thermal.csv": None}).thermal
    book["thermal"]["B2"] = book["thermal"]["B3"] = "North"
    book.save(tmp_path / "thermal.xlsx")
    with warnings.catch_warnings(action="ignore"):
        assert [unit.name for unit in read_case(tmp_path).thermal] == ["a", "b"]


def test_the_command_writes_and_solves_a_workbook(tmp_path, capsys, monkeypatch):
    path = str(tmp_path / "cascade.xlsx")
    assert main(["example", "cascade", path]) == 0
    capsys.readouterr()
    assert main(["solve", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == approx(925866.413)
    monkeypatch.setattr(_workbook, "find_spec", lambda name: None)
    assert main(["solve", path]) == 2
    assert 'pip install "nnclib[excel]"' in capsys.readouterr().err
