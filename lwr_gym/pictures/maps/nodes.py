"""Where a network's nodes lie: where the scenario says, or so that distances resemble the road's.

The layout is stress majorisation (Gansner, Koren and North, 2004). It heeds all pairs of nearby
nodes, and each node's distance to a few pivots, so its work grows only as the network does.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from lwr_gym.arrays import Floats
from lwr_gym.scenario import Scenario

_PIVOTS, _ROUNDS = 40, 200
_NEARBY = 6  # median links
_LINK_WEIGHT = 4  # a link's own length counts more than other distances


class Piece(NamedTuple):
    """Nodes that links connect."""

    spots: dict[str, complex]
    scale: float  # of the plane, per unit of length
    anchored: bool  # by a given node; any other piece may be moved as a whole


def place_nodes(scenario: Scenario) -> list[Piece]:
    names = list(scenario.network.nodes)
    given = {name: complex(x, y) for name, x, y in scenario.nodes}
    graph = _graph(scenario, {name: index for index, name in enumerate(names)})
    count, labels = csgraph.connected_components(graph, directed=False)
    found = []
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        own = [names[member] for member in members]
        known = np.array([given.get(name, np.nan) for name in own], dtype=complex)
        found.append((own, known, *_lay_out(graph[members][:, members], known)))
    usual = float(np.median([scale for *_, scale in found if scale] or 1.0))
    pieces = []
    for own, known, spots, scale in found:
        pinned = np.flatnonzero(~np.isnan(known))
        if not scale:
            spots = usual * spots
            spots += (known - spots)[pinned[0]] if len(pinned) else 0
        spots = dict(zip(own, spots.tolist(), strict=True))
        pieces.append(Piece(spots, scale or usual, bool(len(pinned))))
    return pieces


def long_axis(points: Any) -> complex:
    """The direction in which they spread most."""
    return complex(np.exp(0.5j * np.angle(np.sum((points - points.mean()) ** 2))))


def _graph(scenario: Scenario, index: dict[str, int]) -> Any:
    """The length of the shortest link between two nodes, either way."""
    graph = sparse.dok_matrix((len(index), len(index)))
    for link in sorted(scenario.links, key=lambda link: -link.length):
        if link.start != link.end:
            start, end = index[link.start], index[link.end]
            graph[start, end] = graph[end, start] = link.length
    return graph.tocsr()


def _lay_out(graph: Any, known: Any) -> tuple[Any, float]:
    """The spots, and their scale. That is 0 unless the `known` ones, which are not NaN, fix it."""
    pinned = ~np.isnan(known)
    spread = len(set(known[pinned].tolist())) > 1
    if len(known) == 1:
        return np.zeros(1, complex), 0.0
    if spread and pinned.all():
        links = graph.tocoo()
        ratios = np.abs(known[links.row] - known[links.col]) / links.data
        return known, float(np.median(ratios[ratios > 0]))
    pivots, far = _pivots(graph)
    wanted, weights = _pairs(graph, pivots, far)
    spots = _relax(_first_guess(far, graph), np.arange(len(known)) == 0, wanted, weights)
    if not spread:
        spots = spots / long_axis(spots)
        return spots if spots[0].real < spots.real.mean() else -spots, 0.0
    # Turn, mirror and scale it onto the given nodes, and let the others settle again.
    aim, spots = known[pinned] - known[pinned].mean(), spots - spots[pinned].mean()
    spots = max(spots, spots.conj(), key=lambda way: abs(np.vdot(way[pinned], aim)))
    scale = float(np.linalg.norm(aim) / np.linalg.norm(spots[pinned]))
    spots *= np.exp(1j * np.angle(np.vdot(spots[pinned], aim)))
    spots = np.where(pinned, known, scale * spots + known[pinned].mean())
    return np.where(pinned, known, scale * _relax(spots / scale, pinned, wanted, weights)), scale


def _pivots(graph: Any) -> tuple[list[int], Floats]:
    """Nodes far from each other, and the distances from each of them."""
    pivots, far = [0], [csgraph.dijkstra(graph, indices=0)]
    while len(pivots) < min(_PIVOTS, graph.shape[0]):
        pivots.append(int(np.min(far, axis=0).argmax()))
        far.append(csgraph.dijkstra(graph, indices=pivots[-1]))
    return pivots, np.array(far)


def _pairs(graph: Any, pivots: list[int], far: Floats) -> tuple[Any, Floats]:
    """The distances to keep, as a symmetric sparse matrix, and the weight of each."""
    count, reach = graph.shape[0], _NEARBY * np.median(graph.data)
    blocks = []
    for first in range(0, count, 256):
        rows = np.arange(first, min(first + 256, count))
        block = np.nan_to_num(csgraph.dijkstra(graph, indices=rows, limit=reach), posinf=0.0)
        block[:, pivots] = far[:, rows].T
        blocks.append(sparse.csr_matrix(block))
    wanted = sparse.vstack(blocks)
    wanted = wanted.maximum(wanted.T)
    wanted = wanted.maximum(graph).tocoo()  # a link keeps its length, even beside a shorter way
    linked = np.asarray(graph[wanted.row, wanted.col]).ravel() > 0
    # A far pivot stands for all the nodes around it.
    heed = np.select([linked, wanted.data > reach], [_LINK_WEIGHT, count / len(pivots)], 1.0)
    return wanted, heed / wanted.data**2


def _first_guess(far: Floats, graph: Any) -> Any:
    """Classical scaling from the pivots. A nudge parts the nodes that it puts on one spot."""
    squares = far.T**2 - (far**2).mean(axis=1)
    axes, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    spots = axes[:, :2] * np.sqrt(sizes[:2]) @ [1, 1j]
    spots *= far.max() / np.ptp(spots.real)
    nudges = np.random.default_rng(0).normal(size=(len(spots), 2)) @ [1, 1j]
    return spots + 0.05 * np.median(graph.data) * nudges


def _relax(spots: Any, pinned: Any, wanted: Any, weights: Floats) -> Any:
    """Move all but the `pinned` spots towards the `wanted` distances."""
    row, col, free = wanted.row, wanted.col, ~pinned
    laplacian = csgraph.laplacian(sparse.coo_matrix((weights, (row, col)))).tocsr()[free]
    solve = splu(laplacian[:, free].tocsc(), permc_spec="MMD_AT_PLUS_A").solve
    held, spots = laplacian[:, pinned] @ spots[pinned], spots.copy()
    totals = sparse.csr_matrix((weights * wanted.data, (row, np.arange(len(row)))))[free]
    for _ in range(_ROUNDS):
        apart = spots[row] - spots[col]
        pull = totals @ (apart / np.maximum(np.abs(apart), 1e-12 * wanted.data)) - held
        spots[free] = solve(np.c_[pull.real, pull.imag]) @ [1, 1j]
    return spots
