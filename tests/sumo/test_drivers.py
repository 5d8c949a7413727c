"""`drivers`: the keyword, what reaches SUMO, the fit and its cache."""

import json
import math
import threading
from importlib.util import find_spec
from xml.etree import ElementTree

import numpy as np
import pytest

import lwr_gym
from lwr_gym import Bottleneck, OffRamp, OnRamp, Scenario, Schedule, SpeedLimit, Units
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Triangular
from lwr_gym.stored.road_file import read_road
from lwr_gym.stored.road_writer import RoadFile
from lwr_gym.stored.settings import parse_settings
from lwr_gym.stored.values import from_json, to_json
from lwr_gym.sumo import fitting
from lwr_gym.sumo.caveats import caveats
from lwr_gym.sumo.network import describe
from lwr_gym.sumo.rig import Flows, Rig

needs_sumo = pytest.mark.skipif(not find_spec("libsumo"), reason="needs the sumo extra")
OWN = {"tau": 1.1, "accel": 1.5, "carFollowModel": "IDM"}


def narrowing(drop=0.1, **keywords):
    """Two lanes become one, which carries 2,000 veh/h."""
    usual = {
        "flux": Triangular(100, 120, 20),
        "units": Units("km", "h"),
        "domain": (0, 1.5),
        "cells": 6,
        "lanes": [(0, 2), (1.25, 1)],
        "bottlenecks": [Bottleneck(1.25, drop, reach=0.5)],
        "speed_limits": [SpeedLimit(0.25, 1, lowest=40)],
        "demand": 1500,
        "upstream": 0.0,
        "downstream": 0.0,
        "initial": 5,
        "side": None,
        "objective": "time_spent",
        "u_star": 18,
        "u_bar": 200,
        "control_interval": 1 / 60,
        "horizon": 3 / 60,
        "plant": "sumo",
        "drivers": "fitted",
    }
    return Scenario(**usual | keywords)


def play(road, policy="open", seed=0):
    return lwr_gym.rollout(policy, road, episodes=1, seed=seed, shield=None, record=True)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LWR_GYM_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("LWR_GYM_QUIET", raising=False)
    monkeypatch.setattr(fitting, "_found", {})
    return tmp_path / "drivers"


def invented_flows(drivers):
    capacity = 2300 * drivers["tau"] ** -0.8
    return Flows(capacity, capacity * (1 - 0.4 * (drivers["sigma"] - 0.3)))


@pytest.fixture
def runs(monkeypatch):
    """The seeds that were run, on a rig whose slopes are not those that the search assumes."""
    seeds = []

    def measure(rig, drivers, seed):
        seeds.append(seed)
        return invented_flows(drivers)

    monkeypatch.setattr(Rig, "measure", measure)
    return seeds


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"plant": "lwr"}, "drivers needs plant='sumo'"),
        ({"plant": "lwr", "drivers": OWN}, "drivers needs plant='sumo'"),
        ({"bottlenecks": []}, "needs a Bottleneck"),
        ({"drivers": "fited"}, "None, 'fitted' or attributes"),
        ({"drivers": [1.1]}, "None, 'fitted' or attributes"),
        ({"drivers": {"sigam": 0.5}}, "sigam.*sigma"),
        ({"drivers": {"id": "mine"}}, "unknown attribute"),
        ({"drivers": {3: 1}}, "unknown attribute"),
        ({"drivers": {"sigma": 2}}, "the sigma of drivers"),
        ({"drivers": {"tau": math.nan}}, "the tau of drivers"),
        ({"drivers": {"tau": True}}, "the tau of drivers"),
        ({"drivers": {"tau": '1"/><vType id="x'}}, "the tau of drivers"),
        ({"drivers": {"carFollowModel": "<IDM>"}}, "the carFollowModel of drivers"),
        ({"drivers": {"tau": 0.8, "step": 1}}, "shorter than SUMO's step"),
        ({"drivers": {"tau": 0.8, "actionStepLength": 1}}, "would collide"),
    ],
)
def test_bad_drivers_are_refused(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        describe(narrowing(**keywords))


@pytest.mark.parametrize("drivers", ["fitted", OWN])
def test_drivers_are_stored_and_leave_with_their_plant(drivers, tmp_path):
    road = narrowing(drivers=drivers)
    assert {from_json(json.loads(json.dumps(to_json(road))))} == {road}
    assert road != narrowing(drivers=None)
    (path := tmp_path / "road.toml").write_text(text := RoadFile(road).toml(), "utf-8")
    assert read_road(path)["drivers"] == drivers
    path.write_text(text.replace("format = 4", "format = 3"), "utf-8")
    with pytest.raises(ValueError, match="'drivers' is not part of format 3"):
        read_road(path)
    assert narrowing(**parse_settings([f"drivers={drivers}"])) == road
    assert road.nominal.drivers is None


def test_own_attributes_reach_sumo_over_the_scaled_car():
    def car(drivers):
        return ElementTree.fromstring(describe(narrowing(drivers=drivers))["files"]["drivers"])[0]

    own = car({"tau": "1.1", "carFollowModel": "IDM", "step": 1})
    assert own.attrib == car(None).attrib | {"tau": "1.1", "carFollowModel": "IDM"}
    assert describe(narrowing(drivers={"sigma": 0.5}))["limit"] == 100 / 3.6 * (100 / 87)


@needs_sumo
def test_other_drivers_keep_the_speed_of_the_flux_and_of_a_sign():
    drivers = {"sigma": 0.7, "accel": 1.6, "speedDev": 0.05, "tau": 1.15, "step": 1}
    road = narrowing(drivers=drivers, lanes=2, demand=2400, horizon=5 / 60)
    for action, speed in (1.0, 100), (-1.0, 40):
        run = play(road, lambda _, action=action: np.array([action]))
        assert run.traces["speed"][0, 2:, 2:4].mean() == pytest.approx(speed, rel=0.06)
    assert any("your own, dict(sigma=0.7" in note["text"] for note in run.notes)


@needs_sumo
def test_long_vehicles_start_no_closer_than_they_fit():
    road = narrowing(drivers={"length": 17, "minGap": 3}, initial=110, horizon=1 / 60)
    assert play(road).traces["density"].max() <= 1000 / 20 + 4  # a car more in a cell


@needs_sumo
def test_fitted_drivers_give_the_whole_road_its_capacity_and_drop():
    """Counted at the exit of the road itself, with other seeds and another rise of the demand."""
    rising = Schedule(np.arange(30) / 60, np.linspace(1800, 2400, 30))
    road = narrowing(demand=rising, horizon=45 / 60)
    # Even the smoothest drivers lose more than 10% here at first. Later the queue flows better.
    with pytest.warns(UserWarning, match="no plausible drivers"):
        run = lwr_gym.rollout("open", road, episodes=4, seed=50, shield=None, record=True)
    flows = run.traces["outflow"]
    capacity = np.mean([np.convolve(flow, np.ones(10) / 10, "valid").max() for flow in flows])
    assert capacity == pytest.approx(2000, rel=0.04)
    assert 1 - flows[:, -15:].mean() / capacity == pytest.approx(0.1, abs=0.03)
    (said,) = (note for note in run.notes if note["kind"] == "fitted_drivers")
    at_first = 1 - flows[:, 20:30].mean() / capacity
    assert (said["capacity"], said["drop"]) == pytest.approx((capacity, at_first), 0.02, 0.02)
    with pytest.warns(UserWarning, match="no plausible drivers"):
        fitted, own = (play(narrowing(drivers=each)) for each in ("fitted", said["options"]))
    np.testing.assert_array_equal(fitted.traces["density"], own.traces["density"])


@needs_sumo
@pytest.mark.parametrize("drop", [0.05, 0.12])
def test_the_search_converges_and_shows_its_progress(runs, drop, capsys):
    reached = invented_flows(fitting.fit(narrowing(drop)).drivers)
    assert reached.capacity == pytest.approx(2000, rel=0.005)
    assert reached.drop == pytest.approx(drop, abs=0.005)
    assert len(set(runs)) == len(runs) == capsys.readouterr().err.count("  run ")


@needs_sumo
def test_where_the_quick_rig_misleads_the_search_goes_on_with_the_whole_way(monkeypatch):
    def measure(rig, drivers, seed):
        capacity, discharge = invented_flows(drivers)
        return Flows(capacity * (1 if rig._length == 1000 else 0.94), discharge)

    monkeypatch.setattr(Rig, "measure", measure)
    found = fitting.fit(narrowing())
    assert found.reached == pytest.approx((2000, 1800), rel=0.005)
    assert 0.94 * invented_flows(found.drivers).capacity == pytest.approx(found.reached.capacity)


def test_a_faithful_rig_has_the_roads_own_way_and_proportions():
    ramps = [OnRamp(0.5, 300), OffRamp(1, 0.2), OnRamp(2.5, 600)]
    necks = [Bottleneck(2.5, 0.1)]
    road = narrowing(domain=(0, 3), cells=12, lanes=2, demand=2700, ramps=ramps, bottlenecks=necks)
    rig = fitting.rig_for(road, faithful=True)
    assert (rig._length, *rig.shares) == pytest.approx((2500, 0.8, 0.2))


@needs_sumo
def test_a_drop_that_no_driver_gives_is_warned_of(runs):
    with pytest.warns(UserWarning, match="no plausible drivers.*40.0%. The nearest.*24.0%"):
        run = play(narrowing(0.4))
    assert sum("a drop of 24.0%" in note["text"] for note in run.notes) == 2


@needs_sumo
def test_a_fit_is_kept_for_just_what_it_depends_on(runs, cache, monkeypatch):
    def searches(road):
        fitting._found.clear()
        runs.clear()
        fitting.fit(road)
        return bool(runs)

    assert searches(narrowing())
    assert not searches(narrowing(demand=900, horizon=1, u_bar=50, cells=12))
    (file,) = cache.glob("*.json")
    for damage in (b"", b"[1.2, 0.5]", b"[1.2, 7, 2000, 1800, 0]", b'{"a": NaN}', b"\xff" * 9):
        file.write_bytes(damage)
        assert searches(narrowing())
    assert searches(narrowing(0.08))
    assert searches(narrowing(flux=Triangular(100, 130, 20)))
    assert searches(narrowing(control_interval=0.5 / 3600))
    assert searches(narrowing(ramps=[OffRamp(0.75, 0.1)]))
    assert searches(narrowing(ramps=[OffRamp(0.75, 0.2)]))
    assert searches(narrowing(domain=(0, 2), cells=8))
    monkeypatch.setattr(fitting, "version", lambda _: "99")
    assert searches(narrowing())


@needs_sumo
def test_of_several_who_want_a_fit_one_searches(cache):
    searching, go_on, searches = threading.Event(), threading.Event(), []

    def search():
        searches.append(1)
        searching.set()
        go_on.wait()
        return [1.2, 0.5, 2000.0, 1800.0, 0.01]

    threads = [threading.Thread(target=fitting._kept, args=("key", search)) for _ in range(4)]
    for thread in threads:
        thread.start()
    searching.wait()
    threads[-1].join(0.2)
    go_on.set()
    for thread in threads:
        thread.join()
    assert searches == [1]


@needs_sumo
def test_without_a_folder_a_process_fits_once_and_says_so(runs, cache, capsys):
    cache.write_text("a file in the folder's place")
    assert fitting.fit(narrowing()) == fitting.fit(narrowing())
    assert len(runs) == fitting.SEARCHES + fitting.CHECKS
    assert "LWR_GYM_CACHE_DIR" in capsys.readouterr().err


@needs_sumo
def test_the_true_road_is_fitted_and_other_bottlenecks_are_mentioned(runs):
    necks = [Bottleneck(0.5, 0.02), Bottleneck(1.25, 0.06, name="Bridge")]
    said = next(caveats(narrowing(truth={"bottlenecks": necks}).true_road))
    assert said["drop"] == pytest.approx(0.06, abs=0.005)
    assert "'Bridge'" in said["text"]
    assert "Other bottlenecks" in said["text"]


def test_a_place_that_hinders_no_car_is_refused():
    with pytest.raises(ValueError, match="no lane ends and no ramp joins"):
        fitting.rig_for(narrowing(lanes=2))


@pytest.mark.parametrize(
    ("task", "edges", "shares"),
    [
        ("Corridor", [(1000, 3), (500, 3), (1000, 2)], [1 / 0.88]),
        ("Merge", [(1000, 3), (500, 4), (500, 3)], [0.8, 0.2]),
        ("Interchange", [(1000, 3), (1000, 2)], [1]),
    ],
)
def test_the_rig_is_the_road_around_the_bottleneck(task, edges, shares):
    rig = fitting.rig_for(make_scenario(f"LWR/{task}-v0", plant="sumo", drivers="fitted"))
    own = [edge for edge in rig.identity[0]["edges"].values() if edge["at"] is not None]
    assert [(round(edge["length"]), edge["lanes"]) for edge in own] == edges
    assert rig.shares == pytest.approx(shares)


def test_a_rig_is_the_same_in_other_units_and_without_lanes():
    def rig(km, hour, units):
        road = narrowing(
            flux=Triangular(100 * km / hour, 240 / km, 20 * km / hour),
            units=units,
            domain=(-km, 2 * km),
            lanes=(),
            speed_limits=[],
            bottlenecks=[Bottleneck(km, 0.07)],
            ramps=[OnRamp(km, 1000 / hour, metered=True, capacity=1500 / hour)],
            demand=1500 / hour,
            control_interval=hour / 60,
            horizon=hour,
            **dict.fromkeys(("initial", "u_star"), 0.0),
        )
        found = fitting.rig_for(road)
        edges = found.identity[0]["edges"].values()
        return [*found.target, *found.shares, *(e[k] for e in edges for k in ("length", "lanes"))]

    metric = rig(1, 1, Units("km", "h"))
    assert metric[:4] == pytest.approx([4000, 3720, 0.8, 0.2])
    assert rig(1000 / 0.3048, 60, Units("ft", "min")) == pytest.approx(metric)
