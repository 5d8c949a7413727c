"""The course of each link between its nodes, and where its cells then lie on the paper."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lwr_gym.arrays import Floats
from lwr_gym.pictures.maps.nodes import Piece, long_axis, place_nodes
from lwr_gym.scenario import Link, Scenario

# A link is an arc. Its bend is the angle at which it leaves the straight line, to the left.
_NARROW, _ASIDE = np.radians([15, 35])
_DETOUR = 1.3  # a link this much longer than the straight line is bent to its length
_SMALLEST_CELL = 4.0  # points; a long road with smaller ones is cut into rows
_ROW_GAP = 22.0


class Paper(NamedTuple):
    """Rows by cell, with lengths in points."""

    lines: Any  # along the cell's middle
    ahead: Any  # the direction at each of those points
    widths: Floats
    kerb: complex  # turns `ahead` to the side on which traffic keeps
    rows: int  # into which the map is cut
    twinned: bool  # whether oncoming traffic runs close beside much of it


def lay_on_paper(scenario: Scenario, width: float, height: float, border: float) -> Paper:
    pieces, box = place_nodes(scenario), (width - 2 * border, height - 2 * border)
    lines, rows = _fit(_courses(scenario, pieces, 0), *box)
    widest = np.clip(0.035 * width * height / np.abs(np.diff(lines)).sum(), 2.5, 10.0)
    widths = widest * (0.25 + 0.75 * scenario.cell_lanes / scenario.cell_lanes.max())
    if side := _driving_side(lines, widest + 2):  # each carriageway moves there, so that both show
        lines, rows = _fit(_courses(scenario, pieces, side), *box)
        lines += _sidesteps(scenario, side * 1j * _ahead(lines), widths) * (0.5 * widest + 1)
    lines += complex(width, height) / 2
    return Paper(lines, _ahead(lines), widths, 1j * (side or -1), rows, bool(side))


def _ahead(lines: Any) -> Any:
    return np.exp(1j * np.angle(np.gradient(lines, axis=1)))


def _along(cells: range, points: int) -> Floats:
    """The share of its link that lies behind each point of these cells."""
    return (np.arange(len(cells))[:, None] + np.linspace(0, 1, points)) / len(cells)


def _courses(scenario: Scenario, pieces: list[Piece], side: int) -> Any:
    """Points by cell. Pieces that no given node anchors lie in rows beneath the others."""
    network = scenario.network
    samples = int(np.clip(1000 // scenario.cells, 1, 24))
    lines = np.empty((scenario.cells, samples + 1), complex)
    drawn: list[int] = []
    given = {name for name, *_ in scenario.nodes}
    for piece in sorted(pieces, key=lambda piece: not piece.anchored):
        own: list[int] = []
        for link in (link for node in piece.spots for link in network.nodes[node].leaving):
            cells = network.cells[link.name]
            along, fixed = _along(cells, samples + 1), {link.start, link.end} <= given
            lines[cells] = _course(scenario, piece, link, along, fixed, side)
            own += cells
        if drawn and not piece.anchored:
            above, new = lines[drawn], lines[own]
            gap = 0.15 * max(np.ptp(above.real), np.ptp(new.real))
            down = above.imag.min() - new.imag.max() - gap / max(1, len(pieces) / 6)
            lines[own] += complex(above.real.min() - new.real.min(), down)
        drawn += own
    return lines


def _course(
    scenario: Scenario, piece: Piece, link: Link, along: Floats, given: bool, side: int
) -> Any:
    start, chord, length = piece.spots[link.start], _chord(piece, link), piece.scale * link.length
    if abs(chord) < 1e-6 * length:  # a circle, which leaves as the road before it arrives
        others = [*scenario.network.before(link), *scenario.network.after(link)]
        heading = next((c / abs(c) for other in others if (c := _chord(piece, other))), -1)
        return start + heading * length * (np.exp(2j * np.pi * along) - 1) / (2j * np.pi)
    bend = _bend_aside(scenario, piece, link, side)
    if not given and length > (1 if bend else _DETOUR) * abs(chord):
        angles = np.linspace(np.pi, 0, 200)
        needed = np.interp(abs(chord) / length, np.sinc(angles / np.pi), angles)
        inward = np.mean(list(piece.spots.values())) - start
        bend = np.copysign(max(needed, abs(bend)), bend or -(inward / chord).imag)
    if not bend:
        return start + chord * along
    return start + chord * np.expm1(-2j * bend * along) / np.expm1(-2j * bend)


def _chord(piece: Piece, link: Link) -> complex:
    return piece.spots[link.end] - piece.spots[link.start]


def _bend_aside(scenario: Scenario, piece: Piece, link: Link, side: int) -> float:
    """Of two links that would hide each other at a fork or a merge, the lesser gives way: to this
    `side`, or else to that on which it lies."""
    network, chord = scenario.network, _chord(piece, link)

    def rank(one: Link) -> tuple[float, ...]:
        cells = network.cells[one.name]
        return scenario.cell_lanes[cells].mean(), -one.length, -cells.start

    if any(other.end == link.start for other in network.after(link)):
        return -np.pi / 2  # there and back: a ring
    forking, merging = network.nodes[link.start].leaving, network.nodes[link.end].entering
    for rivals, way in ((forking, 1), (merging, -1)):
        for other in rivals:
            if rank(link) < rank(other) and (beside := _chord(piece, other)):
                angle = way * float(np.angle(chord / beside))
                if abs(angle) < _NARROW:
                    return float(_ASIDE * (side or (1 if angle > 1e-6 else -1)))
    return 0.0


def _fit(lines: Any, width: float, height: float) -> tuple[Any, int]:
    """Scaled into a box around 0, and the number of rows that this takes."""

    def scale(points: Any, rows: int) -> float:
        room = width, (height - (rows - 1) * _ROW_GAP) / rows
        return float(1 / max(np.ptp(points.real) / room[0], np.ptp(points.imag) / room[1]))

    cell = np.median(np.abs(np.diff(lines)).sum(axis=1))
    whole = scale(lines, 1)
    if whole * cell < _SMALLEST_CELL:
        cuts = {rows: _cut(lines, rows) for rows in range(2, int(height / _ROW_GAP / 1.5))}
        rows = max(cuts, key=lambda n: min(scale(cuts[n][0], n) * cell, 3 * _SMALLEST_CELL))
        level, row = cuts[rows]
        if scale(level, rows) > 2 * whole:
            drop = (row[:, None] - (rows - 1) / 2) * (height + _ROW_GAP) / rows
            return scale(level, rows) * level - 1j * drop, rows
    return whole * _centred(lines), 1


def _cut(lines: Any, rows: int) -> tuple[Any, Any]:
    """Cut across its long axis into pieces that each lie level around 0, and each cell's piece."""
    level = lines / long_axis(lines)
    along = (level.real.mean(axis=1) - level.real.min()) / np.ptp(level.real)
    row = np.minimum((along * rows).astype(int), rows - 1)
    for cells in (row == number for number in np.unique(row)):
        level[cells] = _centred(level[cells] / long_axis(level[cells]))
    return level, row


def _centred(points: Any) -> Any:
    x, y = points.real, points.imag
    return points - complex(x.min() + x.max(), y.min() + y.max()) / 2


def _driving_side(lines: Any, reach: float) -> int:
    """−1 for the right and 1 for the left, or 0 unless much of the road has an oncoming twin."""
    points = np.linspace(lines[:, :-1], lines[:, 1:], 4, endpoint=False).ravel()
    ahead = np.tile(_ahead(lines)[:, :-1].ravel(), 4)
    tree = KDTree(np.c_[points.real, points.imag])
    probes = points[:: len(points) // 500 + 1], ahead[:: len(points) // 500 + 1]
    leftward = []
    for point, way in zip(*probes, strict=True):
        near = np.array(tree.query_ball_point((point.real, point.imag), reach))
        if len(twins := near[(ahead[near] / way).real < -0.95]):
            leftward.append(((points[twins] - point) / way).imag.mean())
    if len(leftward) < 0.2 * len(probes[0]):
        return 0
    return 1 if np.median(leftward) < -1e-3 else -1


def _sidesteps(scenario: Scenario, steps: Any, widths: Floats) -> Any:
    """These steps of each point, evened out so that links still meet where the widest lies."""
    network, at_node = scenario.network, dict[str, complex]()
    for link in sorted(scenario.links, key=lambda link: widths[network.cells[link.name]].mean()):
        own = steps[network.cells[link.name]]
        at_node |= {link.start: own[0, 0], link.end: own[-1, -1]}
    for link in scenario.links:
        cells = network.cells[link.name]
        first, last = (
            at_node[link.start] - steps[cells[0], 0],
            at_node[link.end] - steps[cells[-1], -1],
        )
        steps[cells] += first + (last - first) * _along(cells, steps.shape[1])
    return steps
