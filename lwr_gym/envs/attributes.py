"""The attributes that the single and the vector env share, and what assigning to them does."""

import inspect
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from lwr_gym import checks
from lwr_gym.envs.rendering import Renderer
from lwr_gym.envs.spec import storable
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.sensed import SensedRoads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.keywords import KEYWORDS
from lwr_gym.shields.shield_kernel import STATUSES

SETTINGS = frozenset(("scenario", *KEYWORDS))
FIXED = "An env keeps the scenario it was made with: pass the change to gym.make or gym.make_vec."


def status_values(codes: bool) -> tuple[Any, ...]:
    """What `info["shield_status"]` holds: names, or numbers for libraries that take no text."""
    return tuple(range(len(STATUSES))) if checks.flag("status_codes", codes) else STATUSES


class RoadAttributes:
    roads: Roads
    render_mode: str | None
    _renderer = Renderer(None)  # older Gymnasium closes even an env whose constructor raised
    _spec: EnvSpec | None = None

    def _build_roads(self, scenario: Scenario, count: int, threads: int = 1) -> None:
        self.roads = (SensedRoads if scenario.sensed else Roads)(scenario, count, threads)
        self.roads.too_early = gym.error.ResetNeeded

    @property
    def scenario(self) -> Scenario:
        """Every keyword of this env."""
        return self.roads.scenario

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        # A subclass may note its scenario before it builds the roads.
        if hasattr(self, "roads") and scenario != self.roads.scenario:
            warnings.warn(f"assigning env.scenario has no effect. {FIXED}", stacklevel=2)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = storable(spec, self.scenario) if hasattr(self, "roads") else spec

    def _current_renderer(self) -> Renderer:
        """The renderer for `render_mode`, which may have been assigned since the last frame."""
        if self._renderer.mode != self.render_mode:
            self._renderer.close()
            self._renderer = Renderer(self.render_mode)
        return self._renderer

    def _warn_of_idle_settings(self) -> None:
        """Notice `env.u_bar = ...` and the like, here or on a wrapper that is resetting us."""
        for layer, level in _resetting_layers(inspect.currentframe()):
            if getattr(layer, "unwrapped", None) is not self:
                return
            for name in sorted(SETTINGS & vars(layer).keys()):
                value = vars(layer)[name]
                # On a user's own class, these names may well mean something else.
                foreign = not (_is_ours(layer) or isinstance(value, Scenario))
                if not foreign and not (name == "scenario" and value == self.scenario):
                    message = f"assigning env.{name} has no effect. {FIXED}"
                    warnings.warn(message, stacklevel=level)


def _is_ours(layer: Any) -> bool:
    made = type(layer) in (OrderEnforcing, PassiveEnvChecker, TimeLimit)
    return made or type(layer).__module__.startswith("lwr_gym.")


def _resetting_layers(frame: FrameType | None) -> Iterable[tuple[Any, int]]:
    """The envs whose `reset` called `frame`, innermost first, with the stack level of the caller.

    An env has no reference to its wrappers: only the stack leads to them.
    """
    layers, level = {}, 2
    while frame and (frame := frame.f_back) and "reset" in frame.f_code.co_name:
        layer, level = frame.f_locals.get("self"), level + 1
        if isinstance(layer, gym.Env | gym.vector.VectorEnv):
            layers[id(layer)] = layer, level  # a layer that calls super().reset() comes up twice
    return layers.values()
