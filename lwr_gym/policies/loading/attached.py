"""One of the package's policies, attached to an env and to whatever wraps it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from lwr_gym.notes import Note, note, warn
from lwr_gym.policies.base import (
    AGENTS_ONLY,
    OTHER_ENV,
    ModelBased,
    Policy,
    check_count,
    other_scenario,
)
from lwr_gym.policies.loading.wrappers import holds_policy, inspect_wrappers
from lwr_gym.policies.memory import Frames, Recollection, RecurrentNetwork
from lwr_gym.policies.simple import Open, Random
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.own_functions import OwnFunctions
from lwr_gym.stored.run_folder import Run

# A normalising wrapper shows one state anew after each reset, so a few views of it prove nothing.
_MOST_VIEWS = 3


class Built(NamedTuple):
    policy: Policy
    notes: list[Note]
    run: Run | None = None  # of a trained policy; the others ignore observations
    frames: Frames | None = None  # of one that takes several observations at once


Recipe = Callable[[Roads], Built]


class Attached:
    """The policy speaks the bare env's observations and actions, and this translates.

    A `watched` policy is in a user's own loop. It warns when it is used with an env that it does
    not read, or behind a wrapper that it cannot see through.
    """

    def __init__(self, recipe: Recipe, env: Any, watched: bool) -> None:
        roads = env.unwrapped.roads
        self._recipe, self._scenario = recipe, roads.scenario
        self.policy, self.notes, self.run, self._frames = recipe(roads)
        recurrent = isinstance(self.policy, RecurrentNetwork)
        self._recollection = Recollection(roads) if recurrent else None
        self._wrapping = wrapping = inspect_wrappers(env)
        self._rank = len(env.observation_space.shape or ()) if isinstance(env, gym.Env) else -1
        observes, reads = self.run is not None, isinstance(self.policy, ModelBased)
        self._bypass = bool(wrapping.recoding or (wrapping.altering_observations and not observes))
        # Only an agent that learned from a user's observation gets that.
        own = roads.scenario.observation
        takes_own = self.run is not None and self.run.scenario.observation is not None
        self._bypass |= own is not None and not takes_own
        self._doubt = None  # what to say of an observation that is not the env's own
        plain = not (wrapping.altering_observations or wrapping.unknown)
        if watched and (reads or (observes and self._bypass) or (recurrent and plain)):
            self._doubt = OTHER_ENV
        elif watched and observes and wrapping.unknown and not wrapping.altering_observations:
            self._doubt = _unexpected(wrapping.unknown, "observations", " or ")
        self._roads: Any = roads if self._bypass or self._doubt else None
        self._observer: Any = OwnFunctions(roads) if takes_own and self._roads else self._roads
        self._last = b""
        self._shown: set[str | bytes] = set()

        self.heed(wrapping.altering_actions, wrapping.altering_observations)
        raw = self.run is not None and self.run.scenario.observe_readings
        if watched and raw and self._scenario.sensed and not self._scenario.observe_readings:
            text = (
                "This agent learned from raw readings, and this env shows the shield's estimate. "
                "Make the env with observe_readings=True."
            )
            self.notes.append(warn("other_scenario", text, keywords=["observe_readings"]))
        holders = [type(each).__name__ for each in wrapping.opaque if holds_policy(each)]
        if watched and (holders := [name for name in holders if name in wrapping.unknown]):
            text = (
                f"{', '.join(holders)} holds a policy. If that adds to the actions, as in a "
                "residual, it adds to this policy's too."
            )
            self.notes.append(warn("wrappers", text))
        if reads and roads.scenario.noise > 0:
            self.notes.append(_unequal(["noise"]))
        if own is not None and (reads or observes) and not takes_own:
            text = (
                f"Reads {'the state' if reads else 'our observation'}, not the observation {own}."
            )
            self.notes.append(note("unequal_information", text))

    def heed(self, on_actions: list[str], on_observations: list[str]) -> None:
        """Note what the wrappers of these names, which change those things, mean for the policy."""
        if on_actions:
            self.notes.append(warn("wrappers", _unexpected(on_actions, "actions")))
        if on_observations and self.run is not None:
            text = _unexpected(on_observations, "observations")
            if self._bypass:
                text = (
                    f"Because of {', '.join(self._wrapping.recoding)}, this agent reads the bare "
                    f"env, so {', '.join(on_observations)} has no effect on it."
                )
            self.notes.append(warn("wrappers", text))
        if on_observations and isinstance(self.policy, ModelBased):
            self.notes.append(_unequal(on_observations))

    def rebuilt(self, roads: Roads) -> Built:
        """The recipe of this policy for other roads. An agent's says where it was trained."""
        built = self._recipe(roads)
        if self.run is None and not isinstance(self.policy, Open | Random):
            origin = "Loaded for another scenario"
            for said in other_scenario(origin, self._scenario, roads.scenario, AGENTS_ONLY):
                said["text"] += (
                    " It was made anew for this one, and keeps only the options that you gave. "
                    "So it knows the true values here."
                )
                built.notes.append(said)
        return built

    def predict(self, observation: Any, *arguments: Any, **keywords: Any) -> tuple[Any, None]:
        """As `Policy.predict`."""
        if self._doubt and observation is not None and self._is_foreign(observation):
            self.notes.append(warn("wrappers", self._doubt, stacklevel=2))
            self._doubt = None
        if self._bypass:
            observation = self._bare(observation)
        if self._frames:
            observation = self._frames(observation)
        if self._recollection:
            action = self._recollection.predict(self.policy, observation)
        else:
            action, _ = self.policy.predict(observation, *arguments, **keywords)
        return self._wrapping.outer_action(action), None

    def _bare(self, observation: Any) -> np.ndarray:
        seen = self._observer.observe()[0]
        if isinstance(observation, dict):
            return seen[0] if self._rank >= 0 else seen
        if np.ndim(observation) <= self._rank:
            return seen[0]
        check_count(self._roads, observation)
        return seen

    def _is_foreign(self, observation: Any) -> bool:
        if not self._roads.started:
            return True
        own = self._observer.observe()[0]
        if not self._bypass:
            given = np.ravel(observation)
            return given.size != own.size or bool(abs(given - own.ravel()).max() > 1e-3)
        # Wrapped observations cannot be compared, but roads that are stepped do not stand still.
        now = own.tobytes() + self._roads.state.clock.tobytes()
        if now != self._last:
            self._last, self._shown = now, set()
        is_dict = isinstance(observation, dict)
        self._shown.add(repr(observation) if is_dict else np.asarray(observation).tobytes())
        return len(self._shown) > _MOST_VIEWS


def _unequal(causes: list[str]) -> Note:
    text = f"Reads the state without the {' and '.join(causes)} that an agent gets."
    return note("unequal_information", text)


def _unexpected(wrappers: list[str], changed: str, between: str = ", ") -> str:
    whose = "this policy gives" if changed == "actions" else "this agent was trained on"
    return (
        f"{between.join(wrappers)} changes the {changed}, and {whose} those of the bare env. "
        "Unless that is meant, take the wrapper off."
    )
