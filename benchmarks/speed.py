"""The speed of envs, fluxes, threads and training, as ratios within one run.

Needs two idle cores, the train extra, and for one row `pip install clawpack`.
"""

import itertools
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks import peers
from benchmarks.publish import (
    LEARNING_TASKS,
    MOTORWAY_TASKS,
    PAPER_TASKS,
    ROOT,
    TIGHT_TASKS,
    env_id,
    machine,
    parser_of,
    publish,
    table,
)
from benchmarks.timing import Work, first_step, seconds
from lwr_gym import BoundaryController, flux
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.plant.grid import COURANT, build_plant
from lwr_gym.plant.kernel import advance
from lwr_gym.training.request import describe_run

Row = list[str]
ROADS, STEPS = 256, 1001  # one whole episode and its reset
TIMED = (*LEARNING_TASKS, "JamUncertain", "Corridor", *MOTORWAY_TASKS, "Greenshields")


def row(measure: str, ours: str, other: str, ratio: float) -> Row:
    return [measure, ours, other, f"{ratio:.2f}" if ratio < 100 else f"{ratio:.0f}"]


def rates(measure: str, count: int, ours: float, name: str, other: float) -> Row:
    def rate(elapsed: float) -> str:
        value = count / elapsed
        size, prefix = (1e9, "G") if value >= 1e9 else (1e6, "M") if value >= 1e6 else (1e3, "k")
        return f"{value / size:.3g}{prefix}/s"

    return row(measure, rate(ours), f"{name}, {rate(other)}", other / ours)


def stepping(env: Any, steps: int = STEPS) -> Work:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    single = isinstance(env, gym.Env)

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    return work


def repeated(step: Work) -> Work:
    def work() -> None:
        for _ in range(STEPS):
            step()

    return work


def playing(env: Any, shape: tuple[int, ...], least: float) -> Work:
    """A reset, and then actions of that `shape`, drawn beforehand between `least` and 1."""
    actions = np.random.default_rng(0).uniform(least, 1, shape)

    def work() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)

    return work


def tasks() -> Iterator[Row]:
    def episode(task: str, roads: int, shield: str | None, least: float) -> Work:
        make: Any = partial(gym.make_vec, num_envs=roads) if roads > 1 else gym.make
        env = make(env_id(task), shield=shield)
        shape = (env.unwrapped.scenario.steps, *env.action_space.shape)
        return playing(env, shape, least)

    cases = [(1, None, -1), (1, "predictive", -1), (ROADS, None, -1)]
    cases += [(ROADS, "predictive", -1), (ROADS, "predictive", 1)]
    for task in (*TIMED, *TIGHT_TASKS):
        times = seconds(*(episode(task, *case) for case in cases), rounds=5)
        steps = make_scenario(env_id(task)).steps * np.array([case[0] for case in cases])
        yield [task, *(f"{rate / 1e3:,.0f}k" for rate in steps / times)]


def single_env() -> Iterator[Row]:
    ours = stepping(gym.make(env_id("Greenshields")))
    own, cartpole = seconds(ours, stepping(gym.make("CartPole-v1")))
    yield rates("one env, default wrappers", STEPS, own, "CartPole-v1", cartpole)
    if find_spec("clawpack") is None:
        print("clawpack is not installed: no comparison with PyClaw", file=sys.stderr)
        return
    env: Any = gym.make(env_id("Greenshields"), action_mode="density")
    env.reset()
    step = peers.pyclaw_road(env.unwrapped.density, 0.4)
    for _ in range(200):
        cells = step()
        env.step([0.4])
    gap = np.abs(cells - env.unwrapped.density).max()
    own, pyclaw = seconds(ours, repeated(step))
    yield rates("one env", STEPS, own, f"PyClaw (same cells to {gap:.0e})", pyclaw)


def vector_env() -> Iterator[Row]:
    arrays = np.full((ROADS, 102), 0.1), np.full(ROADS, 0.2), np.empty(101)
    seen = np.empty((ROADS, 100), dtype=np.float32)
    own, cartpole, bare = seconds(
        stepping(gym.make_vec(env_id("Greenshields"), ROADS)),
        stepping(gym.make_vec("CartPole-v1", ROADS)),
        repeated(lambda: peers.bare_kernel(*arrays, seen)),
    )
    yield rates(f"{ROADS} roads", ROADS * STEPS, own, "vector CartPole", cartpole)
    yield rates(f"{ROADS} roads", ROADS * STEPS, own, "bare kernel", bare)


def fluxes() -> Iterator[Row]:
    substeps = 20_000

    def updating(diagram: flux.Flux) -> Work:
        interval = substeps * COURANT * 0.02 / diagram.max_wave_speed
        plant = build_plant(diagram, "godunov", 100, 0.02, interval, uses_nodes=False)
        return lambda: advance(plant, np.linspace(0, 1, 102), np.array([0.3, 0.8]))

    others = {
        "sextic": flux.Polynomial([0, 5, -1, -1, -1, -1, -1]),
        "Greenberg": flux.Greenberg(),
        "Newell": flux.Newell(),
        "triangular": flux.Triangular(),
        "a user's function": flux.from_function(lambda u: np.sin(np.pi * u), 1.0),
    }
    reference, *times = seconds(*map(updating, [flux.Greenshields(), *others.values()]))
    for name, own in zip(others, times, strict=True):
        yield rates(f"cell updates, {name}", 100 * substeps, own, "Greenshields", reference)


def controller() -> Iterator[Row]:
    solve = BoundaryController(flux.Greenshields(), 1 / 3, "left").solve
    drawn = np.random.default_rng(0).uniform(0, [0.3, 0.03, 0.06], (600, 3)).tolist()
    states = [state for state in drawn if solve(*state).status == "optimal"]
    gap = max(abs(solve(*state).density - peers.slsqp_solve(*state)) for state in states)
    own, slsqp = seconds(
        lambda: [solve(*state) for state in states],
        lambda: [peers.slsqp_solve(*state) for state in states],
        rounds=5,
    )
    yield rates("`solve`", len(states), own, f"SLSQP (same density to {gap:.0e})", slsqp)


def training() -> Iterator[Row]:
    from lwr_gym.training.model import SB3Learner

    rounds, steps = 8, 44_800  # four rollouts

    def learning(task: str, shield: str | None) -> Work:
        run = describe_run(env_id(task), "ppo", None, 0, {}, {"shield": shield})
        learner = SB3Learner(run)
        assert steps % learner.stride == 0
        return lambda: learner.learn(steps, learner.steps, lambda done: None)

    for task in LEARNING_TASKS:
        own, plain = seconds(learning(task, "predictive"), learning(task, None), rounds=rounds)
        yield rates(f"PPO on {task}, predictive shield", steps, own, "no shield", plain)


def scaling() -> Iterator[Row]:
    def episode(roads: int = 16, **keywords: Any) -> Work:
        def work() -> None:
            env: Any = gym.make_vec(env_id("Ramp"), roads, shield="predictive", **keywords)
            env.reset(seed=0)
            for _ in range(env.scenario.steps):
                env.step(np.full((roads, 1), 0.3))

        return work

    def peak(work: Work) -> int:
        tracemalloc.start()
        work()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # Ten times the cells need 84 substeps in place of 9.
    cases = [
        ("cells, per substep", episode(cells=1000), 84 / 9),
        ("roads", episode(160), 1),
        ("horizon", episode(horizon=300), 1),
    ]
    for name, larger, substeps in cases:
        small, large = seconds(episode(), larger, rounds=3)
        large /= substeps
        yield row(f"time, 10× the {name}", f"{large:.3f} s", f"{small:.3f} s", large / small)
        sizes = [peak(larger), peak(episode())]
        more, less = (f"{size / 1e3:,.0f} kB" for size in sizes)
        yield row(f"memory, 10× the {name.split(',')[0]}", more, less, sizes[0] / sizes[1])


FIRST_STEP = """
import sys, time
began = time.perf_counter()
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import gymnasium, lwr_gym
    flux = lwr_gym.flux.from_function(lambda u: u - u ** float(sys.argv[1]), 1.0)
    env = gymnasium.make("LWR/Jam-v0", flux=flux, shield="predictive")
    env.reset(seed=0)
    env.step(env.action_space.sample())
print(len(compiled.buffer) // 2, time.perf_counter() - began)
"""


def first_use() -> Iterator[Row]:
    cold = np.median([first_step(ROOT)[0] for _ in range(3)])
    yield ["on Ramp, with an empty cache (median of 3)", f"{cold:.1f} s"]
    for power in ("2", "3"):
        output = subprocess.check_output([sys.executable, "-c", FIRST_STEP, power], text=True)
    compiled, elapsed = map(float, output.split())
    found = f"{elapsed:.1f} s, with {compiled:.0f} functions compiled"
    yield ["on Jam with a new flux of your own, in a later process", found]


def horizons() -> Iterator[Row]:
    """The cost of a shielded step when episodes last ten times as long."""
    cases: list[tuple[str, dict[str, Any]]] = [
        *((task, {}) for task in (*PAPER_TASKS, *LEARNING_TASKS, "JamUncertain", "Corridor")),
        ("Exit", {"u_bar": 0.99}),  # the road at rest barely keeps this bound
        ("Exit", {"u_bar": 0.9}),  # and cannot keep this one
    ]

    def ratio(task: str, keywords: dict[str, Any], least: float) -> str:
        short: Any = gym.make_vec(env_id(task), 8, shield="predictive", **keywords)
        longer = keywords | {"horizon": 10 * short.scenario.horizon}
        envs = short, gym.make_vec(env_id(task), 8, shield="predictive", **longer)
        shape = (10 * short.scenario.steps, *short.action_space.shape)
        usual, long = seconds(*(playing(env, shape, least) for env in envs), rounds=2)
        return f"{long / usual:.2f}"

    for task, keywords in cases:
        name = ", ".join([task, *(f"`{key}={value}`" for key, value in keywords.items())])
        yield [name, ratio(task, keywords, -1), ratio(task, keywords, 1)]


def threads() -> Iterator[Row]:
    for task, roads in itertools.product(LEARNING_TASKS, (ROADS, 8 * ROADS)):
        envs = (gym.make_vec(env_id(task), roads, shield="predictive", threads=n) for n in (2, 1))
        two, one = seconds(*(stepping(env, 201) for env in envs), rounds=5 if roads == ROADS else 2)
        yield rates(f"{roads:,} roads of {task}", 201 * roads, two, "one thread", one)


def own_reward(roads: Any) -> Any:
    return roads.reward - 0.1 * roads.V


def own_observation(roads: Any) -> Any:
    return roads.density[:, ::4] / roads.scenario.flux.u_max


def own_shield(roads: Any, action: Any) -> Any:
    return np.where(roads.B[:, None] < 0.3 * roads.scenario.u_bar**2, -1.0, action)


def own_functions() -> Iterator[Row]:
    own = {"reward": own_reward, "observation": own_observation, "shield": own_shield}
    ours = {"shield": "predictive"}
    cases: list[dict[str, Any]] = [{}, *({key: own[key]} for key in own), own, ours, own | ours]
    for task in TIMED:
        envs: list[Any] = [gym.make_vec(env_id(task), ROADS, **case) for case in cases]
        shape = (envs[0].scenario.steps, *envs[0].action_space.shape)
        plain, *mine, shielded, both = seconds(*(playing(env, shape, -1) for env in envs), rounds=5)
        yield [task, *(f"{plain / time:.2f}" for time in mine), f"{shielded / both:.2f}"]


def others() -> Iterator[Row]:
    for part in (single_env, vector_env, fluxes, controller):
        yield from part()


COMPARED = ["measure", "lwr-gym", "compared with", "ratio"]
SHIELDED = ["shielded", "shielded, full throttle"]
OWN = ["reward", "observation", "shield", "all three", "the first two, behind our shield"]
TABLES = {
    "tasks": (tasks, ["steps a second", "one env", SHIELDED[0], f"{ROADS} roads", *SHIELDED]),
    "first-use": (first_use, ["from the start of Python to the first shielded step", "takes"]),
    "scaling": (scaling, ["measure", "ten times as large", "as it is", "ratio"]),
    "training": (training, COMPARED),
    "horizon": (horizons, ["time per step, at 10× the horizon", "random", "full throttle"]),
    "threads": (threads, ["steps a second", "`threads=2`", "compared with", "ratio"]),
    "own-functions": (own_functions, ["share of the rate that is kept", *OWN]),
    "others": (others, COMPARED),
}


def main() -> None:
    for name in parser_of(__doc__, TABLES).parse_args().only:
        rows, header = TABLES[name]
        footer = f"\n\n{machine('numpy')}" if name == "tasks" else ""
        publish("explanations/speed.md", name, table(header, rows()) + footer)


if __name__ == "__main__":
    main()
