"""An agency's rules for a meter: from the setting that is asked for to the rate in force.

That rate is worked out once for a control step, from the queue at its start, and kept among the
plant's inputs. The input after it holds the most vehicles that may wait at the step's end.
"""

from typing import Any

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import CAPACITY, slope
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import NONE, demand

LIMIT = 1  # the place of a queue's limit among the inputs, counted from that of the rate
SOURCE, WAIT, LONGEST = range(3)  # the columns that `limit_queues` takes


@kernel(inline=True)
def _interval(plant: Any) -> float:
    return plant.ratio * plant.dx * plant.substeps


@kernel(inline=True)
def _rates(plant: Any, junction: Any, u: Floats, inputs: Floats) -> tuple[float, float, float]:
    """What the setting lets by, what keeps the queue to its limit, and what the ramp can carry."""
    most = min(junction.capacity, junction.meter_lanes * plant.flux[CAPACITY])
    setting, excess = inputs[junction.meter], u[junction.queue] - inputs[junction.rate + LIMIT]
    asked = min(junction.meter_lanes * demand(plant.flux, setting), junction.max_rate)
    forced = inputs[junction.source] + excess * (1 / _interval(plant))
    return most if setting > junction.off_above else asked, forced, most


@kernel(inline=True)
def enforce(plant: Any, u: Floats, inputs: Floats) -> None:
    """Write the rates in force during the control step that begins at `u` to `inputs`."""
    for junction in plant.junctions:
        if junction.rate != NONE:
            asked, forced, most = _rates(plant, junction, u, inputs)
            inputs[junction.rate] = min(max(asked, forced), most)


@kernel()
def enforce_outside(plant: Any, u: Floats, inputs: Floats) -> None:
    """`enforce`, for a road that another simulator moves."""
    enforce(plant, u, inputs)


@kernel(inline=True)
def _opening(plant: Any, junction: Any, inputs: Floats) -> float:
    return junction.meter_lanes * max(slope(plant.flux, inputs[junction.meter]), 0.0)


@kernel(inline=True)
def pull_back_rules(
    plant: Any, u: Floats, inputs: Floats, adjoint: Floats, by_inputs: Floats
) -> None:
    """The transpose of `enforce`."""
    for junction in plant.junctions:
        if junction.rate != NONE:
            asked, forced, most = _rates(plant, junction, u, inputs)
            worth = by_inputs[junction.rate]
            if asked < forced < most:
                adjoint[junction.queue] += worth / _interval(plant)
                by_inputs[junction.source] += worth
            elif forced <= asked and inputs[junction.meter] <= junction.off_above:
                by_inputs[junction.meter] += worth * _opening(plant, junction, inputs)


@kernel(inline=True)
def way_out(plant: Any, junction: Any, u: Floats, inputs: Floats, by_inputs: Floats) -> float:
    """A stand-in for the gradient by a setting that has none, being off or overruled.

    It is that by the rate in force, if following it leads to where the setting counts again.
    """
    asked, forced, _ = _rates(plant, junction, u, inputs)
    worth = by_inputs[junction.rate] * _opening(plant, junction, inputs)
    if inputs[junction.meter] > junction.off_above:
        return max(worth, 0.0)
    return min(worth, 0.0) if forced > asked else 0.0


@kernel()
def limit_queues(rules: Floats, interval: float, signals: Floats) -> None:
    """Fill a row at the end of `signals` for each of `rules`: by step, the lesser of its LONGEST
    queue and the vehicles of the last WAIT steps. Its row SOURCE has their flow, which is taken to
    have been steady before the first step."""
    for index in range(len(rules)):
        flows, whole = signals[int(rules[index, SOURCE])], int(rules[index, WAIT])
        limits, part = signals[len(signals) - len(rules) + index], rules[index, WAIT] - whole
        window = whole * flows[0]
        for step in range(len(flows)):
            oldest = flows[max(step - whole, 0)]
            window += flows[step] - oldest
            limits[step] = min(max(window + part * oldest, 0.0) * interval, rules[index, LONGEST])
