"""From stations and ramps to the corridor as it was counted, and its scenario file."""

import json
import re
import runpy
import tomllib
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym.data import calibrate
from lwr_gym.data.roads.placement import place_on_cells
from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.data.roads.stretch import MeasuredStretch
from lwr_gym.data.roads.timetable import PREVIEW, plan_episodes
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.notes import Notes
from lwr_gym.scenario import OffRamp, OnRamp, Scenario
from lwr_gym.scenario.names import place_name
from lwr_gym.tables.times import Clock

EXAMPLES = Path(__file__).parents[2] / "examples"
FILES = [EXAMPLES / "corridor-detectors.csv", EXAMPLES / "corridor-stations.csv"]
FLOW, SPEED, KM = "flow (veh/h)", "speed (km/h)", "position (km)"


@pytest.fixture(scope="module")
def sample():
    return calibrate(FILES, corridor=True, refine=False)


@pytest.fixture
def rows():
    return pd.read_csv(FILES[0], skiprows=1)


@pytest.fixture
def stations():
    return pd.read_csv(FILES[1])


@pytest.fixture
def build(tmp_path):
    """From tables to their calibration, and to the scenario that its file holds."""

    def run(*tables, **options):
        files = [tmp_path / f"{number}.csv" for number in range(len(tables))]
        for table, file in zip(tables, files, strict=True):
            table.to_csv(file, index=False)
        result = calibrate(files, corridor=True, refine=False, **options)
        result.write_road(tmp_path / "road.toml", force=True)
        return result, make_scenario(tmp_path / "road.toml")

    return run


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def counted(rows, *names):
    return rows.loc[rows["station"].isin(names), FLOW].sum() / 12


def let_in(road, start, hours):
    """The vehicles that an env lets in or queues, and each step's info, under open meters."""
    env = gym.make("LWR/Road-v0", scenario=road, starts=[start], horizon=hours)
    env.reset(seed=0)
    action = np.ones(env.action_space.shape, dtype=np.float32)
    infos = [env.step(action)[4] for _ in range(round(hours / road.control_interval))]
    entered = sum(info["inflow"] + info["ramp_inflow"] for info in infos) * road.control_interval
    return entered + infos[-1]["queues"].sum(), infos


def test_the_sample_is_what_its_script_makes(tmp_path, rows):
    runpy.run_path(EXAMPLES / "simulate_corridor.py")["write_sample"](tmp_path)
    assert (tmp_path / FILES[1].name).read_text() == FILES[1].read_text()
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / FILES[0].name, skiprows=1), rows, rtol=0.01
    )


@pytest.mark.parametrize(("unit", "km"), [("km", 1.0), ("mi", 1.609344)])
def test_a_simulated_corridor_is_recovered(tmp_path, sample, unit, km):
    sample.write_road(tmp_path / "road.toml", unit)
    road = make_scenario(tmp_path / "road.toml")
    assert road.flux.free_flow_speed * km == pytest.approx(100, rel=0.01)
    assert road.flux.capacity == pytest.approx(2000, rel=0.01)
    assert road.flux.u_max / km == pytest.approx(120, rel=0.05)
    assert road.cell_lanes.tolist() == [3] * 25 + [2] * 5
    assert [ramp.position * km for ramp in road.meters] == pytest.approx([1.6, 3.8])
    assert road.ramp_cells == [8, 19]
    (exit_ramp,) = road.off_ramps
    assert (exit_ramp.position * km, exit_ramp.share) == pytest.approx((2.8, 0.15), rel=0.01)
    assert (road.objective, road.side) == ("time_spent", None)
    assert sample.warnings == []


def test_the_commented_bottleneck_reads_500_m_in_any_unit(tmp_path, sample):
    sample.write_road(file := tmp_path / "road.toml", "mi")
    text = file.read_text()
    example = re.search(r"# \[\[bottlenecks\]\]\n(# .*\n)+", text)[0]
    file.write_text(text.replace(example, example.replace("# ", "").replace("...", "1.5")))
    assert make_scenario(file).bottlenecks[0].reach == pytest.approx(500 / 1609.344)


def test_the_replay_finds_the_queue_that_neither_end_sees(sample):
    queued = sample.summary()["validation"][:4]
    assert all(row["model_error"] < 0.2 * row["interpolation_error"] for row in queued)
    assert all(row["model_error"] < 0.08 * row["mean_density"] for row in queued)


def test_counts_that_do_not_balance_are_reported_and_invent_no_vehicle(build, rows, stations):
    rows[FLOW] = rows[FLOW] + 500 * rows["station"].isin(["M5", "M6", "M7"])  # an uncounted ramp
    result, road = build(rows, stations)
    extra = [link["unexplained"] for link in result.summary()["corridor"]["balance"]]
    assert extra == pytest.approx([0, 0, 0, 500, 0, 0], abs=15)
    assert warned(result, "on 1 of 6 links between stations. From 'M4' to 'M5'")
    day = rows[rows["time"].str.startswith("2024-05-13")]
    vehicles, infos = let_in(road, 0.0, 6.0)
    assert vehicles == pytest.approx(counted(day, "M1", "R1", "R2"), rel=1e-9)
    exited = sum(info["off_ramp_flow"] for info in infos) * road.control_interval
    assert exited == pytest.approx(counted(day, "X1"), rel=0.01)


def test_a_station_of_the_wrong_hours_is_found_though_its_mean_is_right(build, rows, stations):
    wrong = rows["station"] == "M2"
    rows.loc[wrong, FLOW] = np.roll(rows.loc[wrong, FLOW], 36)
    result, _ = build(rows, stations)
    links = result.summary()["corridor"]["balance"]
    assert abs(links[0]["unexplained"]) < 15
    assert [link["hourly_mismatch"] > 0.05 for link in links] == [True, True, *[False] * 4]


def test_gaps_are_reported_and_filled_with_nothing(build, rows, stations):
    inlet = (rows["station"] == "M1") & rows["time"].str.contains("13 07:[12]0")
    ramp = (rows["station"] == "R1") & rows["time"].str.contains("14 08")
    result, road = build(rows[~inlet & ~ramp], stations)
    shared = rows[~rows["time"].isin(rows["time"][inlet]) & ~ramp]
    assert sum(road.demand.values) / 12 == pytest.approx(counted(shared, "M1"))
    assert sum(road.meters[0].flow.values) / 12 == pytest.approx(counted(shared, "R1"))
    for words in ("Closed up 2 gaps", "2 intervals are not in", "12 counts are missing"):
        assert warned(result, words)


def test_a_jam_at_the_exit_keeps_its_starts_and_calls_for_the_forecast_shield(
    build, rows, stations
):
    jam = (rows["station"] == "M7") & rows["time"].str.contains("13 0[78]")
    rows.loc[jam, [FLOW, SPEED]] = 2000, 14.3
    result, road = build(rows, stations)
    assert (len(road.starts), len(road.held_out_starts)) == (21, 7)
    assert min(road.held_out_starts) <= 2.0 < max(road.held_out_starts) < min(road.starts)
    assert warned(result, "bound of the forecast shield")  # the other expects that jam every day
    fullest = min(road.starts, key=lambda start: min(i["B"] for i in let_in(road, start, 3.0)[1]))
    assert min(info["B"] for info in let_in(road, fullest, 3.0)[1]) < 0
    infos = let_in(road.override(shield=road.default_shield), fullest, 3.0)[1]
    assert min(info["B"] for info in infos) >= 0
    assert 0 < np.mean([info["intervened"] for info in infos]) < 1


def test_the_capacity_is_what_the_road_carried_in_free_flow(build):
    """Congested samples lie a fifth below capacity, as on real roads, and pull the fit down."""
    density = np.tile(np.r_[np.linspace(2, 20, 24), np.linspace(22, 60, 24)], 2)
    flow = np.where(density <= 20, 100 * density, 1600 - 8 * density)
    flow[(density > 20) & (density < 28)] = 1200
    table = pd.DataFrame({"time (min)": 5 * np.arange(96), FLOW: flow, SPEED: flow / density})
    both = pd.concat([table.assign(**{KM: km}) for km in (0, 2)])
    result, road = build(both, lanes=1)
    assert road.flux.capacity == pytest.approx(2000, rel=0.01)
    assert warned(result, "The fit was held to that")
    assert (road.side, road.ramps) == ("left", ())
    assert warned(result, "the inlet is metered instead")


def test_falling_positions_and_a_file_of_ramps_make_the_same_corridor(
    build, tmp_path, sample, rows, stations
):
    sample.write_road(tmp_path / "sample.toml")
    expected = make_scenario(tmp_path / "sample.toml")
    ramps = rows[SPEED].isna()
    stations[KM] = 8 - stations[KM]
    _, road = build(rows[~ramps], rows[ramps].drop(columns=SPEED), stations, direction="falling")
    assert road == expected


def test_ramps_that_are_left_out_are_named(build, rows, stations):
    others = pd.DataFrame(
        [
            ("early", "off-ramp", 0.0, 1),
            ("late", "on-ramp", 6.0, 1),
            ("dead", "on-ramp", 3.0, 1),
            ("pool", "HOV", 3.0, 1),
            ("east", "on-ramp", 3.0, 1),
        ],
        columns=stations.columns,
    )
    counts = [rows[rows["station"] == "R1"].assign(station=name) for name in others["station"]]
    listed = pd.concat([stations, others]).assign(direction=["N"] * 14 + ["E"])
    result, road = build(pd.concat([rows, *counts[:2], *counts[3:]]), listed)
    assert len(road.ramps) == 3
    for words in ("stations: 'early', 'late'", "no vehicle: 'dead'", "ramp: 'pool'", ": 'east'"):
        assert warned(result, words)


def test_a_ramp_of_an_unknown_kind_is_not_lost_without_a_word(build, rows, stations):
    result, road = build(rows, stations.replace("off-ramp", "Salida"))
    assert road.off_ramps == []
    assert warned(result, "kind 'Salida' were taken to be on the mainline")
    assert warned(result, "Left out 'X1', where no row is usable")


def test_picking_stations_keeps_the_ramps_between_them(build, rows, stations):
    result, road = build(rows, stations, stations={"M3": None, "M6": None})
    assert [ramp.position for ramp in road.ramps] == pytest.approx([1.4, 0.4])
    assert warned(result, "outside the end stations: 'R1'")
    _, road = build(rows, stations, stations={"M3": None, "R2": None, "M6": None})
    assert (len(road.meters), road.off_ramps) == (1, [])


def test_what_makes_no_corridor_is_refused(build, rows, stations):
    with pytest.raises(ValueError, match="needs the lanes at 'M1'"):
        build(rows, stations.drop(columns="lanes"))
    with pytest.raises(ValueError, match="position of the on-ramp 'R1' is unknown"):
        build(rows, stations.replace({KM: {1.6: np.nan}}))
    with pytest.raises(ValueError, match="two mainline stations"):
        build(rows, stations, stations={"M5": None})
    with pytest.raises(ValueError, match="too few to cut 4 episodes"):
        build(rows[rows["time"].str.contains("13 08:[0-2]")], stations)
    with pytest.raises(ValueError, match="the off-ramp 'X1' counts"):
        build(rows.assign(**{FLOW: rows[FLOW] * (1 + 7 * (rows["station"] == "X1"))}), stations)


def test_the_command_reports_the_corridor(cli):
    command = "calibrate", *FILES, "--corridor", "--no-refine"
    text = cli(*command, "--out", "road.toml", "--plot", "fit.png").out
    for words in ("per lane", "3 from km 0, 2 from km 5", "15.0%", "Balance", "21 of 21"):
        assert words in text
    summary = json.loads(cli(*command, "--json").out)
    assert [ramp["station"] for ramp in summary["corridor"]["ramps"]] == ["R1", "X1", "R2"]


def stretch_of(km, lanes, slots, interval=300.0):
    ones = np.ones((len(slots), len(km)))
    names, km, lanes = list(map(str, km)), np.array(km, float), np.array(lanes, float)
    return MeasuredStretch(
        names, km, np.array(slots), ones, ones, lanes, 0, "", 0.0, interval, Clock.DATED
    )


def test_the_block_of_one_day_with_the_highest_flows_can_be_made_to_train():
    stretch = stretch_of([0, 1], [1, 1], np.arange(288))
    density, flow = (np.repeat([[v, v] for v in by], 72, 0) for by in ([1, 3, 4, 2], [1, 4, 3, 2]))
    stretch = replace(stretch, density=density, flow=flow)
    assert plan_episodes(stretch, Notes()).held_out == [False, True, False, False]
    assert plan_episodes(stretch, Notes(), train_on_peak=True).held_out == [False] * 3 + [True]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(1, 700), st.integers(1, 400)), min_size=1, max_size=6),
    st.sampled_from([20.0, 45.0, 300.0, 900.0]),
)
def test_episodes_cover_every_interval_and_keep_to_their_part(runs, interval):
    runs = [(300, 5), *runs]
    ends = np.cumsum(runs).reshape(-1, 2)
    slots = np.concatenate([np.arange(e - n, e) for (n, _), (e, _) in zip(runs, ends, strict=True)])
    try:
        plan = plan_episodes(stretch_of([0, 1], [1, 1], slots, interval), Notes())
    except ValueError:
        assert interval < 60
        return
    assert interval / plan.control == pytest.approx(round(interval / plan.control))
    assert 0 < sum(plan.held_out) < len(plan.held_out)
    firsts = [period.start for period in plan.periods]
    assert plan.times[firsts] == pytest.approx((slots[firsts] - slots[0]) * interval)
    seen = np.zeros(len(slots), dtype=bool)
    for held_out in (False, True):
        starts = np.array(plan.starts(held_out)) - 1e-6
        begins = np.searchsorted(plan.times, starts)
        ends = np.searchsorted(plan.times, starts + plan.duration + PREVIEW * plan.control)
        owners = np.searchsorted(firsts, [begins, ends - 1], "right") - 1
        assert (owners[0] == owners[1]).all()
        assert (np.array(plan.held_out)[owners] == held_out).all()
        for begin, end in zip(begins, ends, strict=True):
            seen[begin:end] = True
    assert seen.all()


@pytest.mark.parametrize(("copies", "duration"), [(1, 10_800), (4, 10_500)], ids=["dawn", "whole"])
def test_days_lie_a_day_apart(build, tmp_path, rows, stations, copies, duration):
    times = pd.to_datetime(rows["time"]) - pd.Timedelta(hours=5)
    parts = (rows.assign(time=times + pd.Timedelta(hours=6 * n)) for n in range(copies))
    ends = pd.concat(parts).query("station in ['M1', 'R1', 'M3']")
    _, road = build(ends, stations[stations["station"].isin(ends["station"])])
    episodes = tomllib.loads((tmp_path / "road.toml").read_text())["episodes"]
    days = sorted(episodes["training_s"] + episodes["held_out_s"])
    assert [begin for begin, _ in days] == [0, 86_400, 172_800, 259_200]
    assert episodes["duration_s"] == duration
    third = rows[rows["time"].str.contains("15 0[56]")]
    assert let_in(road, 48.0, 2.0)[0] == pytest.approx(counted(third, "M1", "R1"), rel=1e-9)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.integers(1, 20), st.integers(2, 4)), min_size=2, max_size=6),
    st.lists(st.tuples(st.floats(0, 1), st.booleans()), max_size=12),
)
def test_any_ramps_fit_on_the_cells_in_their_order(stations, places):
    km = np.cumsum([gap for gap, _ in stations]) / 20
    stretch = stretch_of(km, [lanes for _, lanes in stations], [0])
    ramps = []
    for name, (share, enters) in enumerate(sorted(places)):
        distance = share * stretch.length
        link = min(int(np.searchsorted(stretch.distances, distance, "right")), len(km) - 1) - 1
        ramps.append(Ramp(str(name), enters, distance, link, 1, np.zeros(1)))
    layout = place_on_cells(stretch, ramps, Notes())
    positions = [layout.positions[ramp.name] for ramp in ramps]
    road = Scenario(
        domain=(0, stretch.length),
        cells=layout.cells,
        lanes=layout.lanes,
        demand=0.1,
        ramps=[
            OnRamp(x, 0.1) if ramp.enters else OffRamp(x, 0.1)
            for ramp, x in zip(ramps, positions, strict=True)
        ],
    )
    assert road.cell_lanes[layout.station_cells].tolist() == stretch.lanes.tolist()
    for ramp, x in zip(ramps, positions, strict=True):
        face = road.cell_at(x) if ramp.enters else road.face_at(x)
        assert layout.station_cells[ramp.link] < face <= layout.station_cells[ramp.link + 1]


def test_the_stations_names_falling_mileposts_and_local_times_stay(build, rows, stations):
    stations["milepost"] = (40 - stations.pop(KM) / 1.609344).round(6)
    lost = sorted(set(rows["time"]))[10]
    rows = rows[rows["time"] != lost].assign(time=lambda rows: rows["time"] + "-08:00")
    _, road = build(rows, stations, direction="falling")
    listed = stations.set_index("station")["milepost"]
    assert len(road.ramps) > 2
    for ramp in road.ramps:
        assert place_name(road, ramp.position) == f"mile {round(listed[ramp.name], 2):g}"
    first = rows[rows["station"] == stations["station"][0]]
    shown = [road.clock_at(time)[4:] for time in road.demand.times]
    assert shown == [stamp[:16] for stamp in first["time"]]  # also beyond the gap, which is closed
    assert road.demand.values == pytest.approx(list(first[FLOW]))


def test_a_stamp_at_the_end_of_its_interval_leaves_the_clock_as_it_is(build, rows, stations):
    clock = build(rows, stations)[1].clock
    last_minute = pd.to_datetime(rows["time"]) + pd.Timedelta(minutes=4)
    assert build(rows.assign(time=last_minute), stations)[1].clock == clock
