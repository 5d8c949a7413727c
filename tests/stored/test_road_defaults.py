"""What a file leaves open is chosen, told, and stored."""

import re
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.stored.run_folder import Run, RunFolder

pytestmark = pytest.mark.filterwarnings("ignore:Chosen for")
EXAMPLES = Path(__file__).parents[2] / "examples"
PLANNED = """format = 3
flux.free_flow_speed = 100
road.length = 4
road.cells = 8
road.lanes = [[0, 3], [3, 2]]
episodes.duration_s = 3600
ends.demand = 3000
ramps = [{ position = 2, flow = 1500, metered = true }]
"""
PLAIN = """format = 1
flux = { model = "greenshields", free_flow_speed = 100, jam_density = 200 }
road.length = 2
episodes = { duration_s = 600, training_s = [[0, 1200]] }
ends.upstream = 30
"""


@pytest.fixture
def saved(tmp_path):
    def path(text):
        (tmp_path / "road.toml").write_text(text)
        return tmp_path / "road.toml"

    return path


def bound(road):
    return road.u_bar / road.lane_length**0.5


@pytest.mark.parametrize("text", [PLANNED, f'length_unit = "mi"\n{PLANNED}', PLAIN])
def test_what_is_told_gives_the_same_road_when_typed_in(saved, text):
    with pytest.warns(UserWarning, match="Chosen for") as told:
        road = make_scenario(saved(text))
    lines = re.findall(r'\w+\.\w+ = (?:"\w+"|[\d.]*\d)', str(told[0].message))
    typed = make_scenario(saved("\n".join([text.replace("format = 1", "format = 2"), *lines])))
    assert (len(told), typed, typed.assumed) == (1, road, ())


def test_a_planners_file_is_a_metered_motorway(saved):
    road = make_scenario(saved(PLANNED))
    assert (road.objective, road.side, road.steps, road.initial) == ("time_spent", None, 120, 0)
    assert (road.flux.capacity, bound(road)) == pytest.approx((2000, 20))
    assert make_scenario(saved(f"{PLANNED}flux.capacity = 2200")).flux.capacity == pytest.approx(
        2200
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{PLANNED}flux.capacity = 6000", "it is that of one lane"),
        (f"{PLANNED}flux.capacity = 2000\nflux.wave_speed = 20", "either wave_speed or capacity"),
        (PLANNED.replace("road.lanes", "# "), "jam_density is missing from [flux]. Give it, or"),
        (f"{PLANNED}ends.upstream = 5", "needs road.initial_density"),
        (f"{PLANNED}episodes.starts_s = [0]\nepisodes.start_every_s = 9", "either starts_s or"),
    ],
)
def test_a_mistake_is_named(saved, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        make_scenario(saved(text))


def test_the_bound_is_the_one_that_calibrate_writes(saved, tmp_path):
    calibrate = pytest.importorskip("lwr_gym.data", exc_type=ImportError).calibrate
    files = [EXAMPLES / "corridor-detectors.csv", EXAMPLES / "corridor-stations.csv"]
    calibrate(files, corridor=True, refine=False).write_road(tmp_path / "measured.toml")
    text = (tmp_path / "measured.toml").read_text()
    unsaid = re.sub("(bound_density|default_shield).*", "", text)
    chosen = make_scenario(saved(re.sub(r"format = \d", "format = 4", unsaid)))
    assert bound(chosen) == pytest.approx(tomllib.loads(text)["control"]["bound_density"])


@pytest.mark.parametrize(("margin", "factor"), [(0, 1.05), (0.19, 1.05 / 0.9)])
def test_an_overloaded_road_gets_a_bound_above_its_standing_queue(saved, margin, factor):
    """4,000 veh/h pass, so three lanes stand at 120 − 4000/3/20 and the last two at 20."""
    peak = "demand.peak = { base = 900, level = [3000, 4500], start_s = 0, rise_s = 9, hold_s = 9 }"
    text = PLANNED.replace("demand = 3000", peak) + f"control.shield_margin = {margin}"
    standing = np.sqrt((9 * (120 - 4000 / 3 / 20) ** 2 + 2 * 20**2) / 11)
    assert bound(make_scenario(saved(text))) == pytest.approx(factor * standing, rel=1e-3)


def test_a_plain_road_keeps_the_critical_density_while_it_has_a_start_left(saved):
    road = make_scenario(saved(f"{PLAIN}ends.downstream = [[0, 30], [600, 199]]"))
    assert (bound(road), road.dropped_starts) == (pytest.approx(100), (1, 0))
    road = make_scenario(saved(f"{PLAIN}ends.downstream = 199"))
    assert (bound(road) > 100, road.dropped_starts) == (True, (0, 0))


def test_the_choice_stands_beside_scores_and_in_a_run_folder_until_it_is_overridden(saved):
    path = saved(PLANNED)
    folder = RunFolder(path.parent / "run")
    folder.create(Run("road", "ppo", 1, 0, {}, {}, {}, {}, make_scenario(path)))
    stored = folder.read_run().scenario
    assert bound(stored) == pytest.approx(20)
    notes = lwr_gym.evaluate("open", stored, episodes=1, progress=False)[0]["notes"]
    assert ["bound_density = 20 " in n["text"] for n in notes if n["kind"] == "assumed"] == [True]
    own = gym.make("LWR/Road-v0", scenario=path, u_bar=99).unwrapped.scenario
    assert (own.u_bar, "u_bar" in dict(own.assumed)) == (99, False)
