"""Where frames are drawn: in an array, or in a window. Matplotlib loads with the first."""

import logging
from typing import Any

import numpy as np

from lwr_gym.pictures.frame import Frame
from lwr_gym.pictures.moment import Moment
from lwr_gym.scenario import Scenario

FRAMES_PER_SECOND = 30


class Screen:
    def __init__(self, scenario: Scenario, window: bool) -> None:
        from lwr_gym.pictures.figure import add_fonts

        self._window = window
        kind: Any = Frame
        if scenario.links:
            from lwr_gym.pictures.maps.frame import MapFrame as kind
        self.figure = (_window if window else _offscreen)(figsize=kind.size(scenario), dpi=100)
        self.frame = kind(self.figure, scenario)
        add_fonts(self.figure)

    def show(self, moment: Moment) -> np.ndarray | None:
        """The pixels, unless they go to a window."""
        self.frame.show(moment)
        canvas = self.figure.canvas
        if not self._window:
            canvas.draw()
            return np.array(canvas.buffer_rgba())[..., :3].copy()
        if canvas.required_interactive_framework:
            canvas.draw_idle()
            canvas.start_event_loop(1 / FRAMES_PER_SECOND)
        return None

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self.figure)


def moment_figure(scenario: Scenario, moment: Moment) -> Any:
    """A still picture, as an env renders it."""
    screen = Screen(scenario, window=False)
    screen.frame.show(moment)
    return screen.figure


def _offscreen(**size: Any) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return FigureCanvasAgg(Figure(**size)).figure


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
