"""A map with its title, scales and legend."""

from typing import Any

from matplotlib.cm import ScalarMappable
from matplotlib.colors import TwoSlopeNorm

from lwr_gym.pictures import palette
from lwr_gym.pictures.figure import Picture
from lwr_gym.pictures.maps.drawing import Map
from lwr_gym.pictures.moment import Moment, headline, waiting
from lwr_gym.pictures.sketch import Gauge, stretches
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import amount, label
from lwr_gym.text import rough

_FEW_LINKS = 60


class MapFrame:
    """As `Frame`, for a network. Unless it is `live`, it shows the road alone."""

    def __init__(self, figure: Any, scenario: Scenario, live: bool = True) -> None:
        self._scenario = scenario
        self._map = Map(figure.add_axes((0, 0.1, 0.85 if live else 1, 0.84)), scenario, live)
        self._title = figure.text(0.02, 0.96, "")
        self._notes = figure.text(0.02, 0.085, "", fontsize="small", color=palette.GREY)
        self._write_notes()
        if key := self._map.key:
            style = {"fontsize": "small", "frameon": False, "handlelength": 1.2}
            figure.legend(handles=key, loc="lower center", ncols=7, columnspacing=1.2, **style)
        if live:
            self._draw_scales(figure)

    @staticmethod
    def size(scenario: Scenario) -> tuple[float, float]:
        return (8.0, 6.4) if len(scenario.links) <= _FEW_LINKS else (12.8, 9.6)

    def show(self, moment: Moment) -> None:
        scenario, queues = self._scenario, waiting(self._scenario, moment)
        densities = moment.cells.reshape(scenario.cells, -1).mean(axis=1)
        self._map.show(moment, self._colours.to_rgba(densities))
        self._gauge.show(moment.cells)
        self._title.set_text(headline(scenario, moment))
        longest = f"longest queue: {amount(scenario, queues.max(initial=0), 'vehicles')}"
        self._write_notes(*[longest] * int(queues.any()))

    def _write_notes(self, *more: str) -> None:
        self._notes.set_text("; ".join([*self._map.notes, *more]))

    def _draw_scales(self, figure: Any) -> None:
        """Half of the colours are for free flow, which has far less than half of the densities."""
        scenario, flux = self._scenario, self._scenario.flux
        ticks = [0.0, flux.critical_density, flux.u_max]
        self._colours = ScalarMappable(TwoSlopeNorm(ticks[1], 0.0, ticks[2]), palette.DENSITY_MAP)
        name = label(scenario, "true " * scenario.sensed + "density per lane", "density")
        bar = figure.colorbar(self._colours, cax=figure.add_axes((0.88, 0.46, 0.025, 0.46)))
        bar.set_ticks(
            ticks, labels=["0", f"{rough(ticks[1])}\ncritical", f"{rough(ticks[2])}\njam"]
        )
        bar.set_label(palette.plain(name))
        bar.ax.yaxis.set_label_position("left")
        top = 2 * stretches(scenario)[0].bound
        self._gauge = Gauge(figure.add_axes((0.88, 0.14, 0.025, 0.22)), scenario, top)


def map_figure(scenario: Scenario) -> Picture:
    """A network's links and parts, without traffic."""
    figure = Picture(figsize=MapFrame.size(scenario))
    MapFrame(figure, scenario, live=False)
    return figure
