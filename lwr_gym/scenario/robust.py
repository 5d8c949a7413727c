"""The family of roads that `robust=True` trains and tunes on."""

from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.mismatch import Sensors, Uncertainty

_SPEED, _CAPACITY = 0.1, 0.08
_DROP = 0.3, 1.3  # of the model's
_LARGEST_DROP = 0.99
_ERROR = 0.05  # of the critical density


def usual_uncertainty(scenario: Scenario) -> Uncertainty:
    """The scenario's own, or else about how well a real road is known."""
    drops = [[min(share * n.drop, _LARGEST_DROP) for share in _DROP] for n in scenario.bottlenecks]
    return scenario.uncertainty or Uncertainty(_SPEED, capacity=_CAPACITY, drop=drops or None)


def made_robust(scenario: Scenario) -> Scenario:
    """With an uncertainty and noisy sensors, unless it has its own."""
    if scenario.plant != "lwr":
        raise ValueError(
            f"robust=True draws roads for our own plant, so it cannot be combined with "
            f"plant={scenario.plant!r}. Use plant='lwr', and evaluate the result here."
        )
    sensors = scenario.sensors or Sensors(error=_ERROR * scenario.flux.critical_density)
    return scenario.override(uncertainty=usual_uncertainty(scenario), sensors=sensors)
