"""A road's present state, as an array or in a window. Matplotlib loads at the first frame."""

import logging
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.pictures.frame import Frame
from lwr_gym.roads.batch import Roads

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 30}


class Renderer:
    def __init__(self, mode: str | None) -> None:
        self.mode = checks.choice("render_mode", mode, [None, *METADATA["render_modes"]])
        self._figure: Any = None

    def __reduce__(self) -> Any:
        return Renderer, (self.mode,)  # a copy draws its own figure

    def render(self, roads: Roads, road: int) -> np.ndarray | None:
        if self.mode is None:
            return None
        if self._figure is None:
            opening = self._window if self.mode == "human" else self._offscreen
            self._figure = opening(figsize=Frame.size(roads.scenario), dpi=100)
            self._frame = Frame(self._figure, roads.scenario)
        self._frame.show(roads, road)

        canvas = self._figure.canvas
        if self.mode == "rgb_array":
            canvas.draw()
            return np.array(canvas.buffer_rgba())[..., :3].copy()
        if canvas.required_interactive_framework:
            canvas.draw_idle()
            canvas.start_event_loop(1 / METADATA["render_fps"])
        return None

    @staticmethod
    def _offscreen(**size: Any) -> Any:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        return FigureCanvasAgg(Figure(**size)).figure

    @staticmethod
    def _window(**size: Any) -> Any:
        from matplotlib import pyplot

        figure = pyplot.figure(**size)
        if figure.canvas.required_interactive_framework:
            figure.show()
        else:
            logging.getLogger("lwr_gym").warning(
                "render_mode='human' needs a display and a GUI toolkit such as Tk or Qt, and found "
                "none. Use render_mode='rgb_array' here."
            )
        return figure

    def close(self) -> None:
        if self._figure is not None and self.mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None
