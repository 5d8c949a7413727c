"""The settings that depend on the road. docs/training.md gives each rule's reason.

They follow from the scenario alone, and never from a clock, so a seed gives one policy.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters
from lwr_gym.roads.interface import to_action
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.scenario.lowering import lower_models

DERIVED = "derived"
_SURVEYED = 16  # episodes whose demands are looked at
_FIRST_SHARE = 0.8  # of a ramp's mean demand
_EXPLORATION = 0.3  # of the action's scale
_LARGEST_GROUP = 8
_SMALLEST_BATCH = 1000
# A run's length aims at this many microseconds of one core. The costs below are rough measurements.
_BUDGET, _SENSED_BUDGET = 70e6, 120e6
_FEWEST_STEPS = 384_000


def derive(scenario: Scenario, algo: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` with a value for each that is `DERIVED`. Later ones follow the earlier."""
    found = dict(settings)

    def settle(key: str, value: Any) -> Any:
        if found.get(key) == DERIVED:
            found[key] = _rounded(value)
        return found.get(key, value)

    first, scale = first_actions(scenario)
    settle("first_action", first)
    scale = np.full(len(scale), settle("action_scale", scale))
    settle("log_std_init", np.log(_EXPLORATION * scale))
    settle("action_noise", 0.2 * scale)
    breaks_down = scenario.objective == "time_spent" and any(b.drop for b in scenario.bottlenecks)
    settle("caution", (10.0 if algo == "apg" else 5.0) * breaks_down)
    settle("tightening", 0.003 * breaks_down)
    settle("episode_clip", 100.0 if breaks_down else 2.0)
    episode = scenario.steps
    if algo == "apg":
        affordable = _BUDGET / (12 + 0.03 * _cell_updates(scenario))
        settle("steps", int(max(1_920_000, min(600 * 16 * episode, affordable))))
    if "hold" not in found:
        return found

    # An agent that learned with a hold acts early without one. That matters most for a target.
    share = 1 / 6 if scenario.objective == "V" else 1 / 3
    hold = max(1, round(min(share * scenario.crossing_steps, episode / 60)))
    if found["n_steps"] != DERIVED and found["n_steps"] % episode:
        hold = _largest_divisor(math.gcd(found["n_steps"], episode), hold)
    hold = settle("hold", hold)
    steps = settle("steps", _affordable_steps(scenario, hold))
    size = _LARGEST_GROUP if found["group_size"] == DERIVED else found["group_size"]
    # Half the root of the run's episodes: a longer run gets both larger and more updates.
    roads = max(_LARGEST_GROUP, min(math.sqrt(steps / episode) / 2, 128))
    roads = settle("num_envs", size * max(1, round(roads / size)))
    settle("group_size", _largest_divisor(roads, _LARGEST_GROUP))
    short = hold * math.ceil(max(steps / roads, 100) / hold)
    samples = roads * math.ceil(settle("n_steps", min(episode, short)) / hold)
    settle("batch_size", max(2, samples // _largest_divisor(samples, samples // _SMALLEST_BATCH)))
    settle("gamma", 1 - 1 / max(10 * scenario.crossing_steps, episode / 3, 10))
    return found


@lru_cache(maxsize=2)  # a run asks when it is described, checked and begun
def first_actions(scenario: Scenario) -> tuple[Floats, Floats]:
    """For each control, a normalised action at which it acts, and the scale on which it does.

    A meter that is open wider than its demand changes nothing, so nothing can be learned there.
    """
    first, scale = np.zeros(len(scenario.controls)), np.ones(len(scenario.controls))
    meters, normalised = Meters(scenario, inlet=True), scenario.override(action_mode="normalized")
    if not meters:
        return first, scale
    rng, steps = np.random.default_rng(0), scenario.steps
    means, peaks = [], []
    for _ in range(_SURVEYED):
        signals = np.reshape(draw_episode(scenario, rng)[1], (1, -1, steps + scenario.preview))
        demands = meters.arrivals(signals[..., :steps])[0]
        means.append(demands.mean(axis=0))
        peaks.append(demands.max(axis=0))

    def letting_by(rates: Floats) -> Floats:
        densities = np.zeros(len(first))
        densities[meters.columns] = meters.densities(rates)
        return to_action(normalised, densities)[meters.columns]

    first[meters.columns] = letting_by(_FIRST_SHARE * np.mean(means, axis=0))
    scale[meters.columns] = np.maximum(letting_by(np.mean(peaks, axis=0)) + 1, 0.02)
    return first, scale


def _affordable_steps(scenario: Scenario, hold: int) -> int:
    if scenario.plant != "lwr":
        return _FEWEST_STEPS
    microseconds = 1.5 + 25 / hold + 0.012 * _cell_updates(scenario)
    if scenario.objective == "V":  # a target beyond the bound keeps the shield's rollouts long
        microseconds *= max(1, scenario.crossing_steps / 15)
    budget = _SENSED_BUDGET if scenario.sensed else _BUDGET
    return max(_FEWEST_STEPS, int(round(budget / microseconds, -5)))


def _cell_updates(scenario: Scenario) -> float:
    """The work of one step, over all the roads that stand for one. A junction counts as cells."""
    plant, _, fluxes = lower_models(scenario)
    one = plant.substeps * (plant.cells + 20 * len(plant.junctions))
    refine = scenario.uncertainty.refine if scenario.uncertainty else 1
    return one * (len(fluxes) + refine**2 / 8 if scenario.sensed else 1)


def _largest_divisor(number: int, most: int) -> int:
    return next(d for d in range(max(1, most), 0, -1) if number % d == 0)


def _rounded(value: Any) -> Any:
    """Six digits are easier to read, and the same on every machine."""
    if isinstance(value, np.ndarray):
        return [_rounded(entry) for entry in value.tolist()]
    return float(f"{value:.6g}") if isinstance(value, float) else value
