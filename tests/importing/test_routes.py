"""Route files in each of SUMO's spellings, and files that are broken or hostile."""

import gzip

import numpy as np
import pytest
from sumo_files import ROAD, TRAFFIC, Edge, flow, network, routes, said, write

import lwr_gym
from lwr_gym import limits

MAIN = '<route id="main" edges="a b c"/>'
OFF = '<route id="off" edges="a b off"/>'


def one_flow(attributes):
    return f'{MAIN}<flow id="f" route="main" {attributes}/>'


@pytest.mark.parametrize(
    "spelling",
    [
        one_flow('begin="600" end="2400" vehsPerHour="720"'),
        one_flow('begin="600" end="2400" period="5"'),
        one_flow('begin="600" end="2400" period="exp(0.2)"'),
        one_flow('begin="600" end="2400" probability="0.2"'),
        one_flow('begin="0:10:00" end="0:0:40:00" number="360"'),
        one_flow('begin="600" number="360" perHour="720"'),
        '<interval begin="600" end="2400"><flow id="f" from="a" to="c" number="360"/></interval>',
        '<flow id="f" from="a" to="c" via="b" begin="600" end="2400" number="360"/>',
        '<flow id="f" route="main" begin="600" end="2400" number="360"/>' + MAIN,
        "".join(f'<trip id="{t}" depart="{t}" from="a" to="c"/>' for t in range(600, 2400, 5)),
        "".join(
            f'<vehicle id="{t}" depart="{t}"><route edges="a b c"/></vehicle>'
            for t in range(600, 2400, 5)
        ),
    ],
    ids=lambda text: text[-60:],
)
def test_every_spelling_gives_the_same_demand(imported, spelling):
    road = imported(ROAD, spelling).scenario
    demand = road.links[0].demand
    assert (np.multiply(demand.times, 3600).tolist(), demand.values) == ([600, 2400], (720, 0))
    assert road.starts == (600 / 3600,)


@pytest.mark.parametrize(
    "spelling",
    [
        f'{MAIN}{OFF}<routeDistribution id="d" routes="main off" probabilities="3 1"/>',
        f'{MAIN}<routeDistribution id="d"><route refId="main" probability="0.75"/>'
        '<route id="x" edges="a b off" probability="0.25"/></routeDistribution>',
    ],
)
def test_route_distributions(imported, spelling):
    road = imported(ROAD, spelling, '<flow id="f" route="d" end="900" period="2"/>').scenario
    assert road.off_ramps[0].share == 0.25


def test_a_regular_flow_is_rounded_up_as_in_sumo(imported):
    flows = (flow("a b c", 5, begin, begin + 900) for begin in range(0, 3600, 900))
    assert imported(ROAD, *flows).summary()["vehicles"] == 8


def test_a_trip_takes_the_fastest_route_unless_it_has_a_via(imported):
    net = {
        "in": Edge("w", "x", 2000),
        "short": Edge("x", "y", 2000, speed=17),
        "fast": Edge("x", "y", 2500, speed=30),
        "out": Edge("y", "e", 2000),
    }
    trips = '<flow id="{}" from="in" to="out" end="900" number="{}" {}/>'
    road = imported(net, trips.format(1, 400, ""), trips.format(2, 100, 'via="short"')).scenario
    assert {link.name: link.share for link in road.links if link.share} == {"short": 0.2}


def test_the_flux_follows_from_the_types_on_the_motorway(imported):
    types = (
        '<vTypeDistribution id="mix">'
        '<vType id="car" sigma="0" tau="1.2" speedFactor="normc(1.2,0.1,0.2,2)" probability="3"/>'
        '<vType id="lorry" vClass="trailer" sigma="0" tau="2" maxSpeed="20"/>'
        '</vTypeDistribution><vType id="unused" length="100"/>'
    )
    flux = imported(ROAD, types, flow("a b c", more='type="mix"')).scenario.flux
    speed, spacing, headway = 1 / (0.75 / 30 + 0.25 / 20), 0.75 * 7.5 + 0.25 * 19, 1.4
    assert (flux.free_flow_speed, flux.u_max, flux.capacity) == pytest.approx(
        (3.6 * speed, 1000 / spacing, 3600 / (headway + spacing / speed)), rel=1e-3
    )
    assert imported(ROAD, *TRAFFIC, capacity=1700).scenario.flux.capacity == pytest.approx(1700)


def test_intelligent_drivers_have_their_own_capacity(imported):
    """Treiber and Kesting's steady gap, (s0 + v T) / √(1 − (v / v0)⁴)."""
    kind = '<vType id="DEFAULT_VEHTYPE" carFollowModel="IDM" tau="1.5" minGap="2"/>'
    v = np.linspace(0, 24.99, 10_000)
    most = 3600 * np.max(v / (5 + (2 + 1.5 * v) / np.sqrt(1 - (v / 25) ** 4)))
    assert imported(ROAD, kind, *TRAFFIC).scenario.flux.capacity == pytest.approx(most, rel=1e-3)


def test_what_is_not_read_is_said(imported):
    result = imported(
        ROAD,
        *TRAFFIC,
        '<person id="p" depart="0"><walk edges="a"/></person>',
        '<calibrator id="c"><flow begin="0" end="9" vehsPerHour="1"/></calibrator>',
        '<trip id="s" depart="0" from="a" to="c" departPos="900">'
        '<stop lane="b_0" duration="5"/></trip>',
        '<trip id="back" depart="0" from="c" to="a"/>',
    )
    for words in ("<person> (1)", "<calibrator> (1)", "<stop>'s duration (1)", "departPos (1)"):
        assert words in said(result)
    assert "Left out 1 vehicle with no route from 'c to a'" in said(result)
    assert result.summary()["vehicles"] == 1651


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: ('<?xml version="1.0" encoding="UTF-8"?>' + text).encode("utf-16"),
        lambda text: ('\n<?xml version="1.0" encoding="GBK"?><!--路-->' + text).encode("gbk"),
        lambda text: ("<!-- Straße -->" + text).encode("cp1252"),
    ],
)
def test_files_as_they_are_saved_and_in_any_order(imported, tmp_path, save):
    texts = routes(*TRAFFIC[:1]), network(ROAD), routes(*TRAFFIC[1:])
    paths = [tmp_path / name for name in "123"]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(save(text))
    assert lwr_gym.import_sumo(*paths).scenario == imported(ROAD, *TRAFFIC).scenario


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ("", "no vehicle departs"),
        (flow("a zz"), "edge 'zz', which the network lacks"),
        (flow("a c"), "does not connect them"),
        (flow("a b c", more='type="bus"'), "vehicle type 'bus' is not defined"),
        (flow("a b c", "1,5"), r"line 2: vehsPerHour must be a number such as 12.5, not '1,5'"),
        (flow("a b c", "nan"), "must be finite"),
        (flow("a b c", end="10:30"), "h:m:s"),
        (flow("a b c", begin=2000), "ends before it begins"),
        (flow("a b c", end=1e9), "over 14 days"),
        (flow("a b c") * 2, "more than one vehicle or flow"),
        (one_flow('end="9"'), "needs vehsPerHour"),
        ('<trip id="t" from="a" to="c"/>', "'depart' is missing"),
        ('<trip id="t" depart="0" fromTaz="1" toTaz="2"/>', "defines their zones"),
        ('<trip id="t" depart="0" from="a"/>', "jtrrouter"),
        ('<include href="other.xml"/>', "not followed"),
        (
            '<routeDistribution id="main" routes="main"/>' + one_flow('period="1"')[len(MAIN) :],
            "Unknown route 'main' in distribution 'main'",
        ),
        ('<vehicle id="v" depart="0"><route edges="a" repeat="1e9"/></vehicle>', "edges in all"),
        ('<vType id="t" refId="lorry"/>' + TRAFFIC[0], "vehicle type 'lorry' is not defined"),
        ('<vType id="t" refId="u"/><vType id="u" refId="t"/>' + TRAFFIC[0], "by each other"),
        ('<vType id="t" length="-1"/>' + TRAFFIC[0], "sumo refuses the files: length must be"),
        ('<trip id="t" depart="0" from="a" to="c"><stop lane="zz_0"/></trip>', "edge 'zz'"),
        ("<flow", "as XML"),
    ],
)
def test_bad_routes_are_refused(imported, element, message):
    with pytest.raises(ValueError, match=message):
        imported(ROAD, element)


def test_other_files_are_told_apart(tmp_path):
    net, traffic = write(tmp_path, ROAD, *TRAFFIC)
    (tmp_path / "map").write_text("<osm/>")
    for files, message in (
        ([net], "holds no traffic.*randomTrips"),
        ([traffic], "give one network"),
        ([tmp_path / "map", traffic], "netconvert --osm-files"),
    ):
        with pytest.raises(ValueError, match=message):
            lwr_gym.import_sumo(*files)


@pytest.mark.parametrize("which", [0, 1])
def test_entities_and_large_files_are_refused(tmp_path, monkeypatch, which):
    paths = write(tmp_path, ROAD, *TRAFFIC)
    plain = paths[which].read_bytes()
    monkeypatch.setattr(limits, "MAX_SUMO_BYTES", 10_000)
    for content, message in (
        (b'<!DOCTYPE x [<!ENTITY e "ee">]>' + plain, "entities are never expanded"),
        (plain + b" " * 10_000, "size limit"),
        (gzip.compress(plain + b" " * 10_000), "unpacks to more"),
        (gzip.compress(plain)[:-20], "cannot unpack"),
    ):
        paths[which].write_bytes(content)
        with pytest.raises(ValueError, match=message):
            lwr_gym.import_sumo(*paths)
