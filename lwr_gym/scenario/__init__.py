"""The frozen description of a task, and the parts it is composed from."""

# ruff: noqa: F401
from lwr_gym.scenario.corridor import Barrier, Bottleneck, Incident, OffRamp, OnRamp, SpeedLimit
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.disturbances import Peak, Pulses, Schedule
from lwr_gym.scenario.initial import Wave
from lwr_gym.scenario.links import Link
from lwr_gym.scenario.mileposts import Milepost
from lwr_gym.scenario.mismatch import Sensors, Uncertainty
from lwr_gym.scenario.units import Units
