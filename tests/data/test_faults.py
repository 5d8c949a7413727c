"""Stations that are wrong for part of each day, on a road that is the same everywhere."""

import numpy as np
import pytest

pytest.importorskip("pandas")

import pandas as pd

from lwr_gym.data import calibrate
from lwr_gym.data.replay_fit import stages

TIMES = pd.date_range("2024-05-13", periods=4 * 96, freq="15min")
HOUR = (TIMES.hour + TIMES.minute / 60).to_numpy()
NIGHT, SMALL_HOURS = (HOUR >= 19) | (HOUR < 6), HOUR < 4
DENSITY = 4 + 14 * np.sin(np.pi * HOUR / 24) ** 4 + 40 * ((HOUR >= 16) & (HOUR < 18))
SPEED = np.minimum(100, 20 * (120 / DENSITY - 1))


@pytest.fixture
def fit(tmp_path, monkeypatch):
    def run(station, when, flow=1.0, speed=1.0, **options):
        monkeypatch.setattr(stages, "STEPS", 0)
        tables = [
            pd.DataFrame(
                {
                    "time": TIMES,
                    "km": km,
                    "lanes": 3,
                    "flow (veh/h)": 3 * DENSITY * SPEED * np.where(when & (km == station), flow, 1),
                    "speed (km/h)": SPEED * np.where(when & (km == station), speed, 1),
                }
            )
            for km in range(4)
        ]
        pd.concat(tables).to_csv(tmp_path / "a.csv", index=False)
        return calibrate(tmp_path / "a.csv", flux="triangular", **options).summary()

    return run


@pytest.mark.parametrize(
    ("station", "when", "change", "kind"),
    [
        (2, NIGHT, {"speed": 1 / 8}, "wrong speeds"),
        (0, SMALL_HOURS, {"speed": 1 / 2}, "wrong speeds"),
        (3, NIGHT, {"speed": 2}, "wrong speeds"),
        (1, (HOUR >= 10) & (HOUR < 14), {"speed": 1 / 8}, "wrong speeds"),
        (1, SMALL_HOURS, {"flow": 1 / 8}, "wrong counts"),
    ],
)
def test_its_wrong_hours_are_named_and_left_out(fit, station, when, change, kind):
    found = fit(station, when, **change)
    assert (found["free_flow_speed"], found["jam_density"]) == pytest.approx((100, 360), rel=1e-3)
    assert f"Left out '{station}' as faulty ({kind})" in found["warnings"][0]
    assert found["dropped"] == {"faulty station": when.sum()}


def test_a_corridor_reports_it(fit):
    faults = fit(2, NIGHT, speed=1 / 8, corridor=True, drop=0.0)["refined"]["faults"]
    assert faults == [{"station": "2", "kind": "wrong speeds", "share": pytest.approx(11 / 24)}]


@pytest.mark.parametrize(
    ("station", "when", "speed"),
    [
        (2, (HOUR >= 10) & (HOUR < 14), 0.4),
        (2, (TIMES.day == 14) & (HOUR < 2), 0.1),
        (0, (TIMES.day == 14) & (HOUR < 4), 0.1),
    ],
    ids=["a short queue each day", "an incident", "a long one at the inlet"],
)
def test_a_queue_is_no_fault(fit, station, when, speed):
    assert "faulty station" not in fit(station, when, speed=speed)["dropped"]
