"""Drawing one episode from a scenario."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.initial import Wave


def draw_episode(
    scenario: Scenario, rng: np.random.Generator, start: float | None = None
) -> tuple[Any, list[Floats]]:
    """The initial cells, and each varying signal per step, on to the last step's preview."""
    start, initial = _draw_beginning(scenario, rng, start)
    dt = scenario.control_interval
    return _episode(scenario, initial, lambda signal, steps: signal._sample(rng, start, dt, steps))


def draw_start(scenario: Scenario, rng: np.random.Generator) -> float:
    """The first thing that an episode draws."""
    starts = scenario.split_starts
    return starts[int(rng.integers(len(starts)))] if len(starts) > 1 else starts[0]


def even_seeds(scenario: Scenario, first: int, count: int) -> Sequence[int]:
    """So many seeds from `first` on, which draw every start once before they draw any again."""
    if len(scenario.split_starts) == 1:
        return range(first, first + count)
    seeds, due, seed = list[int](), Counter[float](), first
    while len(seeds) < count:
        if len(seeds) % len(scenario.split_starts) == 0:
            due = Counter(scenario.split_starts)
        if due[start := draw_start(scenario, np.random.default_rng(seed))]:
            due[start] -= 1
            seeds.append(seed)
        seed += 1
    return seeds


def even_count(scenario: Scenario, about: int) -> int:
    """The nearest number of episodes that plays each start equally often, unless that is none."""
    starts = len(scenario.split_starts)
    return round(about / starts) * starts or about


def _draw_beginning(
    scenario: Scenario, rng: np.random.Generator, start: float | None = None
) -> tuple[float, Any]:
    start = draw_start(scenario, rng) if start is None else start
    initial: Any = scenario.initial if scenario.fixed_cells is None else scenario.fixed_cells
    if isinstance(initial, Wave):
        initial = initial._cells(rng.random(3).tolist(), scenario.centres)
    return start, initial


def draw_true_signals(scenario: Scenario, rng: np.random.Generator) -> list[Floats]:
    """The true road's in the episode that `draw_episode` will draw next. `rng` stays as it is.

    Each has the chances of the model's signal of its name, so a higher peak comes at the same time.
    """
    rng, road, chances = copy.deepcopy(rng), scenario.true_road, {}
    start = _draw_beginning(scenario, rng)[0]
    when = start, scenario.control_interval, scenario.steps + scenario.preview
    for index in scenario.varying:
        chances[scenario.inputs[index].name] = copy.deepcopy(rng)
        scenario._drawn_signals[index]._sample(rng, *when)
    rng = np.random.default_rng(rng.integers(2**63))
    return [
        road._drawn_signals[index]._sample(chances.get(road.inputs[index].name, rng), *when)
        for index in road.varying
    ]


def worst_episode(scenario: Scenario, start: float) -> tuple[Any, list[Floats]]:
    """As `draw_episode`, and nowhere below any draw from this start."""
    initial = "ends" if scenario.initial == "ends" else initial_bounds(scenario)[1]
    dt = scenario.control_interval
    return _episode(scenario, initial, lambda signal, steps: signal._highest(start, dt, steps))


def _episode(
    scenario: Scenario, initial: Any, sample: Callable[[Any, int], Floats]
) -> tuple[Any, list[Floats]]:
    if not scenario.varying and not isinstance(initial, str):
        return initial, []
    signals = list(scenario._drawn_signals)
    steps = scenario.steps + scenario.preview
    series = {index: sample(signals[index], steps) for index in scenario.varying}
    if isinstance(initial, str):
        for end in (0, 1):
            if end not in series and not isinstance(signals[end], float):
                signals[end] = sample(signals[end], 1)[0]
        ends = [series[end][0] if end in series else signals[end] for end in (0, 1)]
        initial = np.interp(scenario.centres, scenario.domain, ends)
    return initial, list(series.values())


def initial_bounds(scenario: Scenario) -> tuple[Floats, Floats]:
    """The least and the most that each cell can hold at the start of an episode."""
    if scenario.fixed_cells is not None:
        return scenario.fixed_cells, scenario.fixed_cells
    wave: Any = scenario.initial
    if isinstance(wave, Wave):
        swing, ones = np.abs(wave.amplitude).max(), np.ones(scenario.cells)
        return (np.min(wave.mean) - swing) * ones, (np.max(wave.mean) + swing) * ones
    ends: list[Any] = [scenario.upstream, scenario.downstream]
    ranges = [(end, end) if isinstance(end, float) else (0.0, end.upper_bound) for end in ends]
    low, high = (np.interp(scenario.centres, scenario.domain, e) for e in np.transpose(ranges))
    return low, high
