"""The filter in front of a plant that we did not write: PyClaw's second-order `traffic_1D`.

Needs `pip install clawpack`, which takes a Fortran compiler.
"""

import argparse
import sys
from importlib.metadata import version
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.mismatch import COARSE
from benchmarks.peers import import_clawpack
from benchmarks.publish import publish, table
from lwr_gym import SafetyFilter, Sensors

TASK, CELLS, THROTTLE = "LWR/Jam-v0", 800, 0.5
# The margin is that of LWR/JamUncertain-v0, and was not tuned on this plant.
GUARDS = {
    "none": None,
    "reads 100 cell means exactly, no margin": {"sensors": Sensors(sections=100)},
    "the same, margin 0.04": {"sensors": Sensors(sections=100), "shield_margin": 0.04},
    "reads 10 sections, ±0.02, 1 step late, margin 0.04": {
        "sensors": COARSE,
        "shield_margin": 0.04,
    },
}


class Road:
    """q_t + (q (1 − q))_x = 0 between two boundary densities."""

    def __init__(self, domain: tuple[float, float], initial: np.ndarray) -> None:
        pyclaw, riemann = import_clawpack()
        solver = self._solver = pyclaw.ClawSolver1D(riemann.traffic_1D)
        solver.order, solver.limiters = 2, pyclaw.limiters.tvd.MC
        solver.bc_lower[0] = solver.bc_upper[0] = pyclaw.BC.custom
        solver.user_bc_lower = solver.user_bc_upper = self._fill_ghosts
        solver.dt_variable = False
        grid = pyclaw.Domain(pyclaw.Dimension(*domain, CELLS, name="x"))
        state = pyclaw.State(grid, 1)
        state.problem_data.update(umax=1.0, efix=True)
        state.q[0] = initial
        self._solution, self._dx = pyclaw.Solution(state, grid), (domain[1] - domain[0]) / CELLS

    @property
    def density(self) -> np.ndarray:
        return self._solution.state.q[0]

    def _fill_ghosts(
        self, state: Any, dimension: Any, time: float, q: Any, aux: Any, ghosts: int
    ) -> None:
        q[0, :ghosts], q[0, -ghosts:] = self._ends

    def advance(self, duration: float, left: float, right: float) -> None:
        self._ends = left, right
        substeps = int(np.ceil(duration / (0.9 * self._dx)))
        self._solver.dt = duration / substeps
        for _ in range(substeps):
            self._solver.evolve_to_time(self._solution)


def episode(guard: SafetyFilter | None, seed: int) -> tuple[float, float]:
    """The least B/ū² on PyClaw's grid, and the mean flow that the inlet offers."""
    drawn: Any = gym.make(TASK).unwrapped  # only for the task's first state and its jams
    drawn.reset(seed=seed)
    task, jams, rng = drawn.scenario, drawn.roads.state.signals[0, 0], np.random.default_rng(seed)
    road = Road(task.domain, drawn.density.repeat(CELLS // task.cells))
    readings, lowest, inlets = [], np.inf, []
    for now in range(task.steps):
        inlet = THROTTLE
        if guard is not None:
            sensors: Any = guard.scenario.sensors
            means = road.density.reshape(sensors.sections, -1).mean(axis=1)
            readings.append(means + rng.uniform(-sensors.error, sensors.error, len(means)))
            reading = readings[now - sensors.delay] if now >= sensors.delay else None
            inlet = guard.filter(THROTTLE, reading, jams[now : now + task.preview]).density[0]
        road.advance(task.control_interval, inlet, jams[now])
        lowest = min(lowest, 1 - task.length * np.mean(road.density**2) / task.u_bar**2)
        inlets.append(inlet)
    return lowest, task.flux(np.array(inlets)).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10)
    count, rows, failed = parser.parse_args().episodes, [], False
    for name, keywords in GUARDS.items():
        guards = (
            None if keywords is None else SafetyFilter(TASK, **keywords) for _ in range(count)
        )
        lowest, flows = np.transpose([episode(guard, seed) for seed, guard in enumerate(guards)])
        rows.append([name, (lowest < 0).sum(), f"{lowest.min():.2g}", f"{flows.mean():.3f}"])
        failed |= "shield_margin" in (keywords or {}) and lowest.min() < 0
        print(*rows[-1], sep=" | ", flush=True)
    header = ["filter", f"unsafe episodes of {count}", "least B/ū²", "mean demand at the inlet"]
    publish(
        "explanations/measured-safety.md",
        "pyclaw",
        f"{table(header, rows)}\n\nClawpack {version('clawpack')}.",
    )
    if failed:
        sys.exit("a filter with a margin let B fall below 0")


if __name__ == "__main__":
    main()
