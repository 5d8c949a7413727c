"""One network that acts for every agent of `parallel_env`, as a policy for the single env."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lwr_gym.envs.spaces import observation_space
from lwr_gym.notes import Note, note, warn
from lwr_gym.policies.loading.wrappers import inspect_wrappers, layers

_HOLDING = "frame_skip_par"  # SuperSuit's


def team_layers(home: Any) -> list[Any]:
    """The PettingZoo envs beneath SuperSuit's vector env, from the outside in, if they are ours."""
    *_, env = layers(home)
    while copies := vars(env).get("vec_envs"):
        env = copies[0]
    env, found = vars(env).get("par_env"), []
    while env is not None:
        found.append(env)
        env = vars(env).get("env", vars(env).get("aec_env"))
    return found if found and type(found[-1]).__module__ == "lwr_gym.multi_agent" else []


class Team:
    """Cuts the agents' views from observations of `env`, as the model's own parallel env did."""

    def __init__(self, model: Any, stack: list[Any], env: Any) -> None:
        scenario = env.unwrapped.roads.scenario
        self.trained_on = stack[-1].scenario
        if (self.trained_on.observation is None) != (scenario.observation is None):
            raise ValueError(
                f"this model was trained with observation={self.trained_on.observation}, and this "
                f"env has observation={scenario.observation}. Make it as in training."
            )
        self._views = stack[-1].views(scenario)
        (self._size,) = observation_space(scenario).shape
        names = dict.fromkeys(type(layer).__name__ for layer in stack[:-1])
        wrappers = [name for name in names if name != _HOLDING]

        view = self._views.shape[1:]
        if model.observation_space.shape != view or model.action_space.shape != (1,):
            listed = f" (it has {', '.join(wrappers)})" if wrappers else ""
            raise ValueError(
                f"this model observes the shape {model.observation_space.shape} and acts with the "
                f"shape {model.action_space.shape}, but an agent of parallel_env has {view} and "
                "(1,) on this road. Keep the sections and the preview of training, and train "
                f"without wrappers that change a shape{listed}."
            )
        if changing := sorted(inspect_wrappers(env).changing):
            raise ValueError(
                "a model that was trained on parallel_env needs the bare env's observations and "
                f"actions. Take off {', '.join(changing)}."
            )
        self.notes: list[Note] = []
        if wrappers or self.trained_on.action_mode != scenario.action_mode:
            text = (
                f"This model was trained with {', '.join(wrappers) or 'another action_mode'}, "
                "which this env lacks, so its actions may be wrong."
            )
            self.notes.append(warn("wrappers", text))
        if _HOLDING in names:
            text = "This model was trained with frame_skip. Here it acts at every step."
            self.notes.append(note("wrappers", text))

    def predict(
        self,
        for_agents: Callable[..., Any],
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, Any]:
        """`for_agents` is the model's `predict`, and gets a row for each road and agent."""
        agents, width = self._views.shape
        seen = np.pad(np.reshape(observation, (-1, self._size)), ((0, 0), (0, 1)))
        actions, state = for_agents(
            seen[:, self._views].reshape(-1, width),
            state=state,
            episode_start=None if episode_start is None else np.repeat(episode_start, agents),
            deterministic=deterministic,
        )
        return actions.reshape(*np.shape(observation)[:-1], agents), state
