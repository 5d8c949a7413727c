"""The parts that stand on a face of the grid, and how far that is from where they were put."""

from operator import itemgetter
from typing import Any

from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.places import Place, spell

_NOTABLE = 1e-3  # of a cell; a file's positions have only so many digits
_MOST_NAMED = 4


def find_moves(scenario: Scenario) -> list[tuple[float, str]]:
    """The distance of each, and its description. The furthest comes first."""

    def move(name: str, place: Place, face: int | None = None) -> tuple[float, str]:
        face = scenario.face_at(place) if face is None else face
        if not isinstance(place, tuple):
            used = scenario.domain[0] + face * scenario.dx
            return abs(used - place), f"{name} from {place:g} to {used:g}"
        cells = scenario.network.cells[place[0]]
        within = face - cells.start if face in cells else len(cells)
        if within == 0 and place[1] > scenario.network.links[place[0]].length - scenario.dx / 2:
            within = len(cells)  # around a loop
        used = within * scenario.dx
        return abs(used - place[1]), f"{name} from {place[1]:g} to {spell((place[0], used))}"

    changes: list[Place] = [(k.name, x) for k in scenario.links for x, _ in k._lane_changes]
    moves = [move("the change of lanes", x) for x in changes or dict(scenario.lanes)]
    moves += [move("the end", (link.name, link.length)) for link in scenario.links]
    parts: Any = (*scenario.on_ramps, *scenario.off_ramps, *scenario.bottlenecks)
    for part in (*parts, *scenario.incidents):
        moves.append(move(f"the {type(part).__name__}", part.position, scenario.face_of(part)))
    for sign in scenario.signs:
        moves += [move("a SpeedLimit's start", sign.start), move("a SpeedLimit's end", sign.end)]
    notable = ((distance, text) for distance, text in moves if distance > _NOTABLE * scenario.dx)
    return sorted(notable, key=itemgetter(0), reverse=True)


def describe_moves(scenario: Scenario) -> str | None:
    if not (moves := find_moves(scenario)):
        return None
    named = [text for _, text in moves[:_MOST_NAMED]]
    if len(moves) > len(named):
        named.append(f"and {len(moves) - len(named):,} more")
    finer = "Use a lower cell_length" if scenario.links else "Use more cells"
    unit = f" {scenario.units.length}" if scenario.units else ""
    return (
        f"The grid moves parts of this road by up to {moves[0][0]:.3g}{unit}: "
        f"{', '.join(named)}. {finer}, or positions on their faces."
    )
