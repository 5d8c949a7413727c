"""The paper's boundary controller, apart from any environment."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.control.program_kernel import SMALLEST, nearest
from lwr_gym.flux import Flux
from lwr_gym.flux.base import Intervals
from lwr_gym.scenario.validation import check_flux

Gain = float | Callable[[float], float]
STATUSES = ("optimal", "stability_relaxed", "infeasible")


class Solution(NamedTuple):
    """The answer of `BoundaryController.solve`.

    Attributes:
        density: The density to set at the controlled end.
        status: "optimal" if both constraints hold, and no smaller admissible density keeps them.
            "stability_relaxed" if only the safety constraint can hold; the density keeps it, and
            makes V fall fastest. A lower `alpha`, or a target inside the safe set, makes that
            rarer. "infeasible" if not even that constraint can hold; the density makes B fall
            slowest.
    """

    density: float
    status: str


def admissible_set(flux: Flux, u_star: float, end: int) -> Intervals:
    """I_a on the left and C_b on the right."""
    sets = flux.convexity_intervals(u_star)
    return sets.C_b if end else sets.I_a


def monotone_pieces(flux: Flux, u_star: float, intervals: Intervals) -> Floats:
    """The intervals cut at u* and û, one row (low, high) each, in ascending order."""
    pieces: Intervals = []
    for low, high in intervals:
        cuts = sorted({w for w in (u_star, flux.critical_density) if low < w < high})
        pieces += pairwise([low, *cuts, high])
    return np.array(pieces)


class BoundaryController:
    """The paper's controller by itself: it picks the density at one end of a road.

    It takes the smallest admissible density that meets two constraints. For stability, the distance
    V from the target must fall at the rate α(V) or faster: the paper's g ≤ −α(V). For safety, the
    margin B must fall no faster than β(B): its k ≤ β(B). To run it in an env, use
    `load_policy("paper", env)`.

    Args:
        flux: The road's fundamental diagram, from `lwr_gym.flux`.
        u_star: The target density.
        side: The end that it controls: "left" (the inlet) or "right" (the exit).
        alpha: A positive gain, for α(V) = alpha · V, or a function that rises from 0 at 0.
        beta: The same for β(B). Where B is negative, β is continued as an odd function.

    Attributes:
        admissible: The densities that it chooses from, as intervals (low, high).

    Example:
        >>> from lwr_gym.flux import Greenshields
        >>> controller = BoundaryController(Greenshields(), u_star=1 / 3, side="left")
        >>> controller.admissible
        [(0.0, 0.25)]
        >>> density, status = controller.solve(trace=0.1, V=0.01, B=0.04)
        >>> round(density, 4), status
        (0.1297, 'optimal')
    """

    def __init__(
        self, flux: Flux, u_star: float, side: str, alpha: Gain = 0.5, beta: Gain = 1.0
    ) -> None:
        self._flux = check_flux(flux)
        self._u_star = checks.number("u_star", u_star, 0.0, flux.u_max)
        self._end = int(checks.choice("side", side, ("left", "right")) == "right")
        self._alpha = alpha if callable(alpha) else checks.positive("alpha", alpha)
        self._beta = beta if callable(beta) else checks.positive("beta", beta)
        self.admissible = admissible_set(flux, self._u_star, self._end)
        self._pieces = monotone_pieces(flux, self._u_star, self.admissible)

    def solve(self, trace: float, V: float, B: float) -> Solution:
        """Choose the density for this moment.

        Args:
            trace: The density at the other end of the road.
            V: The distance from the target, ½ ∫(u − u_star)² dx.
            B: The safety margin, u_bar² − ∫u² dx.

        Returns:
            A `Solution`, with the density and how it was chosen.
        """
        trace = checks.number("trace", trace, 0.0, self._flux.u_max)
        C = _apply("alpha(V)", self._alpha, checks.number("V", V, 0.0))
        D = _apply("beta(B)", self._beta, checks.number("B", B))
        density, status = nearest(
            self._flux._packed, self._pieces, self._end, self._u_star, trace, C, D, SMALLEST
        )
        return Solution(density, STATUSES[status])


def _apply(name: str, gain: Gain, value: float) -> float:
    if not callable(gain):
        return gain * value
    size = checks.number(name, float(gain(abs(value))), 0.0)
    return size if value >= 0 else -size
