"""What every policy shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.policies.notes import Note
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.interface import to_action


class Policy(ABC):
    notes: Sequence[Note] = ()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """The action for one observation, or the actions for a batch of them."""
        seen = np.asarray(observation)
        if seen.ndim < 2:
            return self._act(seen.reshape(1, -1))[0], None
        return self._act(seen), None

    @abstractmethod
    def _act(self, observations: np.ndarray) -> np.ndarray:
        """One row of actions per row of observations."""


def check_count(roads: Roads, observations: np.ndarray) -> None:
    if len(observations) != roads.count:
        raise ValueError(
            f"this policy reads the env it was loaded with, which has {roads.count} road(s), but "
            f"got {len(observations)} observation(s). Load it with the env that you step."
        )


def per_control(name: str, value: Any, roads: Roads, low: float, high: float) -> Floats:
    """An option that is one number for all controls, or one for each."""
    if np.isscalar(value):
        return np.full(roads.width, checks.number(name, value, low, high))
    values = checks.numbers(name, value, low, high)
    if len(values) != roads.width:
        raise ValueError(
            f"{name} must be one number, or one number per control ({roads.width}), not "
            f"{checks.brief(value)}"
        )
    return values


class ModelBased(Policy):
    """A policy that reads the state of the roads it is bound to: with sensors, their estimate."""

    def __init__(self, roads: Roads) -> None:
        self._roads = roads
        self._scenario = roads.scenario

    def _act(self, observations: np.ndarray) -> np.ndarray:
        check_count(self._roads, observations)
        return to_action(self._scenario, self._densities())

    @abstractmethod
    def _densities(self) -> Floats:
        """One row per road, one column per control."""
