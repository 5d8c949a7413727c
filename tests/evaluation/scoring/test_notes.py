import json

import numpy as np
import pytest

import lwr_gym
from lwr_gym import Schedule, Sensors, Uncertainty
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.roads.bound import keep_recoverable_starts


def notes(row):
    return {note["kind"]: note for note in json.loads(json.dumps(row["notes"]))}


def first(policy, env, episodes=2, **keywords):
    return lwr_gym.evaluate(policy, env, episodes=episodes, **keywords)[0]


@pytest.fixture
def road():
    """The starts at 200 and 400 are jammed beyond the bound."""
    return make_scenario(
        "LWR/Jam-v0",
        initial="ends",
        downstream=Schedule([0, 100, 200, 300, 400, 500], [0.1, 0.2, 0.95, 0.3, 0.95, 0.15]),
        starts=[0, 100, 200],
        held_out_starts=[300, 400, 500],
        horizon=3.0,
        cells=20,
    )


def test_a_plain_comparison_only_counts_its_episodes():
    for row in lwr_gym.evaluate(["trained", "alinea", "paper"], "LWR/Jam-v0", episodes=3):
        (note,) = row["notes"]
        assert (note["episodes"], note["distinct"], note["unseen"]) == (3, 3, 3)


def test_one_training_episode_repeated_is_called_that():
    row = first("random", "LWR/Greenshields-v0", 5, horizon=0.3)
    assert (notes(row)["episodes"]["distinct"], notes(row)["episodes"]["unseen"]) == (1, 0)
    assert row["integral_V_low"] is row["integral_V_high"] is None


def test_validation_episodes_are_not_unseen():
    row = first("trained", "LWR/Ramp-v0", 3, seed=999_999)
    assert notes(row)["episodes"]["unseen"] == 1


@pytest.mark.parametrize(("split", "unseen"), [("test", 2), ("train", 0)])
def test_kept_starts_and_their_repeats_are_counted(road, split, unseen):
    row = first("paper", keep_recoverable_starts(road), 40, split=split)
    found = notes(row)
    assert (found["starts"]["kept"], found["starts"]["total"]) == ([2, 2], [3, 3])
    assert (found["episodes"]["distinct"], found["episodes"]["unseen"]) == (2, unseen)
    assert row["unrecoverable_episodes"] == row["violating_episodes"] == 0


def test_a_single_start_is_not_counted():
    road = lwr_gym.Scenario(cells=10, horizon=0.15, dropped_starts=(0, 0))
    assert "starts" not in notes(first("constant", road, 1))


def test_unrecoverable_episodes_explain_violations_behind_the_shield(road):
    run = lwr_gym.rollout("paper", road, episodes=12, record=True)
    jammed = run.traces["signals"][:, 0, 0] > 0.9
    assert 0 < jammed.sum() < 12
    assert (run.scores["unrecoverable_episodes"] == jammed).all()
    assert (run.scores["violating_episodes"] == jammed).all()
    assert {"unrecoverable", "starts"} < {note["kind"] for note in run.notes}


@pytest.mark.parametrize(
    ("policy", "keywords", "kinds"),
    [
        ("alinea", {"u_bar": 0.5501}, ["untuned"]),
        ("alinea:kp=0.1", {"u_bar": 0.5501}, ["untuned"]),
        ("constant:density=0.2", {"u_bar": 0.5501}, []),
        ("alinea", {"cells": 40}, ["other_scenario"]),
        ("alinea", {"noise": 0.01}, ["unequal_information"]),
        ("constant", {"noise": 0.01}, []),
        ("trained", {"noise": 0.01}, ["other_scenario"]),
        ("trained", {"u_bar": 0.5501}, ["other_scenario"]),
    ],
)
def test_unequal_comparisons_are_marked(policy, keywords, kinds):
    found = notes(first(policy, "LWR/Jam-v0", shield=None, **keywords))
    assert list(found) == ["episodes", *kinds]
    if "other_scenario" in found:
        assert found["other_scenario"]["keywords"] == list(keywords)
        assert "LWR/Jam-v0" in found["other_scenario"]["text"]


def test_a_run_folder_on_another_scenario_is_marked(stored_run):
    assert list(notes(first(stored_run, None))) == ["episodes"]
    assert notes(first(stored_run, None, u_star=0.2))["other_scenario"]["keywords"] == ["u_star"]


@pytest.mark.parametrize(
    ("keywords", "distinct"),
    [
        ({"uncertainty": Uncertainty(speed=0.1)}, 6),
        ({"uncertainty": Uncertainty(jam_density=0.1)}, 6),
        ({"uncertainty": Uncertainty(refine=2), "sensors": Sensors(4, error=1e-5)}, 6),
        ({"uncertainty": Uncertainty(refine=2), "sensors": Sensors(4, dropout=0.3)}, 6),
        ({"uncertainty": Uncertainty(refine=2), "sensors": Sensors(4, delay=1)}, 1),
        ({"noise": 0.01}, 6),
        ({}, 1),
    ],
)
def test_episodes_are_repeats_only_if_they_turn_out_alike(keywords, distinct):
    def feedback(seen):
        return 0.5 - 10 * seen[:5].mean() ** 2

    road = make_scenario("LWR/Greenshields-v0", cells=20, horizon=0.6, **keywords)
    run = lwr_gym.rollout(feedback, road, episodes=6, shield=None)
    assert len(set(run.scores["integral_V"])) == len(set(run.groups)) == distinct
    row = first(feedback, road, 6, shield=None)
    assert (row["integral_V_low"] is None) == (distinct == 1)
    # Another flux does not make the traffic of training unseen.
    assert (notes(row)["episodes"]["distinct"], notes(row)["episodes"]["unseen"]) == (distinct, 0)


def test_sumos_drivers_make_episodes_distinct():
    pytest.importorskip("libsumo")
    steady = {"initial": 20, "downstream": 20, "horizon": 30 / 3600, "shield": None}
    run = lwr_gym.rollout("open", "LWR/SumoJam-v0", episodes=2, **steady)
    assert len(set(run.scores["integral_V"])) == len(set(run.groups)) == 2


def test_nothing_is_called_unseen_for_a_users_model(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from lwr_gym.sb3 import LWRVecEnv, export

    model = sb3.PPO("MlpPolicy", LWRVecEnv("LWR/Ramp-v0", 2), seed=0)
    began = model.get_env().reset()
    run = lwr_gym.rollout(model, episodes=2, record=True)
    assert (run.traces["observation"][:, 0] == began).all()
    for policy in (model, export(model, tmp_path / "run")):
        for seed, words in ((0, "The model's seed, 0,"), (50, "is not known")):
            found = lwr_gym.rollout(policy, episodes=2, seed=seed, horizon=0.3).notes[0]
            assert found["unseen"] is None
            assert words in found["text"]
            assert "unseen" not in found["text"]


def test_an_unsafe_episode_on_another_plant_is_explained():
    wrong = {"uncertainty": Uncertainty(refine=4), "cells": 10, "u_bar": 0.5}
    run = lwr_gym.rollout("open", "LWR/Jam-v0", episodes=8, record=True, **wrong)
    statuses = run.traces["shield_status"]
    unsafe = (run.traces["B"] < 0).any(axis=1) & ~(statuses == "unrecoverable").any(axis=1)
    (found,) = (note for note in run.notes if note["kind"] == "unsafe")
    assert found["episodes"] == unsafe.sum() > 0
    assert found["uncertain"] == np.any(statuses[unsafe] == "uncertain", axis=1).sum()
    assert "shield_margin" in found["text"]


def test_faint_noise_does_not_narrow_the_interval_over_a_few_days(road):
    road = keep_recoverable_starts(road)
    clean, noisy = (first("paper", road, 20, noise=noise) for noise in (0, 1e-9))
    assert [notes(row)["episodes"]["distinct"] for row in (clean, noisy)] == [2, 20]
    assert noisy["integral_V_high"] == clean["integral_V_high"] > clean["integral_V"]
    assert "only 2 kinds of traffic" in notes(noisy)["episodes"]["text"]


def test_a_loops_route_goes_once_around():
    run = lwr_gym.rollout("open", "LWR/Beltway-v0", episodes=1, horizon=0.05, shield=None)
    (text,) = (said["text"] for said in run.notes if said["kind"] == "route")
    assert "once around the loop from 'north'." in text
