"""Imported roads beside SUMO: I-24, and an invented OpenStreetMap extract with a cloverleaf.

Each is the written file, played with open meters and no shield.

Needs the sumo extra, and as its argument a folder with I24_scenario.net.xml and
I24_scenario.rou.xml. docs/explanations/sumo.md names their source.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
from osm_roads import extract

import lwr_gym
from benchmarks.publish import parser_of, publish, table
from lwr_gym.arrays import Floats

PAGE = "explanations/sumo.md"
# From one run of SUMO 1.28.0 with --step-length 0.5, which takes minutes. In veh·h, hour by hour.
I24_VEHICLES = 35_066
I24_ON_THE_ROAD = (100, 302, 608, 798, 581, 360)
I24_WAITING = (0, 115, 513, 335, 277, 2)
CAPACITIES = range(1500, 1671, 10)
OPTIONS = {
    "none": [],
    "`--ramps.guess`": ["--ramps.guess"],
    "`--ramps.guess --geometry.remove`": ["--ramps.guess", "--geometry.remove"],
}


class Played(NamedTuple):
    figures: dict[str, Any]
    vehicles: float
    hours: Floats  # spent in each hour


def play(files: list[Path], capacity: float | None = None) -> Played:
    result = lwr_gym.import_sumo(*files, capacity=capacity)
    with tempfile.TemporaryDirectory() as folder:
        result.write_road(road := Path(folder, "road.toml"))
        env = gym.make("LWR/Road-v0", scenario=road)
    env.reset(seed=0)
    steps, dt = np.arange(result.scenario.steps), result.scenario.control_interval
    infos = [env.step(np.ones(len(result.scenario.controls), np.float32))[4] for _ in steps]
    hours = np.bincount(steps // round(1 / dt), [info["vehicles"] * dt for info in infos])
    entered = sum(info["inflow"] + info["ramp_inflow"] for info in infos) * dt
    return Played(result.summary(), entered, hours.astype(float))


def i24(folder: Path) -> None:
    files = [folder / f"I24_scenario.{kind}.xml" for kind in ("net", "rou")]
    sumo = np.add(I24_ON_THE_ROAD, I24_WAITING)
    tried = (play(files, capacity) for capacity in CAPACITIES)
    default, fitted = play(files), min(tried, key=lambda p: np.sum((p.hours[:6] - sumo) ** 2))
    runs = {
        "SUMO": Played({}, I24_VEHICLES, sumo),
        f"imported, with the {default.figures['capacity']:,.0f} veh/h of the headway": default,
        f"with `--capacity {fitted.figures['capacity']:.0f}`, fitted to these hours": fitted,
    }
    rows = [
        [name, *(f"{x:,.0f}" for x in (run.vehicles, *run.hours[:6], run.hours[:6].sum()))]
        for name, run in runs.items()
    ]
    header = ["", "vehicles", "veh·h in hour 1", *"23456", "in all six"]
    publish(PAGE, "i24", table(header, rows))


def hours_on_the_motorway(net: Path, driven: Path) -> float:
    """SUMO's, on the carriageways and on the slip roads that touch no street."""
    edges = [e.attrib for e in ElementTree.parse(net).iter("edge") if "type" in e.attrib]
    streets = {e[end] for e in edges if "motorway" not in e["type"] for end in ("from", "to")}
    kept = {e["id"] for e in edges if not streets & {e["from"], e["to"]}}
    seconds = 0.0
    for vehicle in ElementTree.parse(driven).iter("vehicle"):
        route = vehicle[0].attrib
        spans = np.diff(np.array([vehicle.attrib["depart"], *route["exitTimes"].split()], float))
        seconds += spans[[name in kept for name in route["edges"].split()]].sum()
    return seconds / 3600


def osm(_: Path) -> None:
    from sumo import SUMO_HOME

    rows = []
    for name, options in OPTIONS.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "map.osm").write_text(extract(), encoding="utf-8")
            net, routes, driven = (Path(folder, f"{x}.xml") for x in ("net", "routes", "driven"))
            trips = "--fringe-factor max --lanes --speed-exponent 2 -e 900 --insertion-rate 6000"
            run = "--vehroute-output driven.xml --vehroute-output.exit-times"
            tools = [sys.executable, f"{SUMO_HOME}/tools/randomTrips.py"]
            commands: list[list[Any]] = [
                [f"{SUMO_HOME}/bin/netconvert", "--osm-files", "map.osm", "-o", net, *options],
                [*tools, "-n", net, "-r", routes, *trips.split()],
                [f"{SUMO_HOME}/bin/sumo", "-n", net, "-r", routes, *run.split()],
            ]
            for command in commands:
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
            ours, theirs = play([net, routes]), hours_on_the_motorway(net, driven)
        told = ours.figures
        rows.append(
            [
                name,
                told["report"]["joined"][0].rstrip("."),
                f"{told['cells']} of {told['cell_length']:g} km",
                f"{told['route_length']:.2f} and {told['sumo_route_length']:.2f}",
                f"{ours.hours.sum():.1f} and {theirs:.1f}",
            ]
        )
    header = ["netconvert's options", "joined", "cells", "mean route, km: ours and SUMO's"]
    publish(PAGE, "osm", table([*header, "veh·h: ours and SUMO's"], rows))


if __name__ == "__main__":
    roads = {"i24": i24, "osm": osm}
    parser = parser_of(__doc__, roads)
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    arguments = parser.parse_args()
    for road in arguments.only:
        roads[road](arguments.folder)
