import math
import tomllib
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import network_oracles
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Greenberg, Greenshields, Newell, Polynomial, Triangular, from_function
from lwr_gym.scenario import (
    Barrier,
    Bottleneck,
    Link,
    OffRamp,
    OnRamp,
    Peak,
    Pulses,
    Scenario,
    Schedule,
    Sensors,
    Uncertainty,
    Units,
    Wave,
)
from lwr_gym.stored.road_file import read_road
from lwr_gym.stored.road_keys import KEYS, OWN, PARTS
from lwr_gym.stored.road_writer import RoadFile

FIXTURES = Path(__file__).parents[1] / "fixtures"
MILE = 1.609344


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("written") / "road.toml"

    def scenario(text):
        path.write_text(text, encoding="utf-8")
        return Scenario(**read_road(path))

    return scenario


def leaves(value, path=""):
    if is_dataclass(value):
        yield path, type(value).__name__
        for f in fields(value):
            if f.compare:
                yield from leaves(getattr(value, f.name), f"{path}.{f.name}")
    elif isinstance(value, tuple):
        for index, item in enumerate(value):
            yield from leaves(item, f"{path}[{index}]")
    else:
        yield path, value


def assert_same(ours, theirs):
    # A file's bottleneck always has a reach.
    theirs = replace(theirs, bottlenecks=theirs.with_reaches(theirs.bottlenecks))
    for (path, value), (other, expected) in zip(leaves(ours), leaves(theirs), strict=True):
        near = isinstance(expected, float) and math.isclose(value, expected, rel_tol=1e-11)
        assert path == other
        assert near or value == expected, path


def random_road(seed, units, km=1.0, hour=1.0, inlet=0.0):
    """The same road for the same seed, where a kilometre is `km` and an hour is `hour`."""
    rng = np.random.default_rng(seed)
    speed, density, flow = km / hour, 1 / km, 1 / hour

    def pick(*options):
        return options[rng.integers(len(options))]

    def some(unit, low=0.0, high=1.0, size=None):
        return unit * np.sort(rng.uniform(low, high, size or 1))[slice(None) if size else 0]

    def span(unit):
        return pick(some(unit), tuple(some(unit, size=2)))

    times = np.r_[0, some(hour, size=9)]

    def signal(unit):
        return pick(
            some(unit),
            Schedule(times, some(unit, size=10)),
            Schedule([pick(0, -hour), some(hour)], some(unit, size=2), pick(None, unit)),
            Peak(some(unit), span(unit), span(hour), some(hour), span(hour)),
            Pulses(span(unit), on=pick(3, (2, 9)), base=pick(0, some(unit)), delay=pick(0, 10)),
        )

    def profile():
        return pick(some(density, 0, 30), density * rng.choice([5.5, 11.1], cells))

    cells, length = int(rng.integers(8, 40)), some(km, 2, 9)
    spots = iter(inlet + length * (rng.permutation(cells - 2) + 1.2) / cells)
    shape = some(speed, 80, 130), some(density, 100, 200)
    ramps = [
        OnRamp(next(spots), signal(900 * flow), pick(False, True), pick(None, some(2000 * flow)))
        for _ in range(pick(0, 2))
    ]
    ramps += [OnRamp(next(spots), 500 * flow, metered=True, storage=pick(None, 0, 60.5))]
    ramps += [OffRamp(next(spots), some(0.5)) for _ in range(pick(0, 2))]
    phase = 1 - 2 * np.pi * inlet / (3 * km)
    wave = Wave((9 * density, 12 * density), span(density), (phase, phase + 2), 3 * km)
    initial, demand = pick("ends", profile(), wave), pick(None, signal(3000 * flow))
    ends = [pick(signal(40 * density), Schedule(times, some(density, size=10))) for _ in range(2)]
    if not isinstance(initial, str):
        ends = [pick(end, "free") for end in ends]
        ends[0] = ends[0] if demand is None else 0.0
    return Scenario(
        flux=pick(
            Greenshields(*shape),
            Greenberg(20 * density, shape[1], 45 * speed),
            Newell(*shape, some(speed, 15, 30)),
            Triangular(*shape, some(speed, 15, 30)),
            Polynomial([0, shape[0], 0, -shape[0] / shape[1] ** 2], shape[1]),
        ),
        units=units,
        domain=(inlet, inlet + length),
        cells=cells,
        lanes=pick((), 2, [(inlet, 3), (inlet + length / 3, 2.5)]),
        ramps=ramps,
        bottlenecks=pick([], [Bottleneck(next(spots), pick(0.1, some(0.3)))]),
        barriers=pick([], [Barrier(*inlet + some(length, size=2), some(50 / km**0.5))]),
        sensors=pick(
            None,
            Sensors(),
            Sensors(sections=3, delay=2, faulty=1),
            Sensors(positions=inlet + some(length, size=2), error=some(density), dropout=some(1)),
        ),
        uncertainty=pick(None, Uncertainty(some(0.1), some(0.1), 2, pick(False, True))),
        initial=initial,
        upstream=ends[0],
        downstream=ends[1],
        demand=demand,
        control_interval=some(hour, 0.001, 0.01),
        horizon=some(hour, 0.5, 3),
        objective=pick("V", "time_spent"),
        u_star=profile(),
        u_bar=some(90 / km**0.5),
        side=pick(None, "left", "right", "both"),
        sections=pick(None, 7),
        starts=pick([0], some(hour, size=8)[::-1]),
        held_out_starts=pick([], some(hour, size=2)),
        split=pick("train", "test"),
        shield=pick(None, "predictive"),
        shield_penalty=pick(0, some(1)),
        violation_weight=pick(10, some(1)),
        action_mode=pick("normalized", "density"),
        observe_margin=pick(False, True),
        preview=pick(0, 5),
        noise=pick(0, some(density)),
        shield_margin=pick(0, some(1)),
        alpha=some(50 / hour),
        beta=some(50 / hour),
    )


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([("km", 1.0), ("mi", 1 / MILE)]), st.booleans())
def test_any_road_is_read_back_in_the_files_units(read, seed, unit, in_si):
    expected = random_road(seed, Units(unit[0], "h"), km=unit[1])
    road = random_road(seed, Units("m", "s"), 1000, 3600, inlet=-700) if in_si else expected
    assert_same(read(RoadFile(road).toml(unit[0])), expected)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.booleans())
def test_any_network_or_operated_corridor_is_read_back(read, seed, network):
    road = network_oracles.random_road(np.random.default_rng(seed), network, units=Units("km", "h"))
    ramps = road.on_ramps + road.off_ramps
    places = [(link.name, link.length / 3) for link in road.links] or [road.length / 3]
    road = replace(road, ramps=ramps, sensors=Sensors(positions=places), upstream=0.0)
    assert_same(read(RoadFile(road).toml()), road)


@pytest.mark.parametrize("task", ["Merge", "Beltway", "Interchange", "SumoJam"])
def test_a_task_comes_back_by_way_of_miles(read, task):
    road = make_scenario(f"LWR/{task}-v0")
    road = road if road.demand is None else replace(road, upstream=0.0)
    in_miles = read(RoadFile(road).toml("mi"))
    assert (in_miles.length * MILE, in_miles.cells) == pytest.approx((road.length, road.cells))
    assert_same(read(RoadFile(in_miles).toml("km")), road)


def test_names_stay_text(read):
    name = 'Süd "1"\\#\xa0\x7f\r\n🚗\U000e0001'
    links = [Link(name, name, f"{name}!", 2, demand=900, metered=True)]
    road = make_scenario(
        "LWR/Beltway-v0", links=links, ramps=[], sections=2, u_bar=9, nodes={name: (1, 2)}
    )
    assert_same(read(RoadFile(road, comments={"links[0].demand": name}).toml()), road)


def test_a_users_own_flux_is_read_back(read):
    road = Scenario(**read_road(FIXTURES / "road-format-2.toml"))
    road = road.override(flux=from_function(lambda u: 2000 * np.sin(np.pi * u / 120), 120))
    density = np.linspace(1, 119, 9)
    assert read(RoadFile(road).toml("mi")).flux(density * MILE) == pytest.approx(road.flux(density))


def test_every_keyword_has_a_key():
    held = {key.field for table in OWN.values() for key in table}
    held |= {part.keyword or name for name, part in PARTS.items()}
    lacking = {f.name for f in fields(Scenario) if f.compare} - held
    assert lacking == {"flux", "domain", "units", "truth", "reward", "observation"}
    with pytest.raises(ValueError, match="cannot hold truth"):
        RoadFile(make_scenario("LWR/Merge-v0", truth={"cells": 24})).toml()


def test_a_road_without_units_is_refused():
    with pytest.raises(ValueError, match="writing a scenario file needs a scenario in physical"):
        RoadFile(Scenario()).toml()


def test_a_flux_of_another_class_is_refused():
    own = type("Own", (Greenshields,), {})(100, 120)
    with pytest.raises(TypeError, match="from_function"):
        RoadFile(Scenario(flux=own, units=Units("km", "h"))).toml()


def test_typed_numbers_come_back_exactly_and_in_the_oldest_format(read):
    for number, periods in ((1, [(0, 0.5)]), (2, None)):
        road = Scenario(**read_road(FIXTURES / f"road-format-{number}.toml"))
        stated = {"training": periods, "held_out": [(0.5, 0.75)], "start_every": 0.125}
        text = RoadFile(road, stated=stated if periods else {}).toml()
        assert (read(text), tomllib.loads(text)["format"]) == (road, number)


def test_remarks_and_comments_stand_at_their_places_and_stay_text(read):
    road = Scenario(**read_road(FIXTURES / "road-format-2.toml"))
    hostile = 'a name with "quotes"\nformat = 7\x1b'
    comments = {"ramps[2]": "added", "ramps.storage": hostile, "ramps.flow": "counted"}
    comments |= {"road.lanes": [hostile, "the tunnel"], "sensors": "loops"}
    text = RoadFile(road, {"": [hostile], "ends.demand": ["a guess"]}, comments).toml()
    assert read(text) == road
    words = " ".join(text.split())
    for expected in ("[[off_ramps]] # added", "[3, 2], # the tunnel", "# a guess demand.peak"):
        assert expected in words
    assert "[sensors] # loops" in words
    assert (text.count("# counted"), text.count("quotes")) == (2, 4)


def test_a_rounded_density_does_not_pass_the_jam_density(read):
    jammed = Schedule([0, 1], [10, 119.9999])
    road = Scenario(**read_road(FIXTURES / "road-format-1.toml")).override(
        flux=Greenshields(100, 119.9999), upstream=jammed, downstream=jammed
    )
    text = RoadFile(road, digits={"series": ".2f"}).toml()
    assert read(text).downstream.values == (10, 119.9999)


def test_the_released_formats_gain_no_key():
    """A new field needs its format beside its part's class in PARTS."""
    formats = [key.since for keys in KEYS.values() for key in keys.values()]
    assert (formats.count(1), formats.count(2)) == (34, 40)
