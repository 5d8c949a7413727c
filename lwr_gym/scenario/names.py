"""What a road's parts are called in pictures and in text."""

from lwr_gym import checks
from lwr_gym.scenario import Bottleneck, Incident, OffRamp, OnRamp, Scenario, SpeedLimit
from lwr_gym.scenario.keywords import Input
from lwr_gym.scenario.mileposts import marker_at
from lwr_gym.scenario.places import Place
from lwr_gym.scenario.units import unit
from lwr_gym.text import rough

_LONGEST_NAME = 24
_NOUNS = {OnRamp: "ramp", OffRamp: "off-ramp", SpeedLimit: "sign"}
_NOUNS |= {Bottleneck: "bottleneck", Incident: "incident"}
Part = OnRamp | OffRamp | SpeedLimit | Bottleneck | Incident


def short(name: str, most: int = _LONGEST_NAME) -> str:
    """Imported links have long names, which often differ only at one end."""
    half = most // 2
    cut = name if len(name) <= most else f"{name[:half]}…{name[1 - half :]}"
    return checks.printable(cut)


def place_name(scenario: Scenario, place: Place) -> str:
    link, along = place if isinstance(place, tuple) else (None, place)
    name = marker_at(scenario, place) or f"{distance(along)} {unit(scenario, 'position')}".strip()
    return f"{name} on {short(link)}" if link else name


def distance(value: float) -> str:
    return f"{value:.4g}" if abs(value) < 1e4 else rough(value)


def part_name(scenario: Scenario, part: Part) -> str:
    """Its own name, or else such as "ramp at 3 km". One line of a user's text, not escaped."""
    return getattr(part, "name", None) or f"{_NOUNS[type(part)]} at {part_place(scenario, part)}"


def part_place(scenario: Scenario, part: Part) -> str:
    return place_name(scenario, place_of(part))


def place_of(part: Part) -> Place:
    return part.start if isinstance(part, SpeedLimit) else part.position


def queue_names(scenario: Scenario) -> list[str]:
    """Of each of `scenario.queues`."""
    names = feeder_names(scenario)
    return [names[cell] for cell in scenario.queue_cells]


def feeder_names(scenario: Scenario) -> dict[int, str]:
    """Of the inlet, each source and each on-ramp, by the cell that it feeds."""
    names = dict.fromkeys(scenario.entries, "inlet")
    if scenario.links:
        names = {cell: f"source {short(scenario.network.link_of[cell].name)}" for cell in names}
    for ramp in scenario.on_ramps:
        names[scenario.face_of(ramp)] = part_name(scenario, ramp)
    return names


def input_names(scenario: Scenario) -> list[str]:
    """Of each of `scenario.inputs`."""
    feeders = feeder_names(scenario)
    exits = {scenario.face_of(ramp): ramp for ramp in scenario.off_ramps}

    def name(given: Input) -> str:
        if given.kind == "flow":
            return feeders[given.cell]
        if given.kind == "share":
            return part_name(scenario, exits[given.cell])
        if given.kind == "lanes":
            return part_name(scenario, given.signal)
        if given.name in ("upstream", "downstream"):
            return given.name
        link = short(scenario.network.link_of[given.cell].name)
        return f"turn into {link}" if given.kind == "turn" else f"beyond {link}"

    return [*map(name, scenario.inputs)]
