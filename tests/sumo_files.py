"""SUMO's files, written by hand, and what an import makes of them."""

from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import gymnasium as gym
import numpy as np


class Edge(NamedTuple):
    start: str
    end: str
    length: float
    lanes: int = 3
    speed: float = 25.0
    type: str = ""
    first_lane: str = ""  # further attributes


def network(edges, places=None, connections=None):
    """Each edge leads to all that leave its end, from all lanes to all, unless `connections` has
    the pairs of lanes for the two. Nodes lie in a row, unless they have `places`."""
    nodes = dict.fromkeys(node for edge in edges.values() for node in edge[:2])
    places = {node: (1000 * i, 0) for i, node in enumerate(nodes)} | (places or {})
    lines = ['<net version="1.20">']
    for name, edge in edges.items():
        ends = f"from={quoteattr(edge.start)} to={quoteattr(edge.end)}"
        kind = f' type="{edge.type}"' * bool(edge.type)
        lines.append(f'<edge id={quoteattr(name)} {ends} priority="1"{kind}>')
        shape = " ".join(",".join(map(str, places[node])) for node in edge[:2])
        for i in range(edge.lanes):
            lane = f'id={quoteattr(f"{name}_{i}")} index="{i}" shape="{shape}"'
            lane += f' speed="{edge.speed}" length="{edge.length}"'
            lines.append(f"<lane {lane} {edge.first_lane * (i == 0)}/>")
        lines.append("</edge>")
    for node in nodes:
        place = 'x="{}" y="{}" incLanes="" intLanes=""'.format(*places[node])
        lines.append(f'<junction id={quoteattr(node)} type="unregulated" {place}/>')
    for one, a in edges.items():
        for other, b in edges.items():
            if a.end == b.start:
                ends = f"from={quoteattr(one)} to={quoteattr(other)}"
                every = product(range(a.lanes), range(b.lanes))
                for pair in (connections or {}).get((one, other), every):
                    lanes = 'fromLane="{}" toLane="{}"'.format(*pair)
                    lines.append(f'<connection {ends} {lanes} dir="s" state="M"/>')
    return "\n".join([*lines, "</net>"])


def with_light(net, states, one="a", other="b"):
    phases = "".join(f'<phase duration="9" state="{state}"/>' for state in states)
    program = f'<tlLogic id="L" type="static" programID="0" offset="0">{phases}</tlLogic>'
    turn, net = f'from="{one}" to="{other}"', net.replace("<connection", program + "<connection", 1)
    return net.replace(turn, f'{turn} tl="L" linkIndex="0"')


def flow(route, per_hour=600, begin=0, end=1800, more=""):
    name = quoteattr(f"{route} {begin} {more}")
    times = f'begin="{begin}" end="{end}" vehsPerHour="{per_hour}"'
    return f"<flow id={name} {times} {more}><route edges={quoteattr(route)}/></flow>"


def routes(*elements):
    return "\n".join(["<routes>", *elements, "</routes>"])


def write(folder, net, *elements):
    paths = Path(folder, "a.net.xml"), Path(folder, "a.rou.xml")
    paths[0].write_text(net if isinstance(net, str) else network(net), encoding="utf-8")
    paths[1].write_text(routes(*elements), encoding="utf-8")
    return paths


def said(result):
    return " ".join(str(result).split())


def play(road):
    """With open meters: the vehicles that enter, their hours, and those that pass each cell."""
    env = gym.make("LWR/Road-v0", scenario=road, horizon=road.horizon + 0.25).unwrapped
    env.reset(seed=0)
    entered, hours, passed = 0.0, 0.0, np.zeros(road.cells)
    speeds = np.array([road.top_speed(cell) for cell in range(road.cells)])
    for _ in range(env.scenario.steps):
        info = env.step(np.ones(len(road.controls), np.float32))[4]
        entered += (info["inflow"] + info["ramp_inflow"]) * road.control_interval
        hours += info["vehicles"] * road.control_interval
        passed += env.density * road.cell_lanes * speeds * road.control_interval
    return entered, hours, passed


# A road with an on-ramp and an exit.
ROAD = {
    "a": Edge("w", "x", 2000),
    "b": Edge("x", "y", 3000),
    "c": Edge("y", "e", 1000),
    "on": Edge("s", "x", 300, 1),
    "off": Edge("y", "t", 300, 1),
}
TRAFFIC = flow("a b c", 2400), flow("a b off", 600), flow("on b c", 300)
