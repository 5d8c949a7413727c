"""Choosing the bound of a road, in hours, whose user has given none."""

import math
from typing import Any

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.jit import undispatched
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import Plant, run
from lwr_gym.scenario import Incident, Scenario
from lwr_gym.scenario.episode import initial_bounds
from lwr_gym.scenario.lowering import lower_models
from lwr_gym.scenario.notes import assumption
from lwr_gym.shields.windows import drops_starts, keep_recoverable_starts

_HEADROOM = 1.05
_NEAR_JAM = 0.7
_DAY = 24.0
_run = undispatched(run)


def choose_bound(scenario: Scenario) -> float:
    """The highest safe root-mean-square density: the critical one, unless shut meters cannot keep
    it. A road that drops the starts which break it needs no more."""
    return scenario.flux.critical_density if drops_starts(scenario) else _attainable(scenario)


def with_chosen_bound(scenario: Scenario) -> Scenario:
    """A scenario file's road, which has the critical density if the file gives no bound."""
    if "u_bar" not in dict(scenario.assumed):
        return scenario
    density = choose_bound(scenario)
    try:
        keep_recoverable_starts(scenario)
    except ValueError:  # it would have no start left
        density = _attainable(scenario)
    critical = scenario.flux.critical_density
    limit = (
        "shut meters and the lowest limits cannot keep"
        if scenario.signs
        else "shut meters cannot keep"
    )
    bound, line = assumption("control.bound_density", density)
    line += (
        f" ({limit} the critical density, {critical:.4g}, in the worst traffic)"
        if density > critical
        else " (the critical density)"
    )
    if density > _NEAR_JAM * scenario.flux.u_max:
        line += f" (near the jam density, {scenario.flux.u_max:.4g}, so it protects little)"
    assumed = [(key, line if key == "u_bar" else old) for key, old in scenario.assumed]
    return scenario.override(u_bar=bound * math.sqrt(scenario.lane_length), assumed=assumed)


def _attainable(scenario: Scenario) -> float:
    """Past its preview the shield reckons with the highest demand and the worst jam at the exit,
    for ever. Under a bound that those break, it would never open a meter. Nor would it let a sign
    store vehicles, unless the bound has room for the queue behind its lowest limit."""
    plant, task, fluxes = lower_models(scenario)
    steps = math.ceil(max(_DAY, scenario.horizon) / scenario.control_interval)
    limits.check_work(
        len(fluxes) * (3 + 2 * len(_closures(scenario))) * steps * scenario.cells * plant.substeps,
        "the cells and the incidents of this road",
        "to choose a bound",
        remedy="Give control.bound_density.",
    )
    inputs = task.bounds.copy()
    inputs[scenario.controls] = scenario.backup
    first, most = _fullest_start(scenario), 0.0
    for flux in fluxes:
        model, rest = plant._replace(flux=flux), np.zeros(state_size(plant))
        rest[1 : scenario.cells + 1] = first
        most = max(most, _highest_square(scenario, model, rest, inputs, steps))
        if scenario.signs:
            u, slowed = rest.copy(), inputs.copy()
            slowed[-len(scenario.signs) :] = [sign.lowest for sign in scenario.signs]
            for given in (slowed, inputs):
                most = max(most, _highest_square(scenario, model, u, given, steps))
        for closures in _closures(scenario):
            u, closed = rest.copy(), inputs.copy()
            closed[list(closures)] = [incident.lanes for incident in closures.values()]
            longest = max(np.max(incident.duration) for incident in closures.values())
            lasting = min(math.ceil(longest / scenario.control_interval), steps)
            for phase in ((closed, lasting), (inputs, steps)):
                most = max(most, _highest_square(scenario, model, u, *phase))
    if scenario.shield_margin == 1:
        raise ValueError("no bound can be kept with control.shield_margin = 1. Lower it.")
    needed = _HEADROOM * math.sqrt(most / (1 - scenario.shield_margin))
    return max(needed, scenario.flux.critical_density)


def _highest_square(
    scenario: Scenario, plant: Plant, u: Floats, inputs: Floats, steps: int
) -> float:
    """The highest mean square density while `u` advances, as the shield's road above the truth."""
    cells, empty = u[1 : scenario.cells + 1], np.zeros_like(u)
    weights = scenario.cell_lanes / scenario.cell_lanes.sum()
    most = weights @ cells**2
    for _ in range(steps):
        before = cells.tobytes()
        _run(plant, u, inputs, empty, plant.substeps)
        if cells.tobytes() == before:
            break
        most = max(most, weights @ cells**2)
    return float(most)


def _closures(scenario: Scenario) -> list[dict[int, Incident]]:
    """The announced incidents by their input: each alone, and all at once."""
    signals = enumerate(scenario.signals.values())
    known = {index: s for index, s in signals if isinstance(s, Incident) and s.announced}
    return [{index: known[index]} for index in known] + [known] * (len(known) > 1)


def _fullest_start(scenario: Scenario) -> Floats:
    if scenario.initial != "ends":
        return initial_bounds(scenario)[1]
    starts = np.array([*scenario.starts, *scenario.held_out_starts])
    ends: list[Any] = [scenario.upstream, scenario.downstream]
    highest = [
        end if isinstance(end, float) else end._highest(starts, scenario.control_interval, 1).max()
        for end in ends
    ]
    return np.interp(scenario.centres, scenario.domain, highest)
