"""The measured corridor: its lanes, its ramps, and the vehicles that were counted into it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.roads.counts import Counts
from lwr_gym.data.roads.days import PREVIEW, Timetable, plan_episodes
from lwr_gym.data.roads.design import DIGITS, periods
from lwr_gym.data.roads.layout import lay_out
from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.data.roads.stretch import Stretch
from lwr_gym.flux import Flux
from lwr_gym.scenario import OffRamp, OnRamp, Scenario, Schedule, Units
from lwr_gym.shields.bound import choose_bound
from lwr_gym.stored.road_tables import HOUR
from lwr_gym.stored.road_writer import RoadFile
from lwr_gym.tables import times
from lwr_gym.tables.notes import Notes

# Detectors measure neither. Both are for one lane of a ramp.
_RAMP_CAPACITY, _RAMP_STORAGE = 1800.0, 60.0
_MOST_VALUES = 1_000_000
_NO_DROP = [
    "Capacity drops are not calibrated. To state one, add:",
    *("[[bottlenecks]]", "position = ...", "drop = 0.1"),
]
_REMARKS = {
    "ends.demand": ["[time_s, veh/h] at the first station. Each row holds until the next."],
    "ends.series": [
        "[time_s, upstream, downstream] densities. An episode begins with the line between the "
        "two, and downstream limits what the exit takes."
    ],
}


@dataclass(frozen=True)
class Corridor:
    file: RoadFile
    bound_density: float
    station_cells: list[int]
    ramps: list[dict[str, Any]]
    balance: list[dict[str, Any]]

    def summary(self) -> dict[str, Any]:
        scenario = self.file.scenario
        return {
            "cells": scenario.cells,
            "lanes": [[round(km, 9), n if n % 1 else int(n)] for km, n in scenario.lanes],
            "bound_density": self.bound_density,
            "ramps": self.ramps,
            "balance": self.balance,
            "held_out": self.file.comments["episodes.held_out_s"],
        }


def design_corridor(counts: Counts, flux: Flux, notes: Notes) -> Corridor:
    """The road as it was counted. `flux` is that of one lane."""
    stretch, ramps, shares = counts.stretch, counts.ramps, counts.shares
    check_size(stretch, sum(ramp.enters for ramp in ramps))
    layout, plan = lay_out(stretch, ramps, notes), plan_episodes(stretch, notes)

    def part(ramp: Ramp) -> OnRamp | OffRamp:
        position = layout.positions[ramp.name]
        if ramp.enters:
            return on_ramp(ramp, position, plan.series(np.nan_to_num(ramp.flow)))
        return OffRamp(position, shares[ramp.name])

    scenario = assemble(
        stretch,
        plan,
        np.minimum(stretch.density / stretch.lanes, flux.u_max)[:, [0, -1]],
        [part(ramp) for ramp in ramps],
        notes,
        flux=flux,
        cells=layout.cells,
        lanes=layout.lanes,
        demand=plan.series(stretch.flow[:, 0]),
    )
    if (slow := counts.congested[:, 0]).any():
        notes.warn(
            f"The first station is congested in {slow.sum():,} of {len(slow):,} intervals. It then "
            "counts who got in, not who wanted to, and the queue before it is not in the demand."
        )
    bound = bound_of(scenario, notes)
    described = [
        {
            "station": ramp.name,
            "kind": ramp.kind,
            "position": round(layout.positions[ramp.name], 9),
            "mean_flow": float(np.nanmean(ramp.flow)),
            "share": shares.get(ramp.name),
        }
        for ramp in ramps
    ]
    file = road_file(scenario, bound, stretch, plan, [f"station {ramp.name}" for ramp in ramps])
    file = replace(file, remarks={**file.remarks, "episodes": _NO_DROP})
    return Corridor(file, bound, layout.station_cells, described, counts.balance)


def check_size(stretch: Stretch, ramps: int) -> None:
    if len(stretch.slots) * (3 + ramps) > _MOST_VALUES:
        raise ValueError(
            f"the corridor's {len(stretch.slots):,} intervals at the ends and {ramps} on-ramps "
            f"make over {_MOST_VALUES:,} values, too many for a scenario file. Give fewer days."
        )


def on_ramp(ramp: Ramp, position: float, flow: Schedule) -> OnRamp:
    """Only one that the list of stations names gets a meter."""
    capacity = max(_RAMP_CAPACITY * ramp.lanes, math.ceil(max(flow.values)))
    return OnRamp(position, flow, ramp.listed, capacity, _RAMP_STORAGE * ramp.lanes)


def assemble(
    stretch: Stretch,
    plan: Timetable,
    ends: Floats,
    ramps: list[OnRamp | OffRamp],
    notes: Notes,
    **road: Any,
) -> Scenario:
    """`ends` has the densities at both, and `road` the other keywords that a caller decides."""
    metered = any(isinstance(ramp, OnRamp) and ramp.metered for ramp in ramps)
    if not metered:
        notes.warn(
            "No on-ramp was counted, so the inlet is metered instead. A list of stations with a "
            "`kind` column tells ramps from the mainline."
        )
    if stretch.unshared:
        notes.warn(
            f"{stretch.unshared:,} intervals are not in the corridor, since an end station has no "
            "sample then. To keep them, end it at stations that have."
        )
    return Scenario(
        **road,
        domain=(0.0, stretch.length),
        sections=min(road["cells"], 25),
        units=Units("km", "h"),
        ramps=ramps,
        initial="ends",
        upstream=plan.series(ends[:, 0]),
        downstream=plan.series(ends[:, 1]),
        control_interval=plan.control / HOUR,
        horizon=plan.duration / HOUR,
        starts=(plan.starts / HOUR).tolist(),
        preview=PREVIEW,
        objective="time_spent",
        side=None if metered else "left",
    )


def road_file(
    scenario: Scenario, bound: float, stretch: Stretch, plan: Timetable, labels: list[str]
) -> RoadFile:
    """`labels` stand beside the ramps."""
    scenario = scenario.override(u_bar=bound * math.sqrt(scenario.lane_length))
    stamps = [
        times.describe(stretch.origin + s * stretch.interval, stretch.clock) for s in stretch.slots
    ]
    comments: dict[str, Any] = {
        "ramps.capacity": "veh/h; assumed, not measured",
        "ramps.storage": "vehicles; assumed, not measured",
        "ends.series": stamps,
        **{f"ramps[{index}]": label for index, label in enumerate(labels)},
    }
    spans = []
    for key, held_out in (("episodes.training_s", False), ("episodes.held_out_s", True)):
        part = plan.part(held_out)
        comments[key] = [f"{stamps[p.start]} to {stamps[p.stop - 1]}" for p in part]
        spans.append(plan.spans[np.equal(plan.held_out, held_out)])
    stated = periods(plan.stride, *spans) | dict.fromkeys(("u_star", "alpha", "beta"))
    return RoadFile(scenario, {"": [stretch.course], **_REMARKS}, comments, stated, DIGITS)


def bound_of(scenario: Scenario, notes: Notes) -> float:
    needed, critical = choose_bound(scenario), scenario.flux.critical_density
    if needed > critical:
        notes.warn(
            f"The shield's bound is {needed:.1f} veh/km per lane, above the critical density of "
            f"{critical:.1f}: in the worst of the measured traffic, even shut meters cannot keep "
            "the road much emptier."
        )
    return needed
