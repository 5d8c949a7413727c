"""A batch of roads as a user's reward, observation or shield sees it.

docs/reference/own-functions.md has the fields. Each is a read-only copy that is made when it is
first read, so a function pays only for what it uses, and can neither change the roads nor have
an array change under it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats, Integers, Singles
from lwr_gym.roads import kernel
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.sensed import SensedRoads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import Entry, observation_entries, to_action


class Source:
    """What the views of one env share."""

    def __init__(self, roads: Roads) -> None:
        self.roads, scenario = roads, roads.scenario
        self.sensed = isinstance(roads, SensedRoads)
        # A row for each road: with a few columns, broadcasting costs more than the arithmetic.
        ranges = np.tile(roads.interface.ranges.T[:4, None], (roads.count, 1))
        self.least, most, self.low, high = ranges
        self.slope = (high - self.low) / (most - self.least)
        self.opened = to_action(scenario, scenario.open_settings)
        # Ours can take a fifth of a step. In place of a user's, it is left out until one reads it.
        self.shows = scenario.observation is None

    @cached_property
    def model(self) -> Scenario:
        scenario = self.roads.scenario
        return scenario if scenario.truth is None else scenario.override(truth=None)

    @cached_property
    def entries(self) -> dict[str, Entry]:
        return observation_entries(self.roads.scenario)


def _field(compute: Callable[[Any], np.ndarray]) -> Any:
    name = compute.__name__

    def read(self: "Known") -> np.ndarray:
        if (array := self._fields.get(name)) is None:
            if self._past:
                raise RuntimeError(
                    f"roads.{name} is gone, since these roads have moved on. Keep the arrays that "
                    "you need, not roads itself."
                )
            array = self._fields[name] = compute(self)
            array.setflags(False)  # type: ignore[call-arg]  # `write=` takes as long as a copy
        return array

    return property(read)


class Known:
    """The roads as far as a controller knows them: with sensors, their estimate.

    `seen` and `report` are our own for this moment. They are made anew if they are needed.
    """

    __slots__ = ("_fields", "_past", "_report", "_seen", "_source")

    def __init__(self, source: Source, seen: Any = None, report: Any = None) -> None:
        self._source, self._seen, self._report, self._past = source, seen, report, False
        self._fields: dict[str, np.ndarray] = {}

    def _state(self) -> kernel.State:
        return self._source.roads.state

    def _measures(self) -> Any:
        """With sensors, a step's report tells of the true road."""
        if self._report is None or self._source.sensed:
            return self._source.roads.observe_as(self._state())[1]
        return self._report

    def _bound(self, upper: bool) -> Floats:
        roads = self._source.roads
        return roads.bound(upper) if isinstance(roads, SensedRoads) else self.density

    @property
    def scenario(self) -> Scenario:
        return self._source.model

    @_field
    def step(self) -> Integers:
        return self._state().clock.copy()

    @_field
    def density(self) -> Floats:
        return self._state().u[:, 1 : self._source.roads.plant.cells + 1].copy()

    @_field
    def queues(self) -> Floats:
        return self._state().u[:, self._source.roads.plant.cells + 2 :].copy()

    @_field
    def V(self) -> Floats:
        return self._measures()[:, kernel.V_AFTER].copy()

    @_field
    def B(self) -> Floats:
        return self._measures()[:, kernel.B_AFTER].copy()

    @_field
    def action(self) -> Floats:
        source, state = self._source, self._state()
        action = (state.applied - source.low) / source.slope + source.least
        if np.count_nonzero(state.clock) < len(action):
            action[state.clock == 0] = source.opened
        return action

    @_field
    def observation(self) -> Singles:
        if self._seen is not None and self._seen.size:
            return self._seen.copy()
        self._source.shows = True
        return self._source.roads.observe()[0]

    @_field
    def lower(self) -> Floats:
        return self._bound(upper=False)

    @_field
    def upper(self) -> Floats:
        return self._bound(upper=True)

    def read(self, name: str) -> Any:
        """An entry of our observation, in the scenario's units."""
        entries = self._source.entries
        return entries[checks.choice("the entry", name, entries)].read(self.observation)


class Shown(Known):
    """What an agent may see where that is less: raw readings, or densities under `noise`."""

    __slots__ = ()

    def _state(self) -> kernel.State:
        roads = self._source.roads
        raw = isinstance(roads, SensedRoads) and roads.scenario.observe_readings
        return roads.shown if raw else roads.state  # type: ignore[attr-defined]

    def _refuse_noise(self, name: str) -> None:
        if self._source.roads.scenario.noise:
            raise ValueError(
                f"roads.{name} cannot be combined with noise, which is added only to our "
                "observation. Use roads.read('density'), or sensors with an error."
            )

    def _bound(self, upper: bool) -> Floats:
        self._refuse_noise("upper" if upper else "lower")
        return super()._bound(upper)

    @property
    def density(self) -> Floats:
        self._refuse_noise("density")
        return super().density

    @property
    def V(self) -> Floats:
        self._refuse_noise("V")
        return super().V


class Actual(Known):
    """The true roads, which only a reward sees."""

    __slots__ = ()

    def _measures(self) -> Any:
        return self._report

    def _bound(self, upper: bool) -> Floats:
        return self.density

    def _kept(self) -> "Actual":
        """With every field read while it can be."""
        self._seen, self._report = self._source.roads.observe()
        for name in ("step", "queues", "V", "B", "action", "observation", "lower", "upper"):
            getattr(self, name)
        return self

    @property
    def scenario(self) -> Scenario:
        return self._source.roads.scenario

    @_field
    def density(self) -> Floats:
        return self._source.roads.density

    @_field
    def queues(self) -> Floats:
        roads = self._source.roads
        if not isinstance(roads, SensedRoads):
            return roads.state.u[:, roads.plant.cells + 2 :].copy()
        return roads.truth.arrays.u[:, roads.truth.plant.cells + 2 :].copy()


class Outcome(Actual):
    """The true roads after a step, with our reward for it and its `info`."""

    __slots__ = ()

    @_field
    def reward(self) -> Floats:
        return self._report[:, kernel.REWARD].copy()

    @_field
    def _frozen_report(self) -> Floats:
        return self._report.copy()

    @property
    def info(self) -> dict[str, np.ndarray]:
        roads, columns = self._source.roads, self._frozen_report.T
        info = {key: columns[column] for key, column in roads.numbers.items()}
        info |= {key: columns[span].T for key, span in roads.arrays.items()}
        return info | {"intervened": columns[kernel.INTERVENED] > 0}
