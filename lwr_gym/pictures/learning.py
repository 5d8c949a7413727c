"""Learning curves: one run's, and the means of a sweep."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette

Lines = Mapping[str, Any]  # by label: a value for each step, or one level for all
_DASHES = ("--", ":", "-.", "-")


class Bands(NamedTuple):
    """A method's curves. Each has a row for each step: the mean, and the ends of its interval."""

    steps: Sequence[int]
    scores: Floats
    unsafe: Floats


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


def bands_figure(
    title: str, score: str, methods: Mapping[str, Bands], levels: Mapping[str, float]
) -> Figure:
    figure = Figure(figsize=(8.4, 5.0), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for (name, own), colour in zip(methods.items(), palette.distinct(len(methods)), strict=True):
        for axes, (mean, low, high) in ((above, own.scores.T), (below, own.unsafe.T)):
            axes.plot(own.steps, mean, "o-", markersize=3, color=colour, label=name)
            axes.fill_between(own.steps, low, high, color=colour, alpha=0.2, linewidth=0)
    for (name, level), dashes in zip(levels.items(), cycle([*_DASHES, (0, (6, 2, 1, 2, 1, 2))])):
        above.axhline(level, color=palette.GREY, linestyle=dashes, linewidth=1, label=name)
    above.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    # By the means: the band of two runs can be many times as high.
    shown = np.hstack([*(own.scores[:, 0] for own in methods.values()), *levels.values()])
    room = 0.15 * (np.ptp(shown) or shown.max() or 1)
    above.set_ylim(max(shown.min() - room, 0), shown.max() + room)
    above.set(ylabel=palette.plain(score), xlim=(0, None))
    above.set_title(palette.plain(title), fontsize="medium")
    top = 1.3 * max(own.unsafe[:, 0].max() for own in methods.values()) or 0.01
    below.set(xlabel="training steps", ylabel="training steps\nwith B < 0", ylim=(-0.06 * top, top))
    below.xaxis.set_major_formatter(EngFormatter(sep=""))
    below.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
