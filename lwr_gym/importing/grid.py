"""Cutting the chains into whole cells, so that routes keep their lengths."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.importing.chains import Chain, Passage
from lwr_gym.importing.edges import Edge
from lwr_gym.importing.motorway import Journey

_CELL_LENGTHS = (500.0, 400.0, 300.0, 250.0, 200.0, 150.0, 100.0)
_TOLERANCE = 0.02  # of the routes' length
_FEWEST_CELLS = 20
# Training slows with the square of the cells, so more than this are not worth the accuracy.
_MOST_CELLS = 400
_SECTION_WEIGHT = 0.3  # of a section's own error, beside those of the routes


class Section(NamedTuple):
    """A part of a chain between two nodes or ramps."""

    chain: Chain
    begin: float
    end: float
    least: int  # cells


class Grid:
    def __init__(
        self,
        sections: list[Section],
        counts: list[int],
        dx: float,
        passages: Mapping[Journey, Passage],
    ) -> None:
        self.dx, self.size = dx, sum(counts)
        self.cells: dict[Chain, range] = {}
        self.lanes = [n for s, c in zip(sections, counts, strict=True) for n in _lanes(s, c)]
        self._faces: dict[Chain, tuple[list[float], list[int]]] = {}
        first = 0
        for chain, group in groupby(zip(sections, counts, strict=True), lambda x: x[0].chain):
            parts, sizes = zip(*group, strict=True)
            self._faces[chain] = [0.0, *(s.end for s in parts)], [0, *accumulate(sizes)]
            self.cells[chain] = range(first, first := first + sum(sizes))
        self.chain_of = [chain for chain, cells in self.cells.items() for _ in cells]
        # The cells that each drives through.
        self.journeys = {journey: self._cells_of(passage) for journey, passage in passages.items()}

    def following(self, cell: int) -> int:
        """On the main road."""
        chain = self.chain_of[cell]
        return cell + 1 if cell + 1 in self.cells[chain] else self.cells[chain.after[0]][0]

    def cell_ends(self, chain: Chain) -> Floats:
        """Where each of its cells ends, in SUMO's metres from its start."""
        distances, faces = self._faces[chain]
        return np.interp(np.arange(faces[-1]) + 1, faces, distances)

    def _cells_of(self, passage: Passage) -> list[int]:
        """Nothing joins or leaves at a fork, or leaves at a merge, so the ends may move inward or,
        failing that, outward."""
        cells = [cell for chain in passage.chains for cell in self.cells[chain]]
        head, tail = passage.chains[0], passage.chains[-1]
        first = round(self._face(head, passage.begin, last=True))
        stop = len(cells) - len(self.cells[tail]) + round(self._face(tail, passage.end, last=False))

        def enters(i: int) -> bool:
            chain = self.chain_of[cells[i]]
            return not (chain.after_fork and cells[i] == self.cells[chain][0])

        def leaves(i: int) -> bool:
            chain = self.chain_of[cells[i]]
            return not (chain.before_node and cells[i] == self.cells[chain][-1])

        starts = filter(enters, [*range(first, len(cells)), *reversed(range(first))])
        return next(
            cells[start : end + 1]
            for start in starts
            for end in filter(leaves, [*reversed(range(start, stop)), *range(start, len(cells))])
        )

    def _face(self, chain: Chain, distance: float, last: bool) -> float:
        """Where a section without a length has cells, the first or the `last` of its faces."""
        distances, faces = self._faces[chain]
        at = [face for x, face in zip(distances, faces, strict=True) if abs(x - distance) < 1e-6]
        return at[-last] if at else float(np.interp(distance, distances, faces))


def cut_into_cells(
    chains: list[Chain],
    passages: Mapping[Journey, Passage],
    vehicles: Mapping[Journey, float],
    dx: float | None,
) -> Grid:
    """Without `dx`, the longest cells that keep the routes' lengths."""
    from scipy.sparse import diags  # slow to import

    sections = _sections(chains, passages)
    lengths = np.array([section.end - section.begin for section in sections])
    least = np.array([section.least for section in sections])
    uses = _uses(sections, [passages[journey] for journey in vehicles])
    weights = np.array(list(vehicles.values()))
    # Squared errors in cells: of each route, and of each section, by their vehicles.
    misfit = (uses.T @ diags(weights) @ uses + diags(_SECTION_WEIGHT * (weights @ uses))).tocsr()
    # A route with an end that moves inward is a cell short, which its sections make up for.
    pull = uses.T @ (weights * [_moved_ends(journey, passages[journey]) for journey in vehicles])
    metres, tried = uses @ lengths, list[tuple[bool, float, Grid]]()
    for length in [dx] if dx else _CELL_LENGTHS:
        if lengths.sum() / length + least.sum() > limits.MAX_CELLS:
            raise ValueError(
                f"{lengths.sum() / 1000:,.0f} km of road in cells of {length / 1000:g} km are over "
                f"{limits.MAX_CELLS:,} cells. Give a longer cell, in km."
            )
        counts = _rounded(lengths / length, least, misfit, pull).astype(int).tolist()
        if tried and sum(counts) > _MOST_CELLS:
            break
        grid = Grid(sections, counts, length, passages)
        driven = np.array([length * len(grid.journeys[j]) for j in vehicles])
        error = weights @ abs(driven - metres) / (weights @ metres)
        coarse = grid.size < _FEWEST_CELLS
        tried.append((coarse, length if coarse else error, grid))
        if error <= _TOLERANCE and not coarse:
            break
    grid = min(tried, key=lambda one: one[:2])[2]
    if grid.size < 2:
        raise ValueError(
            f"the motorway, of {lengths.sum():,.0f} m, is too short for cells of "
            f"{grid.dx / 1000:g} km. Give a shorter cell, in km."
        )
    return grid


def _moved_ends(journey: Journey, passage: Passage) -> int:
    head, tail = passage.chains[0], passage.chains[-1]
    at_start = not journey.on_ramp and head.after_fork and not passage.begin
    at_end = not journey.off_ramp and tail.before_node and passage.end > tail.length - 1e-6
    return at_start + at_end


def _sections(chains: list[Chain], passages: Mapping[Journey, Passage]) -> list[Section]:
    ramps = defaultdict(set)
    for journey, passage in passages.items():
        head, tail = passage.chains[0], passage.chains[-1]
        if journey.on_ramp and (head.before or passage.begin):
            ramps[head].add((round(passage.begin, 6), "on"))
        if journey.off_ramp and (tail.after or passage.end < tail.length - 1e-6):
            ramps[tail].add((round(passage.end, 6), "off"))
    entered = {passage.chains[0] for passage in passages.values()}
    left = {passage.chains[-1] for passage in passages.values()}
    sections = []
    for chain in chains:
        # These may share a face. All else needs a cell between.
        together = {("off", "on"), ("off", "off")}
        together |= {("start", "on")} if chain.before and not chain.after_fork else set()
        together |= {("off", "end")} if chain.after and not chain.before_node else set()
        marks = [(0.0, "start"), *sorted(ramps[chain]), (round(chain.length, 6), "end")]
        least = [int((one, other) not in together) for (_, one), (_, other) in pairwise(marks)]
        # A trip that begins or ends on it needs a cell beside those that hold no part.
        needed = 1 + (chain in entered and chain.after_fork) + (chain in left and chain.before_node)
        ends = list(pairwise(distance for distance, _ in marks))
        least[int(np.diff(ends).argmax())] += max(0, needed - sum(least))
        sections += [Section(chain, *span, n) for span, n in zip(ends, least, strict=True)]
    return sections


def _uses(sections: list[Section], passages: list[Passage]) -> Any:
    """How much of each section each passage drives, as a sparse matrix."""
    from scipy.sparse import csr_matrix

    of_chain = defaultdict(list)
    for column, section in enumerate(sections):
        of_chain[section.chain].append((column, section.begin, section.end))
    shares, rows, columns = [], [], []
    for row, passage in enumerate(passages):
        for index, chain in enumerate(passage.chains):
            low = passage.begin if index == 0 else -1.0
            high = passage.end if index == len(passage.chains) - 1 else np.inf
            for column, begin, end in of_chain[chain]:
                driven = min(end, high) - max(begin, low)
                if driven > 1e-5 or low + 1e-5 < begin == end < high - 1e-5:
                    shares.append(driven / (end - begin) if end > begin else 1.0)
                    rows.append(row)
                    columns.append(column)
    return csr_matrix((shares, (rows, columns)), shape=(len(passages), len(sections)))


def _rounded(exact: Floats, least: Floats, misfit: Any, pull: Floats) -> Floats:
    """Rounding each section alone lets errors add up, and short ones can only grow. So add or take
    a cell, or hand one over to another section, while that lowers the misfit."""
    counts, own, pairs = np.maximum(np.round(exact), least), misfit.diagonal(), misfit.tocoo()
    while True:
        slope = 2 * (misfit @ (counts - exact) - pull)
        more = np.where(counts < exact + 1, own + slope, np.inf)
        fewer = np.where(counts > np.maximum(least, exact - 1), own - slope, np.inf)
        handed = more[pairs.row] + fewer[pairs.col] - 2 * pairs.data
        gains = [more.min(), fewer.min(), handed.min()]
        if min(gains) > -1e-9 * own.max():
            return counts
        if gains[2] == min(gains):
            counts[pairs.row[handed.argmin()]] += 1
            counts[pairs.col[handed.argmin()]] -= 1
        elif gains[0] == min(gains):
            counts[more.argmin()] += 1
        else:
            counts[fewer.argmin()] -= 1


def _widths(edge: Edge, start: float) -> list[tuple[float, float, int]]:
    """From where to where it has how many lanes. Its ends are narrower if few are connected."""
    end, tip = start + edge.length, edge.length / 1000
    return [
        (start, start + tip, edge.lanes_at_start or edge.lanes),
        (start + tip, end - tip, edge.lanes),
        (end - tip, end, edge.lanes_at_end or edge.lanes),
    ]


def _lanes(section: Section, cells: int) -> list[int]:
    """Each cell has the lanes at its middle. A narrows, however short, keeps a cell, since it
    limits the flow. A short added lane only stores vehicles."""
    chain, begin, end = section[:3]
    if not cells:
        return []
    spans = [
        (max(low, begin), min(high, end), lanes)
        for edge, x in chain.start_of.items()
        for low, high, lanes in _widths(edge, x)
        if min(high, end) - max(low, begin) > 1e-5
    ]
    if not spans:
        return [chain.edges[-(begin > 0)].lanes] * cells
    runs = [(n, [*alike]) for n, alike in groupby(spans, lambda span: span[2])]
    width, starts = (end - begin) / cells, [alike[0][0] for _, alike in runs]
    middles = begin + (np.arange(cells) + 0.5) * width
    lanes = [runs[i][0] for i in np.searchsorted(starts[1:], middles)]
    for i, (n, alike) in enumerate(runs):
        if n == min(other for other, _ in runs[max(i - 1, 0) : i + 2]):
            cell = min(int(((alike[0][0] + alike[-1][1]) / 2 - begin) / width), cells - 1)
            lanes[cell] = min(lanes[cell], n)
    return lanes
