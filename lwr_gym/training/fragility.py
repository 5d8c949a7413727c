"""A glance at the stress test, cheap enough to end every training."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from lwr_gym.control.same_flow import same_flows
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.cases import CAPACITY, NOMINAL, with_capacity, with_drops
from lwr_gym.evaluation.scoring.scores import main_score, measure
from lwr_gym.policies.base import Policy
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import observation_entries, to_action
from lwr_gym.scenario.episode import even_seeds
from lwr_gym.stored.run_folder import Run
from lwr_gym.text import counted

_CASES: dict[str, Callable[[Scenario], dict[str, Any]]] = {
    NOMINAL: lambda model: {},
    "less capacity": lambda model: with_capacity(model, 1 - CAPACITY).keywords,
    "more capacity": lambda model: with_capacity(model, 1 + CAPACITY).keywords,
    "half the drop": lambda model: with_drops(model, 0.5).keywords,
}
_TRACES = {"integral_V": ["V"], "time_cost": ["vehicles", "spillback"]}
_EPISODES = 8
_NOTABLE = 0.01
_KEPT = 0.5  # of a gain that is not fragile
Act = Callable[[np.ndarray], Any]


def glance(run: Run, agent: Policy, distinct: int) -> dict[str, Any]:
    """The agent's ratios in a few cases, whether its gain is fragile, and a sentence on both."""
    model = run.scenario.override(split="test", shield_penalty=0.0, plant="lwr")
    seeds = list(even_seeds(model, run.test_seeds["first"], min(distinct, _EPISODES)))
    ratios = {}
    for name, keywords in _CASES.items():
        try:
            road = _road(model, keywords(model))
        except ValueError:  # the case does not apply
            continue
        if today := _open_cost(road, seeds):
            ratios[name] = _cost(road, seeds, _as_on_its_model(agent, model, road)) / today
    if NOMINAL not in ratios:
        text = "Stress: no control costs nothing here, so there is no gain to test."
        return {"ratios": {}, "fragile": False, "text": text}
    others = [f"{ratio:.2f} with {name}" for name, ratio in ratios.items() if name != NOMINAL]
    text = f"Stress, on {counted(len(seeds), 'episode')}: "
    text += ", ".join([f"{ratios[NOMINAL]:.2f} of no control's cost", *others]) + "."
    return {"ratios": ratios, "fragile": _is_fragile(ratios), "text": text}


def _is_fragile(ratios: dict[str, float]) -> bool:
    """More capacity leaves less for anyone to gain, so there only a loss counts."""
    gain, less, more = (1 - ratios.get(k, 0.0) for k in (NOMINAL, "less capacity", "more capacity"))
    return gain >= _NOTABLE and (less < _KEPT * gain or more < -_NOTABLE)


def _road(model: Scenario, keywords: dict[str, Any]) -> Scenario:
    """A `truth` needs the sensors' kernels, which a run without them would now have to compile.

    So there the true road plays as a scenario of its own, which its shield knows.
    """
    return model.override(**keywords if model.sensed else keywords.get("truth", {}))


def _as_on_its_model(agent: Policy, model: Scenario, road: Scenario) -> Act:
    """Observations and actions are scaled by the flux, and must keep the model's meaning."""
    convert, memory = same_flows(road), None
    ours, theirs = (observation_entries(each).values() for each in (model, road))
    pairs = list(zip(ours, theirs, strict=True))
    factors = np.concatenate([[true.scale / own.scale] * len(own.indices) for own, true in pairs])
    queues = np.concatenate([[own.kind == "queue"] * len(own.indices) for own in ours])
    low, high = model.action_ranges.T

    def act(seen: np.ndarray) -> Any:
        nonlocal memory
        if convert:  # a queue q shows as q / (q + scale)
            seen = (factors * seen / (1 + queues * (factors - 1) * seen)).astype(np.float32)
        actions, memory = agent.predict(seen, memory)
        if convert is None:
            return actions
        if model.action_mode != "density":
            actions = low + (actions + 1) / 2 * (high - low)
        wide = (actions >= high * (1 - 1e-6)) | (actions > model.highest_on)
        return to_action(road, np.where(wide, road.action_ranges[:, 1], convert(actions)))

    return act


def _open_cost(road: Scenario, seeds: list[int]) -> float:
    opened = np.tile(to_action(road, road.open_settings), (len(seeds), 1))
    return _cost(road.override(shield=None), seeds, lambda seen: opened)


def _cost(road: Scenario, seeds: list[int], act: Act) -> float:
    """The main score alone: the others take most of an evaluation's time."""
    key = main_score(road)
    traces: dict[str, Any] = {k: [] for k in _TRACES[key]}
    with closing(LWRVectorEnv(len(seeds), road)) as env:
        seen = env.reset(seed=seeds)[0]
        for _ in range(road.steps):
            seen, _, _, _, info = env.step(act(seen))
            for name, steps in traces.items():
                steps.append(info[name])
    return float(measure({k: np.transpose(v) for k, v in traces.items()}, road)[key].mean())
