"""The roads that `stress` plays. Each differs from the user's in one respect."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.control.same_flow import Carrying
from lwr_gym.flux.stretched import Stretched
from lwr_gym.scenario import OnRamp, Peak, Pulses, Scenario, Schedule, Sensors
from lwr_gym.scenario.units import amount, for_people
from lwr_gym.shields.belief import sensors_of
from lwr_gym.text import counted, rough

NOMINAL = "nominal"
DROP_SHARES = {NOMINAL: 1.0, "half the drop": 0.5, "no drop": 0.0}
CAPACITY, _DEMAND = 0.05, 0.1
_ERROR = 0.1  # of the critical density
_DELAY = 1 / 6  # of the time that crossing the road takes
_FORESEEN = "as the preview and shield know"


class Change(NamedTuple):
    text: str
    keywords: dict[str, Any]  # to override the user's scenario with


class Inapplicable(ValueError):
    """The road lacks what a case would change."""


def _truth(scenario: Scenario, **changes: Any) -> dict[str, Any]:
    """On top of the user's own truth, and with all that its episodes draw."""
    drawn = {"uncertainty": scenario.true_road.uncertainty}
    return {"truth": {**(scenario.truth or {}), **drawn, **changes}}


def _own_plant(scenario: Scenario) -> Scenario:
    if scenario.plant != "lwr":
        raise Inapplicable("they need plant='lwr', since another simulator has traffic of its own")
    return scenario.true_road


def _mapped(signal: Any, function: Callable[[Any], Any]) -> Any:
    """With that function of each level. It draws the same chances as before."""

    def own(levels: Any) -> Any:
        return np.asarray(function(np.asarray(levels))).tolist()

    if isinstance(signal, Schedule):
        values = own(signal.values)
        return Schedule(signal.times, values, max(own(signal.upper_bound), *values))
    if isinstance(signal, Peak | Pulses):
        return replace(signal, base=own(signal.base), level=tuple(sorted(own(signal.level))))
    return own(signal) if isinstance(signal, float) else signal


def _open_ends(road: Scenario) -> list[str]:
    """The keywords of those boundary densities that act."""
    acting = {"upstream": road.demand is None and 0 not in road.controlled}
    acting["downstream"] = 1 not in road.controlled
    return [end for end in acting if acting[end] and not road.links]


def _finer_cells(scenario: Scenario) -> Change:
    """`refine` keeps each part on its face, where more `cells` would move it."""
    spread = _own_plant(scenario).spread
    times = 4 if spread.refine == 1 else 2
    finer = replace(spread, refine=times * spread.refine)
    return Change(f"each cell split into {times}", _truth(scenario, uncertainty=finer))


def with_capacity(scenario: Scenario, factor: float) -> Change:
    road = _own_plant(scenario)
    flux = Stretched(road.flux, factor)
    keep = partial(_mapped, function=Carrying(road.flux, flux))
    changes = {end: keep(getattr(road, end)) for end in _open_ends(road)}
    if any(link.downstream is not None for link in road.links):
        changes["links"] = [replace(link, downstream=keep(link.downstream)) for link in road.links]
    text = f"each lane's capacity {_by(factor)}, at the same speeds"
    return Change(text, _truth(scenario, flux=flux, **changes))


def with_drops(scenario: Scenario, share: float) -> Change:
    road = _own_plant(scenario)
    if not road.drop_ranges.any():
        raise Inapplicable("no bottleneck has a drop")
    changes: dict[str, Any] = {}
    changes["bottlenecks"] = [replace(neck, drop=share * neck.drop) for neck in road.bottlenecks]
    if road.spread.drop is not None:
        changes["uncertainty"] = replace(road.spread, drop=(share * road.drop_ranges).tolist())
    text = f"each bottleneck loses {f'{share:g} times as much' if share else 'nothing'} in a jam"
    return Change(text, _truth(scenario, **changes))


def mapped_arrivals(road: Scenario, function: Callable[[Any], Any]) -> dict[str, Any]:
    """The keywords that hold arriving flows, with that function of each. It may be given None."""
    ramps = (replace(r, flow=function(r.flow)) if isinstance(r, OnRamp) else r for r in road.ramps)
    links = (replace(link, demand=function(link.demand)) for link in road.links)
    return {"demand": function(road.demand), "ramps": tuple(ramps), "links": tuple(links)}


def scaled_demands(road: Scenario, factor: float) -> dict[str, Any]:
    """The keywords that hold arrivals, with so many times the vehicles."""
    changes = mapped_arrivals(road, partial(_mapped, function=lambda flows: factor * flows))
    if "upstream" in _open_ends(road):
        flux, denser = road.flux, Carrying(road.flux, road.flux, factor)
        # A jam before the inlet sends all that the road takes, whatever arrives behind it.
        changes["upstream"] = _mapped(
            road.upstream, lambda u: np.where(u < flux.critical_density, denser(u), u)
        )
    return {key: value for key, value in changes.items() if value != getattr(road, key)}


def _with_demand(scenario: Scenario, factor: float, foreseen: bool = True) -> Change:
    if not (changes := scaled_demands(scenario.true_road, factor)):
        raise Inapplicable("no traffic arrives but what the policy lets in")
    text = f"all arrivals {_by(factor)}"
    if not foreseen:
        text += ", unknown to the preview and shield"
        return Change(text, _truth(scenario, **changes))
    keywords = scaled_demands(scenario, factor) | (
        _truth(scenario, **changes) if scenario.truth else {}
    )
    return Change(f"{text}, {_FORESEEN}", keywords)


def _jams(road: Scenario) -> dict[str, Any]:
    """The keywords that hold a jam beyond an exit, with one that lets fewer vehicles leave."""
    flux, slower = road.flux, Carrying(road.flux, road.flux, 1 - _DEMAND)
    worse = partial(_mapped, function=lambda u: np.where(u > flux.critical_density, slower(u), u))
    links = (replace(link, downstream=worse(link.downstream)) for link in road.links)
    changes = {"links": tuple(links)}
    if "downstream" in _open_ends(road):
        changes["downstream"] = worse(road.downstream)
    return {key: value for key, value in changes.items() if value != getattr(road, key)}


def _heavier_jams(scenario: Scenario) -> Change | None:
    if not (changes := _jams(scenario.true_road)):
        return None
    keywords = _jams(scenario) | (_truth(scenario, **changes) if scenario.truth else {})
    return Change(f"jams beyond an exit let {_DEMAND:.0%} less leave, {_FORESEEN}", keywords)


def _reads_exactly(scenario: Scenario) -> bool:
    """Whether its policies were made for the densities themselves, and not for an estimate."""
    return sensors_of(scenario) == Sensors()


def _with_sensors(scenario: Scenario, text: str, **more: Any) -> Change:
    """An exact model's estimate needs no readings, and would hide their faults from the policy."""
    own = sensors_of(scenario)
    keywords: dict[str, Any] = {"observe_readings": True} if _reads_exactly(scenario) else {}
    worse = replace(own, **{key: getattr(own, key) + value for key, value in more.items()})
    return Change(text, keywords | {"sensors": worse})


def _noisy_readings(scenario: Scenario) -> Change:
    error = _ERROR * scenario.flux.critical_density
    text = f"each density off by up to {amount(scenario, error, 'density')}"
    return _with_sensors(scenario, text + " more" * bool(sensors_of(scenario).error), error=error)


def _late_readings(scenario: Scenario) -> Change:
    steps = max(2, round(_DELAY * scenario.crossing_steps))
    text = f"densities and queues {counted(steps, 'step')} "
    text += "later" if sensors_of(scenario).delay else "late"
    factor, name = for_people(scenario, "time")
    text += f" ({rough(steps * scenario.control_interval * factor)} {name})" * bool(name)
    return _with_sensors(scenario, text, delay=steps)


def with_cars(scenario: Scenario) -> Change:
    if scenario.plant == "sumo":
        raise Inapplicable("every case here has cars")
    keywords: dict[str, Any] = {"plant": "sumo", "sensors": sensors_of(scenario)}
    text = "cars in place of the fluid, with SUMO's default drivers"
    if scenario.true_road.bottlenecks:
        keywords["drivers"] = "fitted"
        text = "cars in place of the fluid, with drivers fitted to the capacity and the drop"
    if scenario.uncertainty or scenario.true_road.uncertainty:
        keywords["uncertainty"], text = None, f"{text}, and without the uncertainty"
        keywords |= _truth(scenario, uncertainty=None) if scenario.truth else {}
    return Change(text, keywords)


def _by(factor: float) -> str:
    return f"{abs(factor - 1):.0%} {'lower' if factor < 1 else 'higher'}"


# One that few roads have gives None on the others, so that nobody is told of it in vain.
CASES: dict[str, Callable[[Scenario], Change | None]] = {
    NOMINAL: lambda scenario: Change("the road as you gave it", {}),
    "finer cells": _finer_cells,
    "less capacity": partial(with_capacity, factor=1 - CAPACITY),
    "more capacity": partial(with_capacity, factor=1 + CAPACITY),
    **{name: partial(with_drops, share=part) for name, part in DROP_SHARES.items() if part < 1},
    "less demand": partial(_with_demand, factor=1 - _DEMAND),
    "more demand": partial(_with_demand, factor=1 + _DEMAND),
    "unforeseen demand": partial(_with_demand, factor=1 + _DEMAND, foreseen=False),
    "heavier jams": _heavier_jams,
    "noisy readings": _noisy_readings,
    "late readings": _late_readings,
}
