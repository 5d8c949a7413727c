"""The time cost that no policy can beat, on the episodes that policies are scored on."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.compiling import heeds_progress
from lwr_gym.evaluation.comparison import seeds_for
from lwr_gym.evaluation.playing.progress import progress_bar
from lwr_gym.evaluation.resolving.envs import resolve_env
from lwr_gym.notes import warn
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.scenario.placement import called

_NOTABLE_GAP = 1e-3
_UNASKED_WORK = 1.5e7  # a million takes roughly a second


@heeds_progress
def lower_bound(
    env: Any = "LWR/Corridor-v0",
    *,
    episodes: int | None = None,
    seed: int = 0,
    safe: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Floats:
    """Compute a time cost that no policy can beat, to see how much a policy leaves to gain.

    It is the optimum of a linear program that knows the whole episode in advance, may hold traffic
    back anywhere, and meets no capacity drop and no ramp's rules. So the best policy may lie well
    above it. The solver's error can only lower it.

    Args:
        env: A corridor or a network, as an env id, a scenario file or a `Scenario`. Uncertainty,
            `truth`, SUMO and Rusanov's scheme are refused.
        episodes: How many episodes to bound. None is about 100, as for `evaluate`.
        seed: The first episode's seed, as for `evaluate`.
        safe: Whether the program must also keep B ≥ 0 after every step. It then bounds only the
            episodes that stay safe, and is infinite where it shows that none can.
        progress: Whether to show a progress bar.
        **keywords: Fields of `Scenario` to override.

    Returns:
        A bound on the "time_cost" of each episode that `rollout` plays with these arguments, in
        vehicles × time.
    """
    from lwr_gym.planning.relaxation import Relaxation  # SciPy is slow to import

    scenario, own = resolve_env(env, keywords)
    if own is not None:
        raise ValueError(
            "lower_bound cannot take a wrapped env: a wrapper may change or shorten its episodes. "
            "Pass env.unwrapped.scenario."
        )
    seeds, bounds = seeds_for(scenario, seed, episodes), []
    safe = checks.flag("safe", safe)
    _check(scenario)
    relaxation, solved = Relaxation(scenario), {}
    # On such narrow bands, BLAS threads cost more than they save.
    with threadpool_limits(1), progress_bar(len(seeds), progress, "Bounding") as tick:
        for own_seed in seeds:
            initial, series = draw_episode(scenario, np.random.default_rng(own_seed))
            density = np.full(scenario.cells, initial, dtype=np.float64)
            signals = np.reshape(series, (len(series), scenario.steps + scenario.preview))
            key = density.tobytes(), signals.tobytes()
            if key not in solved:
                solved = {key: relaxation.solve(density, signals, safe)}
            bound, gap = solved[key]
            bounds.append(bound)
            if gap > _NOTABLE_GAP:
                warn(
                    "weak_bound",
                    f"the solver stopped early on seed {own_seed}. Its lower bound holds, "
                    "but is weaker than the linear program's optimum.",
                    stacklevel=3,
                )
            tick(1)
    return np.array(bounds)


def affordable_episodes(scenario: Scenario) -> int:
    """How many can be bounded unasked, in a quarter of a minute or so."""
    from lwr_gym.planning.relaxation import tangents

    unknowns = scenario.cells + len(scenario.on_ramps) + len(scenario.entries)
    each = unknowns + unknowns**2 / 100 + 5 * len(tangents(scenario.flux))
    return int(_UNASKED_WORK / (scenario.steps * scenario.substeps() * unknowns * each))


def _check(scenario: Scenario) -> None:
    refused = {
        "uncertainty": (scenario.uncertainty is not None, "uncertainty=None"),
        "truth": (scenario.truth is not None, "its keywords outside truth"),
        f"plant={scenario.plant!r}": (scenario.plant != "lwr", "plant='lwr'"),
        f"scheme={scenario.scheme!r}": (scenario.scheme != "godunov", "scheme='godunov'"),
    }
    for name, (present, remedy) in refused.items():
        if present:
            raise ValueError(
                f"lower_bound cannot take {name}: it holds for Godunov's scheme on the scenario's "
                f"own flux and grid. Pass {remedy} to bound that road instead."
            )
    if scenario.is_plain_road:
        raise ValueError(
            "lower_bound bounds the time cost, which only a corridor reports. Give the road a "
            "demand, or objective='time_spent'."
        )
    if any(ramp._overruled for ramp in scenario.meters):
        text = "this lower bound lets vehicles wait beyond max_wait and max_queue, so it is weak."
        warn("weak_bound", text, stacklevel=4)
    free = [called(r) for r in scenario.on_ramps if not r._queued]
    if scenario.demand is None and 0 not in scenario.controlled and scenario.upstream != 0:
        free.insert(0, "the inlet")
    if free:
        warn(
            "weak_bound",
            f"this lower bound is weak: it leaves out the traffic of {' and '.join(free)}, where "
            "no queue forms. Give the inlet a demand, and each ramp a meter or storage.",
            stacklevel=4,
        )
