"""Replay and learning on two measured roads, whose files are not part of the project.

Agents and tuned options are kept in runs/measured, and used again.

Needs the data and train extras, and as its argument a folder with a13-corridor.csv,
i210-corridor.csv and i210-stations.csv. docs/measured-roads.md names their sources.
"""

import json
from pathlib import Path
from typing import Any

import lwr_gym
from benchmarks.publish import ROOT, parser_of, publish, table
from lwr_gym.data import Calibration, calibrate
from lwr_gym.envs.tasks import make_scenario

PAGE = "measured-roads.md"
RUNS = ROOT / "runs" / "measured"
FLUXES = ("greenshields", "greenberg", "newell", "triangular")
A13: dict[str, Any] = {
    "flow_unit": "veh/h",
    "speed_unit": "km/h",
    "stations": {"0137ra": 13.7, "0147ra": 14.7, "0158ra": 15.8},
}


def agent(road: Path, algo: str) -> Path:
    folder = RUNS / f"{road.stem}-{algo}"
    return folder if folder.exists() else lwr_gym.train(road, algo=algo, out=folder)


def tuned(road: Path, policy: str) -> str:
    file = RUNS / f"{road.stem}-{policy}.json"
    if not file.exists():
        file.write_text(json.dumps(lwr_gym.tune(policy, road)))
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


def i210(folder: Path) -> None:
    files, road = [folder / "i210-corridor.csv", folder / "i210-stations.csv"], RUNS / "i210.toml"
    fits = {
        flux: calibrate(files, corridor=True, flux=flux) for flux in ("triangular", "greenshields")
    }
    default = fits["triangular"]
    places = [f"km {row['position']:.2f}" for row in default.summary()["validation"]]
    rows = [
        ["mean measured density", *errors(default, "mean_density")],
        *([f"error of the model, {flux}", *errors(result)] for flux, result in fits.items()),
        ["error of interpolation", *errors(default, "interpolation_error")],
    ]
    publish(PAGE, "i210 replay", table(["veh/km over four lanes", *places], rows))

    default.write_road(road, force=True)
    scenario = make_scenario(road)
    starts = scenario.held_out_starts
    midnights = [t for t, before in zip(starts, (-24, *starts), strict=False) if t - before > 1]
    policies = {
        "open meters": "open",
        **{f"`{name}`, tuned": tuned(road, name) for name in ("alinea", "hero")},
        "agent": agent(road, "apg"),
    }
    days = [
        lwr_gym.evaluate(
            policies, scenario, episodes=1, split="test", horizon=24, held_out_starts=[t]
        )
        for t in midnights
    ]
    rows = [
        [
            same[0]["policy"],
            "off" if same[0]["shield"] == "none" else "on",
            *(f"{row['time_spent']:,.0f}" for row in same),
            f"{sum(row['spillback'] for row in same):,.0f}",
            f"{sum(row['violating_episodes'] for row in same):.0f}",
        ]
        for same in zip(*days, strict=True)
    ]
    dates = [f"time spent, {label[:10]}" for label in default.summary()["corridor"]["held_out"]]
    header = ["veh·h", "shield", *dates, "spillback, both days", "unsafe days"]
    publish(PAGE, "i210 learning", table(header, rows))


if __name__ == "__main__":
    roads = {"a13": a13, "i210": i210}
    parser = parser_of(__doc__, roads)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    RUNS.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        roads[name](arguments.folder)
