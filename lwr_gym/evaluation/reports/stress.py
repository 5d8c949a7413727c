"""What `stress` returns."""

import os
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from rich.console import Group
from rich.text import Text

from lwr_gym import checks
from lwr_gym.evaluation.reports import table
from lwr_gym.evaluation.reports.evaluation import Scored
from lwr_gym.evaluation.reports.rows import Row, caption
from lwr_gym.evaluation.reports.table import Column
from lwr_gym.evaluation.scoring.scores import main_score, share
from lwr_gym.pictures import palette
from lwr_gym.scenario import Scenario
from lwr_gym.text import WIDTH, paragraph

if TYPE_CHECKING:
    import pandas as pd

    from lwr_gym.pictures.figure import Picture
    from lwr_gym.pictures.stress import Panel

_LONGEST_LABEL = 32


class Stress(Scored):
    """The scores from `stress`: a list with one dict for each policy and case.

    It prints as the table of `lwr-gym stress` with its notes, and as HTML in a notebook. You may
    sort it and slice it, as an `Evaluation`.
    """

    def __repr__(self) -> str:
        rows = self._as_scored()
        if not rows:
            return super().__repr__()
        return table.as_text(stress_table(rows, self._scenario, self._title))

    def _repr_html_(self) -> str | None:
        if not (rows := self._as_scored()):
            return None
        columns, notes = _columns_and_notes(rows, self._scenario)
        said = [*_findings(rows, self._scenario), *(f"{c}: {t}." for c, t in changes(rows).items())]
        lines = [*(("", text) for text in said), *notes]
        return table.as_html(self._title, table.html_grid(columns, 1), lines)

    def to_pandas(self) -> "pd.DataFrame":
        """The rows as a pandas `DataFrame`. It needs pandas, which the `data` extra brings.

        Returns:
            A column for each key, with each row's notes as one text.
        """
        return self._frame()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Picture":
        """Draw each policy's ratio in each case, with its 95% interval and its unsafe episodes.

        Args:
            path: A png, pdf, svg or jpg file to save the picture in. None saves nothing.

        Returns:
            A Matplotlib `Figure`, which a notebook shows.
        """
        from lwr_gym.pictures.stress import stress_figure

        rows = self._unchanged("stress")
        panels = [panel(own, self._scenario) for own in by_policy(rows)]
        title = f"{self._title}, shield: {rows[0]['shield']}"
        return palette.offer(stress_figure(title, panels), path)


def by_policy(rows: Sequence[Row]) -> list[list[Row]]:
    """Two policies may have one label."""
    seen, groups = Counter[tuple[str, str]](), dict[tuple[str, int], list[Row]]()
    for row in rows:
        key = str(row["policy"]), row["case"]
        seen[key] += 1
        groups.setdefault((key[0], seen[key]), []).append(row)
    return list(groups.values())


def changes(rows: Sequence[Row]) -> dict[str, str]:
    return {row["case"]: row["change"] for row in rows if row["case"] != "nominal"}


def panel(rows: Sequence[Row], scenario: Scenario) -> "Panel":
    from lwr_gym.pictures.stress import Bar, Panel

    keys = ("case", "ratio", "ratio_low", "ratio_high", "violating_episodes")
    bars = [Bar(*(row[key] for key in keys)) for row in rows]
    return Panel(caption(rows[0]), breaking_even(rows[0], scenario, brief=True), bars)


def breaking_even(row: Row, scenario: Scenario, brief: bool = False) -> str:
    """What follows a policy's name, if the road has a drop."""
    if "break_even" not in row:
        return ""
    drop, low, high = (row[f"break_even{end}"] for end in ("", "_low", "_high"))
    drops = scenario.true_road.drop_ranges
    if drop is None:
        return "gains nothing with the model's drop"
    text = f"breaks even at a drop of {share(drop)}" if drop else "gains even without a drop"
    if brief:
        return text
    if low is not None and high != low:
        upper = "beyond the model's" if high is None else share(high)
        text += f" (95% interval: {share(low)} to {upper})"
    means = drops.mean(axis=1)
    whose = "mean drop" if (drops[:, 0] < drops[:, 1]).any() else "drop"
    text += f". The model's {'largest ' * bool(means.min() < means.max())}{whose} is "
    return text + f"{means.max():.1%}"


def _findings(rows: Sequence[Row], scenario: Scenario) -> Iterator[str]:
    score = "time cost" if main_score(scenario) == "time_cost" else "∫V dt"
    how = "No shield." if rows[0]["shield"] == "none" else f"Behind the {rows[0]['shield']} shield."
    yield (
        f"{how} Each {score} is divided by that of open, which is no control and no shield, on the "
        "same true road. So below 1 a policy gains."
    )
    for first, *_ in by_policy(rows):
        if text := breaking_even(first, scenario):
            yield checks.printable(f"{first['policy']} {text}.")


def stress_table(rows: Sequence[Row], scenario: Scenario, title: str) -> Group:
    (names, *figures), notes = _columns_and_notes(rows, scenario)
    cases = changes(rows)
    width = max(map(len, cases), default=0)
    key = [line for c, text in cases.items() for line in paragraph(text, f"  {c:<{width}}  ")]
    return Group(
        *(Text(textwrap.fill(checks.printable(title), WIDTH), style="bold"), ""),
        *(table.grid([names], figures, _LONGEST_LABEL), ""),
        *table.footnotes([("", text) for text in _findings(rows, scenario)]),
        *map(Text, ["", *key, ""]),
        *table.footnotes(notes),
    )


def _columns_and_notes(
    rows: Sequence[Row], scenario: Scenario
) -> tuple[list[Column], list[tuple[str, str]]]:
    """Each policy over its cases. A note's mark stands at the widest that it holds for."""

    def common(own: Sequence[Row]) -> list[str]:
        texts = [[checks.printable(said["text"]) for said in row["notes"]] for row in own]
        return [text for text in dict.fromkeys(texts[0]) if all(text in each for each in texts)]

    def marked(name: str, texts: Sequence[str], said: Sequence[str]) -> str:
        marks = sorted(numbers.setdefault(t, len(numbers) + 1) for t in texts if t not in said)
        return f"{name} [{','.join(map(str, marks))}]" if marks else name

    shared, numbers, names, lines = common(rows), dict[str, int](), [], list[Row]()
    for own in by_policy(rows):
        standing = common(own)
        name = caption(own[0] | {"notes": []})
        names.append(marked(checks.printable(name), standing, shared))
        names += [marked(f"  {row['case']}", common([row]), standing) for row in own]
        lines += [{}, *own]
    columns = [Column("policy and case", names)]
    columns += table.figure_columns(lines, "ratio", "÷ open", "{:.3f}".format, True)
    shares = {
        "violating_episodes": "unsafe\nepisodes",
        "open_violating_episodes": "of open\nunsafe",
    }
    shares |= {"intervention_rate": "shield\nacts"} if rows[0]["shield"] != "none" else {}
    for key, heading in shares.items():
        columns += table.figure_columns(lines, key, heading, share, False)
    notes = [("", text) for text in shared] + [(f"[{n}]", text) for text, n in numbers.items()]
    return columns, notes
