"""A user's methods on a suite, beside the stored baselines."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.compiling import heeds_progress
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.evaluation.episodes import Rollout
from lwr_gym.evaluation.pooling import merged_notes, runs_of
from lwr_gym.evaluation.reports.benchmark import Benchmark
from lwr_gym.evaluation.resolving.contenders import Contender, contender, labelled, players_of
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.evaluation.suites.definitions import (
    SHIELD,
    Played,
    Task,
    stored,
    suite_named,
)
from lwr_gym.evaluation.suites.scale import Scale
from lwr_gym.notes import Note
from lwr_gym.policies.base import AGENTS_ONLY
from lwr_gym.text import listing

PLACEHOLDER = "{task}"
# These belong to a method. Any other keyword would change the task.
_KEYWORDS = ("shield", "shield_margin", "beta", *(key for key in AGENTS_ONLY if key != "noise"))
# Notes on scores that are not shown, and on what the suite itself says.
_UNSHOWN = (
    *("standstill", "inlet_queue", "still_waiting", "route"),
    *("truth", "shielded_open", "unsafe", "unrecoverable"),
)
_CUT_OFF = "A jam or a queue outlasts some episodes, and its further cost is omitted."


@heeds_progress
def benchmark(
    policies: Any,
    suite: str,
    *,
    episodes: int | None = None,
    progress: bool = True,
    threads: int = 1,
    **keywords: Any,
) -> Benchmark:
    """Score your methods on a named suite of tasks, beside the baselines that come with lwr-gym.

    On each task, no control behind the shield scores 0 and the best baseline 1. Higher is better.

    Args:
        policies: A dict from labels to methods, or one policy or a list as for `evaluate`. A method
            is a dict from each task's id to its policy or its list of runs, one for each training
            seed. Anything else plays every task, with "{task}" in a path or a name replaced by the
            task's name in lower case: `"runs/{task}-ppo-*"`.
        suite: "paper", "tight" or "uncertain". `suite_tasks` gives each one's env ids.
        episodes: For a quick look, how many of the suite's episodes to play. None is all.
        progress: Whether to show a progress bar.
        threads: How many cores to use. It changes no score.
        **keywords: `shield` with its `shield_margin` and `beta`, and what your policies need to
            see and act as in training, such as `action_mode`. Each plays behind the predictive
            shield, or the one given, and without it. `shield=None` leaves only the rows without.

    Returns:
        A `Benchmark`, which is a list with one dict for each policy, shield and task, and prints
        as a table. The tasks end with "mean" and "IQM". An unsafe policy can score above 1, so
        quote "violating_episodes" with each "score".
    """
    if not isinstance(policies, Mapping):
        several = isinstance(policies, Sequence) and not isinstance(policies, str)
        pairs = [(_label_of(own), own) for own in (policies if several else [policies])]
    else:
        pairs = list(policies.items())
    return SuiteRun(pairs, suite, episodes, threads, keywords).run(progress)


class SuiteRun:
    """It loads every policy first, so that a slip in the last task costs no run of the others."""

    def __init__(
        self,
        methods: Sequence[tuple[str, Any]],
        name: str,
        episodes: int | None,
        threads: int,
        keywords: dict[str, Any],
    ) -> None:
        whole, self._tasks = suite_named(name)
        count = whole if episodes is None else episodes
        self.episodes = count = checks.integer(f"episodes of the suite {name!r}", count, 1, whole)
        played = f"only {count} of its {whole}" if count < whole else count
        self.title = f"The suite {name}, version {stored()['version']}, on {played} test episode"
        self.title += "s" * (whole > 1)
        if fixed := [key for key in keywords if key not in _KEYWORDS]:
            raise ValueError(
                f"a suite's tasks and seeds are fixed, so it cannot take {', '.join(fixed)}. It "
                f"takes {', '.join(_KEYWORDS)}. For anything else, use evaluate."
            )
        _check_labels([label for label, _ in methods], self._tasks)
        entries = [_by_task(label, method, self._tasks) for label, method in methods]
        self.sources = [p.source for own in entries for p in players_of(own) if p.name]
        self._comparisons = [
            prepare(own, task.env, count, 0, keywords | task.keywords, threads=threads)
            for task, *own in zip(self._tasks, *entries, strict=True)
        ]

    def run(self, progress: bool) -> Benchmark:
        scale, rows = Scale(self._tasks, self.episodes), []
        for results in zip(*(each.run(progress) for each in self._comparisons), strict=True):
            label, runs = results[0][0], [run for _, run in results]
            notes = [(t.name, _shown(run.notes)) for t, run in zip(self._tasks, runs, strict=True)]
            shield = str(runs[0].scenario.shield or "none")
            rows += scale.rows(label, shield, [*map(_played, runs)], merged_notes(notes, "On"))
        taken = {row["policy"] for row in rows}
        for label in scale.baselines[0]:
            played = [own[label].first(self.episodes) for own in scale.baselines]
            rows += scale.rows(label + " (baseline)" * (label in taken), SHIELD, played, [])
        return Benchmark._of(rows, None, self.title)


def _label_of(method: Any) -> str:
    if isinstance(method, Mapping | list | tuple):
        raise TypeError("a method with several runs or tasks needs a label: {'mine': ...}")
    return str(method) if isinstance(method, str | os.PathLike) else contender(method).label


def _names(task: Task) -> tuple[str, ...]:
    return task.env, task.name, task.name.lower()


def _check_labels(labels: Sequence[str], tasks: Sequence[Task]) -> None:
    for label in labels:
        if any(label in _names(task) for task in tasks):
            raise ValueError(
                f"{label!r} is a task, not a label. Write {{'mine': {{{label!r}: ...}}}}."
            )
        if labels.count(label) > 1:
            raise ValueError(
                f"several policies are called {label!r}. Give each a label of its own."
            )


def _by_task(label: str, method: Any, tasks: Sequence[Task]) -> list[Contender]:
    sources = [method] * len(tasks)
    if isinstance(method, Mapping):
        known = {name: task.env for task in tasks for name in _names(task)}
        if sorted(known.get(key, "") for key in method) != sorted(task.env for task in tasks):
            raise ValueError(
                f"{checks.quote(label)} must name each task of the suite once, and no other: "
                f"{', '.join(t.env for t in tasks)}. It has {listing(list(method)) or 'none'}."
            )
        given = {known[key]: own for key, own in method.items()}
        sources = [given[task.env] for task in tasks]
    # A single policy is a list too, for the notes on runs.
    entries = [labelled(label, [_filled(*pair)]) for pair in zip(sources, tasks, strict=True)]
    if len({len(entry.players) for entry in entries}) > 1:
        counts = (f"{len(e.players)} on {t.name}" for e, t in zip(entries, tasks, strict=True))
        raise ValueError(
            f"{checks.quote(label)} needs as many runs on each task, but has {', '.join(counts)}. "
            "Train the missing seeds."
        )
    return entries


def _filled(source: Any, task: Task) -> Any:
    if isinstance(source, str | os.PathLike):
        named = PLACEHOLDER in str(source)
        return str(source).replace(PLACEHOLDER, task.name.lower()) if named else source
    return [_filled(own, task) for own in source] if type(source) in (list, tuple) else source


def _played(pool: Rollout) -> Played:
    keys = main_score(pool.scenario), "violating_episodes"
    return Played(
        [run.policy for run in runs_of(pool)], *(np.atleast_2d(pool.scores[k]) for k in keys)
    )


def _shown(notes: Sequence[Note]) -> list[Note]:
    return [
        said | {"text": _CUT_OFF} if said["kind"] == "still_delayed" else said
        for said in notes
        if said["kind"] not in _UNSHOWN
        and said.get("keywords") != ["truth"]  # nobody has trained on a test road
        and not (said["kind"] == "episodes" and said["unseen"] == said["distinct"])
    ]
