"""What `benchmark` returns."""

import os
import textwrap
from collections.abc import Callable, Sequence
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from rich.console import Group
from rich.text import Text

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.evaluation.reports import paper, table
from lwr_gym.evaluation.reports.evaluation import Scored
from lwr_gym.evaluation.reports.rows import Row, caption
from lwr_gym.evaluation.reports.table import Column
from lwr_gym.evaluation.scoring.scores import share
from lwr_gym.evaluation.suites.definitions import DEFINITIONS, SHIELD
from lwr_gym.evaluation.suites.scale import AGGREGATES
from lwr_gym.files import write_output
from lwr_gym.notes import warn
from lwr_gym.pictures import palette
from lwr_gym.text import WIDTH

if TYPE_CHECKING:
    import pandas as pd

    from lwr_gym.pictures.figure import Picture

_SCALE = "No control behind the shield scores 0, and the best baseline 1."
_READING = (
    f"{_SCALE} Parentheses hold the share of unsafe episodes, and brackets 95% intervals over runs "
    "and episodes. IQM is the interquartile mean of all runs on all tasks."
)
_SHIELDS = {SHIELD: "", "none": "no shield"}  # as part of a name


class Benchmark(Scored):
    """The scores from `benchmark`: a list with one dict for each policy, shield and task.

    It prints as the table of `lwr-gym benchmark` with its notes, and as HTML in a notebook. You may
    sort it, slice it, remove rows and change a row's "policy", as in an `Evaluation`.
    """

    def __repr__(self) -> str:
        rows = self._as_scored()
        return table.as_text(benchmark_table(rows, self._title)) if rows else super().__repr__()

    def _repr_html_(self) -> str | None:
        if not (rows := self._as_scored()):
            return None
        labels, figures, notes = _columns(rows)
        grid = table.html_grid([*labels, *figures], len(labels))
        return table.as_html(self._title, grid, [("", _READING), *notes])

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as Markdown, with its notes.

        Args:
            path: A file to save it in. None saves nothing.

        Returns:
            The text.
        """
        return self._written(paper.markdown, path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as LaTeX, with its notes as comments. It needs `booktabs` and `graphicx`.

        Args:
            path: A file to save it in. None saves nothing.

        Returns:
            The text.
        """
        return self._written(lambda sheet: paper.latex(_narrow(sheet)), path)

    def _written(
        self, write: Callable[[paper.Sheet], str], path: str | os.PathLike[str] | None
    ) -> str:
        text = write(_sheet(self._unchanged("benchmark", "a table"), self._title))
        if path is not None:
            write_output(Path(path), text.encode())
        return text

    def to_rliable(self, key: str = "score") -> dict[str, Floats]:
        """The scores as the library rliable takes them, for its intervals and profiles.

        It warns if they include a policy that is less safe than the best baseline, and beats it.

        Args:
            key: "score", "violating_episodes" or "cost".

        Returns:
            For each label, an array by run and task. The label of a row without the predictive
            shield ends in ", no shield", or in the name of its own.
        """
        checks.choice("key", key, ["score", "violating_episodes", "cost"])
        rows = self._unchanged("benchmark", "to_rliable")
        flattered = (
            _name(row)
            for row in rows
            if any(run["score"] > 1 and run["violating_episodes"] for run in row["by_run"])
            and any(said["kind"] == "less_safe" for said in row["notes"])
        )
        if key == "score" and (names := "; ".join(dict.fromkeys(flattered))):
            text = f"These score above 1, but are less safe than the best baseline: {names}."
            warn("less_safe", f"{text} Show to_rliable('violating_episodes') too.", stacklevel=2)
        return arrays(rows, key)

    def to_pandas(self) -> "pd.DataFrame":
        """The rows as a pandas `DataFrame`. It needs pandas, which the `data` extra brings.

        Returns:
            A column for each key but "by_run", with each row's notes as one text.
        """
        return self._frame()

    def plot(self, path: str | os.PathLike[str] | None = None, *, task: str = "mean") -> "Picture":
        """Draw each policy's score with its 95% interval, and its share of unsafe episodes.

        Args:
            path: A png, pdf, svg or jpg file to save the picture in. None saves nothing.
            task: "mean", "IQM", or a task's name as in the table.

        Returns:
            A Matplotlib `Figure`, which a notebook shows.
        """
        from lwr_gym.pictures.scores import Dot, normalised_figure

        rows = self._unchanged("benchmark")
        checks.choice("task", task, _tasks(rows))
        figures = itemgetter("shield", "score", "score_low", "score_high")
        dots = [
            Dot._make((caption(row), *figures(row), share(row["violating_episodes"])))
            for row in rows
            if row["task"] == task
        ]
        score = f"The {task} of the scores" if task in AGGREGATES else f"Score on {task}"
        score += ", with its 95% interval" * any(dot.low is not None for dot in dots)
        return palette.offer(normalised_figure(self._title, f"{score}. {_SCALE}", dots), path)


def _name(row: Row) -> str:
    shield = _SHIELDS.get(row["shield"], row["shield"])
    return f"{row['policy']}, {shield}" if shield else str(row["policy"])


def _tasks(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(row["task"] for row in rows))


def _methods(rows: Sequence[Row]) -> list[dict[str, Row]]:
    """The rows of each policy and shield, by task."""
    methods: dict[tuple[str, str], dict[str, Row]] = {}
    for row in rows:
        own = methods.setdefault((str(row["policy"]), row["shield"]), {})
        if own.setdefault(row["task"], row) is not row:
            raise ValueError(f"several policies are called {row['policy']!r}. Rename one.")
    return list(methods.values())


def arrays(rows: Sequence[Row], key: str) -> dict[str, Floats]:
    """A column is one task for all policies, in the suite's order, however the rows are sorted."""
    every = (task.name for suite in DEFINITIONS.values() for task in suite.tasks)
    tasks, found = [name for name in every if name in _tasks(rows)], {}
    for own in _methods(rows):
        name = _name(next(iter(own.values())))
        if not tasks or not own.keys() >= set(tasks):
            raise ValueError(f"{name!r} lacks the row of a task. Keep the same tasks for all.")
        found[name] = np.array([[run[key] for run in own[task]["by_run"]] for task in tasks]).T
    return found


def _cell(row: Row | None) -> tuple[str, str]:
    if row is None:
        return "", ""

    def show(score: float) -> str:
        return f"{score:z.{2 if abs(score) < 10 else 0}f}".replace("-", "−")

    unsafe = row["violating_episodes"]
    percent = f"{unsafe:.0%}" if unsafe == 0 or unsafe >= 0.0095 else share(unsafe)
    low, high = row["score_low"], row["score_high"]
    interval = "" if low == high else f"[{show(low)}, {show(high)}]"
    return f"{show(row['score'])} ({percent})", interval


def _sheet(rows: Sequence[Row], title: str) -> paper.Sheet:
    methods, tasks = _methods(rows), _tasks(rows)
    firsts = [next(iter(own.values())) for own in methods]
    lines = [
        [*((str(first[key]), "") for key in ("policy", "shield", "runs"))]
        + [_cell(own.get(task)) for task in tasks]
        for first, own in zip(firsts, methods, strict=True)
    ]
    owners: dict[str, list[str]] = {}
    for first in firsts:
        for said in first["notes"]:
            owners.setdefault(said["text"], []).append(_name(first))
    notes = [f"{'; '.join(n)}: " * (len(n) < len(firsts)) + text for text, n in owners.items()]
    return paper.Sheet(
        f"{title}. {_READING}", ["policy", "shield", "runs", *tasks], 2, lines, notes
    )


def _narrow(sheet: paper.Sheet) -> paper.Sheet:
    """For a paper's column: the shield and the runs go below the policy, if they are unusual."""
    rows = []
    for (policy, _), (shield, _), (runs, _), *figures in sheet.rows:
        below = [_SHIELDS.get(shield, shield), f"{runs} runs" * (runs != "1")]
        rows.append([(policy, ", ".join(filter(None, below))), *figures])
    text = f"{sheet.caption} A row is one run behind the {SHIELD} shield, unless it says otherwise."
    return paper.Sheet(text, [sheet.headings[0], *sheet.headings[3:]], 1, rows, sheet.notes)


def _columns(rows: Sequence[Row]) -> tuple[list[Column], list[Column], list[tuple[str, str]]]:
    """The labels, the figures with their intervals on a second line, and the notes."""
    sheet = _sheet(rows, "")
    names, _, notes = table.names_and_notes([next(iter(own.values())) for own in _methods(rows)])
    lines = []
    for name, (_, *cells) in zip(names.cells, sheet.rows, strict=True):
        above, below = zip((name, ""), *cells, strict=True)
        lines += [above, below] if any(below) else [above]
    pairs = zip(sheet.headings, zip(*lines, strict=True), strict=True)
    columns = [Column(heading, [*map(checks.printable, cells)]) for heading, cells in pairs]
    return columns[:2], columns[2:], notes


def benchmark_table(rows: Sequence[Row], title: str) -> Group:
    labels, figures, notes = _columns(rows)
    aggregates = [column for column in figures if column.heading in AGGREGATES]
    groups = [[column] for column in figures if column.heading not in AGGREGATES]
    return Group(
        *(Text(textwrap.fill(title, WIDTH), style="bold"), ""),
        *table.blocks(labels, [*groups, aggregates]),
        *table.footnotes([("", _READING), *notes]),
    )
