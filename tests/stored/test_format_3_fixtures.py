"""What the stored files of format 3 mean. No later version may read them otherwise."""

import math
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import (
    Barrier,
    Bottleneck,
    Incident,
    Link,
    OffRamp,
    OnRamp,
    Scenario,
    Schedule,
    Sensors,
    SpeedLimit,
    Units,
    Wave,
)
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Polynomial, Triangular, from_function
from lwr_gym.stored.road_keys import KEYS
from lwr_gym.stored.run_folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore:Chosen for", "ignore:an Incident's start counts")
FIXTURES = Path(__file__).parents[1] / "fixtures"
ROADS = FIXTURES / "roads-format-3"
MOTORWAY = {
    "flux": Triangular(100, 120, 20),
    "units": Units("km", "h"),
    "side": None,
    "objective": "time_spent",
    "u_star": 16,
    "control_interval": 30 / 3600,
    "horizon": 0.25,
    "alpha": 25,
    "beta": 50,
}
STATED = {
    "corridor": Scenario(
        **MOTORWAY,
        initial=0,
        upstream=0,
        domain=(0, 4),
        cells=8,
        lanes=[(0, 3), (3, 2)],
        sections=8,
        u_bar=20 * math.sqrt(11),
        shield="predictive",
        shield_penalty=0.5,
        violation_weight=4,
        action_mode="density",
        observe_margin=False,
        starts=[0, 0.125],
        held_out_starts=[0.5],
        split="test",
        demand=Schedule([0, 0.25], [2400, 3000], upper_bound=3300),
        downstream="free",
        ramps=[
            OnRamp(2, Schedule([0, 0.25, 0.5, 0.75], [522, 700, 840, 600]), True, min_rate=240),
            OffRamp(1.5, Schedule([0, 0.5], [0.1, 0.2])),
        ],
        speed_limits=[SpeedLimit(0.5, 1, 40)],
        incidents=[Incident(2.5, 1, (0.05, 0.1), 0.125, announced=True, probability=0.75)],
        sensors=Sensors(sections=4, error=0.5, faulty=1),
    ),
    "network": Scenario(
        **MOTORWAY,
        initial=0,
        links=[
            Link("main", "west", "fork", 1.5, 3, demand=Schedule([0, 0.125], [3600, 4500])),
            Link(
                "ahead",
                "fork",
                "east",
                1.5,
                [(0, 3), (1, 2)],
                downstream=Schedule([0, 0.125], [5, 12]),
            ),
            Link(
                "turn",
                "fork",
                "Süd",
                1,
                share=Schedule([0, 0.125], [0.2, 0.25]),
                metered=True,
                speed_limit=80,
            ),
        ],
        cell_length=0.5,
        nodes={"west": (-1.5, 0), "fork": (0, 0), "east": (1.5, 0), "Süd": (0.5, -0.5)},
        u_bar=24 * math.sqrt(9.5),
        ramps=[OnRamp(("ahead", 0.5), 900, metered=True, min_rate=240)],
        bottlenecks=[Bottleneck(("ahead", 1), 0.1)],
        speed_limits=[SpeedLimit(("main", 0.5), ("main", 1), 60)],
        incidents=[Incident(("main", 1), 1, start=0.1, duration=(0.025, 0.05))],
        barriers=[Barrier(("ahead", 0), ("ahead", 1), 30 * math.sqrt(3))],
        sensors=Sensors(
            positions=[("main", 0.75), ("ahead", 0.25), ("ahead", 1.25), ("turn", 0.75)],
            error=0.5,
            faulty=1,
        ),
    ),
    "ring": Scenario(
        **MOTORWAY | {"alpha": 50, "beta": 100},
        links=[Link("north", "west", "east", 1, 2), Link("south", "east", "west", 1, 2)],
        cell_length=0.25,
        initial=[8] * 6 + [4] * 2,
        u_bar=24 * math.sqrt(4),
        ramps=[OnRamp(("north", 0.25), 600, metered=True), OffRamp(("south", 0.75), 0.3)],
    ),
    "polynomial": Scenario(
        flux=Polynomial([0, 60, -0.3], 200),
        units=Units("mi", "h"),
        domain=(0, 2),
        cells=8,
        initial=Wave(40, 10, phase=0.5, wavelength=2),
        upstream=40,
        downstream=60,
        u_star=50,
        u_bar=80 * math.sqrt(2),
        control_interval=9 / 3600,
        horizon=0.05,
        alpha=30,
        beta=60,
    ),
    "sampled": Scenario(
        flux=from_function(lambda u: np.minimum(48 * u, 16 * (128 - u)), 128),
        units=Units("km", "h"),
        domain=(0, 2),
        cells=8,
        sections=8,
        initial="ends",
        upstream=20,
        downstream=Schedule([0, 2 / 60, 4 / 60], [25, 75, 40]),
        u_star=30,
        u_bar=70 * math.sqrt(2),
        control_interval=15 / 3600,
        horizon=300 / 3600,
        alpha=24,
        beta=48,
    ),
}


def road(name):
    if name in ("corridor", "sampled"):  # they name a spreadsheet
        pytest.importorskip("pandas")
    return ROADS / f"{name}.toml"


def keys_in(content, table=""):
    if isinstance(content, list):
        for item in content:
            yield from keys_in(item, table)
    for key, value in content.items() if isinstance(content, dict) else ():
        yield table, key
        yield from keys_in(value, key)


def test_the_files_use_every_key_that_format_3_adds():
    used = set(keys_in([tomllib.loads(path.read_text("utf-8")) for path in ROADS.glob("*.toml")]))
    added = {(table, name) for table in KEYS for name, key in KEYS[table].items() if key.since == 3}
    assert added - used == set()


@pytest.mark.parametrize("name", STATED)
def test_a_file_opens_as_it_was_stated(name):
    assert make_scenario(road(name)) == STATED[name]


@pytest.mark.parametrize(
    ("name", "action", "seen", "arrivals", "total"),
    [
        ("corridor", [8, 60], 16, (3000 + 840) / 4, -58.111601),
        ("network", [-0.2, 0, 0], 17, (3600 + 4500) / 8 + 900 / 4, -72.746250),
    ],
)
def test_an_episode_has_the_files_traffic_and_its_first_return(name, action, seen, arrivals, total):
    env = gym.make("LWR/Road-v0", scenario=road(name))
    observation, _ = env.reset(seed=0)
    _, rewards, _, _, infos = zip(*(env.step(action) for _ in range(30)), strict=True)
    left = sum(info["outflow"] + info["off_ramp_flow"] for info in infos) * 30 / 3600
    assert left + infos[-1]["vehicles"] == pytest.approx(arrivals)
    assert (len(observation), sum(rewards)) == pytest.approx((seen, total))


@pytest.mark.parametrize("name", ["run-format-3", "unfinished-run-format-3"])
def test_a_run_holds_its_network_and_its_settings(name):
    run = RunFolder(FIXTURES / name).read_run()
    assert run.scenario == STATED["network"].override(shield="predictive", shield_penalty=1)
    assert ("cell_length", "road.cell_length = 0.5") in run.scenario.assumed
    new = {"activation": "relu", "optimiser": "soap", "group_size": 4, "hold": 3, "caution": 2}
    new |= {"first_action": [-0.5, -0.25, 0], "action_scale": [0.5, 0.25, 0.25], "log_std_fall": 1}
    assert new.items() <= run.hyperparameters.items()
    assert {*new, "steps", "gamma"} - set(run.given) == {"gamma"}


def test_the_stored_agent_acts_as_it_did():
    env = gym.make("LWR/Road-v0", scenario=road("network"))
    policy = lwr_gym.load_policy(FIXTURES / "run-format-3", env)
    seen = np.array([np.zeros(17), np.linspace(0, 0.4, 17)], dtype=np.float32)
    expected = np.array([[-0.309580, -0.003864, -0.048873], [-0.845000, -0.131757, 0.042135]])
    assert policy.predict(seen, deterministic=True)[0] == pytest.approx(expected, abs=1e-5)
