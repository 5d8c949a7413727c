"""Our controllers on METANET, after training or tuning on an LWR model that is fitted to it.

The wrapper and the road are those of docs/how-to/own-plant.md. With `fit`, it only prints the flux
and the bottleneck for that page. What is finished is kept in runs/metanet.
"""

import json
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import lwr_gym
from baselines import metanet_mpc
from baselines.snippets import snippets
from benchmarks.publish import ROOT, publish, table
from lwr_gym import Bottleneck, Scenario, Schedule
from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.flux import Triangular

RUNS = ROOT / "runs" / "metanet"
DAYS, DAY = 16, 3.0  # for training, and as many for tests; hours from one to the next
_HELD = 15  # steps, of a drawn setting
CONTROLS = ("meter", "meter and signs")


def from_the_manual() -> tuple[Scenario, Any]:
    """The example, and the wrapper."""
    names: dict[str, Any] = {"__name__": "metanet_plant"}
    for snippet in snippets(ROOT / "docs" / "how-to/own-plant.md"):
        if snippet.file:
            exec(snippet.code, names)
    return names["road"], names["Metanet"]


def on_other_days(example: Scenario) -> Scenario:
    """Demands like the example's, with other heights and times. None of the days is the example."""
    rng, hours = np.random.default_rng(0), np.arange(0.5, DAY * 60) / 60
    mainline, ramp = list[float](), list[float]()
    for _ in range(2 * DAYS):
        high, peak, end, begin, length = rng.uniform(
            [3200, 1200, 1.7, 0, 0.1], [3700, 1700, 2.1, 0.4, 0.3]
        )
        mainline += [*np.interp(hours, [end, end + 0.25], [high, 1000])]
        ramp += [*np.interp(hours, np.cumsum([begin, 0.15, length, 0.15]), [500, peak, peak, 500])]
    times, starts = np.arange(len(ramp)) / 60, DAY * np.arange(2 * DAYS)
    return example.override(
        demand=Schedule(times.tolist(), mainline),
        ramps=[replace(example.meters[0], flow=Schedule(times.tolist(), ramp))],
        starts=starts[:DAYS],
        held_out_starts=starts[DAYS:],
    )


def _replay(road: Scenario, actions: Floats) -> Floats:
    """The vehicles in each cell and queue, by step and episode."""
    with closing(LWRVectorEnv(actions.shape[1], road, action_mode="normalized")) as env:
        env.reset(seed=0)
        found = []
        for action in actions:
            queues = env.step(action)[4]["queues"]
            found.append(np.c_[env.roads.density * road.cell_lanes * road.dx, queues])
    return np.array(found)


def fit(days: Scenario, plant: Any) -> None:
    """By least squares, to METANET's runs on training days. Half of those have a drawn meter, and
    a quarter drawn signs too."""
    rng, shape = np.random.default_rng(1), (days.steps // _HELD, DAYS)
    rates, speeds = rng.uniform(300, 2000, (*shape, 1)), rng.uniform(20, 130, (*shape, 2))
    rates[:, ::2], speeds[:, ::2], speeds[:, 1::4] = 2000, 130, 130

    def play(road: Scenario) -> Floats:
        settings = np.concatenate([Meters(road).densities(rates), speeds], axis=2)
        low, high = road.action_ranges.T
        return _replay(road, (2 * (settings - low) / (high - low) - 1).clip(-1, 1).repeat(_HELD, 0))

    def model(values: Floats, position: float) -> Scenario:
        speed, capacity, jam, drop = values
        flux = Triangular(speed, jam, capacity / (jam - capacity / speed))
        return days.override(flux=flux, bottlenecks=[Bottleneck(position, drop, reach=1)])

    def errors(values: Floats, position: float) -> Floats:
        return (play(model(values, position)) - measured).ravel()

    # With METANET's own free-flow speed, so that its signs go up to that.
    measured = play(days.override(plant=plant, flux=Triangular(102, 180, 14)))
    first, bounds = [75, 2100, 140, 0.08], ([50, 1800, 70, 0], [110, 2500, 200, 0.3])
    for position in (4, 5):
        best = least_squares(errors, first, "2-point", bounds, x_scale=first, args=[position])
        road, cells = model(best.x, position), slice(days.cells)
        off = np.abs(best.fun.reshape(measured.shape)[..., cells]).mean()
        print(road.flux, *road.bottlenecks, f"Squares {best.cost:,.0f}.", sep="\n")
        print(f"Densities are off by {off / measured[..., cells].mean():.0%} on average.")


def _kept(name: str, compute: Callable[[], Any]) -> Any:
    path = RUNS / f"{name}.json"
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def _trained(days: Scenario, label: str, **keywords: Any) -> Any:
    folder = RUNS / label
    if folder.exists():
        return lwr_gym.resume(folder)
    return lwr_gym.train(days, out=folder, shield=None, **keywords)


def our_rows(control: str, example: Scenario, plant: Any) -> list[list[str]]:
    example = example.override(speed_limits=()) if control == "meter" else example
    days, label, policies = on_other_days(example), control.replace(" ", "-"), dict[str, Any]()
    if control == "meter":
        options = _kept("meter-rule", lambda: lwr_gym.tune("alinea", days, shield=None))
        policies["tuned ALINEA"] = "alinea:" + ",".join(f"{k}={v}" for k, v in options.items())
    policies["our MPC, untuned"] = "mpc"
    policies["default agent"] = _trained(days, f"{label}-agent")
    policies["`--robust` agent"] = _trained(days, f"{label}-robust", robust=True)
    cases = [(example, "lwr", 1), (example, plant, 1), (days, plant, DAYS)]

    def play(policy: Any, road: Scenario, plant: Any, episodes: int) -> dict[str, float]:
        return lwr_gym.rollout(policy, road, plant=plant, episodes=episodes, shield=None).summary()

    today, rows = [play("open", *case)["time_spent"] for case in cases], []
    for name, policy in policies.items():
        own = [play(policy, *case) for case in cases]
        saved = [f"{1 - new['time_spent'] / old:z.1%}" for new, old in zip(own, today, strict=True)]
        spent, queue = (f"{own[1][key]:,.0f}" for key in ("time_spent", "longest_queue"))
        rows.append([control, name, spent, saved[1], queue, saved[2], saved[0]])
    return rows


def their_row(control: str) -> list[str]:
    spent = _kept(f"{control.replace(' ', '-')}-theirs", lambda: metanet_mpc.time_spent(control))
    saved = f"{1 - spent / metanet_mpc.time_spent():.1%}"
    return [control, "sym-metanet's MPC", f"{spent:,.0f}", saved, "limit 100", "", ""]


def main() -> None:
    example, plant = from_the_manual()
    if sys.argv[1:] == ["fit"]:
        return fit(on_other_days(example), plant)
    RUNS.mkdir(parents=True, exist_ok=True)
    wrapped, model = (
        lwr_gym.rollout("open", example, plant=each, episodes=1, shield=None).summary()[
            "time_spent"
        ]
        for each in (plant, "lwr")
    )
    text = (
        f"Without control, vehicles spend {metanet_mpc.time_spent():,.1f} veh·h in sym-metanet "
        f"alone, {wrapped:,.1f} through `plant=`, and {model:,.1f} on the fitted model."
    )
    publish("explanations/metanet.md", "open", text)
    header = ["controls", "controller", "time spent, veh·h", "saved", "longest ramp queue"]
    header += ["saved on other days", "saved on the model"]
    rows = []
    for control in CONTROLS:
        ours = partial(our_rows, control, example, plant)
        rows += [*_kept(f"{control.replace(' ', '-')}-ours", ours), their_row(control)]
    publish("explanations/metanet.md", "controllers", table(header, rows))


if __name__ == "__main__":
    main()
