"""A stored run of format 4 that names a user's simulator and functions. Keep those as they are."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import lwr_gym
from lwr_gym.stored.run_folder import RunFolder

RUN = Path(__file__).parents[1] / "fixtures" / "own-run-format-4"


class Reservoirs:
    """Each cell passes on a share of its vehicles."""

    def reset(self, scenario, density, seed):
        self.road, self.room = scenario, scenario.dx * np.array(scenario.cell_lanes)
        self.vehicles, self.queues = density * self.room, np.zeros(2)

    def step(self, arrivals, meters, signs):
        hours, leaving = self.road.control_interval, 0.6 * self.vehicles
        self.queues += arrivals * hours
        entering = np.minimum(self.queues, [np.inf, meters[0] * hours])
        self.queues -= entering
        passing = np.r_[entering[0], leaving]
        self.vehicles -= np.diff(passing)
        self.vehicles[self.road.ramp_cells[0]] += entering[1]
        density = self.vehicles / self.room
        return {"density": density, "queues": self.queues, "flows": passing / hours}


def reward(roads):
    return roads.reward - 0.01 * roads.queues[:, 1]


def observation(roads):
    return np.column_stack(
        [roads.density[:, ::3] / 50, roads.queues / 20, roads.action, roads.step / 20]
    )


def shield(roads, action):
    return np.where(roads.queues[:, 1:] > 2, 1.0, action)


OWN = {"plant": Reservoirs, "reward": reward, "observation": observation}


def test_it_holds_the_names():
    road = RunFolder(RUN).read_run().scenario
    names = [
        name.partition(":")[2] for name in (road.plant, road.reward, road.observation, road.shield)
    ]
    assert names == ["Reservoirs", "reward", "observation", "shield+forecast"]


@pytest.mark.filterwarnings("error")
def test_its_agent_knows_its_observation_again_and_acts_as_it_did():
    played = lwr_gym.rollout(RUN, episodes=1, record=True, shield=[shield, "forecast"], **OWN)
    expected = [-0.245957, -0.239031, -0.232571]
    assert played.traces["action"][0, [0, 5, 19], 0] == pytest.approx(expected, abs=1e-4)
    assert played.scores["own_return"] == pytest.approx([-150.020055], rel=1e-5)


def test_it_tells_another_observation_from_its_own():
    def changed(roads):
        return 2 * observation(roads)

    with pytest.warns(UserWarning, match="observation"):
        lwr_gym.rollout(RUN, episodes=1, shield=None, **OWN | {"observation": changed})


def test_it_goes_on_from_its_checkpoint(tmp_path):
    returns = {}

    def until_enough(record):
        returns[record["step"]] = record["validation"]["own_return"]
        if record["step"] == 640:
            raise InterruptedError

    folder = shutil.copytree(RUN, tmp_path / "run")
    with pytest.raises(InterruptedError):
        lwr_gym.resume(folder, shield=[shield, "forecast"], callback=until_enough, **OWN)
    assert returns == pytest.approx({480: -149.9982, 640: -150.1344}, abs=0.01)


def test_runs_that_hold_only_names_are_not_silently_taken_for_seeds_of_one_method(tmp_path):
    runs = [RUN, shutil.copytree(RUN, tmp_path / "run")]
    (row,) = lwr_gym.evaluate({"mine": runs}, episodes=1, shield=None, **OWN)
    (said,) = (note["text"] for note in row["notes"] if note["kind"] == "mixed_settings")
    assert "only the name of your reward, observation, shield" in said


def test_a_certificate_names_the_runs_own_road():
    certificate = lwr_gym.certify(RUN, risk=0.5, margins=[0.0], shield="forecast", **OWN)
    assert any("as this run's copy of custom draws" in note["text"] for note in certificate.notes)
