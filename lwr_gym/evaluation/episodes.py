"""From matches to rollouts: played on one core or several, scored, and joined."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats, Integers
from lwr_gym.envs.spaces import observation_space
from lwr_gym.evaluation.playing.match import Match
from lwr_gym.evaluation.playing.progress import Advance
from lwr_gym.evaluation.playing.workers import can_fork, in_order, seed_globals
from lwr_gym.evaluation.scoring import notes as said
from lwr_gym.evaluation.scoring.scores import PROMINENT, SCORES, main_score, measure, score_units
from lwr_gym.notes import Note
from lwr_gym.pictures import palette
from lwr_gym.policies.loading.attached import Attached
from lwr_gym.policies.loading.models import Model
from lwr_gym.policies.loading.resolve import resolve_policy
from lwr_gym.policies.network import Network
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.notes import scenario_notes, starts_notes
from lwr_gym.scenario.own_code import OwnPlant
from lwr_gym.sumo.caveats import caveats
from lwr_gym.text import counted, summary

if TYPE_CHECKING:
    from lwr_gym.pictures.figure import Picture


@dataclass(frozen=True, repr=False)
class Rollout:
    """One policy's episodes, as `rollout` returns them. It prints as a short summary.

    Attributes:
        scenario: What was played, with its shield.
        seeds: The seed of each episode.
        scores: Each score of `evaluate`, as an array over the episodes. No score includes
            `shield_penalty`.
        traces: With `record=True`, arrays by episode and step; otherwise empty. They are each key
            of `info`, the "reward", the "observation" before the step and the "action" that
            answered it, each cell's "speed" during it and "density" after it, and the "signals"
            that vary. "meter_rates" has the most that each ramp meter let by, under its rules.
            Beside a reward of yours, "our_reward" has the one that it replaced.
        groups: A number for each episode. Episodes with equal numbers share their traffic, and
            count as one in a confidence interval.
        notes: What you must know beside the scores, as dicts with a "kind" and a "text".
        repeats: A number for each episode. Equal numbers mark exact repeats.
        by_ramp: "vehicles", "mean_wait", "longest_wait", "longest_queue", "time_over_storage" and
            "time_metered" as arrays by episode and on-ramp, for the ramps with a queue, from
            upstream. With a `max_wait` or a `max_queue` there is also "time_past_limit", and the
            part of it in which the ramp sent its capacity, "time_flat_out".
        policy: The policy's label.
        draws: With `uncertainty`, what each episode drew, as arrays by name: the factors "speed",
            "jam_density" and "capacity", and the "drop", or "drop_0", "drop_1", … for several.
        starts: The time on the scenario's schedules at which each episode began. On a road with a
            clock, `scenario.clock_at` tells its day and time.
    """

    scenario: Scenario
    seeds: Sequence[int]
    scores: dict[str, Floats]
    traces: dict[str, np.ndarray]
    groups: Integers
    notes: list[Note]
    repeats: Integers
    by_ramp: dict[str, Floats] = field(default_factory=dict)
    policy: str = "policy"
    draws: dict[str, Floats] = field(default_factory=dict)
    starts: Floats = field(default_factory=lambda: np.zeros(0))

    def __repr__(self) -> str:
        overall, units = self.summary(), score_units(self.scenario)
        shown = [key for key in (main_score(self.scenario), *PROMINENT) if key in overall]
        topics = {key: f"{SCORES[key].show(overall[key])} {units.get(key, '')}" for key in shown}
        topics["traces"] = ", ".join(self.traces) or "none: pass record=True"
        title = f"Rollout of {self.policy}: {counted(len(self.seeds), 'episode')} from seed "
        title += f"{self.seeds[0]}, shield: {self.scenario.shield or 'none'}"
        return summary(title, topics, [note["text"] for note in self.notes])

    def summary(self) -> dict[str, float]:
        """Sum up each score over the episodes, as a row of `evaluate` does.

        Returns:
            The mean of each score, but the least of "min_B".
        """
        return {key: float(SCORES[key].overall(values)) for key, values in self.scores.items()}

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        episode: int = 0,
        speed: bool = False,
        links: Sequence[str] | None = None,
    ) -> "Picture":
        """Draw a recorded episode: the density over space and time, V, B, actions and queues.

        Args:
            path: A png, pdf, svg or jpg file to save the picture in. None saves nothing.
            episode: Which one, as an index into `seeds`.
            speed: Whether to add the speed over space and time.
            links: On a network, the names of links that the space axis passes through, in order.
                None takes the longest route.

        Returns:
            A Matplotlib `Figure`, which a notebook shows.
        """
        from lwr_gym.pictures.episodes import PANELS, WITH_SPEED, comparison_figure

        if not self.traces:
            raise ValueError("this rollout holds only scores. To plot it, pass record=True.")
        episode = checks.integer("episode", episode, 0, len(self.seeds) - 1)
        panels = WITH_SPEED if checks.flag("speed", speed) else PANELS
        recording = f"{self.policy}, seed {self.seeds[episode]}", self
        return palette.offer(comparison_figure([recording], panels, links, episode), path)


class Played(NamedTuple):
    """Episodes as plain data, which can come from another process and be joined to others."""

    scores: dict[str, Floats]
    traces: dict[str, np.ndarray]
    draws: dict[str, Floats]
    episodes: list[said.Identity]
    lengths: list[int]
    starts: list[float]
    training: said.Training
    like_densities: bool  # whether the actions of a user's policy might all be meant as such
    notes: list[Note]  # on the env, the policy and the plant


def _unheard(steps: int) -> None:
    pass


def run_episodes(
    policy: Any,
    scenario: Scenario,
    seeds: Sequence[int],
    options: Mapping[str, Any] | None = None,
    record: bool = False,
    advance: Advance = _unheard,
) -> Rollout:
    """`policy` and `options` are as for `load_policy`."""
    match = Match(resolve_policy(policy, dict(options or {})), scenario, seeds, record)
    return run_matches([match], advance)[0]


def run_matches(matches: Sequence[Match], advance: Advance) -> list[Rollout]:
    """Threads meet after every step, which costs much of what they gain. So with `threads`, the
    package's own policies play whole episodes in forked workers. No score changes."""
    for match in matches:
        if match.record:
            width = max(match.scenario.cells, *observation_space(match.scenario).shape)
            size = len(match.seeds) * match.scenario.steps * width
            limits.check_values(size, "a recording's episodes, horizon and cells or preview")
    threads = max((match.threads for match in matches), default=1)
    pieces = [match.pieces() if threads > 1 and can_fork() else [] for match in matches]
    jobs = [piece for own in pieces for piece in own]
    if len(jobs) == 1 and jobs[0].scenario.plant != "sumo":
        jobs, pieces = [], [[] for _ in matches]

    def job(number: int) -> Played:
        seed_globals(jobs[number].seeds[0])  # in a worker, so the caller's stay as they are
        return play(jobs[number])

    parts: list[list[Played]] = [[] for _ in matches]
    with closing(in_order(job, len(jobs), threads)) as results:
        for match, own, done in zip(matches, pieces, parts, strict=True):
            for part in islice(results, len(own)):
                done.append(part)
                advance(len(part.lengths) * match.scenario.steps)
    return [
        join(match.scenario, match.seeds, done or [play(match, advance)])
        for match, done in zip(matches, parts, strict=True)
    ]


def play(match: Match, advance: Advance = _unheard) -> Played:
    scores, traces, draws, episodes, lengths, extremes, starts = [], [], [], [], [], [], []
    on_plant: list[Note] = []
    for tape in match.tapes(advance):
        on_plant += [new for new in tape.notes if new not in on_plant]
        taken, recorded = tape.finish()
        scores.append(measure(taken, match.scenario))
        traces.append(recorded)
        draws.append(tape.draws)
        episodes += tape.episodes
        starts += tape.starts
        lengths += [tape.length] * len(tape.episodes)
        extremes += [taken["action"].min(), taken["action"].max()]
    policy = match.policy
    knows_unit = isinstance(policy, Attached | Network) or hasattr(policy, "action_space")
    knows_unit = knows_unit or (match.own is not None and match.own.changes_actions)
    like_densities = not knows_unit and min(extremes) >= 0 and max(extremes) > 0
    about = _training(policy), like_densities, match.notes() + on_plant
    return Played(
        _concatenate(scores),
        _concatenate(traces),
        _concatenate(draws),
        episodes,
        lengths,
        starts,
        *about,
    )


def _training(policy: Any) -> said.Training:
    if not isinstance(policy, Attached):
        seed = getattr(policy, "seed", None) if isinstance(policy, Model) else None
        return said.Training(known=False, seed=seed if isinstance(seed, int) else None)
    if policy.run is not None and policy.run.exported:
        return said.Training(known=False, run=policy.run, seed=policy.run.seed)
    return said.Training(known=True, run=policy.run)


def join(scenario: Scenario, seeds: Sequence[int], parts: Sequence[Played]) -> Rollout:
    """`parts` are those of one policy, in the order of `seeds`."""
    measured = _concatenate([part.scores for part in parts])
    by_ramp = {key: values for key, values in measured.items() if values.ndim > 1}
    measured |= {key: values.max(axis=1) for key, values in by_ramp.items() if key in SCORES}
    scores = {key: values for key, values in measured.items() if key in SCORES}
    traces = parts[0].traces if len(parts) == 1 else _concatenate([part.traces for part in parts])
    episodes = [episode for part in parts for episode in part.episodes]
    if isinstance(scenario.plant, OwnPlant):
        episodes = said.by_outcome(scenario, episodes, scores)
    starts = np.array([start for part in parts for start in part.starts])
    like_densities = all(part.like_densities for part in parts)
    notes = [
        said.episodes_note(scenario, seeds, episodes, starts, parts[0].training),
        *starts_notes(scenario),
        *parts[0].notes,
        *said.action_notes(scenario, scores["clipped_actions"].mean(), like_densities),
        *scenario_notes(scenario),
        *(caveats(scenario.true_road) if scenario.plant == "sumo" else ()),
        *said.outcome_notes(scenario, measured, [n for part in parts for n in part.lengths]),
        *said.traffic_notes(scenario, measured),
    ]
    # Sensor errors must not turn a few recorded days into a large sample of days.
    repeats, traffic = _numbered(episodes), _numbered([episode.traffic for episode in episodes])
    groups = traffic if traffic.any() else repeats
    draws = _concatenate([part.draws for part in parts])
    return Rollout(
        scenario, seeds, scores, traces, groups, notes, repeats, by_ramp, draws=draws, starts=starts
    )


def _numbered(items: Sequence[Any]) -> Integers:
    numbers = {item: number for number, item in enumerate(dict.fromkeys(items))}
    return np.array([numbers[item] for item in items])


def _concatenate(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
