"""The default agents on random corridors on which nothing was tuned, beside MPC and tuned ALINEA.

Arguments name further scenario files, whose rows are only printed. What is finished is kept in
runs/unseen. The defaults were chosen on the corridors of the seeds 100 to 111.
"""

import itertools
import json
import shlex
import sys
import warnings
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np

import lwr_gym
from baselines.agents import train_timed, usage
from baselines.random_corridors import KINDS, draw_corridor
from benchmarks.publish import ROOT, publish, table
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.scoring.scores import figure
from lwr_gym.stored.run_folder import RESULT, RunFolder

RUNS = ROOT / "runs" / "unseen"
ROADS, ALGORITHMS = 12, ("ppo", "apg")
LEAST_GAIN = 0.05  # of the better baseline over open meters, for a road to count


def baselines(road: Path) -> dict[str, float]:
    """Each one's time cost on the test seeds, behind the shield."""
    stored = RUNS / f"{road.stem}.json"
    if not stored.exists():
        alike = lwr_gym.rollout("open", road, progress=False)
        episodes = len(alike.seeds) if alike.repeats.any() else 1
        tuned = lwr_gym.tune("alinea", road, progress=False)
        policies = {"open": "open", "mpc": "mpc"}
        policies["alinea"] = "alinea:" + ",".join(f"{key}={tuned[key]}" for key in tuned)
        costs = {
            name: lwr_gym.rollout(policy, road, episodes=episodes, progress=False).summary()
            for name, policy in policies.items()
        }
        stored.write_text(json.dumps({name: costs[name]["time_cost"] for name in costs}))
    return json.loads(stored.read_text())


def drawn(seed: int) -> Path:
    RUNS.mkdir(parents=True, exist_ok=True)
    road = RUNS / f"corridor-{seed}.toml"
    road.write_text(draw_corridor(seed))
    return road


def choose_seeds() -> list[int]:
    """The first whose roads have something to gain. No agent has a say in it."""
    chosen: list[int] = []
    unused = itertools.count()
    with Pool() as pool:
        while seeds := list(itertools.islice(unused, ROADS - len(chosen))):
            for seed, own in zip(seeds, pool.map(baselines, map(drawn, seeds), 1), strict=True):
                gains = min(own["mpc"], own["alinea"]) <= (1 - LEAST_GAIN) * own["open"]
                chosen += [seed] * gains
    return chosen


def folder(road: Path, algo: str) -> Path:
    return RUNS / f"{road.stem}-{algo}"


def ratios(road: Path) -> list[float]:
    """Open meters, ALINEA and each agent over MPC; then each agent over ALINEA."""
    own = baselines(road)
    results = (RunFolder(folder(road, algo)).read_json(RESULT) for algo in ALGORITHMS)
    agents = [result["results"][0]["time_cost"] for result in results]
    over_mpc = np.array([own["open"], own["alinea"], *agents]) / own["mpc"]
    return [*over_mpc, *(cost / own["alinea"] for cost in agents)]


def describe(seed: int) -> list[Any]:
    scenario: Any = make_scenario(drawn(seed))
    length = f"{scenario.length:.1f} {scenario.units.length}"
    return [f"{seed}: {length}, {KINDS[seed % 3]}", len(scenario.meters)]


def main() -> None:
    warnings.filterwarnings("ignore", "The grid moves")  # the ramps lie anywhere, on purpose
    seeds, extra = choose_seeds(), [Path(name) for name in sys.argv[1:]]
    roads = [*map(drawn, seeds)]
    train_timed(
        (folder(road, algo), f"--algo {algo} --env {shlex.quote(str(road))}")
        for algo in ALGORITHMS
        for road in (*roads, *extra)
    )
    figures = np.array([ratios(road) for road in roads])
    rows = [
        [*describe(seed), figure(baselines(road)["mpc"]), *(f"{x:.3f}" for x in own)]
        for seed, road, own in zip(seeds, roads, figures, strict=True)
    ]
    for name, values in (("**median**", np.median(figures, 0)), ("**worst**", figures.max(0))):
        rows.append([name, "", "", *(f"{x:.3f}" for x in values)])
    header = ["seed, length, demand", "meters", "MPC, veh·h", "open ÷ MPC", "ALINEA ÷ MPC"]
    header += [f"`{algo}` ÷ {rival}" for rival in ("MPC", "ALINEA") for algo in ALGORITHMS]
    used = {algo: [usage(folder(road, algo)) for road in roads] for algo in ALGORITHMS}
    costs = " ".join(
        f"A run of `{algo}` took at most {max(one['seconds'] for one in own):.0f} CPU seconds and "
        f"{max(one['megabytes'] for one in own):.0f} MB."
        for algo, own in used.items()
    )
    publish("explanations/results.md", "unseen", f"{table(header, rows)}\n\n{costs}")
    for road in extra:
        print(road, *(f"{x:.3f}" for x in ratios(road)))


if __name__ == "__main__":
    main()
