"""Choosing the windows of a recorded road that the shield's guarantee covers."""

import numpy as np

from lwr_gym.plant.grid import state_size
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import worst_episode
from lwr_gym.scenario.kernel import margin
from lwr_gym.scenario.lowering import lower
from lwr_gym.shields.ceilings import find_ceilings, find_doom, reach
from lwr_gym.shields.rollout_kernel import ENDLESS, MARGIN, Lookout, Outlook, roll_out


def drops_starts(scenario: Scenario) -> bool:
    """A corridor keeps them all: its congested periods are the ones that matter."""
    return scenario.initial == "ends" and scenario.is_plain_road


def keep_recoverable_starts(scenario: Scenario) -> Scenario:
    """Drop the starts from which no policy is sure to keep B ≥ 0, whatever an episode draws."""
    if not drops_starts(scenario):
        return scenario
    plant, task = lower(scenario)
    u = np.zeros(state_size(plant))
    # The same starts are kept whatever the margin, so that scores stay comparable.
    ceilings = find_ceilings(scenario.override(shield_margin=0.0), plant, task, task.steps)
    lookout = Lookout(0.0, u.copy(), ceilings, find_doom(scenario, plant, task), reach(scenario))

    def recoverable(start: float) -> bool:
        u[1:-1], series = worst_episode(scenario, start)
        signals = np.array(series).reshape(len(series), scenario.steps + scenario.preview)
        outlook = Outlook(signals, 0, task.preview, 0, task.steps, scenario.backup)
        if margin(plant, task, u) < 0:
            return False
        return roll_out(plant, task, lookout, outlook, u, 0.0, ENDLESS)[0] >= MARGIN

    kept = {}
    for name in ("starts", "held_out_starts"):
        starts = getattr(scenario, name)
        kept[name] = [start for start in starts if recoverable(start)]
        if starts and not kept[name]:
            raise ValueError(
                f"no policy can keep B ≥ 0 from any of the {len(starts)} {name} of this road. "
                "Raise its bound (u_bar), or control the other side."
            )
    dropped = tuple(len(getattr(scenario, name)) - len(kept[name]) for name in kept)
    return scenario.override(**kept, dropped_starts=dropped)
