"""Choosing a bound under which an agent can do at least as well as the road does today."""

import math
from typing import NamedTuple

import numpy as np

from lwr_gym.envs.single import LWREnv
from lwr_gym.importing.report import Report
from lwr_gym.scenario import Scenario
from lwr_gym.shields.bound import choose_bound

_STEPS = 4  # from the lowest bound to one that open meters never reach
_HEADROOM, _TOLERANCE, _LOOSE = 1.05, 1.01, 1.5


class Day(NamedTuple):
    """All the traffic, with open meters."""

    cost: float
    time_spent: float
    fullest: float  # the highest RMS density


def with_bound(scenario: Scenario, report: Report) -> Scenario:
    """A low bound keeps a jam off the road by backing the ramps up into the streets, and no agent
    makes up for that. So it is raised until the shield costs open meters nothing."""
    bound, critical = _rounded(choose_bound(scenario)), scenario.flux.critical_density
    reason = "the critical one"
    if bound > 1.001 * critical:
        reason = f"since shut meters cannot keep the critical {critical:.4g} if every peak lasts"
    today = _play(_bounded(scenario, bound))
    if today.fullest > bound:
        for step, raised in enumerate(np.geomspace(bound, _HEADROOM * today.fullest, _STEPS + 1)):
            shielded = _bounded(scenario, bound := _rounded(raised)).override(shield="predictive")
            if step == _STEPS or _play(shielded).cost <= _TOLERANCE * today.cost:
                break
            reason = f"above the critical {critical:.4g}, so that it costs open meters nothing"
    if bound > _LOOSE * today.fullest and bound > _LOOSE * critical:
        reason += f". It protects little: open meters reach {today.fullest:.3g}"
    report.traffic.append(f"With open meters they spend {today.time_spent:,.0f} veh·h.")
    report.assumed.append(
        f"The shield's bound is an RMS density of {bound:g} veh/km a lane, {reason}."
    )
    return _bounded(scenario, bound)


def _rounded(density: float) -> float:
    return float(f"{density:.4g}")


def _bounded(scenario: Scenario, density: float) -> Scenario:
    return scenario.override(u_bar=density * math.sqrt(scenario.lane_length))


def _play(scenario: Scenario) -> Day:
    first, last = scenario.starts[0], scenario.starts[-1] + scenario.horizon
    whole = scenario.override(starts=[first], horizon=last - first, violation_weight=0.0)
    env, wide_open = LWREnv(scenario=whole), np.ones(len(scenario.controls), np.float32)
    env.reset(seed=0)
    cost, vehicles, margin = 0.0, 0.0, math.inf
    for _ in range(whole.steps):
        _, reward, _, _, info = env.step(wide_open)
        cost, vehicles, margin = cost - reward, vehicles + info["vehicles"], min(margin, info["B"])
    fullest = math.sqrt(max(scenario.u_bar**2 - margin, 0.0) / scenario.lane_length)
    return Day(cost, vehicles * scenario.control_interval, fullest)
