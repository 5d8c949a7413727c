"""What metering gains on the fitted I-210, on its held-out days and at both ends of its drop.

The baselines are tuned, and the agent is trained, once: on the fitted road's training days. All of
that is kept in runs/measured, and used again.

Needs the data and train extras, a run of fitted_roads, and the same folder as its argument.
"""

import argparse
import json
from pathlib import Path

import lwr_gym
from benchmarks.fitted_roads import FILES, PAGE, RUNS, WEEKDAYS, fit, hour_in
from benchmarks.measured_roads import agent, tuned
from benchmarks.publish import publish, table

ROAD = RUNS / "i210.toml"
RUSH, RUSH_HOURS = "05:00:00", 4


def road_with(drop: float, fitted: float, folder: Path) -> Path:
    if abs(drop - fitted) < 0.005:
        return ROAD
    if not (road := RUNS / f"i210-drop-{round(100 * drop)}.toml").exists():
        fit([folder / name for name in FILES], road, f"--drop={drop}")
    return road


def main(folder: Path) -> None:
    summary = json.loads(ROAD.with_suffix(".json").read_text())
    drop, days = summary["refined"]["drop"], [p[:10] for p in summary["corridor"]["held_out"]]
    rushes = [hour_in(ROAD, f"{day} {RUSH}") for day in WEEKDAYS if day not in days]
    tuning = {"episodes": len(rushes), "shield": None, "starts": rushes, "horizon": RUSH_HOURS}
    policies = {
        "open meters": "open",
        **{f"`{name}`, tuned": tuned(ROAD, name, **tuning) for name in ("alinea", "hero")},
        "`mpc`": "mpc",
        "default agent": agent(ROAD, "ppo"),
    }
    lines = []
    for end in drop["range"]:
        road = road_with(end, drop["value"], folder)
        midnights = [hour_in(road, f"{day} 00:00:00") for day in days]
        scored = [
            lwr_gym.evaluate(
                policies, road, episodes=1, shield=None, horizon=24, held_out_starts=[midnight]
            )
            for midnight in midnights
        ]
        for rows in zip(*scored, strict=True):
            lines.append(
                [
                    f"{end:g}",
                    rows[0]["policy"],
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
