"""The bound is on the road's RMS density, not on each cell, so its gauge stands off the road."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.pictures import palette
from lwr_gym.pictures.sketch import stretches
from lwr_gym.scenario import Scenario


class Gauge:
    def __init__(self, axes: Any, scenario: Scenario, top: float) -> None:
        self._road = stretches(scenario)[0]
        bound = self._road.bound
        axes.set(xlim=(0, 1), ylim=(0, top), xticks=[])
        axes.set_title("RMS density", fontsize="small")
        axes.yaxis.tick_right()
        axes.set_yticks([bound], ["bound"])
        axes.axhline(bound, color="black", linewidth=2)
        if margin := scenario.shield_margin:
            kept = bound * np.sqrt(1 - margin)
            axes.axhline(kept, color="black", linewidth=1, linestyle=":")
            axes.text(1.27, min(kept, bound - 0.07 * top), "margin", va="center")
        self._bar = axes.bar(0.5, 0, width=1)[0]

    def show(self, cells: Floats) -> None:
        level = self._road.rms(cells)
        self._bar.set(height=level, facecolor=palette.verdict(level > self._road.bound))
