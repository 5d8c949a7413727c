"""Running one policy through seeded episodes."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import wraps
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from lwr_gym import limits
from lwr_gym.arrays import Floats, Integers
from lwr_gym.envs.spaces import observation_space
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.envs import OwnEnv
from lwr_gym.evaluation.notes import (
    Identity,
    Training,
    action_notes,
    episodes_note,
    outcome_notes,
    scenario_notes,
    shared_state_note,
    starts_notes,
    state_note,
)
from lwr_gym.evaluation.scores import SCORES
from lwr_gym.evaluation.tape import Tape
from lwr_gym.policies.attached import Attached
from lwr_gym.policies.custom import Function, Model
from lwr_gym.policies.holdings import Snapshot
from lwr_gym.policies.loading import attach, is_ours
from lwr_gym.policies.network import Network
from lwr_gym.policies.notes import Note
from lwr_gym.scenario import Scenario

_BATCH, _BATCH_STEPS = 256, 4_000_000  # the most roads, and the most steps of them all
Advance = Callable[[int], None]


@dataclass(frozen=True)
class Rollout:
    """One policy's episodes.

    `scores`  each score as an array over `seeds`. None includes the correction penalty.
    `traces`  if recorded, arrays by episode and step: each key of `info`, `reward`,
              `observation`, the `action` that answered it, `density` and `signals`
    `groups`  equal numbers mark episodes that an interval resamples as one
    `notes`   what must be said beside the scores
    `repeats` equal numbers mark repeats of one episode
    """

    scenario: Scenario = field(repr=False)
    seeds: Sequence[int]
    scores: dict[str, Floats]
    traces: dict[str, np.ndarray] = field(repr=False)
    groups: Integers = field(repr=False)
    notes: list[Note]
    repeats: Integers = field(repr=False)

    def summary(self) -> dict[str, float]:
        """Each score over all episodes."""
        return {key: float(SCORES[key].overall(values)) for key, values in self.scores.items()}


class Played(NamedTuple):
    """Episodes as plain data, which can come from another process and be joined to others."""

    scores: dict[str, Floats]
    traces: dict[str, np.ndarray]
    episodes: list[Identity]
    lengths: list[int]
    training: Training
    like_densities: bool  # whether the actions of a user's policy might all be meant as such
    notes: list[Note]  # on the env and the policy


def run_episodes(
    policy: Any,
    scenario: Scenario,
    seeds: Sequence[int],
    options: Mapping[str, Any] | None = None,
    record: bool = False,
    own: OwnEnv | None = None,
    advance: Advance = lambda steps: None,
    threads: int = 1,
) -> Rollout:
    """`policy` and `options` are as for `load_policy`. `own` makes the env, if it is a user's."""
    played = play(policy, scenario, seeds, options, record, own, advance, threads)
    return join(scenario, seeds, [played])


def check_recording(scenario: Scenario, seeds: Sequence[int]) -> None:
    width = max(scenario.cells, *observation_space(scenario).shape)
    size = len(seeds) * scenario.steps * width
    limits.check_values(size, "a recording's episodes, horizon and cells or preview")


def batch_size(scenario: Scenario) -> int:
    return max(1, min(_BATCH, _BATCH_STEPS // scenario.steps))


def play(
    policy: Any,
    scenario: Scenario,
    seeds: Sequence[int],
    options: Mapping[str, Any] | None = None,
    record: bool = False,
    own: OwnEnv | None = None,
    advance: Advance = lambda steps: None,
    threads: int = 1,
) -> Played:
    scenario = scenario.override(shield_penalty=0.0)
    if record:
        check_recording(scenario, seeds)
    job = _Job(policy, dict(options or {}), scenario, seeds, record, advance, threads)
    batches, episodes, lengths, extremes = [], [], [], []
    for tape in job.in_batches() if own is None else job.one_by_one(own):
        batches.append(tape.finish())
        episodes += tape.episodes
        lengths += [tape.length] * len(tape.episodes)
        extremes.append(tape.action_range())
    scores, traces = map(_concatenate, zip(*batches, strict=True))
    loaded = job.policy
    notes = [
        *(own.notes(policy, not isinstance(loaded, Attached)) if own else []),
        *(loaded.notes if isinstance(loaded, Attached | Model) else []),
        *([state_note(loaded.made)] if job.keeps_state else []),
        *([shared_state_note()] if job.shares_state else []),
    ]
    knows_unit = isinstance(loaded, Attached | Network) or hasattr(loaded, "action_space")
    knows_unit = knows_unit or (own is not None and own.changes_actions)
    like_densities = not knows_unit and np.min(extremes) >= 0 and np.max(extremes) > 0
    return Played(scores, traces, episodes, lengths, _training(loaded), like_densities, notes)


def _training(policy: Any) -> Training:
    if not isinstance(policy, Attached):
        seed = getattr(policy, "seed", None) if isinstance(policy, Model) else None
        return Training(known=False, seed=seed if isinstance(seed, int) else None)
    if policy.run is not None and policy.run.exported:
        return Training(known=False, run=policy.run, seed=policy.run.seed)
    return Training(known=True, run=policy.run)


def join(scenario: Scenario, seeds: Sequence[int], parts: Sequence[Played]) -> Rollout:
    """`parts` are those of one policy, in the order of `seeds`."""
    scenario = scenario.override(shield_penalty=0.0)
    scores = _concatenate([part.scores for part in parts])
    traces = parts[0].traces if len(parts) == 1 else _concatenate([part.traces for part in parts])
    episodes = [episode for part in parts for episode in part.episodes]
    like_densities = all(part.like_densities for part in parts)
    notes = [
        episodes_note(scenario, seeds, episodes, parts[0].training),
        *starts_notes(scenario),
        *parts[0].notes,
        *action_notes(scenario, scores["clipped_actions"].mean(), like_densities),
        *scenario_notes(scenario),
        *outcome_notes(scenario, scores, [length for part in parts for length in part.lengths]),
    ]
    # Sensor errors must not turn a few recorded days into a large sample of days.
    repeats, traffic = _numbered(episodes), _numbered([episode.traffic for episode in episodes])
    groups = traffic if traffic.any() else repeats
    return Rollout(scenario, seeds, scores, traces, groups, notes, repeats)


def _numbered(items: Sequence[Any]) -> Integers:
    numbers = {item: number for number, item in enumerate(dict.fromkeys(items))}
    return np.array([numbers[item] for item in items])


def _concatenate(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


@dataclass
class _Job:
    source: Any
    options: dict[str, Any]
    scenario: Scenario
    seeds: Sequence[int]
    record: bool
    advance: Advance
    threads: int
    policy: Any = None  # the latest that was loaded
    keeps_state: bool = False  # of a function
    shares_state: bool = False  # of an object with `predict`

    def in_batches(self) -> Iterator[Tape]:
        alone = self._is_function()  # which may keep state, and cannot tell episodes apart
        size = 1 if alone else batch_size(self.scenario)
        sumo = self.scenario.plant == "sumo"
        if sumo:  # a road is a process, which takes longer to start than an episode to run
            size = min(size, self.threads)
        batches = [self.seeds[first : first + size] for first in range(0, len(self.seeds), size)]
        shared = [list(alike) for _, alike in groupby(batches, len)]
        for turns in shared if sumo or alone else ([batch] for batch in batches):
            with closing(LWRVectorEnv(len(turns[0]), self.scenario, threads=self.threads)) as env:
                self.policy = attach(self.source, env, self.options)
                for seeds in turns:
                    yield self._batch(env, seeds)
                    self._forget(env)

    def _is_function(self) -> bool:
        if is_ours(self.source) or hasattr(self.source, "predict"):
            return isinstance(self.source, Function)
        with closing(LWRVectorEnv(1, self.scenario, shield=None)) as env:
            return isinstance(attach(self.source, env, self.options), Function)

    def _forget(self, env: Any) -> None:
        """After an episode, a function that keeps state is made anew, if we can."""
        if isinstance(self.policy, Function):
            self.keeps_state = self.keeps_state or self.policy.keeps_state()
            if self.keeps_state and self.policy.made:
                self.policy = attach(self.source, env, self.options)

    def _batch(self, env: LWRVectorEnv, seeds: Sequence[int]) -> Tape:
        count = len(seeds)
        seen, _ = env.reset(seed=seeds)
        tape, memory, snapshot = Tape(env.roads, seen, self.record), None, None
        for step in range(self.scenario.steps):
            starting = np.full(count, step == 0)
            began = time.perf_counter()
            actions, memory = self.policy.predict(
                seen, state=memory, episode_start=starting, deterministic=True
            )
            seconds = np.full(count, (time.perf_counter() - began) / count)
            seen, reward, _, _, info = env.step(actions)
            actions = np.asarray(actions, dtype=np.float64).reshape(count, -1)
            tape.add(info | {"reward": reward, "action": actions, "seconds": seconds}, seen)
            self.advance(count)
            if step == 0:  # not before, since a first call may fill caches
                own = self.policy.model if isinstance(self.policy, Model) else self.policy
                snapshot = Snapshot([own])
        self.shares_state = self.shares_state or bool(snapshot and snapshot.outdated())
        return tape

    def one_by_one(self, own: OwnEnv) -> Iterator[Tape]:
        with own.open(self.scenario.shield, self.source) as env:
            self.policy = attach(self.source, env, self.options)
            for seed in self.seeds:
                yield self._episode(env, seed)
                self._forget(env)

    def _episode(self, env: Any, seed: int) -> Tape:
        """Scored beneath the wrappers, which may skip steps and rewrite rewards and `info`."""
        bare, seconds = env.unwrapped, 0.0
        step, reset, tapes = bare.step, bare.reset, []
        given = None  # the policy's latest action

        @wraps(reset)  # Gymnasium's checker reads the signature
        def taped_reset(**keywords: Any) -> Any:
            outcome = reset(**keywords)
            tapes.append(Tape(bare.roads, outcome[0][None], self.record))
            return outcome

        def taped_step(action: Any) -> Any:
            outcome = step(action)
            actions = np.asarray(action, dtype=np.float64).ravel()
            values = outcome[4] | {"reward": outcome[1], "action": actions, "seconds": seconds}
            tapes[-1].add({key: [value] for key, value in values.items()}, outcome[0][None])
            if isinstance(self.policy, Attached) and given is not None:
                self.policy.check_arrival(given, actions)
            self.advance(1)
            return outcome

        bare.step, bare.reset = taped_step, taped_reset
        try:
            seen, _ = env.reset(seed=seed)
            tape, space = tapes[-1], env.observation_space
            memory, starting, ended = None, True, False
            while not ended:
                empty: Any = create_empty_array(space, 1)
                batch = concatenate(space, [seen], empty)
                began = time.perf_counter()
                if isinstance(self.policy, Function):
                    action = self.policy(seen)
                else:
                    action, memory = self.policy.predict(
                        batch, state=memory, episode_start=np.array([starting]), deterministic=True
                    )
                seconds = time.perf_counter() - began
                action = np.reshape(action, env.action_space.shape)[()]
                given = np.array(action)  # a wrapper may write to its own
                seen, _, terminated, truncated, _ = env.step(action)
                starting, ended = False, terminated or truncated
        finally:
            bare.step, bare.reset = step, reset
        self.advance(self.scenario.steps - tape.length)
        return tape
