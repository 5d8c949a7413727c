"""The capacity drop below which a policy no longer gains."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

Ratios = Mapping[str, Any]  # "ratio", "ratio_low" and "ratio_high"
_HALVINGS = 2
# A policy that never acts has a ratio of 1 but for rounding, and that is no gain.
_EVEN = 1 - 1e-6


def break_even(
    known: Mapping[float, Ratios], ratios_at: Callable[[float], Ratios], drop: float
) -> dict[str, float | None]:
    """Both arguments go by the share of the road's `drop`, and `known` has 0 and 1.

    It is 0 for a policy that gains without a drop, and None for one that loses with all of it.
    """
    points = dict(known)
    for _ in range(_HALVINGS):
        if bracket := _bracket(points, "ratio"):
            points[sum(bracket) / 2] = ratios_at(sum(bracket) / 2)
    shares = {end: _crossing(points, f"ratio{end}") for end in ("", "_low", "_high")}
    return {f"break_even{end}": share and float(share * drop) for end, share in shares.items()}


def _bracket(points: Mapping[float, Ratios], key: str) -> tuple[float, float] | None:
    """From the whole drop downward, the last share with a gain and the first without."""
    if any(ratios[key] is None for ratios in points.values()) or points[1.0][key] >= _EVEN:
        return None
    pairs = pairwise(sorted(points, reverse=True))
    return next((pair for pair in pairs if points[pair[1]][key] >= _EVEN), None)


def _crossing(points: Mapping[float, Ratios], key: str) -> float | None:
    if (bracket := _bracket(points, key)) is None:
        gains = all(ratios[key] is not None and ratios[key] < _EVEN for ratios in points.values())
        return 0.0 if gains else None
    (upper, lower), (gain, loss) = bracket, (points[share][key] for share in bracket)
    return float(upper + (lower - upper) * min((1 - gain) / (loss - gain), 1))
