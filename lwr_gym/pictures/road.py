"""Still pictures of a road."""

from matplotlib.figure import Figure

from lwr_gym.pictures.figure import Picture
from lwr_gym.pictures.maps.frame import MapFrame
from lwr_gym.pictures.moment import Moment
from lwr_gym.pictures.screen import Screen
from lwr_gym.scenario import Scenario


def map_figure(scenario: Scenario) -> Picture:
    """A network's links and parts, without traffic."""
    figure = Picture(figsize=MapFrame.size(scenario))
    MapFrame(figure, scenario, live=False)
    return figure


def moment_figure(scenario: Scenario, moment: Moment) -> Figure:
    """As an env renders it."""
    screen = Screen(scenario, window=False)
    screen.frame.show(moment)
    figure: Figure = screen.figure
    return figure
