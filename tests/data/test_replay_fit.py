"""Fitting a corridor's replay, on simulated roads whose truth is known."""

import json
import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("pandas")

from benchmarks.known_roads import FLOW, SPEED, Truth, misses, save, simulate, spoil
from lwr_gym import evaluate
from lwr_gym.cli.calibration_report import describe_fit
from lwr_gym.data import calibrate
from lwr_gym.data.replay_fit import findings, stages
from lwr_gym.data.replay_fit.descent import Day, prior
from lwr_gym.data.replay_fit.flows import EXIT
from lwr_gym.data.replay_fit.verdict import score
from lwr_gym.envs.tasks import make_scenario

TRUTH = Truth("R--XR--", 0.1, spacing=0.6, hours=3, noise=0.02)
DEAD, HELD_OUT = ["R0", "X3"], "2024-05-16"


@pytest.fixture(scope="module")
def truth():
    return simulate(TRUTH)


@pytest.fixture(scope="module")
def fitted(truth, tmp_path_factory):
    folder, (rows, stations) = tmp_path_factory.mktemp("fitted"), truth
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages, "STEPS", stages.STEPS // 2)
        result = calibrate(save(folder, spoil(rows, DEAD, {"M2": 0.88}), stations), corridor=True)
    result.write_road(folder / "road.toml")
    return result.summary(), folder / "road.toml"


@pytest.fixture
def quick(tmp_path, monkeypatch, truth):
    """With no steps of descent, a corridor has the flows that balance its counts."""

    def run(rows, stations=truth[1], steps=0, **options):
        monkeypatch.setattr(stages, "STEPS", steps)
        monkeypatch.setattr(stages, "_leave_out", lambda *_: None)
        result = calibrate(save(tmp_path, rows, stations), corridor=True, **options)
        result.write_road(tmp_path / "road.toml", force=True)
        return result.summary(), make_scenario(tmp_path / "road.toml")

    return run


@pytest.fixture
def fits(monkeypatch):
    made = []
    monkeypatch.setattr(
        findings, "fit_corridor", lambda *a: made.append(stages.fit_corridor(*a)) or made[-1]
    )
    return made


def changed(rows, station, column, change, day=""):
    rows, theirs = rows.copy(), (rows["station"] == station) & on(rows, day)
    rows.loc[theirs, column] = change(rows.loc[theirs, column].to_numpy())
    return rows


def on(rows, day):
    return rows["time"].astype(str).str.contains(day)


def by_name(entries):
    return {entry["station"]: entry for entry in entries}


def play(road):
    """Each interval's densities over all lanes, under open meters."""
    env, states = gym.make("LWR/Road-v0", scenario=road), []
    env.reset(seed=0)
    for _ in range(road.steps):
        env.step(np.ones(len(road.controls), dtype=np.float32))
        states.append(env.get_wrapper_attr("density") * road.cell_lanes)
    return np.reshape(states, (36, 10, -1)).mean(axis=1)


def test_the_truth_is_found(truth, fitted):
    found, errors = fitted[0]["refined"], misses(TRUTH, truth[0], fitted[0])
    assert errors.pop("dead ramps") < 0.15
    assert max(errors.values()) < 0.05, errors
    assert found["drop"]["value"] == pytest.approx(TRUTH.drop, abs=0.04)
    assert found["drop"]["range"][0] <= TRUTH.drop <= found["drop"]["range"][1]
    gains = [station["gain"] for station in found["stations"]]
    assert gains == pytest.approx([1, 1, 0.88, 1, 1, 1, 1, 1], abs=0.015)
    assert [station["jams"] for station in found["stations"]][-3:] == [True, False, False]
    sources = [ramp["source"] for ramp in fitted[0]["corridor"]["ramps"]]
    assert sources == ["dead", "dead", "counted"]
    assert found["left_out"]["model_error"] < found["left_out"]["interpolation_error"]


def test_the_quality_of_the_fit_reaches_a_report(fitted, tmp_path):
    found, page = fitted[0]["refined"], tmp_path / "study.html"
    (row,) = evaluate("open", fitted[1], episodes=1, shield=None, horizon=0.1, report=page)
    error = f"densities are off by {found['scores']['held_out']['density_error']:.0%}"
    assert error in page.read_text("utf-8").partition('id="fit"')[2].partition("</section>")[0]
    assert any(error in note["text"] for note in row["notes"] if note["kind"] == "fitted")


def test_a_capacity_that_no_jam_shows_is_marked_with_its_lower_bound(fitted):
    summary, text = fitted[0], fitted[1].read_text()
    stations = summary["refined"]["stations"]
    marked = re.findall(r"ASSUMED: the capacity .* at station (\w+),", text)
    assert marked == [station["station"] for station in stations if not station["jams"]]
    shares = [s["carried"] / TRUTH.capacity(s["position"]) for s in stations]
    assert 0.85 < shares[-1] <= max(shares) < 1.01
    assert f"only assumed at {marked[0]}" in " ".join(" ".join(describe_fit(summary)).split())


def test_the_first_road_jams_at_a_narrowing_that_the_list_lacks(truth, quick):
    summary, _ = quick(truth[0], truth[1].replace({"lanes": {2: 3}}), drop=0.1)
    capacity = by_name(summary["refined"]["stations"])["M6"]["capacity"]
    assert capacity == pytest.approx(2 * TRUTH.flux.capacity, rel=0.05)


@pytest.mark.parametrize(("km", "blocked"), [(3.1, True), (3.6, False)])
def test_the_exit_holds_a_queue_that_has_its_head_in_the_last_cell(truth, quick, km, blocked):
    rows, stations = (table[table["station"] != "M7"].copy() for table in truth)
    stations.loc[stations["station"] == "M6", "position (km)"] = km
    road = quick(rows, stations, drop=0.1)[1]
    assert (max(road.downstream.values) > 1.01 * road.flux.critical_density) == blocked


def test_the_reported_errors_are_those_of_the_file_in_an_env(truth, fitted):
    summary, road = fitted[0], make_scenario(fitted[1])
    assert summary["corridor"]["held_out"][0].startswith(HELD_OUT)
    cells = [road.cell_at(km) for km in TRUTH.stations.values()]
    played = play(road.override(split="test"))[:, cells]
    day = spoil(truth[0], [*TRUTH.ramps], {"M2": 0.88}).loc[lambda rows: on(rows, HELD_OUT)]
    measured = day.assign(k=day[FLOW] / day[SPEED]).pivot(
        index="time", columns="station", values="k"
    )
    error = np.abs(played - measured.to_numpy()).mean() / measured.to_numpy().mean()
    reported = summary["refined"]["scores"]["held_out"]["density_error"]
    assert reported == pytest.approx(error, abs=0.0025)  # the file rounds its lanes and drops
    assert error < 0.1


@pytest.mark.parametrize("first", ["M0", "M5"])
def test_a_drop_reads_the_same_length_in_the_fit_and_in_its_file(truth, quick, fits, first):
    kept = truth[1]["station"][truth[1]["position (km)"] >= TRUTH.stations[first]]
    road = quick(*(table[table["station"].isin(kept)] for table in truth), drop=0.1)[1]
    reaches = [neck.reach for neck in road.bottlenecks]
    assert reaches == pytest.approx([min(0.5, neck.position) for neck in road.bottlenecks])
    assert (min(reaches) < 0.5) == (first == "M5")
    fit, day = fits[0], fits[0].days[0]
    flows = day.flows.changed(day.knots)
    replayed = fit.model.replay(fit.road, day.period, flows, np.arange(road.cells) + 1).density
    lanes = [(cell * road.dx, n) for cell, n in enumerate(fit.model.lanes(fit.road))]
    unrounded = road.override(
        starts=[0.0], lanes=lanes, flux=fit.model.flux(fit.road), u_bar=road.u_bar
    )

    def miss(**keywords):
        return np.abs(play(unrounded.override(**keywords)) - replayed).max()

    one_cell = [replace(neck, reach=road.dx) for neck in road.bottlenecks]
    assert miss() < 0.5 < 10 < miss(bottlenecks=one_cell)  # veh/km; the file rounds its flows


def test_the_report_opens_with_its_verdict_and_fits_a_screen(fitted):
    lines = describe_fit(fitted[0])
    assert lines[0].startswith(("This road can be trusted", "Use this road with care"))
    assert lines[1].startswith("Next: ")
    assert (len(lines) <= 20, max(map(len, lines)) <= 100) == (True, True)
    for words in (f"{HELD_OUT} 05:00", "By interpolation", "at km 0.3 (R0)", "M2 (-12%)"):
        assert words in " ".join(" ".join(lines).split())
    assert re.search(
        r"ADDED: \d+ veh/h on average; station R0 counted nothing", fitted[1].read_text()
    )


def test_held_out_days_change_their_own_flows_and_not_the_road(truth, quick):
    rows = spoil(truth[0], DEAD, {})
    other = rows.copy()
    other.loc[on(rows, HELD_OUT) & rows["station"].isin(["M4", "M5", "M6", "M7"]), FLOW] *= 0.97
    other.loc[on(rows, HELD_OUT), SPEED] *= 0.98
    (first, road), (second, other_road) = (
        quick(rows, steps=3, drop=0.1),
        quick(other, steps=3, drop=0.1),
    )
    assert first["corridor"]["held_out"] == second["corridor"]["held_out"]
    for name in ("flux", "lanes", "bottlenecks"):
        assert getattr(road, name) == getattr(other_road, name)
    assert first["refined"]["scores"]["training"] == second["refined"]["scores"]["training"]
    assert road.off_ramps != other_road.off_ramps


def test_an_unlisted_ramp_is_added_and_marked_and_has_no_meter(truth, quick, tmp_path):
    rows, stations = (table[table["station"] != "R4"] for table in truth)
    summary, road = quick(rows, stations)
    assert [ramp.metered for ramp in road.on_ramps] == [True, False]
    assert road.on_ramps[1].position == pytest.approx(TRUTH.ramps["R4"], abs=0.3)
    lost = truth[0].groupby("station")[FLOW].mean()["R4"]
    assert summary["refined"]["traffic"]["added"] == pytest.approx(lost, rel=0.1)
    assert re.search(r"ADDED: .* no ramp is listed", (tmp_path / "road.toml").read_text())


def test_counts_stay_and_only_their_gaps_are_filled(truth, quick):
    rows = changed(truth[0], "R4", FLOW, np.zeros_like, day="05-14")
    summary, road = quick(rows, steps=1, drop=0.1)
    counts, ramp = truth[0][truth[0]["station"] == "R4"], road.meters[1].flow
    given = ramp._highest(road.starts[0], 1 / 12, 36), ramp._highest(road.starts[1], 1 / 12, 36)
    assert given[0] == pytest.approx(counts[FLOW][on(counts, "05-13")].to_numpy(), abs=0.01)
    assert given[1].sum() == pytest.approx(counts[FLOW][on(counts, "05-14")].sum(), rel=0.15)
    assert summary["refined"]["traffic"]["added"] == pytest.approx(given[1].mean() / 4, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "station", "changes", "day"),
    [
        ("frozen", "M2", {FLOW: lambda q: 0 * q + 7000, SPEED: lambda v: 0 * v + 99}, ""),
        ("frozen", "M2", {FLOW: lambda q: 0 * q + 3000}, "05-14"),
        ("frozen", "M7", {FLOW: lambda q: 0 * q + 3000}, ""),
        ("always slow", "M6", {FLOW: lambda q: 1.4 * q, SPEED: lambda v: 0 * v + 31}, ""),
        ("a lane missing", "M2", {FLOW: lambda q: 0.7 * q}, ""),
        ("a lane missing", "M2", {FLOW: lambda q: 0.7 * q}, "05-15"),
        ("counts high", "M6", {FLOW: lambda q: 1.5 * q}, ""),
        ("another road's", "M2", {FLOW: lambda q: np.roll(q, 18)}, ""),
    ],
)
def test_a_faulty_station_is_named_and_sets_no_capacity(truth, quick, kind, station, changes, day):
    rows = truth[0]
    for column, change in changes.items():
        rows = changed(rows, station, column, change, day)
    summary, road = quick(rows, drop=0.1)
    found = summary["refined"]
    assert found["faults"] == [{"station": station, "kind": kind, "share": 0.25 if day else 1.0}]
    assert (station in by_name(found["stations"])) == bool(day)
    assert road.flux.capacity == pytest.approx(TRUTH.flux.capacity, rel=0.12)
    assert found["traffic"]["added"] == 0
    assert f"{station} ({kind}" in " ".join(" ".join(describe_fit(summary)).split())


def test_a_road_without_jams_says_that_it_cannot_tell(truth, quick):
    rows = truth[0].assign(**{FLOW: truth[0][FLOW] / 2})
    rows[SPEED] = rows[SPEED] * 0 + np.random.default_rng(0).normal(100, 2, len(rows))
    summary, road = quick(rows, drop=0.1)
    assert (summary["refined"]["trust"] != "trusted", road.bottlenecks) == (True, ())
    text = " ".join([*describe_fit(summary), *summary["warnings"]])
    for words in ("too little congestion", "The data cannot tell it", "The drop was not used"):
        assert words in text


def test_the_command_holds_a_drop_and_draws_the_speeds(truth, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "STEPS", 1)
    flags = [
        "--corridor",
        "--drop",
        "0.07",
        "--out",
        "road.toml",
        "--out-unit",
        "mi",
        "--plot",
        "fit.png",
        "--json",
    ]
    summary = json.loads(cli("calibrate", *save(tmp_path, *truth), *flags).out)
    assert {part.drop for part in make_scenario("road.toml").bottlenecks} == {0.07}
    assert (summary["refined"]["drop"]["given"], (tmp_path / "fit.png").exists()) == (True, True)


@pytest.mark.parametrize(
    ("flux", "pull", "jams"), [("triangular", 0, 1), ("triangular", 20, 0), ("greenshields", 0, 0)]
)
def test_gradients_agree_with_finite_differences(truth, quick, fits, flux, pull, jams):
    jam = truth[0]["time"].dt.strftime("%H:%M").between("07:00", "07:25")
    rows = spoil(truth[0], DEAD, {})
    rows.loc[jam & (truth[0]["station"] == "M7"), SPEED] = 30.0
    quick(rows, flux=flux)
    model, rng = fits[0].model, np.random.default_rng(0)
    assert model._plant.junctions["reach"].max() == pytest.approx(5 / 3)  # it cuts a cell
    model.measured[0, 0] = 0.0  # an empty road, since the first state counts as given
    day = Day.guessed(model, fits[0].days[0].period)
    day.knots += rng.uniform(0.002, 0.01, day.knots.shape)
    day.knots[:, EXIT] -= 0.1
    road = rng.uniform(-0.05, 0, len(fits[0].road))
    road[model.drops] = 0.1
    _, by_road, by_knots = day.cost(model, road, pull, jams)

    def slope(values, step):
        costs = []
        for by in (1e-7, -2e-7):
            values += by * step
            costs.append(day.cost(model, road, pull, jams)[0].sum() + prior(model, road)[0])
        values += 1e-7 * step
        return (costs[0] - costs[1]) / 2e-7

    by_road += prior(model, road)[1]
    slopes = [slope(road, step) for step in np.eye(len(road))]
    np.testing.assert_allclose(slopes, by_road, rtol=5e-3, atol=1e-2)
    for column in np.eye(day.knots.shape[1]):
        step = rng.normal(size=day.knots.shape) * column
        assert slope(day.knots, step) == pytest.approx((by_knots * step).sum(), 1e-3, 1e-3)
    assert by_knots[:, EXIT].any()
    assert by_road[model.drops].all() or flux != "triangular"


def test_scores_by_hand():
    density = np.tile([20.0, 50.0, np.nan], (6, 1))
    measured = np.array([density, density * [100, 50, 100]])
    modelled = np.array(
        [np.tile([40.0, 50.0, 9.0], (6, 1)), np.tile([2000.0, 2500.0, 900], (6, 1))]
    )
    assert score(np.array([0.0, 2.0, 4.0]), measured, modelled, 100.0) == pytest.approx(
        {
            "density_error": 10 / 35,
            "vehicle_hours_error": 20 / 120,
            "travel_time_error": 0.01 / 0.05,
            "jam_overlap": 0.5,
        }
    )
