"""The import means what SUMO means by the same files, or says what it did not use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import random_sumo
from sumo_files import ROAD, TRAFFIC, Edge, flow, network, play, routes, said, with_light, write

import lwr_gym
from lwr_gym.importing import vehicles
from lwr_gym.overview.loads import loads_of

MOTORWAY, SLIP, TRUNK = "highway.motorway", "highway.motorway_link", "highway.trunk"
STRAIGHT = {"a": Edge("w", "x", 1500, 2), "b": Edge("x", "e", 1500, 2)}
MERGE = {
    "up": Edge("w", "x", 1500),
    "down": Edge("x", "e", 1500),
    "a": Edge("r", "s", 200, 1, 22),
    "b": Edge("s", "x", 150, 1, 22),
}
MERGING = flow("up down", 3000), flow("a b down", 800)
DETOUR = {
    "in": Edge("w", "x", 2000),
    "direct": Edge("x", "y", 1000),
    "p": Edge("x", "bend", 1000),
    "q": Edge("bend", "y", 1000),
    "out": Edge("y", "e", 2000),
}


def warnings(result):
    told = result.summary()
    assert [note["text"] for note in told["notes"]] == told["report"]["warnings"]
    return " ".join(told["report"]["warnings"])


def flux_of(imported, types, net=ROAD, route="a b c"):
    return imported(net, types, flow(route, more='type="t"')).scenario.flux


def typed(net, **types):
    return {name: edge._replace(type=types.get(name, "")) for name, edge in net.items()}


@pytest.mark.parametrize(
    ("seed", "outcome"), [(8, "agrees"), (11, "agrees"), (34, "agrees"), (18, "named")]
)
def test_random_files_against_sumos_run(tmp_path, seed, outcome):
    verdict = random_sumo.judge(seed, tmp_path)
    assert (verdict.outcome, verdict.false_alarms) == (outcome, 0)


def test_that_comparison_finds_a_wrong_import(tmp_path, monkeypatch):
    monkeypatch.setattr(vehicles, "_quantiles", lambda _: (1.3,))
    assert random_sumo.judge(8, tmp_path, more_runs=1).outcome == "silent"


# Vehicle types


def test_a_type_with_no_probability_is_never_drawn(imported):
    robot = '<vType id="robot" tau="0.4" minGap="1" probability="0"/>'
    mix = f'<vType id="human" tau="1.5"/>{robot}<vTypeDistribution id="t" vTypes="human robot"/>'
    assert flux_of(imported, mix) == flux_of(imported, '<vType id="t" tau="1.5"/>')


def test_a_type_inherits_from_the_one_it_refers_to_wherever_that_stands(imported):
    flux = flux_of(
        imported,
        '<vType id="t" refId="lorry" minGap="3.5"/>'
        '<vType id="lorry" vClass="trailer" tau="2" sigma="0" maxSpeed="20"/>',
    )
    assert (flux.free_flow_speed, flux.u_max, flux.capacity) == pytest.approx((72, 50, 1200))


def test_a_distribution_inside_another_keeps_its_members_weights(imported):
    cars = (
        '<vType id="short" length="3.5" probability="0.25"/><vType id="long" probability="0.75"/>'
    )
    flux = flux_of(
        imported,
        f'<vTypeDistribution id="cars">{cars}</vTypeDistribution><vType id="lorry" length="17.5"/>'
        '<vTypeDistribution id="t" vTypes="cars lorry"/>',
    )
    assert 1000 / flux.u_max == pytest.approx((0.25 * 6 + 0.75 * 7.5 + 20) / 2, rel=1e-3)


@pytest.mark.parametrize("spread", [(1.3, 0.3, 0.6, 1.0), (1, 0.3, 0.4, 2)])
def test_a_spread_of_speeds_keeps_its_limits_and_its_mean_time(imported, spread):
    draws = np.random.default_rng(0).normal(*spread[:2], 200_000)
    draws = draws[(spread[2] <= draws) & (draws <= spread[3])]
    flux = flux_of(imported, f'<vType id="t" speedFactor="normc{spread}"/>'.replace(", ", ","))
    assert flux.free_flow_speed == pytest.approx(90 / np.mean(1 / draws), rel=0.005)


def test_a_class_has_its_own_speed_limit(imported):
    limit = f'<type id="{MOTORWAY}"><restriction vClass="truck" speed="20"/></type><edge'
    net = network(typed(STRAIGHT, a=MOTORWAY, b=MOTORWAY)).replace("<edge", limit, 1)
    kinds = [f'<vType id="t" vClass="{name}"/>' for name in ("truck", "coach")]
    assert [flux_of(imported, kind, net, "a b").free_flow_speed for kind in kinds] == [72, 90]


def test_a_slow_class_slows_only_the_links_that_it_drives(imported):
    net = {"a": Edge("w", "x", 3000), "b": Edge("x", "e", 3000), "c": Edge("x", "s", 3000)}
    slow = '<vType id="t" maxSpeed="15"/>', flow("a c", more='type="t"')
    links = imported(net, *slow, flow("a b")).scenario.network.links
    assert [links[name].speed_limit for name in "abc"] == [67.5, None, 54]


def test_a_model_whose_headway_is_not_tau_gets_a_warning(imported):
    kind = '<vType id="DEFAULT_VEHTYPE" carFollowModel="W99" cc1="2"/>'
    for words in ("car-following model 'W99'", "<vType>'s cc1 (1)"):
        assert words in warnings(imported(ROAD, kind, *TRAFFIC))
    assert "W99" not in said(imported(ROAD, kind, *TRAFFIC, capacity=1500))


def test_the_defaults_of_each_class_are_sumos(tmp_path):
    names = [*vehicles._CLASSES, "passenger", "hov", "evehicle", "custom1"]
    net, types = write(
        tmp_path,
        typed(STRAIGHT, a=MOTORWAY, b=MOTORWAY),
        *(f'<vType id="{x}" vClass="{x}"/>' for x in names),
    )
    program = (
        "import libsumo, sys; libsumo.start(['sumo', '-n', sys.argv[1], '-r', sys.argv[2]])\n"
        "for x in sys.argv[3:]: print(*(getattr(libsumo.vehicletype, f'get{key}')(x) "
        "for key in ('Length', 'MaxSpeed', 'SpeedDeviation', 'MinGap')))"
    )
    lines = subprocess.check_output([sys.executable, "-c", program, net, types, *names], text=True)
    theirs = np.loadtxt(lines.splitlines()[-len(names) :])
    ours = [vehicles._CLASSES.get(name, vehicles._Defaults())[:4] for name in names]
    assert theirs == pytest.approx(np.array(ours), abs=0.005)


# Routes and flows


@pytest.mark.parametrize(
    ("ends", "inner"),
    [
        ('from="in" to="out" viaJunctions="bend"', ""),
        ('from="in" to="out"', '<stop edge="p" endPos="500" speed="30"/>'),
        ('fromJunction="w" toTaz="east"', '<stop busStop="halt" duration="9"/>'),
    ],
)
def test_a_trip_passes_its_junctions_and_its_stops(imported, ends, inner):
    places = '<taz id="east" edges="out"/><busStop id="halt" lane="q_0"/>'
    trip = f'<flow id="f" {ends} end="900" number="100">{inner}</flow>'
    assert imported(DETOUR, places, trip).summary()["sumo_route_length"] == 6  # and not 5


@pytest.mark.parametrize(("direct", "is_close"), [(1950, True), (1000, False)])
def test_a_close_choice_of_routes_gets_a_warning(imported, direct, is_close):
    net = DETOUR | {"direct": Edge("x", "y", direct)}
    result = imported(net, '<flow id="f" from="in" to="out" end="900" number="100"/>')
    assert ("'in to out' have another route" in warnings(result)) == is_close


def test_a_stop_that_no_file_defines_gets_a_warning(imported):
    trip = '<trip id="t" depart="0" from="in" to="out"><stop busStop="halt"/></trip>'
    assert "without their stop at 'halt'" in warnings(imported(DETOUR, trip))


def test_a_file_may_begin_with_flows(tmp_path):
    net, others = write(tmp_path, ROAD, TRAFFIC[0])
    (flows := tmp_path / "flows.xml").write_text(f"<flows>{TRAFFIC[1]}</flows>")
    alone, both = lwr_gym.import_sumo(net, flows), lwr_gym.import_sumo(net, flows, others)
    assert (alone.summary()["vehicles"], both.summary()["vehicles"]) == (300, 1500)


def test_a_list_of_routes_ignores_their_own_probabilities_as_sumo_does(imported):
    road = imported(
        ROAD,
        '<route id="on" edges="a b c" probability="9"/><route id="off" edges="a b off"/>',
        '<routeDistribution id="d" routes="on off"/><flow id="f" route="d" end="900" period="2"/>',
    ).scenario
    assert road.off_ramps[0].share == 0.5


def test_what_comes_too_late_in_its_file_never_departs(imported, tmp_path):
    late, early = flow("a b c", 600, 600, 1200), flow("on b c", 300, 0, 1200)
    result = imported(ROAD, late, early)
    assert result.summary()["vehicles"] == 100
    assert "not sorted by time, so 'on b c 0 ' with 100 vehicles never departs" in warnings(result)
    net, first = write(tmp_path, ROAD, late)
    for text in (routes(early), f"<additional>{flow('a b c', 9, 900)}{early}</additional>"):
        (second := tmp_path / "second.xml").write_text(text)
        assert "sorted" not in said(lwr_gym.import_sumo(net, first, second))


def test_a_random_edge_of_departure_or_arrival_is_each_with_equal_shares(imported):
    result = imported(ROAD, flow("a b c", 1800, more='departEdge="random"'), cell_length=0.5)
    assert play(result.scenario)[:2] == pytest.approx((900, 300 * (6 + 4 + 1) / 90), rel=0.005)
    result = imported(ROAD, flow("a b c", more='departEdge="1" arrivalEdge="random"'))
    assert result.summary()["sumo_route_length"] == (3 + 4) / 2


def test_an_import_is_the_same_each_time(imported):
    drawn = (
        '<vTypeDistribution id="t"><vType id="x" speedDev="0.3"/><vType id="y" vClass="bus"/>'
        '</vTypeDistribution><flow id="f" type="t" from="a" to="c" end="900" probability="0.2"/>'
    )
    first, second = (imported(ROAD, drawn) for _ in range(2))
    assert (first.scenario, first.summary()) == (second.scenario, second.summary())


# Lanes


def test_only_connected_lanes_go_on(imported):
    result = imported(network(STRAIGHT, connections={("a", "b"): [(1, 1)]}), flow("a b", 3600))
    assert result.scenario.cell_lanes.tolist() == [2] * 10 + [1] + [2] * 9
    assert "the road narrows at an end of 'a', 'b'" in warnings(result)
    assert play(result.scenario)[1] > 2 * 1800 * 3 / 90


@pytest.mark.parametrize(("carpools", "lanes"), [(1700, 2), (20, 1)])
def test_a_reserved_lane_counts_if_its_traffic_can_fill_it(imported, carpools, lanes):
    net = {name: edge._replace(first_lane='allow="hov"') for name, edge in STRAIGHT.items()}
    pool = '<vType id="pool" vClass="hov"/>', flow("a b", carpools, more='type="pool"')
    result = imported(net, *pool, flow("a b", 1900))
    assert set(result.scenario.cell_lanes) == {lanes}
    assert ("may use the reserved lanes of 'a', 'b'" in said(result)) == (lanes == 2)
    assert play(result.scenario)[1] == pytest.approx((1900 + carpools) / 2 * 3 / 90, rel=0.005)


# The motorway


@pytest.mark.parametrize("traffic", [MERGING, MERGING[1:]])
def test_a_piece_of_a_ramp_without_a_type_is_part_of_it(imported, traffic):
    road = imported(typed(MERGE, up=MOTORWAY, down=MOTORWAY, b=SLIP), *traffic).scenario
    assert (len(road.links), road.length) == (1, 1.5 * len(traffic))
    assert [(max(ramp.flow.values), ramp.storage) for ramp in road.meters] == [(800, 47)][
        : len(traffic) - 1
    ]


def test_a_trunk_road_that_turns_into_the_motorway_belongs_to_it(imported):
    net = typed(MERGE, up=TRUNK, down=TRUNK, a="highway.trunk_link", b="highway.trunk_link")
    net["tail"] = Edge("e", "end", 600, type=MOTORWAY)
    road = imported(net, flow("up down tail", 3000), flow("a b down tail", 800)).scenario
    assert (road.length, len(road.meters)) == pytest.approx((3.6, 1))


def test_links_that_hold_a_small_part_of_the_files_get_a_warning(imported):
    net = typed(STRAIGHT, a="highway.primary", b=MOTORWAY)
    net["b"] = net["b"]._replace(length=300)
    net["idle"] = Edge("n", "s", 5000, type=MOTORWAY)
    told = warnings(imported(net, flow("a b")))
    assert "only 17% of the files' vehicle-km" in told
    assert "1.5 km of fast roads with several lanes: 'a'" in told
    assert "only 0.3 of the motorway's 5.3 km" in told
    assert not warnings(imported(ROAD, *TRAFFIC))


def test_a_program_in_an_additional_file_replaces_the_networks(tmp_path):
    net, traffic = write(tmp_path, with_light(network(MERGE), "Gr", "up", "down"), *MERGING)
    with pytest.raises(ValueError, match="traffic lights stop its main road"):
        lwr_gym.import_sumo(net, traffic)
    program = '<tlLogic id="L" programID="meter"><phase duration="2" state="G"/></tlLogic>'
    (meter := tmp_path / "meter.xml").write_text(f"<additional>{program}</additional>")
    road = lwr_gym.import_sumo(net, traffic, meter).scenario
    assert (road.length, len(road.meters)) == (3, 1)


def test_a_stop_sign_on_the_motorway_gets_a_warning(imported):
    net = network(ROAD).replace('state="M"', 'state="w"', 1)
    assert "Nobody stops at the stop sign of 'x'" in warnings(imported(net, *TRAFFIC))


# What `show` and the report say of it


@pytest.mark.parametrize(("ramp_begins", "peak"), [(0, 3600), (1200, 5100)])
def test_peaks_meet_after_the_time_that_they_drive(imported, ramp_begins, peak):
    net = MERGE | {"up": Edge("w", "x", 30_000)}
    ramp = flow("a b down", 1500, ramp_begins, ramp_begins + 900)
    road = imported(net, flow("up down", 3600, 0, 900), ramp).scenario
    assert max(load.demand[0] for load in loads_of(road, [0])) == pytest.approx(peak)


def test_the_report_gives_the_time_cost_where_it_is_not_the_time_spent(imported):
    result = imported(MERGE, MERGING[0], flow("a b down", 2800), capacity=2000)
    scores = lwr_gym.rollout("open", result.scenario, episodes=1, shield=None).scores
    spent, cost = scores["time_spent"][0], scores["time_cost"][0]
    assert cost > 1.5 * spent
    assert f"they spend {spent:.0f} veh·h" in said(result)
    assert f"evaluate print, is {cost:.0f} veh·h: it adds a price for queues" in said(result)
    assert "time cost" not in said(imported(MERGE, *MERGING))


# The allow list


def test_whatever_is_not_known_gets_a_warning_and_what_is_harmless_no_word(imported):
    net = network(ROAD).replace("<lane ", '<lane slope="9" width="3" changeLeft="bus" ', 1)
    kind = '<vType id="DEFAULT_VEHTYPE" color="red" accel="1" mood="calm"><param key="k"/></vType>'
    others = '<poi id="p"/><novelty><flow id="x"/></novelty>'
    result = imported(net, kind, others, *TRAFFIC)
    assert "route files: <vType>'s mood (1), <param> k (1); <novelty> (1)." in warnings(result)
    assert "network: <lane>'s slope (1)." in warnings(result)
    left_out = " ".join(result.summary()["report"]["left_out"])
    assert all(f"'s {name} (1)" in left_out for name in ("accel", "changeLeft"))
    assert not any(word in said(result) for word in ("color", "width", "poi"))


def test_sumos_tools_get_no_output_that_the_files_ask_for(tmp_path, monkeypatch):
    """Users' additional files name their detectors' outputs, which an import must not replace."""
    out, given, run = tmp_path / "results.xml", [], subprocess.Popen
    out.write_text("kept")
    loop = f'<inductionLoop id="loop" lane="a_0" pos="9" period="9" file="{out}"/>'
    device = (
        f'<param key="has.ssm.device" value="true"/><param key="device.ssm.file" value="{out}"/>'
    )
    trip = f'<trip id="t" type="t" depart="0" from="a" to="c">{device}</trip>'
    net = network(ROAD).replace("</net>", f"{loop}</net>")
    files = write(tmp_path, net, loop, f'<vType id="t">{device}</vType>', trip)

    def watched(command, cwd, **options):
        given.append("".join(path.read_text() for path in Path(cwd).iterdir()))
        return run(command, cwd=cwd, **options)

    monkeypatch.setattr(subprocess, "Popen", watched)
    monkeypatch.chdir(tmp_path)
    before = sorted(os.listdir())
    lwr_gym.import_sumo(*files)
    assert len(given) == 3
    assert not any(out.name in text for text in given)
    assert (out.read_text(), sorted(os.listdir())) == ("kept", before)
