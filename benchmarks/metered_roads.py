"""What metering gains on the fitted I-210, on three test days and at both ends of its drop.

The baselines are tuned, and the agent is trained, once: on the other four days. All of that is kept
in runs/measured, and used again. So are the baselines' scores.

Needs the data and train extras, a run of fitted_roads, and the same folder as its argument.
"""

import argparse
import json
from pathlib import Path

import lwr_gym
from benchmarks.fitted_roads import FILES, PAGE, RUNS, WEEKDAYS, fit, hour_in
from benchmarks.measured_roads import agent, tuned
from benchmarks.publish import publish, table
from lwr_gym.envs.tasks import make_scenario

ROAD = RUNS / "i210.toml"
RUSH, RUSH_HOURS = "05:00:00", 4
DAY_HOURS = 86_100 / 3600  # its preview must not look into the next day
# Results on the fit's held-out days once guided the agent's design, so one more day is set aside.
SET_ASIDE = "2014-02-04"
SCORES = ("delay", "time_spent", "spillback", "longest_wait")


def road_with(drop: float, fitted: float, folder: Path) -> Path:
    if abs(drop - fitted) < 0.005:
        return ROAD
    if not (road := RUNS / f"i210-drop-{round(100 * drop)}.toml").exists():
        fit([folder / name for name in FILES], road, f"--drop={drop}")
    return road


def training_starts() -> list[float]:
    """Those whose episode and preview do not touch the day that is set aside."""
    road, midnight = make_scenario(ROAD), hour_in(ROAD, f"{SET_ASIDE} 00:00:00")
    length = road.horizon + road.preview * road.control_interval - 1e-9
    return [start for start in road.starts if not midnight - length < start < midnight + 24]


def play(policy: str | Path, road: Path, days: list[str]) -> list[dict[str, float]]:
    """The scores of each day."""
    file = RUNS / f"{road.stem}-scores.json"
    known = json.loads(file.read_text()) if file.exists() else {}
    if isinstance(policy, Path) or policy not in known:
        midnights = [hour_in(road, f"{day} 00:00:00") for day in days]
        rows = [
            lwr_gym.evaluate(
                policy, road, episodes=1, shield=None, horizon=DAY_HOURS, held_out_starts=[midnight]
            )[0]
            for midnight in midnights
        ]
        known[str(policy)] = [{score: row[score] for score in SCORES} for row in rows]
        file.write_text(json.dumps(known))
    return list(known[str(policy)])


def main(folder: Path) -> None:
    summary = json.loads(ROAD.with_suffix(".json").read_text())
    drop = summary["refined"]["drop"]
    days = sorted([SET_ASIDE, *(period[:10] for period in summary["corridor"]["held_out"])])
    rushes = [hour_in(ROAD, f"{day} {RUSH}") for day in WEEKDAYS if day not in days]
    tuning = {"shield": None, "starts": rushes, "horizon": RUSH_HOURS}
    policies: dict[str, str | Path] = {
        "open meters": "open",
        **{f"`{name}`, tuned": tuned(ROAD, name, **tuning) for name in ("alinea", "hero")},
        "`mpc`": "mpc",
        "default agent": agent(ROAD, None, starts=training_starts()),
    }
    lines = []
    for end in drop["range"]:
        road = road_with(end, drop["value"], folder)
        for name, policy in policies.items():
            rows = play(policy, road, days)
            lines.append(
                [
                    f"{end:g}",
                    name,
                    *(f"{row['delay']:,.0f}" for row in rows),
                    f"{sum(row['time_spent'] for row in rows):,.0f}",
                    f"{sum(row['spillback'] for row in rows):,.0f}",
                    f"{60 * max(row['longest_wait'] for row in rows):.1f}",
                ]
            )
            print(lines[-1], flush=True)
    header = ["drop", "policy", *(f"delay, {day}" for day in days), "time spent", "spillback"]
    publish(PAGE, "i210 metering", table([*header, "longest wait (min)"], lines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
