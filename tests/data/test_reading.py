"""However a table is saved, it gives the samples that were put in, or a message."""

import re

import numpy as np
import pytest

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym.data import calibrate

DENSITY = np.array([10.0, 25.0, 50.0, 75.0, 125.0, 150.0])
SPEED = 100 * (1 - DENSITY / 200)
FLOW = DENSITY * SPEED
TIMES = pd.date_range("2024-03-13 23:45", periods=6, freq="5min")
TABLE = pd.DataFrame({"time": TIMES, "flow (veh/h)": FLOW, "speed (km/h)": SPEED})
COUNTS = TABLE.assign(count=FLOW / 12).drop(columns="flow (veh/h)")
CSV = TABLE.to_csv(index=False, lineterminator="\n")
BODY = CSV.split("\n", 1)[1]
UNITS = {"flow_unit": "veh/h", "speed_unit": "km/h"}


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def assert_samples(result, lanes=1):
    points = result.points.sort_values("density")
    assert points["density"].to_numpy() == pytest.approx(lanes * DENSITY)
    assert points["flow"].to_numpy() == pytest.approx(lanes * FLOW)
    assert points["speed"].to_numpy() == pytest.approx(SPEED)


def numbers_as(write, separator=";"):
    rows = (f"{write(q)}{separator}{write(v)}\n" for q, v in zip(FLOW, SPEED, strict=True))
    return f"flow (veh/h){separator}speed (km/h)\n" + "".join(rows)


SHAPES = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16 tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "cp1252": f"Zählstelle Süd\n{CSV}".encode("cp1252"),
    "gbk": f"检测器\n{CSV}".encode("gbk"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "padded": CSV.replace(",", ", "),
    "spaces": CSV.replace(",", "   "),
    "spaces with a comment mark": "# " + CSV.replace(",", " "),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "thousands commas": numbers_as(lambda x: f'"{x:,.1f}"', ","),
    "thousands points": numbers_as(lambda x: f"{x:,.1f}".translate({44: 46, 46: 44})),
    "thousands spaces": numbers_as(lambda x: f"{x:,.1f}".replace(",", "\N{NO-BREAK SPACE}")),
    "exponents": numbers_as(lambda x: f"{x:.6E}"),
    "titles": f"Report A1, north\nSite,12,2024-01-01\n\n{CSV}",
    "blank rows": CSV.replace("\n", "\n\n,,\n"),
    "trailing separators": CSV.replace("\n", ",\n"),
    "unit row": f"Time,Flow,Speed\n,veh/h,km/h\n{BODY}",
    "header on two lines": f'time,"flow\n(veh/h)","speed\n(km/h)"\n{BODY}',
    "other words": f"Timestamp,TotalFlow_vph,Avg. Speed [kph]\n{BODY}",
    "german": f"Zeit,Verkehrsstärke (Kfz/h),Geschwindigkeit (km/h)\n{BODY}",
    "lookalikes": TABLE.assign(**{"speed limit (km/h)": 120, "# Lane Points": 4}),
    "mph": TABLE.assign(speed_mph=SPEED / 1.609344).drop(columns="speed (km/h)"),
    "period in the header": COUNTS.rename(columns={"count": "Flow (Veh/5 Minutes)"}),
    "speed and density": pd.DataFrame({"speed_kmh": SPEED, "density (veh/mi)": DENSITY * 1.609344}),
    "flow and density": pd.DataFrame({"q (veh/h)": FLOW, "k (veh/km)": DENSITY}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(save, shape):
    result = calibrate(save(SHAPES[shape]))
    assert_samples(result)
    assert (result.rows_used, result.dropped, result.warnings) == (6, {}, [])


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_no_header(save, separator):
    path = save(TABLE.iloc[:, 1:].to_csv(index=False, header=False, sep=separator))
    with pytest.raises(ValueError, match=r"by number from 1.*2 columns and no header"):
        calibrate(path)
    assert_samples(calibrate(path, flow=1, speed="2", **UNITS))


def test_a_thousands_mark_is_told_from_the_other_columns_or_asked_for(save):
    rows = "flow (veh/h);speed (km/h)\n1.000;100\n3.000;{}\n"
    assert calibrate(save(rows.format("62,5"))).points["flow"].tolist() == [1000, 3000]
    with pytest.raises(ValueError, match=r"'1\.000'.*ambiguous.*--decimal"):
        calibrate(save(rows.format("60")))
    assert calibrate(save(rows.format("60")), decimal="comma").points["flow"].max() == 3000


EPOCH = (TIMES - pd.Timestamp(0)).total_seconds()
CLOCKS = {
    "iso": {"time": TIMES.strftime("%Y-%m-%dT%H:%M:%S+01:00")},
    "day first": {"time": TIMES.strftime("%d/%m/%Y %H:%M")},
    "month first": {"time": TIMES.strftime("%m/%d/%y %I:%M %p")},
    "dots": {"time": TIMES.strftime("%d.%m.%Y %H:%M")},
    "month name": {"time": TIMES.strftime("%d %b %Y %H:%M")},
    "bare midnight": {"time": TIMES.strftime("%d/%m/%Y %H:%M").str.removesuffix(" 00:00")},
    "no date": {"time": TIMES.strftime("%H:%M")},
    "apart": {"Local Date": TIMES.strftime("%d/%m/%Y"), "Local Time": TIMES.strftime("%H:%M:%S")},
    "packed date": {"date": TIMES.strftime("%Y%m%d"), "time": TIMES.strftime("%H:%M")},
    "epoch": {"time": EPOCH},
    "serial": {"time": (EPOCH / 86400 + 25569).round(6)},
    "periods": {"time": TIMES.strftime("%H:%M-") + TIMES.shift(1).strftime("%H:%M")},
    "rounded hours": {"time (h)": (np.arange(6) / 12).round(2)},
    "minutes": {"time (min)": 5 * np.arange(6)},
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_count_is_per_interval_of_the_time_column(save, clock):
    result = calibrate(save(COUNTS.drop(columns="time").assign(**CLOCKS[clock])))
    assert_samples(result)
    assert result.warnings == []


def test_gaps_and_order_leave_the_interval_alone(save):
    late = TIMES + pd.to_timedelta([0, 0, 0, 60, 60, 60], unit="min")
    assert_samples(calibrate(save(COUNTS.assign(time=late).iloc[[4, 0, 2, 5, 1, 3]])))


def test_times_without_a_date_may_repeat_on_the_next_day(save):
    assert_samples(calibrate(save(COUNTS.assign(time=["07:00", "07:05", "07:10"] * 2))))


def test_dates_that_read_both_ways(save):
    def dated(first, second):
        stamps = [f"{day} 07:{minute:02}" for day in (first, second) for minute in (0, 5, 10)]
        return save(COUNTS.assign(time=stamps))

    assert "Read as month-first" in calibrate(dated("03/04/2024", "03/05/2024")).warnings[0]
    with pytest.raises(ValueError, match="--dates day-first or"):
        calibrate(dated("03/04/2024", "07/04/2024"))
    assert_samples(calibrate(dated("03/04/2024", "07/04/2024"), dates="day-first"))
    with pytest.raises(ValueError, match="'13/04/2024' is not a month-first date"):
        calibrate(dated("03/04/2024", "13/04/2024"), dates="month-first")


def test_every_dropped_row_is_counted_by_reason(save):
    extra = [
        BODY.splitlines()[0],
        "2024-03-15 01:00:00,-1,90",
        "2024-03-15 01:05:00,900,NaN",
        "2024-03-15 01:10:00,900,",
        "2024-03-15 01:15:00,900,fast",
        "2024-03-15 01:20:00,900,0",
        "2024-03-15 01:25:00,900,400",
        "2024-03-15 01:30:00,0,-1",
        "2024-03-15 01:35:00,1,900,90",
        "2024-03-15 01:40:00,1,900,90,5",
        "soon,900,90",
        "Total,9000,90",
    ]
    result = calibrate(save(CSV + "\n".join(extra)))
    assert_samples(result)
    assert result.dropped == {
        "duplicate": 1,
        "missing flow": 1,
        "missing speed": 2,
        "not a number": 1,
        "flow at zero speed": 1,
        "implausible speed": 1,
        "no vehicles": 1,
        "too many fields": 2,
        "no time": 1,
        "summary row": 1,
    }
    assert result.summary()["rows_dropped"] == len(extra)


def two_lanes():
    return pd.concat([TABLE.assign(lane="left"), TABLE.assign(lane="right")], ignore_index=True)


def test_lanes_add_and_their_speed_is_the_space_mean(save):
    lanes = two_lanes()
    lanes.loc[[0, 6], ["flow (veh/h)", "speed (km/h)"]] = [[1200, 120], [1200, 60]]
    first = calibrate(save(lanes)).points.iloc[0]
    assert first.to_dict() == pytest.approx({"flow": 2400, "density": 30, "speed": 80})


def test_an_empty_lane_counts_and_a_missing_one_spoils_the_sum(save):
    lanes = two_lanes()
    lanes.loc[0, ["flow (veh/h)", "speed (km/h)"]] = [0, -1]
    lanes.loc[1, "speed (km/h)"] = -1
    result = calibrate(save(lanes.drop(index=2)))
    assert result.points["density"].tolist() == pytest.approx([DENSITY[0], *(2 * DENSITY[3:])])
    assert result.dropped == {"missing speed": 1, "another lane missing": 2}


def test_lanes_side_by_side_and_total_rows(save):
    wide = {"time": TIMES}
    for lane in (1, 2):
        wide |= {f"Lane {lane} Flow (veh/h)": FLOW, f"Lane {lane} Speed (km/h)": SPEED}
    assert_samples(calibrate(save(pd.DataFrame(wide))), lanes=2)
    assert_samples(calibrate(save(pd.concat([two_lanes(), TABLE.assign(lane="All")]))), lanes=2)


def test_rows_that_nothing_tells_apart_need_a_filter(save):
    trucks = TABLE.assign(**{"kind": 2, "flow (veh/h)": 100})
    path = save(pd.concat([TABLE.assign(kind=1), trucks]))
    with pytest.raises(ValueError, match=r"12 rows share.*--where"):
        calibrate(path)
    result = calibrate(path, where={"Kind": 1.0})
    assert_samples(result)
    assert result.dropped == {"filtered out": 6}


def test_workbooks_with_one_quantity_each(tmp_path):
    for name, table in (("flow", COUNTS[["time", "count"]]), ("speed", COUNTS.iloc[::-1, :2])):
        with pd.ExcelWriter(tmp_path / f"{name}.xlsx") as book:
            pd.DataFrame([["Report", name]]).to_excel(book, sheet_name="Notes", header=False)
            table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    result = calibrate(tmp_path / "flow.xlsx", tmp_path / "speed.xlsx")
    assert_samples(result)
    assert result.rows_used == 6


def test_two_sheets_of_data_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        TABLE[:3].to_excel(book, sheet_name="May", index=False)
        COUNTS.assign(time=TIMES.time).to_excel(book, sheet_name="June", index=False)
    with pytest.raises(ValueError, match=r"'May', 'June'.*--sheet"):
        calibrate(tmp_path / "book.xlsx")
    assert_samples(calibrate(tmp_path / "book.xlsx", sheet="June"))


def test_files_of_the_same_quantities_are_stacked(save):
    assert_samples(calibrate([save(TABLE[:3], "a.csv"), save(COUNTS[3:], "b.csv")]))


def test_a_column_number_may_belong_to_one_file(save):
    files = [
        save(TABLE.iloc[:, [0, column]].to_csv(index=False, header=False), name)
        for column, name in ((1, "q.csv"), (2, "v.csv"))
    ]
    with pytest.raises(ValueError, match="FILE:COLUMN"):
        calibrate(files, time=1, flow=2, speed=2, **UNITS)
    assert_samples(calibrate(files, time=1, flow="q.csv:2", speed="v.csv:2", **UNITS))


def test_an_option_overrides_the_header_aloud(save):
    result = calibrate(save(CSV), speed_unit="mph")
    assert result.points["speed"].to_numpy() == pytest.approx(SPEED * 1.609344)
    assert "says km/h, but was read as mph" in result.warnings[0]


def test_a_density_without_a_unit_follows_the_speed(save):
    path = save(pd.DataFrame({"Flow": FLOW, "Speed": SPEED, "Density": DENSITY}))
    result = calibrate(path, flow_unit="veh/h", speed_unit="mph")
    assert result.flux.u_max == pytest.approx(200 / 1.609344)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (CSV.splitlines()[0], {}, "no rows of data"),
        ("Dear reader,\nnothing here.\n", {}, "no table of numbers"),
        (bytes(range(256)) * 9, {}, "no table of numbers"),
        (b"PK\x03\x04broken", {}, "as an xlsx workbook"),
        (b"\xd0\xcf\x11\xe0old", {}, "Save it as xlsx or CSV"),
        (CSV, {"encoding": "klingon"}, "--encoding"),
        (f"time,flow,speed\n{BODY}", {}, "--flow-unit veh/h"),
        (f"time,flow,speed\n{BODY}", {"flow_unit": "veh/h"}, "--speed-unit"),
        (TABLE.iloc[:, :2], {}, "has flow but no speed or density"),
        (CSV, {"speed": "sped (km/h)"}, "Did you mean 'speed (km/h)'"),
        (CSV, {"speed": 4}, "there is no column 4"),
        (CSV, {"speed_units": "mph"}, "Did you mean 'speed_unit'"),
        (CSV, {"where": {"time": "noon"}}, "no row of"),
        (CSV, {"flow_unit": "count"}, "flow is implausibly high"),
        (CSV.replace(".", ","), {}, "3 names in its header but 5 fields"),
        (CSV + '2024-03-15,"12', {}, "unclosed quote"),
        (TABLE.assign(speed_mph=60), {}, "the speed could be"),
        (TABLE.assign(**{"speed (km/h)": "90 knots"}), {}, "'90 knots', which is not a number"),
        (TABLE.assign(**{"speed (km/h)": -1}), {}, "Dropped: missing speed: 6"),
        (TABLE.assign(density=DENSITY * 1.6), {}, "1.6 times flow/speed"),
        (TABLE.assign(time="noon"), {}, "cannot read 'noon' as a time"),
        (COUNTS.drop(columns="time"), {}, "Name it with --time"),
        (COUNTS.assign(time=range(6)), {}, "--time-unit"),
        (TABLE[:1], {}, "needs at least 2"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_input_is_named(save, content, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        calibrate(save(content), **options)


def test_of_two_time_columns_the_one_with_a_clock_is_taken(save):
    table = COUNTS.assign(t_start=300 * np.arange(6)).iloc[:, ::-1]
    result = calibrate(save(table))
    assert_samples(result)
    assert next(iter(result.columns.values()))["time"] == "time"


def test_a_period_as_header_is_not_the_unit_of_spreadsheet_dates(save):
    days = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert_samples(calibrate(save(COUNTS.assign(time=days).rename(columns={"time": "5 Minutes"}))))


@pytest.mark.parametrize(
    ("column", "code"), [("count", 99999), ("count", 9999), ("speed (km/h)", 255)]
)
def test_an_error_code_is_missing_however_often_it_comes(save, column, code):
    failed = COUNTS.assign(**{"time": TIMES + pd.Timedelta(minutes=30), column: code})
    result = calibrate(save(pd.concat([COUNTS, failed])))
    assert_samples(result)
    assert f"{code} was taken for an error code" in result.warnings[0]


def test_a_count_that_only_looks_like_an_error_code_stays(save):
    result = calibrate(save(COUNTS.assign(count=[80, 180, 255, 390, 390, 310])))
    assert (result.rows_used, result.warnings) == (6, [])


@pytest.mark.parametrize("column", ["loop", "detector"])
def test_two_lanes_that_report_equal_rows_are_not_taken_for_one(save, column):
    path = save(two_lanes().rename(columns={"lane": column}).assign(km=3, row=range(12)))
    with pytest.raises(ValueError, match=f"They differ in '{column}'.*--lane"):
        calibrate(path)
    assert_samples(calibrate(path, lane=column), lanes=2)
    result = calibrate(path, ignore=column)
    assert_samples(result)
    assert "12 rows come more than once, and were not summed" in result.warnings[0]


def test_an_id_that_repeats_names_stations(save, cli):
    path = save(two_lanes().rename(columns={"lane": "id"}))
    assert calibrate(path, stations={"left": 1, "right": 3}).summary()["road"]["length"] == 2
    said = cli("calibrate", path)
    assert "--time" not in said.out
    assert "positions of the stations 'left', 'right' are unknown" in said.err
    assert calibrate(save(TABLE.assign(id=range(6)))).warnings == []
    assert_samples(calibrate(save(two_lanes().assign(id=[7] * 6 + [8] * 6))), lanes=2)
