"""SUMO's files, written by hand."""

from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr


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
        lines.append(f'<edge id={quoteattr(name)} {ends} priority="1" type="{edge.type}">')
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


# A road with an on-ramp and an exit.
ROAD = {
    "a": Edge("w", "x", 2000),
    "b": Edge("x", "y", 3000),
    "c": Edge("y", "e", 1000),
    "on": Edge("s", "x", 300, 1),
    "off": Edge("y", "t", 300, 1),
}
TRAFFIC = flow("a b c", 2400), flow("a b off", 600), flow("on b c", 300)
