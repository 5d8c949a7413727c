"""A scenario as SUMO takes it: the files of its network and its drivers, in metres and seconds."""

from typing import Any
from xml.etree import ElementTree

from lwr_gym import limits
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import Drivers, drivers_for, scaled_car
from lwr_gym.sumo.graph import Graph

_SHORTEST_STEP = 50  # ms
# What a car of SUMO's can be scaled to, and still follow the flux.
_PLAUSIBLE = {"limit": (5, 70, "m/s"), "spacing": (3, 30, "m"), "headway": (0.3, 5, "s")}
_APART = 10_000  # m, between nodes in the drawing


def describe(scenario: Scenario) -> dict[str, Any]:
    """All that `simulation.Simulation` needs, as plain JSON."""
    metres, seconds = si_units(scenario.units)
    drivers = drivers_for(scenario)
    _check(scaled_car(scenario))
    step, steps = steps_of(scenario.control_interval * seconds, drivers.longest_step)
    _check_step(drivers, step)
    lanes = drivers.lanes * round(scenario.cell_lanes.max())
    cars = drivers.lanes * scenario.lane_length * metres / drivers.spacing
    _check_size(scenario, lanes, cars, steps)
    graph = Graph(scenario)
    return {
        "files": _files(graph, drivers),
        "edges": {name: edge._asdict() for name, edge in graph.edges.items()},
        "connections": graph.connections,
        "forks": [(fork.edge, fork.branch, fork.rest) for fork in graph.forks.values()],
        "gates": [*(link.edges[0].name for link in graph.sources), *graph.on_ramps],
        "meters": [[e.name for e in graph.links[k.name].edges] for k in scenario.metered_links],
        "cells": scenario.cells,
        "cell_length": scenario.dx * metres,
        "step": step,
        "steps": steps,
        "moves": cars * steps,  # of a car in a control step, if the road is jammed
        "lanes": lanes,
        "limit": drivers.limit,
        "headway": drivers.headway,
    }


def _check(drivers: Drivers) -> None:
    for name, (low, high, unit) in _PLAUSIBLE.items():
        if not low <= (value := getattr(drivers, name)) <= high:
            raise ValueError(
                f"plant='sumo' cannot take this flux: its drivers would need a {name} of "
                f"{value:.3g} {unit}, outside {low} to {high} {unit}. Check flux against units."
            )


def _check_step(drivers: Drivers, step: float) -> None:
    for name in ("tau", "actionStepLength", "sigmaStep"):
        if (value := drivers.vtype.get(name, step)) < step:
            raise ValueError(
                f"the {name} of drivers, {value:g} s, is shorter than SUMO's step of {step:g} s. "
                f"Raise it, or give drivers step={value:g}."
            )
    if drivers.vtype.get("actionStepLength", 0) > drivers.headway:
        raise ValueError(
            f"the actionStepLength of drivers is longer than their tau of {drivers.headway:.3g} s, "
            "so that cars would collide. Shorten it, or raise tau."
        )


def _check_size(scenario: Scenario, lanes: int, cars: float, steps: int) -> None:
    if lanes > limits.MAX_SUMO_LANES:
        cause = "" if scenario.lanes else ", which the capacity of this flux needs"
        raise ValueError(
            f"plant='sumo' cannot take {lanes:,} lanes{cause}: the limit is "
            f"{limits.MAX_SUMO_LANES}. Use fewer, or plant='lwr'."
        )
    if cars > limits.MAX_SUMO_CARS:
        raise ValueError(
            f"plant='sumo' cannot take this domain and these lanes: they hold {cars:,.0f} cars, "
            f"above the limit of {limits.MAX_SUMO_CARS:,}. Check domain against units."
        )
    limits.check_work(
        cars * steps,
        "with plant='sumo', domain, lanes and control_interval",
        "on cars in each step",
        limits.MAX_SUMO_MOVES,
    )


def steps_of(interval: float, longest: float) -> tuple[float, int]:
    """SUMO's step in seconds, and how many make a control step. Its clock counts milliseconds."""
    whole = round(interval * 1000)
    for step in range(int(longest * 1000 + 1e-6), _SHORTEST_STEP - 1, -1):
        if whole and whole % step == 0 and abs(whole - interval * 1000) < 1e-6 * whole:
            return step / 1000, whole // step
    raise ValueError(
        f"plant='sumo' cannot divide a control_interval of {interval:.10g} s into steps of whole "
        "milliseconds. Use a multiple of 0.1 s."
    )


def _files(graph: Graph, drivers: Drivers) -> dict[str, str]:
    """The drawing is no map, since lengths are given. It tells netconvert which lanes cross.

    So nodes stand in a row, every edge leaves and arrives heading along it, and one that joins
    or leaves on the right comes from there or goes there.
    """
    ends = dict.fromkeys(node for edge in graph.edges.values() for node in (edge.start, edge.end))
    x = {node: index * _APART for index, node in enumerate(ends)}
    kinds = dict.fromkeys(x, "unregulated") | dict.fromkeys(graph.zippers, "zipper")
    nodes = [("node", {"id": at, "x": at, "y": 0, "type": kinds[node]}) for node, at in x.items()]
    edges, bend = [], _APART // 5
    for edge in graph.edges.values():
        start, end = x[edge.start], x[edge.end]
        leaves = -bend // 2 if edge.name in graph.leaving_right else 0
        joins = -bend // 2 if edge.name in graph.joining_right else 0
        shape = f"{start},0 {start + bend},{leaves} {end - bend},{joins} {end},0"
        road = {"length": edge.length, "numLanes": edge.lanes, "speed": drivers.limit}
        edges.append(("edge", {"id": edge.name, "from": start, "to": end, "shape": shape} | road))
    keys = ("from", "fromLane", "to", "toLane")
    links = [("connection", dict(zip(keys, each, strict=True))) for each in graph.connections]
    return {
        "nodes": _xml("nodes", nodes),
        "edges": _xml("edges", edges),
        "connections": _xml("connections", links),
        "drivers": _xml("additional", [("vType", {"id": "car"} | drivers.vtype)]),
    }


def _xml(root: str, children: list[Any]) -> str:
    tree = ElementTree.Element(root)
    for tag, attributes in children:
        ElementTree.SubElement(tree, tag, {key: str(value) for key, value in attributes.items()})
    return ElementTree.tostring(tree, encoding="unicode")
