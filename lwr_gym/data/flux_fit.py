"""Least-squares fits of a flux to measured densities and speeds or flows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from lwr_gym.arrays import Floats
from lwr_gym.flux import Flux, Greenberg, Greenshields, Newell, Triangular
from lwr_gym.notes import Notes

TARGETS = ("speed", "flow")
_BINS = 20_000
_SPEED_RANGE = (1.0, 400.0)
_JAM_RANGE = (1.0, 10_000.0)
_LEAST_CONGESTED_SHARE = 0.02
CONGESTED_SPEED = 0.6  # of the free-flow speed
_STIFFNESS = 10.0
_COUNT_ACCURACY = 0.95  # a capacity this near to the highest counts does not contradict them


class Model(NamedTuple):
    """`build` takes the free-flow speed, the jam density and, if there is one, a shape."""

    build: Callable[..., Flux]
    shape: str | None = None
    shape_range: tuple[float, ...] = ()
    shape_starts: tuple[float, ...] = ()


def _greenberg(free_flow_speed: float, u_max: float, relative_epsilon: float) -> Greenberg:
    speed = free_flow_speed / np.log1p(1 / relative_epsilon)
    return Greenberg(epsilon=relative_epsilon * u_max, u_max=u_max, speed=speed)


MODELS = {
    "greenshields": Model(Greenshields),
    "greenberg": Model(_greenberg, "epsilon", (1e-4, 100.0), (0.05, 1.0)),
    "newell": Model(Newell, "wave speed", (1.0, 400.0), (15.0, 60.0)),
    "triangular": Model(Triangular, "wave speed", (1.0, 400.0), (10.0, 25.0, 60.0)),
}


def speed_at(flux: Flux, density: Floats) -> Floats:
    density = np.maximum(density, 1e-9)  # f(u)/u tends to the free-flow speed
    return flux(density) / density


def fit_flux(
    name: str,
    target: str,
    density: Floats,
    measured: Floats,
    notes: Notes,
    least_capacity: float = 0.0,
) -> Flux:
    """`measured` holds the speeds or the flows, as `target` says."""
    model = MODELS[name]
    # Means over bins this narrow have the same optimum as the samples, at a fixed cost.
    bins = (density * (_BINS / max(density.max(), 1e-9))).astype(np.int64)
    counts = np.bincount(bins)
    u, y = (np.bincount(bins, x)[counts > 0] / counts[counts > 0] for x in (density, measured))
    weights = np.sqrt(counts[counts > 0] / len(density))
    ranges = [_SPEED_RANGE, _JAM_RANGE, *([model.shape_range] if model.shape else [])]
    if len(u) < len(ranges):
        raise ValueError(
            f"the data has {len(u)} distinct densities, and the {name} flux needs at least "
            f"{len(ranges)}. Give it more rows."
        )

    def residuals(logs: Floats) -> Floats:
        flux = model.build(*np.exp(logs))
        return weights * ((speed_at(flux, u) if target == "speed" else flux(u)) - y)

    low, high = np.log(ranges).T
    speeds = y if target == "speed" else y / np.maximum(u, 1e-9)
    fast = max(float(np.quantile(speeds, 0.9)), 1.0)
    # A kink gives local minima, so the search starts from several places.
    starts = [
        np.clip(np.log([fast, reach * u[-1], *shape]), low + 1e-3, high - 1e-3)
        for reach in (1.1, 2.0, 4.0)
        for shape in [[value] for value in model.shape_starts] or [[]]
    ]
    fits = (least_squares(residuals, x, bounds=(low, high), ftol=1e-12, xtol=1e-12) for x in starts)
    best = min(fits, key=lambda fit: fit.cost).x
    if (capacity := model.build(*np.exp(best)).capacity) < _COUNT_ACCURACY * least_capacity:

        def held_up(logs: Floats) -> Floats:
            shortfall = 1 - model.build(*np.exp(logs)).capacity / least_capacity
            return np.append(residuals(logs), _STIFFNESS * y.max() * shortfall)

        best = least_squares(held_up, best, bounds=(low, high)).x
        notes.add(
            "poor_fit",
            f"Least squares gives a capacity of {capacity:,.0f} veh/h per lane, but the road "
            f"carried {least_capacity:,.0f} without congestion. The fit was held to that, or the "
            "model would jam where the road did not.",
        )
    at_limit = np.minimum(best - low, high - best) < 0.01
    for parameter, stuck in zip(
        ("free-flow speed", "jam density", model.shape), at_limit, strict=False
    ):
        if stuck:
            notes.add(
                "poor_fit",
                f"The {parameter} ended at the limit of the search, so the data does not fix it. "
                "Try another --flux.",
            )
    return model.build(*np.exp(best))


def judge_coverage(flux: Flux, density: Floats, speed: Floats, notes: Notes) -> None:
    """Warn where the data says little about the congested branch, or contradicts it."""
    slow = speed < CONGESTED_SPEED * flux.derivative(0.0)
    congested = int((slow & (density > flux.critical_density)).sum())
    if congested < max(2, _LEAST_CONGESTED_SHARE * len(density)):
        notes.add(
            "poor_fit",
            f"Too little congestion to fix the jam density: {congested:,} of {len(density):,} "
            "samples are congested. The jam density, the critical density and the capacity are "
            "extrapolated. Add data from congested periods.",
        )
    # The margin keeps rounding in exact data from raising the warning.
    if beyond := int((density > 1.001 * flux.u_max).sum()):
        notes.add(
            "poor_fit",
            f"Measured densities exceed the fitted jam density of {flux.u_max:.1f} veh/km in "
            f"{beyond:,} samples, and reach {density.max():.1f}. Another --flux may fit better.",
        )
