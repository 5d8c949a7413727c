import json
import math

import gymnasium as gym
import numpy as np
import pytest
from oracles import FLUXES, TASK_IDS

from lwr_gym import OnRamp, Pulses, Scenario, Schedule, Wave
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Greenberg
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.stored.settings import parse_settings
from lwr_gym.stored.values import from_json, to_json

BAD = {
    "flux": [lambda u: u, "greenshields", Greenberg],
    "side": ["top", None, ["left"]],
    "u_star": [-0.1, 1.5, np.nan, "0.3", True],
    "u_bar": [0, -1, np.inf],
    "domain": [(1, 1), (1, -1), (0, np.inf), 2, (0, 1, 2)],
    "cells": [0, 1, 2.5, "100", 10**10],
    "initial": [
        1.5,
        np.nan,
        [0.1] * 7,
        np.zeros((100, 1)),
        lambda x: x,
        "flat",
        Wave(0.9, 0.2),
        None,
    ],
    "upstream": [2.0, "open", [0.1], Schedule([0], [1.5]), np.nan],
    "downstream": [-0.1, Pulses((0.5, 1.2)), Schedule([1], [0.5]), None],
    "ramps": [0.1, [0.1], [OnRamp(3, 0.1)], [OnRamp(0, 0.1), OnRamp(0.001, 0.1)]],
    "scheme": ["weno"],
    "control_interval": [0, np.nan, 1e12, 1e-12],
    "horizon": [-1, 0.001, 1e300],
    "preview": [-1, 1.5, 10**9],
    "action_mode": ["raw"],
    "sections": [0, 101],
    "noise": [-1],
    "observe_margin": ["yes"],
    "shield": ["mpc", True],
    "shield_penalty": [-1, np.nan],
    "violation_weight": [-1],
    "alpha": [0],
    "starts": [[]],
    "split": ["dev"],
    "units": ["km"],
    "celss": [100],
}


@pytest.mark.parametrize(("key", "value"), [(k, v) for k in BAD for v in BAD[k]])
def test_a_bad_keyword_is_named(key, value):
    with pytest.raises((ValueError, TypeError), match=key):
        make_scenario("LWR/Greenshields-v0", **{key: value})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Schedule([0, 1], [0.1]), "same length"),
        (lambda: Schedule([0, 1, 1], [0, 0, 0]), r"times\[2\]"),
        (lambda: Schedule([0], [np.nan]), "values"),
        (lambda: Schedule([0], [0.5], upper_bound=0.4), "upper_bound"),
        (lambda: Pulses((0.5, 0.1)), "level"),
        (lambda: Pulses(0.1, on=(1.5, 3)), "whole"),
        (lambda: OnRamp(0, "free"), "flow"),
        (
            lambda: make_scenario("LWR/Ramp-v0", scheme="rusanov"),
            "scheme='rusanov' cannot run ramps",
        ),
        (lambda: make_scenario("LWR/Rmap-v0"), "Did you mean 'LWR/Ramp-v0'"),
        (lambda: gym.make("LWR/Road-v0"), "needs scenario="),
    ],
)
def test_bad_parts_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "initial", [lambda x: 0.3 + 0.1 * np.cos(x), lambda x: 0.3 + 0.1 * math.cos(x)]
)
def test_an_initial_function_is_read_at_the_cell_centres(initial):
    scenario = Scenario(initial=initial, cells=4, domain=(0, 4))
    assert scenario.fixed_cells == pytest.approx(0.3 + 0.1 * np.cos([0.5, 1.5, 2.5, 3.5]))


@pytest.mark.parametrize("interval", [0.1, 0.15, 0.015, 1 / 3])
def test_schedules_and_horizons_lose_no_step_to_rounding(interval):
    for steps in range(2, 60):
        switch = Schedule([0, round((steps - 1) * interval, 12)], [0.1, 0.9])
        scenario = Scenario(control_interval=interval, horizon=steps * interval, downstream=switch)
        assert draw_episode(scenario, None)[1][0].tolist() == [0.1] * (steps - 1) + [0.9]


def test_pulses_keep_to_their_ranges():
    pulses = Pulses(level=(0.7, 0.85), on=(3, 5), off=(6, 8), base=0.1, delay=10)
    signal = pulses._sample(np.random.default_rng(0), 0.0, 1.0, 5000)
    runs = np.split(signal, np.flatnonzero(np.diff(signal)) + 1)[:-1]
    assert 16 <= len(runs[0]) <= 18
    assert {len(run) for run in runs[1::2]} == {3, 4, 5}
    assert {len(run) for run in runs[2::2]} == {6, 7, 8}
    assert {run[0] for run in runs[::2]} == {0.1}
    assert all(0.7 <= run[0] <= pulses.upper_bound == 0.85 for run in runs[1::2])
    assert signal[-10:].max() > 0.1


def test_starts_pick_windows_and_the_test_split_holds_some_out():
    rising = Schedule(np.arange(10), np.arange(10) / 10)
    scenario = Scenario(
        upstream=rising, downstream=0.0, initial="ends", starts=[1, 2], held_out_starts=[7], cells=2
    )
    rng = np.random.default_rng(0)

    def first_cells(scenario):
        return {round(draw_episode(scenario, rng)[0][0] / 0.75, 9) for _ in range(20)}

    assert first_cells(scenario) == {0.1, 0.2}
    assert first_cells(scenario.override(split="test")) == {0.7}


@pytest.mark.parametrize(
    "scenario",
    [*map(make_scenario, TASK_IDS), *(Scenario(flux=f, initial=np.cos) for f in FLUXES.values())],
    ids=[*TASK_IDS, *FLUXES],
)
def test_a_scenario_survives_json(scenario):
    assert from_json(json.loads(json.dumps(to_json(scenario)))) == scenario


def test_settings_are_read():
    texts = ["u_star=1/4", "side=both", "shield=clf-cbf", "sections=None", "domain=(-2, 2.5)"]
    texts += ["flux=Greenberg(epsilon=0.2)", "ramps=[OnRamp(0, Schedule([0], [0.1]))]"]
    assert list(parse_settings(texts).values()) == [
        *(0.25, "both", "clf-cbf", None, [-2, 2.5]),
        *(Greenberg(0.2), [OnRamp(0, Schedule([0], [0.1]))]),
    ]


@pytest.mark.parametrize("text", ["cells", "cells=", "cells=print(1)", "cells=a.b", "u_star=1/0"])
def test_settings_are_never_run(text, capsys):
    with pytest.raises(ValueError, match=text.split("=")[0]):
        parse_settings([text])
    assert capsys.readouterr().out == ""
