"""Sharing an evaluation among cores, so that no score changes.

Threads meet after every step, which costs much of what they gain. So the package's own policies
play whole episodes in forked workers. A user's policy may keep state, and stays in this process.
"""

from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from typing import Any, NamedTuple

from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.episodes import (
    Advance,
    Played,
    Rollout,
    batch_size,
    check_recording,
    join,
    play,
)
from lwr_gym.evaluation.generators import seed_globals
from lwr_gym.evaluation.workers import can_fork, in_order
from lwr_gym.policies.attached import Attached
from lwr_gym.policies.base import ModelBased
from lwr_gym.policies.loading import attach
from lwr_gym.policies.simple import Constant
from lwr_gym.scenario import Scenario


class Match(NamedTuple):
    source: Any
    options: dict[str, Any]
    scenario: Scenario


def run_shared(
    matches: Sequence[Match], seeds: range, record: bool, advance: Advance, threads: int
) -> list[Rollout]:
    if record:
        check_recording(matches[0].scenario, seeds)
    pieces = [_pieces(match, seeds, threads) if can_fork() else [] for match in matches]
    jobs = [(match, piece) for match, own in zip(matches, pieces, strict=True) for piece in own]
    if len(jobs) == 1 and matches[0].scenario.plant != "sumo":
        jobs, pieces = [], [[] for _ in matches]

    def job(number: int) -> Played:
        (source, options, scenario), piece = jobs[number]
        seed_globals(piece[0])  # in a worker, so the caller's stay as they are
        return play(source, scenario, piece, options, record)

    parts: list[list[Played]] = [[] for _ in matches]
    with closing(in_order(job, len(jobs), threads)) as results:
        for match, own, done in zip(matches, pieces, parts, strict=True):
            for part in islice(results, len(own)):
                done.append(part)
                advance(len(part.lengths) * match.scenario.steps)
    for (source, options, scenario), done in zip(matches, parts, strict=True):
        if not done:
            done.append(play(source, scenario, seeds, options, record, None, advance, threads))
    return [join(match.scenario, seeds, done) for match, done in zip(matches, parts, strict=True)]


def _pieces(match: Match, seeds: range, threads: int) -> list[range]:
    """The seeds of each job, or none if the policy is a user's."""
    with closing(LWRVectorEnv(1, match.scenario)) as env:
        policy = attach(match.source, env, match.options)
        if not isinstance(policy, Attached):
            return []
        # Or else every worker would load, or even compile, the kernels for itself.
        env.step(policy.predict(env.reset(seed=seeds[0])[0])[0])
    size = batch_size(match.scenario)
    if isinstance(policy.policy, ModelBased | Constant) or (
        match.scenario.plant == "sumo" and policy.run is not None  # whose batches are single roads
    ):
        size = min(size, -(-len(seeds) // threads))
    # Random draws, and the last digits of a network's sums, depend on the batch. It stays whole.
    return [seeds[first : first + size] for first in range(0, len(seeds), size)]
