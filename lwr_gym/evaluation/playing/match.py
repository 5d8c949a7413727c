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
from lwr_gym.evaluation.playing.effects import Effects, replaced
from lwr_gym.evaluation.playing.progress import Advance
from lwr_gym.evaluation.playing.tape import Tape
from lwr_gym.evaluation.resolving.envs import OwnEnv
from lwr_gym.notes import Note, note
from lwr_gym.policies.base import ModelBased, Policy
from lwr_gym.policies.loading.agents import shown_as_trained
from lwr_gym.policies.loading.attached import Attached, Recipe
from lwr_gym.policies.loading.custom import Function, Own
from lwr_gym.policies.loading.models import Model, is_sb3
from lwr_gym.policies.loading.resolve import load
from lwr_gym.policies.simple import Constant, Random
from lwr_gym.scenario import Scenario

_BATCH, _BATCH_STEPS = 256, 4_000_000  # the most roads, and the most steps of them all
# Nothing tells whether a user's policy remembers anything, so each is told what happens if it does.
_MADE_ANEW = (
    "Made anew for each episode. If it seeds a generator of its own, each has the same draws."
)
_CARRIED_OVER = (
    "If this function keeps state, each episode takes over from the one before. To start afresh, "
    "pass its class."
)
_SHARED = (
    "Episodes ran side by side. If this object keeps state, that needs a row for each, and must "
    "start afresh at episode_start."
)


def batch_size(scenario: Scenario) -> int:
    return max(1, min(_BATCH, _BATCH_STEPS // scenario.steps))


def _our_reward(env: Any) -> dict[str, Any]:
    """Of the last step, where a user's has replaced it."""
    return {} if env.roads.scenario.reward is None else {"our_reward": env._stepper.our_reward}


class _WrappedTape(Tape):
    """One episode. Whether a wrapper acted as a shield is known only after the road's step."""

    def __init__(self, roads: Any, seen: Any, record: bool, acted: list[bool]) -> None:
        super().__init__(roads, seen, record)
        self._acted, self._first = acted, len(acted)

    def finish(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        taken, traces = super().finish()
        for arrays in filter(None, (taken, traces)):
            arrays["intervened"][0, : self.length] = self._acted[self._first :][: self.length]
        return taken, traces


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
    _effects: Effects | None = field(default=None, init=False)  # of a user's wrappers

    def __post_init__(self) -> None:
        self.ours = not isinstance(self.recipe, Own)  # and so made for the bare env
        if self.own is None:
            self.scenario = shown_as_trained(self.recipe, self.scenario)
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
        # whole, but on another plant an agent's batches are single roads.
        single = self.scenario.plant != "lwr" and policy.run is not None
        if single or isinstance(policy.policy, ModelBased | Constant):
            size = min(size, -(-count // self.threads))
        starts = range(0, count, size)
        return [replace(self, seeds=self.seeds[n : n + size], threads=1, earlier=n) for n in starts]

    def notes(self) -> list[Note]:
        """On the env and the policy, once it has played."""
        notes = self.own.notes(self.ours, not isinstance(self.policy, Attached)) if self.own else []
        notes += self.policy.notes if isinstance(self.policy, Attached | Model) else []
        notes += self._effects.notes() if self._effects else []
        inner = self.policy.model if isinstance(self.policy, Model) else self.policy
        if isinstance(inner, Function):
            notes.append(note("keeps_state", _MADE_ANEW if inner.made else _CARRIED_OVER))
        elif not (self.own or isinstance(inner, Attached | Policy) or is_sb3(inner)):
            notes.append(note("keeps_state", _SHARED))
        return notes

    def tapes(self, advance: Advance) -> Iterator[Tape]:
        if self.own:
            with self.own.open(self.scenario.shield, self.ours) as env:
                self._effects = Effects(env, shielded=bool(self.scenario.shield))
                yield from self._turns(env, self._episode, self.seeds, 0, advance)
            if isinstance(self.policy, Attached):
                self.policy.heed(*self._effects.undeclared())
            return
        alone = self._is_function()  # which may keep state, and cannot tell episodes apart
        whole = batch_size(self.scenario)
        size = 1 if alone else whole
        if self.scenario.plant == "sumo":  # a road's process is slower to start than to run
            size = min(size, self.threads)
        elif self.scenario.plant != "lwr":  # a user's simulator may allow only one at a time
            size = 1
        batches = {n: self.seeds[n : n + size] for n in range(0, len(self.seeds), size)}
        for _, alike in groupby(batches, lambda n: (len(batches[n]), alone or n // whole)):
            starts = list(alike)  # of the batches that take turns in one env
            turns = [batches[n] for n in starts]
            with closing(LWRVectorEnv(len(turns[0]), self.scenario, threads=self.threads)) as env:
                yield from self._turns(env, self._batch, turns, starts[0], advance)

    def _is_function(self) -> bool:
        if not isinstance(self.recipe, Own):
            return False
        source = self.recipe.source
        return isinstance(source if hasattr(source, "predict") else self.trial(), Function)

    def _turns(
        self, env: Any, play: Callable, turns: Sequence, first: int, advance: Advance
    ) -> Iterator[Tape]:
        """They begin with this match's episode number `first`."""
        for number, turn in enumerate(turns):
            if not number or (isinstance(self.policy, Function) and self.policy.made):
                self.policy = load(self.recipe, env)
                if isinstance(self.policy, Attached) and isinstance(self.policy.policy, Random):
                    self.policy.policy.skip(self.earlier + first)
            yield play(env, turn, advance)

    def _batch(self, env: LWRVectorEnv, seeds: Sequence[int], advance: Advance) -> Tape:
        count = len(seeds)
        seen, _ = env.reset(seed=seeds)
        tape, memory = Tape(env.roads, seen, self.record), None
        for step in range(self.scenario.steps):
            starting = np.full(count, step == 0)
            began = time.perf_counter()
            actions, memory = self.policy.predict(
                seen, state=memory, episode_start=starting, deterministic=True
            )
            seconds = np.full(count, (time.perf_counter() - began) / count)
            seen, reward, _, _, info = env.step(actions)
            actions = np.asarray(actions, dtype=np.float64).reshape(count, -1)
            step_of = {"reward": reward, "action": actions, "seconds": seconds}
            tape.add(info | step_of | _our_reward(env), seen)
            advance(count)
        return tape

    def _episode(self, env: Any, seed: int, advance: Advance) -> Tape:
        """Scored beneath the wrappers, which may skip steps and rewrite rewards and `info`."""
        assert self._effects
        bare, seconds, acted = env.unwrapped, 0.0, self._effects.acted
        step, reset, tapes = bare.step, bare.reset, []

        @wraps(reset)  # Gymnasium's checker reads the signature
        def taped_reset(**keywords: Any) -> Any:
            outcome = reset(**keywords)
            tapes.append(_WrappedTape(bare.roads, outcome[0][None], self.record, acted))
            return outcome

        def taped_step(action: Any) -> Any:
            outcome = step(action)
            actions = np.asarray(action, dtype=np.float64).ravel()
            values = outcome[4] | {"reward": outcome[1], "action": actions, "seconds": seconds}
            rows = {key: [value] for key, value in values.items()}
            tapes[-1].add(rows | _our_reward(bare), outcome[0][None])
            acted.append(outcome[4]["intervened"])
            advance(1)
            return outcome

        with (
            replaced(bare, "step", taped_step),
            replaced(bare, "reset", taped_reset),
            self._effects.watching(),
        ):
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
                seen, _, terminated, truncated, _ = env.step(action)
                starting, ended = False, terminated or truncated
        advance(self.scenario.steps - tape.length)
        return tape
