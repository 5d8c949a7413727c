"""What a valid scenario says, and its author probably did not mean."""

import warnings
from collections.abc import Iterator

import numpy as np

from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.disturbances import Peak, Schedule
from lwr_gym.scenario.moves import describe_moves
from lwr_gym.scenario.places import spell
from lwr_gym.scenario.units import amount, spell_time, usual_reach

_MOST_PER_LANE = 3000.0  # veh/h; no motorway's lane has been seen to carry that
_FEWEST_STEPS = 4
_SHORTEST_REACH = 0.5999  # of the usual one: 300 m


def find_doubts(scenario: Scenario) -> list[str]:
    return [*dict.fromkeys([*_of_times(scenario), *_of_sizes(scenario)])]


def warn_of_doubts(scenario: Scenario, episodes: bool = True) -> None:
    """And of parts that the grid moves. Without `episodes`, the signals' times play no part."""
    doubts = find_doubts(scenario) if episodes else _of_sizes(scenario)
    for text in filter(None, [describe_moves(scenario), *doubts]):
        warnings.warn(text, stacklevel=1)  # from this one place, Python shows it once


def _of_times(scenario: Scenario) -> Iterator[str]:
    horizon = spell_time(scenario, scenario.horizon)
    for name, signal, kind, _ in (scenario.inputs[index] for index in scenario.varying):
        if kind == "lanes" or isinstance(signal, Peak):
            part = f"the Incident at {spell(signal.position)}" if kind == "lanes" else "a Peak"
            if (start := np.min(signal.start)) >= scenario.horizon * (1 - 1e-9):
                yield (
                    f"{part} never comes: it starts {spell_time(scenario, start)} after an "
                    f"episode's start, and an episode lasts {horizon}."
                )
            elif isinstance(signal, Peak) and _is_too_short(signal, scenario.control_interval):
                yield (
                    f"the Peak of {name} can be over within {_FEWEST_STEPS} control steps. It is "
                    "read at each step's start, so the road may get far more or less of it than "
                    "it says. Lower control_interval, or give a Schedule, which is averaged."
                )
        elif isinstance(signal, Schedule):
            span = signal.times[-1] - signal.times[0]
            if len(signal.times) > 2 and span < scenario.control_interval:
                yield (
                    f"all rows of {name} lie within {spell_time(scenario, span)}, less than a "
                    "control step, so the road sees only their mean. Check the times' unit."
                )
    scheduled = any(isinstance(given.signal, Schedule) for given in scenario.inputs)
    if scenario.incidents and scheduled and any([*scenario.starts, *scenario.held_out_starts]):
        yield (
            "an Incident's start counts from each episode's own start, and not on the clock of the "
            "demands, on which these episodes start later than 0."
        )


def _is_too_short(peak: Peak, interval: float) -> bool:
    return bool(2 * peak.rise + np.min(peak.hold) < _FEWEST_STEPS * interval)


def _of_sizes(scenario: Scenario) -> Iterator[str]:
    if scenario.units is None:
        return
    if scenario.links and scenario.u_bar == Scenario.u_bar:
        yield (
            f"u_bar={scenario.u_bar:g} is the default, which suits the paper's road without units. "
            "Give u_bar, objective and control_interval, or write a scenario file, for which they "
            "are chosen."
        )
    reads_a_cell = any(neck.drop and neck.reach is None for neck in scenario.bottlenecks)
    usual, cell = usual_reach(scenario.units), amount(scenario, scenario.dx, "position")
    if reads_a_cell and usual and scenario.dx < _SHORTEST_REACH * usual:
        yield (
            f"a Bottleneck without a reach reads one cell, here {cell}, so results depend on the "
            f"grid. Give it reach={usual:.4g}, which is 500 m."
        )
    # A measured corridor without a count of lanes has the flux of a whole cross-section.
    capacity = scenario.flux.capacity * (scenario.cell_lanes.max() >= 2)
    if scenario.units.time == "h" and capacity > _MOST_PER_LANE:
        yield (
            f"with lanes, the flux is that of one lane, so each carries up to "
            f"{capacity:,.0f} veh/h here. A real one carries about 2,000."
        )
