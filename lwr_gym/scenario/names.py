"""What a road's parts are called in pictures and in text."""

from lwr_gym import checks
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.keywords import Input
from lwr_gym.scenario.places import Place
from lwr_gym.scenario.units import unit
from lwr_gym.text import rough

_LONGEST_NAME = 24


def short(name: str) -> str:
    """Imported links have long names, which often differ only at one end."""
    half = _LONGEST_NAME // 2
    cut = name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
    return checks.printable(cut)


def place_name(scenario: Scenario, place: Place) -> str:
    if isinstance(place, tuple):
        return f"{place_name(scenario, place[1])} on {short(place[0])}"
    return f"{distance(place)} {unit(scenario, 'position')}".strip()


def distance(value: float) -> str:
    return f"{value:.4g}" if abs(value) < 1e4 else rough(value)


def feeder_names(scenario: Scenario) -> dict[int, str]:
    """Of the inlet, each source and each on-ramp, by the cell that it feeds."""
    names = dict.fromkeys(scenario.entries, "inlet")
    if scenario.links:
        names = {cell: f"source {short(scenario.network.link_of[cell].name)}" for cell in names}
    for ramp in scenario.on_ramps:
        names[scenario.face_of(ramp)] = f"ramp at {place_name(scenario, ramp.position)}"
    return names


def input_names(scenario: Scenario) -> list[str]:
    """Of each of `scenario.inputs`."""
    feeders = feeder_names(scenario)
    exits = {scenario.face_of(ramp): ramp.position for ramp in scenario.off_ramps}

    def name(given: Input) -> str:
        if given.kind == "flow":
            return feeders[given.cell]
        if given.kind == "share":
            return f"off-ramp at {place_name(scenario, exits[given.cell])}"
        if given.kind == "lanes":
            return f"incident at {place_name(scenario, given.signal.position)}"
        if given.name in ("upstream", "downstream"):
            return given.name
        link = short(scenario.network.link_of[given.cell].name)
        return f"turn into {link}" if given.kind == "turn" else f"beyond {link}"

    return [*map(name, scenario.inputs)]
