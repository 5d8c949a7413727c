"""Where a part stands: at a number along a corridor, or at (link, distance) on a network. And the
cells of a stretch, where one that it cuts counts with the part inside."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats, Integers

Place = float | tuple[str, float]
# A position this near a face, in cells, differs from it by rounding.
ON_A_FACE = 1e-9


def check_place(name: str, value: Any) -> Place:
    if isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[0], str):
        return value[0], checks.number(name, value[1])
    return checks.number(name, value)


def check_stretch(whose: str, start: Any, end: Any) -> dict[str, Place]:
    ends: Any = check_place("start", start), check_place("end", end)
    if type(ends[0]) is not type(ends[1]):
        raise TypeError(f"{whose} start and end must both be numbers, or both (link, distance)")
    comparable = isinstance(ends[0], float) or ends[0][0] == ends[1][0]
    if comparable and ends[1] <= ends[0]:
        raise ValueError(
            f"{whose} end must lie after its start {spell(ends[0])}, not at {spell(ends[1])}"
        )
    return {"start": ends[0], "end": ends[1]}


def spell(place: Place, style: str = "g") -> str:
    if isinstance(place, tuple):
        return f"{place[1]:{style}} on {checks.printable(place[0])}"
    return f"{place:{style}}"


class Cover(NamedTuple):
    """A row for each stretch."""

    spans: Integers  # (first, stop) of the cells that it meets
    weights: Floats  # from the first of them on: its lanes times its share inside. Then zeros.


def cover(lanes: Floats, ends: ArrayLike, refine: int = 1) -> Cover:
    """Of rows (start, end), counted in cells from the inlet, on a grid `refine` times as fine."""
    ends = np.asarray(ends, dtype=np.float64).reshape(-1, 2)
    ends = np.where(np.abs(ends - ends.round()) <= ON_A_FACE, ends.round(), ends) * refine
    start, end = ends.clip(0, len(lanes) * refine).T
    spans = np.column_stack([np.floor(start), np.ceil(end)]).astype(np.int64)
    widest = int(np.diff(spans).max())
    limits.check_values(len(spans) * widest, "barriers and cells")
    cells = spans[:, :1] + np.arange(widest)
    shares = np.minimum(end[:, None], cells + 1) - np.maximum(start[:, None], cells)
    return Cover(spans, shares.clip(min=0) * lanes.take(cells // refine, mode="clip"))


def means_between(values: Floats, weights: Any, faces: Floats) -> Floats:
    """Of the cells along the last axis, between neighbouring `faces`, which count in such cells."""
    weights, widths = np.broadcast_to(weights, values.shape[-1]), np.diff(faces)
    if widths[0] % 1 == 0 and (widths == widths[0]).all():
        groups = weights.reshape(len(widths), -1)
        if (groups == groups[:, :1]).all():
            return values.reshape(*values.shape[:-1], *groups.shape).mean(axis=-1)
    cuts = np.union1d(faces, np.arange(len(weights) + 1))
    cells, firsts = cuts[:-1].astype(np.int64), cuts.searchsorted(faces[:-1])
    pieces = np.diff(cuts) * weights[cells]
    shares = pieces / np.add.reduceat(pieces, firsts).repeat(np.diff(firsts, append=len(pieces)))
    return np.add.reduceat(values[..., cells] * shares, firsts, axis=-1)
