"""How near a replay comes to the stations, in the terms that a traffic engineer checks."""

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.refining.survey import jam_speed, mean, speeds

_CRAWL = 1.0
_LEAST_JAMS = 6  # samples


def score(
    distances: Floats, measured: Floats, modelled: Floats, free_speed: float
) -> dict[str, float | None]:
    """Of densities and flows, as (2, slots, stations). A station stands for the road half way to
    its neighbours. A jam's overlap is None where neither has one to speak of."""
    lengths = np.diff(np.r_[0.0, (distances[1:] + distances[:-1]) / 2, distances[-1]])
    modelled = np.where(np.isfinite(measured[0]), modelled, np.nan)
    densities = measured[0], modelled[0]
    seen, replayed = (speeds(flow, density) for density, flow in (measured, modelled))
    moving = np.isfinite(seen + replayed)
    times = [np.where(moving, lengths / np.fmax(v, _CRAWL), 0.0).sum(1) for v in (seen, replayed)]
    jams = [moving & (speed < jam_speed(free_speed)) for speed in (seen, replayed)]
    either, hours = int((jams[0] | jams[1]).sum()), [np.nansum(d * lengths) for d in densities]

    def share(part: float, whole: float) -> float | None:
        return float(part / whole) if whole else None

    return {
        "density_error": share(mean(np.abs(np.subtract(*densities))), mean(densities[0])),
        "vehicle_hours_error": share(hours[1] - hours[0], hours[0]),
        "travel_time_error": share(np.abs(times[1] - times[0]).sum(), times[0].sum()),
        "jam_overlap": share((jams[0] & jams[1]).sum(), either * (either >= _LEAST_JAMS)),
    }
