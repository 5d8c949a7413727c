"""A still picture of a road."""

from matplotlib.figure import Figure

from lwr_gym.pictures.maps.frame import MapFrame
from lwr_gym.scenario import Scenario


def map_figure(scenario: Scenario) -> Figure:
    """A network's links and parts, without traffic."""
    figure = Figure(figsize=MapFrame.size(scenario))
    MapFrame(figure, scenario, live=False)
    return figure
