"""The grid of a corridor whose file names none."""

import pytest

from lwr_gym import Scenario
from lwr_gym.scenario.notes import find_moves
from lwr_gym.stored.road_file import KM_PER_UNIT, read_road

ROAD = """format = {version}
length_unit = "{unit}"
flux.free_flow_speed = 60
episodes.duration_s = 600
ends.demand = 3000
road = {{ length = {length}, lanes = [[0, 3], [{narrows}, 2]] }}
ramps = [{{ position = {ramp}, flow = 500, metered = true }}]
"""


def road(folder, length, ramp, narrows, unit="km", version=3):
    (folder / "road.toml").write_text(ROAD.format(**locals()))
    return Scenario(**read_road(folder / "road.toml"))


def furthest(scenario):
    return max((distance for distance, _ in find_moves(scenario)), default=0)


@pytest.mark.parametrize(
    ("sizes", "unit"), [((7, 2, 6), "km"), ((4.37, 0.93, 3.81), "mi"), ((31.3, 8.45, 27.1), "km")]
)
def test_no_other_count_fits_the_parts_much_better(tmp_path, sizes, unit):
    chosen, km = road(tmp_path, *sizes, unit), KM_PER_UNIT[unit]
    assert 0.23 < chosen.dx * km <= 0.5
    assert ("cells", f"road.cells = {chosen.cells}") in chosen.assumed
    counts = [n for n in range(8, 200) if 0.25 <= sizes[0] * km / n <= 0.5]
    least = min(furthest(chosen.override(cells=count, u_bar=99)) for count in counts)
    assert furthest(chosen) * km <= least * km + 0.02


def test_a_released_format_keeps_its_fifty(tmp_path):
    assert road(tmp_path, 7, 2, 6, version=2).cells == 50


@pytest.mark.parametrize("ramp", ['"here"', "nan", "[1]", "1e308"])
def test_a_bad_position_is_still_refused_by_name(tmp_path, ramp):
    with pytest.raises(ValueError, match="position"):
        road(tmp_path, 7, ramp, 6)
