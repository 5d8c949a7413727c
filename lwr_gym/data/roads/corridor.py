"""A corridor's scenario file, from a design and the timetable of its days."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.roads.plain import DIGITS, Starts, periods
from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.data.roads.stretch import MeasuredStretch
from lwr_gym.data.roads.timetable import PREVIEW, Timetable
from lwr_gym.flux import Flux
from lwr_gym.notes import Notes
from lwr_gym.roads.bound import with_bound
from lwr_gym.roads.bound_choice import choose_bound
from lwr_gym.scenario import Bottleneck, OffRamp, OnRamp, Scenario, Schedule, Units
from lwr_gym.scenario.corridor import DefaultName
from lwr_gym.stored.road_writer import RoadFile
from lwr_gym.tables.units import HOUR

# Detectors measure neither. Both are for one lane of a ramp.
_RAMP_CAPACITY, _RAMP_STORAGE = 1800.0, 60.0
_MOST_VALUES = 1_000_000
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
    starts: Starts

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


class PlacedRamp(NamedTuple):
    ramp: Ramp
    position: float
    signal: Schedule | float  # an on-ramp's flow, or an off-ramp's share
    figures: dict[str, Any]  # for the summary
    label: str  # beside it in the file


class Design(NamedTuple):
    """What the counts alone, or a fit of the replay, decide about a corridor."""

    flux: Flux  # of one lane
    cells: int
    lanes: Sequence[tuple[float, float]]
    station_cells: list[int]
    ramps: list[PlacedRamp]
    demand: Floats
    ends: Floats  # the densities at both
    balance: list[dict[str, Any]]
    bottlenecks: Sequence[Bottleneck] = ()
    remarks: Mapping[str, list[str]] = {}  # by their place in the file
    comments: Mapping[str, str] = {}


def build_corridor(
    stretch: MeasuredStretch, plan: Timetable, design: Design, notes: Notes
) -> Corridor:
    scenario = _scenario(stretch, plan, design, notes)
    bound, shield, reason, passed = choose_bound(scenario)
    if not passed or shield == "forecast":
        text = f"The bound of the {shield} shield is an RMS density of {bound:g} veh/km per lane"
        notes.add("assumed", f"{text} ({reason}).")
    scenario = with_bound(scenario, bound, default_shield=shield)
    described = [
        {"station": ramp.name, "kind": ramp.kind, "position": round(position, 9), **figures}
        for ramp, position, _, figures, _ in design.ramps
    ]
    file = _file(scenario, stretch, plan, design, reason)
    training, held_out = len(plan.starts(False)), len(plan.starts(True))
    starts = {"training": (training, training), "held_out": (held_out, held_out)}
    return Corridor(file, bound, design.station_cells, described, design.balance, starts)


def check_size(stretch: MeasuredStretch, ramps: list[Ramp]) -> None:
    entering = sum(ramp.enters for ramp in ramps)
    if len(stretch.slots) * (3 + entering) > _MOST_VALUES:
        raise ValueError(
            f"the corridor's {len(stretch.slots):,} intervals at the ends and {entering} on-ramps "
            f"make over {_MOST_VALUES:,} values, too many for a scenario file. Give fewer days."
        )


def _part(placed: PlacedRamp) -> OnRamp | OffRamp:
    """Only an on-ramp that the list of stations names gets a meter."""
    ramp, position, signal = placed[:3]
    name = DefaultName(ramp.name)
    if not ramp.enters:
        return OffRamp(position, signal, name=name)
    assert isinstance(signal, Schedule)
    capacity = max(_RAMP_CAPACITY * ramp.lanes, math.ceil(max(signal.values)))
    return OnRamp(position, signal, ramp.listed, capacity, _RAMP_STORAGE * ramp.lanes, name=name)


def _scenario(stretch: MeasuredStretch, plan: Timetable, design: Design, notes: Notes) -> Scenario:
    ramps = list(map(_part, design.ramps))
    metered = any(isinstance(ramp, OnRamp) and ramp.metered for ramp in ramps)
    if not metered:
        notes.add(
            "assumed",
            "No on-ramp was counted, so the inlet is metered instead. A list of stations with a "
            "`kind` column tells ramps from the mainline.",
        )
    if stretch.unshared:
        notes.add(
            "left_out",
            f"{stretch.unshared:,} intervals are not in the corridor, since an end station has no "
            "sample then. To keep them, end it at stations that have.",
        )
    return Scenario(
        flux=design.flux,
        cells=design.cells,
        lanes=design.lanes,
        bottlenecks=design.bottlenecks,
        demand=plan.series(design.demand),
        domain=(0.0, stretch.length),
        sections=min(design.cells, 25),
        units=Units("km", "h"),
        clock=stretch.clock_for(plan.times),
        mileposts=[stretch.milepost],
        ramps=ramps,
        initial="ends",
        upstream=plan.series(design.ends[:, 0]),
        downstream=plan.series(design.ends[:, 1]),
        control_interval=plan.control / HOUR,
        horizon=plan.duration / HOUR,
        starts=[start / HOUR for start in plan.starts(False)],
        preview=PREVIEW,
        objective="time_spent",
        side=None if metered else "left",
    )


def _file(
    scenario: Scenario, stretch: MeasuredStretch, plan: Timetable, design: Design, reason: str
) -> RoadFile:
    stamps = stretch.stamps
    comments: dict[str, Any] = {
        "control.bound_density": f"the highest safe RMS density: {reason}",
        "ramps.capacity": "veh/h; assumed, not measured",
        "ramps.storage": "vehicles; assumed, not measured",
        "ends.series": stamps,
        **{f"ramps[{index}]": ramp.label for index, ramp in enumerate(design.ramps)},
        **design.comments,
    }
    spans = []
    for key, held_out in (("episodes.training_s", False), ("episodes.held_out_s", True)):
        part = plan.part(held_out)
        comments[key] = [f"{stamps[p.start]} to {stamps[p.stop - 1]}" for p in part]
        spans.append(plan.spans[np.equal(plan.held_out, held_out)])
    stated = periods(plan.stride, *spans) | dict.fromkeys(("u_star", "alpha", "beta"))
    remarks = {"": [stretch.course], **_REMARKS}
    remarks |= {place: remarks.get(place, []) + more for place, more in design.remarks.items()}
    return RoadFile(scenario, remarks, comments, stated, DIGITS)
