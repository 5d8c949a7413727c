"""Imported roads beside SUMO: I-24 and invented roads with their fits, and an invented
OpenStreetMap extract with a cloverleaf.

Each is the written file, played with open meters and no shield.

Needs the sumo and data extras, and as its argument a folder with I24_scenario.net.xml and
I24_scenario.rou.xml. docs/explanations/sumo.md names their source.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
from jammed_sumo import ROADS, traffic
from osm_roads import extract
from sumo_files import write

import lwr_gym
from benchmarks.publish import parser_of, publish, table
from lwr_gym.arrays import Floats
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.evaluation.cases import scaled_demands

PAGE = "explanations/sumo.md"
UNSEEN_SEED, MORE = 3, 1.1
PERIOD = 10  # s, between the rows of SUMO's summary
OPTIONS = {
    "none": [],
    "`--ramps.guess`": ["--ramps.guess"],
    "`--ramps.guess --geometry.remove`": ["--ramps.guess", "--geometry.remove"],
}


def play(result: Any, demand: float = 1.0, hours: int | None = None) -> Floats:
    """The time spent in each hour."""
    with tempfile.TemporaryDirectory() as folder:
        result.write_road(path := Path(folder, "road.toml"))
        road = make_scenario(path)
    road = road.override(**scaled_demands(road, demand), horizon=hours or road.horizon, shield=None)
    env, dt = gym.make("LWR/Road-v0", scenario=road), road.control_interval
    env.reset(seed=0)
    steps = np.arange(road.steps)
    infos = [env.step(np.ones(len(road.controls), np.float32))[4] for _ in steps]
    spent = np.bincount(steps // round(1 / dt), [info["vehicles"] * dt for info in infos])
    return spent.astype(float)


def sumo_alone(files: list[Path], step: float, demand: float, hours: int) -> Floats:
    """On the files as they are. It counts all who drive, on ramps too, or wait to be inserted."""
    from sumo import SUMO_HOME

    options = f"--step-length {step} --seed {UNSEEN_SEED} --scale {demand} --end {hours * 3600}"
    options += f" --summary-output summary.xml --summary-output.period {PERIOD}"
    with tempfile.TemporaryDirectory() as folder:
        net, routes = (path.absolute() for path in files)
        command: list[Any] = [f"{SUMO_HOME}/bin/sumo", "-n", net, "-r", routes, *options.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        rows = ElementTree.parse(Path(folder, "summary.xml")).iter("step")
        vehicles = [int(row.attrib["running"]) + int(row.attrib["waiting"]) for row in rows]
    spent: Floats = np.reshape(vehicles, (hours, -1)).mean(axis=1)
    return spent


def i24(folder: Path) -> None:
    files = [folder / f"I24_scenario.{kind}.xml" for kind in ("net", "rou")]
    fitted = lwr_gym.import_sumo(*files, fit=True, step_length=0.5)
    print(fitted, flush=True)
    roads, rows = {"imported": lwr_gym.import_sumo(*files), "with `--fit`": fitted}, []
    for name, demand in {"as given": 1.0, f"{MORE - 1:.0%} higher": MORE}.items():
        sumo = sumo_alone(files, 0.5, demand, 6)
        rows.append([name, "SUMO", *(f"{x:,.0f}" for x in (*sumo, sumo.sum())), "", ""])
        for label, result in roads.items():
            ours = play(result, demand, 6)
            figures = (f"{x:,.0f}" for x in (*ours, ours.sum()))
            rows.append(["", label, *figures, *errors(ours, sumo)])
    header = ["demand", "", "veh·h in hour 1", *"23456", "in all", "error", "in the worst hour"]
    found = "\n>\n".join(f"> {text}" for text in fitted.summary()["report"]["fit"][3:])
    publish(PAGE, "i24", f"{table(header, rows)}\n\nThe import says:\n\n{found}")


def errors(ours: Floats, sumo: Floats) -> list[str]:
    return [f"{ours.sum() / sumo.sum() - 1:+.1%}", f"{max(ours / sumo - 1, key=abs):+.0%}"]


def invented(_: Path) -> None:
    rows = []
    for name, (net, peaks, keywords) in ROADS.items():
        with tempfile.TemporaryDirectory() as folder:
            files = list(write(folder, net, *traffic(peaks, **keywords)))
            plain, fitted = (lwr_gym.import_sumo(*files, fit=fit) for fit in (False, True))
            print(name, fitted, sep="\n", flush=True)
            rows.append([name, f"{fitted.summary()['fit']['test_run']['time_error']:+.0%}"])
            for demand in (1.0, MORE):
                sumo = sumo_alone(files, 1.0, demand, 2).sum()
                ours = (play(result, demand, 2).sum() / sumo - 1 for result in (plain, fitted))
                rows[-1] += [f"{sumo:,.0f}", *(f"{error:+.0%}" for error in ours)]
    header = ["road", "the fit's own test", "SUMO, veh·h", "imported", "with `--fit`"]
    more = f"SUMO with {MORE - 1:.0%} more demand"
    publish(PAGE, "invented", table([*header, more, *header[3:]], rows))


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
            ours, theirs = lwr_gym.import_sumo(net, routes), hours_on_the_motorway(net, driven)
        told = ours.summary()
        rows.append(
            [
                name,
                told["report"]["joined"][0].rstrip("."),
                f"{told['cells']} of {told['cell_length']:g} km",
                f"{told['route_length']:.2f} and {told['sumo_route_length']:.2f}",
                f"{play(ours).sum():.1f} and {theirs:.1f}",
            ]
        )
    header = ["netconvert's options", "joined", "cells", "mean route, km: ours and SUMO's"]
    publish(PAGE, "osm", table([*header, "veh·h: ours and SUMO's"], rows))


if __name__ == "__main__":
    roads = {"i24": i24, "invented": invented, "osm": osm}
    parser = parser_of(__doc__, roads)
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    arguments = parser.parse_args()
    for road in arguments.only:
        roads[road](arguments.folder)
