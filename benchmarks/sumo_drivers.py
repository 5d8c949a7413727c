"""How well fitted drivers give whole roads their capacity and drop, and what an episode on SUMO
costs beside SUMO alone.

Needs the sumo extra.
"""

import json
import resource
import subprocess
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import lwr_gym
from benchmarks.publish import machine, parser_of, publish, table
from benchmarks.sumo_corridors import interval
from lwr_gym import Bottleneck, OnRamp, Scenario, Schedule, Units
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.flux import Triangular
from lwr_gym.scenario.units import usual_reach
from lwr_gym.sumo.fitting import fit

PAGE = "explanations/sumo.md"
SEEDS, FIRST_SEED = 12, 1000
RISING, QUEUED, WINDOW = 30, 15, 10  # minutes
METRIC: dict[str, Any] = {"flux": Triangular(100, 120, 20), "units": Units("km", "h")}
IN_MILES: dict[str, Any] = {"flux": Triangular(65, 200, 13), "units": Units("mi", "h")}
SLOW: dict[str, Any] = {"flux": Triangular(80, 130, 17), "units": Units("km", "h")}


def road(lanes: list[tuple[float, int]], neck: Bottleneck, ramp: Any, **keywords: Any) -> Scenario:
    """The demand rises from 0.88 to 1.15 of the capacity, and stays. `ramp` is its place and its
    share of that."""
    capacity = lanes[-1][1] * keywords["flux"].capacity
    times, rise = (np.arange(RISING) / 60).tolist(), capacity * np.linspace(0.88, 1.15, RISING)
    place, share = ramp or (0, 0)
    main, joining = (Schedule(times, (part * rise).tolist()) for part in (1 - share, share))
    return Scenario(
        lanes=lanes,
        bottlenecks=[replace(neck, reach=usual_reach(keywords["units"]))],
        demand=main,
        ramps=[OnRamp(place, joining, capacity=1800)] if ramp else [],
        speed_limits=[lwr_gym.SpeedLimit(0, keywords["domain"][1], 30)],  # something to control
        initial=10,
        downstream=0.0,
        side=None,
        objective="time_spent",
        u_star=18,
        u_bar=500,
        control_interval=1 / 60,
        horizon=(RISING + QUEUED) / 60,
        plant="sumo",
        drivers="fitted",
        **keywords,
    )


metric: Any = partial(road, domain=(0, 2.5), cells=10)
in_miles: Any = partial(road, domain=(0, 1.5), cells=10, **IN_MILES)
ROADS = {
    "3 lanes to 2, at 80 km/h": metric([(0, 3), (1.75, 2)], Bottleneck(1.75, 0.05), None, **SLOW),
    "2 lanes to 1, at 65 mph": in_miles([(0, 2), (1.05, 1)], Bottleneck(1.05, 0.12), None),
    "a ramp onto 2 lanes, at 100 km/h": metric(
        [(0, 2)], Bottleneck(1.75, 0.12), (1.75, 0.25), **METRIC
    ),
    "a ramp with 0.3 mi of its own lane beside 2, at 65 mph": in_miles(
        [(0, 2), (0.9, 3), (1.2, 2)], Bottleneck(1.2, 0.05), (0.9, 0.15)
    ),
}


def fits() -> None:
    rows = []
    for name, scenario in ROADS.items():
        _, _, target, reached, _ = fit(scenario)
        run = lwr_gym.rollout(
            "open", scenario, episodes=SEEDS, seed=FIRST_SEED, shield=None, record=True
        )
        flows, window = run.traces["outflow"], np.ones(WINDOW) / WINDOW
        capacity = np.array([np.convolve(flow, window, "valid").max() for flow in flows])
        drop = interval(capacity - flows[:, -QUEUED:].mean(axis=1), ".1%", capacity)
        row = [name, f"{target.capacity:,.0f}", f"{reached.capacity:,.0f}"]
        rows.append([*row, interval(capacity, ",.0f"), f"{target.drop:.0%}", f"{reached.drop:.1%}"])
        rows[-1].append(drop)
        print(rows[-1], flush=True)
    header = ["road", "capacity (veh/h)", "in the fit's check", "on the road"]
    publish(PAGE, "drivers", table([*header, "drop", *header[2:]], rows))


class InThisProcess:
    """Stands in for SUMO's process, so that its steps can be timed."""

    usable = True
    simulation: Any = None

    def __init__(self, description: dict[str, Any]) -> None:
        from lwr_gym.sumo.simulation import Simulation

        InThisProcess.simulation = Simulation(description)

    def send(self, message: Any) -> None:
        method, *arguments = json.loads(json.dumps(message))
        self._answer = json.dumps(getattr(self.simulation, method)(*arguments))

    def receive(self) -> Any:
        return json.loads(self._answer)

    def close(self) -> None:
        pass


def cpu_time() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


ROUNDS = 3


def timed(scenario: Scenario, folder: Path) -> list[float]:
    """An episode, SUMO's steps within it, and the program sumo on the trips that it recorded."""
    import libsumo
    import sumo

    from lwr_gym.sumo import simulation

    step, stepping, options = libsumo.simulation.step, [0.0], simulation._OPTIONS

    def timed_step() -> None:
        stepping[0] -= time.process_time()
        step()
        stepping[0] += time.process_time()

    recording = "".join(f" --vehroute-output.{k}" for k in ("last-route", "sorted"))
    recording += f" --vehroute-output.write-unfinished --vehroute-output {folder / 'trips.xml'}"
    play = partial(lwr_gym.rollout, "open", episodes=1, shield=None, progress=False)
    with patch("lwr_gym.roads.truth.Process", InThisProcess):
        play(scenario, horizon=scenario.control_interval)  # loads the kernels
        with patch.object(simulation, "_OPTIONS", options + recording):
            play(scenario)
    libsumo.close()
    played: Any = InThisProcess.simulation
    for name, text in played._files.items():
        (folder / name).write_text(text, encoding="utf-8")
    command = [str(Path(sumo.SUMO_HOME, "bin", "sumo")), *options.split()]
    command += ["-n", "net.xml", "-a", "drivers.xml", "-r", "trips.xml"]
    command += ["--step-length", str(played._road["step"]), "--end", str(scenario.horizon * 3600)]
    rounds = []
    for _ in range(ROUNDS):
        began, stepping[0] = cpu_time(), 0.0
        with (
            patch("lwr_gym.roads.truth.Process", InThisProcess),
            patch.object(libsumo.simulation, "step", timed_step),
        ):
            play(scenario)
        between = cpu_time()
        subprocess.run(command, cwd=folder, check=True)
        rounds.append([between - began, stepping[0], cpu_time() - between])
    return np.median(rounds, axis=0).tolist()


def speed() -> None:
    rows = []
    for drivers in (None, "fitted"):
        scenario = make_scenario(
            "LWR/Corridor-v0", plant="sumo", drivers=drivers, initial=0.0, horizon=1
        )
        with tempfile.TemporaryDirectory() as folder:
            times = timed(scenario, Path(folder))
        rows.append([drivers or "default", *(f"{t:.1f}" for t in times)])
        rows[-1].append(f"{times[0] / times[2]:.2f}")
    header = ["drivers", "the episode", "SUMO's steps in it", "SUMO alone", "episode ÷ alone"]
    publish(PAGE, "speed", f"{table(header, rows)}\n\n{machine('libsumo')}")


PARTS = {"fits": fits, "speed": speed}

if __name__ == "__main__":
    for part in parser_of(__doc__, PARTS).parse_args().only:
        PARTS[part]()
