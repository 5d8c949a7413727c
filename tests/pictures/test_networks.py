"""Maps are checked by what their artists hold, against the road's state and plain geometry."""

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import colormaps
from network_oracles import random_road

from benchmarks.network_speed import long_network
from lwr_gym import Incident, Link, OffRamp, OnRamp, Schedule, SpeedLimit, evaluate, rollout
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.pictures import palette
from lwr_gym.pictures.episodes import comparison_figure
from lwr_gym.pictures.maps.courses import lay_on_paper
from lwr_gym.pictures.maps.frame import map_figure
from lwr_gym.pictures.maps.nodes import place_nodes
from lwr_gym.pictures.palette import plain
from lwr_gym.pictures.routes import Route

INTERCHANGE = make_scenario("LWR/Interchange-v0")


def network(links, **keywords):
    bare = {"nodes": (), "ramps": [], "bottlenecks": [], "horizon": 0.1, "u_bar": 100}
    return INTERCHANGE.override(links=links, **bare | keywords)


BYPASS = network(
    [
        Link("in", "w", "x", 3, 3, demand=3000),
        Link("$main^$", "x", "y", 2, 2),
        Link("_by", "x", "y", 2.5, share=Schedule([0], [0.25]), metered=True, speed_limit=80),
        Link("out", "y", "e", 2, 2),
    ],
    ramps=[OnRamp(("in", 1), 1000, True, 1800, 60, 240), OffRamp(("in", 2), Schedule([0], [0.1]))],
    speed_limits=[SpeedLimit(("in", 2), ("in", 3), 40)],
    incidents=[Incident(("out", 1), 1, start=0.05, duration=1)],
)
ACTION = np.array([-1, 0, 0], np.float32)


def paper(scenario):
    return lay_on_paper(scenario, 490, 390, 40)


def drawn_lengths(scenario):
    lengths = np.abs(np.diff(paper(scenario).lines)).sum(axis=1)
    return np.array([lengths[cells].sum() for cells in scenario.network.cells.values()])


def carriageways(gap):
    """12 km each way. The eastbound one lies `gap` metres to the south."""
    links, nodes = [], {}
    for name, way in (("east", 1), ("west", -1)):
        nodes |= {f"{name} {n}": (way * 3000 * (n - 2), -way * gap / 2) for n in range(5)}
        ends = [(f"{name} {n}", f"{name} {n + 1}") for n in range(4)]
        links += [
            Link(a, a, b, 3, 3, None if n else 1000, None, True) for n, (a, b) in enumerate(ends)
        ]
    return network(links, nodes=nodes)


def test_a_frame_colours_each_cell_and_writes_each_setting_in_its_unit():
    env = gym.make("LWR/Road-v0", scenario=BYPASS, render_mode="rgb_array").unwrapped
    env.reset(seed=0)
    assert env.render().shape == (640, 800, 3)
    axes = env._renderer._screen.figure.axes[0]

    def written():
        return {text.get_text() for text in axes.texts if text.get_visible()}

    assert "no limit" in written()
    assert not any("closed" in text for text in written())
    for _ in range(12):
        env.step(ACTION)
    env.render()
    # 760 veh/h more arrive than pass, for 0.1 h.
    settings = {"76 waiting\n240 veh/h\nmin. 240", "1,000 veh/h", "70 km/h", "10%", "25%"}
    assert written() >= settings | {"1 lane closed", r"\$main^\$", plain("_by\n80 km/h")}
    drawn = {collection.get_label(): collection for collection in axes.collections}
    waiting, spilt, room = (
        np.linalg.norm(np.diff(drawn[name].get_segments()[1], axis=0))
        for name in ("queue", "spillback", "storage")
    )
    assert (waiting / room, spilt / room) == pytest.approx((1, 16 / 60))

    lines = env._renderer._screen.frame._map._paper.lines
    starts = [
        complex(*segment[0]) + complex(*segment[-1]) for segment in drawn["links"].get_segments()
    ]
    topmost = dict(zip(starts, drawn["links"].get_colors(), strict=True))
    expected = colormaps["viridis"](np.interp(env.density, [0, 20, 120], [0, 0.5, 1]))
    assert np.array([topmost[x] for x in lines[:, 0] + lines[:, -1]]) == pytest.approx(expected)
    (incident,) = drawn["incident"].get_offsets()
    assert complex(*incident) == pytest.approx(lines[BYPASS.network.cells["out"][2], 0])
    for place, path in zip(
        drawn["direction"].get_offsets(), drawn["direction"].get_paths(), strict=True
    ):
        along = np.diff(lines).flat[np.abs(lines[:, :-1] - complex(*place)).argmin()]
        assert np.angle(complex(*path.vertices[0]) / along) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("road", [BYPASS, INTERCHANGE.override(nodes=())])
def test_without_nodes_drawn_lengths_resemble_the_links(road):
    ratios = drawn_lengths(road) / [link.length for link in road.links]
    assert ratios.max() < 1.25 * ratios.min()


def test_a_loop_of_one_link_is_a_circle():
    lines = paper(make_scenario("LWR/Beltway-v0")).lines
    assert np.abs(lines - complex(245, 195)) == pytest.approx(155, rel=1e-3)


@pytest.mark.parametrize("lengths", [(2, 2), (2, 5), (5, 2)])
@pytest.mark.parametrize("nodes", [(), {"w": (0, 0), "x": (3, 0), "y": (5, 0), "e": (7, 0)}])
def test_two_links_between_the_same_nodes_both_show(lengths, nodes):
    twins = [Link("a", "x", "y", lengths[0]), Link("b", "x", "y", lengths[1], 1, None, 0.5, True)]
    road = network([BYPASS.links[0], *twins, BYPASS.links[3]], nodes=nodes)
    drawn, cells = paper(road), road.network.cells
    middle = drawn.lines[cells["a"][len(cells["a"]) // 2], 0]
    assert np.abs(drawn.lines[cells["b"]] - middle).min() > 2 * drawn.widths[cells["a"][0]]


@pytest.mark.parametrize("gap", [20, 0, -20, -300])  # in Britain, traffic keeps left
def test_both_carriageways_show_on_their_own_sides(gap):
    drawn = paper(carriageways(gap))
    east, west = np.split(drawn.lines.imag, 2)
    assert ((west - east) * (1 if gap >= 0 else -1) > drawn.widths.max()).all()


@pytest.mark.parametrize("count", [1, 3, 9])
def test_given_nodes_stay_where_they_are(count):
    given = {name: (1e6 + 50 * x, 50 * y) for name, x, y in INTERCHANGE.nodes[::-1][:count]}
    (piece,) = place_nodes(INTERCHANGE.override(nodes=given))
    assert [piece.spots[name] for name in given] == [complex(*xy) for xy in given.values()]
    chords = [abs(piece.spots[k.end] - piece.spots[k.start]) / k.length for k in INTERCHANGE.links]
    assert max(chords) < 2.5 * min(chords)


def test_roads_that_do_not_meet_lie_apart():
    one, other = np.split(paper(carriageways(0).override(nodes=())).lines, 2)
    assert one.imag.min() - other.imag.max() > 20


def test_a_long_network_is_cut_into_rows_so_that_its_cells_show():
    drawn = paper(long_network(300))
    assert drawn.rows > 1
    assert np.median(np.abs(np.diff(drawn.lines)).sum(axis=1)) > 4


@pytest.mark.filterwarnings("ignore")
def test_random_networks_stay_on_the_paper_and_their_links_meet():
    for seed in range(20):
        road = random_road(np.random.default_rng(seed))
        lines, cells = paper(road).lines, road.network.cells
        assert (np.abs(lines.real - 245) < 245).all()
        assert (np.abs(lines.imag - 195) < 195).all()
        for link in road.links:
            for after in road.network.after(link):
                assert lines[cells[link.name][-1], -1] == pytest.approx(
                    lines[cells[after.name][0], 0]
                )


def test_a_map_without_traffic_keeps_names_as_text(tmp_path):
    figure = map_figure(BYPASS)
    palette.save(figure, tmp_path / "map.svg")
    key = [text.get_text() for text in figure.legends[0].texts]
    assert key == ["metered on-ramp", "off-ramp", "metered link", "incident", "fixed limit", "sign"]


def test_space_runs_along_a_way_and_speeds_obey_its_limits():
    run = rollout(lambda seen: ACTION, BYPASS, episodes=1, record=True, shield=None)
    figure = comparison_figure([("a", run)], ["density", "speed", "disturbance"], ["in", "_by"])
    densities, speeds, shares, closed = figure.axes
    cells = [*range(6), *range(10, 15)]
    assert (densities.images[0].get_array() == run.traces["density"][0].T[cells]).all()
    assert list(speeds.images[0].get_array()[:9, 0]) == pytest.approx(
        [100] * 4 + [70] * 2 + [80] * 3
    )
    assert [(t.get_text(), t.get_position()[1]) for t in densities.texts] == [
        ("in", 1.5),
        (plain("_by"), 4.25),
    ]
    sketch = {line.get_label(): line.get_ydata() for line in densities.child_axes[-1].lines}
    assert (np.nanmin(sketch["fixed limit"]), np.nanmax(sketch["fixed limit"])) == (3, 5.5)
    assert "incident" not in sketch
    levels = {line.get_label(): line.get_ydata()[-1] for line in [*shares.lines, *closed.lines]}
    assert levels == {
        "off-ramp at 2 km on in": 0.1,
        "turn into _by": 0.25,
        "incident at 1 km on out": 1,
    }


def test_a_way_is_filled_in_between_the_links_that_are_named():
    assert Route(INTERCHANGE).links == ["a1", "a2", "a3", "a4"]
    assert Route(INTERCHANGE, ["b1", "a4"]).links == ["b1", "ba", "a3", "a4"]
    twice = Route(make_scenario("LWR/Beltway-v0"), ["ring", "ring"])
    assert twice.locate([(6, 0.0)]) == [3, 15]


@pytest.mark.parametrize(
    ("env", "links", "message"),
    [
        ("LWR/Interchange-v0", ["a4", "a1"], "no way leads from link 'a4' to link 'a1'"),
        ("LWR/Interchange-v0", ["a11"], "no link 'a11'.*'a1'"),
        ("LWR/Interchange-v0", [], "a list of names"),
        ("LWR/Merge-v0", ["a1"], "a corridor has no links"),
    ],
)
def test_a_wrong_way_is_refused(env, links, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(["open"], env, plot=tmp_path / "a.png", plot_links=links)
