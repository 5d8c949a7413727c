"""Too much work and numbers that overflow are refused by name, and what is short of that runs."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym import OnRamp, Peak, Pulses, SafetyFilter, Schedule, Sensors, Uncertainty, Wave, limits
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Greenberg, Greenshields, Newell, Triangular
from lwr_gym.roads.adjoint import DifferentiableRoads
from lwr_gym.scenario.work import check_look_ahead, check_step
from lwr_gym.shields.ceilings import reach
from lwr_gym.stored.values import from_json, to_json
from lwr_gym.sumo.network import describe

RAMP, CORRIDOR, SUMO = "LWR/Ramp-v0", "LWR/Corridor-v0", "LWR/SumoJam-v0"
SHIELDED = {"shield": "predictive"}


@pytest.mark.parametrize(
    ("task", "keywords", "named"),
    [
        (RAMP, SHIELDED | {"cells": 20_000}, "cells=20,000"),
        (RAMP, SHIELDED | {"control_interval": 1e-7, "horizon": 1e-5}, "control_interval=1e-07"),
        (RAMP, SHIELDED | {"flux": Greenshields(1e-9)}, "steps ahead"),
        (RAMP, SHIELDED | {"cells": 5000, "uncertainty": Uncertainty(0.1, 0.1, 1, True)}, "25 fl"),
        (RAMP, {"cells": 10**6}, "cells and control_interval"),
        (RAMP, {"cells": 10**5, "num_envs": 1000}, "num_envs"),
        (RAMP, {"cells": 1000, "uncertainty": Uncertainty(refine=1000)}, "refine"),
        (RAMP, {"cells": 10**4, "sensors": Sensors(sections=2, delay=5000)}, "delay"),
        (SUMO, {"lanes": 1000}, "1,000 lanes"),
        (SUMO, {"flux": Triangular(87, 133_000, 24.5)}, "lanes, which the capacity of this flux"),
        (SUMO, {"domain": (0, 20_000)}, "domain"),
        (SUMO, {"control_interval": 100, "horizon": 100}, "control_interval"),
    ],
)
@pytest.mark.filterwarnings("ignore:u_bar bounds")
def test_too_much_work_is_refused_by_name(task, keywords, named):
    with pytest.raises(ValueError, match=f"{named}.*limit"):
        gym.make_vec(task, **keywords)
    scenario = make_scenario(task, **{k: v for k, v in keywords.items() if k != "num_envs"})
    assert from_json(to_json(scenario)) == scenario  # a stored run of it still opens


def test_the_filter_the_gradient_and_the_bound_have_limits_too():
    for task in (RAMP, CORRIDOR):
        with pytest.raises(ValueError, match="control_interval=1e-07"):
            SafetyFilter(task, control_interval=1e-7)
    with pytest.raises(ValueError, match="cells and control_interval"):
        SafetyFilter(RAMP, "cbf", cells=10**6)
    with pytest.raises(ValueError, match="gradient's cells"):
        DifferentiableRoads(make_scenario(RAMP, cells=100_000), 1)
    with pytest.raises(ValueError, match=r"lower bound's cells.*iterations"):
        lwr_gym.lower_bound(cells=4000, initial=10, control_interval=1e-5, horizon=5e-5)


def test_the_manuals_largest_roads_pass():
    for keywords in ({"cells": 17_000}, {"control_interval": 3e-6}):
        scenario = make_scenario(RAMP, **keywords)
        check_look_ahead(scenario, reach(scenario))
    check_step(make_scenario(RAMP, cells=480_000), 1)
    assert DifferentiableRoads(make_scenario(RAMP, cells=54_000), 1).size == 54_002
    assert describe(make_scenario(SUMO, lanes=128, u_bar=1))["lanes"] == 128


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        *(("demand", d) for d in (1e308, Peak(0, 1e31, 0, 1, 1), Schedule([0], [1], 1e200))),
        *(("ramps", [OnRamp(0, flow)]) for flow in (1e308, Pulses((0, 1e308)))),
        *(("lanes", lanes) for lanes in (1e308, 1e-308)),
        *(("domain", (0, end)) for end in (1e308, 1e-308)),
        *(("flux", f) for f in (Greenshields(1, 1e308), Greenshields(1e-308), Greenberg(1e30))),
        *(("flux", f) for f in (Triangular(1, 1, 1e308), Triangular(1, 1, 1e-308))),
        ("flux", Newell(1, 1, 1e-30)),
        ("initial", Wave(0.2, 0.1, wavelength=1e-308)),
        ("initial", Wave(0.2, 0.1, phase=(-1e308, 1e308))),
        ("violation_weight", 1e308),
        ("shield_penalty", 1e308),
    ],
)
def test_a_magnitude_that_could_overflow_is_refused_by_name(keyword, value):
    with pytest.raises(ValueError, match=f"{keyword}.* must"):
        make_scenario(RAMP, **{keyword: value})


def test_every_mixture_of_the_extremes_allowed_gives_finite_numbers():
    ends, most, ran = (2 * limits.SMALLEST, limits.LARGEST / 2), limits.LARGEST, 0
    for u_max, capacity, length, lanes, u_bar, objective in itertools.product(
        ends, ends, ends, ends, (1e-50, 1e50), ("V", "time_spent")
    ):
        speed = float(np.clip(4 * capacity / u_max, *ends))
        interval = float(np.clip(length / speed, *ends))
        if interval * speed > 10 * length:  # too many substeps
            continue
        scenario = lwr_gym.Scenario(
            flux=Greenshields(speed, u_max),
            domain=(0, length),
            cells=4,
            lanes=lanes,
            ramps=[OnRamp(length / 2, most, metered=True, storage=1e308, capacity=1e308)],
            demand=most,
            initial=u_max,
            upstream=0.0,
            control_interval=interval,
            horizon=3 * interval,
            objective=objective,
            u_star=0.0,
            u_bar=u_bar,
            violation_weight=most,
        )
        env, ran = gym.make("LWR/Road-v0", scenario=scenario).unwrapped, ran + 1
        env.reset(seed=0)
        for _ in range(3):
            seen, reward, _, _, info = env.step([1.0, 1.0])
            del info["shield_status"]
            assert np.isfinite(np.hstack([seen, reward, *info.values()])).all(), scenario
    assert ran >= 48
