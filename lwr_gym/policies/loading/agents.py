"""The recipes of trained agents: a run folder's, and those that the package holds."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from lwr_gym.envs.spaces import action_space
from lwr_gym.envs.tasks import TASKS, task_scenario
from lwr_gym.notes import Note, warn
from lwr_gym.policies.base import other_scenario, relevant_differences
from lwr_gym.policies.loading.attached import Built
from lwr_gym.policies.memory import Frames, stored_network
from lwr_gym.policies.network import Network
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.own_functions import sample_observation
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import observation_entries
from lwr_gym.stored.run_folder import Run, RunFolder

_TRAINED = Path(__file__).parents[1] / "trained"
_KNOWLEDGE = {"sensors", "uncertainty", "shield_margin", "plant", "truth", "observe_readings"}
_KNOWLEDGE |= {"drivers"}
_DISTINCTIVE = ("links", "speed_limits")  # an agent that knows these fits no road without them


class Stored:
    """The recipe of a run folder's agent. Once loaded, the agent outlives the folder."""

    def __init__(self, path: str | os.PathLike[str], origin: str) -> None:
        self._folder, self._origin = RunFolder(path), origin
        self.run = self._folder.read_run()
        self._networks: dict[str, Network] = {}

    def __call__(self, roads: Roads) -> Built:
        scenario, trained = roads.scenario, self.run.scenario
        _check_fit(self._folder, trained, scenario)
        notes = compare_observation(self.run, scenario, self._folder.path)
        if trained.observation is None:  # then it reads ours
            scenario = scenario._compiled
        actions = repr(action_space(scenario))
        if actions not in self._networks:
            self._networks[actions] = self._folder.read_policy(stored_network, scenario)
        ignored = ["observation", *["observe_readings"] * (not scenario.sensed)]
        notes += other_scenario(self._origin, trained, scenario, ignored)
        network = self._networks[actions]
        frames = Frames(roads, network.history, network.stride) if len(network.history) else None
        return Built(network, notes, self.run, frames)


class Shipped:
    """The recipe of "trained". It stays the agent of the first env that it was loaded with."""

    _stored: Stored | None = None

    def stored_for(self, scenario: Scenario) -> Stored:
        if self._stored is None:
            task, folder = trained_agent(scenario)
            self._stored = Stored(folder, f"Trained on {task}")
        return self._stored

    def __call__(self, roads: Roads) -> Built:
        return self.stored_for(roads.scenario)(roads)


def compare_observation(run: Run, scenario: Scenario, folder: Path) -> list[Note]:
    """A run holds no function, but it can tell whether this scenario's does what its own did."""
    if (trained := run.scenario.observation) is None:
        return []
    opening = f"the agent in {folder} learned from the observation {trained}"
    if (own := scenario.observation) is None:
        raise ValueError(
            f"{opening}, and this env has ours. Set the keyword observation to that function."
        )
    then = np.array(run.observation_sample, np.float32, ndmin=2)
    now = sample_observation(run.scenario.override(observation=own))
    if now.shape != then.shape:
        raise ValueError(
            f"{opening}, of length {then.shape[1]}, and {own} has the length {now.shape[1]}. Pass "
            "the function that it was trained with."
        )
    if (abs(now - then) <= 1e-4 * abs(then).max(axis=0) + 1e-9).all():
        return []
    text = (
        f"T{opening[1:]}, which gave other numbers than {own} does now. Unless that is meant, or "
        "the function draws at random, the agent's actions are wrong."
    )
    return [warn("other_observation", text)]


def shown_as_trained(recipe: Any, scenario: Scenario) -> Scenario:
    """An agent that learned from raw readings gets them. That changes nothing on the road."""
    if scenario.sensed and not scenario.observe_readings and isinstance(recipe, Stored | Shipped):
        stored = recipe.stored_for(scenario) if isinstance(recipe, Shipped) else recipe
        if stored.run.scenario.observe_readings:
            return scenario.override(observe_readings=True)
    return scenario


def trained_agent(scenario: Scenario) -> tuple[str, Path]:
    """The registered task that is most like `scenario`, and the run folder of its agent."""
    folders = {
        task: _TRAINED / task.partition("/")[2].rpartition("-v")[0].lower() for task in TASKS
    }

    def distance(task: str) -> tuple[bool, int, bool, int]:
        """Of tasks that differ only in what is known of the road, one with an agent is nearer."""
        theirs = task_scenario(task)
        keywords = relevant_differences(theirs, scenario)
        alien = any(getattr(theirs, key) and not getattr(scenario, key) for key in _DISTINCTIVE)
        return alien, len(set(keywords) - _KNOWLEDGE), not folders[task].is_dir(), len(keywords)

    task = min(TASKS, key=distance)
    if not folders[task].is_dir():
        subject = "this scenario" if relevant_differences(task_scenario(task), scenario) else task
        shipped = ", ".join(task for task, folder in folders.items() if folder.is_dir())
        raise ValueError(
            f"policy 'trained': no agent is shipped for {subject}, only for {shipped}. Train one "
            "with lwr-gym train, and give its run folder."
        )
    return task, folders[task]


def _interface(scenario: Scenario) -> dict[str, Any]:
    """What gives a network's inputs and outputs their meaning."""
    entries = observation_entries(scenario)
    previewed = [entry.name for entry in entries.values() if entry.kind == "preview"]
    return {
        "side": scenario.side,
        "action_mode": scenario.action_mode,
        "scheme": scenario.scheme,
        "sections": len(entries["density"].indices),
        "preview": scenario.preview if scenario.varying else 0,
        "previewed": [name.removesuffix(".preview") for name in previewed],
        "observe_margin": scenario.observe_margin,
        "meters": len(scenario.meters),
        "queues": len(scenario.queues),
        "signs": len(scenario.signs),
        "incidents": len(scenario.incidents),
        "links": [link.name for link in scenario.links],  # their order is that of the cells
        "metered_links": [link.name for link in scenario.metered_links],
    }


def _check_fit(folder: RunFolder, origin: Scenario, scenario: Scenario) -> None:
    trained, given = _interface(origin), _interface(scenario)
    clashes = [
        f"{key}={value!r} (this env has {given[key]!r})"
        for key, value in trained.items()
        if value != given[key]
    ]
    if clashes:
        raise ValueError(
            f"the policy in {folder.path} does not fit this env: it was trained with "
            f"{', '.join(clashes)}. Make the env with those values, or train an agent on this one."
        )
