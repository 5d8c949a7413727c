"""Where tuning tries the detectors of the feedback laws."""

from collections.abc import Collection
from itertools import islice
from typing import Any

from lwr_gym.control.meters import holding_cells
from lwr_gym.control.ways import Ways
from lwr_gym.scenario import Scenario


def detector_places(scenario: Scenario, options: Collection[str]) -> list[dict[str, Any]]:
    """Values for those of `position` and `sign_position` that are among `options`.

    They are the default, each control's own place, and either side of the next bottleneck below it.
    """
    ways, held = Ways(scenario), holding_cells(scenario)
    cells = [scenario.cell_at(x) for x in scenario.control_positions]
    necks = [_next_neck(scenario, ways, cell) for cell in cells]
    for column, own in held.items():
        below = ways.after(own[-1])
        cells[column] = own[-1] if below is None else below
    before, after = cells.copy(), cells.copy()
    for column, neck in enumerate(necks):
        if neck is not None:
            before[column], after[column] = scenario.cell_before(neck), neck

    first_sign = len(cells) - len(scenario.signs)
    rows = [[_centre(scenario, cell) for cell in row] for row in (cells, before, after)]
    signs: list[Any] = [None, None, *(row[first_sign:] for row in rows[1:])]
    pairs = list(zip([None, *(row[:first_sign] for row in rows)], signs, strict=True))
    if not (scenario.meters or scenario.links):
        pairs = [(place, sign) for place in _for_ends(scenario) for sign in signs]
    found: list[dict[str, Any]] = []
    for pair in pairs:
        named = zip(("position", "sign_position"), pair, strict=True)
        if (places := {key: place for key, place in named if key in options}) not in found:
            found.append(places)
    return found


def _next_neck(scenario: Scenario, ways: Ways, cell: int) -> int | None:
    """The next face with a `Bottleneck`, or else the next with fewer lanes or an incident."""
    faces = list(islice(ways.walk(cell), 1, None))
    lanes = scenario.cell_lanes
    drops = {scenario.face_of(part) for part in scenario.bottlenecks}
    narrows = {face for face in faces if lanes[scenario.cells_before(face)].sum() > lanes[face]}
    narrows |= {scenario.face_of(part) for part in scenario.incidents}
    return next((face for wanted in (drops, narrows) for face in faces if face in wanted), None)


def _centre(scenario: Scenario, cell: int) -> Any:
    place = scenario.place_at(cell + 0.5)
    return [place[0], round(place[1], 9)] if isinstance(place, tuple) else round(place, 9)


def _for_ends(scenario: Scenario) -> list[Any]:
    """On a corridor without meters: one place for both ends."""
    (start, end), dx = scenario.domain, scenario.dx
    places = [start + share * scenario.length for share in (0.005, 0.105, 0.505, 0.895, 0.995)]
    parts: list[Any] = [*scenario.on_ramps, *scenario.bottlenecks]
    places += [part.position + shift * dx for part in parts for shift in (-0.5, 0.5)]
    single = [min(max(round(place, 9), start), end) for place in places]
    return single + [None] * (scenario.side == "both")
