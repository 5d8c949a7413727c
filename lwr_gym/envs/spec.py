"""An env's `spec` as JSON and back, which is how Minari stores and recovers an env."""

import copy
import os
from dataclasses import fields
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from lwr_gym.scenario import Scenario
from lwr_gym.stored.values import from_json, to_json


class PartsSpec(EnvSpec):
    """A spec whose `kwargs` hold fluxes, Schedules and the like. Only its JSON spells them out."""

    scenario: Scenario

    def to_json(self) -> str:
        plain = copy.copy(self)
        plain.kwargs = {key: self._stored(key, value) for key, value in self.kwargs.items()}
        return EnvSpec.to_json(plain)

    def _stored(self, key: str, value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, Enum):
            return value.value
        if isinstance(value, np.generic | np.ndarray):
            return value.tolist()
        try:
            return value if _is_plain(value) else to_json(value)
        except TypeError:  # a function, say, which the scenario has turned into plain data
            return to_json(getattr(self.scenario, key, value))


def storable(spec: EnvSpec | None, scenario: Scenario) -> EnvSpec | None:
    """`spec` itself if Gymnasium can write it as JSON, or else a copy that can write itself."""
    if not isinstance(spec, EnvSpec) or _is_plain(spec.kwargs):
        return spec
    parts = PartsSpec(**{f.name: getattr(spec, f.name) for f in fields(spec) if f.init})
    parts.scenario = scenario
    return parts


def revive(value: Any) -> Any:
    """The parts that a keyword from a stored spec describes. Any other value stays as it is."""
    if isinstance(value, dict):
        return from_json(value) if "type" in value else {k: revive(v) for k, v in value.items()}
    return [revive(item) for item in value] if isinstance(value, list) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_plain, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float)
