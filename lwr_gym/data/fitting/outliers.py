"""Stations and samples that must not decide the diagram."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats
from lwr_gym.data.fitting.diagram import CONGESTED_SPEED
from lwr_gym.data.reading.samples import Samples
from lwr_gym.flux import Flux
from lwr_gym.tables.notes import Notes, listing
from lwr_gym.tables.times import DAY

_LEAST_SAMPLES = 20
_FEW = 0.01
_FAR = 6.0  # standard deviations
_DECISIVE = 0.1


def without_slow_stations(samples: Samples, needed: int, notes: Notes) -> Samples:
    """A queue ends within a day, and its speed moves with its flow. A faulty station's does not."""
    if len(samples.stations) < 2:
        return samples
    by_station = samples.rows[samples.rows["flow"] > 0].groupby("station")
    low, high = (by_station[["speed", "flow"]].quantile(share) for share in (0.02, 0.98))
    frozen = (low["speed"] > 0.98 * high["speed"]) & (low["flow"] < 0.5 * high["flow"])
    all_day = by_station.size() * (samples.interval or 0.0) > 0.75 * DAY
    slow = high["speed"] < CONGESTED_SPEED * high["speed"].quantile(0.75)
    faulty = high["speed"][slow & (frozen | all_day) & (by_station.size() >= _LEAST_SAMPLES)]
    if faulty.empty:
        return samples
    finding = (
        f"Left out {listing([samples.stations[n].name for n in faulty.index], 6)} as faulty: even "
        f"in light traffic the speed there stays at or below {faulty.max():.0f} km/h, where the "
        f"other stations reach {high['speed'].drop(faulty.index).median():.0f}."
    )
    if len(samples.stations) - len(faulty) < needed:
        raise ValueError(f"{finding} Too few stations remain: add another.")
    notes.warn(finding)
    theirs = samples.rows["station"].isin(faulty.index)
    notes.count("always slow", samples.rows["lanes"][theirs].sum())
    stations = {n: station for n, station in samples.stations.items() if n not in faulty.index}
    return replace(samples, rows=samples.rows[~theirs], stations=stations)


def find_outliers(
    points: pd.DataFrame, fit: Callable[[pd.DataFrame], Flux], notes: Notes
) -> pd.Index:
    """The few points that decide the fit, if no road could have them. Others are only named.

    The rare jams of a quiet road decide its fit too, and rightly.
    """
    none = points.index[:0]
    if len(points) < _LEAST_SAMPLES:
        return none
    density = points["density"].to_numpy()
    far, jam = _far_from_the_line(density, points["speed"].to_numpy())
    if not far.any() or len(np.unique(density[~far][:1000])) < 3:
        return none
    fluxes = fit(points), fit(points[~far])
    figures = np.array([[f.derivative(0.0), f.capacity, f.u_max] for f in fluxes], dtype=float)
    if np.abs(figures[0] / figures[1] - 1).max() < _DECISIVE:
        return none
    with_them, without = (
        f"a free-flow speed of {speed:.0f} km/h, a capacity of {capacity:,.0f} veh/h and a jam "
        f"density of {most:,.0f} veh/km"
        for speed, capacity, most in figures
    )
    impossible = far & (density > 2 * max(jam, density[~far].max()))
    if not impossible.any():
        notes.warn(
            f"{far.sum():,} of {len(points):,} samples lie far from the rest and decide the fit. "
            f"The rest alone give {without}. Check them: their densities are "
            f"{density[far].min():,.0f} to {density[far].max():,.0f} veh/km."
        )
        return none
    notes.warn(
        f"Left out {impossible.sum():,} of {len(points):,} samples, whose densities of "
        f"{density[impossible].min():,.0f} veh/km and more are over twice the jam density of the "
        f"rest. They would decide the fit, and give {with_them}."
    )
    return points.index[impossible].union(find_outliers(points[~impossible], fit, notes))


def _far_from_the_line(density: Floats, speed: Floats) -> tuple[np.ndarray, float]:
    """From that of speed on density through the bulk; and where it reaches a standstill."""
    few = max(int(_FEW * len(density)), min(3, len(density) // _LEAST_SAMPLES))
    bulk = density <= np.partition(density, -few - 1)[-few - 1]
    (spread, together), _ = np.cov(density[bulk], speed[bulk])
    slope = together / spread if spread else 0.0
    intercept = speed[bulk].mean() - slope * density[bulk].mean()
    misses = np.abs(speed - intercept - slope * density)
    # A point far out along the density has leverage even where it lies on the line.
    far = (misses > _FAR * max(misses[bulk].std(), misses[bulk].mean(), 0.01 * intercept)) | (
        density > 2 * density[bulk].max()
    )
    far &= far.sum() <= 2 * few
    return far, -intercept / slope if slope < 0 else np.inf
