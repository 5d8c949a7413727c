"""What `evaluate` returns."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

from lwr_gym.evaluation.reports.rows import Row, caption, flat, rows_by_ramp
from lwr_gym.evaluation.reports.table import as_text, score_html, score_table
from lwr_gym.evaluation.scoring.scores import SCORES, main_score, score_units, share
from lwr_gym.extras import require
from lwr_gym.pictures import palette
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import label

if TYPE_CHECKING:
    import pandas as pd

    from lwr_gym.pictures.figure import Picture


class Scored(list[Row]):
    """Rows that print as a table for as long as they are as they were scored."""

    _scenario: Scenario  # rows of several roads have None
    _title: str
    _keys: tuple[str, ...] = ()
    _scored: frozenset[str] = frozenset()

    @classmethod
    def _of(cls, rows: Iterable[Row], scenario: Any, title: str) -> Self:
        # No constructor: libraries rebuild a list as `type(rows)(items)`.
        made = cls(rows)
        made._scenario, made._title = scenario, title
        made._keys = tuple({key for row in made for key in row} - {"policy"})
        made._scored = frozenset(map(made._content, made))
        return made

    def _content(self, row: Row) -> str:
        return repr([row.get(key) for key in self._keys])

    def _as_scored(self) -> list[Row]:
        """The rows without the user's keys, or none unless all are ours and unchanged."""
        if not all(
            isinstance(row, dict) and "policy" in row and self._content(row) in self._scored
            for row in self
        ):
            return []
        return [{key: row.get(key) for key in ("policy", *self._keys)} for row in self]

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            return super().__getitem__(index)
        part = type(self)(super().__getitem__(index))
        vars(part).update(vars(self))
        return part

    def copy(self) -> Self:
        part: Self = self[:]
        return part

    def _frame(self) -> "pd.DataFrame":
        require("data", only="pandas")
        import pandas as pd

        frame = pd.DataFrame([flat(row) for row in self])
        if self._as_scored() and self._scenario and self._scenario.units:
            units = score_units(self._scenario)
            frame.attrs["units"] = {key: units[key] for key in units if key in frame}
        return frame

    def _unchanged(self, maker: str, use: str = "plot") -> list[Row]:
        if not (rows := self._as_scored()):
            raise ValueError(
                f"{use} needs at least one row, and only rows of one call of {maker}, with their "
                "scores and notes unchanged. Evaluate the policies together, or use to_pandas()."
            )
        return rows


class Evaluation(Scored):
    """The scores from `evaluate`: a list with one dict for each policy and shield.

    It prints as the table of `lwr-gym evaluate` with its notes, and as HTML in a notebook. You may
    sort it, slice it, remove rows, add keys and change a row's "policy". With any other change, or
    with rows of another evaluation, the title and notes may be wrong, so it prints as a plain list.
    """

    def __repr__(self) -> str:
        rows = self._as_scored()
        if not rows:
            return super().__repr__()
        return as_text(score_table(rows, self._scenario, self._title))

    def _repr_html_(self) -> str | None:
        rows = self._as_scored()
        return score_html(rows, self._scenario, self._title) if rows else None

    def by_ramp(self) -> list[Row]:
        """The table by ramp, which each row holds its part of under "by_ramp".

        Returns:
            A dict for each policy, shield and on-ramp with a queue, in the scenario's units.
            `pandas.DataFrame` takes the list as it is.
        """
        return rows_by_ramp(self)

    def to_pandas(self) -> "pd.DataFrame":
        """The rows as a pandas `DataFrame`. It needs pandas, which the `data` extra brings.

        Returns:
            A column for each key but "by_ramp" and "by_run", with each row's notes as one text. If
            the scenario has units, `attrs["units"]` maps the scores to theirs.
        """
        return self._frame()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Picture":
        """Draw each policy's main score with its 95% interval, and its share of unsafe episodes.

        Args:
            path: A png, pdf, svg or jpg file to save the picture in. None saves nothing.

        Returns:
            A Matplotlib `Figure`, which a notebook shows.
        """
        from lwr_gym.pictures.scores import Dot, score_figure

        rows = self._unchanged("evaluate")
        key = main_score(self._scenario)
        dots = [
            Dot(
                caption(row),
                row["shield"],
                row[key],
                row[f"{key}_low"],
                row[f"{key}_high"],
                share(row["violating_episodes"]),
            )
            for row in rows
        ]
        score = label(self._scenario, str(SCORES[key].heading), str(SCORES[key].quantity))
        score += ": mean and 95% interval" * any(dot.low is not None for dot in dots)
        score += ". Lower is better."
        if any(note["kind"] != "episodes" for row in rows for note in row["notes"]):
            score += " Read the table's notes before you quote this."
        return palette.offer(score_figure(self._title, score, dots), path)
