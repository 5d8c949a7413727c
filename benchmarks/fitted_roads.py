"""How well the scenario files of `calibrate --corridor` replay I-210, and what the fit takes.

Each file is played in the env under open meters, and compared with the detectors' own file. Nothing
here is shared with the fit. The roads are kept in runs/measured.

Needs the data extra, and as its argument a folder with i210-16km.csv.gz and i210-16km-stations.csv.
docs/explanations/measured-roads.md names their source.
"""

import json
import re
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from benchmarks.measured_roads import PAGE, RUNS
from benchmarks.publish import ROOT, machine, parser_of, publish, table
from lwr_gym.cli.calibration_report import describe_fit
from lwr_gym.envs.tasks import make_scenario

FILES = ("i210-16km.csv.gz", "i210-16km-stations.csv")
WEEKDAYS = [f"2014-02-0{day}" for day in range(3, 8)]
FROM, HOURS, SAMPLES_PER_HOUR = "04:30:00", 7, 12
JAM_SPEED, KM_PER_MILE = 72.0, 1.609344
HEADER = ["density error", "vehicle-hours", "travel time error", "overlap of jams"]
# In km. The fit's constants were chosen on the first two, and never on the others.
PARTS = [(0.1, 7.1), (5.0, 12.4), (9.2, 16.5), (1.4, 9.6), (3.7, 13.2), (6.4, 15.4)]


def fit(files: list[Path], road: Path, *flags: str) -> dict[str, Any]:
    """The command's summary, with what it took."""
    command = [sys.executable, "-m", "lwr_gym", "calibrate", *map(str, files), "--corridor"]
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command += ["--json", "--force", "--out", str(road), *flags]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    after, seconds = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter() - began
    took = {"seconds": seconds, "cpu": sum(after[:2]) - sum(before[:2]), "kB": after.ru_maxrss}
    summary: dict[str, Any] = json.loads(printed) | took
    road.with_suffix(".json").write_text(json.dumps(summary))
    return summary


def hour_in(road: Path, moment: str) -> float:
    """On the file's own clock, whose rows have their dates as comments."""
    found = re.search(rf"\[([\d.]+),.*\],  # {moment}\n", road.read_text(encoding="utf-8"))
    assert found, moment
    return float(found[1]) / 3600


def mornings(folder: Path, road: Path) -> pd.DataFrame:
    """A row for each station and interval, with the measured and the played density and speed."""
    summary, scenario = json.loads(road.with_suffix(".json").read_text()), make_scenario(road)
    km = pd.read_csv(folder / FILES[1], index_col="station").query("kind == 'mainline'")[
        "position_km"
    ]
    km = km.loc[int(summary["road"]["upstream"]) : int(summary["road"]["downstream"])]
    cells, played = [scenario.cell_at(x) for x in km - km.iloc[0]], []
    for day in WEEKDAYS:
        start = hour_in(road, f"{day} {FROM}")
        env = gym.make("LWR/Road-v0", scenario=scenario, starts=[start], horizon=HOURS)
        env.reset(seed=0)
        states, action = [], np.ones(len(scenario.controls), dtype=np.float32)
        for _ in range(round(HOURS / scenario.control_interval)):
            env.step(action)
            states.append(env.get_wrapper_attr("density")[cells])
        u = np.reshape(states, (HOURS * SAMPLES_PER_HOUR, -1, len(cells)))
        times = pd.date_range(f"{day} {FROM}", periods=len(u), freq="5min")
        columns = {
            "played density": (u.mean(axis=1) * scenario.cell_lanes[cells]).ravel(),
            "played speed": (scenario.flux(u).sum(axis=1) / u.sum(axis=1)).ravel(),
        }
        index = pd.MultiIndex.from_product([times, km.index], names=["time", "station"])
        played.append(pd.DataFrame(columns, index).reset_index().assign(day=day))
    rows = pd.concat(played).merge(pd.read_csv(folder / FILES[0], parse_dates=["time"]))
    speed, faulty = rows["speed (mph)"] * KM_PER_MILE, summary.get("refined", {}).get("faults", [])
    return rows.assign(
        speed=speed,
        density=rows["flow (veh/h)"] / speed,
        km=rows["station"].map(km),
        faulty=rows["station"].astype(str).isin([fault["station"] for fault in faulty]),
        held_out=rows["day"].isin([period[:10] for period in summary["corridor"]["held_out"]]),
    )


def scores(rows: pd.DataFrame) -> list[str]:
    """Totals along the road are taken by the trapezium rule."""

    def along(values: pd.Series) -> np.ndarray:
        grid = rows.assign(value=values).pivot(index="time", columns="km", values="value")
        middles = (grid.to_numpy()[:, 1:] + grid.to_numpy()[:, :-1]) / 2
        return np.asarray(middles @ np.diff(grid.columns))

    error = (rows["played density"] - rows["density"]).abs().mean() / rows["density"].mean()
    vehicles = along(rows["played density"]).sum() / along(rows["density"]).sum()
    played, measured = along(1 / rows["played speed"]), along(1 / rows["speed"])
    jams = rows[["played speed", "speed"]] < JAM_SPEED
    return [
        f"{error:.1%}",
        f"{vehicles - 1:+.1%}",
        f"{np.abs(played - measured).mean() / measured.mean():.1%}".replace("inf%", "it locks"),
        f"{jams.all(axis=1).sum() / jams.any(axis=1).sum():.2f}",
    ]


def week(folder: Path) -> None:
    files, road, plain = [folder / name for name in FILES], RUNS / "i210.toml", RUNS / "plain.toml"
    picture = ROOT / "docs" / "images" / "i210.png"
    summary = fit(files, road, "--plot", str(picture))
    if not plain.exists():
        fit(files, plain, "--no-refine")
    publish(PAGE, "i210 report", "\n".join(["```text", *describe_fit(summary), "```"]))
    rows = mornings(folder, road)
    parts = {
        "five mornings, all 24 stations": rows,
        "without the faulty stations": rows[~rows["faulty"]],
        "the four training mornings, all stations": rows[~rows["held_out"]],
        "the held-out morning, all stations": rows[rows["held_out"]],
        "`--no-refine`: five mornings, all stations": mornings(folder, plain),
    }
    publish(PAGE, "i210 replay", table(["", *HEADER], [[k, *scores(v)] for k, v in parts.items()]))
    took = "The whole command takes {seconds:.0f} s, or {cpu:.0f} s of one core, and {:,.0f} MB."
    publish(PAGE, "i210 time", f"{took.format(summary['kB'] / 1000, **summary)} {machine()}")


def parts(folder: Path) -> None:
    stations, lines = pd.read_csv(folder / FILES[1]).query("kind == 'mainline'"), []
    for span in PARTS:
        picked = stations["station"][stations["position_km"].between(*span)]
        flags = [f"--station={station}" for station in picked]
        summary = fit([folder / file for file in FILES], RUNS / "part.toml", *flags)
        rows = mornings(folder, RUNS / "part.toml")
        name = "km {} to {}".format(*span)
        lines.append([name, *scores(rows[~rows["faulty"]]), summary["refined"]["trust"]])
        print(lines[-1], flush=True)
    publish(PAGE, "i210 parts", table(["without faulty stations", *HEADER, "verdict"], lines))


def scaling(folder: Path) -> None:
    rows, took = pd.read_csv(folder / FILES[0], parse_dates=["time"]), []
    for weeks in (1, 10):
        copies = [rows.assign(time=rows["time"] + pd.Timedelta(weeks=n)) for n in range(weeks)]
        pd.concat(copies).to_csv(RUNS / "weeks.csv", index=False)
        took.append(fit([RUNS / "weeks.csv", folder / FILES[1]], RUNS / "weeks.toml"))
    ratio, memory = took[1]["cpu"] / took[0]["cpu"], took[1]["kB"] / 1000
    text = f"Ten copies of the week take {ratio:.1f} times as long, and {memory:,.0f} MB."
    publish(PAGE, "i210 scaling", text)


if __name__ == "__main__":
    measurements = {"week": week, "parts": parts, "scaling": scaling}
    parser = parser_of(__doc__, measurements)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    RUNS.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        measurements[name](arguments.folder)
