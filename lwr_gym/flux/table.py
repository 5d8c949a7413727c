"""Piecewise polynomials through samples of a flux, and their compiled form."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import PIECES


def nodes(u_max: float) -> Floats:
    return np.linspace(0.0, u_max, PIECES + 1)


def interpolate(samples: Floats, u_max: float) -> tuple[Any, bool]:
    """A concave `scipy.interpolate.PPoly` through concave samples, and whether it is smooth.

    A cubic spline overshoots at a kink, which would cost the scheme its monotonicity. Straight
    pieces never do.
    """
    from scipy.interpolate import CubicSpline, PPoly  # slow to import, and most fluxes need none

    u = nodes(u_max)
    samples = np.concatenate([[0.0], samples[1:-1], [0.0]])
    spline = CubicSpline(u, samples)
    if spline(u, 2).max() <= 1e-6 * samples.max() / u_max**2:
        return spline, True
    zeros = np.zeros(PIECES)
    return PPoly(np.stack([zeros, zeros, np.diff(samples) / np.diff(u), samples[:-1]]), u), False


def rows(curve: Any) -> Floats:
    """The TABLE coefficients: each piece in powers of u itself, which saves the kernel a shift."""
    x = curve.x[:-1]
    d3, d2, d1, d0 = curve.c
    c2 = d2 - 3 * d3 * x
    c1 = d1 - x * (2 * d2 - 3 * d3 * x)
    c0 = d0 - x * (d1 - x * (d2 - x * d3))
    constant = curve.antiderivative()(x) - x * (c0 + x * (c1 / 2 + x * (c2 / 3 + x * d3 / 4)))
    table = np.column_stack([c0, c1, c2, d3, constant])
    return np.concatenate([table.ravel(), table[-1]])
