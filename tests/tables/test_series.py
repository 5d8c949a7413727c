import pytest

pytest.importorskip("pandas")

from lwr_gym.tables.column import Column
from lwr_gym.tables.notes import Notes
from lwr_gym.tables.series import SeriesReader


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
