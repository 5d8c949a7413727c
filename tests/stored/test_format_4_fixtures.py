"""What the stored files of format 4 mean, and what it makes of the earlier ones' bottlenecks."""

import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import Uncertainty
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.scenario.names import place_name
from lwr_gym.stored.road_keys import KEYS
from lwr_gym.stored.run_folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore:Chosen for", "ignore:an Incident's start counts")
FIXTURES = Path(__file__).parents[1] / "fixtures"
ROAD = FIXTURES / "road-format-4.toml"
STUDY, STUDY_RUN = FIXTURES / "study-format-4.toml", FIXTURES / "study-run-format-4"
CARS = FIXTURES / "cars-format-4.toml"
HALF_A_KM = 0.5 / 1.609344  # in miles


def reaches(scenario):
    return [neck.reach for neck in scenario.bottlenecks]


def test_the_files_use_every_key_that_format_4_adds():
    added = {(table, name) for table in KEYS for name, key in KEYS[table].items() if key.since == 4}
    used = set()
    for file in (ROAD, STUDY, CARS):
        for table, content in tomllib.loads(file.read_text("utf-8")).items():
            tables = content if isinstance(content, list) else [content]
            used |= {("", table)} | {(table, k) for t in tables if isinstance(t, dict) for k in t}
    assert added
    assert not added - used


def test_a_file_keeps_its_drivers():
    assert make_scenario(CARS).drivers == {"tau": 1.1, "carFollowModel": "IDM"}


def test_a_study_and_its_run_keep_their_rules_names_clock_and_mileposts():
    for road in (make_scenario(STUDY), RunFolder(STUDY_RUN).read_run().scenario):
        parts, (ramp,) = (*road.ramps, *road.bottlenecks, *road.signs), road.meters
        assert [part.name for part in parts] == ["Mill Road", "Exit 12", "Südtunnel", "Gantry 4"]
        assert (ramp.max_rate, ramp.max_wait * 3600, ramp.max_queue) == pytest.approx(
            (900, 240, 30)
        )
        assert [road.clock_at(start)[-5:] for start in road.starts] == ["01:50", "03:00"]
        assert place_name(road, ramp.position) == "mile 23.26"
        assert road.default_shield == "forecast"
        assert ("fitted", "Its density error is 11%.") in road.remarks
    shut = lwr_gym.rollout(lambda seen: [-1, 1], STUDY, episodes=1, shield=None).scores
    assert (*shut["longest_queue"], *shut["time_cost"]) == pytest.approx((30, 21.913274))
    run = lwr_gym.rollout(STUDY_RUN, episodes=1, record=True, shield=None)
    expected = np.array([[0.252644, -0.639379], [0.150537, -0.663733]])
    assert run.traces["action"][0, [0, 19]] == pytest.approx(expected, abs=1e-4)


def test_the_file_opens_as_it_was_stated_and_has_its_first_return():
    road = make_scenario(ROAD)
    assert reaches(road) == pytest.approx([0.4, HALF_A_KM])
    assert road.uncertainty == Uncertainty(0.05, capacity=0.04, drop=[(0.05, 0.15), (0, 0.1)])
    assert road.observe_readings
    env = gym.make("LWR/Road-v0", scenario=ROAD)
    seen, _ = env.reset(seed=0)
    total = sum(env.step([0.2, 0.2])[1] for _ in range(20))
    assert (len(seen), total) == pytest.approx((11, -75.861568))


@pytest.mark.parametrize(
    ("number", "unit", "reach"),
    [(2, "km", 0.25), (3, "km", 0.25), (3, "mi", 0.25), (4, "km", 0.5), (4, "mi", HALF_A_KM)],
)
def test_a_file_without_a_reach_has_one_cell_before_format_4_and_then_500_m(
    number, unit, reach, tmp_path
):
    (file := tmp_path / "road.toml").write_text(
        f'format = {number}\nlength_unit = "{unit}"\n'
        "flux = { free_flow_speed = 90, jam_density = 120, wave_speed = 20 }\n"
        "road = { length = 2, cells = 8, initial_density = 5 }\n"
        'control = { objective = "time_spent", bound_density = 60, interval_s = 30 }\n'
        'episodes.duration_s = 600\nends = { demand = 900, downstream = "free" }\n'
        "bottlenecks = [{ position = 1, drop = 0.1 }]\n"
    )
    assert reaches(make_scenario(file)) == pytest.approx([reach])
    assert reaches(make_scenario(file, truth={"cells": 32}).true_road) == pytest.approx([reach])


@pytest.mark.parametrize("name", ["run", "unfinished-run"])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_earlier_runs_bottleneck_reaches_over_one_cell(name, number):
    road = RunFolder(FIXTURES / f"{name}-format-{number}").read_run().scenario
    assert reaches(road) == [road.dx] * (number > 1)  # format 1 had no bottlenecks


@pytest.mark.parametrize("name", ["run-format-4", "unfinished-run-format-4"])
def test_a_run_holds_its_truth_and_its_memory(name):
    run = (folder := RunFolder(FIXTURES / name)).read_run()
    truth = {"cells": 12, "demand": 3400}
    assert run.scenario == make_scenario(ROAD, truth=truth, shield="predictive")
    assert {"memory": 5, "memory_units": 2}.items() <= run.hyperparameters.items()
    assert folder.read_arrays("policy.npz")["memory"] == pytest.approx([5**-0.4, 1 / 5])


def test_the_stored_agent_acts_as_it_did():
    actions = lwr_gym.rollout(FIXTURES / "run-format-4", episodes=1, record=True).traces["action"]
    expected = np.array([[0.007243, -0.189306], [0.026373, -0.076944], [-0.005872, -0.083583]])
    assert actions[0, [0, 5, 19]] == pytest.approx(expected, abs=1e-4)
