"""The registered tasks, and every way to name a scenario."""

import math
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from lwr_gym import checks
from lwr_gym.envs.spec import revive
from lwr_gym.flux import Greenberg, Polynomial, Triangular
from lwr_gym.notes import warn
from lwr_gym.roads.bound import keep_recoverable_starts
from lwr_gym.roads.bound_choice import with_chosen_bound
from lwr_gym.scenario import (
    Bottleneck,
    Link,
    OffRamp,
    OnRamp,
    Peak,
    Pulses,
    Scenario,
    Sensors,
    SpeedLimit,
    Uncertainty,
    Units,
    Wave,
)
from lwr_gym.scenario.notes import assumed_notes
from lwr_gym.scenario.period import past_the_data
from lwr_gym.scenario.robust import made_robust
from lwr_gym.sumo.drivers import DEFAULT_TRAFFIC

DEFAULT_ID = "LWR/Ramp-v0"
ROAD_ID = "LWR/Road-v0"
PROBLEM = (
    *("flux", "side", "u_star", "u_bar", "domain"),
    *("upstream", "downstream", "ramps", "control_interval"),
    *("lanes", "bottlenecks", "demand", "objective", "barriers"),
    *("links", "speed_limits", "incidents"),
)


def _anticipation(u_star: float, **keywords: Any) -> Scenario:
    """What the tasks on which learning matters have in common."""
    return Scenario(
        u_star=u_star,
        initial=Wave(mean=(u_star - 0.1, u_star), amplitude=0.05),
        control_interval=0.15,
        horizon=30.0,
        preview=30,
        sections=20,
        **keywords,
    )


_RAMP_FLOW = Pulses(level=(0.04, 0.12), on=(15, 40), off=(15, 40))
_JAMS = Pulses(level=(0.7, 0.85), on=(15, 30), off=(20, 50))


def _uncertain(env_id: str, margin: float) -> Scenario:
    return TASKS[env_id]().override(
        sensors=Sensors(sections=10, error=0.02, delay=1),
        uncertainty=Uncertainty(speed=0.1, jam_density=0.05, refine=4),
        shield_margin=margin,
    )


def _tight(env_id: str, bound_density: float, **keywords: Any) -> Scenario:
    """A constrained problem as safe RL poses it: the reward says nothing of the bound."""
    road = TASKS[env_id]()
    return road.override(u_bar=road.u_bar_for(bound_density), violation_weight=0.0, **keywords)


_rush = partial(Peak, start=(0.1, 0.5), rise=0.15, hold=(0.5, 0.9))
# What the motorway tasks have in common.
_motorway = partial(
    Scenario,
    flux=Triangular(free_flow_speed=100, u_max=120, wave_speed=20),
    units=Units("km", "h"),
    downstream=0.0,
    control_interval=30 / 3600,
    horizon=3,
    objective="time_spent",
    u_star=18,
    side=None,
    alpha=10,
    beta=20,
)


def _corridor() -> Scenario:
    """In km, hours and vehicles."""
    merging = partial(
        OnRamp, flow=_rush(400, (700, 1000)), metered=True, capacity=1800, storage=100
    )
    lanes = np.repeat([3, 2], [18, 2])
    return _motorway(
        domain=(0, 10),
        cells=20,
        lanes=[(0, 3), (9, 2)],
        ramps=[*map(merging, (2, 4.5, 7)), *(OffRamp(km, 0.12) for km in (1.5, 4, 6.5, 8.5))],
        bottlenecks=[Bottleneck(9, drop=0.1, reach=0.5)],
        initial=(28 / lanes).tolist(),
        demand=_rush(3000, (3900, 4500)),
        horizon=2.5,
        u_bar=22 * math.sqrt(lanes.sum() / 2),
    )


def _merge() -> Scenario:
    ramp = OnRamp(5, _rush(500, (1100, 1500)), True, capacity=1800, storage=60, min_rate=240)
    return _motorway(
        domain=(0, 6),
        cells=12,
        lanes=[(0, 3), (5, 4), (5.5, 3)],
        ramps=[ramp],
        bottlenecks=[Bottleneck(5.5, drop=0.1, reach=0.5)],
        speed_limits=[SpeedLimit(3, 4, lowest=40)],
        initial=12,
        demand=_rush(3500, (5000, 5500)),
        u_bar=45 * math.sqrt(18.5),
    )


def _unknown_motorway(env_id: str) -> Scenario:
    road = TASKS[env_id]()
    return road.override(
        sensors=Sensors(sections=road.cells, error=2, delay=1),
        uncertainty=Uncertainty(speed=0.08, jam_density=0.04, drop=(0.03, 0.13), refine=2),
        observe_readings=True,
    )


def _beltway() -> Scenario:
    merging = partial(
        OnRamp, flow=_rush(700, (1500, 2500)), metered=True, capacity=3600, storage=200
    )
    kms = (0, 3, 6, 9)
    return _motorway(
        links=[Link("ring", "north", "north", length=12, lanes=3)],
        cell_length=0.5,
        ramps=[
            *(merging(("ring", km)) for km in kms),
            *(OffRamp(("ring", km + 2.5), 0.3) for km in kms),
        ],
        initial=8,
        u_bar=24 * math.sqrt(36),
    )


def _interchange() -> Scenario:
    merging = partial(OnRamp, flow=_rush(400, (700, 1000)), metered=True, capacity=1800, storage=40)
    return _motorway(
        links=[
            Link("a1", "west", "a-fork", 3, lanes=3, demand=_rush(2000, (2700, 3200))),
            Link("a2", "a-fork", "a-merge", 1, lanes=3),
            Link("a3", "a-merge", "narrows", 3, lanes=3),
            Link("a4", "narrows", "east", 1, lanes=2),
            Link("b1", "south", "b-fork", 3, lanes=2, demand=_rush(1800, (2400, 3000))),
            Link("b2", "b-fork", "b-merge", 1, lanes=2),
            Link("b3", "b-merge", "north", 2, lanes=2),
            Link("ab", "a-fork", "b-merge", 1, share=0.25),
            Link("ba", "b-fork", "a-merge", 1, share=0.3, metered=True),
        ],
        cell_length=0.5,
        nodes={
            **{"west": (-4, 0), "a-fork": (-1, 0), "a-merge": (1, 0), "narrows": (4, 0)},
            **{"east": (5, 0), "south": (0, -4), "b-fork": (0, -1), "b-merge": (0, 1)},
            "north": (0, 3),
        },
        ramps=[merging(("a1", 1)), merging(("a3", 1))],
        bottlenecks=[Bottleneck(("a4", 0), drop=0.1, reach=0.5)],
        initial=8,
        u_bar=24 * math.sqrt(37),
    )


def _sumo_jam() -> Scenario:
    """In km, hours and vehicles. The jams are speed limits of 8 down to 3 m/s beyond the exit."""
    return Scenario(
        flux=DEFAULT_TRAFFIC,
        domain=(0, 2),
        units=Units("km", "h"),
        initial=Wave(mean=(15, 22), amplitude=2),
        upstream=20,
        downstream=Pulses(level=(68, 101), on=(12, 23), off=(25, 44)),
        plant="sumo",
        cells=40,
        control_interval=10 / 3600,
        horizon=1500 / 3600,
        u_star=25,
        u_bar=36 * math.sqrt(2),
        sensors=Sensors(sections=10),
        sections=10,
        preview=30,
        shield_margin=0.4,  # certified by benchmarks/sumo_certificate.py
        alpha=40,
        beta=80,
    )


# A released task never changes: new dynamics, spaces or rewards get a new version.
TASKS: dict[str, Callable[[], Scenario]] = {
    "LWR/Greenshields-v0": Scenario,
    "LWR/Sextic-v0": lambda: Scenario(
        flux=Polynomial([0, 5, -1, -1, -1, -1, -1]), u_star=1 / 4, u_bar=1 / 5
    ),
    "LWR/Greenberg-v0": partial(Scenario, flux=Greenberg(epsilon=0.1), u_star=1 / 4, u_bar=1 / 5),
    "LWR/Ramp-v0": partial(
        _anticipation, 0.3, u_bar=0.5, downstream=0.0, ramps=[OnRamp(-0.6, _RAMP_FLOW)]
    ),
    "LWR/Jam-v0": partial(_anticipation, 1 / 3, u_bar=0.55, downstream=_JAMS),
    "LWR/Exit-v0": partial(
        _anticipation, 0.7, side="right", u_bar=1.05, upstream=0.35, ramps=[OnRamp(0.0, _RAMP_FLOW)]
    ),
    "LWR/RampUncertain-v0": partial(_uncertain, "LWR/Ramp-v0", margin=0.05),
    "LWR/JamUncertain-v0": partial(_uncertain, "LWR/Jam-v0", margin=0.04),
    "LWR/Corridor-v0": _corridor,
    "LWR/SumoJam-v0": _sumo_jam,
    "LWR/Merge-v0": _merge,
    "LWR/Beltway-v0": _beltway,
    "LWR/Interchange-v0": _interchange,
    "LWR/CorridorUncertain-v0": partial(_unknown_motorway, "LWR/Corridor-v0"),
    "LWR/MergeUncertain-v0": partial(_unknown_motorway, "LWR/Merge-v0"),
    # Ramp's own starts would break this bound at once.
    "LWR/RampTight-v0": partial(
        _tight, "LWR/Ramp-v0", 0.28, initial=Wave(mean=(0.15, 0.22), amplitude=0.05)
    ),
    "LWR/MergeTight-v0": partial(_tight, "LWR/Merge-v0", 21),
    "LWR/BeltwayTight-v0": partial(_tight, "LWR/Beltway-v0", 17),
}


@cache
def task_scenario(env_id: str) -> Scenario:
    """Made once, to compare others with. Whoever plays it gets one of their own."""
    return TASKS[env_id]()


def make_scenario(source: Any, /, **keywords: Any) -> Scenario:
    """The scenario that an env id, a scenario file or a `Scenario` names, with overrides."""
    return open_scenario(source, keywords, all_starts=False)


def open_scenario(source: Any, keywords: dict[str, Any], all_starts: bool) -> Scenario:
    """As `make_scenario`. Whoever plays no episode needs no test of a file's starts."""
    source, keywords = revive(source), {key: revive(value) for key, value in keywords.items()}
    if source == ROAD_ID:
        source = keywords.pop("scenario", None)
    if source is None:
        raise ValueError(
            f"{ROAD_ID} needs scenario='road.toml'. Write such a file with lwr-gym calibrate --out."
        )
    if isinstance(source, Scenario):
        return source.override(**keywords)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"scenario must be an env id, a file or a Scenario, not {checks.quote(source)}"
        )
    if source in TASKS:
        return TASKS[str(source)]().override(**keywords)
    path = Path(source)
    if not path.is_file():
        hint = checks.suggestion(source, TASKS) or f" The ids are {', '.join(TASKS)}."
        if path.suffix == ".toml":
            hint = " Check the path."
        raise ValueError(f"scenario {str(source)!r} is neither an env id nor a file.{hint}")
    from lwr_gym.stored.road_file import read_road

    written = Scenario(**read_road(path))
    if "u_bar" in keywords:  # a shield is chosen only together with a bound
        assumed = [pair for pair in written.assumed if pair[0] != "default_shield"]
        road = written.override(assumed=assumed).override(**keywords)
    else:
        road = with_chosen_bound(written).override(**keywords)
    for said in past_the_data(written, road):
        road = road.override(remarks=[*road.remarks, (said["kind"], warn(**said)["text"])])
    for chosen in assumed_notes(road):
        warn(**chosen)
    return road.override(dropped_starts=None) if all_starts else keep_recoverable_starts(road)


def robust_scenario(scenario: Scenario) -> Scenario:
    """What `robust=True` makes of it. A bound that was chosen for the model is chosen anew."""
    family = made_robust(scenario)
    if scenario.uncertainty:
        return family
    if scenario.objective == "time_spent":
        # The predictive one would meter for the weakest of these roads, and still prove nothing.
        family = family.override(default_shield="forecast")
    family = with_chosen_bound(family)
    if family.assumed != scenario.assumed:  # the model's choices have been told already
        anew = ", ".join(
            line for key, line in family.assumed if (key, line) not in scenario.assumed
        )
        warn("assumed", f"Chosen anew for the roads of robust=True: {anew}.")
    return family


def task_id(scenario: Scenario) -> str | None:
    """The registered task that poses the same control problem, if there is one."""
    alike = {
        env_id: task
        for env_id, task in zip(TASKS, map(task_scenario, TASKS), strict=True)
        if not set(task._differences(scenario)) & set(PROBLEM)
    }
    # A task and its uncertain twin differ only in what is known of the road.
    certain = not scenario.spread._draws
    return min(alike, key=lambda i: (alike[i].uncertainty is None) != certain, default=None)


def register() -> None:
    for env_id in (*TASKS, ROAD_ID):
        gym.register(
            env_id,
            entry_point="lwr_gym.envs.single:LWREnv",
            vector_entry_point="lwr_gym.envs.vector:LWRVectorEnv",
            kwargs={"scenario": env_id} if env_id in TASKS else {},
        )
