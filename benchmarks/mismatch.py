"""What each kind of mismatch does to the plain shield, and what its remedy costs."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.publish import LEARNING_TASKS, ROOT, env_id, parser_of, publish, table
from lwr_gym import Sensors, Uncertainty, load_policy

RECKLESS = ("full throttle", "bang-bang")
AGENTS = ('`"trained"`', "PPO")
COARSE = Sensors(sections=10, error=0.02, delay=1)
SPREAD: dict[str, Any] = {"speed": 0.1, "jam_density": 0.05, "refine": 4}
Policy = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    name: str
    sensors: Sensors | None = None
    uncertainty: Uncertainty | None = None
    margins: tuple[float, float, float] = (0.0, 0.0, 0.0)  # by task; chosen on validation seeds


CASES = [
    Case("10 section means", Sensors(sections=10)),
    Case("5 point detectors", Sensors(positions=[-0.8, -0.4, 0, 0.4, 0.8])),
    Case("errors of ±0.02", Sensors(error=0.02)),
    Case("readings 2 steps late", Sensors(delay=2)),
    Case("half the readings missing", Sensors(dropout=0.5)),
    Case("10 sections, ±0.02, 1 step late", COARSE),
    Case("a grid 4 times as fine", None, Uncertainty(refine=4), (0.03, 0.03, 0.03)),
    Case("speed ±10%", None, Uncertainty(speed=0.1), (0.02, 0.02, 0.02)),
    Case("jam density ±5%", None, Uncertainty(jam_density=0.05), (0.03, 0.03, 0.03)),
    Case("the last four together", COARSE, Uncertainty(**SPREAD), (0.05, 0.04, 0.03)),
    Case("the same", COARSE, Uncertainty(**SPREAD, narrow=True), (0.05, 0.04, 0.03)),
]


class OneModel(Uncertainty):
    """The same true plants, but the shield and the estimate know only the nominal flux."""

    _models: Any = ((1.0, 1.0),)


class Outcome(NamedTuple):
    integral_V: float
    lowest: np.ndarray  # each episode's least B/ū²


def make_policy(name: str, task: str, env: Any) -> Policy:
    actions, rng = np.ones(env.action_space.shape), np.random.default_rng(0)
    if name == "full throttle":
        return lambda seen: actions
    if name == "bang-bang":  # slow on some roads, fast on others
        odds = np.geomspace(0.005, 0.5, len(actions))[:, None]
        return lambda seen: np.negative(actions, actions, where=rng.random(odds.shape) < odds)
    folder = ROOT / "baselines" / "agents" / task.removesuffix("Uncertain").lower()
    # "trained" must be the task's own agent, whatever the overrides.
    agent = load_policy(folder if name == "PPO" else "trained", gym.make(env_id(task)))
    agent = load_policy(agent, env)
    return lambda seen: agent.predict(seen)[0]


def outcome(infos: list[dict[str, np.ndarray]], env: Any) -> Outcome:
    V, B = (np.array([info[key] for info in infos]) for key in "VB")
    scenario = env.scenario
    return Outcome(V.sum(axis=0).mean() * scenario.control_interval, B.min(0) / scenario.u_bar**2)


def play(task: str, policy: str, seeds: range, **keywords: Any) -> Outcome:
    env: Any = gym.make_vec(env_id(task), len(seeds), shield="predictive", **keywords)
    act, infos = make_policy(policy, task, env), []
    seen, _ = env.reset(seed=seeds[0])
    for _ in range(env.scenario.steps):
        seen, *_, info = env.step(act(seen))
        infos.append(info)
    return outcome(infos, env)


@cache
def play_plain(
    task: str, policy: str, seeds: range, sensors: Sensors, spread: Uncertainty | None
) -> Outcome:
    """The plain shield and the policy take the latest readings for the state of their own model."""
    model: Any = gym.make_vec(env_id(task), len(seeds), shield="predictive")
    plant: Any = gym.make_vec(env_id(task), len(seeds), uncertainty=spread, action_mode="density")
    scenario, act, rng = model.scenario, make_policy(policy, task, model), np.random.default_rng(0)
    for env in (model, plant):  # equal seeds give equal disturbances
        env.reset(seed=seeds[0])
    if sensors.positions is None:
        count = sensors.sections or scenario.cells
        spreading = np.repeat(np.eye(count), scenario.cells // count, axis=1)
        measuring = spreading.T / spreading.sum(axis=1)
    else:
        units = np.eye(len(sensors.positions))
        spreading = np.array(
            [np.interp(scenario.centres, np.array(sensors.positions), u) for u in units]
        )
        measuring = np.eye(scenario.cells)[:, [scenario.cell_at(x) for x in sensors.positions]]
    truths, infos, held = [], [], plant.roads.density @ measuring
    for now in range(scenario.steps):
        truths.append(plant.roads.density @ measuring)
        errors = rng.uniform(-sensors.error, sensors.error, held.shape)
        missing = rng.random(held.shape) < sensors.dropout
        held = np.where(missing, held, truths[max(now - sensors.delay, 0)] + errors)
        model.roads.state.u[:, 1:-1] = np.clip(held @ spreading, 0.0, scenario.flux.u_max)
        applied = model.step(act(model.roads.observe()[0]))[4]["applied"]
        infos.append(plant.step(applied)[4])
    return outcome(infos, plant)


def unsafe(*outcomes: Outcome) -> int:
    return sum(int((each.lowest < 0).sum()) for each in outcomes)


def failures(*outcomes: Outcome) -> str:
    return f"{unsafe(*outcomes):,} ({min(each.lowest.min() for each in outcomes):.2g})"


def price(paid: Outcome, reference: Outcome) -> str:
    return f"{round(100 * (paid.integral_V / reference.integral_V - 1)):+d}%"


def remedy(case: Case) -> str:
    parts = ["`sensors`"] if case.sensors else []
    if spread := case.uncertainty:
        if spread.speed or spread.jam_density:
            parts.append("`uncertainty`" + " with `narrow`" * spread.narrow)
        margins = case.margins if len(set(case.margins)) > 1 else case.margins[:1]
        parts.append("margin " + " / ".join(map(str, margins)))
    return ", ".join(parts)


def kinds(first: int) -> tuple[str, int]:
    seeds, rows, failed = range(first, first + 100), [], 0
    for case in CASES:
        plain, mended = [], []
        prices: dict[str, list[Any]] = {agent: [] for agent in AGENTS}
        for task, margin in zip(LEARNING_TASKS, case.margins, strict=True):
            spread = case.uncertainty
            keywords = {"sensors": case.sensors, "uncertainty": spread, "shield_margin": margin}
            plain.append(play_plain(task, RECKLESS[0], seeds, case.sensors or Sensors(), spread))
            mended.append(play(task, RECKLESS[0], seeds, **keywords))
            for agent in AGENTS:
                mended.append(play(task, agent, seeds, **keywords))
                prices[agent].append(
                    price(mended[-1], play_plain(task, agent, seeds, Sensors(), spread))
                )
        costs = [" / ".join(prices[agent]) for agent in AGENTS]
        rows.append([case.name, failures(*plain), remedy(case), failures(*mended), *costs])
        failed += unsafe(*mended)
        print(*rows[-1], sep=" | ", flush=True)
    header = ["mismatch", "plain shield: unsafe of 300", "remedy", "with it: unsafe of 900"]
    return table([*header, *(f"cost to {agent}" for agent in AGENTS)], rows), failed


def tasks(first: int) -> tuple[str, int]:
    seeds, rows, failed = range(first, first + 1000), [], 0
    for task in ("RampUncertain", "JamUncertain"):
        for policy in (*RECKLESS, *AGENTS):
            one = play(task, policy, seeds, uncertainty=OneModel(**SPREAD), shield_margin=0.0)
            own = play(task, policy, seeds)
            change = f"{one.integral_V:.4f} → {own.integral_V:.4f} ({price(own, one)})"
            rows.append([task, policy, failures(one), failures(own), change * (policy in AGENTS)])
            failed += unsafe(own)
            print(*rows[-1], sep=" | ", flush=True)
    header = ["task", "policy", "one model, no margin: unsafe of 1,000", "the task's shield"]
    return table([*header, "∫V dt"], rows), failed


def main() -> None:
    tables = {"kinds": kinds, "tasks": tasks}
    parser = parser_of(__doc__, tables)
    parser.add_argument("--seed", type=int, default=0, help="the first; only 0 is published")
    arguments, failed = parser.parse_args(), 0
    for name in arguments.only:
        text, count = tables[name](arguments.seed)
        failed += count
        if arguments.seed == 0:
            publish("explanations/measured-safety.md", name, text)
    if failed:
        sys.exit(f"{failed} episodes were unsafe in spite of the remedy")


if __name__ == "__main__":
    main()
