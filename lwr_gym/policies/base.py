"""What every policy shares."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.notes import Note, note
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import to_action

_PARTS = {"end": "end", "meter": "ramp meter", "link": "metered link", "sign": "sign"}
OTHER_ENV = (
    "this policy reads the env it was loaded with, and this observation is not that env's. If you "
    "step another env, the actions are wrong: call load_policy with the env that you step, "
    "wrappers included."
)

# These change neither the traffic nor what a policy sees of it.
_INCIDENTAL = (
    *("shield", "default_shield", "shield_penalty"),
    *("split", "units", "nodes", "violation_weight", "reward"),
)
# A baseline reads the roads and names densities, so it does not depend on these.
AGENTS_ONLY = (
    *("action_mode", "sections", "noise"),
    *("observe_margin", "observe_readings", "observation"),
)


class Policy(ABC):
    notes: Sequence[Note] = ()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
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


def per_control(
    name: str, value: Any, count: int, low: float, high: float, each: str = "control"
) -> Floats:
    """An option that is one number for all `count` controls, or one for each."""
    if np.isscalar(value):
        return np.full(count, checks.number(name, value, low, high))
    values = checks.numbers(name, value, low, high)
    if len(values) != count:
        raise ValueError(
            f"{name} must be one number, or one number per {each} ({count}), not "
            f"{checks.quote(value)}"
        )
    return values


def idle_notes(name: str, scenario: Scenario, operated: Collection[int]) -> list[Note]:
    """For a baseline that operates only these columns of an action. It must have one."""
    columns = [column for column in range(len(scenario.controls)) if column not in operated]
    kinds = scenario.control_kinds
    counts = Counter(kinds[column] for column in columns)
    left = " and ".join(
        f"{count} {_PARTS[kind]}{'s' * (count > 1)} {'dark' if kind == 'sign' else 'open'}"
        for kind, count in counts.items()
    )
    if not operated:
        raise ValueError(
            f"{name!r} has nothing to control here: it would leave {left}. 'alinea' operates "
            "meters and 'mtfc' signs, if there is road below them. 'mpc' operates all."
        )
    return [note("idle_controls", f"It leaves {left}.", columns=columns)] if columns else []


class ModelBased(Policy):
    """A policy that reads the state of the roads it is bound to: with sensors, their estimate."""

    def __init__(self, roads: Roads) -> None:
        self._roads = roads
        self._scenario = roads.scenario
        self._open, self._limits = roads.scenario.open_settings, roads.scenario.control_limits.T

    def _act(self, observations: np.ndarray) -> np.ndarray:
        check_count(self._roads, observations)
        settings = self._densities()
        if self._scenario.action_mode == "density":
            return settings.clip(self._limits[0], self._limits[1])
        return to_action(self._scenario, settings)

    def _all_open(self) -> Floats:
        return self._open[None].repeat(self._roads.count, axis=0)

    @abstractmethod
    def _densities(self) -> Floats:
        """One row per road, one column per control. A sign's holds a speed."""


def relevant_differences(
    one: Scenario, other: Scenario, ignored: Collection[str] = ()
) -> list[str]:
    """The keywords in which two scenarios pose different problems."""
    return [key for key in one._differences(other) if key not in (*_INCIDENTAL, *ignored)]


def other_scenario(
    origin: str, theirs: Scenario, ours: Scenario, ignored: Collection[str] = ()
) -> list[Note]:
    """A note if the policy was made for `theirs`, and `ours` differs. `origin` opens its text."""

    def contrast(key: str) -> str:
        there, here = getattr(theirs, key), getattr(ours, key)
        if not isinstance(there, int | float | str) or not isinstance(here, int | float | str):
            return key
        return f"{key} ({there} there, {here} here)"

    keys = relevant_differences(theirs, ours, ignored)
    text = f"{origin}, which differs in {', '.join(map(contrast, keys))}."
    return [note("other_scenario", text, keywords=keys)] if keys else []
