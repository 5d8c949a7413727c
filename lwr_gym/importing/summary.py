"""An import's figures, and the sentences that follow from them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lwr_gym.importing.builder import ScenarioBuilder
from lwr_gym.importing.edges import Edge
from lwr_gym.importing.lanes import report_lanes
from lwr_gym.importing.motorway import Journey, Motorway
from lwr_gym.importing.report import Report, some
from lwr_gym.importing.vehicles import KMH
from lwr_gym.scenario import Scenario
from lwr_gym.tables.units import HOUR
from lwr_gym.text import counted

_NOTABLE_ERROR = 0.05  # of the routes' length
_NOTABLE_TIME = 0.025  # of the time on the empty road


def summarise(
    scenario: Scenario,
    unfitted: Scenario,
    builder: ScenarioBuilder,
    exits: set[Edge],
    capacity_given: bool,
    report: Report,
) -> dict[str, Any]:
    figures = _figures(scenario, unfitted, builder)
    _road(scenario, report)
    if not report.fit:
        _capacity(builder.motorway, capacity_given, report)
    _traffic(figures, builder, report)
    fleets, types = builder.motorway.fleets, builder.motorway.fleet.types
    report_lanes(fleets, {kind.vehicle_class for kind in types}, report)
    _ramps(builder, exits, report)
    return figures


def _km(edges: Iterable[Edge]) -> float:
    return sum(edge.length for edge in edges) / 1000


def _figures(scenario: Scenario, unfitted: Scenario, builder: ScenarioBuilder) -> dict[str, float]:
    motorway, cells = builder.motorway, builder.grid.journeys

    def mean(values: Iterable[float]) -> float:
        return float(
            sum(x * motorway.counts[j] for j, x in zip(cells, values, strict=True)) / total
        )

    total = sum(motorway.counts[journey] for journey in cells)
    hours = np.array([scenario.dx / unfitted.top_speed(cell) for cell in range(scenario.cells)])
    theirs = {e: _km([e]) / (KMH * fleet.exact_speed(e)) for e, fleet in motorway.fleets.items()}
    return {
        "links": len(scenario.links),
        "cells": scenario.cells,
        "cell_length": builder.grid.dx / 1000,
        "meters": len(scenario.controls),
        "free_flow_speed": float(scenario.flux.derivative(0.0)),
        "capacity": scenario.flux.capacity,
        "jam_density": scenario.flux.u_max,
        "vehicles": float(motorway.vehicles),
        "entries": float(total),
        "route_length": mean(len(own) * scenario.dx for own in cells.values()),
        "sumo_route_length": mean(_km(journey.route) for journey in cells),
        "route_error": mean(abs(len(own) * scenario.dx - _km(j.route)) for j, own in cells.items()),
        "ramp_length": mean(_km(journey.on_ramp + journey.off_ramp) for journey in cells),
        "free_flow_time": total * mean(hours[own].sum() for own in cells.values()),
        "sumo_free_flow_time": total * mean(sum(theirs[e] for e in j.route) for j in cells),
    }


def _road(scenario: Scenario, report: Report) -> None:
    kinds, flux = [node.kind for node in scenario.network.nodes.values()], scenario.flux
    parts = {kind: kinds.count(kind) for kind in ("source", "fork", "merge", "exit")}
    parts |= {"metered on-ramp": len(scenario.meters), "off-ramp": len(scenario.off_ramps)}
    report.road.append(
        f"{scenario.length:,.4g} km in {scenario.cells:,} cells of {scenario.dx:.4g} km, with "
        f"{', '.join(counted(n, name) for name, n in parts.items() if n) or 'no node'}. A lane has "
        f"{flux.derivative(0.0):.0f} km/h, {flux.capacity:,.0f} veh/h and a jam density of "
        f"{flux.u_max:.0f} veh/km."
    )
    if slower := [link.speed_limit for link in scenario.links if link.speed_limit]:
        report.road.append(
            f"Slower: {counted(len(slower), 'link')}, down to {min(slower):.0f} km/h."
        )


def _capacity(motorway: Motorway, given: bool, report: Report) -> None:
    told = "The capacity does not drop in a jam."
    if not given:
        told = (
            "The capacity follows from the vehicles' headway, and does not drop in a jam. Changing "
            "lanes costs SUMO more: --fit measures the capacity, and --capacity sets it."
        )
    report.assumed.insert(0, told)
    if not given and (models := {k.model for k in motorway.fleet.types if not k.headway_is_known}):
        report.notes.add(
            "assumed",
            f"The capacity takes tau for the headway, which it need not be in the car-following "
            f"model {some(models)}. --fit measures the capacity, and --capacity sets it.",
        )


def _traffic(figures: Mapping[str, float], builder: ScenarioBuilder, report: Report) -> None:
    first, last = builder.traffic.times[[0, -1]]
    ours, theirs = figures["route_length"], figures["sumo_route_length"]
    report.traffic.insert(
        0,
        f"{counted(figures['vehicles'], 'vehicle')} in {(last - first) / HOUR:.3g} h from second "
        f"{first:,.0f}, by intervals of {builder.traffic.interval / 60:g} min. The mean route on "
        f"the links is {ours:.2f} km, and {theirs:.2f} km in SUMO.",
    )
    if (again := figures["entries"] - figures["vehicles"]) >= 0.5:
        report.traffic.insert(1, f"They come back onto it {counted(again, 'time')}.")
    if figures["ramp_length"]:
        share = figures["ramp_length"] / (figures["ramp_length"] + theirs)
        report.left_out.append(f"Driving along the ramps, {share:.1%} of the distance.")
    if (error := figures["route_error"] / theirs) > _NOTABLE_ERROR:
        report.notes.add(
            "moved",
            f"Whole cells change a route's length by {error:.0%} on average. Lower --cell-length.",
        )
    if (
        abs(excess := figures["free_flow_time"] / figures["sumo_free_flow_time"] - 1)
        > _NOTABLE_TIME
    ):
        report.notes.add(
            "moved",
            f"Rounding lengths to cells, and speeds to one for each link, changes the time on the "
            f"empty road by {excess:+.1%}.",
        )


def _ramps(builder: ScenarioBuilder, exits: set[Edge], report: Report) -> None:
    def vehicles(journeys: Iterable[Journey]) -> float:
        return sum(builder.motorway.counts[journey] for journey in journeys)

    begin = {c: [j for j in builder.entering[c] if not j.on_ramp] for c in builder.on_ramps}
    end = {c: [j for j in builder.leaving[c] if not j.off_ramp] for c in builder.off_ramps}
    if places := sum(map(bool, begin.values())):
        metered = [c for c, own in begin.items() if 0 < len(own) < len(builder.entering[c])]
        report.assumed.append(
            f"{counted(sum(map(vehicles, begin.values())), 'trip')} that begin on the motorway "
            f"enter by {counted(places, 'on-ramp')}"
            + (f", {len(metered):,} of them metered." if metered else " without a meter.")
        )
    if places := sum(map(bool, end.values())):
        report.assumed.append(
            f"{counted(sum(map(vehicles, end.values())), 'trip')} that end on it leave by "
            f"{counted(places, 'off-ramp')}."
        )
    for kind, groups in builder.ramp_edges().items():
        if pooled := [edge.name for edges in groups if len(edges) > 1 for edge in edges]:
            report.joined.append(f"The {kind}-ramps that meet at one cell: {some(pooled)}.")
    if exits:
        report.assumed.append(
            f"Exits with more traffic than their lanes carry stay links: "
            f"{some([edge.name for edge in exits])}."
        )
