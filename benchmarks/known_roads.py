"""Whether `calibrate --corridor` finds the truth of simulated corridors with bad detectors.

Needs the data extra.
"""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd

from benchmarks.publish import publish, table
from lwr_gym import Bottleneck, OffRamp, OnRamp, Scenario, Schedule
from lwr_gym.data import calibrate
from lwr_gym.flux import Triangular

SAMPLES_PER_HOUR, STEPS_PER_SAMPLE, CELL_KM = 12, 10, 0.1
FLOW, SPEED = "flow (veh/h)", "speed (km/h)"


class Truth(NamedTuple):
    """Stations lie `spacing` km apart, with a ramp or none on each link: R joins, and X leaves.

    The last R lies before a narrowing to `narrow` lanes, or is itself the bottleneck.
    """

    links: str
    drop: float
    narrow: float = 2.0
    spacing: float = 1.0
    hours: int = 5
    flux: Triangular = Triangular(105.0, 130.0, 18.0)
    noise: float = 0.03
    seed: int = 0

    @property
    def stations(self) -> dict[str, float]:
        return {f"M{n}": n * self.spacing for n in range(len(self.links) + 1)}

    @property
    def ramps(self) -> dict[str, float]:
        return {f"{k}{n}": (n + 0.4) * self.spacing for n, k in enumerate(self.links) if k != "-"}

    @property
    def head(self) -> float:
        merge = self.links.rindex("R")
        return (merge + (0.4 if self.narrow == 3 else 1.5)) * self.spacing

    def capacity(self, km: float) -> float:
        return self.flux.capacity * (3 if km < self.head else self.narrow)


def simulate(truth: Truth) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Four mornings: the measurements, and the list of stations."""
    rng = np.random.default_rng(truth.seed)
    days = [_morning(truth, load, rng) for load in (1.08, 1.13, 1.04, 1.1)]
    for day, rows in enumerate(days):
        minutes = 60 * rows.pop("hours") + 300
        rows["time"] = pd.Timestamp(2024, 5, 13 + day) + pd.to_timedelta(minutes.round(), "min")
    rows = pd.concat(days, ignore_index=True)
    rows[[FLOW, SPEED]] *= rng.normal(1, truth.noise, (len(rows), 2))
    lanes = {
        name: 3 if km < truth.head else round(truth.narrow) for name, km in truth.stations.items()
    }
    kinds = {"M": "mainline", "R": "on-ramp", "X": "off-ramp"}
    places = (truth.stations | truth.ramps).items()
    listed = [(name, kinds[name[0]], km, lanes.get(name, 1)) for name, km in places]
    return rows, pd.DataFrame(listed, columns=["station", "kind", "position (km)", "lanes"])


def _morning(truth: Truth, load: float, rng: np.random.Generator) -> pd.DataFrame:
    """At its peak the demand is `load` times the bottleneck's capacity."""
    hours = np.arange(truth.hours * SAMPLES_PER_HOUR) / SAMPLES_PER_HOUR

    def rush() -> np.ndarray:
        middle = truth.hours * rng.uniform(0.37, 0.45)
        return 0.3 + 0.7 * np.exp(-(((hours - middle) / (0.27 * truth.hours)) ** 2))

    def series(values: np.ndarray) -> Schedule:
        return Schedule(hours.tolist(), values.tolist())

    inlet = rush()
    given = {
        name: rng.uniform(0.12, 0.2) * (rush() if name < "X" else 1.3 - rush() / 2)
        for name in truth.ramps
    }
    given[max(name for name in given if name < "X")] *= 1.5
    arriving = inlet
    for name, km in truth.ramps.items():
        if km <= truth.head:
            arriving = arriving + given[name] if name < "X" else arriving * (1 - given[name])
    scale = load * truth.capacity(truth.head) / arriving.max()
    given |= {name: scale * flow for name, flow in given.items() if name < "X"}
    length = len(truth.links) * truth.spacing
    road = Scenario(
        flux=truth.flux,
        domain=(0.0, length),
        cells=round(length / CELL_KM),
        lanes=[(0.0, 3), (truth.head, truth.narrow)],
        bottlenecks=[Bottleneck(truth.head, truth.drop)],
        demand=series(scale * inlet),
        ramps=[
            OnRamp(km, series(given[name]), True)
            if name < "X"
            else OffRamp(km, series(given[name]))
            for name, km in truth.ramps.items()
        ],
        initial=4.0,
        downstream=0.0,
        side=None,
        control_interval=1 / (SAMPLES_PER_HOUR * STEPS_PER_SAMPLE),
        horizon=truth.hours,
    )
    env = gym.make("LWR/Road-v0", scenario=road)
    env.reset(seed=0)
    states, action = [], np.ones(len(road.meters), dtype=np.float32)
    for _ in range(road.steps):
        env.step(action)
        states.append(env.get_wrapper_attr("density"))
    u = np.reshape(states, (len(hours), STEPS_PER_SAMPLE, -1))
    flow, density = (values.mean(axis=1) * road.cell_lanes for values in (road.flux(u), u))
    tables = []
    for name, km in (truth.stations | truth.ramps).items():
        cell = road.cell_at(km)
        columns = {FLOW: flow[:, cell], SPEED: flow[:, cell] / density[:, cell]}
        if name in given:
            columns = {FLOW: given[name] * (1.0 if name < "X" else flow[:, cell - 1])}
        tables.append(pd.DataFrame({"hours": hours, "station": name, **columns}))
    return pd.concat(tables)


def save(folder: Path, *tables: pd.DataFrame) -> list[Path]:
    files = [folder / f"{number}.csv" for number in range(len(tables))]
    for rows, file in zip(tables, files, strict=True):
        rows.to_csv(file, index=False, float_format="%.2f")
    return files


def spoil(rows: pd.DataFrame, dead: list[str], gains: dict[str, float]) -> pd.DataFrame:
    spoilt = rows.assign(**{FLOW: rows[FLOW] * rows["station"].map(gains).fillna(1.0)})
    return spoilt[~spoilt["station"].isin(dead)]


def misses(truth: Truth, rows: pd.DataFrame, summary: dict[str, Any]) -> dict[str, float]:
    """The worst relative errors. The report calls a capacity assumed if its station never jams."""
    stations, ramps = summary["refined"]["stations"], summary["corridor"]["ramps"]
    totals = rows.groupby("station")[FLOW].mean()
    narrowest = summary["capacity"] * min(lanes for _, lanes in summary["corridor"]["lanes"])
    ratios = [(s["capacity"] / truth.capacity(s["position"]), s["jams"]) for s in stations]
    dead = [r["mean_flow"] / totals[r["station"]] for r in ramps if r["source"] == "dead"]
    return {
        "narrowest place": abs(narrowest / truth.capacity(truth.head) - 1),
        "stations that jam": max(abs(ratio - 1) for ratio, jams in ratios if jams),
        "assumed stations": max(abs(ratio - 1) for ratio, jams in ratios if not jams),
        "dead ramps": max(abs(ratio - 1) for ratio in dead),
    }


OTHER_FLUX = Triangular(95.0, 110.0, 24.0)
ROADS = {
    "3 lanes to 2": (Truth("-R-X-R--", 0.1), ["R1", "X3"], {"M2": 0.88}),
    "3 lanes to 2, no drop": (Truth("-R-X-R--", 0.0, seed=1), ["X3", "R5"], {"M1": 1.12}),
    "3 lanes to 2, near stations": (
        Truth("--X-R-X-R---", 0.15, spacing=0.6, flux=OTHER_FLUX, seed=2),
        ["X2", "R4"],
        {"M6": 0.85},
    ),
    "a merge": (Truth("-X-R-X-R--", 0.08, narrow=3.0, seed=3), ["X1", "R3"], {"M5": 1.1}),
    "a merge with a dead ramp": (
        Truth("-R-X-R--", 0.12, narrow=3.0, flux=OTHER_FLUX, seed=4),
        ["X3", "R5"],
        {"M2": 0.9},
    ),
    "an unlisted narrowing": (
        Truth("-X-R-X-R--", 0.06, narrow=2.6, seed=5),
        ["R3", "X5"],
        {"M2": 0.9},
    ),
}


def measure(name: str) -> dict[str, str]:
    truth, dead, gains = ROADS[name]
    rows, stations = simulate(truth)
    with tempfile.TemporaryDirectory() as folder:
        files = save(Path(folder), spoil(rows, dead, gains), stations)
        summary = calibrate(files, corridor=True).summary()
    drop, errors = summary["refined"]["drop"], misses(truth, rows, summary)
    return {
        "bottleneck": name,
        "true drop": f"{truth.drop:.2f}",
        "fitted": f"{drop['value']:.3f}",
        "plausible": "{:g} to {:g}".format(*drop["range"]),
        **{what: f"{error:.1%}" for what, error in errors.items()},
    }


if __name__ == "__main__":
    lines = [measure(name) for name in ROADS]
    rows = [list(line.values()) for line in lines]
    publish("explanations/fit.md", "known roads", table(list(lines[0]), rows))
