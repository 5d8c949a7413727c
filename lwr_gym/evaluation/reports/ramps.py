"""The table by ramp: its plain values, and its cells as a reader sees them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.evaluation.episodes import Rollout
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import part_name
from lwr_gym.scenario.units import for_people, unit


class Figure(NamedTuple):
    heading: str
    quantity: str
    overall: Callable[..., Any] = np.mean  # of the episodes


FIGURES = {
    "vehicles": Figure("vehicles", "vehicles"),
    "mean_wait": Figure("mean\nwait", "time"),
    "longest_wait": Figure("longest\nwait", "time", np.max),
    "longest_queue": Figure("longest\nqueue", "vehicles", np.max),
    "time_over_storage": Figure("over\nstorage", "time"),
    "time_metered": Figure("meter\non", "time"),
}


def ramp_rows(run: Rollout) -> list[dict[str, Any]]:
    """One for each on-ramp with a queue. What a ramp cannot have is None."""
    measured, rows = run.by_ramp, []
    for column, ramp in enumerate(filter(None, run.scenario.queues) if measured else ()):
        own = {key: measured[key][..., column] for key in FIGURES}
        row: dict[str, Any] = {key: float(FIGURES[key].overall(own[key])) for key in own}
        if row["vehicles"]:  # each vehicle counts once, whichever episode it is in
            row["mean_wait"] = float(np.average(own["mean_wait"], weights=own["vehicles"]))
        row |= {"time_over_storage": None} if ramp.storage is None else {}
        row |= {} if ramp.metered else {"time_metered": None}
        rows.append({"ramp": part_name(run.scenario, ramp), **row})
    return rows


def ramp_units(scenario: Scenario) -> dict[str, str]:
    return {key: unit(scenario, own.quantity) for key, own in FIGURES.items() if scenario.units}


def ramp_headings(scenario: Scenario) -> list[str]:
    names = (for_people(scenario, own.quantity)[1] for own in FIGURES.values())
    return [
        own.heading + f"\n({name})" * (bool(name) and own.heading != "vehicles")
        for own, name in zip(FIGURES.values(), names, strict=True)
    ]


def ramp_cells(scenario: Scenario, row: dict[str, Any]) -> list[str]:
    return [
        "" if row[key] is None else tenths(scenario, row[key], own.quantity)
        for key, own in FIGURES.items()
    ]


def tenths(scenario: Scenario, value: float, quantity: str) -> str:
    """To a tenth of a minute, or a whole vehicle. Without units, no size is known to be small."""
    factor, name = for_people(scenario, quantity)
    value *= factor
    if name == "min":
        return f"{value:,.1f}"
    return f"{value:,.0f}" if name == "veh" or value >= 100 else f"{round(value, 9):.3g}"
