"""The most vehicles that a meter's `max_wait` and `max_queue` let wait."""

import math

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.jit import undispatched
from lwr_gym.plant.rule_kernel import limit_queues
from lwr_gym.scenario.corridor import OnRamp
from lwr_gym.scenario.keywords import Keywords

_limit_queues = undispatched(limit_queues)


def rate_inputs(scenario: Keywords) -> list[tuple[OnRamp, int]]:
    """Each meter with a rule, and the plant's input for its rate. Its queue's limit follows."""
    first = len(scenario.inputs) + len(scenario.controls) - len(scenario.controlled)
    ruled = [ramp for ramp in scenario.meters if ramp._ruled]
    return [(ramp, first + 2 * index) for index, ramp in enumerate(ruled)]


def source_of(scenario: Keywords, ramp: OnRamp) -> int:
    """The plant's input that holds its flow."""
    return list(scenario.signals).index(f"ramps[{scenario.ramps.index(ramp)}]")


def limit_varies(ramp: OnRamp) -> bool:
    return ramp.max_wait is not None and not isinstance(ramp.flow, float)


def lowest_limit(ramp: OnRamp) -> float:
    """Of its queue. One that does not vary is always that."""
    if ramp.max_wait is None:
        return _longest(ramp)
    return min(ramp.flow * ramp.max_wait, _longest(ramp)) if isinstance(ramp.flow, float) else 0.0


def _longest(ramp: OnRamp) -> float:
    """A trifle less, or rounding would spill a queue that is held to its ramp's storage."""
    return math.inf if ramp.max_queue is None else ramp.max_queue * (1 - 1e-12)


class QueueLimits:
    """Those that vary. Each has a row in a road's signals, after those of `scenario.varying`."""

    def __init__(self, scenario: Keywords) -> None:
        self._interval = scenario.control_interval
        self.ramps = [ramp for ramp in scenario.meters if limit_varies(ramp)]
        # The row of the signals with each one's flow, and its max_wait in steps.
        self.sources = [scenario.varying.index(source_of(scenario, ramp)) for ramp in self.ramps]
        self.waits = [min((ramp.max_wait or 0) / self._interval, 2.0**52) for ramp in self.ramps]
        self._rules = np.column_stack([self.sources, self.waits, [*map(_longest, self.ramps)]])

    def __len__(self) -> int:
        return len(self.ramps)

    def fill(self, signals: Floats) -> None:
        """Write their rows of one road's contiguous signals, which begin with its episode."""
        if self.ramps:
            _limit_queues(self._rules, self._interval, signals)

    def added_to(self, signals: Floats) -> Floats:
        """A copy of the rows of `scenario.varying`, and then theirs."""
        extended = np.zeros((len(signals) + len(self), signals.shape[1]))
        extended[: len(signals)] = signals
        self.fill(extended)
        return extended
