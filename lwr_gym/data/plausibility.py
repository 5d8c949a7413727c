"""Whether the samples, and the diagram fitted to them, can be those of one road."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats
from lwr_gym.data.reading.samples import Samples
from lwr_gym.flux import Flux
from lwr_gym.notes import Notes

_EXPECTED_DROPS = (
    "filtered out",
    "other station",
    "no vehicles",
    "not mainline",
    "unused lane",
    "always slow",
    "faulty station",
    "one vehicle class",
)
_FEW_ROWS = 200
# One lane of standing lorries is denser, and any road is faster.
_LEAST_JAM_DENSITY, _LEAST_SPEED = 20.0, 10.0
_MOST_DISAGREEMENT = 1.75
_LEAST_SAMPLES = 20
_FEW = 0.01
_FAR = 6.0  # standard deviations
_DECISIVE = 0.1


def judge_losses(rows_used: int, notes: Notes) -> None:
    lost = sum(count for reason, count in notes.dropped.items() if reason not in _EXPECTED_DROPS)
    share = lost / (lost + rows_used)
    if share > 0.75 and rows_used < _FEW_ROWS:
        raise ValueError(
            f"only {rows_used} rows are usable, too few of too many to trust. Dropped: "
            f"{notes.describe_drops()}. Check the columns and units behind the first reason."
        )
    if share > 0.2:
        notes.add("left_out", f"{share:.0%} of the rows could not be used.")


def judge_diagram(flux: Flux) -> None:
    speed = float(flux.derivative(0.0))
    if speed < _LEAST_SPEED:
        raise ValueError(
            f"the fit has a free-flow speed of {speed:.3g} km/h, which no road has. "
            "Check --speed and the units."
        )
    if flux.u_max < _LEAST_JAM_DENSITY:
        raise ValueError(
            f"the fit has a jam density of {flux.u_max:.3g} veh/km, which no road has. Most "
            "likely counts were read as veh/h (pass --flow-unit count), or an occupancy as a "
            "density (pass --occupancy COLUMN and --vehicle-length)."
        )


def judge_stations(samples: Samples, notes: Notes) -> None:
    by_station = samples.rows.groupby("station")["flow"]
    busy = by_station.quantile(0.95)[by_station.size() >= 20]
    if len(busy) > 1 and busy.max() > _MOST_DISAGREEMENT * busy.min():
        low, high = (samples.stations[n].name for n in busy.sort_values().index[[0, -1]])
        remedy = "--where COLUMN=VALUE"
        if differing := [c for c, at in samples.traits.items() if at.get(low) != at.get(high)]:
            remedy = f"--where {f'{differing[0]}={samples.traits[differing[0]].get(high)}'!r}"
        notes.add(
            "implausible",
            f"The stations disagree: busy flows are {busy.min():,.0f} veh/h at {low!r} and "
            f"{busy.max():,.0f} at {high!r}, yet one flux is fitted to all. If some are ramps or "
            f"carpool lanes, keep the others with {remedy} or --station.",
        )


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
        notes.add(
            "implausible",
            f"{far.sum():,} of {len(points):,} samples lie far from the rest and decide the fit. "
            f"The rest alone give {without}. Check them: their densities are "
            f"{density[far].min():,.0f} to {density[far].max():,.0f} veh/km.",
        )
        return none
    notes.add(
        "left_out",
        f"Left out {impossible.sum():,} of {len(points):,} samples, whose densities of "
        f"{density[impossible].min():,.0f} veh/km and more are over twice the jam density of the "
        f"rest. They would decide the fit, and give {with_them}.",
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
