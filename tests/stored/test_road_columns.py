"""Signals that name a column of a spreadsheet."""

import datetime
import io
import re
import warnings

import numpy as np
import pytest

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym import Scenario
from lwr_gym.stored.road_file import read_road
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.training import runs
from lwr_gym.training.request import describe_run

ROAD = """format = 3
flux = {{ model = "greenshields", free_flow_speed = 100, jam_density = 120 }}
road = {{ length = 4, cells = 8, lanes = 3, initial_density = 8 }}
control = {{ side = "none", objective = "time_spent", bound_density = 25, interval_s = 30 }}
episodes = {{ duration_s = {duration} }}
ends = {{ demand = {demand}, downstream = {downstream} }}
[[ramps]]
position = 2
metered = true
flow = {flow}
"""
T = pd.date_range("2026-03-04 11:30", periods=4, freq="15min")
MAIN, RAMP = [400, 1050, 600, 500], [94.5, 120, 140, 100]
COUNTS = pd.DataFrame({"Time": T, "Mainline": MAIN, "Ramp A": RAMP})
CSV = COUNTS.to_csv(index=False)
PER_15 = 'unit = "veh/15min"'


def column(name, *keys, file="counts"):
    return f'{{ file = "{file}", column = "{name}"{"".join(f", {key}" for key in keys if key)} }}'


def rows(values, scale=4):
    return str([[900 * row, scale * value] for row, value in enumerate(values)])


def timed(**columns):
    return pd.DataFrame(columns | {"Mainline": MAIN, "Ramp A": RAMP})


def periods(form, between, end=None):
    return timed(Period=T.strftime(form) + between + T.shift(1).strftime(end or form))


def book(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO()) as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name]["A1"] = "Traffic count, spring"
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    """The scenario and the warnings, of a road beside these files."""

    def read(files, demand=1000, flow=100, downstream='"free"', duration=3600):
        for name, content in files.items():
            text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
            (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        text = ROAD.format(demand=demand, flow=flow, downstream=downstream, duration=duration)
        (tmp_path / "road.toml").write_text(text)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            road = Scenario(**read_road(tmp_path / "road.toml"))
        return road, " ".join(str(warning.message) for warning in said)

    return read


SAVED = {
    "plain": (CSV, PER_15),
    "count": (CSV, 'unit = "count"'),
    "clock": (timed(Start=T.strftime("%H:%M")), PER_15),
    "periods": (periods("%H:%M", "-"), 'unit = "count"'),
    "periods at noon": (periods("%I:%M", " – ", "%I:%M %p"), 'unit = "count"'),
    "dotted periods": (periods("%H.%M", "-"), PER_15),
    "from and to": (timed(From=T.strftime("%H:%M"), To=T.shift(1).strftime("%H:%M")), PER_15),
    "date apart, once": (timed(Date=["04/03/2026", "", "", ""], Time=T.time), PER_15),
    "midnight": (timed(Time=["23:30", "23:45", "00:00", "00:15"]), PER_15),
    "1130": (timed(Time=[1130, 1145, 1200, 1215]), PER_15),
    "minutes": (timed(**{"t (min)": [0, 15, 30, 45]}), PER_15),
    "time_unit": (timed(t=[0, 15, 30, 45]), f'{PER_15}, time = "t", time_unit = "min"'),
    "reversed": (COUNTS[::-1], PER_15),
    "title and totals": (f"Site 12, north\n\n{CSV}\nTotal,2550,454.5\nPeak total,1,1\n", PER_15),
    "semicolons": (CSV.replace(",", ";").replace(".", ",").replace("1050", "1.050"), PER_15),
    "unit in the header": (re.sub("(Mainline|Ramp A)", r"\1 (veh/15 min)", CSV), ""),
    "row of units": (CSV.replace("Time", "At").replace("A\n", "A\n,veh/15min,veh/15min\n"), ""),
    "workbook": (book(Notes=pd.DataFrame({"n": [1]}), Counts=timed(Time=T.time)), PER_15),
    "sheet": (book(May=COUNTS.assign(Mainline=1), June=COUNTS), f'{PER_15}, sheet = "June"'),
    "where": (
        pd.concat([COUNTS.assign(Way="N"), COUNTS.assign(Way="S", Mainline=1)]),
        f'{PER_15}, where = {{ Way = "N" }}',
    ),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_column_equals_its_rows_written_out(read, saved):
    content, keys = SAVED[saved]
    found = read({"counts": content}, column("Mainline", keys), column("Ramp A", keys))
    assert found == read({}, rows(MAIN), rows(RAMP))


def test_densities_take_the_roads_unit(read):
    counts = {"counts": COUNTS.assign(Exit=1.609344 * np.array([10, 50, 70, 20]))}
    road, said = read(counts, downstream=column("Exit", 'unit = "veh/mi/lane"'))
    assert (road.downstream.values, said) == (pytest.approx((10, 50, 70, 20)), "")
    assert "read as per lane" in read(counts, downstream=column("Exit", 'unit = "veh/mi"'))[1]


def test_an_off_ramps_share(read):
    def with_exit(share):
        return f"100\n[[off_ramps]]\nposition = 3\nshare = {share}"

    counts = {"counts": COUNTS.assign(Exit=["25%", "50%", "12.5%", "0%"])}
    found = read(counts, flow=with_exit(column("Exit")))
    assert found == read({}, flow=with_exit(rows([0.25, 0.5, 0.125, 0], scale=1)))


def both(read, other, **more):
    flow = column("Ramp A", PER_15, file="other")
    return read({"counts": CSV, "other": other}, column("Mainline", PER_15), flow, **more)


@pytest.mark.parametrize(
    "clock",
    [
        {"Time": T.shift(1)},
        {"Time": T.shift(1).time},
        {"Time": T.shift(1) + datetime.timedelta(days=7)},
        {"Period ending": T.shift(2).time},
        {"Time": T.shift(2) - datetime.timedelta(minutes=1)},
    ],
    ids=["dates", "no dates", "another day", "ends", "last minutes"],
)
def test_files_line_up_by_their_clocks(read, clock):
    road, said = both(read, timed(**clock), duration=2700)
    assert road == read({}, rows(MAIN[1:]), rows(RAMP), duration=2700)[0]
    assert re.search(r"begins at (\S+ )?11:45:00, so that is time 0", said)


def test_files_without_a_common_time_are_refused(read):
    with pytest.raises(ValueError, match=r"begins at 14:00:00, when 'Mainline' .* has ended"):
        both(read, timed(Time=T.shift(10).time))


@pytest.mark.parametrize(
    ("content", "values", "words"),
    [
        (COUNTS.drop(index=2), [378, 480, 400], "from 2026-03-04 12:00:00 to 2026-03-04 12:15:00"),
        (CSV.replace("140.0", ""), [378, 480, 400], "no value from 2026-03-04 12:00:00"),
        (CSV.replace("140.0", "closed"), [378, 480, 400], "'closed' was taken for a missing"),
        (CSV.replace("94.5", "n/a"), [480, 560, 400], "no value before 2026-03-04 11:45:00"),
        (f"{CSV},2550,454.5\n", [378, 480, 560, 400], "1 rows that have no time"),
        (COUNTS[:3], [378, 480, 560], "end after 2,700 s, but episodes run until 3,600 s"),
        (timed(), [378, 480, 560, 400], "taken to be 900 s apart"),
    ],
    ids=range(7),
)
def test_what_is_made_up_for_is_said(read, content, values, words):
    road, said = read({"counts": content}, flow=column("Ramp A", PER_15))
    assert list(road.meters[0].flow.values) == values
    assert words in said


IN_HOURS = CSV.replace("Ramp A", "Ramp A (veh/h)")
UNEVEN = timed(Time=["06:00", "06:15", "06:20", "06:35"])


@pytest.mark.parametrize(
    ("content", "given", "message", "remedy"),
    [
        (CSV, column("Ramp A", file="count"), "count does not exist.*mean 'counts'", None),
        (CSV, column("Ramp B"), "no column 'Ramp B'.*'Time', 'Mainline', 'Ramp A'", None),
        (CSV, column("Ramp A"), "in ramps.flow, the unit of 'Ramp A' .* is unclear", PER_15),
        (CSV, column("Ramp A", 'unit = "mph"'), "unit must be", PER_15),
        (CSV, column("Ramp A", 'units = "count"'), "Did you mean 'unit'", PER_15),
        (CSV, column("Ramp A", 'unit = "veh/5min"'), "rows are 15 min apart", 'unit = "count"'),
        (CSV, column("Ramp A", 'unit = "veh/h/lane"'), "is per lane", None),
        (CSV, column("Ramp A", "sheet = 1"), "sheet must be text", None),
        (CSV, '{ file = "counts" }', "column = ", PER_15),
        (IN_HOURS, column("Ramp A", PER_15), "says veh/h, which contradicts", ""),
        (UNEVEN, column("Ramp A", 'unit = "count"'), "5 to 15 min apart", 'unit = "veh/h"'),
        (
            timed(t=[0, 15, 30, 45]),
            column("Ramp A", PER_15),
            "no unit",
            f'{PER_15}, time_unit = "min"',
        ),
        (timed(), column("Ramp A", 'unit = "veh/h"'), "no column of times", None),
        (f"{CSV}{T[0]},1,1\n", column("Ramp A", PER_15), "different values for .* 11:30", None),
        (SAVED["sheet"][0], column("Ramp A", PER_15), "'May', 'June'", SAVED["sheet"][1]),
        (
            "Time;Ramp A\n6:00;1.200\n6:15;900\n",
            column("Ramp A", PER_15),
            'decimal = "comma"',
            f'{PER_15}, decimal = "comma"',
        ),
        (
            timed(Time=["5:00-6:00", "6:00-6:15", "6:15-6:30", "6:30-6:45"]),
            column("Ramp A", 'unit = "count"'),
            "a period of 60 min",
            'unit = "veh/h"',
        ),
    ],
    ids=range(17),
)
def test_bad_input_is_named_and_the_advice_works(read, content, given, message, remedy):
    with pytest.raises(ValueError, match=message):
        read({"counts": content}, flow=given)
    if remedy is not None:
        assert len(read({}, flow=column("Ramp A", remedy))[0].meters[0].flow.values) > 1


def test_columns_came_with_format_3(read, tmp_path):
    read({"counts": CSV}, flow=column("Ramp A", PER_15))
    path = tmp_path / "road.toml"
    path.write_text(path.read_text().replace("format = 3", "format = 2"))
    with pytest.raises(ValueError, match="`format = 3`"):
        read_road(path)


def test_a_run_folder_needs_no_other_file(read, tmp_path):
    road, _ = read({"counts": CSV}, column("Mainline", PER_15))
    run = describe_run(str(tmp_path / "road.toml"), "ppo", 1000, 0, {}, {})
    folder = runs.create(run, tmp_path / "run")
    for name in ("counts", "road.toml"):
        (tmp_path / name).unlink()
    assert RunFolder(folder).read_run().scenario.demand == road.demand


@pytest.mark.parametrize(
    ("periods", "words"),
    [
        ("training_s = [[0, 3600], [86400, 90000]]", None),
        ("training_s = [[0, 7200]]", "no value from 2026-03-04 12:30:00 to 2026-03-05 11:30:00"),
        ("held_out_s = [[86400, 90000]]", "training uses only the first 3,600 s"),
    ],
)
def test_of_two_days_only_a_gap_that_is_played_or_a_day_that_is_not_is_said(read, periods, words):
    days = pd.concat([COUNTS, COUNTS.assign(Time=T + pd.Timedelta(days=1))])
    said = read({"counts": days}, flow=column("Ramp A", PER_15), duration=f"3600, {periods}")[1]
    assert words in said if words else not said


def test_a_gap_is_said_though_another_signal_reads_the_same_column(read):
    rows = pd.concat([COUNTS.drop(index=2).assign(site="A"), COUNTS.assign(site="B")])
    demand, flow = (column("Ramp A", PER_15, f'where = {{ site = "{site}" }}') for site in "AB")
    assert "no value from 2026-03-04 12:00:00" in read({"counts": rows}, demand, flow)[1]
