"""An agency's rules on random roads, and what they ask, from cumulative counts."""

from dataclasses import replace

import numpy as np

from lwr_gym import OnRamp, Schedule

NO_RULES = {"max_rate": None, "max_wait": None, "max_queue": None}


def with_rules(scenario, rng):
    """Every on-ramp gets a meter, and most get one rule or several. No wait is whole steps."""
    dt, lane = scenario.control_interval, scenario.flux.capacity

    def ruled(ramp):
        most = ramp.capacity or lane
        rules = {
            "max_rate": rng.uniform(ramp.min_rate, most),
            "max_wait": dt * rng.uniform(1, 7),
            "max_queue": dt * lane * rng.uniform(0, 3),
        }
        steady = isinstance(ramp.flow, Schedule) and rng.random() < 0.15
        flow = ramp.flow.values[0] if steady else ramp.flow
        kept = {rule: value for rule, value in rules.items() if rng.random() < 0.65}
        return replace(ramp, flow=flow, metered=True, **kept)

    return _changed(scenario, ruled)


def under(scenario, **rules):
    """With these rules on every meter."""
    return _changed(scenario, lambda ramp: replace(ramp, **rules) if ramp.metered else ramp)


def _changed(scenario, change):
    ramps = [change(ramp) if isinstance(ramp, OnRamp) else ramp for ramp in scenario.ramps]
    return scenario.override(ramps=ramps)


def arrivals(scenario, ramp, signals):
    """By road and step, from the scenario's varying signals by road, row and step."""
    names = [scenario.inputs[index].name for index in scenario.varying]
    if (name := f"ramps[{scenario.ramps.index(ramp)}]") in names:
        return signals[:, names.index(name), : scenario.steps]
    return np.full((len(signals), scenario.steps), ramp.flow)


def counts(scenario, ramp, flows):
    """By the end of each step of one episode: all who have come, and all who must have left."""
    times = np.arange(len(flows) + 1) * scenario.control_interval
    come = np.r_[0.0, np.cumsum(flows)] * scenario.control_interval
    due = np.zeros(len(times))
    if ramp.max_wait is not None:
        due = np.interp(times - ramp.max_wait, times, come)
    if ramp.max_queue is not None:
        due = np.maximum(due, come - ramp.max_queue)
    return come[1:], due[1:]
