"""Gymnasium environments for boundary control of freeway traffic. Importing registers them."""

from importlib.metadata import version as _version

from lwr_gym import flux
from lwr_gym.control.controller import BoundaryController
from lwr_gym.envs.tasks import register as _register
from lwr_gym.envs.wrapper import Shield
from lwr_gym.evaluation import (
    benchmark,
    certify,
    evaluate,
    lower_bound,
    rollout,
    stress,
    suite_tasks,
    tune,
)
from lwr_gym.importing.result import import_sumo
from lwr_gym.policies import load_policy
from lwr_gym.safety_filter import SafetyFilter
from lwr_gym.scenario import (
    Barrier,
    Bottleneck,
    Incident,
    Link,
    Milepost,
    OffRamp,
    OnRamp,
    Peak,
    Pulses,
    Scenario,
    Schedule,
    Sensors,
    SpeedLimit,
    Uncertainty,
    Units,
    Wave,
)
from lwr_gym.training import resume, train

__all__ = [
    "Barrier",
    "Bottleneck",
    "BoundaryController",
    "Incident",
    "Link",
    "Milepost",
    "OffRamp",
    "OnRamp",
    "Peak",
    "Pulses",
    "SafetyFilter",
    "Scenario",
    "Schedule",
    "Sensors",
    "Shield",
    "SpeedLimit",
    "Uncertainty",
    "Units",
    "Wave",
    "benchmark",
    "certify",
    "evaluate",
    "flux",
    "import_sumo",
    "load_policy",
    "lower_bound",
    "resume",
    "rollout",
    "stress",
    "suite_tasks",
    "train",
    "tune",
]
__version__ = _version("lwr-gym")

_register()
