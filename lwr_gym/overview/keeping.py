"""Whether the predictive shield can keep a road's bound, and which bound it could."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.pictures.sketch import stretches
from lwr_gym.scenario import Scenario, Uncertainty
from lwr_gym.scenario.entries import to_action
from lwr_gym.shields.shield_kernel import CORRECTED
from lwr_gym.shields.windows import keep_recoverable_starts

_CLOSE_ENOUGH = 1.02


def unsaved_starts(scenario: Scenario, seeds: Sequence[int]) -> int:
    """In how many of these episodes no first action passes the shield's test.

    In each of the others, its guarantee holds to the end, or until a surprise.
    """
    backup = np.tile(to_action(scenario, scenario.backup), (len(seeds), 1))
    keywords: dict[str, Any] = {"shield": "predictive", "status_codes": True}
    with closing(LWRVectorEnv(num_envs=len(seeds), scenario=scenario, **keywords)) as envs:
        envs.reset(seed=list(seeds))
        return int((envs.step(backup)[4]["shield_status"] > CORRECTED).sum())


def loses_all_starts(scenario: Scenario) -> bool:
    """Whether its file is refused, since the worst draw from each start cannot be kept safe."""
    try:
        keep_recoverable_starts(scenario)
    except ValueError:
        return True
    return False


def _widened(scenario: Scenario, factor: float) -> Scenario:
    barriers = [replace(barrier, u_bar=factor * barrier.u_bar) for barrier in scenario.barriers]
    return scenario.override(u_bar=factor * scenario.u_bar, barriers=barriers)


def needed_widening(scenario: Scenario, seeds: Sequence[int]) -> float | None:
    """About the least factor on every bound that saves all these starts, if there is one."""
    if scenario.shield_margin == 1:
        return None
    jam = scenario.flux.u_max * max(j for _, j in (scenario.uncertainty or Uncertainty())._models)
    tightest = min(stretch.bound for stretch in stretches(scenario))
    low, high = 1.0, _CLOSE_ENOUGH * jam / tightest / math.sqrt(1 - scenario.shield_margin)

    def fails(factor: float) -> bool:
        wider = _widened(scenario, factor)
        return loses_all_starts(wider) or unsaved_starts(wider, seeds) > 0

    if fails(high):
        return None
    while high > _CLOSE_ENOUGH * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if fails(middle) else (low, middle)
    return high
