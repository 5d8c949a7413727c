"""Rows of scores as a table, for a terminal or a notebook."""

import html
import io
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from lwr_gym import checks
from lwr_gym.evaluation.reports.ramps import ramp_cells, ramp_headings
from lwr_gym.evaluation.reports.rows import Row
from lwr_gym.evaluation.scoring.scores import PROMINENT, SCORES, figure, main_score
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import unit
from lwr_gym.text import WIDTH, counted

_LONGEST_LABEL = 32  # a longer one folds
_GAP = 2
_MOST_RAMPS = 6  # of each policy


class Column(NamedTuple):
    heading: str
    cells: list[str]

    @property
    def width(self) -> int:
        return max(map(cell_len, [*self.heading.splitlines(), *self.cells]))


def score_table(rows: Sequence[Row], scenario: Scenario, title: str, ramps: bool = True) -> Group:
    """The rows and their notes in 80 columns. Scores that do not fit go on in a table below.

    A row may lack any score, as those of older result files do.
    """
    names, shields, notes = names_and_notes(rows)
    parts: list[Any] = [Text(textwrap.fill(checks.printable(title), WIDTH), style="bold"), ""]
    parts += blocks([names, shields], _columns(rows, scenario))
    if ramps and (by_ramp := _by_ramp(rows, scenario)):
        caption, (places, *figures) = by_ramp
        room = WIDTH - sum(_GAP + column.width for column in figures)
        parts += [Text(textwrap.fill(caption, WIDTH)), grid([places], figures, room), ""]
    return Group(*parts, *footnotes(notes))


def blocks(labels: Sequence[Column], groups: Iterable[list[Column]]) -> list[Table | str]:
    """As many tables as the width calls for, each with both columns of labels."""
    label_width = min(labels[0].width, _LONGEST_LABEL)
    room = WIDTH - label_width - _GAP - labels[1].width
    filled: list[list[Column]] = [[]]
    for columns in groups:
        if filled[-1] and sum(_GAP + c.width for c in (*filled[-1], *columns)) > room:
            filled.append([])
        filled[-1] += columns
    return [part for block in filled for part in (grid(labels, block, label_width), "")]


def footnotes(notes: Sequence[tuple[str, str]]) -> Iterator[Text]:
    """From pairs of a mark, which may be empty, and a text."""
    for mark, text in notes:
        indent = "    " * bool(mark)
        yield Text(textwrap.fill(f"{mark} {text}".strip(), WIDTH, subsequent_indent=indent))


def grid(labels: Sequence[Column], figures: Sequence[Column], first_width: int) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(labels[0].heading, max_width=first_width, overflow="fold")
    for column in labels[1:]:
        table.add_column(column.heading)
    for column in figures:
        table.add_column(Text(column.heading), justify="right", no_wrap=True)
    for cells in zip(*(column.cells for column in (*labels, *figures)), strict=True):
        table.add_row(*map(Text, cells))
    return table


def _by_ramp(rows: Sequence[Row], scenario: Scenario) -> tuple[str, list[Column]] | None:
    """A caption, and each policy over its ramps. Two rows that the shield leaves alike are one."""
    shields: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        if row.get("by_ramp"):
            shields.setdefault((str(row["policy"]), repr(row["by_ramp"])), []).append(row)
    if not shields:
        return None
    headings, lines = ramp_headings(scenario), []
    for (policy, _), alike in shields.items():
        kinds, ramps = {row["shield"] for row in alike}, alike[0]["by_ramp"]
        how = "no shield" if kinds == {"none"} else "shielded" + " or not" * ("none" in kinds)
        lines.append([f"{policy}, {how}", *[""] * len(headings)])
        worst = sorted(range(len(ramps)), key=lambda n: -ramps[n]["longest_wait"])[:_MOST_RAMPS]
        lines += [[f"  {ramps[n]['ramp']}", *ramp_cells(scenario, ramps[n])] for n in sorted(worst)]
    caption = "By ramp. The longest are those of any episode, and the rest are means."
    if len(ramps) > _MOST_RAMPS:
        caption += f" Of {counted(len(ramps), 'ramp')}, these have the longest waits."
        caption += " For all, add --per-ramp FILE (by_ramp() in Python)."
    columns = zip(["policy and ramp", *headings], zip(*lines, strict=True), strict=True)
    return caption, [Column(name, [*map(checks.printable, cells)]) for name, cells in columns]


def as_text(table: Group) -> str:
    """Without styles, in letters that `print` can write."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    file = io.TextIOWrapper(io.BytesIO(), encoding, errors="replace")
    console = Console(file=file, width=10_000, color_system=None, force_jupyter=False)
    console.print(table)
    file.seek(0)
    return "\n".join(line.rstrip() for line in file).rstrip()


def score_html(rows: Sequence[Row], scenario: Scenario, title: str) -> str:
    """`score_table` in one piece, which scrolls sideways. Its colours are the notebook's."""
    names, shields, notes = names_and_notes(rows)
    columns = [names, shields, *(column for group in _columns(rows, scenario) for column in group)]
    tables = html_grid(columns, 2)
    if by_ramp := _by_ramp(rows, scenario):
        tables += f"<p>{_escaped(by_ramp[0])}</p>{html_grid(by_ramp[1], 1)}"
    return as_html(title, tables, notes)


def as_html(title: str, tables: str, notes: Sequence[tuple[str, str]]) -> str:
    said = (_escaped(f"{mark} {text}".strip()) for mark, text in notes)
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{_escaped(checks.printable(title))}</strong></p>{tables}"
        + "".join(f'<p style="margin:0.3em 0;max-width:60em">{text}</p>' for text in said)
        + "</div>"
    )


def html_grid(columns: Sequence[Column], labels: int) -> str:
    def line(tag: str, texts: Sequence[str]) -> str:
        sides = ["left"] * labels + ["right"] * (len(texts) - labels)
        style = "white-space:pre;max-width:none;padding:0.3em 0.6em;vertical-align:bottom"
        cells = (
            f'<{tag} style="text-align:{side};{style}">{_escaped(text)}</{tag}>'
            for side, text in zip(sides, texts, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = line("th", [column.heading for column in columns])
    body = "".join(line("td", cells) for cells in zip(*(c.cells for c in columns), strict=True))
    return (
        '<div style="overflow-x:auto"><table style="margin:0 0 0.6em;table-layout:auto">'
        f"<thead>{head}</thead><tbody>{body}</tbody></table></div>"
    )


def _escaped(text: str) -> str:
    """Not every notebook heeds the classes that turn MathJax off, but no formula spans tags."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def _columns(rows: Sequence[Row], scenario: Scenario) -> Iterator[list[Column]]:
    """In groups that stay side by side."""
    main = main_score(scenario)
    if pooled := any((row.get("runs") or 1) > 1 for row in rows):
        yield figure_columns(rows, "runs", "runs", str, False)
    for key in dict.fromkeys([main, *PROMINENT, *SCORES]):
        score, values = SCORES[key], [row.get(key) for row in rows]
        if score.heading is None or set(values) <= {None, *[0] * score.hidden_at_zero}:
            continue
        heading, show = score.heading, score.show
        if score.quantity and scenario.units:
            name = checks.printable(unit(scenario, score.quantity))
            if score.quantity == "time" and name == "h":
                name, show = "min", _minutes
            heading += f"\n({name})"
        yield figure_columns(rows, key, heading, show, key == main)
        for ratio, suffix in (("ratio", ""), ("ratio_unshielded", ",\nno shield")):
            if key == main and any(ratio in row for row in rows):
                rival = textwrap.fill(checks.printable(f"÷ {rows[0]['against']}"), 12) + suffix
                yield figure_columns(rows, ratio, rival, "{:.3f}".format, True)
        if key == main and pooled:
            yield figure_columns(rows, f"{key}_iqm", "IQM of\nthe runs", show, True)


def _minutes(hours: float) -> str:
    return figure(60 * hours)


def figure_columns(
    rows: Sequence[Row], key: str, heading: str, show: Any, interval: bool
) -> list[Column]:
    columns = [Column(heading, ["" if row.get(key) is None else show(row[key]) for row in rows])]
    ends = [(row.get(f"{key}_low"), row.get(f"{key}_high")) for row in rows]
    cells = ["" if low is None else f"[{show(low)}, {show(high)}]" for low, high in ends]
    return [*columns, Column("95% interval", cells)] if interval and any(cells) else columns


def names_and_notes(rows: Sequence[Row]) -> tuple[Column, Column, list[tuple[str, str]]]:
    """The first two columns, and each note with its mark. A note on every row needs none."""
    texts = [[checks.printable(note["text"]) for note in row.get("notes", ())] for row in rows]
    every = dict.fromkeys(text for own in texts for text in own)
    shared = [text for text in every if all(text in own for own in texts)]
    numbers = {text: n for n, text in enumerate((t for t in every if t not in shared), start=1)}
    marks = [",".join(str(numbers[text]) for text in own if text in numbers) for own in texts]
    labels = [
        f"{checks.printable(str(row['policy']))} {mark and f'[{mark}]'}".rstrip()
        for row, mark in zip(rows, marks, strict=True)
    ]
    notes = [("", text) for text in shared] + [(f"[{n}]", text) for text, n in numbers.items()]
    return Column("policy", labels), Column("shield", [row["shield"] for row in rows]), notes
