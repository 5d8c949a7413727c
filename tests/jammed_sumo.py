"""Invented SUMO scenarios with a rush hour, each with another kind of bottleneck."""

from sumo_files import Edge, network

ROUGH = 'tau="1.15" sigma="0.9" accel="1.5" speedDev="0.05"'  # these lose capacity in a jam
PROFILE = (0.6, 0.85, 1.0, 1.0, 0.8, 0.5, 0.4)  # of the peak


def lanes(count, first=0, onto=0):
    return [(first + lane, onto + lane) for lane in range(count)]


def traffic(peaks, drivers="", scale=1.0, period=600, profile=PROFILE, random=False, lane="free"):
    """`peaks` has each route's veh/h."""
    elements = [f'<vType id="car" {drivers}/>']
    for index, share in enumerate(profile):
        for route, peak in peaks.items():
            rate = scale * share * peak / 3600
            elements.append(
                f'<flow id="{route.replace(" ", "_")}_{index}" type="car" begin="{index * period}" '
                f'end="{(index + 1) * period}" departLane="{lane}" departSpeed="avg" '
                f'period="{f"exp({rate})" if random else 1 / rate}"><route edges="{route}"/></flow>'
            )
    return elements


LANE_DROP = network(
    {"a": Edge("w", "x", 2730, 3, 27.8), "b": Edge("x", "e", 1140, 2, 27.8)},
    connections={("a", "b"): lanes(2, 1)},
)
MERGE = network(
    {
        "a": Edge("w", "x", 2310, 2, 31),
        "b": Edge("x", "y", 220, 3, 31),
        "c": Edge("y", "e", 1270, 2, 31),
        "on": Edge("s", "x", 330, 1, 20),
    },
    connections={("a", "b"): lanes(2, 0, 1), ("on", "b"): lanes(1), ("b", "c"): lanes(2, 1)},
)
SLOW_EXIT = network(
    {
        "a": Edge("w", "x", 2870, 2, 29),
        "b": Edge("x", "e", 960, 2, 29),
        "off": Edge("x", "t", 240, 1, 5),
    },
    connections={("a", "b"): lanes(2), ("a", "off"): lanes(1)},
)
TWO_MOTORWAYS = network(
    {
        "north": Edge("n", "x", 2260, 2, 28),
        "south": Edge("s", "x", 1830, 2, 28),
        "both": Edge("x", "y", 430, 4, 28),
        "trunk": Edge("y", "z", 1420, 3, 28),
        "left": Edge("z", "l", 1150, 2, 28),
        "right": Edge("z", "r", 1080, 2, 22),
    },
    connections={
        ("north", "both"): lanes(2, 0, 2),
        ("south", "both"): lanes(2),
        ("both", "trunk"): lanes(3, 1),
        ("trunk", "left"): lanes(2, 1),
        ("trunk", "right"): lanes(2),
    },
)
_CROSSING = {"north both trunk left": 2300, "north both trunk right": 800}
_CROSSING |= {"south both trunk left": 900, "south both trunk right": 1900}
# Each is a network, the peaks, and the keywords of `traffic`.
ROADS = {
    "3 lanes to 2, rough drivers": (LANE_DROP, {"a b": 4500}, {"drivers": ROUGH}),
    "a ramp onto 2 lanes, random arrivals": (
        MERGE,
        {"a b c": 3400, "on b c": 1000},
        {"drivers": 'tau="1.3"', "random": True},
    ),
    "a slow exit that backs up": (SLOW_EXIT, {"a b": 1900, "a off": 1400}, {}),
    "two motorways that merge and fork": (TWO_MOTORWAYS, _CROSSING, {"drivers": ROUGH}),
    "an entrance that cannot insert all": (
        LANE_DROP,
        {"a b": 4500},
        {"drivers": ROUGH, "lane": "best"},
    ),
    "light traffic": (MERGE, {"a b c": 2000, "on b c": 500}, {}),
}
