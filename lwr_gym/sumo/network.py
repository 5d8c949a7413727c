"""A scenario as SUMO takes it: the files of its network and its drivers, in metres and seconds."""

from itertools import pairwise
from typing import Any
from xml.etree import ElementTree

from lwr_gym import limits
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import si_units
from lwr_gym.sumo.drivers import Drivers, drivers_for

# Beyond the road's end, where a speed limit stands in for the downstream density.
EXIT_LENGTH = 100.0
RAMP_LENGTH = 100.0
_LONGEST_STEP, _SHORTEST_STEP = 500, 50  # ms
_CAR_SHARE = 2 / 3  # of the spacing; the rest is the gap
# What a car of SUMO's can be scaled to, and still follow the flux.
_PLAUSIBLE = {"limit": (5, 70, "m/s"), "spacing": (3, 30, "m"), "headway": (0.3, 5, "s")}


def describe(scenario: Scenario) -> dict[str, Any]:
    """All that `simulation.Simulation` needs, as plain JSON."""
    metres, seconds = si_units(scenario.units)
    drivers = drivers_for(scenario.flux, metres, seconds, per_lane=bool(scenario.lanes))
    _check(drivers)
    lanes = drivers.lanes * int(scenario.cell_lanes[0])
    step, steps = _steps(scenario.control_interval * seconds, drivers.headway)
    moves = _check_size(scenario, lanes, scenario.length * metres / drivers.spacing, steps)
    # A ramp feeds its cell, so it joins at that cell's upstream face.
    merges = [cell * scenario.dx * metres for cell in scenario.ramp_cells]
    nodes = sorted({0.0, *merges, scenario.length * metres})
    return {
        "files": _files(nodes, merges, lanes, drivers),
        "nodes": nodes,
        "merges": [nodes.index(merge) for merge in merges],
        "step": step,
        "steps": steps,
        "moves": moves,
        **drivers._replace(lanes=lanes)._asdict(),
    }


def _check(drivers: Drivers) -> None:
    for name, (low, high, unit) in _PLAUSIBLE.items():
        if not low <= (value := getattr(drivers, name)) <= high:
            raise ValueError(
                f"plant='sumo' cannot take this flux: its drivers would need a {name} of "
                f"{value:.3g} {unit}, outside {low} to {high} {unit}. Check flux against units."
            )


def _check_size(scenario: Scenario, lanes: int, cars_per_lane: float, steps: int) -> float:
    """Returns how often a car is moved in a control step, if the road is jammed."""
    if lanes > limits.MAX_SUMO_LANES:
        cause = "" if scenario.lanes else ", which the capacity of this flux needs"
        raise ValueError(
            f"plant='sumo' cannot take {lanes:,} lanes{cause}: the limit is "
            f"{limits.MAX_SUMO_LANES}. Use fewer, or plant='lwr'."
        )
    cars = lanes * cars_per_lane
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
    return cars * steps


def _steps(interval: float, headway: float) -> tuple[float, int]:
    """SUMO's step in seconds, and how many make a control step. Its clock counts milliseconds."""
    whole = round(interval * 1000)
    # Cars collide unless the step is shorter than their headway.
    for step in range(min(_LONGEST_STEP, int(headway * 600)), _SHORTEST_STEP - 1, -1):
        if whole and whole % step == 0 and abs(whole - interval * 1000) < 1e-6 * whole:
            return step / 1000, whole // step
    raise ValueError(
        f"plant='sumo' cannot divide a control_interval of {interval:.10g} s into steps of whole "
        "milliseconds. Use a multiple of 0.1 s."
    )


def _files(nodes: list[float], merges: list[float], lanes: int, drivers: Drivers) -> dict[str, str]:
    """Edge i runs from node i, and the last is the exit. Ramp r joins at `merges[r]`."""
    points = [*nodes, nodes[-1] + EXIT_LENGTH]
    road: dict[str, Any] = {"speed": drivers.limit}
    junctions: list[Any] = [
        ("node", {"id": i, "x": x, "y": 0, "type": "zipper" if x in merges else "priority"})
        for i, x in enumerate(points)
    ]
    edges = [
        ("edge", road | {"id": i, "from": i, "to": i + 1, "length": b - a, "numLanes": lanes})
        for i, (a, b) in enumerate(pairwise(points))
    ]
    links: list[Any] = [
        ("connection", {"from": i, "to": i + 1, "fromLane": lane, "toLane": lane})
        for i in range(len(nodes) - 1)
        for lane in range(lanes)
    ]
    onward = [" ".join(map(str, range(i, len(nodes)))) for i in range(len(nodes))]
    routes = [("route", {"id": i, "edges": route}) for i, route in enumerate(onward)]
    for index, x in enumerate(merges):
        ramp, node = f"ramp{index}", nodes.index(x)
        junctions.append(("node", {"id": ramp, "x": x - RAMP_LENGTH, "y": -20 - 4 * lanes}))
        edges.append(("edge", road | {"id": ramp, "from": ramp, "to": node, "length": RAMP_LENGTH}))
        links.append(("connection", {"from": ramp, "to": node, "fromLane": 0, "toLane": 0}))
        routes.append(("route", {"id": ramp, "edges": f"{ramp} {onward[node]}"}))
    length = drivers.spacing * _CAR_SHARE
    car = {
        "id": "car",
        "length": length,
        "minGap": drivers.spacing - length,
        "tau": drivers.headway,
        "maxSpeed": 2 * drivers.limit,
    }
    return {
        "nodes": _xml("nodes", junctions),
        "edges": _xml("edges", edges),
        "connections": _xml("connections", links),
        "drivers": _xml("additional", [("vType", car), *routes]),
    }


def _xml(root: str, children: list[Any]) -> str:
    tree = ElementTree.Element(root)
    for tag, attributes in children:
        ElementTree.SubElement(tree, tag, {key: str(value) for key, value in attributes.items()})
    return ElementTree.tostring(tree, encoding="unicode")
