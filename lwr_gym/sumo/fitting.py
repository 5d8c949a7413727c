"""Drivers that give a road's bottleneck its capacity and its drop, found by short runs and kept.

Two numbers are fitted. The headway `tau` sets the capacity, and a roughness from 0 to 1 the drop.
"""

import hashlib
import json
import math
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from importlib.metadata import version
from itertools import count
from pathlib import Path
from statistics import stdev
from typing import NamedTuple

import numpy as np

from lwr_gym import checks, extras
from lwr_gym.compiling import tell
from lwr_gym.files import json_bytes, write_atomically
from lwr_gym.scenario import Bottleneck, Scenario
from lwr_gym.scenario.drivers import FITTED
from lwr_gym.scenario.names import part_name
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import scaled_car
from lwr_gym.sumo.network import describe, steps_of
from lwr_gym.sumo.rig import Flows, Rig

_VERSION = 2  # of the cache. Raise it with any change to the search, the rig's run or the gates.
# From smooth to rough. Rough drivers dawdle, gather speed slowly, and push into short gaps.
_ROUGHNESS = {"sigma": (0.3, 0.9), "accel": (2.6, 1.2), "lcAssertive": (1.0, 2.2)}
# Drivers who leave a lane early jam before the bottleneck, which then loses nothing.
_FIXED = {"speedDev": 0.05, "lcKeepRight": 0.0, "lcStrategic": 0.5}
# Over the scaled car's headway: the first tau, and the longest step, which is also the least tau.
_FIRST_TAU, _STEP_SHARE = 0.88, 0.75
_LONGEST_STEP, _SHORTEST_TAU, _LONGEST_TAU = 1.0, 0.3, 5.0  # s
# Rough slopes will do, since each run corrects the last. The capacity's are of its logarithm.
_CAPACITY_BY_LOG_TAU, _CAPACITY_BY_ROUGHNESS, _DROP_BY_ROUGHNESS = -0.63, -0.06, 0.3
_SMOOTH_AT_A_DROP, _SMOOTH_AT_A_MERGE = 0.1, 0.37  # up to this roughness, a queue costs nothing
SEARCHES, CHECKS = 10, 6  # runs, each with a seed of its own
# Checks are added, as many again each time, while their drop is less certain than this.
_WIDEST_SCATTER, _MOST_CHECKS = 0.02, 24
_found: dict[str, list[float]] = {}  # which also serves where no folder can be written


class Fit(NamedTuple):
    neck: Bottleneck
    drivers: dict[str, float]
    target: Flows
    reached: Flows  # in runs that took no part in the search
    scatter: float  # half the 95% interval of their drop


def with_fitted_drivers(scenario: Scenario) -> Scenario:
    """With attributes in place of "fitted"."""
    if scenario.drivers != FITTED:
        return scenario
    return scenario.override(drivers=fit(scenario).drivers)


def rig_for(scenario: Scenario, faithful: bool = False) -> Rig:
    """Of the first bottleneck with the largest drop."""
    describe(scenario)  # which refuses a road that no drivers can take
    neck = max(scenario.bottlenecks, key=lambda each: each.drop)
    longest = min(_LONGEST_STEP, _STEP_SHARE * scaled_car(scenario).headway)
    step, _ = steps_of(scenario.control_interval * si_units(scenario.units)[1], longest)
    return Rig(scenario, neck, step, faithful)


def fit(scenario: Scenario) -> Fit:
    extras.require("sumo")
    quick, rig = rig_for(scenario), rig_for(scenario, faithful=True)
    asked = [_VERSION, version("libsumo"), version("eclipse-sumo"), quick.identity, rig.identity]
    key = hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:32]
    if key not in _found:
        headway, name = scaled_car(scenario).headway, part_name(scenario, rig.neck)
        _found[key] = _kept(key, partial(_search, quick, rig, headway, name))
    tau, roughness, *reached, scatter = _found[key]
    return Fit(rig.neck, _drivers(tau, roughness, rig.step), rig.target, Flows(*reached), scatter)


def _drivers(tau: float, roughness: float, step: float) -> dict[str, float]:
    rough = {name: round(a + roughness * (b - a), 3) for name, (a, b) in _ROUGHNESS.items()}
    return {"tau": round(tau, 3), **rough, **_FIXED, "step": step}


def _search(quick: Rig, rig: Rig, headway: float, name: str) -> list[float]:
    """Returns tau, the roughness, the flows that they reach on `rig`, and their drop's scatter.

    One run is noisy, so the corrections shrink from run to run, and the noise averages out. Runs
    of `rig` are slow, so it is searched only if the quick one may have misled.
    """
    from scipy.special import stdtrit  # slow to import

    target, step, seeds = rig.target, rig.step, count(1)
    tell(f"lwr-gym is fitting SUMO's drivers to {name!r}: {target}. The result is cached.")
    smooth = _SMOOTH_AT_A_MERGE if len(rig.shares) > 1 else _SMOOTH_AT_A_DROP
    shortest, runs = max(step, _SHORTEST_TAU), SEARCHES + CHECKS
    tau = min(max(_FIRST_TAU * headway, shortest), _LONGEST_TAU)
    roughness = min(smooth + target.drop / _DROP_BY_ROUGHNESS, 1.0)

    def measure(on: Rig) -> Flows:
        flows = on.measure(_drivers(tau, roughness, step), seed := next(seeds))
        tell(f"  run {seed} of {runs}: {flows}")
        return flows

    def correct(flows: Flows, gain: float) -> None:
        nonlocal tau, roughness
        rougher = gain * (target.drop - flows.drop) / _DROP_BY_ROUGHNESS
        rougher = min(max(rougher, -roughness), 1 - roughness)
        missing = gain * math.log(target.capacity / flows.capacity)
        tau *= math.exp((missing - rougher * _CAPACITY_BY_ROUGHNESS) / _CAPACITY_BY_LOG_TAU)
        tau = min(max(tau, shortest), _LONGEST_TAU)
        roughness = min(max(roughness + rougher, 0.0), 1.0)

    def search_and_check(on: Rig, earlier: int) -> tuple[Flows, float]:
        nonlocal runs
        for run in range(earlier + 1, earlier + SEARCHES + 1):
            correct(measure(on), min(1.0, 1.3 / run))
        checked, scatter = list[Flows](), math.inf
        while scatter > _WIDEST_SCATTER and len(checked) < _MOST_CHECKS:
            runs += CHECKS * bool(checked)
            checked += [measure(rig) for _ in range(CHECKS)]
            error = stdev(flows.drop for flows in checked) / math.sqrt(len(checked))
            scatter = float(stdtrit(len(checked) - 1, 0.975)) * error
        return Flows(*np.mean(checked, axis=0).tolist()), scatter

    reached, scatter = search_and_check(quick, 0)
    if reached.misses(target, scatter):
        tell(f"  The checks gave {reached}, so the search goes on.")
        runs += SEARCHES + CHECKS
        correct(reached, 1.0)
        reached, scatter = search_and_check(rig, 2)
    return [tau, roughness, *reached, scatter]


def _kept(key: str, search: Callable[[], list[float]]) -> list[float]:
    """Of processes that want the same fit, one searches, and the others wait and read."""
    from filelock import FileLock

    path = _folder() / f"{key}.json"
    if found := _read(path):
        return found
    with ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # no folder, or a file system without locks
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_suffix(".lock")))
        if found := _read(path):
            return found
        found = search()
        try:
            write_atomically(path, json_bytes(found))
        except OSError as error:
            tell(f"lwr-gym {error}, so each process fits anew. Name a folder in LWR_GYM_CACHE_DIR.")
    return found


def _folder() -> Path:
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("LWR_GYM_CACHE_DIR") or Path(caches, "lwr-gym"), "drivers")


def _read(path: Path) -> list[float] | None:
    """A damaged file is like none."""
    with suppress(OSError, TypeError, ValueError, RecursionError):
        tau, roughness, capacity, discharge, scatter = json.loads(path.read_bytes())
        return [
            checks.number("tau", tau, _SHORTEST_TAU, _LONGEST_TAU),
            checks.number("roughness", roughness, 0, 1),
            checks.positive("capacity", capacity),
            checks.number("discharge", discharge, 0, capacity),
            checks.number("scatter", scatter, 0, 1),
        ]
    return None
