"""A glance at the stress test, cheap enough to end every training."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lwr_gym.control.same_flow import TrueSettings
from lwr_gym.evaluation.cases import CAPACITY, NOMINAL, with_capacity, with_drops
from lwr_gym.evaluation.episodes import play
from lwr_gym.evaluation.playing.match import Match
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.policies.base import Policy
from lwr_gym.policies.loading.resolve import resolve_policy
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import from_normalized, observation_entries, to_action
from lwr_gym.scenario.episode import even_seeds
from lwr_gym.stored.run_folder import Run
from lwr_gym.text import counted

_CASES: dict[str, Callable[[Scenario], dict[str, Any]]] = {
    NOMINAL: lambda model: {},
    "less capacity": lambda model: with_capacity(model, 1 - CAPACITY).keywords,
    "more capacity": lambda model: with_capacity(model, 1 + CAPACITY).keywords,
    "half the drop": lambda model: with_drops(model, 0.5).keywords,
}
_EPISODES = 8
_NOTABLE = 0.01
_KEPT = 0.5  # of a gain that is not fragile


def glance(run: Run, agent: Policy, distinct: int) -> dict[str, Any]:
    """The agent's ratios in a few cases, whether its gain is fragile, and a sentence on both."""
    model = run.scenario.override(split="test", shield_penalty=0.0, plant="lwr", reward=None)
    seeds = even_seeds(model, run.test_seeds["first"], min(distinct, _EPISODES))
    ratios = {}
    for name, keywords in _CASES.items():
        try:
            road = _road(model, keywords(model))
        except ValueError:  # the case does not apply
            continue
        if today := _cost("open", road.override(shield=None), seeds):
            policy = agent if road.flux == model.flux else _OnAnotherFlux(agent, model, road)
            ratios[name] = _cost(policy, road, seeds) / today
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

    So there the true road plays as a scenario of its own, which its shield knows. A user's
    observation or shield must keep the model.
    """
    hidden = model.sensed or model._functions
    return model.override(**keywords if hidden else keywords.get("truth", {}))


class _OnAnotherFlux:
    """Observations and actions are scaled by the flux, and must keep the model's meaning."""

    def __init__(self, agent: Policy, model: Scenario, road: Scenario) -> None:
        self._agent, self._model, self._road = agent, model, road
        self._settings = TrueSettings(model, road)
        ours, theirs = (observation_entries(each).values() for each in (model, road))
        sizes = [len(own.indices) for own in ours]
        factors = [true.scale / own.scale for own, true in zip(ours, theirs, strict=True)]
        self._factors = np.repeat(factors, sizes)
        self._queues = np.repeat([own.kind == "queue" for own in ours], sizes)

    def predict(self, seen: np.ndarray, state: Any = None, **_: Any) -> tuple[Any, Any]:
        # A queue q shows as q / (q + scale).
        seen = self._factors * seen / (1 + self._queues * (self._factors - 1) * seen)
        actions, state = self._agent.predict(seen.astype(np.float32), state)
        if self._model.action_mode != "density":
            actions = from_normalized(self._model.action_ranges, actions)
        return to_action(self._road, self._settings(actions)), state


def _cost(policy: Any, road: Scenario, seeds: Sequence[int]) -> float:
    played = play(Match(resolve_policy(policy, {}), road, seeds))
    return float(played.scores[main_score(road)].mean())
