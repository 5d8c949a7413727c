"""The discretised LWR conservation law. It knows nothing of rewards or controllers."""

from lwr_gym.plant.grid import simulate

__all__ = ["simulate"]
