"""Which bounds the predictive shield can keep, in the worst traffic, and from which starts.

For a bound that is given and too tight, `needed_widening` tells what would do.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.jit import undispatched
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import Plant, run
from lwr_gym.roads.kernel import STATUS
from lwr_gym.roads.sensed import make_roads
from lwr_gym.scenario import Incident, Scenario
from lwr_gym.scenario.entries import to_action
from lwr_gym.scenario.episode import initial_bounds, worst_episode
from lwr_gym.scenario.kernel import margin
from lwr_gym.scenario.lowering import lower, lower_models
from lwr_gym.shields.ceilings import find_ceilings, find_doom, reach
from lwr_gym.shields.rollout_kernel import ENDLESS, MARGIN, Lookout, Outlook, roll_out
from lwr_gym.shields.shield_kernel import CORRECTED
from lwr_gym.text import significant

HEADROOM, _CLOSE_ENOUGH = 1.05, 1.02
_DAY = 24.0
_run = undispatched(run)


def with_bound(scenario: Scenario, density: float, **keywords: Any) -> Scenario:
    return scenario.override(u_bar=scenario.u_bar_for(density), **keywords)


def spared_share(scenario: Scenario) -> float:
    """Of ū², which `shield_margin` leaves to the traffic."""
    if scenario.shield_margin == 1:
        raise ValueError("no bound can be kept with control.shield_margin = 1. Lower it.")
    return 1 - scenario.shield_margin


def worst_case_bound(scenario: Scenario) -> float:
    """The critical density, unless shut meters cannot keep it. A road in hours, which drops the
    starts that break it, needs no more while it has one left."""
    critical = scenario.flux.critical_density
    if _drops_starts(scenario) and not loses_all_starts(
        with_bound(scenario, significant(critical))
    ):
        return critical
    return _attainable(scenario)


def unsaved_starts(scenario: Scenario, seeds: Sequence[int]) -> int:
    """In how many of these episodes no first action passes the shield's test.

    In each of the others, its guarantee holds to the end, or until a surprise.
    """
    backup = np.tile(to_action(scenario, scenario.backup), (len(seeds), 1))
    with closing(make_roads(scenario.override(shield="predictive"), len(seeds))) as roads:
        for road, seed in enumerate(seeds):
            roads.reset(road, np.random.default_rng(seed))
        return int((roads.step(backup)[1][:, STATUS] > CORRECTED).sum())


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
    jam = scenario.flux.u_max * max(j for _, j in scenario.spread._models)
    parts = scenario.bounded_stretches
    lanes = scenario.cover([(part.start, part.end) for part in parts]).weights.sum(axis=1)
    tightest = ([part.u_bar for part in parts] / np.sqrt(lanes * scenario.dx)).min()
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
            slowed[scenario.controls[-len(scenario.signs) :]] = [
                sign.lowest for sign in scenario.signs
            ]
            for given in (slowed, inputs):
                most = max(most, _highest_square(scenario, model, u, given, steps))
        for closures in _closures(scenario):
            u, closed = rest.copy(), inputs.copy()
            closed[list(closures)] = [incident.lanes for incident in closures.values()]
            longest = max(np.max(incident.duration) for incident in closures.values())
            lasting = min(math.ceil(longest / scenario.control_interval), steps)
            for phase in ((closed, lasting), (inputs, steps)):
                most = max(most, _highest_square(scenario, model, u, *phase))
    needed = HEADROOM * math.sqrt(most / spared_share(scenario))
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
        if cells.tobytes() == before and not plant.ruled:  # a queue may yet force a meter open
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


def _drops_starts(scenario: Scenario) -> bool:
    """A corridor keeps them all: its congested periods are the ones that matter."""
    return scenario.initial == "ends" and scenario.is_plain_road


def keep_recoverable_starts(scenario: Scenario) -> Scenario:
    """Drop the starts from which no policy is sure to keep B ≥ 0, whatever an episode draws."""
    if not _drops_starts(scenario):
        return scenario
    plant, task = lower(scenario)
    u = np.zeros(state_size(plant))
    # The same starts are kept whatever the margin, so that scores stay comparable.
    ceilings = find_ceilings(scenario.override(shield_margin=0.0), plant, task, task.steps)
    lookout = Lookout(0.0, u.copy(), ceilings, find_doom(scenario, plant, task), reach(scenario))

    roll, spare = undispatched(roll_out), undispatched(margin)

    def recoverable(start: float) -> bool:
        u[1:-1], series = worst_episode(scenario, start)
        signals = np.array(series).reshape(len(series), scenario.steps + scenario.preview)
        outlook = Outlook(signals, 0, task.preview, 0, task.steps, scenario.backup)
        if spare(plant, task, u) < 0:
            return False
        return bool(roll(plant, task, lookout, outlook, None, u, 0.0, ENDLESS)[0] >= MARGIN)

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
