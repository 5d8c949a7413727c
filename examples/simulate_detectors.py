"""Write simulated-detectors.csv: a day at three stations of a simulated two-lane road.

python examples/simulate_detectors.py [FILE]
"""

import sys
from pathlib import Path

import numpy as np

from lwr_gym.flux import Greenshields
from lwr_gym.plant import simulate

FLUX = Greenshields(free_flow_speed=110.0, u_max=200.0)
STATIONS_KM = (10.0, 11.0, 12.0)
CELLS = 101  # the first, the middle and the last are centred on the stations
MINUTES = 5
NOISE = 0.02


def write_sample(path: Path) -> None:
    rng = np.random.default_rng(0)
    hours = np.arange(24 * 60) / 60

    def peak(centre: float, width: float) -> np.ndarray:
        return np.exp(-(((hours - centre) / width) ** 2))

    demand = 6 + 35 * peak(13, 6) + 50 * peak(7.75, 1.6) + 45 * peak(17.25, 1.9)
    # Queues reach the exit from further down the road, in waves, during both rush hours.
    queue = (0.92 + 0.08 * np.sin(2 * np.pi * hours / 0.6)) * np.maximum(
        160 * peak(8, 1.8), 170 * peak(17.5, 2.2)
    )
    length = (STATIONS_KM[-1] - STATIONS_KM[0]) * CELLS / (CELLS - 1)
    road = simulate(FLUX, np.full(CELLS, demand[0]), demand, queue, length=length, interval=1 / 60)

    at_stations = road[:, [0, CELLS // 2, -1]].reshape(-1, MINUTES, len(STATIONS_KM))
    flow = FLUX(at_stations).mean(axis=1)
    speed = flow / at_stations.mean(axis=1)
    flow, speed = (x * rng.normal(1, NOISE, x.shape) for x in (flow, speed))
    lines = [
        f"SIMULATED DATA from simulate_detectors.py: Greenshields with {FLUX.free_flow_speed:g} "
        f"km/h and {FLUX.u_max:g} veh/km",
        "time,position (km),flow (veh/h),speed (km/h)",
    ]
    for (slot, station), value in np.ndenumerate(flow):
        hour, minute = divmod(slot * MINUTES, 60)
        lines.append(
            f"2024-05-14 {hour:02}:{minute:02},{STATIONS_KM[station]},"
            f"{value:.0f},{speed[slot, station]:.1f}"
        )
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


if __name__ == "__main__":
    default = Path(__file__).with_name("simulated-detectors.csv")
    write_sample(Path(sys.argv[1]) if len(sys.argv) > 1 else default)
