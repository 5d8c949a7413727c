"""What the stored files of format 4 mean, and what it makes of the earlier ones' bottlenecks."""

import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import Uncertainty
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.stored.road_keys import KEYS
from lwr_gym.stored.run_folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore:Chosen for", "ignore:an Incident's start counts")
FIXTURES = Path(__file__).parents[1] / "fixtures"
ROAD = FIXTURES / "road-format-4.toml"
HALF_A_KM = 0.5 / 1.609344  # in miles


def reaches(scenario):
    return [neck.reach for neck in scenario.bottlenecks]


def test_the_file_uses_every_key_that_format_4_adds():
    added = {(table, name) for table in KEYS for name, key in KEYS[table].items() if key.since == 4}
    content = tomllib.loads(ROAD.read_text("utf-8"))
    content["bottlenecks"] = content["bottlenecks"][0]
    assert added
    assert all(name in content[table] for table, name in added)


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
