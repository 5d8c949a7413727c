"""Evaluating, tuning and certifying on networks and operated corridors."""

from dataclasses import replace

import numpy as np
import pytest
from network_oracles import random_road

import lwr_gym
from lwr_gym import Incident, Link, Scenario, Sensors, SpeedLimit, Uncertainty
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.certificate import FIRST_SEED
from lwr_gym.evaluation.tuning import _Search
from lwr_gym.policies.loading.agents import _check_fit
from lwr_gym.policies.loading.baselines import NAMED
from lwr_gym.stored.run_folder import RunFolder

HIDDEN = {"sensors": Sensors(2, error=0.01, delay=1), "uncertainty": Uncertainty(0.1, 0.05, 2)}
MERGE = make_scenario("LWR/Merge-v0", horizon=0.6)


def notes(policy, road, **keywords):
    run = lwr_gym.rollout(policy, road, episodes=1, **keywords)
    return {note["kind"]: note["text"] for note in run.notes}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::UserWarning")  # of parts that moved to the grid
def test_each_baseline_plays_a_random_road_or_says_why_not(seed):
    keywords = {"barriers": []} | (HIDDEN if seed % 2 else {})
    road, refusals = random_road(np.random.default_rng(seed), seed > 0, **keywords), {}
    for name in NAMED:
        try:
            run = lwr_gym.rollout(name, road, episodes=2)
        except ValueError as error:
            refusals[name] = str(error)
            continue
        assert np.isfinite(list(run.summary().values())).all()
        assert not run.scores["clipped_actions"].any()
    assert all(text.startswith(("'hero'", "'mtfc'", f"'{n}'")) for n, text in refusals.items())
    assert not refusals.keys() & {"open", "constant", "random", "mpc"}


def test_tuned_detectors_on_links_can_be_pasted_back():
    road = Scenario(
        links=[
            Link("slip road, it's", "x", "y", 2, demand=0.2, metered=True),
            Link("main=1", "y", "z", 4, lanes=[(0, 1), (3, 0.5)]),
        ],
        cell_length=1,
        speed_limits=[SpeedLimit(("main=1", 0), ("main=1", 1), 0.1)],
        **{"initial": 0.3, "u_bar": 5, "control_interval": 1, "horizon": 4},
    )
    fixed = "kp=0,ki=1,setpoint=0.2,queue_limit=1,sign_kp=0,sign_ki=1,sign_gain=1,sign_setpoint=0.2"
    tuned = lwr_gym.evaluate(f"alinea+mtfc:{fixed}", road, episodes=1, tune=True, shield=None)[0]
    said = next(note for note in tuned["notes"] if note["kind"] == "tuned")
    assert said["options"]["position"][0][0] == "main=1"
    again = lwr_gym.evaluate(said["text"].partition(": ")[2], road, episodes=1, shield=None)[0]
    assert again["integral_V"] == tuned["integral_V"]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("hero", ["kp", "ki", "queue_limit", "activation", "gain"]),
        ("mtfc", ["sign_kp", "sign_ki", "sign_gain"]),
    ],
)
def test_candidates_score_side_by_side_as_they_do_alone(name, keys):
    signs = [SpeedLimit(("a3", 1.5), ("a3", 2), 20)]
    road = make_scenario("LWR/Interchange-v0", horizon=0.6, initial=19, speed_limits=signs)
    search, rng = _Search(name, road, {}, 2, lambda _: None), np.random.default_rng(0)
    setpoint = "sign_" * (name == "mtfc") + "setpoint"
    candidates = [{key: rng.random() for key in keys} | {setpoint: u} for u in (12.0, 15.0, 18.0)]
    alone = [search.score(options) for options in candidates]
    assert len(set(alone)) == 3
    assert search.scores(candidates, [*keys, setpoint], False).tolist() == alone


def test_a_constant_sign_is_tuned_as_a_speed():
    """Under a limit v, the flow 0.09 has the density 0.09 / v."""
    road = Scenario(
        **{"side": None, "cells": 4, "upstream": 0.1, "u_bar": 5, "control_interval": 1},
        speed_limits=[SpeedLimit(-1, 1, 0.2)],
        initial=0.3,
        u_star=0.3,
        horizon=3,
    )
    assert lwr_gym.tune("constant", road, shield=None)["density"] == pytest.approx([0.3], abs=0.01)


def test_the_notes_say_what_a_surprise_leaves_of_the_guarantee():
    incident = Incident(2, lanes=1, start=0.1, duration=0.05)
    assert "until the next" in notes("open", MERGE, incidents=[incident])["surprise"]
    assert "surprise" not in notes("open", MERGE, incidents=[replace(incident, announced=True)])
    assert "surprise" not in notes("open", MERGE, incidents=[incident], shield=None)


def test_with_a_sign_unrecoverable_speaks_only_of_the_backup():
    assert "Another policy might" in notes("open", MERGE, u_bar=1)["unrecoverable"]
    assert "no policy" in notes("open", MERGE, u_bar=1, speed_limits=[])["unrecoverable"]


def test_an_agent_is_refused_where_its_entries_mean_something_else(stored_run):
    road = make_scenario("LWR/Interchange-v0")
    a1, a2, a3, *rest, ab, ba = road.links
    changes = {
        "links": [a1, a3, a2, *rest, ab, ba],
        "metered_links": [a1, a2, a3, *rest, replace(ab, metered=True), replace(ba, metered=False)],
    }
    others = {key: road.override(links=links) for key, links in changes.items()}
    others["signs"] = road.override(speed_limits=[SpeedLimit(("a1", 0), ("a1", 1), 40)])
    others["incidents"] = road.override(incidents=[Incident(("a1", 2), 1, 0.1, 0.1)])
    for key, other in others.items():
        with pytest.raises(ValueError, match=f"does not fit.* {key}="):
            _check_fit(RunFolder(stored_run), road, other)
    _check_fit(RunFolder(stored_run), road, road.override(nodes=(), u_bar=200))


def test_a_margin_is_certified_on_a_network():
    hidden = {"sensors": Sensors(8, error=1.0), "uncertainty": Uncertainty(0.05, 0.05, 2)}
    asked = {"risk": 0.5, "margins": [0.3], "threads": 1}
    road = make_scenario("LWR/Interchange-v0", horizon=0.6, u_bar=88, **hidden)
    certificate = lwr_gym.certify("hero", road, **asked)
    assert (certificate.margin, certificate.unsafe) == (0.3, 0)
    bare = lwr_gym.rollout(
        "hero", road, episodes=certificate.episodes, seed=FIRST_SEED, shield=None
    )
    assert bare.scores["min_B"].min() < 0
    assert "route" in [note["kind"] for note in certificate.notes]
