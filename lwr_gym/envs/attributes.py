"""The attributes that the single and the vector env share, and what assigning to them does."""

from functools import cached_property
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from lwr_gym import checks
from lwr_gym.envs.rendering import Renderer
from lwr_gym.envs.spec import storable
from lwr_gym.notes import warn
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.own_functions import stepper_of
from lwr_gym.roads.sensed import make_roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import Entry, action_entries, observation_entries
from lwr_gym.scenario.keywords import KEYWORDS
from lwr_gym.shields.shield_kernel import STATUSES

SETTINGS = frozenset(("scenario", *KEYWORDS))
FIXED = "An env keeps the scenario it was made with: pass the change to gym.make or gym.make_vec."


def status_values(codes: bool) -> tuple[Any, ...]:
    """What `info["shield_status"]` holds: names, or numbers for libraries that take no text."""
    return tuple(range(len(STATUSES))) if checks.flag("status_codes", codes) else STATUSES


class NamedEntries:
    roads: Roads

    @cached_property
    def observation_entries(self) -> dict[str, Entry]:
        """The parts of one road's observation by name, in their order."""
        if (own := self.roads.scenario.observation) is not None:
            raise AttributeError(
                f"the observation {own} has no named entries. Within it, roads.read(name) gives "
                "those of ours."
            )
        return observation_entries(self.roads.scenario)

    @cached_property
    def action_entries(self) -> dict[str, Entry]:
        """The controls of one road's action by name, in their order."""
        return dict(action_entries(self.roads.scenario))


class RoadAttributes(NamedEntries):
    render_mode: str | None
    _renderer = Renderer(None)  # older Gymnasium closes even an env whose constructor raised
    _spec: EnvSpec | None = None

    def _build_roads(self, scenario: Scenario, count: int, threads: int = 1) -> None:
        self.roads = make_roads(scenario, count, threads)
        self.roads.too_early = gym.error.ResetNeeded
        self._stepper = stepper_of(self.roads)

    @property
    def scenario(self) -> Scenario:
        """Every keyword of this env."""
        return self.roads.scenario

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        # A subclass may note its scenario before it builds the roads.
        if hasattr(self, "roads") and scenario != self.roads.scenario:
            warn("no_effect", f"assigning env.scenario has no effect. {FIXED}", stacklevel=2)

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


def warn_of_idle_settings(env: Any) -> None:
    """For `reset`, to notice `env.u_bar = ...` and the like. No env can see its wrappers'."""
    for name in sorted(SETTINGS & vars(env).keys()):
        # On a user's own class, these names may well mean something else.
        ours = type(env).__module__.startswith("lwr_gym.")
        if ours and not (name == "scenario" and env.scenario == env.unwrapped.scenario):
            warn("no_effect", f"assigning env.{name} has no effect. {FIXED}", stacklevel=3)
