"""Short texts beside what they name, kept off the road and off each other."""

from typing import Any

import numpy as np

from lwr_gym.pictures import palette

_SIZE = 8.0  # points
_TURNS = np.exp(1j * np.radians([0, 35, -35, 70, -70, 180, 145, -145, 110, -110]))


class Labels:
    """For axes whose unit is a point, with places as complex numbers."""

    def __init__(self, axes: Any, taken: Any) -> None:
        self._axes, self._taken = axes, np.ravel(taken)

    def add(self, widest: str, place: complex, way: complex, needed: bool, **style: Any) -> Any:
        """A text with room for `widest`, if it can be towards `way`. One that is not `needed` is
        left out, and None, unless it finds room right there."""
        lines = widest.split("\n")
        half = complex(0.31 * max(map(len, lines)) + 0.2, 0.62 * len(lines)) * _SIZE
        ways = way * _TURNS[: None if needed else 1]
        reach = np.abs(ways.real) * half.real + np.abs(ways.imag) * half.imag
        gaps = np.array([7, 18, 30, 45] if needed else [4])
        spots = (place + ways * (reach + gaps[:, None])).ravel()
        apart = spots[:, None] - self._taken
        hits = ((abs(apart.real) < half.real + 2) & (abs(apart.imag) < half.imag + 2)).sum(axis=1)
        (left, right), (foot, top) = self._axes.get_xlim(), self._axes.get_ylim()
        hits += 1000 * ((spots.real - half.real < left) | (spots.real + half.real > right))
        hits += 1000 * ((spots.imag - half.imag < foot) | (spots.imag + half.imag > top))
        if hits.min() and not needed:
            return None
        spot = spots[hits.argmin()]
        across, up = np.meshgrid(np.linspace(-1, 1, 15), np.linspace(-1, 1, 3))
        self._taken = np.append(self._taken, spot + across * half.real + 1j * up * half.imag)
        leader = {"arrowstyle": "-", "color": palette.GREY, "linewidth": 0.5, "shrinkA": 1}
        return self._axes.annotate(
            palette.plain(widest),
            (place.real, place.imag),
            (spot.real, spot.imag),
            arrowprops=leader if needed and hits.argmin() else None,
            annotation_clip=False,
            zorder=6 + 1 / len(self._taken),  # so that a later one's leader passes behind
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0},
            **{"ha": "center", "va": "center", "fontsize": _SIZE} | style,
        )


def write(label: Any, text: str) -> None:
    label.set(text=palette.plain(text), visible=bool(text))
