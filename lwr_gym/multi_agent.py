"""A PettingZoo parallel env with one agent per control. Needs the `multi-agent` extra."""

# ruff: noqa: E402
from lwr_gym.extras import require

require("multi-agent")

from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from itertools import groupby, islice
from operator import attrgetter
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from lwr_gym import checks
from lwr_gym.arrays import Singles
from lwr_gym.control.ways import Ways
from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.spaces import observation_space
from lwr_gym.envs.tasks import ROAD_ID
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import (
    controls_of,
    observation_entries,
    section_edges,
)

__all__ = ["parallel_env"]
ByAgent = dict[str, Any]
_BLANK = -1  # the place of a zero that is appended to the observation


def _forwarded(name: str) -> Any:
    """An attribute that is the single env's."""
    return property(
        attrgetter(f"_env.{name}"),
        lambda self, value: setattr(self._env, name, value),
        doc=f"The single env's `{name}`.",
    )


class LWRParallelEnv(ParallelEnv):
    """A PettingZoo `ParallelEnv` with one agent for each control. `parallel_env` makes it.

    Args:
        env: An env id, a scenario file or a `Scenario`.
        reach: How far each agent sees, as for `parallel_env`.
        max_episode_steps: Ends an episode after so many steps. None plays to the horizon.
        **keywords: Fields of `Scenario` to override, and `render_mode`.

    Attributes:
        scenario: The `Scenario`, with your overrides.
        possible_agents: The agents' names, in the order of the single env's action.
    """

    metadata: dict[str, Any] = {**LWREnv.metadata, "name": "lwr_gym_v0"}  # noqa: RUF012
    render_mode = _forwarded("render_mode")
    np_random = _forwarded("np_random")  # draws the episodes, and is seeded by `reset`

    def __init__(
        self,
        env: Any = "LWR/Corridor-v0",
        *,
        reach: int | None = None,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        single: Any = LWREnv(keywords.pop("scenario", env) if env == ROAD_ID else env, **keywords)
        self._env, self.state_space, joint = single, single.observation_space, single.action_space
        self.scenario: Scenario = single.scenario
        self.possible_agents = list(single.action_entries)
        self.agents: list[str] = []
        self.max_episode_steps = self.scenario.steps
        if max_episode_steps not in (None, -1):
            limit = checks.integer("max_episode_steps", max_episode_steps, 1)
            self.max_episode_steps = min(limit, self.scenario.steps)
        if reach is not None:
            if self.scenario.observation is not None:
                raise ValueError(
                    f"reach cannot be combined with observation={self.scenario.observation}, of "
                    "whose entries no place is known. Leave out one of them."
                )
            checks.integer("reach", reach, 0, len(single.observation_entries["density"].indices))
        self._reach = reach
        self._places = dict(zip(self.possible_agents, self.views(self.scenario), strict=True))
        low = np.append(self.state_space.low, np.float32(0))
        high = np.append(self.state_space.high, np.float32(1))
        self.observation_spaces = {
            agent: Box(low[own], high[own]) for agent, own in self._places.items()
        }
        self.action_spaces = {
            agent: Box(joint.low[[entry]], joint.high[[entry]], dtype=joint.dtype)
            for entry, agent in enumerate(self.possible_agents)
        }
        self._state: Singles | None = None

    def views(self, scenario: Scenario) -> np.ndarray:
        """Tell which entries of the single env's observation each agent would see on a road.

        Args:
            scenario: That road, which may differ from this env's.

        Returns:
            A row of indices for each agent. The index −1 stands for a zero.
        """
        if self._reach is not None:
            return np.array(_local_places(scenario, self._reach))
        whole = np.arange(observation_space(scenario).shape[0])
        return np.tile(whole, (len(scenario.controls), 1))

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def state(self) -> Singles:
        """The single env's whole observation. With sensors it is an estimate, like the agents'."""
        if self._state is None:
            raise ResetNeeded("call reset() before state()")
        return self._state.copy()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        # PettingZoo's API test passes an option of this name, which means nothing.
        options = {key: value for key, value in (options or {}).items() if key != "options"}
        seen, info = self._env.reset(seed=seed, options=options)
        self.agents = self.possible_agents.copy()
        return self._observe(seen), self._infos(info)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise ResetNeeded("no episode is under way: call reset() before step()")
        seen, reward, terminated, truncated, info = self._env.step(self._join(actions))
        truncated = truncated or bool(self._env.roads.state.clock[0] >= self.max_episode_steps)
        if terminated or truncated:
            self.agents = []
        each = partial(dict.fromkeys, self.possible_agents)
        infos = self._infos(info)
        return self._observe(seen), each(reward), each(terminated), each(truncated), infos

    def render(self) -> np.ndarray | None:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _join(self, actions: Any) -> list[Any]:
        if not isinstance(actions, Mapping):
            raise TypeError(f"actions must be a dict by agent, not {checks.quote(actions)}")
        checks.refuse_unknown("agent", actions, self.agents)
        if missing := [agent for agent in self.agents if agent not in actions]:
            raise ValueError(f"actions lacks {', '.join(missing)}. Every agent acts at every step.")
        joint = []
        for agent in self.agents:
            action = np.ravel(actions[agent])
            if action.size != 1:
                raise ValueError(f"the action of {agent} must be one number, not {action.size}")
            joint.append(action[0])
        return joint

    def _observe(self, seen: Singles) -> ByAgent:
        self._state, padded = seen, np.append(seen, np.float32(0))
        return {agent: padded[own] for agent, own in self._places.items()}

    def _infos(self, info: dict[str, Any]) -> ByAgent:
        return {agent: {key: copy(info[key]) for key in info} for agent in self.possible_agents}


def parallel_env(
    env: Any = "LWR/Corridor-v0", *, reach: int | None = None, **keywords: Any
) -> LWRParallelEnv:
    """Make a PettingZoo env in which each meter, sign and controlled end is an agent.

    All agents get the single env's reward and `info`, and a shield corrects their joint action.
    They stand in the action's order, as far as they exist: "inlet", "meter_0", "meter_1", …,
    "exit", "link_0", … for the metered links, and "sign_0", ….

    Args:
        env: An env id, a scenario file or a `Scenario`.
        reach: With None, each agent gets the whole observation. With a number, it gets only its own
            section and that many on either side, its own queue, the preview of its own demand, each
            incident's two entries, and the safety margin. Zeros stand for what it lacks, so all
            agents have one layout and can share a neural network. It looks down the busier branch
            of a fork, and up the main road of a merge.
        **keywords: Those of `gym.make`: fields of `Scenario` to override, `render_mode` and
            `max_episode_steps`.

    Returns:
        An `LWRParallelEnv`.
    """
    return LWRParallelEnv(env, reach=reach, **keywords)


def _local_places(scenario: Scenario, reach: int) -> list[np.ndarray]:
    """For each agent, where its own entries stand in the single env's observation."""
    entries, edges, ways = observation_entries(scenario), section_edges(scenario), Ways(scenario)
    section_of = np.repeat(entries["density"].indices, np.diff(edges)).tolist()

    def sections_from(cell: int, upstream: bool) -> list[int]:
        passed = groupby(section_of[other] for other in ways.walk(cell, upstream))
        found = [section for section, _ in islice(passed, reach + 1)]
        return found + [_BLANK] * (reach + 1 - len(found))

    def own(name: str, count: int) -> Sequence[int]:
        return entries[name].indices if name in entries else [_BLANK] * count

    shared = [e.indices[0] for e in entries.values() if e.kind in ("incident", "margin")]
    places = []
    for control in controls_of(scenario):
        near = [*sections_from(control.cell, True)[:0:-1], *sections_from(control.cell, False)]
        waiting = own(f"{control.source}.queue", 1)
        coming = own(f"{control.source}.preview", scenario.preview)
        places.append(np.array([*near, *waiting, *coming, *shared]))
    return places
