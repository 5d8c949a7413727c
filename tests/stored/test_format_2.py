"""Corridors, sensors and own goals in scenario files, in run folders and on the command line."""

import math
import re
from dataclasses import fields
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from evidence import least_B_unshielded

from lwr_gym.cli.common import env_keywords
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Triangular
from lwr_gym.scenario import (
    Barrier,
    Bottleneck,
    OffRamp,
    OnRamp,
    Peak,
    Pulses,
    Scenario,
    Schedule,
    Sensors,
    Uncertainty,
    Units,
)
from lwr_gym.stored.run_folder import Run, RunFolder

FIXTURE = Path(__file__).parents[1] / "fixtures" / "road-format-2.toml"
STATED = Scenario(
    flux=Triangular(100, 120, 20),
    domain=(0, 4),
    cells=8,
    lanes=[(0, 3), (3, 2)],
    initial=[8] * 6 + [12] * 2,
    units=Units("km", "h"),
    side=None,
    objective="time_spent",
    u_star=[15] * 4 + [18] * 4,
    u_bar=30 * math.sqrt(11),
    shield_margin=0.04,
    control_interval=30 / 3600,
    horizon=0.5,
    preview=4,
    sections=4,
    alpha=25,
    beta=50,
    demand=Peak(2000, (2800, 3200), start=(0, 0.1), rise=0.05, hold=0.25),
    upstream=0.0,
    ramps=[
        OnRamp(1, Schedule([0, 0.25], [400, 1200]), metered=True, capacity=1800, storage=60),
        OnRamp(2.5, Pulses((100, 300), on=(5, 10), off=8, base=50, delay=2), storage=20),
        OffRamp(2, 0.12),
    ],
    bottlenecks=[Bottleneck(3, 0.15)],
    barriers=[Barrier(2, 4, 35 * math.sqrt(5))],
    sensors=Sensors(positions=[0.25, 1.75, 2.75, 3.75], error=1, delay=1, dropout=0.05),
    uncertainty=Uncertainty(speed=0.05, jam_density=0.02, refine=2, narrow=True),
)


def edited(tmp_path, *changes):
    text = FIXTURE.read_text()
    for old, new in changes:
        assert text.count(old) == 1
        text = text.replace(old, new)
    (tmp_path / "road.toml").write_text(text)
    return tmp_path / "road.toml"


def test_format_2_opens():
    assert make_scenario(FIXTURE) == STATED


def test_a_bound_is_a_density_per_lane(tmp_path):
    """A road at the bound has B = 0, and so has a barrier's stretch at its own."""
    for initial in ("30", "[[0, 0], [2, 35]]"):
        path = edited(tmp_path, ("[[0, 8.0], [3, 12.0]]", initial))
        _, info = gym.make("LWR/Road-v0", scenario=path).reset(seed=0)
        assert info["B"] == pytest.approx(0, abs=1e-9)


def test_the_shield_keeps_it_safe():
    env = gym.make("LWR/Road-v0", scenario=FIXTURE, shield="predictive", u_bar=45)
    env.reset(seed=0)
    infos = [env.step(np.ones(1, dtype=np.float32))[4] for _ in range(60)]
    assert least_B_unshielded(env) < 0 <= min(info["B"] for info in infos)
    assert max(info["off_ramp_flow"] for info in infos) > 0.12 * 2800


def test_the_shorter_forms(tmp_path):
    road = make_scenario(
        edited(
            tmp_path,
            ("[[0, 3], [3, 2]]", "3"),
            ("initial_density = [[0, 8.0], [3, 12.0]]", ""),
            ("target_density = [[0, 15.0], [2, 18.0]]", ""),
            ('"free"', "[[0, 5], [1800, 50]]"),
            ("drop = 0.15", ""),
        )
    )
    assert (road.lanes, road.initial, road.u_star) == (((0, 3),), "ends", pytest.approx(16))
    assert road.downstream == Schedule([0, 0.5], [5, 50])
    assert road.bottlenecks == (Bottleneck(3, reach=road.dx),)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 2", "format = 1", "Begin the file with `format = 2`"),
        ('"lwr"', '"vissim"', "plant must be one of"),
        ("[[0, 3], [3, 2]]", "[[1, 3]]", "lanes must begin at the inlet"),
        ("[[0, 3], [3, 2]]", "[3, 2]", "row 1 of road.lanes must be [position, lanes]"),
        ("[[0, 15.0], [2, 18.0]]", "[[1, 15.0]]", "must begin at position 0"),
        ("[[0, 15.0], [2, 18.0]]", "[[0, 15.0], [9, 18.0]]", "before the road's end"),
        ("wave_speed = 20.0", "capacity = 2000", "Begin the file with `format = 3`"),
        ('downstream = "free"', "downstream = 0\nupstream = 5", "ends.upstream has no effect"),
        ("demand.peak", "demand", "as in demand.peak = {...}"),
        ("rise_s = 180", "rise = 180", "Did you mean 'rise_s'"),
        (", hold_s = 900", "", "hold_s is missing from [ends.demand.peak]"),
        ("metered = true", 'metered = "yes"', "in [ramps], metered must be True or False"),
        ("metered = true", "", "nothing to control"),
        ("storage = 20", "share = 0.1", "belongs under [off_ramps]"),
        ("share = 0.12", "share = 12", "12% is 0.12"),
        ("position = 1.0", "position = 2.5", "overlap"),
        ("position = 3.0", "position = 30", "bottlenecks.position must lie in [0, 4]"),
        ("end = 4.0", "end = 1.0", "must end further downstream"),
        ("[[barriers]]", "[barriers]", "double brackets"),
        ("delay_steps = 1", "delay_steps = 0.5", "in [sensors], delay must be a whole number"),
        ("dropout = 0.05", "faulty = 1", "Begin the file with `format = 3`"),
        ("cells = 8", 'cells = 8\nscheme = "rusanov"', "cannot run ramps"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=rf"road\.toml.*{re.escape(message)}"):
        make_scenario(edited(tmp_path, (old, new)))


def test_a_faulty_sensor_goes_from_a_file_of_format_3_to_a_run_folder_and_a_setting(tmp_path):
    road = make_scenario(
        edited(tmp_path, ("format = 2", "format = 3"), ("dropout = 0.05", "faulty = 1"))
    )
    setting = "sensors=Sensors(positions=[0.25, 1.75, 2.75, 3.75], error=1, delay=1, faulty=1)"
    assert road.sensors.faulty == 1
    assert road == make_scenario(FIXTURE, **env_keywords([setting], None))
    folder = RunFolder(tmp_path / "run")
    folder.create(Run("road", "ppo", 1, 0, {}, {}, {}, {}, road))
    assert folder.read_run().scenario == road


def test_a_profile_and_a_barrier_that_cut_cells_are_exact(tmp_path):
    changes = [("[2, 18.0]]", "[2.1, 18.0], [2.2, 30]]"), ("start = 2.0", "start = 2.85")]
    road = make_scenario(edited(tmp_path, *changes))
    assert road.u_star == pytest.approx([15] * 4 + [(15 + 18 + 3 * 30) / 5] + [30] * 3)
    assert road.barriers[0].u_bar == pytest.approx(35 * math.sqrt(0.15 * 3 + 1 * 2))


def test_every_part_survives_a_run_folder(tmp_path):
    folder = RunFolder(tmp_path / "run")
    folder.create(Run("road", "ppo", 1, 0, {}, {}, {}, {}, STATED))
    assert folder.read_run().scenario == STATED


def test_every_part_can_be_set_as_python_prints_it():
    settings = [f"{f.name}={getattr(STATED, f.name)!r}" for f in fields(Scenario)]
    assert make_scenario("LWR/Jam-v0", **env_keywords(settings, None)) == STATED


def test_settings_take_the_words_of_a_file():
    settings = ["side=none", "objective=time_spent", "ramps=OnRamp(0, 0.1, metered=true)"]
    road = make_scenario("LWR/Jam-v0", **env_keywords([*settings, "lanes=2"], None))
    assert (road.side, road.objective, road.lanes) == (None, "time_spent", ((-1, 2),))
    assert road.ramps == (OnRamp(0, 0.1, metered=True),)
