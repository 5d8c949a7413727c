from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import Schedule, load_policy
from lwr_gym.envs.tasks import make_scenario


def run(policy, env, steps, seed=0):
    seen, _ = env.reset(seed=seed)
    actions = []
    for _ in range(steps):
        action, state = policy.predict(seen, deterministic=True)
        assert state is None
        assert action in env.action_space
        seen, *_ = env.step(action)
        actions.append(action)
    return np.array(actions)


@pytest.mark.parametrize("name", ["paper", "constant", "alinea", "mpc"])
@pytest.mark.parametrize("side", ["left", "right", "both"])
def test_a_batch_acts_like_single_roads_in_every_episode(name, side):
    keywords = {"side": side, "shield": "predictive", "cells": 20}
    batch, single = gym.make_vec("LWR/Exit-v0", 2, **keywords), gym.make("LWR/Exit-v0", **keywords)
    together, policy = run(load_policy(name, batch), batch, 8), load_policy(name, single)
    for seed in (0, 1):
        assert (run(policy, single, 8, seed) == together[:, seed]).all()


@pytest.mark.parametrize("mode", ["normalized", "density"])
def test_constant_applies_its_density(mode):
    env = gym.make("LWR/Ramp-v0", side="both", action_mode=mode)
    seen, _ = env.reset(seed=0)
    action, _ = load_policy("constant", env, density=(0.2, 0.8)).predict(seen)
    assert env.step(action)[4]["applied"] == pytest.approx([0.2, 0.8])


def test_random_is_seeded_and_fills_the_space():
    env = gym.make("LWR/Ramp-v0")
    first, again, other = (run(load_policy("random", env, seed=s), env, 100) for s in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()
    assert np.ptp(first) > 1.8


@pytest.mark.parametrize(("side", "setpoint"), [("left", 0.2), ("right", 0.8)])
def test_alinea_reaches_its_setpoint(side, setpoint):
    env = gym.make("LWR/Jam-v0", side=side, upstream=0.4, downstream=0.0, initial=0.45, horizon=90)
    run(load_policy("alinea", env, setpoint=setpoint), env, 600)
    assert env.unwrapped.density[20:80] == pytest.approx(setpoint, abs=0.005)


def test_mpc_knows_no_more_than_the_preview():
    def actions(jam):
        env = gym.make("LWR/Jam-v0", downstream=Schedule([0, 3], [0, jam], 0.9), preview=12)
        return run(load_policy("mpc", env), env, 14)

    calm, jammed = actions(0.0), actions(0.9)
    assert (calm[:9] == jammed[:9]).all()
    assert (jammed[9:] < calm[9:]).all()


def test_options_default_to_the_tuned_ones_on_a_task_only():
    def density(env, **options):
        seen, _ = env.reset(seed=0)
        return load_policy("constant", env, **options).predict(seen)[0][0]

    task, changed = (gym.make("LWR/Jam-v0", action_mode="density", u_star=u) for u in (1 / 3, 0.3))
    assert density(task) == density(task, tuned=True) != 1 / 3
    assert density(task, tuned=False) == 1 / 3
    assert density(changed) == 0.3
    with pytest.raises(ValueError, match="no tuned options"):
        density(changed, tuned=True)


@pytest.mark.parametrize(
    ("task", "name"),
    [
        ("Corridor", "hero"),
        ("Merge", "alinea+mtfc"),
        ("Interchange", "alinea"),
    ],
)
def test_a_slightly_changed_task_keeps_its_tuning_and_says_so(task, name):
    task = f"LWR/{task}-v0"
    changed = [replace(b, drop=b.drop + 1e-4) for b in make_scenario(task).bottlenecks]
    before, after, untuned = (
        lwr_gym.rollout(policy, task, episodes=1, shield=None, **keywords)
        for policy, keywords in (
            (name, {}),
            (name, {"bottlenecks": changed}),
            (f"{name}:tuned=False", {}),
        )
    )
    assert after.scores["time_cost"] == pytest.approx(before.scores["time_cost"], rel=2e-3)
    assert untuned.scores["time_cost"] != pytest.approx(before.scores["time_cost"], rel=2e-3)
    (said,) = (note for note in after.notes if note["kind"] == "untuned")
    assert (said["task"], said["keywords"]) == (task, ["bottlenecks"])


@pytest.mark.parametrize(
    ("task", "keywords", "kept"),
    [
        ("Jam", {"u_bar": 0.6}, True),
        ("Exit", {"flux": lwr_gym.flux.Greenshields(1.02)}, True),
        ("Corridor", {"demand": 2500.0}, True),
        ("Corridor", {"bottlenecks": ()}, False),
        ("Jam", {"downstream": 0.0}, False),  # where the defaults cost a tenth as much
        ("Jam", {"flux": lwr_gym.flux.Greenshields(2.0)}, False),
        ("Jam", {"side": "both"}, False),
        ("Jam", {"domain": (0.0, 2.0)}, False),
    ],
)
def test_options_are_kept_only_where_they_mean_the_same(task, keywords, kept):
    env = gym.make(f"LWR/{task}-v0", **keywords)
    for name in ("constant", "alinea", "mpc"):
        (said,) = load_policy(name, env).notes
        assert (said["kind"], said.get("task")) == ("untuned", f"LWR/{task}-v0" if kept else None)


def test_a_tuned_detector_that_is_off_the_road_is_not_kept():
    (said,) = load_policy("alinea", gym.make("LWR/Jam-v0", domain=(-0.98, 1.0))).notes
    assert "default options" in said["text"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("papre", {}, "Did you mean 'paper'"),
        ("paper", {"alfa": 1}, "Did you mean 'alpha'"),
        ("constant", {"density": 2}, "density"),
        ("mpc", {"lookahead": 0}, "lookahead"),
        ("no_such_module:act", {}, "cannot load"),
    ],
)
def test_a_bad_request_is_explained(name, options, message):
    with pytest.raises(ValueError, match=message):
        load_policy(name, gym.make("LWR/Ramp-v0"), **options)


def test_a_physical_road_and_its_normalised_twin_agree():
    speed, jam, half = 100.0, 160.0, 1.5
    hour = speed / half  # units of normalised time in an hour

    def episode(shield, name, v, density, length, time):
        env = gym.make(
            "LWR/Jam-v0",
            flux=lwr_gym.flux.Newell(v, density, v / 2),
            domain=(-length, length),
            u_star=0.25 * density,
            u_bar=0.33 * density * length**0.5,
            initial=0.2 * density,
            downstream=lwr_gym.Pulses(0.7 * density),
            control_interval=0.15 / time,
            horizon=15 / time,
            alpha=0.5 * time,
            beta=time,
            shield=shield,
        )
        policy, (seen, _), rows = load_policy(name, env), env.reset(seed=0), []
        for _ in range(100):
            seen, reward, _, _, info = env.step(policy.predict(seen)[0])
            rows.append([*seen, reward, info["applied"][0] / density, info["intervened"]])
        return np.array(rows)

    for case in [("predictive", "random"), ("cbf", "random"), (None, "paper"), (None, "alinea")]:
        twin = episode(*case, 1.0, 1.0, 1.0, 1.0)
        assert episode(*case, speed, jam, half, hour) == pytest.approx(twin, abs=1e-6)
        assert twin[:, -1].any() == (case[0] is not None)
