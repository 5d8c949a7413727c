"""Whether a meter's rules hold against hostile policies on random roads, and what they cost.

Needs an idle machine for the part "speed".
"""

import itertools
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from corridor_oracles import random_corridor
from network_oracles import random_road
from rule_oracles import arrivals, counts, under, with_rules

from benchmarks.publish import env_id, machine, parser_of, publish, table
from lwr_gym import OnRamp, Peak, Scenario, Schedule, Sensors, Uncertainty
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.flux.kernel import CAPACITY
from lwr_gym.roads.odometer import Odometer
from lwr_gym.roads.sensed_kernel import TrueRoads, advance_truth

ROADS, ROUNDING, ROUNDS = 96, 1e-9, 15
KINDS = ("corridors", "corridors with signs and incidents", "networks")


def draw(seed: int) -> Scenario:
    """Every fourth is behind a shield, and every fifth has another flux and grid than its model."""
    rng = np.random.default_rng(seed)
    road = random_road(rng, seed % 3 == 2, longest=150) if seed % 3 else random_corridor(rng)

    def varied(ramp: Any) -> Any:
        """A third of the ramps get a burst that differs from one episode to the next."""
        if not (isinstance(ramp, OnRamp) and isinstance(ramp.flow, Schedule)) or rng.integers(3):
            return ramp
        most, times = max(ramp.flow.values), (0, road.horizon / 2)
        return replace(ramp, flow=Peak(0.1 * most, (0, most), times, road.control_interval, times))

    road = with_rules(road.override(ramps=[*map(varied, road.ramps)]), rng)
    if seed % 5 == 0:
        road = road.override(sensors=Sensors(2, error=0.05), uncertainty=Uncertainty(0.1, refine=2))
    return road.override(
        shield=["predictive", "forecast"][seed % 8 // 4] if seed % 4 == 0 else None
    )


def hostile(env: Any, rng: np.random.Generator) -> Any:
    """Each step's actions. A third of the roads shut every meter, and a third set all at random.
    The rest shut them, and now and then flood the road."""
    space, roads = env.action_space, env.num_envs
    meters, flooding = np.equal(env.scenario.control_kinds, "meter"), np.zeros(space.shape, bool)
    switching, kind = np.geomspace(0.01, 0.5, roads)[:, None], np.arange(roads)[:, None] % 3
    while True:
        flooding ^= rng.random(space.shape) < switching
        opened = np.choose(kind, [1.0 * ~meters, rng.random(space.shape), 1.0 * flooding])
        low, high = env.scenario.action_ranges.T
        yield low + opened * (high - low)


def room_during(roads: Any, before: np.ndarray, inputs: np.ndarray, gates: np.ndarray) -> Any:
    """By substep of the step from `before`: what each ramp could have sent from a long queue."""
    plant, _, _, _, fluxes, drops = roads.actual
    dt, count = plant.ratio * plant.dx, len(before)
    part = plant._replace(substeps=1, code=plant.ruled)  # which leaves the rates as they are

    def advance(u: np.ndarray, given: np.ndarray) -> None:
        true = TrueRoads(u, given, np.zeros((count, 5)))
        advance_truth(part, fluxes, drops, true, np.zeros(count, np.int64), 1, 0, count)

    u, wide = before.copy(), inputs.copy()
    wide[:, gates["rate"]], wide[:, gates["source"]] = np.inf, 0.0
    for _ in range(plant.substeps):
        probe = u.copy()
        probe[:, gates["queue"]] = plenty = 100 * dt * plant.lanes.max()
        advance(probe, wide)
        lanes = gates["meter_lanes"] * fluxes[:, [CAPACITY]]
        yield np.minimum((plenty - probe[:, gates["queue"]]) / dt, lanes)
        advance(u, inputs)


def audit(road: Scenario, seed: int) -> Counter[str]:
    """A ramp is late by the vehicles that the counts say must have left, and have not. It is
    excused as far as the flow that they needed found no room."""
    env, dt = LWRVectorEnv(ROADS, road), road.control_interval
    env.reset(seed=seed * ROADS)
    roads, act = env.roads, hostile(env, np.random.default_rng(seed))
    odometer = Odometer(roads)
    junctions, u = roads.actual.plant.junctions, roads.actual.u
    limited = [ramp for ramp in road.meters if ramp._overruled]
    places = [len(u.T) - len(road.queues) + road.queues.index(ramp) for ramp in limited]
    gates = junctions[[list(junctions["queue"]).index(place) for place in places]]
    curves = [[counts(road, r, f) for f in arrivals(road, r, roads.signals)] for r in limited]
    come, due = np.transpose(curves, (2, 3, 1, 0))  # each by step, road and ramp
    left, tally = np.zeros(due.shape[1:]), Counter(roads=1, steps=ROADS * road.steps)
    for step in range(road.steps):
        before, needed = u.copy(), (due[step] - left) / dt
        env.step(next(act))
        left = come[step] - u[:, places]
        odometer.read()
        late, rooms = (
            due[step] - left,
            np.array([*room_during(roads, before, odometer.inputs, gates)]),
        )
        excused = dt * np.maximum(needed - rooms, 0).mean(axis=0)
        tally["at a limit"] += (abs(late) <= ROUNDING).any(axis=1, where=needed > ROUNDING).sum()
        tally["past it, without room"] += (late > ROUNDING).any(axis=1).sum()
        tally["past it, with room"] += (late > excused + ROUNDING).any(axis=1).sum()
    return tally


def on_random_roads(steps: int) -> bool:
    warnings.simplefilter("ignore")
    tallies = {kind: Counter[str]() for kind in KINDS}
    for seed in itertools.count():
        road = draw(seed)
        if any(ramp._overruled for ramp in road.meters):
            tallies[KINDS[seed % 3]] += audit(road, seed)
        if (whole := sum(tallies.values(), Counter[str]()))["steps"] >= steps:
            break
    header = ["roads", "steps", "at a limit", "past it, without room", "past it, with room"]
    rows = [
        [kind, *(f"{tally[key]:,}" for key in header)]
        for kind, tally in (tallies | {"**all**": whole}).items()
    ]
    publish("explanations/rules.md", "hostile", table(["random", *header], rows))
    return not whole["past it, with room"]


SPEED_TASKS, ACTION = ("Corridor", "Merge", "Interchange"), -1 / 3


def episode(road: Scenario, roads: int) -> Any:
    """Whole episodes with their resets, on which the meters ask for a third of their range."""
    env: Any = LWRVectorEnv(roads, road) if roads > 1 else LWREnv(road)
    action = np.full(env.action_space.shape, ACTION, np.float32)

    def play() -> float:
        began = time.process_time()
        env.reset(seed=0)
        for _ in range(road.steps):
            env.step(action)
        return (time.process_time() - began) / (roads * road.steps)

    return play


def stuck_share(road: Scenario) -> float:
    """Of the steps, in which not even the shield's backup is known to be safe."""
    env: Any = LWRVectorEnv(8, road)
    env.reset(seed=0)
    action = np.full(env.action_space.shape, ACTION)
    statuses = [env.step(action)[4]["shield_status"] for _ in range(road.steps)]
    return float(np.isin(statuses, ["unrecoverable", "uncertain"]).mean())


def speed(_: int) -> bool:
    rows, waits = [], (1, 4, 60)
    cases: list[tuple[int, Any, float]] = [(1, None, 3), (256, None, 3), (32, "forecast", 3)]
    cases += [(32, "predictive", bound) for bound in (4, 3, 1.5)]
    for task, (roads, shield, bound) in itertools.product(SPEED_TASKS, cases):
        plain = make_scenario(env_id(task))
        plain = plain.override(shield=shield, u_bar=bound * plain.u_bar)
        ruled = [under(plain, max_rate=1200, max_queue=100, max_wait=w / 60) for w in waits]
        plays = [episode(road, roads) for road in (plain, *ruled)]
        rounds = 10 * ROUNDS if roads == 1 else 3 if shield else ROUNDS
        without, *others = np.min([[play() for play in plays] for _ in range(rounds)], axis=0)
        ratios = (f"{other / without:.2f}" for other in others)
        named = f"{shield}, {bound} × the bound" if shield else "none"
        stuck = f"{stuck_share(ruled[1]):.0%}" if shield else ""
        rows.append([task, roads, named, f"{without * 1e6:.2f} µs", *ratios, stuck])
    header = ["task", "roads", "shield", "without rules", *(f"× with {w} min" for w in waits)]
    header.append("stuck")
    publish("explanations/rules.md", "speed", f"{table(header, rows)}\n\n{machine()}")
    return True


PARTS = {"hostile": on_random_roads, "speed": speed}

if __name__ == "__main__":
    parser = parser_of(__doc__, PARTS)
    parser.add_argument("--steps", type=int, default=10_000_000)
    given = parser.parse_args()
    held = [PARTS[part](given.steps) for part in given.only]
    if not all(held):
        sys.exit("a limit was passed although the road had room")
