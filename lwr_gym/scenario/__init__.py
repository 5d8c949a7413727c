"""The frozen description of a task, and the parts it is composed from."""

from lwr_gym.scenario.description import Scenario, Units
from lwr_gym.scenario.disturbances import OnRamp, Pulses, Schedule
from lwr_gym.scenario.initial import Wave

__all__ = ["OnRamp", "Pulses", "Scenario", "Schedule", "Units", "Wave"]
