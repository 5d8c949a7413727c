"""The settings that depend on the road. docs/explanations/learning.md gives the reasons.

They follow from the scenario alone, and never from a clock, so a seed gives one policy.
"""

import math
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from lwr_gym.plant.kernel import Plant
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.lowering import lower, lower_models
from lwr_gym.text import significant
from lwr_gym.training.reach import first_actions

DERIVED = "derived"
_EXPLORATION = 0.3  # of the action's scale
_LARGEST_GROUP = 8
_SMALLEST_BATCH = 1000
# A run's length aims at this many microseconds of one core. The costs below are rough measurements.
_BUDGET, _LONG_BUDGET = 70e6, 120e6
_FEWEST_STEPS = 384_000


def replays_days(scenario: Scenario) -> bool:
    """Whether its episodes are cut from recorded traffic, and cost the time spent."""
    return len(scenario.starts) > 1 and scenario.objective == "time_spent"


def limits_queues(scenario: Scenario) -> bool:
    """Whether a max_wait or a max_queue can overrule a meter, and time spent is the cost."""
    return any(ramp._overruled for ramp in scenario.meters) and scenario.objective == "time_spent"


def wants_gradients(scenario: Scenario) -> bool:
    """PPO's noise hides what each meter does in the few hours that matter. And once it has left a
    meter overruled, no small change has any effect that would lead it back."""
    suited = replays_days(scenario) or limits_queues(scenario)
    ours = scenario.plant == "lwr" and not scenario._functions
    return suited and ours and not scenario.shield_penalty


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
    timed = scenario.objective == "time_spent"
    breaks_down = timed and bool(scenario.true_road.drop_ranges.any())
    # Holding back a link also delays those behind it, which hides the gain from a low price.
    caution = (10.0 if algo == "apg" else 5.0) * (4 if scenario.metered_links else 1)
    days = replays_days(scenario)
    # Where a ramp can hold only so many, the price has it filled too early. Without one, the
    # gradient needs longer to find the gain.
    scarce = algo == "apg" and limits_queues(scenario) and not (scenario.sensed or days)
    # Beside a user's reward, of whatever scale, no price is known to be small.
    settle("caution", caution * (breaks_down and not scarce and scenario.reward is None))
    # On a loop, the steep gradients of a near gridlock drown a slight pull. On recorded days, a
    # stronger one leaves queues through all the quiet hours.
    pull = (0.0005 if days else 0.003) * (not scenario.keeps_order)
    settle("tightening", timed * (0.03 if _has_loop(scenario) else pull))
    # On a few days, a steep gradient is more often chance than a lesson.
    settle("episode_clip", 100.0 if breaks_down and not days else 2.0)
    # Where a breakdown can hardly be seen coming, larger steps keep falling into one.
    settle("learning_rate", 0.006 if breaks_down and scenario.sensed else 0.015)
    # Metering is insurance, and by the mean alone an agent would pay too much for it on good roads.
    settle("harm", 5.0 * (breaks_down and scenario.true_road.spread._draws))
    # A whole preview, or the off-ramps' shares, tell the day, which an agent learns by heart.
    settle("foresight", min(scenario.preview, 1) if days else scenario.preview)
    settle("sees_shares", int(not days))
    settle("focus", 0.7 * days)
    settle("variation", 0.3 * days)
    episode = scenario.steps
    settle("memory", max(1, episode // 8) * (scenario.sensed and scenario.observe_readings))
    if algo == "apg":
        affordable = _LONG_BUDGET / (8 + 0.012 * _plant_work(_true_plant(scenario)))
        # Where each episode is another road or another day, there is more to learn.
        brief = timed and not (scenario.sensed or days or scarce)
        updates = min(max(50 * len(scenario.controls), 150), 600) if brief else 600
        steps = min(updates * 16 * episode, max(affordable, 1_920_000))
        settle("steps", int(max(steps, 720_000 if timed else 1_920_000)))
    if "hold" not in found:
        return found

    # An agent that learned with a hold acts early without one. That matters most for a target.
    # A sign takes minutes to build its queue, so it gains little from quick decisions.
    share = 1 / 6 if scenario.objective == "V" else 2 / 3 if scenario.signs else 1 / 3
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


def _has_loop(scenario: Scenario) -> bool:
    nodes = TopologicalSorter[str]()
    for link in scenario.links:
        nodes.add(link.end, link.start)
    try:
        nodes.prepare()
    except CycleError:
        return True
    return False


def _affordable_steps(scenario: Scenario, hold: int) -> int:
    if scenario.plant != "lwr":
        return _FEWEST_STEPS
    microseconds = 1.5 + 25 / hold + 0.012 * _cell_updates(scenario)
    if scenario.objective == "V":  # a target beyond the bound keeps the shield's rollouts long
        microseconds *= max(1, scenario.crossing_steps / 15)
    budget = _LONG_BUDGET if scenario.sensed else _BUDGET
    return max(_FEWEST_STEPS, int(round(budget / microseconds, -5)))


def _cell_updates(scenario: Scenario) -> float:
    """The work of one step, over all the roads that stand for one."""
    plant, _, fluxes = lower_models(scenario)
    one = _plant_work(plant)
    road = scenario.true_road
    refine = road.cells / scenario.cells * road.spread.refine
    return one * (len(fluxes) + refine**2 / 8 if scenario.sensed else 1)


def _plant_work(plant: Plant) -> int:
    """Of one step. A junction counts as cells."""
    return plant.substeps * (plant.cells + 20 * len(plant.junctions))


def _true_plant(scenario: Scenario) -> Plant:
    spread = scenario.true_road.spread
    return lower(scenario.true_road, spread.refine, 1 + spread.speed)[0]


def _largest_divisor(number: int, most: int) -> int:
    return next(d for d in range(max(1, most), 0, -1) if number % d == 0)


def _rounded(value: Any) -> Any:
    """Six digits are easier to read, and the same on every machine."""
    if isinstance(value, np.ndarray):
        return [_rounded(entry) for entry in value.tolist()]
    return significant(value, 6) if isinstance(value, float) else value
