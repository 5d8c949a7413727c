"""Time and peak memory of `lwr-gym calibrate --out` on simulated files of growing size.

Needs the data extra, 400 MB of temporary space, and Linux or macOS, which report peak memory.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.publish import machine, publish, table
from lwr_gym.flux import Greenshields

LANE_FLUX = Greenshields(free_flow_speed=110.0, u_max=100.0)
STATIONS_KM = (0.0, 0.5, 1.0, 1.5, 2.0)
LANES = 2
CHUNK = 100_000


def write_detectors(path: Path, rows: int) -> None:
    """A row for each lane, station and minute, with two rush hours a day."""
    rng = np.random.default_rng(0)
    for first in range(0, rows, CHUNK):
        row = np.arange(first, min(first + CHUNK, rows))
        minute, place = np.divmod(row, LANES * len(STATIONS_KM))
        density = 5 + 70 * np.sin(np.pi * minute / 720) ** 4 + rng.uniform(0, 5, len(row))
        flow = LANE_FLUX(density)
        pd.DataFrame(
            {
                "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(minute, unit="min"),
                "position (km)": np.take(STATIONS_KM, place // LANES),
                "lane": place % LANES + 1,
                "flow (veh/h)": flow.round(1),
                "speed (km/h)": (flow / density * rng.normal(1, 0.02, len(row))).round(2),
            }
        ).to_csv(path, mode="a", header=first == 0, index=False)


def measure(rows: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        data, road = Path(folder, "detectors.csv"), Path(folder, "road.toml")
        write_detectors(data, rows)
        command = [sys.executable, "-m", "lwr_gym", "calibrate"]
        began = time.perf_counter()
        with subprocess.Popen(
            [*command, data, "--out", road, "--json"], stdout=subprocess.PIPE
        ) as process:
            assert process.stdout is not None
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise SystemExit(f"calibrate failed on {rows:,} rows")
        result = json.loads(output)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        megabytes = f"{data.stat().st_size / 1e6:.0f}"
        return [f"{result['rows_used']:,}", megabytes, f"{seconds:.1f}", f"{peak / 1e6:,.0f}"]


if __name__ == "__main__":
    measure(1000)  # compiles the plant, if that has not been done before
    header = ["rows", "file (MB)", "time (s)", "peak memory (MB)"]
    rows = table(header, map(measure, [1_000_000, 3_000_000, 10_000_000]))
    publish("explanations/speed.md", "calibration", f"{rows}\n\n{machine('pandas')}")
