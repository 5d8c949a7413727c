"""One of the package's policies, attached to an env and to whatever wraps it."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from lwr_gym.policies.base import ModelBased, Policy, check_count
from lwr_gym.policies.loading.wrappers import inspect_wrappers
from lwr_gym.policies.notes import Note, alarm, note
from lwr_gym.roads.batch import Roads
from lwr_gym.stored.run_folder import Run

_OTHER_ENV = (
    "this policy reads the env it was loaded with, and this observation is not that env's. If you "
    "step another env, the actions are wrong: call load_policy with the env that you step, "
    "wrappers included."
)
# A normalising wrapper shows one state anew after each reset, so a few views of it prove nothing.
_MOST_VIEWS = 3


class Built(NamedTuple):
    policy: Policy
    notes: list[Note]
    run: Run | None = None  # of a trained policy; the others ignore observations


Recipe = Callable[[Roads], Built]


class Attached:
    """The policy speaks the bare env's observations and actions, and this translates.

    `recipe` makes the same policy for other roads. A `watched` policy warns when it is used with
    an env that it does not read.
    """

    def __init__(self, recipe: Recipe, env: Any, watched: bool) -> None:
        roads = env.unwrapped.roads
        self.recipe = recipe
        self.policy, self.notes, self.run = recipe(roads)
        self._wrapping = wrapping = inspect_wrappers(env)
        self._rank = len(env.observation_space.shape or ()) if isinstance(env, gym.Env) else -1
        observes, reads = self.run is not None, isinstance(self.policy, ModelBased)
        self._bypass = bool(wrapping.recoding or (wrapping.altering_observations and not observes))
        self._doubt = None  # what to say of an observation that is not the env's own
        if watched and (reads or (observes and self._bypass)):
            self._doubt = _OTHER_ENV
        elif observes and wrapping.unknown and not (self._bypass or wrapping.altering_observations):
            self._doubt = _unexpected(wrapping.unknown, "observations")
        self._roads: Any = roads if self._bypass or self._doubt else None
        self._last = b""
        self._shown: set[str | bytes] = set()

        if wrapping.altering_actions:
            self.notes.append(alarm("wrappers", _unexpected(wrapping.altering_actions, "actions")))
        self._suspects = [] if wrapping.altering_actions else wrapping.unknown
        if observes and wrapping.altering_observations:
            text = _unexpected(wrapping.altering_observations, "observations")
            if self._bypass:
                text = (
                    f"Because of {', '.join(wrapping.recoding)}, this agent reads the bare env, "
                    f"so {', '.join(wrapping.altering_observations)} has no effect on it."
                )
            self.notes.append(alarm("wrappers", text))
        causes = ["noise"] * (roads.scenario.noise > 0) + wrapping.altering_observations
        if reads and causes:
            text = f"Reads the state without the {' and '.join(causes)} that an agent gets."
            self.notes.append(note("unequal_information", text))

    def predict(self, observation: Any, *arguments: Any, **keywords: Any) -> tuple[Any, None]:
        """As `Policy.predict`."""
        if self._doubt and observation is not None and self._is_foreign(observation):
            self.notes.append(note("wrappers", self._doubt))
            self._doubt = None
            warnings.warn(self.notes[-1]["text"], stacklevel=2)
        if self._bypass:
            observation = self._bare(observation)
        action, _ = self.policy.predict(observation, *arguments, **keywords)
        return self._wrapping.outer_action(action), None

    def check_arrival(self, given: np.ndarray, arrived: np.ndarray) -> None:
        """Notice a wrapper that changes actions without declaring it."""
        if self._suspects and not np.allclose(
            self._wrapping.outer_action(arrived), given, atol=1e-5
        ):
            self.notes.append(alarm("wrappers", _unexpected(self._suspects, "actions")))
            self._suspects = []

    def _bare(self, observation: Any) -> np.ndarray:
        seen = self._roads.observe()[0]
        if isinstance(observation, dict):
            return seen[0] if self._rank >= 0 else seen
        if np.ndim(observation) <= self._rank:
            return seen[0]
        check_count(self._roads, observation)
        return seen

    def _is_foreign(self, observation: Any) -> bool:
        if not self._roads.started:
            return True
        own = self._roads.observe()[0]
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


def _unexpected(wrappers: list[str], changed: str) -> str:
    whose = "this policy gives" if changed == "actions" else "this agent was trained on"
    return (
        f"{', '.join(wrappers)} changes the {changed}, and {whose} those of the bare env. Unless "
        "that is meant, take the wrapper off."
    )
