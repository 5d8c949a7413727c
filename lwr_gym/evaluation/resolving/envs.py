"""From what a user gives as `env` to a scenario, or to a maker of their own wrapped env."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from lwr_gym import checks
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.tasks import ROAD_ID, TASKS, make_scenario, robust_scenario
from lwr_gym.envs.wrapper import Shield
from lwr_gym.notes import Note, note
from lwr_gym.policies.loading.wrappers import inspect_wrappers, layers, steers
from lwr_gym.roads.independence import warn_of_dependence
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.keywords import KEYWORDS

_PLAIN = (LWREnv, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
_SCORING = ("split", "shield", "default_shield", "shield_penalty")  # set on any env


class OwnEnv:
    """A user's maker of single envs. What it takes no keyword for stays as it makes it."""

    def __init__(self, maker: Callable[..., Any], keywords: dict[str, Any]) -> None:
        self._maker, self._keywords = maker, dict(keywords)
        with closing(self._make()) as env:
            self.plain = all(type(layer) in _PLAIN for layer in layers(env))
            self.scenario = _scenario_of(env)
            self._adapting = any(
                isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean
                for layer in layers(env)
            )
            stack, wrapping = list(layers(env)), inspect_wrappers(env)
            depth = max((n + 1 for n, layer in enumerate(stack) if steers(layer)), default=0)
            self.changes_actions = bool(wrapping.altering_actions or wrapping.rescalings or depth)
            # The user's controller: the innermost wrapper that holds a policy, and all around it.
            self._controller = [type(layer).__name__ for layer in reversed(stack[:depth])]
        asked = self.scenario.override(**{k: v for k, v in keywords.items() if k in KEYWORDS})
        lost = [k for k in KEYWORDS if getattr(asked, k) != getattr(self.scenario, k)]
        if keywords.get("period") is not None:  # which has set some of them anew
            lost = [k for k in lost if k in keywords]
            lost += ["period"] * ("period" not in dict(self.scenario.remarks))
        if lost:
            raise ValueError(f"env ignores {', '.join(lost)}. Pass its keywords on to gym.make.")
        self._bare = self.scenario.shield is None
        self._notes: list[Note] = []

    def prepare(self, split: str) -> None:
        """Ask the maker for what a scenario is scored with: that split, no shield, no penalty."""
        if self.scenario.held_out_starts and self._ask("split", split):
            self.scenario = self.scenario.override(split=split)
        self._bare = self._bare or self._ask("shield", None)
        if not self._bare:
            text = "The env brings its own shield, which the keyword shield=None does not remove."
            if self.scenario.shield_penalty and not self._ask("shield_penalty", 0.0):
                text += " The return includes its correction penalty."
            self._notes.append(note("own_shield", text))

    def notes(self, ours: bool, users_policy: bool) -> list[Note]:
        """The package's own policies read the road beneath a normalising wrapper."""
        if self._controller and ours:
            inner, *outer = (name for name in self._controller if name != Shield.__name__)
            text = f"Plays without {inner}, which holds a policy and so is part of your controller"
            text += f", and without {', '.join(outer)} around it." if outer else "."
            return [*self._notes, note("plain", text, wrappers=[inner, *outer])]
        text = (
            "NormalizeObservation is still learning its statistics. Give it those of training, "
            "and set update_running_mean = False."
        )
        return self._notes + [note("wrappers", text)] * (self._adapting and users_policy)

    def offers(self, shield: str | None) -> bool:
        return self._bare or shield == self.scenario.shield

    @contextmanager
    def open(self, shield: str | None, ours: bool) -> Iterator[gym.Env]:
        """The env for that policy. A residual's wrapper must not add its baseline to ours."""
        with closing(self._make()) as env:
            lacks_shield = self._bare
            if self._controller and ours:
                env = list(layers(env))[len(self._controller)]
                lacks_shield = _scenario_of(env).shield is None
            yield Shield(env, shield, penalty=0.0) if shield and lacks_shield else env

    def _ask(self, keyword: str, value: Any) -> bool:
        try:
            with closing(self._make(**{keyword: value})) as env:
                granted = getattr(_scenario_of(env), keyword) == value
        except TypeError:
            return False
        if granted:
            self._keywords[keyword] = value
        return granted

    def _make(self, **keywords: Any) -> gym.Env:
        env = self._maker(**self._keywords | keywords)
        if not isinstance(getattr(env, "unwrapped", None), LWREnv):
            getattr(env, "close", lambda: None)()
            raise TypeError(
                f"env must make a single lwr-gym env, wrapped or not, but made {checks.quote(env)}"
            )
        return env


def _scenario_of(env: Any) -> Scenario:
    """With the shield of a `Shield` wrapper, if there is one."""
    shielded = (layer._shielded for layer in layers(env) if isinstance(layer, Shield))
    return next(shielded, env.unwrapped.scenario)


def resolve_env(
    env: Any, keywords: dict[str, Any], robust: bool = False
) -> tuple[Scenario, OwnEnv | None]:
    """The scenario to score on, and the user's env unless the scenario says all about it."""
    keywords = {"split": "test", **keywords}
    maker, own = _maker(env), None
    if maker is None:
        scenario = make_scenario(env, **keywords)
    else:
        ours = {key: keywords[key] for key in _SCORING if key in keywords}
        own = OwnEnv(maker, {key: keywords[key] for key in keywords if key not in ours})
        scenario = own.scenario.override(**ours)
        if own.plain:
            own = None
        else:
            own.prepare(scenario.split)
            scenario = scenario.override(split=own.scenario.split)
    if scenario.reward is not None and scenario.reward.code is None and "reward" not in keywords:
        text = (
            f"There is no own_return, since a run folder holds only the name {scenario.reward}. "
            "Pass that function as reward. No other score depends on it."
        )
        scenario = scenario.override(
            reward=None, remarks=[*scenario.remarks, ("own_function", text)]
        )
    if robust:
        scenario = robust_scenario(scenario)
    if scenario.shield is None and "shield" not in keywords:
        scenario = scenario.override(shield=keywords.get("default_shield", scenario.default_shield))
    if own is not None and not own.offers(scenario.shield):
        raise ValueError(
            f"shield={scenario.shield!r} cannot replace the {own.scenario.shield!r} shield that "
            "env brings. Make the env without one."
        )
    for said in warn_of_dependence(scenario) if own is None else ():
        scenario = scenario.override(remarks=[*scenario.remarks, (said["kind"], said["text"])])
    return scenario, own


def _maker(env: Any) -> Callable[..., Any] | None:
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise TypeError(
            "env must be an id, a scenario file, a Scenario or a function that makes an env, not "
            "an env itself: each policy needs a fresh one. Write lambda: gym.make(...)."
        )
    if callable(env):
        return env
    if not isinstance(env, str) or env in (*TASKS, ROAD_ID) or Path(env).is_file():
        return None
    module, colon, name = env.partition(":")
    if colon and not Path(env).suffix:
        try:
            found = getattr(importlib.import_module(module.removesuffix(".py")), name, None)
        except Exception as error:  # a user's module can fail in any way
            raise ValueError(f"cannot import the module of the env {env}: {error!r}") from error
        if callable(found):
            return found
        if name not in gym.registry:
            raise ValueError(f"{module} neither registers an env {name} nor has such a function")
        env = name
    return partial(gym.make, env) if env in gym.registry else None
