"""Each policy's score with its interval."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from lwr_gym import checks
from lwr_gym.pictures import palette
from lwr_gym.pictures.figure import Picture

_LONGEST_LINE = 28
_LINEAR = 2
_MARKERS = "o^Dv"  # of the shields


class Dot(NamedTuple):
    policy: str
    shield: str
    mean: float
    low: float | None
    high: float | None
    unsafe: str  # the share of episodes


def score_figure(title: str, score: str, dots: Sequence[Dot]) -> Picture:
    """A band for each policy, with a dot for each of its shields."""
    shields = sorted({dot.shield for dot in dots}, key=lambda shield: (shield == "none", shield))
    seen: Counter[tuple[str, str]] = Counter()
    bands: dict[tuple[str, int], list[Dot]] = {}
    for dot in dots:  # two policies may have one label
        seen[dot.policy, dot.shield] += 1
        bands.setdefault((dot.policy, seen[dot.policy, dot.shield]), []).append(dot)
    names = [_text(policy, _LONGEST_LINE) for policy, _ in bands]
    lines = max(len(shields), *(name.count("\n") + 1 for name in names))
    figure = Picture(figsize=(7.6, 1.7 + (0.1 + 0.2 * lines) * len(bands)), layout="constrained")
    axes = figure.subplots()
    handles, texts = {}, {}
    for line, band in enumerate(bands.values()):
        axes.axhspan(line - 0.5, line + 0.5, color=palette.SHADE, alpha=0.4 * (line % 2), lw=0)
        for place, dot in enumerate(sorted(band, key=lambda dot: shields.index(dot.shield))):
            y = line + 0.4 * (place - (len(band) - 1) / 2)
            bare = dot.shield == "none"
            colour = palette.VERMILION if bare else palette.BLUE
            if dot.low is not None and dot.high is not None:
                axes.plot([dot.low, dot.high], [y, y], "|-", color=colour, markersize=7)
            name = "no shield" if bare else f"{dot.shield} shield"
            marker = "s" if bare else _MARKERS[shields.index(dot.shield) % len(_MARKERS)]
            (handles[name],) = axes.plot(dot.mean, y, marker, color=colour, ms=5)
            texts[y] = dot.unsafe
    axes.set_yticks(range(len(bands)), names)
    axes.set(ylim=(len(bands) - 0.5, -0.5), xlabel=_text(score, 70))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.grid(axis="x", color=palette.SHADE)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(list(texts), list(texts.values()), fontsize="small")
    beside.tick_params(length=0)
    axes.text(
        1.01, 1.02, "unsafe\nepisodes", transform=axes.transAxes, fontsize="small", va="bottom"
    )
    axes.set_title(_text(title, 55), fontsize="medium")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def normalised_figure(title: str, score: str, dots: Sequence[Dot]) -> Picture:
    """With 0 and 1 marked. Far from them the axis is logarithmic, and says so."""
    far = max(abs(end or 0) for dot in dots for end in (dot.mean, dot.low, dot.high)) > 2 * _LINEAR
    figure = score_figure(
        title, score + f" Beyond ±{_LINEAR}, the axis is logarithmic." * far, dots
    )
    axes = figure.axes[0]
    for level in (0, 1):
        axes.axvline(level, color=palette.GREY, linewidth=1, zorder=1)
    if far:
        axes.set_xscale("symlog", linthresh=_LINEAR, linscale=1.5)
        axes.autoscale_view(scaley=False)
        low, high = axes.get_xlim()
        ticks = [sign * size for sign in (-1, 1) for size in (1, _LINEAR, 5, 20, 100, 500)]
        ticks = [tick for tick in (0, *ticks) if low <= tick <= high]
        axes.set_xticks(ticks, [f"{tick}".replace("-", "−") for tick in ticks])
    return figure


def _text(text: str, width: int) -> str:
    return palette.plain(textwrap.fill(checks.printable(text), width))
