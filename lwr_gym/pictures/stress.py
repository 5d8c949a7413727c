"""Each policy's cost over that of no control, case by case."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.lines import Line2D

from lwr_gym import checks
from lwr_gym.pictures import palette
from lwr_gym.pictures.figure import Picture

_SIDE_BY_SIDE = 3
_LINE = 0.24  # inches
_AXIS = "cost ÷ that of no control"


class Bar(NamedTuple):
    case: str
    ratio: float | None
    low: float | None
    high: float | None
    unsafe: float  # the share of episodes


class Panel(NamedTuple):
    policy: str
    remark: str
    bars: Sequence[Bar]


def stress_figure(title: str, panels: Sequence[Panel]) -> Picture:
    """All on one scale."""
    cases = list(dict.fromkeys(bar.case for panel in panels for bar in panel.bars))
    columns = min(len(panels), _SIDE_BY_SIDE)
    rows = -(-len(panels) // columns)
    size = max(1.5 + 3.4 * columns, 6), 0.8 + rows * (1.2 + _LINE * len(cases))
    figure = Picture(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, panel in zip(grid, panels, strict=False):
        _draw(axes, panel.bars, cases, span_of(panels))
        axes.set_title(f"{_text(panel.policy, 34)}\n{panel.remark}".strip(), fontsize="medium")
    for axes in grid[len(panels) :]:
        axes.remove()
    figure.suptitle(_text(title, int(10 * size[0])), fontsize="medium")
    keys = {"gains": palette.BLUE, "loses": palette.VERMILION, "may be chance": palette.GREY}
    dots = [Line2D([], [], marker="o", color=colour, ms=5) for colour in keys.values()]
    figure.legend(dots, keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def stress_panel(bars: Sequence[Bar], span: tuple[float, float]) -> Picture:
    """One policy, for a web page."""
    figure = Picture(figsize=(3.4, 0.75 + 0.2 * len(bars)), layout="constrained")
    _draw(figure.subplots(), bars, [bar.case for bar in bars], span)
    return figure


def span_of(panels: Sequence[Panel]) -> tuple[float, float]:
    ends = [1.0, *(x for panel in panels for bar in panel.bars for x in bar[1:4] if x is not None)]
    room = 0.08 * (max(ends) - min(ends)) + 0.005
    return min(ends) - room, max(ends) + room


def _draw(axes: Any, bars: Sequence[Bar], cases: Sequence[str], span: tuple[float, float]) -> None:
    for line in range(1, len(cases), 2):
        axes.axhspan(line - 0.5, line + 0.5, color=palette.SHADE, alpha=0.4, lw=0)
    axes.axvline(1, color="black", lw=0.8)
    for case, ratio, low, high, _ in bars:
        if ratio is None:
            continue
        low, high = (ratio, ratio) if low is None or high is None else (low, high)
        colour = palette.BLUE if high < 1 else palette.VERMILION if low > 1 else palette.GREY
        axes.plot([low, high], [cases.index(case)] * 2, color=colour)
        axes.plot(ratio, cases.index(case), "o", color=colour, ms=5)
        if case == "nominal":
            axes.axvline(ratio, color=palette.GREY, lw=0.8, ls=":")
    axes.set_yticks(range(len(cases)), cases)
    axes.set(xlim=span, ylim=(len(cases) - 0.5, -0.5), xlabel=_AXIS)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params("x", nbins=5)
    beside = axes.secondary_yaxis("right")
    shares = ["<1%" if 0 < bar.unsafe < 0.01 else f"{bar.unsafe:.0%}" for bar in bars]
    beside.set_yticks([cases.index(bar.case) for bar in bars], shares, fontsize="small")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    beside.set_ylabel("unsafe episodes", fontsize="small")


def _text(text: str, width: int) -> str:
    return palette.plain(textwrap.fill(checks.printable(text), width))
