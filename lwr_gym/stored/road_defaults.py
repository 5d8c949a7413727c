"""What a scenario file may leave out because a planner cannot know it. Each choice is told."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lwr_gym import limits
from lwr_gym.flux import Flux
from lwr_gym.scenario.keywords import Keywords
from lwr_gym.stored.road_tables import Table
from lwr_gym.tables.units import HOUR

METERING_S = 30.0
# Of the time to cross the empty road: the 0.15 of the built-in tasks, whose road takes 2.
_CONTROL_SHARE = 0.075
_TARGET_SHARE = 0.8  # of the critical density
# A motorway's lane, in veh/km and km/h, as in LWR/Corridor-v0.
_JAM_DENSITY, _WAVE_SPEED = 120.0, 20.0
_CELL_KM, _NEARLY_KM, _FEWEST_CELLS = 0.5, 0.02, 8


def defaults(flux: Flux, length: float, cells: int) -> dict[str, Any]:
    """The keywords that need no mention, where they are not those of `Scenario`."""
    # The gains are the 0.5 and 1 of the paper's examples, whose road has length 2 and speed 1.
    rate = 2 * float(flux.derivative(0.0)) / length
    goal = {"u_star": _TARGET_SHARE * flux.critical_density, "alpha": 0.5 * rate, "beta": rate}
    return goal | {"initial": "ends", "sections": min(cells, 10)}


def control_seconds(flux: Flux, length: float) -> int:
    """Between two actions that steer a road to a target."""
    return max(1, round(_CONTROL_SHARE * HOUR * length / float(flux.derivative(0.0))))


def assume_flux(flux: Table, per_lane: bool, km: float) -> None:
    flux.assume("model", "triangular", "flux")
    if per_lane:
        flux.assume("jam_density", _JAM_DENSITY * km, "flux")
    elif "jam_density" not in flux:
        raise ValueError("the key jam_density is missing from [flux]. Give it, or road.lanes.")
    model = flux.get("model")[1]
    if model in ("newell", "triangular") and "capacity" not in flux:
        flux.assume("wave_speed", _WAVE_SPEED / km, "flux")
    if model == "greenberg":
        flux.assume("epsilon", flux.positive("jam_density") / 10, "flux")


def assume_cells(road: Table, shortest_link: float, km: float) -> None:
    digit = 10.0 ** (math.floor(math.log10(shortest_link)) - 2)
    longest = math.floor(shortest_link / digit + 1e-9) * digit  # told as it is, so not rounded up
    road.assume("cell_length", min(_CELL_KM / km, longest), "cell_length")


def assume_cell_count(road: Table, document: dict[str, Any], km: float) -> None:
    """Cells of a quarter to half a kilometre: the fewest that move the parts nearly least."""
    length = road.positive("length")
    fewest = max(_FEWEST_CELLS, math.ceil(length * km / _CELL_KM - 1e-9))
    if fewest > limits.MAX_CELLS:
        return
    counts = np.unique(np.linspace(fewest, 2 * fewest, 200).astype(int))
    moved = np.zeros(len(counts))
    for name, position in _positions(document):
        faces = position / length * counts
        # An on-ramp joins at the face before it.
        used = np.floor(faces + 1e-6) if name == "ramps" else np.round(faces)
        moved = np.maximum(moved, np.abs(faces - used) * length / counts)
    road.assume("cells", int(counts[np.argmax(moved <= moved.min() + _NEARLY_KM / km)]), "cells")


def _positions(document: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """Those of the parts on faces, with their tables' names. What is no number is refused later."""

    def listed(value: Any, kind: type) -> list[Any]:
        return [item for item in value if isinstance(item, kind)] if isinstance(value, list) else []

    found = [("lanes", row[0]) for row in listed(document["road"].get("lanes"), list) if row]
    for name in ("ramps", "off_ramps", "bottlenecks", "incidents", "speed_limits"):
        for part in listed(document.get(name), dict):
            found += [(name, part.get(key)) for key in ("position", "start", "end")]
    return ((name, x) for name, x in found if isinstance(x, int | float) and abs(x) < 1e30)


def assume_control(control: Table, grid: Keywords, demand: bool, meters: bool) -> None:
    """As `calibrate` writes it: for a corridor if there is a demand, and else for a stretch."""
    flux, length = grid.flux, grid.route_length
    if (demand or grid.links) and "objective" not in control and "target_density" not in control:
        control.assume("objective", "time_spent", "objective")
        if demand:
            control.assume("side", "none" if meters else "left", "side")
    if control.get("objective", "V")[1] == "V":
        control.assume("target_density", _TARGET_SHARE * flux.critical_density, "u_star")
        control.assume("interval_s", control_seconds(flux, length), "control_interval")
    control.assume("interval_s", METERING_S, "control_interval")
    # These two only stand in: it takes the plant to choose them.
    timed = control.get("objective", "V")[1] == "time_spent"
    unsaid = "bound_density" not in control and control.content.get("shield") != "predictive"
    chooses_shield = timed and unsaid and control.source.version >= 4
    control.assume("bound_density", flux.critical_density, "u_bar")
    if chooses_shield:
        control.assume("default_shield", "predictive", "default_shield")


def assume_ends(ends: Table, road: Table, grid: Keywords) -> None:
    if "series" not in ends and not grid.links:
        ends.assume("downstream", "free", "downstream")
    # Beside a demand, upstream is there to set the first state.
    idle = "demand" in ends and "upstream" in ends
    if grid.links or ("free" in ends.content.values() and not idle):
        road.assume("initial_density", 0, "initial")
