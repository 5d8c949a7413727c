"""What the forecast shield removes and costs on the fitted I-210, and which bounds get chosen.

Open meters are proposed throughout. Choose any constant on the random corridors from seed 100 on.

Needs a run of fitted_roads, for the parts i210 and mismatch.
"""

import math
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import lwr_gym
from baselines.random_corridors import draw_corridor
from benchmarks.fitted_roads import WEEKDAYS, hour_in
from benchmarks.metered_roads import DAY_HOURS, ROAD
from benchmarks.publish import parser_of, publish, table
from lwr_gym import OnRamp, Scenario, Sensors
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Triangular
from lwr_gym.scenario.robust import made_robust

PAGE = "explanations/forecast.md"
TIGHT, LOOSE = 0.9, 1.001  # of the highest RMS density of open meters
CORRIDORS, EPISODES = range(12), 4


def play(road: Scenario, shield: str | None, policy: str = "open", episodes: int = 1) -> Any:
    run = lwr_gym.rollout(policy, road, episodes=episodes, shield=shield, progress=False)
    scores = run.summary()
    peak = math.sqrt((road.u_bar**2 - scores["min_B"]) / road.lane_length)
    unsafe = round(scores["violating_steps"] * road.steps * episodes)
    return scores | {"peak": peak, "unsafe": unsafe}


def compare(road: Scenario, episodes: int = 1) -> dict[str, Any]:
    """The scores under bounds that follow from what open meters reach."""
    peak = play(road, None, episodes=episodes)["peak"]
    tight, loose = (road.override(u_bar=road.u_bar_for(s * peak)) for s in (TIGHT, LOOSE))
    plays = {"none": (tight, None), "forecast": (tight, "forecast"), "loose": (loose, "forecast")}
    plays |= {} if road.truth else {"predictive": (tight, "predictive")}
    return {name: play(*given, episodes=episodes) for name, given in plays.items()}


def whole(road: Scenario, day: str) -> Scenario:
    midnight = hour_in(ROAD, f"{day} 00:00:00")
    return road.override(horizon=DAY_HOURS, starts=[midnight], held_out_starts=[])


def columns(days: list[dict[str, Any]]) -> list[str]:
    def total(name: str, score: str) -> float:
        return sum(day[name][score] for day in days)

    def ratio(name: str, score: str = "time_spent") -> str:
        return f"{total(name, score) / total('none', score):.3f}" if name in days[0] else ""

    excess = max(day["forecast"]["peak"] / (TIGHT * day["none"]["peak"]) for day in days)
    unsafe = f"{total('none', 'unsafe'):,} → {total('forecast', 'unsafe'):,}"
    costs = ratio("forecast"), ratio("forecast", "time_cost"), ratio("loose"), ratio("predictive")
    return [unsafe, f"{excess:.3f}", *costs]


HEADER = ["unsafe steps, no shield → forecast", "peak ÷ bound", "time spent", "time cost"]
HEADER += ["time spent, bound never exceeded", "time spent, `predictive`"]


def i210() -> None:
    road = make_scenario(ROAD)
    days = {day: [compare(whole(road, day))] for day in WEEKDAYS}
    rows = [
        [day, f"{TIGHT * own[0]['none']['peak']:.1f}", *columns(own)] for day, own in days.items()
    ]
    publish(PAGE, "i210", table(["day", "bound (veh/km)", *HEADER], rows))


def mismatch() -> None:
    road = make_scenario(ROAD)
    flux: Any = road.flux

    def ruled(**rules: Any) -> dict[str, Any]:
        ramps = [
            replace(r, **rules) if isinstance(r, OnRamp) and r.metered else r for r in road.ramps
        ]
        return {"ramps": ramps}

    def truth(capacity: float) -> dict[str, Any]:
        true = Triangular(flux.free_flow_speed, capacity * flux.u_max, flux.wave_speed)
        sensors = Sensors(error=1, delay=1)
        keywords = {"sensors": sensors, "shield_margin": 0.04}
        return keywords | {"truth": {"cells": 2 * road.cells, "flux": true}}

    cases = {
        "meters let by at least 240 veh/h": ruled(min_rate=240),
        "nobody waits over four minutes": ruled(max_wait=4 / 60),
        "true capacity 5% lower": truth(0.95),
        "true capacity 5% higher": truth(1.05),
        "5% lower, without the margin": truth(0.95) | {"shield_margin": 0.0},
    }
    rows = [
        [name, *columns([compare(whole(road.override(**keywords), day)) for day in WEEKDAYS])]
        for name, keywords in cases.items()
    ]
    publish(PAGE, "mismatch", table(["all five days", *HEADER], rows))


def without_bound(seed: int) -> Scenario:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "road.toml")).write_text(draw_corridor(seed, bounded=False))
        return make_scenario(file)


def bounds() -> None:
    rows, ratios = [], []
    for seed in CORRIDORS:
        road = without_bound(seed)
        shield, reason = road.default_shield, dict(road.assumed)["u_bar"]
        share = re.search(r"\(([\d.]+) of", reason)
        today, opened, planned, guarded = (
            play(road, own, policy, EPISODES)
            for policy in ("open", "mpc")
            for own in (None, shield)
        )
        ratios.append([one["time_cost"] / today["time_cost"] for one in (opened, planned, guarded)])
        unsafe = f"{today['unsafe']:,} → {opened['unsafe']:,}"
        costs = [f"{ratio:.3f}" for ratio in ratios[-1]]
        rows.append([seed, share[1] if share else "none", f"`{shield}`", unsafe, *costs])
    rows.append(["**worst**", "", "", "", *(f"{ratio:.3f}" for ratio in np.max(ratios, axis=0))])
    header = ["corridor", "bound ÷ peak", "shield", "unsafe steps of open, without → with it"]
    header += ["open, with it", "MPC, without", "MPC, with it"]
    publish(PAGE, "bounds", table(header, rows))


def drawn() -> None:
    rows = []
    for seed in CORRIDORS:
        road = made_robust(without_bound(seed))
        road = road.override(uncertainty=replace(road.spread, refine=2))
        rows.append([seed, *columns([compare(road, EPISODES)])])
    publish(PAGE, "drawn", table(["corridor", *HEADER], rows))


PARTS = {"i210": i210, "mismatch": mismatch, "drawn": drawn, "bounds": bounds}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The grid moves|Chosen for")
    for part in parser_of(__doc__, PARTS).parse_args().only:
        PARTS[part]()
