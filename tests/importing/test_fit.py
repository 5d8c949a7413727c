import json

import gymnasium as gym
import numpy as np
import pytest
from jammed_sumo import MERGE, TWO_MOTORWAYS, lanes, traffic
from sumo_files import Edge, flow, network, said, write

import lwr_gym
from lwr_gym import extras
from lwr_gym.envs.tasks import make_scenario

pytest.importorskip("pandas")

from lwr_gym.data.replay_fit.replaying import SPAN
from lwr_gym.importing import fitting, sumo_run, sumo_tools
from lwr_gym.importing.fitted_road import FreeRoad
from lwr_gym.importing.necks import RAMP, Neck
from lwr_gym.importing.report import Report
from lwr_gym.importing.sumo_run import Run

NARROWING = network(
    {"a": Edge("w", "x", 1630, 2), "b": Edge("x", "e", 540, 1)},
    connections={("a", "b"): lanes(1, 1)},
)
PLAIN = '<flow id="f" end="900" from="a" to="a" {}/>'


def run_on(road, interval=60):
    """What SUMO's runs give, but measured on our own plant, in an env."""
    env = gym.make("LWR/Road-v0", scenario=road, shield=None).unwrapped
    env.reset(seed=0)
    rows, limits = [], [road.top_speed(cell) for cell in range(road.cells)]
    for _ in range(road.steps):
        env.step(np.ones(len(road.controls), np.float32))
        u, queued = env.density, np.zeros(road.cells)
        queued[road.queue_cells] = env.roads.state.u[0, road.cells + 2 :]
        flows = np.minimum(road.flux(u), u * limits)
        rows.append([u * road.cell_lanes, flows * road.cell_lanes, queued])
    density, flows, queued = (
        np.reshape(rows, (-1, interval // 30, 3, road.cells)).mean(1).swapaxes(0, 1)
    )
    times = road.starts[0] + np.arange(len(density) + 1) * interval / 3600
    return Run(times, density * road.dx, density, flows, queued, 0, 1.0)


def test_a_lane_drop_gets_sumos_jam_and_the_file_plays_as_reported(cli, tmp_path):
    rush = traffic({"a b": 2900}, period=300, profile=(0.5, 1, 1, 0.5, 0.2))
    files = map(str, write(tmp_path, NARROWING, *rush))
    done = cli("import", *files, "--fit", "--capacity", "2900", "--out", "road.toml", "--json")
    told = json.loads(done.out)
    found = told["fit"]
    assert told["capacity"] == pytest.approx(2900, abs=1)
    assert found["unfitted"]["time_error"] < -0.3
    assert abs(found["test_run"]["time_error"]) < 0.1
    assert found["test_run"]["sumo_hours"] != found["fitted_run"]["sumo_hours"]
    (neck,) = (each for each in found["bottlenecks"] if each["fitted"])
    assert (neck["kind"], neck["position"]) == ("lane drop", pytest.approx(1.63, abs=0.1))

    rows = lwr_gym.evaluate(["open"], "road.toml", episodes=1, shield=None)
    assert rows[0]["time_spent"] == pytest.approx(sum(found["test_run"]["hours"]), rel=1e-3)
    doubts = [n["text"] for n in told["notes"] if n["kind"] == "poor_fit"]
    beside = [n["text"] for n in rows[0]["notes"] if n["kind"] == "fitted"]
    assert beside == told["report"]["fit"] + doubts
    assert make_scenario("road.toml").bottlenecks[0].drop == neck["drop"]


def test_a_known_capacity_drop_and_ramp_are_found(imported):
    rush = traffic(
        {"a b c": 3700, "on b c": 1000}, period=420, profile=(0.6, 0.8, 0.85, 1, 1, 0.5, 0.3)
    )
    road = imported(MERGE, *rush).scenario
    cell = int(np.flatnonzero(np.diff(road.cell_lanes) < 0)[0]) + 1
    necks = [Neck("lane drop", cell, 0, 1), Neck(RAMP, road.ramp_cells[0], 0, 1)]
    model = FreeRoad(road, necks, run_on(road))
    narrows = np.log([4100, 820] / model.capacities(np.zeros(6)))
    run = run_on(model.scenario(np.r_[0, 0, narrows, 0.12, 0]))
    found = fitting.fit_to_runs(
        road, [run, run], {road.ramp_cells[0]}, False, False, report := Report()
    )[1]
    neck, ramp = (each for each in found["bottlenecks"] if each["fitted"])
    assert (neck["capacity"], ramp["capacity"]) == pytest.approx((4100, 820), rel=0.02)
    assert neck["drop"] == pytest.approx(0.12, abs=0.02)
    assert ["A traffic light holds up the on-ramp on" in text for text in report.notes.texts] == [
        True
    ]


@pytest.mark.parametrize(("pull", "narrows"), [(0, [-0.7, -0.6, -1.2]), (20, [-0.85, -0.35, -1.2])])
def test_gradients_on_a_network_agree_with_finite_differences(imported, pull, narrows):
    peaks = {"north both trunk left": 3000, "south both trunk right": 2500}
    road = imported(TWO_MOTORWAYS, *traffic(peaks, period=300, profile=(1, 0.7))).scenario
    cells = road.network.cells
    # A merge's second sender, the cell before a fork, and the one after its second taker.
    places = cells["south"][-1], cells["both"][-1], cells["right"][1]
    model = FreeRoad(road, [Neck("", cell, 0, 1) for cell in places], run_on(road))
    at = np.array([-0.05, 0.04, *narrows, 0.05, 0.1, 0.07])
    steps = 1e-7 * np.eye(len(at))
    slopes = [(model.cost(at + h, pull)[0] - model.cost(at - h, pull)[0]) / 2e-7 for h in steps]
    own = np.arange(len(at)) != SPAN  # it also moves the capacity under a speed limit
    assert (np.abs(slopes[2:5]) > 1).sum() == 2
    np.testing.assert_allclose(model.cost(at, pull)[1][own], np.array(slopes)[own], rtol=0.02)


def test_without_a_jam_the_capacity_is_only_bounded(imported):
    light = traffic({"a b c": 1500, "on b c": 400}, profile=[1])
    plain, result = imported(MERGE, *light).scenario, imported(MERGE, *light, fit=True)
    road = result.scenario
    assert (road.links, road.ramps, road.bottlenecks) == (plain.links, plain.ramps, ())
    assert road.flux.u_max == plain.flux.u_max
    assert road.flux.capacity == pytest.approx(plain.flux.capacity, rel=1e-4)
    neck = next(n for n in result.summary()["fit"]["bottlenecks"] if n["kind"] == "lane drop")
    assert neck["carried"] == pytest.approx(1900, rel=0.15)
    assert f"lower bound: {neck['name']} ({neck['carried']:,.0f} of" in said(result)


def test_cars_that_sumo_cannot_insert_are_counted_and_named(imported, tmp_path):
    result = imported(
        NARROWING, PLAIN.format('period="1" departLane="0" departSpeed="0"'), fit=True
    )
    assert "SUMO could not insert all vehicles at the entrance of a" in said(result)
    options = "-n a.net.xml -r a.rou.xml --seed 2 --summary-output stdout --end 900"
    rows = b"".join(sumo_tools.output_of("sumo", options, tmp_path)).decode().split("<step ")[1:]
    counts = [
        [int(row.split(f'{key}="')[1].split('"')[0]) for key in ("running", "waiting")]
        for row in rows
    ]
    last = sum(counts[-1]) * (result.scenario.horizon - 0.25)
    ours = sum(result.summary()["fit"]["test_run"]["sumo_hours"])
    assert ours == pytest.approx(np.sum(counts) / 3600 + last, rel=0.03)


def test_a_run_gets_how_cars_drive_and_no_name_of_a_file(tmp_path, monkeypatch):
    target = tmp_path / "written.xml"
    param = (
        f'<param key="has.ssm.device" value="true"/><param key="device.ssm.file" value="{target}"/>'
    )
    kind = f'<vType id="car" accel="0.77" lcAssertive="3" imgFile="{target}">{param}</vType>'
    trip = f'<trip id="t" type="car" depart="0" from="a" to="b" departLane="1">{param}'
    files = write(tmp_path, NARROWING, f'{trip}<stop edge="a" duration="9000"/></trip>')
    (more := tmp_path / "more.xml").write_text(
        f'<additional><edgeData id="d" file="{target}"/><timedEvent type="SaveTLSStates" '
        f'dest="{target}"/><inductionLoop id="i" lane="a_0" pos="9" file="{target}"/></additional>'
    )
    (types := tmp_path / "types.xml").write_text(f"<routes>{kind}</routes>")  # after its use
    given = []

    def watched(tool, options, folder):
        given.extend(path.read_text() for path in folder.iterdir() if "-" not in path.name)
        return sumo_tools.output_of(tool, options, folder)

    monkeypatch.setattr(sumo_run, "output_of", watched)
    found = lwr_gym.import_sumo(*files, more, types, fit=True).summary()["fit"]
    assert not target.exists()
    assert target.name not in (text := "".join(given))
    assert all(kept in text for kept in ('accel="0.77"', 'lcAssertive="3"', 'departLane="1"'))
    assert sum(found["test_run"]["sumo_hours"]) == pytest.approx(105 / 3600, rel=0.3)


def test_what_a_fit_lacks_is_named(imported, monkeypatch):
    with pytest.raises(ValueError, match="Ask for the fit too"):
        imported(NARROWING, flow("a b"), step_length=0.5)
    with pytest.raises(ValueError, match=r"sumo refuses the files: .*departLane"):
        imported(NARROWING, PLAIN.format('period="9" departLane="middle"'), fit=True)
    for extra in ("data", "sumo"):
        monkeypatch.setitem(extras._MODULES, extra, ("not_installed",))
        with pytest.raises(ImportError, match=rf"lwr-gym\[{extra}\]"):
            imported(NARROWING, flow("a b"), fit=True)
