"""An invented OpenStreetMap extract, with the shapes that real ones have.

Two motorways cross in a cloverleaf at the origin, each with both carriageways. Diamonds with
traffic lights join them to streets. Bridges and changes of lanes cut the ways into short pieces.
"""

import math
import random
from itertools import pairwise

METRES_A_DEGREE = 111_320
SIDE = 15  # from a motorway's middle to its carriageways


class Extract:
    def __init__(self):
        self.nodes, self.ways, self.lights = {}, [], set()

    def node(self, point):
        return self.nodes.setdefault((round(point.real), round(point.imag)), len(self.nodes) + 1)

    def way(self, points, highway, **tags):
        self.ways.append(([self.node(point) for point in points], {"highway": highway, **tags}))

    def slip_road(self, points, speed, lanes=1):
        self.way(points, "motorway_link", oneway="yes", lanes=lanes, maxspeed=speed)

    def xml(self):
        lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6">']
        for (x, y), name in self.nodes.items():
            light = '<tag k="highway" v="traffic_signals"/>' * (name in self.lights)
            place = f'lat="{y / METRES_A_DEGREE + 1:.7f}" lon="{x / METRES_A_DEGREE + 3:.7f}"'
            lines.append(f'<node id="{name}" {place}>{light}</node>')
        for name, (nodes, tags) in enumerate(self.ways, start=1000):
            inner = [f'<nd ref="{node}"/>' for node in nodes]
            inner += [f'<tag k="{key}" v="{value}"/>' for key, value in tags.items()]
            lines.append(f'<way id="{name}">{"".join(inner)}</way>')
        return "\n".join([*lines, "</osm>"])


def extract(reach=5000, diamonds=(-3000, 3000), cloverleaf=True, seed=0):
    """Each motorway runs from -reach to reach. Places are complex numbers, in metres."""
    rng, osm = random.Random(seed), Extract()
    for heading in (1, -1, 1j, -1j)[: 4 if cloverleaf else 2]:
        _carriageway(osm, heading, reach, diamonds, cloverleaf, rng)
    for axis in (1, 1j)[: 1 + cloverleaf]:
        for x in diamonds:
            points = [axis * complex(x, y) for y in (-600, -120, 120, 600)]
            osm.way(points, "primary", lanes=4, maxspeed=50)
            osm.lights |= {osm.node(point) for point in points[1:3]}
    return osm.xml()


def _carriageway(osm, heading, reach, diamonds, cloverleaf, rng):
    """Drawn for one that heads east, and turned. `diamonds` must be symmetric."""

    def turned(*points):
        return [heading * complex(*point) for point in points]

    cuts, added = {-reach, reach}, []
    for x in diamonds:
        osm.slip_road(turned((x - 400, -SIDE), (x - 250, -50), (x, -120)), 60)
        osm.slip_road(turned((x, -120), (x + 250, -50), (x + 400, -SIDE)), 60)
        cuts |= {x - 400, x + 400}
        if rng.random() < 0.6:  # mappers draw some acceleration lanes, and leave out others
            added.append((x + 400, x + 400 + rng.randrange(70, 260)))
    if cloverleaf:
        # To the right by the outer road, and to the left by the loop, after a weaving section.
        outer = (-600, -SIDE), (-400, -60), (-220, -220), (-60, -400), (-SIDE, -600)
        osm.slip_road(turned(*outer), 80)
        arc = (math.radians(degrees) for degrees in range(60, -180, -30))
        loop = [(90 + 65 * math.cos(angle), -90 + 65 * math.sin(angle)) for angle in arc]
        osm.slip_road(turned((90, -SIDE), *loop, (SIDE, -90)), 40)
        cuts |= {-600, -90, 90, 600}
        added += [(-90, 90), (600, 800)]
    cuts |= {end for _, end in added}
    for bridge in range(-reach + 350, reach - 350, 520):
        ends = {bridge, bridge + rng.randrange(20, 95)}
        if all(abs(end - cut) > 40 for end in ends for cut in cuts):
            cuts |= ends
    for begin, end in pairwise(sorted(cuts)):
        lanes = (3 if heading.real else 2) + any(low <= begin < high for low, high in added)
        speed = 100 if cloverleaf and abs(begin + end) < 2400 else 120
        way = turned((begin, -SIDE), (end, -SIDE))
        osm.way(way, "motorway", oneway="yes", lanes=lanes, maxspeed=speed)
