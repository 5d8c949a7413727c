"""Drawing one episode from a scenario."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.initial import Wave


def draw_episode(
    scenario: Scenario, rng: np.random.Generator, start: float | None = None
) -> tuple[Any, list[Floats]]:
    """The initial cells, and each varying signal per step, on to the last step's preview."""
    if start is None:
        starts = (scenario.split == "test" and scenario.held_out_starts) or scenario.starts
        start = starts[int(rng.integers(len(starts)))] if len(starts) > 1 else starts[0]

    initial: Any = scenario.initial if scenario.fixed_cells is None else scenario.fixed_cells
    if isinstance(initial, Wave):
        initial = initial._cells(rng.random(3).tolist(), scenario.centres)
    if not scenario.varying and not isinstance(initial, str):
        return initial, []

    signals: list[Any] = list(scenario.signals.values())
    steps = scenario.steps + scenario.preview
    series = {
        index: signals[index]._sample(rng, start, scenario.control_interval, steps)
        for index in scenario.varying
    }
    if isinstance(initial, str):
        for end in scenario.controlled:
            if not isinstance(signals[end], float):
                signals[end] = signals[end]._sample(rng, start, scenario.control_interval, 1)[0]
        ends = [series[end][0] if end in series else signals[end] for end in (0, 1)]
        initial = np.interp(scenario.centres, scenario.domain, ends)
    return initial, list(series.values())
