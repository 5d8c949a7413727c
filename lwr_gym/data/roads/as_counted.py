"""A corridor that carries the counted vehicles and no others, and what does not add up in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats
from lwr_gym.data.flux_fit import CONGESTED_SPEED
from lwr_gym.data.reading.samples import Samples
from lwr_gym.data.roads.corridor import Design, PlacedRamp, check_size
from lwr_gym.data.roads.placement import place_on_cells
from lwr_gym.data.roads.ramps import Ramp, balance_of, find_ramps
from lwr_gym.data.roads.stretch import (
    MOST_IMBALANCE,
    MeasuredStretch,
    find_corridor,
)
from lwr_gym.data.roads.timetable import Timetable
from lwr_gym.flux import Flux
from lwr_gym.notes import Notes
from lwr_gym.scenario.units import USUAL_REACH_M
from lwr_gym.text import listing

_NO_DROP = [
    f"Capacity drops are not calibrated. To state one, which reads the {USUAL_REACH_M} m before "
    "it, add:",
    *("[[bottlenecks]]", "position = ...", "drop = 0.1"),
]


@dataclass(frozen=True)
class Counts:
    """What the detectors say of a corridor, before any flux is fitted."""

    stretch: MeasuredStretch
    ramps: list[Ramp]
    shares: dict[str, float]  # of the off-ramps
    carried: Floats  # (slots, stations): the veh/h that the inlet and the ramps bring there
    balance: list[dict[str, Any]]

    @cached_property
    def congested(self) -> np.ndarray:
        """(slots, stations): well below the station's own speed in light traffic."""
        speed = pd.DataFrame(self.stretch.flow) / pd.DataFrame(self.stretch.density)
        return (speed < CONGESTED_SPEED * speed.quantile(0.85)).to_numpy()

    @property
    def least_capacity(self) -> float:
        """A flow per lane that the road carried, more than once in a while, without congestion."""
        free, stretch = ~self.congested.any(axis=1), self.stretch
        if not free.any():
            return 0.0
        # The carried flows can fill a queue that no station sees, and a count can be too high.
        busiest = (np.nanmax(f[free] / stretch.lanes, axis=1) for f in (self.carried, stretch.flow))
        return min(float(np.quantile(flows, 0.99)) for flows in busiest)


def count_vehicles(samples: Samples, direction: str, notes: Notes) -> Counts:
    stretch = find_corridor(samples, direction, notes)
    ramps = find_ramps(samples, stretch, notes)
    check_size(stretch, ramps)
    shares, carried = _follow(stretch, ramps)
    links = balance_of(stretch, ramps, carried)
    _judge(links, notes)
    return Counts(stretch, ramps, shares, carried, links)


def design_as_counted(counts: Counts, flux: Flux, plan: Timetable, notes: Notes) -> Design:
    stretch, ramps = counts.stretch, []
    placement = place_on_cells(stretch, counts.ramps, notes)
    for ramp in counts.ramps:
        share = counts.shares.get(ramp.name)
        signal = plan.series(np.nan_to_num(ramp.flow)) if share is None else share
        figures = {"mean_flow": float(np.nanmean(ramp.flow)), "share": share}
        position = placement.positions[ramp.name]
        ramps.append(PlacedRamp(ramp, position, signal, figures, f"station {ramp.name}"))
    if (slow := counts.congested[:, 0]).any():
        notes.add(
            "not_as_measured",
            f"The first station is congested in {slow.sum():,} of {len(slow):,} intervals. It then "
            "counts who got in, not who wanted to, and the queue before it is not in the demand.",
        )
    return Design(
        flux=flux,
        cells=placement.cells,
        lanes=placement.lanes,
        station_cells=placement.station_cells,
        ramps=ramps,
        demand=stretch.flow[:, 0],
        ends=np.minimum(stretch.density / stretch.lanes, flux.u_max)[:, [0, -1]],
        balance=counts.balance,
        remarks={"episodes": _NO_DROP},
    )


def _follow(stretch: MeasuredStretch, ramps: Sequence[Ramp]) -> tuple[dict[str, float], Floats]:
    """Each off-ramp's share, and the flows that the inlet and the ramps bring to each station.

    A share is of those flows and not of a neighbour's count, so the model's ramp takes as many
    vehicles as the real one did, however wrong the inner stations are.
    """
    flow, shares = stretch.flow[:, 0], {}
    carried = [flow]
    for link in range(len(stretch.names) - 1):
        for ramp in (ramp for ramp in ramps if ramp.link == link):
            if ramp.enters:
                flow = flow + np.nan_to_num(ramp.flow)
                continue
            counted = np.isfinite(ramp.flow)
            leaving, arriving = ramp.flow[counted].mean(), flow[counted].mean()
            if leaving >= arriving:
                raise ValueError(
                    f"the off-ramp {listing([ramp.name])} counts {leaving:,.0f} veh/h, but the "
                    f"first station and the on-ramps bring it only {arriving:,.0f}. Check its kind "
                    "and --direction, or leave it out of the list of stations."
                )
            shares[ramp.name] = float(leaving / arriving)
            flow = flow * (1 - shares[ramp.name])
        carried.append(flow)
    return shares, np.column_stack(carried)


def _judge(links: list[dict[str, Any]], notes: Notes) -> None:
    if unknown := [link["downstream"] for link in links if link["hourly_mismatch"] is None]:
        notes.add(
            "unbalanced",
            f"No common counts to balance on the links that end at {listing(unknown, 6)}.",
        )
    if off := [link for link in links if (link["hourly_mismatch"] or 0) > MOST_IMBALANCE]:
        worst = max(off, key=lambda link: link["hourly_mismatch"])
        notes.add(
            "unbalanced",
            f"The counts do not balance on {len(off)} of {len(links)} links between stations. From "
            f"{listing([worst['upstream']])} to {listing([worst['downstream']])} they miss by "
            f"{worst['hourly_mismatch']:.0%} hour by hour, and {worst['unexplained']:+,.0f} veh/h "
            "on average. No vehicle was added or removed to make up for it: the corridor carries "
            "what the first station and the ramps counted. Look for uncounted ramps, and leave "
            "faulty stations out of the list of stations.",
        )
