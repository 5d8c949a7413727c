"""A flux as one array of numbers, so that one compiled kernel serves every flux.

The array is a header, then the coefficients of one of four forms:

QUADRATIC, POLYNOMIAL   c1 … c6 of f = c1 u + … + c6 u⁶
TRIANGLE                the free-flow speed and the wave speed
TABLE                   per piece: c0 … c3 of a cubic in u, and the constant of its primitive
"""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux.lanes_kernel import ENABLED, LANES, four_cubics
from lwr_gym.jit import kernel

FORM, U_MAX, CRITICAL, CAPACITY, BODY = range(5)
QUADRATIC, POLYNOMIAL, TRIANGLE, TABLE = range(4)
MAX_DEGREE = 6
PIECES = 2048
ROW = 5


def scaled(flux: Floats, speed: float, jam: float) -> Floats:
    """The array of speed · jam · f(u / jam)."""
    out = flux.copy()
    out[[U_MAX, CRITICAL]] *= jam
    if flux[FORM] == TABLE:
        out[BODY:] = (
            flux[BODY:].reshape(-1, ROW) * speed * jam ** np.r_[1.0, 0, -1, -2, 2]
        ).ravel()
    else:
        powers = 0.0 if flux[FORM] == TRIANGLE else -np.arange(MAX_DEGREE, dtype=np.float64)
        out[BODY:] = flux[BODY:] * speed * jam**powers
    out[CAPACITY] = flow(out, out[CRITICAL])
    return out


@kernel(inline=True)
def _row(u: float, pieces_per_density: float) -> np.uint64:
    # Unsigned indices spare Numba's wrap-around test. A spare last row serves u = u_max.
    return np.uint64(np.uint32(np.int32(u * pieces_per_density))) * np.uint64(ROW) + np.uint64(BODY)


@kernel(inline=True)
def _cubic(flux: Floats, row: np.uint64, u: float) -> float:
    c0, c1 = flux[row], flux[row + np.uint64(1)]
    c2, c3 = flux[row + np.uint64(2)], flux[row + np.uint64(3)]
    return c0 + u * (c1 + u * (c2 + u * c3))


@kernel(inline=True)
def _coefficients(flux: Floats) -> tuple[float, ...]:
    c = BODY
    return flux[c], flux[c + 1], flux[c + 2], flux[c + 3], flux[c + 4], flux[c + 5]


@kernel(inline=True)
def _sextic(c: tuple[float, ...], u: float) -> float:
    return u * (c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * (c[4] + u * c[5])))))


@kernel(inline=True, entry=True)
def flows(flux: Floats, u: Floats, out: Floats) -> None:
    """f of every density. Each form has its own loop, so that the loop vectorises."""
    form, u_max = flux[FORM], flux[U_MAX]
    c = _coefficients(flux)
    if form == QUADRATIC:
        for i in range(len(u)):
            out[i] = u[i] * (c[0] + u[i] * c[1])
    elif form == POLYNOMIAL:
        for i in range(len(u)):
            out[i] = _sextic(c, u[i])
    elif form == TRIANGLE:
        for i in range(len(u)):
            out[i] = min(c[0] * u[i], c[1] * (u_max - u[i]))
    else:
        scale, rows = PIECES / u_max, out.view(np.uint64)
        for i in range(len(u)):
            rows[i] = _row(u[i], scale)
        whole = len(u) // LANES * LANES if ENABLED else 0
        for first in range(0, whole, LANES):
            four_cubics(flux, u, out, first)
        for i in range(whole, len(u)):
            out[i] = _cubic(flux, rows[i], u[i])


@kernel(inline=True, entry=True)
def flow(flux: Floats, u: float) -> float:
    """f(u)"""
    if flux[FORM] == QUADRATIC:
        return u * (flux[BODY] + u * flux[BODY + 1])
    if flux[FORM] == TABLE:
        return _cubic(flux, _row(u, PIECES / flux[U_MAX]), u)
    if flux[FORM] == TRIANGLE:
        return min(flux[BODY] * u, flux[BODY + 1] * (flux[U_MAX] - u))
    return _sextic(_coefficients(flux), u)


@kernel(inline=True)
def slope(flux: Floats, u: float) -> float:
    """f′(u)"""
    if flux[FORM] == TABLE:
        row = int(_row(u, PIECES / flux[U_MAX]))
        return flux[row + 1] + u * (2 * flux[row + 2] + 3 * u * flux[row + 3])
    if flux[FORM] == TRIANGLE:
        return flux[BODY] if u <= flux[CRITICAL] else -flux[BODY + 1]
    total = 0.0
    for power in range(MAX_DEGREE, 0, -1):
        total = total * u + power * flux[BODY + power - 1]
    return total


@kernel(inline=True, entry=True)
def limited_capacity(flux: Floats, speed: float, unlimited: float) -> float:
    """The peak of min(f(u), speed · u), or `unlimited` if that is the peak of f."""
    if speed * flux[CRITICAL] >= flux[CAPACITY]:
        return unlimited
    if flux[FORM] == TRIANGLE:
        return speed * flux[BODY + 1] * flux[U_MAX] / (speed + flux[BODY + 1])
    u = flux[U_MAX]
    for _ in range(60):  # f is concave, so Newton's method nears the crossing from above
        step = (flow(flux, u) - speed * u) / (slope(flux, u) - speed)
        u -= step
        if step <= 1e-15 * u:
            break
    return speed * u


@kernel(inline=True)
def slopes(flux: Floats, u: Floats, out: Floats) -> None:
    """f′ of every density."""
    if flux[FORM] == QUADRATIC:
        c1, c2 = flux[BODY], flux[BODY + 1]
        for i in range(len(u)):
            out[i] = c1 + 2 * c2 * u[i]
    else:
        for i in range(len(u)):
            out[i] = slope(flux, u[i])


@kernel(inline=True, entry=True)
def primitive(flux: Floats, u: float) -> float:
    """F(u), the integral of f from 0."""
    if flux[FORM] == TABLE:
        c = flux[int(_row(u, PIECES / flux[U_MAX])) :]
        return c[4] + u * (c[0] + u * (c[1] / 2 + u * (c[2] / 3 + u * c[3] / 4)))
    if flux[FORM] == TRIANGLE:
        free = min(u, flux[CRITICAL])
        jammed = flux[BODY + 1] * (u - free) * (flux[U_MAX] - (u + free) / 2)
        return flux[BODY] * free * free / 2 + jammed
    total = 0.0
    for power in range(MAX_DEGREE, 0, -1):
        total = total * u + flux[BODY + power - 1] / (power + 1)
    return total * u * u
