"""Gymnasium's render modes: a road's present state, handed to a screen."""

from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.pictures.moment import Moment
from lwr_gym.pictures.screen import FRAMES_PER_SECOND, Screen
from lwr_gym.roads.batch import Roads

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": FRAMES_PER_SECOND}


class Renderer:
    def __init__(self, mode: str | None) -> None:
        self.mode = checks.choice("render_mode", mode, [None, *METADATA["render_modes"]])
        self._screen: Screen | None = None

    def __reduce__(self) -> Any:
        return Renderer, (self.mode,)  # a copy draws its own figure

    def render(self, roads: Roads, road: int) -> np.ndarray | None:
        if self.mode is None:
            return None
        self._screen = self._screen or Screen(roads.scenario, window=self.mode == "human")
        return self._screen.show(moment_of(roads, road))

    def close(self) -> None:
        if self._screen:
            self._screen.close()
        self._screen = None


def moment_of(roads: Roads, road: int) -> Moment:
    state, report = roads.state, roads.observe()[1][road]
    info = {key: report[column] for key, column in (roads.numbers | roads.arrays).items()}
    actual, known = roads.actual, state.u[road, 1 : roads.plant.cells + 1]
    cells = actual.u[road, 1 : actual.plant.cells + 1]
    if roads.scenario.truth is not None:  # its cells need not divide the model's
        cells = roads.density[road]
    now, info["applied"] = int(state.clock[road]), state.applied[road]
    signals = roads.signals[road, :, max(now - 1, 0)]
    return Moment(now, cells, known, info, signals, float(roads.starts[road]))
