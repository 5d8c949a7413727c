"""The learning curve."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from lwr_gym.pictures import palette

Lines = Mapping[str, Any]  # by label: a value for each step, or one level for all
_DASHES = ("--", ":", "-.", "-")


def learning_figure(
    title: str, score: str, steps: Sequence[int], scores: Lines, unsafe: Lines
) -> Figure:
    """`scores` has the agent, then baselines; `unsafe` has training, validation, then a limit."""
    figure = Figure(figsize=(7.6, 5.0), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for axes, lines, curves in (
        (above, scores, [("o-", 3, palette.BLUE)]),
        (below, unsafe, [("s-", 3, palette.GREY), ("o-", 2, palette.BLUE)]),
    ):
        for (form, size, colour), name in zip(curves, lines, strict=False):
            axes.plot(steps, lines[name], form, markersize=size, color=colour, label=name)
        levels = zip(list(lines)[len(curves) :], cycle(palette.LINES[1:]), cycle(_DASHES))
        for name, colour, dashes in levels:
            axes.axhline(lines[name], color=colour, linestyle=dashes, label=name)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    top = 1.08 * max(map(np.max, scores.values())) or 1
    above.set(
        ylabel=palette.plain(score), title=palette.plain(title), xlim=(0, None), ylim=(0, top)
    )
    top = 1.1 * max(map(np.max, unsafe.values())) or 0.01
    below.set(xlabel="training steps", ylabel="steps with B < 0", ylim=(-0.06 * top, top))
    below.xaxis.set_major_formatter(EngFormatter(sep=""))
    below.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
