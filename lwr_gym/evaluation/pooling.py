"""A method's runs, one for each training seed, as one set of scores."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from lwr_gym.evaluation.episodes import Rollout, run_matches
from lwr_gym.evaluation.playing.match import Match
from lwr_gym.evaluation.playing.progress import Advance
from lwr_gym.evaluation.resolving.contenders import Contender
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.notes import Note, note

_FAILING = 0.2  # a share of failed trainings, as an example


@dataclass(frozen=True, repr=False)
class Pool(Rollout):
    """Its `scores` and `by_ramp` have a first axis of runs, which all played the same episodes."""

    runs: Sequence[Rollout] = ()


def runs_of(played: Rollout) -> Sequence[Rollout]:
    return played.runs if isinstance(played, Pool) else [played]


def run_contenders(
    entries: Sequence[Contender], matches: Sequence[Match], advance: Advance
) -> list[Rollout]:
    """`matches` has one for each player of each entry. The results have the entries' notes."""
    played, results = iter(run_matches(matches, advance)), []
    for entry in entries:
        own = zip(entry.players, islice(played, len(entry.players)), strict=True)
        runs = [_as(player, run) for player, run in own]
        results.append(_as(entry, pool(runs)) if entry.runs else runs[0])
    return results


def _as(entry: Contender, run: Rollout) -> Rollout:
    return replace(run, notes=[*run.notes, *entry.notes], policy=str(entry.label))


def pool(runs: Sequence[Rollout]) -> Pool:
    first = runs[0]
    # Behind a user's wrappers, not every policy has every score.
    scores, by_ramp = (
        {key: np.stack([own[key] for own in parts]) for key in parts[0] if _all_have(parts, key)}
        for parts in ([run.scores for run in runs], [run.by_ramp for run in runs])
    )
    notes = merged_notes([(run.policy, run.notes) for run in runs])
    if (distinct := len(np.unique(scores[main_score(first.scenario)], axis=0))) < len(runs):
        text = (
            f"Some of the {len(runs):,} runs score exactly alike in every episode. If they are "
            "copies, or had one seed, the intervals are too narrow."
        )
        notes.append(note("same_runs", text, distinct=distinct))
    # No interval does better: the runs that it sees hold no sign of those that it does not.
    if len(runs) > 1 and (missed := (1 - _FAILING) ** len(runs)) > 0.05:
        text = (
            f"With {len(runs)} runs, the interval of a mean or a ratio is too narrow if some "
            f"trainings end far worse than the rest. If {_FAILING:.0%} fail, {missed:.0%} of such "
            "sets of runs hold no failure."
        )
        notes.append(note("few_runs", text))
    own = {"scores": scores, "by_ramp": by_ramp, "traces": {}, "notes": notes, "runs": runs}
    return Pool(**vars(first) | own)


def _all_have(parts: Sequence[dict[str, np.ndarray]], key: str) -> bool:
    return all(key in part for part in parts)


def merged_notes(runs: Sequence[tuple[str, Sequence[Note]]], word: str = "In") -> list[Note]:
    """From each run's label and notes. Of those that differ only in figures, the first is kept."""
    alike: dict[str, dict[str, list[Note]]] = {}
    for label, notes in runs:
        for said in notes:
            form = re.sub(r"\d[\d,.]*", "", said["text"])
            alike.setdefault(form, {}).setdefault(label, []).append(said)
    merged: list[Note] = []
    for owners in alike.values():
        label, first = next(iter(owners.items()))
        if len(owners) == len(runs) and all(own == first for own in owners.values()):
            merged += first
            continue
        others = f", and likewise in {len(owners) - 1:,} more" * (len(owners) > 1)
        merged += [said | {"text": f"{word} {label}{others}: {said['text']}"} for said in first]
    return merged
