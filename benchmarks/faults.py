"""One faulty sensor: whether `Sensors(faulty=1)` keeps the road safe, and what it costs.

Needs an idle machine, for the table of times.
"""

import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from corridor_oracles import random_corridor, true_reading
from fine_road import LIES, drive_fine_road

from benchmarks.publish import LEARNING_TASKS, env_id, machine, parser_of, publish, table
from lwr_gym import SafetyFilter, Scenario, Sensors

HOSTILE_STEPS = 210_000  # at least, for each row
COUNTS = (5, 10, 20, 40, 80)
REPEATS = 5
Step = tuple[Any, dict[str, Any]]  # the arguments of `filter`, and the road's `info` after it
# From a sensor's true value, the first true value, the least that the bounds allow, and the steps
# since its fault began, to its reading.
Lie = Callable[[float, float, float, int], float]


def plain_road(source: Any) -> Any:
    return gym.make("LWR/Road-v0", scenario=source, action_mode="density").unwrapped


def draw_lie(rng: np.random.Generator, u_max: float) -> Lie:
    share, junk = rng.random(), [math.inf, -math.inf, math.nan, 1e308, -1.0, 0.0, u_max]
    lies: list[Lie] = [
        lambda value, first, least, age: 0.0,
        lambda value, first, least, age: first,
        lambda value, first, least, age: share * value,
        lambda value, first, least, age: value + share * u_max,
        lambda value, first, least, age: value * (1 - 0.02 * share) ** age,
        lambda value, first, least, age: least,
        lambda value, first, least, age: rng.uniform(-0.5, 1.5) * u_max,
        lambda value, first, least, age: junk[rng.integers(len(junk))],
    ]
    return lies[rng.integers(len(lies))]


def episode(guard: Any, env: Any, seed: int, foreseen: bool, hostile: bool) -> Iterator[Step]:
    """At full throttle, with uniform errors. If `hostile`, one sensor lies, the others err by all
    they may, the first state is in doubt, and every other episode is driven bang-bang."""
    road, sensors, rng = env.scenario, guard.scenario.sensors, np.random.default_rng(seed)
    means = np.array([true_reading(road, sensors, cell) for cell in np.eye(road.cells)])
    info, count, u_max = env.reset(seed=seed)[1], means.shape[1], road.flux.u_max
    doubt = rng.choice([0, 0.2]) * road.flux.critical_density * np.array([[-1], [1]])
    guard.reset(*np.clip(env.density + doubt, 0, u_max) if hostile else ())
    liar, lie = rng.integers(count + len(road.queues)), draw_lie(rng, u_max)
    onset = rng.integers(road.steps // 2) if hostile else road.steps
    switching, opened = hostile * (seed % 2) * rng.uniform(0, 0.2), True
    readings: list[Any] = [None] * sensors.delay
    first, least = 0.0, np.zeros(count + len(road.queues))
    for now in range(road.steps):
        errors = np.sign(rng.random(count) - 0.7) if hostile else rng.uniform(-1, 1, count)
        taken = np.append(env.density @ means + sensors.error * errors, info.get("queues", []))
        if now >= onset:
            first = taken[liar] if now == onset else first
            taken[liar] = lie(taken[liar], first, least[liar], now - onset)
        readings.append(taken)
        opened ^= rng.random() < switching
        forecast = env.roads.state.signals[0, :, now : now + road.preview * foreseen].copy()
        arguments = road.action_ranges[:, int(opened)], readings[now], forecast
        decision = guard.filter(*arguments)
        least[:count] = decision.lower @ means - sensors.error
        info = env.step(decision.density)[4]
        yield arguments, info | {"shield_status": decision.status}


def random_sensors(rng: np.random.Generator, road: Scenario) -> Sensors:
    count, error = int(rng.integers(3, 9)), rng.choice([0, 0.04]) * road.flux.critical_density
    places = rng.uniform(*road.domain, count).tolist() if rng.random() < 0.3 else None
    return Sensors(None if places else count, places, error, delay=int(rng.integers(3)))


def attack(task: str | None, faulty: int, steps: int) -> tuple[int, int, float]:
    """The steps, those of them with B < 0, and the least B as a share of the whole road's ū²."""
    lowest: list[float] = []
    for draw in itertools.count():
        rng = np.random.default_rng(draw)
        env = plain_road(env_id(task) if task else random_corridor(rng, bool(draw % 2)))
        sensors = replace(random_sensors(rng, env.scenario), faulty=faulty)
        # With any margin at all, no pair is set aside.
        guard = SafetyFilter(env.scenario, sensors=sensors, shield_margin=rng.choice([0, 1e-9]))
        for seed in range(100 * draw, 100 * draw + (10 if task else 50)):
            infos = [info for _, info in episode(guard, env, seed, seed % 4 < 2, hostile=True)]
            if task or infos[0]["shield_status"] in ("safe", "corrected"):
                lowest += [info["B"] / env.scenario.u_bar**2 for info in infos]
            elif seed % 100 > 4:  # a corridor that cannot be shown to be safe
                break
        if len(lowest) >= steps:
            break
    return len(lowest), sum(B < 0 for B in lowest), min(lowest)


def hostile() -> str:
    tasks = [*LEARNING_TASKS, "Corridor", None]
    found = {
        task or "random corridors": (
            attack(task, 1, HOSTILE_STEPS),
            attack(task, 0, HOSTILE_STEPS // 5),
        )
        for task in tasks
    }
    rows = [
        [name, *(f"{unsafe:,} of {steps:,} ({least:.2g})" for steps, unsafe, least in tallies)]
        for name, tallies in found.items()
    ]
    text = table(["steps with B < 0 (least B/ū²)", "`faulty=1`", "without"], rows)
    if any(ours[1] for ours, _ in found.values()):
        sys.exit(f"{text}\nthe filter let B fall below 0")
    return text


def example() -> str:
    rows = []
    for lie, faulty in itertools.product([None, *LIES], (0, 1)):
        liars: list[Any] = list(range(10)) if lie else [None]
        runs = [drive_fine_road(faulty, liar, lie) for liar in liars]
        lowest = np.array([run.lowest for run in runs])
        flows = [d.density[0] * (1 - d.density[0]) for run in runs for d in run.decisions]
        caught = sum(liar in run.suspected for liar, run in zip(liars, runs, strict=True))
        others = sum(bool(run.suspected - {liar}) for liar, run in zip(liars, runs, strict=True))
        unsafe = f"{(lowest < 0).sum()} of {len(runs)} ({lowest.min():.2g})"
        rows.append([lie or "none", faulty, unsafe, f"{np.mean(flows):.3f}", caught, others])
    header = ["fault", "`faulty`", "unsafe (least B/ū²)", "mean demand at the inlet"]
    return table([*header, "it is suspected", "another is"], rows)


def inflow() -> str:
    def mean(task: str, foreseen: bool, sensors: Sensors) -> float:
        guard, env = SafetyFilter(env_id(task), sensors=sensors), plain_road(env_id(task))
        steps = (episode(guard, env, seed, foreseen, hostile=False) for seed in range(10))
        return float(np.mean([info["inflow"] for _, info in itertools.chain(*steps)]))

    rows = []
    for task, foreseen in itertools.product(("Ramp", "Jam"), (True, False)):
        rows.append([task, "30 steps" if foreseen else "none"])
        for count in COUNTS[:3]:
            sensors = (Sensors(count, error=0.02, delay=1, faulty=n) for n in (0, 1))
            plain, wary = (mean(task, foreseen, each) for each in sensors)
            rows[-1].append(f"{plain:.3f} → {wary:.3f} ({wary / plain - 1:+.1%})")
    return table(["task", "forecast", *(f"{count} sections" for count in COUNTS[:3])], rows)


def call_seconds(task: str, sensors: Sensors) -> float:
    """Each call of a recorded episode counts with its fastest repeat."""
    guard, env = SafetyFilter(env_id(task), sensors=sensors), plain_road(env_id(task))
    calls = [arguments for arguments, _ in episode(guard, env, 0, foreseen=True, hostile=False)]
    seconds = np.empty((REPEATS, len(calls)))
    for repeat in seconds:
        guard.reset()
        for now, arguments in enumerate(calls):
            began = time.perf_counter()
            guard.filter(*arguments)
            repeat[now] = time.perf_counter() - began
    return seconds.min(axis=0).mean()


def times() -> str:
    rows = []
    for task, faulty in itertools.product(LEARNING_TASKS, (0, 1)):
        sensors = (Sensors(count, error=0.02, delay=1, faulty=faulty) for count in COUNTS)
        rows.append([task, faulty, *(f"{call_seconds(task, s) * 1e6:,.0f}" for s in sensors)])
    header = ["µs per call", "`faulty`", *(f"{count} sections" for count in COUNTS)]
    return f"{table(header, rows)}\n\n{machine()}"


def main() -> None:
    tables = {"hostile": hostile, "example": example, "inflow": inflow, "time": times}
    warnings.simplefilter("ignore", UserWarning)  # of lying sensors, and of random roads
    for name in parser_of(__doc__, tables).parse_args().only:
        publish("explanations/measured-safety.md", name, tables[name]())


if __name__ == "__main__":
    main()
