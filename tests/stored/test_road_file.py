import math
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym.flux import Newell
from lwr_gym.scenario import OnRamp, Scenario, Schedule, Units
from lwr_gym.stored.road_file import read_road

FIXTURE = Path(__file__).parents[1] / "fixtures" / "road-format-1.toml"
TEXT = FIXTURE.read_text()


def edited(tmp_path, old, new):
    assert old in TEXT
    path = tmp_path / "road.toml"
    path.write_text(TEXT.replace(old, new))
    return path


def test_format_1_opens_in_km_and_hours():
    scenario = Scenario(**read_road(FIXTURE))
    assert scenario.flux == Newell(100.0, 200.0, 25.0)
    assert scenario.units == Units("km", "h")
    assert (scenario.domain, scenario.cells, scenario.sections) == ((0.0, 4.0), 40, 8)
    assert (scenario.steps, scenario.preview) == (84, 6)
    assert scenario.control_interval == pytest.approx(1 / 360)
    assert (scenario.u_star, scenario.u_bar) == (40.0, 110.0)
    assert scenario.starts == (0.0, 0.125, 0.25)
    assert scenario.held_out_starts == (0.5,)
    assert scenario.downstream.values[:3] == (20.0, 120.0, 30.0)
    assert scenario.ramps == (OnRamp(1.0, Schedule([0.0, 0.25], [200.0, 400.0])),)


def test_a_minimal_file_has_constant_ends(tmp_path):
    path = tmp_path / "road.toml"
    path.write_text(
        'format = 1\nflux = {model = "greenshields", free_flow_speed = 100, jam_density = 150}\n'
        "road = {length = 2}\nepisodes = {duration_s = 600}\n"
        "control = {target_density = 60, bound_density = 75, interval_s = 5}\n"
        "ends = {upstream = 10, downstream = 30}\n"
    )
    env = gym.make("LWR/Road-v0", scenario=str(path))
    env.reset(seed=0)
    assert env.unwrapped.density == pytest.approx(10 + 20 * (np.arange(50) + 0.5) / 50)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        f"# Straße\n{TEXT}".encode("cp1252"),
        TEXT.replace(" = ", "\N{NO-BREAK SPACE}= ").encode(),
    ],
    ids=["bom", "utf-16", "crlf", "cr", "cp1252", "no-break space"],
)
def test_a_file_saved_another_way_is_the_same_road(tmp_path, content):
    (tmp_path / "road.toml").write_bytes(content)
    assert read_road(tmp_path / "road.toml") == read_road(FIXTURE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("jam_density", "jam_densty", "Did you mean 'jam_density'"),
        ("[control]", "[contrl]", "Did you mean 'control'"),
        ("sections = 8", "length = 8", "belongs under [road]"),
        ("format = 1", "format = 5\nnew_key = 1", "newer than this lwr-gym"),
        ("format = 1", "", "begins with `format = 4`"),
        ("length = 4.0", "", "length is missing from [road]"),
        ("length = 4.0", "length = 4,0", "not valid TOML"),
        ("length = 4.0", 'length = "4"', "road.length must be a number"),
        ("length = 4.0", "length = nan", "road.length must be finite"),
        ('"newell"', '"greenshields"', "has no wave_speed"),
        ("target_density = 40.0", "target_density = 400.0", "control.target_density must lie in"),
        ("[600, 35.0, 30.0]", "[600, 35.0]", "row 3 of ends.series must be"),
        ("[600, 35.0, 30.0]", "[200, 35.0, 30.0]", "is not later than"),
        ("[600, 35.0, 30.0]", "[600, 35.0, 300.0]", "above flux.jam_density"),
        ("[[1800, 2700]]", "[[1700, 2700]]", "not overlap"),
        ("duration_s = 840", "duration_s = 850", "no period of episodes.held_out_s"),
        ("start_every_s = 450", "start_every_s = 1e-9", "Raise start_every_s"),
        ("[[ramps]]", "[ramps]", "double brackets"),
        ("sections = 8", "sections = 41", "control.sections must be at most 40"),
        ("cells = 40", "cells = 1", "road.cells must be at least 2"),
        ("cells = 40", "lanes = 2", "'lanes' is not part of format 1"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=rf"road\.toml.*{re.escape(message)}"):
        read_road(edited(tmp_path, old, new))


def test_without_training_periods_episodes_start_at_zero(tmp_path):
    road = read_road(edited(tmp_path, "training_s = [[0, 1800]]", ""))
    assert (road["starts"], road["held_out_starts"]) == ([0.0], [0.5])


@pytest.mark.parametrize("shield", ["cbf", "clf-cbf", "predictive"])
@pytest.mark.parametrize("driver", ["paper", "full throttle"])
def test_a_road_and_its_normalised_twin_agree(tmp_path, shield, driver):
    """Lengths in 2 km, speeds in 100 km/h, densities in 200 veh/km; so time in 72 s."""
    path = tmp_path / "road.toml"
    path.write_text(
        TEXT.replace("start_every_s = 450", "start_every_s = 9999")
        .replace('"newell"', '"greenshields"')
        .replace("wave_speed = 25.0", "")
        .replace("target_density = 40.0", "target_density = 70.0")
        .replace("bound_density = 55.0", "bound_density = 38.0")
        .replace("120.0]", "180.0]")
    )
    common = {"shield": shield, "action_mode": "density"}
    physical = gym.make("LWR/Road-v0", scenario=str(path), **common)
    times = np.array([0, 300, 600]) / 72
    twin = gym.make(
        "LWR/Greenshields-v0",
        cells=40,
        sections=8,
        u_star=70 / 200,
        u_bar=38 / 200 * math.sqrt(2),
        initial=0.1,
        downstream=Schedule(times, [0.1, 0.9, 0.15]),
        ramps=[OnRamp(-0.5, Schedule([0, 900 / 72], [0.01, 0.02]))],
        control_interval=10 / 72,
        horizon=840 / 72,
        preview=6,
        **common,
    )

    def run(env, jam):
        policy = lwr_gym.load_policy("paper", env) if driver == "paper" else None
        observation, _ = env.reset(seed=0)
        rows, done = [], False
        while not done:
            action = policy.predict(observation)[0] if policy else np.array([0.5 * jam])
            observation, _, _, done, info = env.step(action)
            rows.append(np.r_[info["proposed"], info["applied"], env.unwrapped.density] / jam)
        return np.array(rows)

    expected = run(twin, 1.0)
    assert run(physical, 200.0) == pytest.approx(expected, abs=1e-6)
    assert np.ptp(expected[:, 1]) > 0.01
    if driver == "full throttle":
        assert (expected[:, 0] - expected[:, 1]).max() > 0.05
