"""The faults that an env with `Sensors(faulty=1)` gives its sensors."""

import math

import numpy as np

from lwr_gym.scenario import Scenario

# A sensor that reads high adds this share of the jam density, or of a jammed cell to a queue.
_HIGH = (0.1, 0.5)


def draw_fault(scenario: Scenario, sensors: int, key: int) -> tuple[float, float, float, float]:
    """A row of `Sensing.faults`: one of the `sensors` sticks at 0, freezes, or reads high."""
    # A generator of its own leaves a seed the episode that it draws without this.
    rng = np.random.default_rng([key, 1])
    sensor, onset, kind = rng.integers([sensors, scenario.steps, 3]).tolist()
    counts = sensor >= sensors - len(scenario.queues)
    high = rng.uniform(*_HIGH) * scenario.flux.u_max * (scenario.dx if counts else 1.0)
    gain, offset = [(0.0, 0.0), (0.0, math.nan), (1.0, high)][kind]
    return sensor, onset, gain, offset
