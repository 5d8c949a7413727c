"""The notes that follow from a scenario alone."""

import json
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.notes import Note, note, warn
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.disturbances import Peak, Schedule
from lwr_gym.scenario.mileposts import marker_at
from lwr_gym.scenario.own_code import OwnPlant
from lwr_gym.scenario.placement import called
from lwr_gym.scenario.places import Place, spell
from lwr_gym.scenario.units import amount, spell_time, usual_reach
from lwr_gym.scenario.validation import beyond_the_paper
from lwr_gym.text import significant

_MOST_PER_LANE = 3000.0  # veh/h; no motorway's lane has been seen to carry that
_FEWEST_STEPS = 4
_SHORTEST_REACH = 0.5999  # of the usual one: 300 m
_NOTABLE_MOVE = 1e-3  # of a cell; a file's positions have only so many digits
_MOST_NAMED = 4
_UP_TO_THE_PLANT = ("flux", "lanes", "bottlenecks")


def scenario_notes(scenario: Scenario) -> list[Note]:
    """All that stands beside a result on this scenario, whatever plays it."""
    notes, own = [], isinstance(scenario.plant, OwnPlant)
    foreseen = scenario.preview > 0 or not scenario.varying
    known = scenario.exact_model and foreseen and scenario.fixed_cells is not None
    # With a margin, no lie is set aside.
    if scenario.sensors and known and not (scenario.sensors.faulty and scenario.shield_margin):
        text = (
            "The sensors change nothing here: the first state is fixed, the model exact and every "
            "disturbance known, so the road is known without readings. To put them to the test, "
            "add uncertainty or a random initial state."
        )
        notes.append(note("sensors_idle", text))
    if scenario.barriers:
        text = (
            "With barriers, B is that of the stretch with the least B/ū². Its sign compares "
            "across episodes and policies; its size may belong to different stretches."
        )
        notes.append(note("barriers", text))
    notes += _of_functions(scenario)
    if scenario._our_shield == "forecast":
        text = (
            "The forecast shield proves nothing: it looks a short way ahead, on the likely road, "
            "and takes the traffic to stay as it is. Its safety is only what is measured here."
        )
        notes.append(note("forecast", text))
    elif on_filter := _filter_notes(scenario):
        notes += on_filter
    elif scenario._our_shield and any(
        not i.announced and i.probability for i in scenario.incidents
    ):
        text = (
            "The shield learns of an unannounced Incident only when it begins. So its guarantee "
            "holds from each state that can be saved, until the next such surprise."
        )
        notes.append(note("surprise", text))
    if scenario.truth:
        text = (
            f"The true road differs from the model in {', '.join(scenario.truth)}. Controllers and "
            "the shield keep the model, with its preview of the traffic."
        )
        if own and (unsure := [key for key in scenario.truth if key in _UP_TO_THE_PLANT]):
            text += f" Your plant finds {', '.join(unsure)} in its scenario, and may ignore that."
        notes.append(note("truth", text, keywords=list(scenario.truth)))
    if own:
        text = (
            f"The road is simulated by {scenario.plant}. Controllers and the shield keep the LWR "
            "model, and delay counts from that model's free-flow speed."
        )
        notes.append(note("own_plant", text))
    remarks = dict.fromkeys([*scenario.remarks, *scenario.true_road.remarks])
    notes += [note(kind, text) for kind, text in remarks]
    notes += scenario.network.notes if scenario.links else []
    notes += [*assumed_notes(scenario), *_free_delay(scenario), *_moved(scenario)]
    for moved in _moved(scenario.true_road) if scenario.truth else ():
        if moved not in notes:
            notes.append(note("moved", f"On the true road too: {moved['text']}"))
    for text in _doubts(scenario):
        keyword = text.startswith("u_bar")
        notes.append(note("doubt", text if keyword else text[0].upper() + text[1:]))
    return notes


def _of_functions(scenario: Scenario) -> list[Note]:
    texts = {
        "reward": f"own_return sums the reward {scenario.reward}. No other score depends on it.",
        "shield": f"The shield {scenario.shield} is yours. Its safety is only what is measured.",
    }
    if scenario._our_shield:
        texts["shield"] = (
            f"The {scenario._our_shield} shield follows yours, and has the last word. "
            '"shield acts" counts the steps in which the two together changed the action.'
        )
    return [note("own_function", texts[key]) for key in scenario._functions if key in texts]


def _filter_notes(scenario: Scenario) -> list[Note]:
    """What the paper's filter does not promise with junctions, and then any doubt about beta."""
    if scenario._our_shield != "cbf" or not beyond_the_paper(scenario):
        return []
    loss = 2 * scenario.beta * scenario.control_interval  # the share of B that a step may take
    text = (
        "The paper's filter does not promise B ≥ 0: it sees no jam coming, and only limits how "
        f"fast B falls as a step begins. With beta={scenario.beta:g}, that is {loss:.0%} of "
        "B in a step."
    )
    if any(ramp._overruled for ramp in scenario.meters):
        text += " A ramp's max_wait or max_queue overrules it."
    lax = (
        f"With beta={scenario.beta:g}, the paper's filter lets one step take more than all of B, "
        "so it acts too late. beta is a rate in the scenario's unit of time: try "
        f"beta={0.15 / scenario.control_interval:.2g}."
    )
    return [note("filter", text), *[note("filter", lax)] * (loss > 1)]


def warn_of_doubts(scenario: Scenario, episodes: bool = True) -> None:
    """Without `episodes`, the objective and the signals' times play no part."""
    free = _free_delay(scenario) if episodes else ()
    for found in [*free, *_moved(scenario), *_filter_notes(scenario)[1:]]:
        warn(**found)
    for text in _doubts(scenario) if episodes else _of_sizes(scenario):
        warn("doubt", text)


def _doubts(scenario: Scenario) -> list[str]:
    """What a valid scenario says, and its author probably did not mean."""
    return [*dict.fromkeys([*_of_times(scenario), *_of_sizes(scenario)])]


def starts_notes(scenario: Scenario) -> list[Note]:
    kept = [len(scenario.starts), len(scenario.held_out_starts)]
    if scenario.dropped_starts is None:
        if scenario.initial != "ends" or not scenario.is_plain_road or sum(kept) == 1:
            return []
        text = (
            f"{kept[0]:,} training and {kept[1]:,} held-out starts. Whether others were dropped "
            "as unsafe is not recorded."
        )
        return [note("starts", text, kept=kept, total=None)]
    total = [count + lost for count, lost in zip(kept, scenario.dropped_starts, strict=True)]
    if sum(total) == 1:  # a file without periods has no starts to choose from
        return []
    text = f"Kept {kept[0]:,} of {total[0]:,} training starts"
    text += f" and {kept[1]:,} of {total[1]:,} held-out starts." if total[1] else "."
    if kept != total:
        text += " The others cannot be kept safe, and no score covers them."
    return [note("starts", text, kept=kept, total=total)]


def assumption(key: str, value: Any) -> tuple[Any, str]:
    """The value as it is told, and the line of a file that gives exactly that."""
    if isinstance(value, float):
        return significant(value), f"{key} = {significant(value):g}"
    return value, f"{key} = {json.dumps(value)}"


def assumed_notes(scenario: Scenario) -> list[Note]:
    if not (chosen := scenario.assumed):
        return []
    lines = ", ".join(line for _, line in chosen)
    text = f"Chosen for what the scenario file leaves open: {lines}."
    return [note("assumed", text, keywords=list(dict(chosen)))]


def _free_delay(scenario: Scenario) -> Iterator[Note]:
    if scenario.objective != "time_spent":
        return
    if 0 in scenario.controlled and scenario.demand is None:
        yield note(
            "unqueued",
            "objective='time_spent' without demand=: vehicles that the inlet holds back form no "
            "queue, so shutting it is free. Give the inlet a demand.",
        )
    if not all(ramp._queued for ramp in scenario.on_ramps):
        yield note(
            "unqueued",
            "objective='time_spent' does not count vehicles that a plain OnRamp turns away. Give "
            "each ramp a meter or storage, so that they queue.",
        )


def _of_times(scenario: Scenario) -> Iterator[str]:
    horizon = spell_time(scenario, scenario.horizon)
    named = {f"ramps[{index}]": ramp.name for index, ramp in enumerate(scenario.ramps)}
    for key, signal, kind, _ in (scenario.inputs[index] for index in scenario.varying):
        name = named.get(key) or key
        if kind == "lanes" or isinstance(signal, Peak):
            part = "a Peak"
            if kind == "lanes":
                place = marker_at(scenario, signal.position) or spell(signal.position)
                part = f"the Incident at {place}"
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
    for meter in scenario.meters:
        if meter.max_wait is not None and meter.max_wait > 10 * scenario.horizon:
            yield (
                f"the max_wait of {called(meter)}, {spell_time(scenario, meter.max_wait)}, never "
                f"binds in an episode of {horizon}. Check its unit."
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


def find_moves(scenario: Scenario) -> list[tuple[float, str]]:
    """How far the grid moves each part, and that in words. The furthest comes first."""

    def at(place: Place) -> str:
        return marker_at(scenario, place) or spell(place[1] if isinstance(place, tuple) else place)

    def move(name: str, place: Place, face: int | None = None) -> tuple[float, str]:
        face = scenario.face_at(place) if face is None else face
        if not isinstance(place, tuple):
            used = scenario.domain[0] + face * scenario.dx
            return abs(used - place), f"{name} from {at(place)} to {at(used)}"
        cells = scenario.network.cells[place[0]]
        within = face - cells.start if face in cells else len(cells)
        if within == 0 and place[1] > scenario.network.links[place[0]].length - scenario.dx / 2:
            within = len(cells)  # around a loop
        used = within * scenario.dx
        to = f"{at((place[0], used))} on {checks.printable(place[0])}"
        return abs(used - place[1]), f"{name} from {at(place)} to {to}"

    changes: list[Place] = [(k.name, x) for k in scenario.links for x, _ in k._lane_changes]
    moves = [move("the change of lanes", x) for x in changes or dict(scenario.lanes)]
    moves += [move("the end", (link.name, link.length)) for link in scenario.links]
    parts: Any = (*scenario.on_ramps, *scenario.off_ramps, *scenario.bottlenecks)
    for part in (*parts, *scenario.incidents):
        name = getattr(part, "name", None) or f"the {type(part).__name__}"
        moves.append(move(name, part.position, scenario.face_of(part)))
    for sign in scenario.signs:
        whose = f"{sign.name or 'a SpeedLimit'}'s"
        moves += [move(f"{whose} start", sign.start), move(f"{whose} end", sign.end)]
    notable = (
        (distance, text) for distance, text in moves if distance > _NOTABLE_MOVE * scenario.dx
    )
    return sorted(notable, key=itemgetter(0), reverse=True)


def _moved(scenario: Scenario) -> list[Note]:
    if not (moves := find_moves(scenario)):
        return []
    named = [text for _, text in moves[:_MOST_NAMED]]
    if len(moves) > len(named):
        named.append(f"and {len(moves) - len(named):,} more")
    finer = "Use a lower cell_length" if scenario.links else "Use more cells"
    unit = f" {scenario.units.length}" if scenario.units else ""
    text = (
        f"The grid moves parts of this road by up to {moves[0][0]:.3g}{unit}: "
        f"{', '.join(named)}. {finer}, or positions on their faces."
    )
    return [note("moved", text)]
