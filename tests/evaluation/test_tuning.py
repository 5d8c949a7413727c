import json

import gymnasium as gym
import pytest

import lwr_gym
from lwr_gym import OnRamp, Scenario, Schedule
from lwr_gym.cli import main
from lwr_gym.evaluation import tuning

# The ramp brings 0.05 in training and 0.15 later. At u* = 0.3 the road carries 0.21.
ROAD = Scenario(
    ramps=[OnRamp(-1, Schedule([0, 100], [0.05, 0.15]))],
    u_star=0.3,
    u_bar=1.0,
    initial=0.3,
    cells=10,
    control_interval=0.2,
    horizon=4.0,
    starts=[0],
    held_out_starts=[100],
)


def test_tuning_sees_only_the_training_part():
    assert lwr_gym.tune("constant", ROAD)["density"] == pytest.approx(0.2)  # which carries 0.16


def test_each_control_gets_its_own_value():
    ramps = [OnRamp(x, 0.2, metered=True) for x in (-0.6, 0.2)]
    profile = [0.1] * 2 + [0.2] * 4 + [0.4] * 4
    road = ROAD.override(ramps=ramps, side=None, u_star=profile, initial=profile)
    found = lwr_gym.tune("constant", road)["density"]
    assert road.flux(found) == pytest.approx([0.16 - 0.09, 0.24 - 0.16], abs=0.004)


@pytest.mark.parametrize("policy", ["paper", "alinea:kp=0.1,position=-0.7", "mpc:iterations=1"])
def test_tuning_in_passing_does_no_harm_and_is_noted(policy):
    plain, tuned = (
        lwr_gym.evaluate(policy, ROAD, episodes=1, split="train", tune=flag)[0]
        for flag in (False, True)
    )
    assert tuned["integral_V"] <= plain["integral_V"]
    notes = {note["kind"]: note for note in tuned["notes"]}
    assert "untuned" not in notes
    again = lwr_gym.evaluate(notes["tuned"]["text"].split()[-1], ROAD, episodes=1, split="train")[0]
    assert again["integral_V"] == tuned["integral_V"]
    assert not {"untuned", "tuned"} & {note["kind"] for note in again["notes"]}
    assert all(given in notes["tuned"]["text"] for given in policy.partition(":")[2].split(","))


def test_no_test_seed_is_used(monkeypatch):
    used, run_episodes = set(), tuning.run_episodes

    def spy(policy, scenario, seeds, *rest, **more):
        used.update(seeds)
        return run_episodes(policy, scenario, seeds, *rest, **more)

    monkeypatch.setattr(tuning, "run_episodes", spy)
    lwr_gym.tune("mpc", "LWR/Jam-v0", episodes=2, horizon=0.6)
    assert used == {1_000_000, 1_000_001}


def test_the_command_prints_what_evaluate_takes(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*arguments, "--env", "LWR/Corridor-v0", "--set", "horizon=0.05", "--episodes=1"])
        assert not stop.value.code
        return capsys.readouterr().out.strip()

    policy = run("tune", "hero:kp=0,ki=0.1,queue_limit=1,gain=0.1")
    row = json.loads(run("evaluate", policy, "--json"))["results"][0]
    assert [note["kind"] for note in row["notes"]] == ["episodes", "doubt"]  # no rush comes


@pytest.mark.parametrize(
    ("policy", "message"),
    [("random", "policy to tune"), ("hero", "metered"), ("alinea:kq=1", "unknown option")],
)
def test_what_cannot_be_tuned_is_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        lwr_gym.tune(policy, ROAD)


def test_options_may_be_longer_than_a_file_name():
    policy = f"alinea:setpoint=[{', '.join(['20.' + '0' * 90] * 3)}]"
    assert lwr_gym.evaluate([policy], "LWR/Corridor-v0", episodes=1, horizon=0.15)


def test_it_says_that_wrappers_play_no_part():
    def wrapped(**keywords):
        return gym.wrappers.ClipAction(gym.make("LWR/Jam-v0", horizon=1.5, **keywords))

    with pytest.warns(UserWarning, match="without your env's wrappers"):
        options = lwr_gym.tune("constant", wrapped, episodes=1)
    assert options == lwr_gym.tune("constant", "LWR/Jam-v0", episodes=1, horizon=1.5)
