"""From loop-detector files to a fitted flux and a scenario file. Needs the `data` extra."""

from lwr_gym import extras

extras.require("data")

from lwr_gym.data.calibration import Calibration, calibrate  # noqa: E402

__all__ = ["Calibration", "calibrate"]
