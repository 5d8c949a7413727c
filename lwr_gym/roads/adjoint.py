"""An env's unshielded step as functions of arrays, with their gradients."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.jit import undispatched
from lwr_gym.roads import adjoint_kernel as kernel
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.kernel import State
from lwr_gym.scenario import Scenario

_step, _step_back = undispatched(kernel.step), undispatched(kernel.step_back)
_observe, _observe_back = undispatched(kernel.observe), undispatched(kernel.observe_back)


def _floats(array: Any, *shape: int) -> Floats:
    """The kernels check neither types nor bounds."""
    array = np.require(array, np.float64, ["C", "W"])
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, not {array.shape}")
    return array


def refuse_functions(scenario: Scenario, what: str, remedy: str) -> None:
    for key in filter(scenario._functions.get, ("reward", "observation")):
        raise ValueError(
            f"{what} cannot be combined with {key}={getattr(scenario, key)}, since no gradient "
            f"passes through a NumPy function. {remedy}"
        )


def _check_exact(scenario: Scenario) -> None:
    refuse_functions(scenario, "DifferentiableEnv", "Write it in torch, from the env's State.")
    exact = {"sensors": None, "uncertainty": None, "truth": None, "plant": "lwr"}
    if unlike := [name for name, value in exact.items() if getattr(scenario, name) != value]:
        remedy = ", ".join(f"{name}={exact[name]!r}" for name in unlike)
        raise ValueError(
            f"a gradient needs the exact model, so it cannot be combined with this scenario's "
            f"{' and '.join(unlike)}. Train with {remedy}, and evaluate that policy here."
        )


class DifferentiableRoads:
    """`count` roads of a scenario on our own plant. Nothing changes its arguments.

    A state is a row of `size` numbers, of which `cells` and `queues` pick those that matter.
    Actions and observations are the env's. `reset` draws the disturbances that `now` indexes.
    """

    def __init__(self, scenario: Scenario, count: int) -> None:
        _check_exact(scenario)
        self.roads = roads = Roads(scenario.override(shield=None), count)
        self._fixed = roads.plant, roads.task, roads.interface
        self.count, self.size = roads.state.u.shape
        self.cells, self.queues = slice(1, scenario.cells + 1), slice(scenario.cells + 2, None)
        self._seen = roads.observe()[0].shape
        limits.check_values(
            roads.plant.substeps * self.size, "a gradient's cells and control_interval"
        )
        self._scratch = (
            np.zeros((roads.plant.substeps, self.size)),
            np.zeros_like(roads.task.bounds),
        )

    def reset(self, generators: Sequence[np.random.Generator]) -> Floats:
        """The first states of the episodes that an env would draw from these generators."""
        for road, rng in zip(range(self.count), generators, strict=True):
            self.roads.reset(road, rng)
        return self.roads.state.u.copy()

    def _moment(self, actions: Any, now: int) -> tuple[Floats, Floats, int]:
        if not 0 <= now < self.roads.task.steps:
            raise ValueError(f"the episode has steps 0 to {self.roads.task.steps - 1}, not {now}")
        return _floats(actions, self.count, self.roads.width), self.roads.state.signals, int(now)

    def step(self, states: Any, actions: Any, now: int) -> Floats:
        """The states after step `now`."""
        after = _floats(states, self.count, self.size).copy()
        _step(*self._fixed, after, *self._moment(actions, now))
        return after

    def step_back(
        self, states: Any, actions: Any, now: int, by_after: Any
    ) -> tuple[Floats, Floats]:
        """From a gradient by the result of `step` to those by its states and its actions."""
        by_states = _floats(by_after, self.count, self.size).copy()
        by_actions = np.empty((self.count, self.roads.width))
        before = _floats(states, self.count, self.size)
        _step_back(
            *self._fixed, before, *self._moment(actions, now), *self._scratch, by_states, by_actions
        )
        return by_states, by_actions

    def observe(self, states: Any, now: int) -> tuple[Floats, Floats, Floats]:
        """Before step `now`: the observations, V/V₀ (or the time spent, as in the reward), B/ū²."""
        if not 0 <= now <= self.roads.task.steps:
            raise ValueError(f"the episode has steps 0 to {self.roads.task.steps}, not {now}")
        self.roads.state.clock[:] = now
        state = State(_floats(states, self.count, self.size), *self.roads.state[1:])
        seen, scores = np.empty(self._seen), np.empty((2, self.count))
        _observe(*self._fixed, state, seen, scores)
        return seen, scores[0], scores[1]

    def observe_back(self, states: Any, by_seen: Any, by_objective: Any, by_margin: Any) -> Floats:
        """From gradients by the three results of `observe` to the gradient by its states.

        Observation noise counts as a constant.
        """
        by_scores, by_states = np.empty((2, self.count)), np.zeros((self.count, self.size))
        by_scores[0], by_scores[1] = by_objective, by_margin
        given = _floats(states, self.count, self.size), _floats(by_seen, *self._seen)
        _observe_back(*self._fixed, *given, by_scores, by_states)
        return by_states
