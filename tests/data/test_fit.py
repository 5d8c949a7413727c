import numpy as np
import pytest

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym.data import calibrate

# Written out here, so that the package's formulas are not their own oracle.
SPEEDS = {
    "greenshields": lambda k: 110 * (1 - k / 180),
    "greenberg": lambda k: 110 * np.log(200 / (k + 20)) / np.log(10),
    "newell": lambda k: 110 * (1 - np.exp(-25 / 110 * (180 / k - 1))),
    "triangular": lambda k: np.minimum(110, 20 * (180 / k - 1)),
}


def fitted(tmp_path, density, speed, **options):
    columns = {"flow (veh/h)": density * speed, "speed (km/h)": speed, "density (veh/km)": density}
    pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
    return calibrate(tmp_path / "data.csv", **options)


@pytest.mark.parametrize("fit", ["speed", "flow"])
@pytest.mark.parametrize("flux", SPEEDS)
def test_the_flux_that_made_the_data_is_recovered(tmp_path, flux, fit):
    rng = np.random.default_rng(0)
    density = rng.uniform(2, 160, 1500)
    speed = SPEEDS[flux](density) * rng.normal(1, 0.02, len(density))
    result = fitted(tmp_path, density, speed, flux=flux, fit=fit)
    grid = np.linspace(0.01, 180, 20_000)
    flow = grid * SPEEDS[flux](grid)
    summary = result.summary()
    assert summary["free_flow_speed"] == pytest.approx(110, rel=0.02)
    assert summary["jam_density"] == pytest.approx(180, rel=0.01)
    assert summary["capacity"] == pytest.approx(flow.max(), rel=0.01)
    assert summary["critical_density"] == pytest.approx(grid[flow.argmax()], rel=0.02)
    assert result.warnings == []


def test_greenshields_is_linear_regression(tmp_path):
    rng = np.random.default_rng(1)
    density = rng.uniform(2, 150, 8000)
    speed = SPEEDS["newell"](density) * rng.uniform(0.9, 1.1, len(density))

    slope, intercept = np.polyfit(density, speed, 1)
    result = fitted(tmp_path, density, speed, fit="speed")
    assert result.flux.free_flow_speed == pytest.approx(intercept, rel=1e-6)
    assert result.flux.u_max == pytest.approx(-intercept / slope, rel=1e-6)
    assert result.rmse == pytest.approx(np.std(speed - slope * density), rel=1e-6)

    linear, square = np.linalg.lstsq(np.c_[density, density**2], density * speed, rcond=None)[0]
    result = fitted(tmp_path, density, speed, fit="flow")
    assert result.flux.u_max == pytest.approx(-linear / square, rel=1e-6)


@pytest.mark.parametrize("flux", SPEEDS)
@pytest.mark.parametrize("slope", [-0.2, 0.0, 0.2])
def test_free_flow_alone_does_not_fix_the_jam_density(tmp_path, flux, slope):
    rng = np.random.default_rng(2)
    density = rng.uniform(1, 25, 300)
    result = fitted(tmp_path, density, 105 + slope * density + rng.normal(0, 3, 300), flux=flux)
    assert any("Too little congestion" in warning for warning in result.warnings)


def test_densities_beyond_the_fitted_jam_are_reported(tmp_path):
    density = np.r_[np.linspace(5, 170, 200), 230]
    result = fitted(tmp_path, density, np.maximum(SPEEDS["greenshields"](density), 2))
    (warning,) = result.warnings
    assert "exceed the fitted jam density" in warning
    assert "reach 230.0" in warning


def scattered(highest, count=3000):
    rng = np.random.default_rng(3)
    density = rng.uniform(2, highest, count)
    return density, SPEEDS["greenshields"](density) + rng.normal(0, 3, count)


@pytest.mark.parametrize("fit", ["speed", "flow"])
def test_a_few_samples_that_no_road_has_do_not_decide_the_fit(tmp_path, fit):
    density, speed = scattered(100)
    result = fitted(tmp_path, np.r_[density, [1100] * 3], np.r_[speed, [1.6] * 3], fit=fit)
    assert (result.flux.free_flow_speed, result.flux.u_max) == pytest.approx((110, 180), rel=0.01)
    assert result.dropped == {"outlier": 3}
    assert "Left out 3 of 3,003" in result.warnings[0]


def test_the_rare_jams_of_a_quiet_road_are_kept_and_named(tmp_path):
    density = np.r_[np.linspace(2, 25, 1000), 100, 120, 140]
    result = fitted(tmp_path, density, SPEEDS["triangular"](density), flux="triangular")
    assert result.flux.u_max == pytest.approx(180, rel=0.01)
    assert not result.dropped
    assert "3 of 1,003 samples lie far from the rest and decide the fit" in result.warnings[0]


@pytest.mark.parametrize(
    ("speed", "intervals", "faulty"),
    [
        (lambda k: 31 + 0 * k, 48, True),
        (lambda k: 40 - k / 10, 288, True),
        (lambda k: 40 - k / 10, 48, False),  # four hours may be one queue
    ],
)
def test_a_station_that_is_always_slow_is_left_out(tmp_path, speed, intervals, faulty):
    density = np.linspace(5, 150, intervals)
    true = SPEEDS["greenshields"](density)
    sound = {"time (min)": 5 * np.arange(intervals), "flow (veh/h)": density * true}
    rows = (
        pd.DataFrame(sound | {"station": name, "speed (km/h)": v})
        for name, v in (("A", true), ("B", speed(density)), ("C", true))
    )
    pd.concat(rows).to_csv(tmp_path / "data.csv", index=False)
    result = calibrate(tmp_path / "data.csv")
    assert any("Left out 'B' as faulty" in warning for warning in result.warnings) == faulty
    assert (result.flux.capacity == pytest.approx(110 * 180 / 4)) == faulty
