"""The paper's programs (eq23) and (eq24), solved exactly.

With G(w) = (w − u*) f(w) − F(w) and K(w) = w f(w) − F(w), the paper's functions are
g(s, z) = G(s) − G(z) and k(s, z) = K(s) − K(z). As G′ = (w − u*) f′ and K′ = w f′, both are
monotone on each *piece*: an admissible interval cut at u* and û. On a piece a constraint therefore
holds on an interval, whose end is a bracketed root.
"""

import math

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import flow, primitive
from lwr_gym.jit import kernel

OPTIMAL, STABILITY_RELAXED, INFEASIBLE = range(3)
# As the wanted density, this asks for the paper's choice: nothing admissible lies below it.
SMALLEST = -1.0


@kernel(inline=True)
def _entropy_flux(flux: Floats, centre: float, w: float) -> float:
    """G(w) when `centre` is u*, K(w) when it is 0."""
    return (w - centre) * flow(flux, w) - primitive(flux, w)


@kernel()
def _restrict(
    flux: Floats, sign: float, centre: float, limit: float, low: float, high: float
) -> tuple[float, float]:
    """The part of [low, high] where sign · entropy flux ≤ limit. It is empty if low > high."""
    low_holds = sign * _entropy_flux(flux, centre, low) <= limit
    high_holds = sign * _entropy_flux(flux, centre, high) <= limit
    if low_holds == high_holds:
        return (low, high) if low_holds else (math.inf, -math.inf)
    inside, outside = (low, high) if low_holds else (high, low)
    for _ in range(48):
        middle = (inside + outside) / 2
        if sign * _entropy_flux(flux, centre, middle) <= limit:
            inside = middle
        else:
            outside = middle
    return (low, inside) if low_holds else (inside, high)


@kernel(inline=True)
def _lesser(best: tuple[float, float], score: float, density: float) -> tuple[float, float]:
    return (score, density) if score < best[0] else best


@kernel()
def nearest(
    flux: Floats,
    pieces: Floats,
    end: int,
    u_star: float,
    trace: float,
    C: float,
    D: float,
    wanted: float,
) -> tuple[float, int]:
    """The admissible density nearest to `wanted` with g ≤ −C and k ≤ D, and a status.

    `trace` is the density at the other end. C = −∞ drops the stability constraint. Where only the
    barrier can hold, the paper's controller (SMALLEST) takes the least g that keeps it, and
    a filter the nearest density that does. Where the barrier cannot hold, both take the least k.
    """
    sign = -1.0 if end else 1.0
    g_limit = sign * _entropy_flux(flux, u_star, trace) - C
    k_limit = sign * _entropy_flux(flux, 0.0, trace) + D
    optimal = relaxed = infeasible = (math.inf, math.nan)
    for piece in range(len(pieces)):
        for w in (pieces[piece, 0], pieces[piece, 1]):
            infeasible = _lesser(infeasible, sign * _entropy_flux(flux, 0.0, w), w)
        low, high = _restrict(flux, sign, 0.0, k_limit, pieces[piece, 0], pieces[piece, 1])
        if low > high:
            continue
        if wanted == SMALLEST:
            for w in (low, high):
                relaxed = _lesser(relaxed, sign * _entropy_flux(flux, u_star, w), w)
        else:
            w = min(max(wanted, low), high)
            relaxed = _lesser(relaxed, abs(w - wanted), w)
        low, high = _restrict(flux, sign, u_star, g_limit, low, high)
        if low <= high:
            w = min(max(wanted, low), high)
            optimal = _lesser(optimal, abs(w - wanted), w)
    if optimal[0] < math.inf:
        return optimal[1], OPTIMAL
    if relaxed[0] < math.inf:
        return relaxed[1], STABILITY_RELAXED
    return infeasible[1], INFEASIBLE
