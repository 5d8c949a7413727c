"""How near a replay comes to the stations, whether to trust its road, and what to do next."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.replay_fit.measurements import jam_speed, mean
from lwr_gym.data.roads.stretch import speeds

_CRAWL = 1.0
_LEAST_JAMS = 6  # samples
TRUSTED, WITH_CARE, UNTRUSTED = "trusted", "with care", "not trusted"
# On held-out data: the most that raises no doubt, and the most that is of any use.
_LIMITS = {
    "density_error": ("densities are off by {:.0%}", 0.2, 0.35),
    "vehicle_hours_error": ("vehicle-hours are off by {:.0%}", 0.05, 0.15),
    "travel_time_error": ("travel times are off by {:.0%}", 0.08, 0.2),
}
LEAST_OVERLAP = (0.6, 0.3)
_MOST_ADDED = (0.15, 0.5)  # of the counted traffic
_MOST_QUEUED = (0.05, 0.2)  # of the time spent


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


def judge(findings: dict[str, Any]) -> dict[str, Any]:
    scores, drop = findings["scores"], findings["drop"]
    doubts: dict[str, int] = {}
    for key, (words, *limits) in _LIMITS.items():
        error = abs(scores["held_out"][key] or 0.0)
        doubts[f"held-out {words.format(error)}"] = sum(error > limit for limit in limits)
    for part in ("held_out", "training"):
        if (overlap := scores[part]["jam_overlap"]) is not None:
            words = f"{part.replace('_', '-')} jams overlap the measured ones by only {overlap:.2f}"
            doubts[words] = sum(overlap < least for least in LEAST_OVERLAP)
    steps = [
        "check the direction and the list of stations, or pick a shorter stretch with --station"
    ]
    steps *= any(doubts.values())

    added, queued = findings["traffic"]["added_share"], findings["traffic"]["queued_share"]
    doubts[f"the fit adds {added:.0%} to the counted traffic"] = sum(added > m for m in _MOST_ADDED)
    doubts[f"{queued:.0%} of the time is spent queuing to get in"] = sum(
        queued > most for most in _MOST_QUEUED
    )
    steps += ["find counts for the ramps that add the most"] * (added > _MOST_ADDED[0])
    if not findings["congested"]:
        doubts["too little congestion was measured to tell the capacities"] = 1
        steps.append("add days with jams")
    elif scores["held_out"]["jam_overlap"] is None:
        doubts["no jam was held out, so the capacities are untested"] = 1
        steps.append("add days with jams")

    level = max(doubts.values())
    if level < 2 and drop["range"] and drop["range"][0] < drop["range"][1]:
        steps.append("compare controllers on its file, at both ends of the drop's range")
    elif level < 2 or not steps:
        steps.append(
            "look at its file with `lwr-gym show`" + ", then evaluate or train" * (level < 2)
        )
    return {
        "trust": (TRUSTED, WITH_CARE, UNTRUSTED)[level],
        "doubts": [words for words, grade in doubts.items() if grade],
        "next": steps,
    }
