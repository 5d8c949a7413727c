"""From stations to a validated road and its scenario file."""

import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from evidence import least_B_unshielded

pytest.importorskip("pandas")

import pandas as pd

import lwr_gym  # noqa: F401  (registers the environments)
from lwr_gym.data import calibrate
from lwr_gym.data.roads import plain
from lwr_gym.scenario import Scenario
from lwr_gym.stored.road_file import read_road

EXAMPLES = Path(__file__).parents[2] / "examples"
SAMPLE = EXAMPLES / "simulated-detectors.csv"
KM = "position (km)"


@pytest.fixture(scope="module")
def sample():
    return calibrate(SAMPLE)


@pytest.fixture
def rows():
    return pd.read_csv(SAMPLE, skiprows=1)


def saved(rows, path):
    rows.to_csv(path, index=False)
    return path


def error(result):
    (station,) = result.summary()["validation"]
    return station["model_error"]


def test_the_sample_is_what_its_script_makes(tmp_path, rows):
    runpy.run_path(EXAMPLES / "simulate_detectors.py")["write_sample"](tmp_path / "again.csv")
    assert SAMPLE.read_text().startswith("SIMULATED")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "again.csv", skiprows=1), rows, rtol=0.01)


def test_the_sample_gives_back_its_flux(sample, rows):
    assert sample.flux.free_flow_speed == pytest.approx(110, rel=0.01)
    assert sample.flux.u_max == pytest.approx(200, rel=0.01)
    up, middle, down = (rows["flow (veh/h)"] / rows["speed (km/h)"]).to_numpy().reshape(-1, 3).T
    (station,) = sample.summary()["validation"]
    assert station["interpolation_error"] == pytest.approx(np.abs((up + down) / 2 - middle).mean())
    assert station["model_error"] < station["interpolation_error"]


def test_the_replay_follows_an_exact_shock(tmp_path):
    """Under 100 u (1 − u/200), a jam of 180 behind traffic of 40 grows at 10 km/h."""
    lines = ["time (min),position (km),density (veh/km),speed (km/h)"]
    for minute in range(40):
        for km in (0, 1, 3):
            density = 180 if minute >= 10 + 6 * (3 - km) else 40
            lines.append(f"{minute},{km},{density},{100 * (1 - density / 200):g}")
    (tmp_path / "shock.csv").write_text("\n".join(lines))
    (station,) = calibrate(tmp_path / "shock.csv").summary()["validation"]
    assert station["interpolation_error"] == pytest.approx((12 * 140 / 3 + 6 * 280 / 3) / 40)
    assert station["model_error"] < 1.0


def test_traffic_may_run_towards_falling_postmiles(tmp_path, sample, rows):
    rows["Postmile"] = ((50 - rows.pop(KM)) / 1.609344).round(6)
    path = saved(rows, tmp_path / "miles.csv")
    assert error(calibrate(path, direction="falling")) == pytest.approx(error(sample), rel=0.05)
    assert error(calibrate(path)) > 1.5 * error(sample)


def test_stations_are_picked_and_placed_by_a_part_of_their_id(tmp_path, sample, rows):
    rows["station"] = rows.pop(KM).map("loop_0{:.0f}0ra".format)
    path = saved(pd.concat([rows, rows[::3].assign(station="ramp")]), tmp_path / "ids.csv")
    with pytest.raises(ValueError, match=r"positions of the stations.*--station ID=KM"):
        calibrate(path).write_road(tmp_path / "road.toml")
    with pytest.raises(ValueError, match="fits 3 of the stations"):
        calibrate(path, stations={"loop": 1.0})
    result = calibrate(path, stations={"0120": 2.0, "0100": 0.0, "0110": 1.0})
    assert error(result) == pytest.approx(error(sample))
    assert result.dropped == {"other station": 288}


def test_one_file_a_station(tmp_path, sample, rows):
    files = [
        saved(part.drop(columns=KM), tmp_path / f"at{km}.csv") for km, part in rows.groupby(KM)
    ]
    with pytest.raises(ValueError, match="PART_OF_FILE_NAME=KM"):
        calibrate(files)
    result = calibrate(files, stations={"at10": 10, "at11": 11, "at12": 12})
    assert error(result) == pytest.approx(error(sample))


def test_uncounted_ramps_are_reported(tmp_path, rows):
    rows.loc[rows[KM] == 12, "flow (veh/h)"] //= 2
    warnings = calibrate(saved(rows, tmp_path / "exit.csv")).warnings
    assert any("no ramps" in warning for warning in warnings)


def test_windows_avoid_gaps_and_each_other(tmp_path, rows):
    slot = np.arange(len(rows)) // 3
    missing = {40, 41, 42, 100, 215}
    kept = rows[~(np.isin(slot, list(missing)) & (rows[KM] == 12))]
    calibrate(saved(kept, tmp_path / "gaps.csv")).write_road(tmp_path / "road.toml")
    scenario = Scenario(**read_road(tmp_path / "road.toml"))
    downstream = (rows["flow (veh/h)"] / rows["speed (km/h)"]).to_numpy()[2::3]

    def slots_seen(starts):
        steps = (np.arange(scenario.steps + scenario.preview) + 0.5) * scenario.control_interval
        return set((np.add.outer(starts, steps) * 12).astype(int).ravel().tolist())

    training, held_out = slots_seen(scenario.starts), slots_seen(scenario.held_out_starts)
    assert not training & held_out
    assert not (training | held_out) & missing
    assert 0.15 < len(held_out) / 288 < 0.35
    for part in (training, held_out):
        assert downstream[list(part)].max() > 1.3 * scenario.flux.critical_density
    assert scenario.length == 2.0
    assert scenario.downstream.values == pytest.approx(np.delete(downstream, [*missing]), abs=0.005)


@pytest.mark.parametrize("flux", ["greenshields", "greenberg", "newell", "triangular"])
@pytest.mark.parametrize("stations", [{}, {"11": None}], ids=["measured", "synthetic"])
def test_the_road_stays_safe_behind_the_shield(tmp_path, monkeypatch, flux, stations):
    monkeypatch.setattr(plain, "_MOST_STARTS", 6)  # each is rolled out, and one is played
    warnings = calibrate(SAMPLE, flux=flux, stations=stations).write_road(tmp_path / "road.toml")
    assert any("synthetic" in warning for warning in warnings) == bool(stations)
    road = {"scenario": str(tmp_path / "road.toml"), "shield": "predictive"}
    env = gym.make("LWR/Road-v0", **road)
    if (spare := least_B_unshielded(env)) >= 0:  # then the file's own bound asks nothing of it
        env = gym.make(
            "LWR/Road-v0", **road, u_bar=0.9 * (env.unwrapped.scenario.u_bar**2 - spare) ** 0.5
        )
    env.reset(seed=0)
    infos = [env.step(np.ones(1, dtype=np.float32))[4] for _ in range(300)]
    assert least_B_unshielded(env) < 0 <= min(info["B"] for info in infos)


def test_a_short_series_shortens_the_episodes(tmp_path, rows):
    calibrate(saved(rows[270:306], tmp_path / "hour.csv")).write_road(tmp_path / "road.toml")
    scenario = Scenario(**read_road(tmp_path / "road.toml"))
    assert len(scenario.upstream.values) == 12
    assert (scenario.steps + scenario.preview) * scenario.control_interval <= 0.25 + 1e-9


def test_an_existing_file_is_kept(tmp_path, sample):
    (tmp_path / "road.toml").write_text("mine")
    with pytest.raises(FileExistsError, match="force=True"):
        sample.write_road(tmp_path / "road.toml")
    assert (tmp_path / "road.toml").read_text() == "mine"


def test_without_pandas_the_extra_is_named():
    code = "import sys; sys.modules['pandas'] = None; import lwr_gym.data"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "lwr-gym[data]" in run.stderr
