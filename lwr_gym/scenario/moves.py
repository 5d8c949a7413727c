"""The parts that stand on a face of the grid, and how far that is from where they were put."""

import warnings
from typing import NamedTuple

from lwr_gym.scenario.description import Scenario

_NOTABLE = 1e-3  # of a cell; a file's positions have only so many digits
_MOST_NAMED = 4


class Move(NamedTuple):
    part: str
    given: float
    used: float

    @property
    def distance(self) -> float:
        return abs(self.used - self.given)


def find_moves(scenario: Scenario) -> list[Move]:
    """The furthest first."""
    parts = [("the change of lanes", position, scenario.face_at) for position, _ in scenario.lanes]
    parts += [("the OnRamp", ramp.position, scenario.cell_at) for ramp in scenario.on_ramps]
    parts += [("the OffRamp", ramp.position, scenario.face_at) for ramp in scenario.off_ramps]
    parts += [("the Bottleneck", b.position, scenario.face_at) for b in scenario.bottlenecks]
    moves = [Move(name, x, scenario.domain[0] + face(x) * scenario.dx) for name, x, face in parts]
    notable = (move for move in moves if move.distance > _NOTABLE * scenario.dx)
    return sorted(notable, key=lambda move: -move.distance)


def describe_moves(scenario: Scenario) -> str | None:
    if not (moves := find_moves(scenario)):
        return None
    named = [f"{move.part} from {move.given:g} to {move.used:g}" for move in moves[:_MOST_NAMED]]
    if len(moves) > len(named):
        named.append(f"and {len(moves) - len(named):,} more")
    unit = f" {scenario.units.length}" if scenario.units else ""
    return (
        f"The grid moves parts of this road by up to {moves[0].distance:.3g}{unit}: "
        f"{', '.join(named)}. Use more cells, or positions on their faces."
    )


def warn_of_moves(scenario: Scenario) -> None:
    if text := describe_moves(scenario):
        warnings.warn(text, stacklevel=3)
