"""The ramps of a stretch, with their counts on its grid of times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.reading.samples import Samples
from lwr_gym.data.reading.stations import Station
from lwr_gym.data.roads.stretch import MeasuredStretch
from lwr_gym.notes import Notes
from lwr_gym.tables.units import HOUR
from lwr_gym.tables.vocabulary import OFF_RAMP, ON_RAMP
from lwr_gym.text import listing


@dataclass(frozen=True)
class Ramp:
    name: str
    enters: bool
    distance: float  # from the first station
    link: int  # it lies between this station and the next
    lanes: int
    flow: Floats  # veh/h in each slot; NaN where it has no count
    listed: bool = True  # or else only the balance of the counts asks for it

    @property
    def kind(self) -> str:
        return ON_RAMP if self.enters else OFF_RAMP


def find_ramps(
    samples: Samples, stretch: MeasuredStretch, notes: Notes, with_dead: bool = False
) -> list[Ramp]:
    """From upstream. An off-ramp at a station lies before it, and an on-ramp after it."""
    counts = dict(iter(samples.side_flows.groupby("station")))
    ramps, left_out = [], dict[str, list[str]]()
    for number, station in [*samples.side_stations.items(), *((-1, s) for s in samples.uncounted)]:
        reason = _why_not(station, stretch)
        flow = np.full(len(stretch.slots), np.nan)
        if not reason and number in counts:
            times, values = counts[number][["time", "flow"]].to_numpy(dtype=np.float64).T
            slot = np.rint((times - stretch.origin) / stretch.interval).astype(np.int64)
            shared = np.isin(slot, stretch.slots)
            flow[np.searchsorted(stretch.slots, slot[shared])] = values[shared]
        if not reason and not np.nansum(flow) and not (with_dead and station.km is not None):
            reason = "they counted no vehicle"
        if not reason and station.km is None:
            raise ValueError(
                f"the position of the {station.kind} {listing([station.name])} is unknown. Give "
                "it in the list of stations, or name every station and ramp with --station, and "
                "this one as ID=KM."
            )
        if reason:
            left_out.setdefault(reason, []).append(station.name)
        else:
            ramps.append(_placed(station, stretch, flow))
    for reason, names in left_out.items():
        notes.add("left_out", f"Left out of the corridor, since {reason}: {listing(names, 6)}.")
    if gaps := [ramp for ramp in ramps if np.isnan(ramp.flow).any() and not with_dead]:
        missing = sum(int(np.isnan(ramp.flow).sum()) for ramp in gaps)
        notes.add(
            "not_as_measured",
            f"{missing:,} counts are missing at the ramps {listing([r.name for r in gaps], 6)}. "
            "An on-ramp brings no vehicle then, and an off-ramp's share comes from the rest.",
        )
    return sorted(ramps, key=lambda ramp: (ramp.distance, ramp.enters))


def balance_of(
    stretch: MeasuredStretch, ramps: Sequence[Ramp], carried: Floats
) -> list[dict[str, Any]]:
    """For each pair of neighbours, mean flows in veh/h over the times when all were counted."""
    hour = (stretch.slots * stretch.interval // HOUR).astype(np.int64)
    links = []
    for link in range(len(stretch.names) - 1):
        entering, leaving = stretch.flow[:, link], stretch.flow[:, link + 1]
        on, off = (
            sum((r.flow for r in ramps if (r.link, r.enters) == (link, enters)), 0 * entering)
            for enters in (True, False)
        )
        extra = leaving - (entering + on - off)
        known = np.isfinite(extra)
        flows = {"entering": entering, "on_ramps": on, "off_ramps": off, "leaving": leaving}
        flows |= {"unexplained": extra, "modelled": carried[:, link + 1]}
        # Within an hour, filling and draining the link cancel out; over a day, real faults do too.
        hourly = np.abs(np.bincount(hour[known], extra[known])).sum()
        total = max(entering[known].sum(), leaving[known].sum())
        links.append(
            {
                "upstream": stretch.names[link],
                "downstream": stretch.names[link + 1],
                **{key: float(f[known].mean()) if total else None for key, f in flows.items()},
                "hourly_mismatch": float(hourly / total) if total else None,
            }
        )
    return links


def _why_not(station: Station, stretch: MeasuredStretch) -> str | None:
    if station.kind not in (ON_RAMP, OFF_RAMP):
        return "they are neither mainline, on-ramp nor off-ramp"
    if station.route and stretch.route and station.route != stretch.route:
        return "they serve another freeway or direction"
    if station.km is not None:
        link = _placed(station, stretch, np.zeros(0)).link
        if not 0 <= link < len(stretch.names) - 1:
            return "they lie outside the end stations"
    return None


def _placed(station: Station, stretch: MeasuredStretch, flow: Floats) -> Ramp:
    assert station.km is not None
    enters = station.kind == ON_RAMP
    distance = float((station.km - stretch.km[0]) * np.sign(stretch.km[-1] - stretch.km[0]))
    link = int(np.searchsorted(stretch.distances, distance, "right" if enters else "left")) - 1
    return Ramp(station.name, enters, distance, link, station.lanes or 1, flow)
