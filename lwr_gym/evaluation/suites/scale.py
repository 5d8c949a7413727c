"""From costs to rows of scores, on which open has 0 and the best baseline 1."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.evaluation.reports.rows import Row, with_interval
from lwr_gym.evaluation.scoring.statistics import Estimate, iqm_of, mean_of, resampled
from lwr_gym.evaluation.suites.definitions import Played, Task, baselines_on, best_of
from lwr_gym.notes import Note, note

AGGREGATES = {"mean": mean_of, "IQM": iqm_of}
# Gaps between open and the best, as shares of the best cost.
_LEAST_GAP, _NARROW_GAP = 0.01, 0.05


def normalised(cost: Floats, opened: Floats, best: Floats) -> Floats:
    """Where open all but ties with the best, 0 moves away from it, or noise would be the score."""
    return 1 - (cost - best) / np.maximum(opened - best, _LEAST_GAP * best)


def aggregate(
    tasks: Sequence[Sequence[Floats]], centre: Callable[[Floats], Floats] = mean_of
) -> Estimate:
    """Each task has the three costs of `normalised`, by run and episode.

    The nth runs of all tasks are drawn together, and so are their nth episodes. They share a seed,
    and may even be one policy, so they need not be independent.
    """
    tables = [np.stack(costs) for costs in zip(*tasks, strict=True)]
    return resampled(lambda *means: centre(normalised(*means).reshape(len(means[0]), -1)), tables)


class Scale:
    """Where 0 and 1 lie on each task, in the episodes that are played."""

    def __init__(self, tasks: Sequence[Task], episodes: int) -> None:
        self._tasks, self.baselines = tasks, [*map(baselines_on, tasks)]
        self._best = [*map(best_of, self.baselines)]
        self._ends = [
            (own["open"].first(episodes), own[best].first(episodes))
            for own, best in zip(self.baselines, self._best, strict=True)
        ]
        self._notes = list(self._describe(episodes))

    def _describe(self, episodes: int) -> Iterator[Note]:
        names = [task.name for task in self._tasks]
        if episodes < (whole := self.baselines[0]["open"].costs.size):
            text = (
                f"On only {episodes} of the suite's {whole} episodes, so these are not its scores."
            )
            yield note("fewer_episodes", text)
        if roads := "; ".join(f"{task.name}: {task.change}" for task in self._tasks if task.truth):
            yield note("truth", f"The test roads lie outside the training range. {roads}.")
        bests = "; ".join(f"{name}: {best}" for best, name in zip(self._best, names, strict=True))
        yield note("scale", f"These baselines score 1. {bests}.")
        gaps = [opened.costs.mean() / best.costs.mean() - 1 for opened, best in self._ends]
        narrow = (
            f"{max(gap, _LEAST_GAP):.1%} on {name}"
            for name, gap in zip(names, gaps, strict=True)
            if gap < _NARROW_GAP
        )
        if each := ", ".join(narrow):
            text = f"Open nearly ties with the best: from 1 to 0, the cost rises by only {each}."
            if min(gaps) < _LEAST_GAP:
                text += f" Where the two are within {_LEAST_GAP:.0%}, open scores above 0."
            yield note("narrow_scale", text)

    def rows(
        self, label: str, shield: str, played: Sequence[Played], notes: Sequence[Note]
    ) -> list[Row]:
        """One for each task, and then the aggregates."""
        costs = [
            (own.costs, opened.costs, best.costs)
            for own, (opened, best) in zip(played, self._ends, strict=True)
        ]
        said = [*self._notes, *notes, *self._less_safe(played), *_unequal_iqm(played)]

        def row(task: str, score: Estimate, parts: Sequence[Played]) -> Row:
            made: Row = {"policy": label, "shield": shield, "task": task}
            made |= {"runs": len(parts[0].runs), **with_interval("score", score)}
            made["violating_episodes"] = float(np.mean([own.unsafe for own in parts]))
            return made | {"cost": None, "by_run": [], "notes": list(said)}

        rows = [
            row(task.name, aggregate([three]), [own])
            | {"cost": float(own.costs.mean()), "by_run": _by_run(own, three)}
            for task, own, three in zip(self._tasks, played, costs, strict=True)
        ]
        return rows + [row(name, aggregate(costs, of), played) for name, of in AGGREGATES.items()]

    def _less_safe(self, played: Sequence[Played]) -> list[Note]:
        worse = ", ".join(
            task.name
            for task, own, (_, best) in zip(self._tasks, played, self._ends, strict=True)
            if own.unsafe.mean() > best.unsafe.mean() + 1e-9
        )
        text = f"Less safe than the best baseline on {worse}. No score is lowered for that."
        return [note("less_safe", text)] if worse else []


def _unequal_iqm(played: Sequence[Played]) -> list[Note]:
    """As in rliable, the quarters are rounded down. So copies of a baseline can beat it."""
    tasks = len(played)
    text = (
        f"This IQM leaves out the best and worst scores, but a single run's on {tasks} tasks "
        "leaves out none. Compare with a baseline by the mean, or task by task."
    )
    return [note("unequal_iqm", text)] if tasks < 4 <= tasks * len(played[0].runs) else []


def _by_run(own: Played, costs: Sequence[Floats]) -> list[Row]:
    figures = normalised(*map(mean_of, costs)), mean_of(own.unsafe), mean_of(own.costs)
    return [
        {"run": run, "score": score, "violating_episodes": unsafe, "cost": cost}
        for run, (score, unsafe, cost) in zip(own.runs, np.transpose(figures).tolist(), strict=True)
    ]
