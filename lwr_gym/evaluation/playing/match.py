"""One resolved policy on its seeds."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import wraps
from itertools import groupby
from typing import Any

import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.playing.tape import Tape
from lwr_gym.evaluation.resolving.envs import OwnEnv
from lwr_gym.policies.base import ModelBased
from lwr_gym.policies.loading.attached import Attached, Recipe
from lwr_gym.policies.loading.custom import Function, Model, Own
from lwr_gym.policies.loading.holdings import Snapshot
from lwr_gym.policies.loading.resolve import load
from lwr_gym.policies.notes import Note, note
from lwr_gym.policies.simple import Constant, Random
from lwr_gym.scenario import Scenario

_BATCH, _BATCH_STEPS = 256, 4_000_000  # the most roads, and the most steps of them all
Advance = Callable[[int], None]  # hears of each number of steps done
_MADE_ANEW = "This function keeps state, so each episode made it anew."
_CARRIED_OVER = (
    "This function keeps state, which each episode takes over from the one before. To start "
    "afresh, pass its class, or a function of env that makes it."
)
_SHARED = (
    "This object changes as it acts. Episodes run side by side, and one batch after another, "
    "so what it keeps must have a row for each and start afresh at episode_start."
)


def batch_size(scenario: Scenario) -> int:
    return max(1, min(_BATCH, _BATCH_STEPS // scenario.steps))


@dataclass
class Match:
    recipe: Recipe | Own
    scenario: Scenario
    seeds: Sequence[int]
    record: bool = False
    own: OwnEnv | None = None  # makes the env, if it is a user's
    threads: int = 1
    earlier: int = 0  # of a piece, the episodes before it
    policy: Any = field(default=None, init=False)  # the latest that was loaded
    _state: str = field(default="", init=False)  # what to say of the state that it keeps

    def __post_init__(self) -> None:
        self.ours = not isinstance(self.recipe, Own)  # and so made for the bare env
        if self.scenario.shield_penalty:
            self.scenario = self.scenario.override(shield_penalty=0.0)

    def trial(self) -> Any:
        """The policy for a single road, or the reason why there is none."""
        with (
            self.own.open(self.scenario.shield, self.ours)
            if self.own
            else closing(LWRVectorEnv(1, self.scenario, shield=None))
        ) as env:
            return load(self.recipe, env)

    def pieces(self) -> list["Match"]:
        """For forked workers. A user's policy may keep state, so it has none and stays here."""
        with closing(LWRVectorEnv(1, self.scenario)) as env:
            policy = load(self.recipe, env)
            if not isinstance(policy, Attached):
                return []
            # Or else every worker would load, or even compile, the kernels for itself.
            env.step(policy.predict(env.reset(seed=self.seeds[0])[0])[0])
        size, count = batch_size(self.scenario), len(self.seeds)
        # Random draws, and the last digits of a network's sums, depend on the batch. It stays
        # whole, but in SUMO an agent's batches are single roads.
        single = self.scenario.plant == "sumo" and policy.run is not None
        if single or isinstance(policy.policy, ModelBased | Constant):
            size = min(size, -(-count // self.threads))
        starts = range(0, count, size)
        return [replace(self, seeds=self.seeds[n : n + size], threads=1, earlier=n) for n in starts]

    def notes(self) -> list[Note]:
        """On the env and the policy, once it has played."""
        notes = self.own.notes(self.ours, not isinstance(self.policy, Attached)) if self.own else []
        notes += self.policy.notes if isinstance(self.policy, Attached | Model) else []
        return notes + [note("keeps_state", self._state)] * bool(self._state)

    def tapes(self, advance: Advance) -> Iterator[Tape]:
        if self.own:
            with self.own.open(self.scenario.shield, self.ours) as env:
                self.policy = load(self.recipe, env)
                yield from self._turns(env, self._episode, self.seeds, advance)
            return
        alone = self._is_function()  # which may keep state, and cannot tell episodes apart
        whole = batch_size(self.scenario)
        size = 1 if alone else whole
        if self.scenario.plant == "sumo":  # a road's process is slower to start than to run
            size = min(size, self.threads)
        batches = {n: self.seeds[n : n + size] for n in range(0, len(self.seeds), size)}
        for _, alike in groupby(batches, lambda n: (len(batches[n]), alone or n // whole)):
            starts = list(alike)  # of the batches that take turns in one env
            turns = [batches[n] for n in starts]
            with closing(LWRVectorEnv(len(turns[0]), self.scenario, threads=self.threads)) as env:
                self.policy = load(self.recipe, env)
                if isinstance(self.policy, Attached) and isinstance(self.policy.policy, Random):
                    self.policy.policy.skip(self.earlier + starts[0])
                yield from self._turns(env, self._batch, turns, advance)

    def _is_function(self) -> bool:
        if not isinstance(self.recipe, Own):
            return False
        source = self.recipe.source
        return isinstance(source if hasattr(source, "predict") else self.trial(), Function)

    def _turns(self, env: Any, play: Callable, turns: Sequence, advance: Advance) -> Iterator[Tape]:
        """After each, a function that keeps state is made anew, if we can."""
        for turn in turns:
            yield play(env, turn, advance)
            if isinstance(self.policy, Function) and (self._state or self.policy.keeps_state()):
                self._state = _MADE_ANEW if self.policy.made else _CARRIED_OVER
                if self.policy.made:
                    self.policy = load(self.recipe, env)

    def _batch(self, env: LWRVectorEnv, seeds: Sequence[int], advance: Advance) -> Tape:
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
            advance(count)
            if step == 0:  # not before, since a first call may fill caches
                own = self.policy.model if isinstance(self.policy, Model) else self.policy
                snapshot = Snapshot([own])
        if snapshot and snapshot.outdated():
            self._state = _SHARED
        return tape

    def _episode(self, env: Any, seed: int, advance: Advance) -> Tape:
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
            advance(1)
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
        advance(self.scenario.steps - tape.length)
        return tape
