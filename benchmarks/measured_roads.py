"""Replay and learning on the A13, whose file is not part of the project.

Agents and tuned options are kept in runs/measured, and used again.

Needs the data and train extras, and as its argument a folder with a13-corridor.csv.
docs/explanations/measured-roads.md names its source.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import lwr_gym
from benchmarks.publish import ROOT, publish, table
from lwr_gym.data import Calibration, calibrate

PAGE = "explanations/measured-roads.md"
RUNS = ROOT / "runs" / "measured"
FLUXES = ("greenshields", "greenberg", "newell", "triangular")
A13: dict[str, Any] = {
    "flow_unit": "veh/h",
    "speed_unit": "km/h",
    "stations": {"0137ra": 13.7, "0147ra": 14.7, "0158ra": 15.8},
}


def agent(road: Path, algo: str | None, **keywords: Any) -> Path:
    folder = RUNS / f"{road.stem}-{algo or 'default'}"
    return folder if folder.exists() else lwr_gym.train(road, algo=algo, out=folder, **keywords)


def tuned(road: Path, policy: str, **keywords: Any) -> str:
    file = RUNS / f"{road.stem}-{policy}.json"
    if not file.exists():
        file.write_text(json.dumps(lwr_gym.tune(policy, road, **keywords)))
    return f"{policy}:" + ",".join(f"{k}={v}" for k, v in json.loads(file.read_text()).items())


def errors(result: Calibration, key: str = "model_error") -> list[str]:
    return [f"{row[key]:.1f}" for row in result.summary()["validation"]]


def a13(folder: Path) -> None:
    file, road = folder / "a13-corridor.csv", RUNS / "a13.toml"
    fits = {
        flux: [calibrate(file, flux=flux, fit=fit, **A13) for fit in ("speed", "flow")]
        for flux in FLUXES
    }
    default = fits["greenshields"][0]
    rows = [[flux, *errors(speed), *errors(flow)] for flux, (speed, flow) in fits.items()]
    rows.append(["interpolation, no model", *2 * errors(default, "interpolation_error")])
    header = f"error at km 14.7, where the mean density is {errors(default, 'mean_density')[0]}"
    publish(PAGE, "a13 replay", table([header, "`--fit speed`", "`--fit flow`"], rows))

    default.write_road(road, force=True)
    policies = {
        **{f"`{name}`, tuned": tuned(road, name) for name in ("constant", "paper", "alinea")},
        **{f"agent, `--algo {algo}`": agent(road, algo) for algo in ("ppo", "apg")},
    }
    scores = lwr_gym.evaluate(policies, road, split="test", against="`constant`, tuned")
    rows = [
        [
            row["policy"],
            f"{row['integral_V']:.0f}",
            f"{row['ratio']:.2f}",
            f"{row['violating_episodes']:.0%}",
        ]
        for row in scores
        if row["shield"] != "none"
    ]
    header_row = ["shielded policy", "∫V dt (veh²·h/km)", "÷ constant", "unsafe episodes"]
    publish(PAGE, "a13 learning", table(header_row, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    RUNS.mkdir(parents=True, exist_ok=True)
    a13(parser.parse_args().folder)
