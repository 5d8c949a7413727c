"""The written road is played, and compared with what its routes say: who leaves where, and when."""

import json
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from sumo_files import ROAD, TRAFFIC, Edge, flow, network, play, said, with_light, write

from lwr_gym import Scenario, rollout
from lwr_gym.scenario.names import place_name
from lwr_gym.stored.road_file import read_road

MOTORWAY, SLIP, STREET = "highway.motorway", "highway.motorway_link", "highway.primary"
NARROWS = {"a": Edge("w", "x", 4000), "b": Edge("x", "e", 2000, 1)}


def test_ramps(imported):
    result = imported(ROAD, *TRAFFIC, cell_length=0.25)
    road = result.scenario
    (link,), (on, off) = road.links, road.ramps
    assert (link.length, link.lanes, road.flux.free_flow_speed) == (6, 3, 90)
    assert (on.position, on.metered, on.storage, off.position) == (("a", 2), True, 40, ("a", 5))
    assert np.median(off.share.values) == pytest.approx(600 / 3300, abs=0.02)
    entered, hours, _ = play(road)
    assert entered == pytest.approx(1650, rel=1e-4)
    assert hours == pytest.approx((1200 * 6 + 300 * 5 + 150 * 4) / 90, rel=0.005)


def test_a_share_follows_the_time_at_which_vehicles_reach_the_fork(imported):
    net = {"a": Edge("w", "x", 15_000), "b": Edge("x", "e", 3000), "c": Edge("x", "s", 3000, 2)}
    road = imported(net, flow("a b", 1800, 0, 900), flow("a c", 1800, 900, 1800)).scenario
    share = road.network.links["c"].share
    assert (np.multiply(share.times, 3600).tolist(), share.values) == ([0, 1500], (0, 1))


def test_trips_that_begin_or_end_on_the_road_stay_in_it(imported):
    result = imported(ROAD, flow("a b c", 1200), flow("b", 400), flow("on b off", 2))
    assert "200 trips that begin on the motorway" in said(result)
    result = imported(ROAD, flow("a b c", 1200), flow("b", 400))
    assert "enter by 1 on-ramp without a meter" in said(result)
    assert "200 trips that end on it leave by 1 off-ramp" in said(result)
    assert play(result.scenario)[:2] == pytest.approx((800, (600 * 6 + 200 * 3) / 90), rel=0.005)


def test_an_overloaded_exit_stays_a_link(imported):
    result = imported(ROAD, *TRAFFIC[::2], flow("a b off", 3000))
    assert not result.scenario.off_ramps
    assert result.scenario.network.links["off"].lanes == 1
    assert "stay links: 'off'" in said(result)


def test_short_lanes_are_kept_as_far_as_they_matter(imported):
    widths = [(1020, 3), (40, 2), (1000, 3), (40, 4), (900, 3), (1000, 4)]
    net = {f"e{i}": Edge(f"n{i}", f"n{i + 1}", *width) for i, width in enumerate(widths)}
    net["e5"] = net["e5"]._replace(lanes=5, first_lane='allow="bus"')
    result = imported(net, flow(" ".join(net)), cell_length=0.5)
    assert result.scenario.cell_lanes.tolist() == [3, 3, 2, 3, 3, 3, 4, 4]
    assert "Lanes that few or none of the vehicles may use, on 'e5'" in said(result)


def test_speeds_keep_the_time_that_a_route_takes(imported):
    speeds = [(2000, 30), (100, 10), (1900, 30), (2000, 20)]
    net = {f"e{i}": Edge(f"n{i}", f"n{i + 1}", x, 2, v) for i, (x, v) in enumerate(speeds)}
    road = imported(net, flow(" ".join(net)), cell_length=0.1).scenario
    assert [link.speed_limit for link in road.links] == [98.6, None, 72]
    assert play(road)[1] == pytest.approx(300 * sum(x / v for x, v in speeds) / 3600, rel=0.01)


def test_rounding_does_not_add_up_along_a_route(imported):
    """Each of these stretches alone would round down to one cell."""
    net = {f"e{i}": Edge(f"n{i}", f"n{i + 1}", 700) for i in range(10)}
    flows = [flow(" ".join(net), 2000)]
    for i in range(1, 10):
        flows.append(flow(" ".join([f"r{i}", *(f"e{k}" for k in range(i, 10))]), 50))
    net |= {f"r{i}": Edge(f"s{i}", f"n{i}", 200, 1) for i in range(1, 10)}
    assert imported(net, *flows, cell_length=0.5).scenario.length == 7


def test_a_larger_junction_is_split(imported):
    net = {f"in{i}": Edge(f"w{i}", "x", 3000) for i in range(3)}
    net |= {f"out{i}": Edge("x", f"e{i}", 3000) for i in range(3)}
    places = {f"w{i}": (-3000, 100 * i) for i in range(3)} | {"x": (0, 0)}
    flows = [flow(f"in{i} out{k}", 100 * (1 + i + 2 * k)) for i in range(3) for k in range(3)]
    result = imported(network(net, places), *flows)
    road = result.scenario
    assert "the junction 'x'" in said(result)
    passed = play(road)[2]
    leaving = [passed[road.network.cells[f"out{k}"][-1]] for k in range(3)]
    assert leaving == pytest.approx([300, 600, 900], rel=0.01)
    assert result.summary()["route_length"] == pytest.approx(6, rel=0.02)


def test_a_ring(imported):
    net = {f"e{i}": Edge(f"n{i}", f"n{(i + 1) % 3}", 2000) for i in range(3)}
    net |= {"on": Edge("s", "n0", 300, 1), "off": Edge("n0", "t", 300, 1)}
    road = imported(net, flow("on e0 e1 e2 off"), flow("on e0 e1 e2 e0 e1 e2 off", 2)).scenario
    assert [(link.start == link.end, link.length) for link in road.links] == [(True, 6)]
    assert play(road)[:2] == pytest.approx((301, 302 * 6 / 90), rel=0.005)


@pytest.mark.parametrize("seed", range(12))
def test_random_networks_keep_their_vehicles_and_their_distance(imported, seed):
    """Any graph, with loops and short edges, and walks on it that begin and end anywhere."""
    rng, net = random.Random(seed), {}
    for i in range(14):
        ends = (i, i + 1) if i < 7 else rng.sample(range(10), 2)
        length = rng.choice([rng.uniform(5, 100), *(rng.uniform(400, 2500) for _ in range(3))])
        net[f"e{i}"] = Edge(*map(str, ends), length, rng.randint(2, 4), type=MOTORWAY)
    walks = Counter()
    for _ in range(25):
        walk = [rng.choice(list(net))]
        while len(walk) < 6 and (on := [n for n in net if net[n].start == net[walk[-1]].end]):
            walk.append(rng.choice(on))
        walks[" ".join(walk)] += 40
    result = imported(net, *(flow(walk, count, 0, 3600) for walk, count in walks.items()))
    entered, hours, _ = play(result.scenario)
    assert entered == pytest.approx(1000, rel=1e-3)
    km = sum(count * net[name].length for walk, count in walks.items() for name in walk.split())
    told = result.summary()
    assert told["sumo_route_length"] == pytest.approx(km / 1000 / 1000)
    assert hours == pytest.approx(1000 * told["route_length"] / 90, rel=0.01)
    assert hours == pytest.approx(
        km / 1000 / 90, rel=0.1 if "Whole cells" in said(result) else 0.05
    )


def test_a_mixed_network_keeps_the_motorway_and_its_connectors(imported):
    net = {
        name: edge._replace(type=SLIP if edge.lanes == 1 else MOTORWAY)
        for name, edge in ROAD.items()
    }
    net |= {
        "high street": Edge("town", "s", 900, 2, 10, STREET),
        "lane": Edge("t", "s", 400, 1, 10, STREET),
        "turn": Edge("y", "z", 800, 1, 20, SLIP),
        "other": Edge("n", "z", 2000, type=MOTORWAY),
        "on it": Edge("z", "m", 2000, type=MOTORWAY),
    }
    net = {name.replace(" ", "_"): edge for name, edge in net.items()}
    journeys = "a b c", "high_street on b turn on_it", "other on_it", "a b off lane on b c", "lane"
    result = imported(net, *(flow(journey, 360, 0, 600) for journey in journeys))
    road = result.scenario
    assert set(road.network.links) == {"a", "c", "turn", "other", "on_it"}
    assert road.network.links["turn"].speed_limit == 72
    (ramp,) = road.meters
    assert ramp.flow.times[1] == 60 / 3600  # after 102 s in the street and on the ramp
    for words in ("2 edges of other roads", "60 vehicles never on", "back onto it 60 times"):
        assert words in said(result)


GRID = {
    "a": Edge("w", "x", 900),
    "b": Edge("x", "e", 900),
    "c": Edge("s", "x", 900),
    "d": Edge("x", "n", 900),
}
PLACES = {"w": (-900, 0), "x": (0, 0), "e": (900, 0), "s": (0, -900), "n": (0, 900)}


@pytest.mark.parametrize(
    ("net", "reason"),
    [
        (network(GRID, PLACES), "cross each other at 'x'"),
        (with_light(network(GRID), "Gr"), "traffic lights stop its main road at 'L'"),
        ({name: e._replace(speed=13.89) for name, e in GRID.items()}, "at most 50 km/h"),
        ({name: e._replace(type=STREET) for name, e in GRID.items()}, "such as 'primary'"),
    ],
    ids=["crossing", "lights", "slow", "streets"],
)
def test_what_is_no_motorway_is_refused(imported, net, reason):
    with pytest.raises(ValueError, match=f"the network is no motorway: .*{reason}"):
        imported(net, flow("a b"), flow("c d"))


def test_carriageways_that_share_their_junctions_stay_apart(imported):
    net = {"a": Edge("w", "x", 900), "d": Edge("x", "n", 900)}
    net |= {f"-{name}": Edge(edge.end, edge.start, 900) for name, edge in net.items()}
    road = imported(network(net, PLACES), flow("a d"), flow("-d -a")).scenario
    assert [(k.name, k.start, k.end) for k in road.links] == [("a", "w", "n"), ("-d", "n 2", "w 2")]


def test_a_light_that_never_stops_the_mainline_is_no_reason(imported):
    assert imported(with_light(network(ROAD), "GG"), *TRAFFIC).scenario.meters


def test_a_ramp_stores_vehicles_before_its_own_light(imported):
    net = {"a": Edge("r", "s", 600, 1, 14), "b": Edge("s", "x", 150, 1, 14)}
    net |= {"in": Edge("w", "x", 3000), "out": Edge("x", "e", 3000)}
    road = imported(with_light(network(net), "Gr"), flow("a b out"), flow("in out")).scenario
    assert road.meters[0].storage == 750 / 7.5


def test_long_traffic_is_cut_into_episodes(imported):
    road = imported(ROAD, '<flow id="f" from="on" to="c" period="9"/>').scenario
    assert (road.horizon, road.starts[:2]) == (4, (0, 1))
    assert 24 < road.starts[-1] + road.horizon < 24.2


def test_the_bound_is_no_lower_than_the_shield_keeps_at_no_cost(imported):
    def cost(road, shield):
        return rollout("open", road, episodes=1, shield=shield).scores["time_cost"][0]

    road = imported(ROAD, flow("a b c", 4500), flow("on b c", 1500), capacity=1700).scenario
    strict = road.override(u_bar=road.flux.critical_density * road.lane_length**0.5)
    today = cost(road, None)
    assert cost(road, road.default_shield) <= 1.005 * today < cost(strict, "predictive") / 1.1
    assert "protects little" in said(imported(NARROWS, flow("a b", 4000, 0, 300)))
    light = imported(ROAD, *TRAFFIC).scenario
    assert light.bound_density == pytest.approx(light.flux.critical_density, 1e-3)


def test_the_command_writes_the_scenario_and_its_map_and_overwrites_nothing(cli, imported):
    odd = 'x"]\x7f\u202e$\\frac{$#'
    net = {odd if name == "a" else name: edge for name, edge in ROAD.items()}
    traffic = flow(f"{odd} b c", 2400), flow(f"{odd} b off", 30), flow("on b c", 301)
    files = write(".", net, *traffic)
    done = cli("import", *files, "--out", "road.toml")
    assert done.code == 0, done.err
    assert len(done.out.splitlines()) <= 24
    assert all(line.isprintable() for line in Path("road.toml").read_text("utf-8").splitlines())
    road, expected = Scenario(**read_road("road.toml")), imported(net, *traffic).scenario
    assert (road, road.links[0].name, road.assumed) == (expected, odd, ())
    assert Path("road.png").read_bytes().startswith(b"\x89PNG")
    Path("road.toml").unlink()
    assert "road.png exists" in cli("import", *files, "--out", "road.toml").err
    assert json.loads(cli("import", *files, "--json").out)["vehicles"] == 1366
    with pytest.raises(FileExistsError):
        imported(net, *traffic).write_road("road.png")


@pytest.mark.parametrize(
    ("distances", "posts"),
    [
        ({"a": 12_000, "b": 14_000}, ["km 14", "km 17"]),
        ({"b": 2000}, ["km 2", "km 5"]),
        ({"a": -30_000, "b": -28_000, "c": -25_000}, ["km 28", "km 25"]),
        ({"a": 12_000, "b": 50_000}, ["2 km", "5 km"]),
    ],
)
def test_the_edges_names_and_kilometrage_and_the_time_of_day_stay(
    imported, tmp_path, distances, posts
):
    net = network(ROAD)
    for edge, metres in distances.items():
        net = net.replace(f'<edge id="{edge}"', f'<edge id="{edge}" distance="{metres}"')
    flows = (flow(route, 600, 21_600, 28_800) for route in ("a b c", "on b c", "a b off"))
    imported(net, *flows, cell_length=0.25).write_road(tmp_path / "road.toml")
    road = Scenario(**read_road(tmp_path / "road.toml"))
    assert [ramp.name for ramp in road.ramps] == ["on", "off"]
    assert [place_name(road, ramp.position) for ramp in road.ramps] == [f"{p} on a" for p in posts]
    assert road.override(period="07:00-08:00").starts == pytest.approx([7])
