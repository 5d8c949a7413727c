"""Input that is accepted, but does not do what it seems to, is pointed out."""

import warnings

import gymnasium as gym
import pytest

import lwr_gym
from lwr_gym import (
    Barrier,
    Incident,
    Peak,
    SafetyFilter,
    Scenario,
    Schedule,
    Sensors,
    Uncertainty,
    flux,
)

BLIND = Sensors(sections=2, error=30, delay=5, dropout=0.9)


def played(env_id, **keywords):
    runs = lwr_gym.rollout("alinea", env_id, episodes=1, shield=None, **keywords)
    return runs.scores["return"][0], {note["kind"] for note in runs.notes}


def test_sensors_are_called_idle_exactly_where_they_change_nothing():
    plain, _ = played("LWR/Corridor-v0")
    sensed, kinds = played("LWR/Corridor-v0", sensors=BLIND)
    assert sensed == pytest.approx(plain, rel=1e-9)
    assert "sensors_idle" in kinds

    wrong = {"uncertainty": Uncertainty(speed=0.1)}
    sensed, kinds = played("LWR/Corridor-v0", sensors=BLIND, **wrong)
    assert sensed != pytest.approx(played("LWR/Corridor-v0", **wrong)[0], rel=1e-3)
    assert "sensors_idle" not in kinds


def test_the_size_of_B_is_said_to_depend_on_the_stretch():
    assert "barriers" in played("LWR/Jam-v0", barriers=[Barrier(0, 1, 0.5)])[1]
    assert "barriers" not in played("LWR/Jam-v0")[1]


def test_new_lanes_under_the_old_bound_are_pointed_out():
    with pytest.warns(UserWarning, match="RMS density of 0.125, in place of 0.1768"):
        Scenario().override(lanes=2)
    with warnings.catch_warnings(action="error"):
        Scenario().override(lanes=2, u_bar=0.3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"demand": Peak(3000, 4000, start=300, rise=300, hold=1200)}, "a Peak never comes"),
        ({"incidents": Incident(5, 1, 2.5, 0.5)}, r"at 5 never comes: it starts 2.5 h \(9,000 s\)"),
        (
            {"incidents": Incident(5, 1, 1, 0.5), "demand": Schedule([0], [3000]), "starts": [1]},
            "counts from each episode's own start",
        ),
        ({"demand": Schedule([0, 1e-4, 2e-4], [3000, 4000, 3000])}, "rows of demand lie within"),
        ({"flux": flux.Triangular(100, 240, 20)}, "each carries up to 4,000 veh/h"),
    ],
)
def test_what_was_probably_not_meant_is_pointed_out(keywords, message):
    with pytest.warns(UserWarning, match=message):
        assert "doubt" in played("LWR/Corridor-v0", **keywords)[1]
    assert "doubt" not in played("LWR/Corridor-v0")[1]


def test_a_network_in_units_under_the_papers_bound_is_pointed_out():
    with pytest.warns(UserWarning, match="u_bar=0.25 is the default"):
        gym.make("LWR/Beltway-v0", u_bar=Scenario().u_bar)


def test_a_jam_that_outlasts_the_episode_is_pointed_out():
    for horizon, cut_short in ((1.2, True), (4, False)):
        run = lwr_gym.rollout("open", "LWR/Merge-v0", episodes=1, horizon=horizon, shield=None)
        assert ("still_delayed" in {note["kind"] for note in run.notes}) == cut_short


def test_a_forecast_above_its_bound_is_pointed_out():
    guard = SafetyFilter("LWR/Jam-v0")
    with warnings.catch_warnings(action="error"):
        guard.filter(0.2, forecast=[0.85])
    with pytest.warns(UserWarning, match="upper_bound"):
        guard.filter(0.2, forecast=[0.9])


@pytest.mark.parametrize(("slope", "noted"), [(0, True), (1e-12, False)])
def test_a_simulator_that_ignores_its_seed_is_pointed_out(slope, noted):
    found = lwr_gym.certify(lambda margin, seed: 1 + slope * seed, margins=[0], risk=0.3, threads=1)
    assert any("ignores its seed" in note["text"] for note in found.notes) == noted


def test_the_parallel_env_takes_a_scenario_as_gymnasium_does():
    multi_agent = pytest.importorskip("lwr_gym.multi_agent", exc_type=ImportError)
    env = multi_agent.parallel_env("LWR/Road-v0", scenario=Scenario(side="both"))
    assert env.possible_agents == ["inlet", "exit"]
