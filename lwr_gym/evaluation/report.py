"""Scores as a table or as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from lwr_gym.scenario import Scenario
from lwr_gym.scenario.labels import label

Row = dict[str, Any]


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"


def score_table(rows: Sequence[Row], scenario: Scenario, title: str) -> Table:
    figure, share = "{:.4g}".format, "{:.1%}".format
    columns: list[tuple[str, str, Any]] = [
        ("integral_V", label(scenario, "∫V dt", "integral"), figure),
        ("final_V", label(scenario, "final V", "functional"), figure),
        ("min_B", label(scenario, "min B", "functional"), "{:.2g}".format),
        ("violating_steps", "unsafe\nsteps", share),
        ("violating_episodes", "unsafe\nepisodes", share),
        ("intervention_rate", "shield\nacts", share),
        ("throughput", label(scenario, "throughput", "flow"), figure),
        ("seconds_per_decision", "time per\ndecision", duration),
    ]
    table = Table("policy", "shield", title=Text(title), box=box.SIMPLE_HEAD, collapse_padding=True)
    for _, heading, _ in columns:
        table.add_column(Text(heading.replace(" (", "\n(")), justify="right")
    for row in rows:
        cells = [row["policy"], row["shield"], *(show(row[key]) for key, _, show in columns)]
        table.add_row(*map(Text, cells))
    return table


def to_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a label that starts like a formula."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky else value
