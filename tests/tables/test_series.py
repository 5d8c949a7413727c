import pytest

pytest.importorskip("pandas")

from lwr_gym.notes import Notes
from lwr_gym.tables.series_reader import Column, SeriesReader


def shares(folder, header, cells, unit=None):
    rows = "".join(f"{hour}:00,{cell}\n" for hour, cell in enumerate(cells))
    (folder / "a.csv").write_text(f"Time,{header}\n{rows}")
    reader = SeriesReader(folder, folder, "km", True, Notes())
    return reader.read(Column(file="a.csv", column=2, unit=unit), "share").values


@pytest.mark.parametrize(
    ("header", "cells", "unit"),
    [
        ("Exit", [0.12, 0.2], None),
        ("Exit", ["12%", "20 %"], None),
        ("Exit (%)", [12, 20], None),
        ("Exit", [12, 20], "%"),
        ("Exit (%)", [0.12, 0.2], "fraction"),
    ],
)
def test_shares(tmp_path, header, cells, unit):
    assert shares(tmp_path, header, cells, unit) == pytest.approx([0.12, 0.2])


@pytest.mark.parametrize(("header", "cells"), [("Exit", [12, 20]), ("Exit (%)", [0.12, 0.2])])
def test_a_share_that_may_be_in_percent_is_asked_for(tmp_path, header, cells):
    with pytest.raises(ValueError, match='unit = "%" or "fraction"'):
        shares(tmp_path, header, cells)


def flows(folder, header, cells, times=range(4), **keys):
    rows = "".join(f"{hour}:00,{cell}\n" for hour, cell in zip(times, cells, strict=True))
    (folder / "a.csv").write_text(f"Time,{header}\n{rows}")
    reader = SeriesReader(folder, folder, "km", True, notes := Notes())
    series = reader.read(Column(file="a.csv", column=2, unit="count", **keys), "flow")
    return series.values.tolist(), " ".join(notes.texts)


ROADS = ["Mill Lane", "Flow Park Ln", "Three Mile Lane", "Count 101 S", "Volume Second Ave"]


@pytest.mark.parametrize("name", [*ROADS, "Flow S / Main St"])
def test_a_roads_name_is_no_unit(tmp_path, name):
    assert flows(tmp_path, name, [90, 120, 255, 100]) == ([90, 120, 255, 100], "")


@pytest.mark.parametrize(
    "name", ["A4 (count/lane)", "flow_lane", "count_ln", "Mill Lane per lane", "Slow lane"]
)
def test_a_lanes_flow_is_not_the_roads(tmp_path, name):
    with pytest.raises(ValueError, match="is per lane"):
        flows(tmp_path, name, [1, 2, 3, 4])


@pytest.mark.parametrize("code", [999, 9999, 65535, 99999, 88888])
def test_an_error_code_is_no_count(tmp_path, code):
    values, said = flows(tmp_path, "Ramp", [90, code, 140, 100])
    assert values == [90, 140, 100]
    assert str(code) in said


def test_two_lanes_that_report_equal_rows_are_not_taken_for_one(tmp_path):
    rows = ["90,1", "90,2", "70,1", "70,2"], [6, 6, 7, 7]
    with pytest.raises(ValueError, match=r'differ in .Lane.*where = { "Lane" = "1" }'):
        flows(tmp_path, "Main,Lane", *rows)
    assert flows(tmp_path, "Main,Lane", *rows, where={"Lane": "1"}) == ([90, 70], "")
    assert "Each counts once" in flows(tmp_path, "Main", [90, 90, 70, 70], rows[1])[1]
