"""Choosing a bound under which an agent can do at least as well as the road does today."""

import math
from typing import NamedTuple

import numpy as np

from lwr_gym.envs.single import LWREnv
from lwr_gym.importing.report import Report
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.kernel import SPILLBACK_WEIGHT
from lwr_gym.shields.bound import choose_bound

_STEPS = 4  # from the lowest bound to one that open meters never reach
_FEW_VEHICLES = 20
_HEADROOM, _TOLERANCE, _LOOSE = 1.05, 1.01, 1.5


class Day(NamedTuple):
    """All the traffic, with open meters."""

    cost: float
    time_spent: float
    time_cost: float
    fullest: float  # the highest RMS density
    unfinished: float  # the vehicles that are still there at the end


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
    _report_day(today, report)
    report.assumed.append(
        f"The shield's bound is an RMS density of {bound:g} veh/km a lane, {reason}."
    )
    return _bounded(scenario, bound)


def _report_day(day: Day, report: Report) -> None:
    report.traffic.append(f"With open meters they spend {day.time_spent:,.0f} veh·h.")
    if round(day.time_cost) > round(day.time_spent):
        report.traffic.append(
            f"Their time cost, which show and evaluate print, is {day.time_cost:,.0f} veh·h: it "
            "adds a price for queues that outgrow their ramps."
        )
    if day.unfinished >= _FEW_VEHICLES:
        report.traffic.append(
            f"When the episode ends, {day.unfinished:,.0f} are still on the road or in its queues."
        )


def _rounded(density: float) -> float:
    return float(f"{density:.4g}")


def _bounded(scenario: Scenario, density: float) -> Scenario:
    return scenario.override(u_bar=density * math.sqrt(scenario.lane_length))


def _play(scenario: Scenario) -> Day:
    first, last = scenario.starts[0], scenario.starts[-1] + scenario.horizon
    whole = scenario.override(starts=[first], horizon=last - first, violation_weight=0.0)
    env, wide_open = LWREnv(scenario=whole), np.ones(len(scenario.controls), np.float32)
    env.reset(seed=0)
    cost, vehicles, spillback, margin = 0.0, 0.0, 0.0, math.inf
    for _ in range(whole.steps):
        _, reward, _, _, info = env.step(wide_open)
        cost, vehicles, margin = cost - reward, vehicles + info["vehicles"], min(margin, info["B"])
        spillback += info["spillback"]
    fullest = math.sqrt(max(scenario.u_bar**2 - margin, 0.0) / scenario.lane_length)
    spent, spilt = vehicles * scenario.control_interval, spillback * scenario.control_interval
    return Day(cost, spent, spent + SPILLBACK_WEIGHT * spilt, fullest, info["vehicles"])
