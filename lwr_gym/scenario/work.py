"""Refusing a scenario whose compiled calls, which Ctrl-C cannot stop, would seem to hang.

It is done where the work begins, and not in `Scenario`: a road too fine for the shield still runs
without it, and a stored one still opens.
"""

import math

from lwr_gym import limits
from lwr_gym.scenario.description import Scenario

# MPC and the forecast shield look this many crossings at free-flow speed ahead.
CROSSINGS = 3
# Beside its substeps, a control step of a rollout costs about this many more,
_OVERHEAD = 3
# and a road with fewer cells than this is no quicker.
_FEWEST_CELLS = 100


def _views(scenario: Scenario) -> int:
    """With a faulty sensor, the shield does its work once for each sensor."""
    sensors = scenario.sensors
    if sensors is None or not sensors.faulty:
        return 1
    count = len(sensors.positions or ()) or sensors.sections or scenario.cells
    return count + len(scenario.queues)


def check_step(scenario: Scenario, count: int) -> None:
    """One control step of `count` roads, without the shield."""
    road, keywords = scenario.true_road, "cells and control_interval"
    work = road.cells * road.spread.refine * road.substeps(road.spread.refine)
    if scenario.sensed:  # two roads for each model, from the step of the last reading
        steps = max(scenario.sensors.delay if scenario.sensors else 0, 1)
        pairs = len(scenario.spread._models) * _views(scenario)
        work += 2 * pairs * steps * scenario.cells * scenario.substeps()
        keywords = "cells, control_interval, the uncertainty's refine and the sensors' delay"
        keywords += " and number, with faulty," * (_views(scenario) > 1)
    limits.check_work(work, keywords, "in each step of a road")
    limits.check_work(count * work, f"num_envs, {keywords}", "in each step", limits.MAX_BATCH_WORK)


def check_filter(scenario: Scenario) -> None:
    """With junctions, the search of "cbf" keeps 1 kB for each control on the stack."""
    if (count := len(scenario.controls)) > limits.MAX_FILTERED:
        raise ValueError(
            f"shield='cbf' takes at most {limits.MAX_FILTERED:,} controls, and this road has "
            f"{count:,}. Meter fewer ramps and links, or use shield='predictive'."
        )


def look_ahead_steps(scenario: Scenario, crossings: float = CROSSINGS) -> int:
    return math.ceil(crossings * scenario.crossing_steps - 1e-9)


def check_look_ahead(scenario: Scenario, steps: int) -> None:
    """A rollout of so many control steps, for each flux that the shield reckons with."""
    models, views = len(scenario.spread._models), _views(scenario)
    name = "forecast" if scenario.shield == "forecast" else "predictive"
    if name == "forecast":
        models = views = 1
    each = max(scenario.cells, _FEWEST_CELLS) * (scenario.substeps() + _OVERHEAD)
    limits.check_work(
        models * views * steps * each,
        f"cells={scenario.cells:,} and control_interval={scenario.control_interval:g}",
        f"for the {name} shield to look {steps:,} steps ahead"
        + f" on each of the uncertainty's {models} fluxes" * (models > 1)
        + f", without each of {views:,} sensors that may be faulty" * (views > 1),
        remedy="Lower cells, or raise control_interval. It is in the scenario's unit of time.",
    )
