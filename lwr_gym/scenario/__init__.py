"""The frozen description of a task, and the parts it is composed from."""

from lwr_gym.scenario.corridor import Bottleneck, OffRamp, OnRamp, SpeedLimit
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.disturbances import Peak, Pulses, Schedule
from lwr_gym.scenario.goals import Barrier
from lwr_gym.scenario.incident import Incident
from lwr_gym.scenario.initial import Wave
from lwr_gym.scenario.links import Link
from lwr_gym.scenario.mismatch import Sensors, Uncertainty
from lwr_gym.scenario.units import Units

__all__ = [
    "Barrier",
    "Bottleneck",
    "Incident",
    "Link",
    "OffRamp",
    "OnRamp",
    "Peak",
    "Pulses",
    "Scenario",
    "Schedule",
    "Sensors",
    "SpeedLimit",
    "Uncertainty",
    "Units",
    "Wave",
]
