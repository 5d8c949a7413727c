"""Any flux with another capacity."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym.arrays import Floats
from lwr_gym.flux.base import Flux
from lwr_gym.flux.kernel import scaled


@dataclass(frozen=True)
class Stretched(Flux):
    """j · f(u / j) for the `original` f: the same speeds, at j times the densities and flows.

    On a true road that has it, each control lets by the flow that it did on the original.
    """

    original: Flux
    j: float

    def __post_init__(self) -> None:
        vars(self)["u_max"] = self.j * self.original.u_max

    def __call__(self, u: ArrayLike) -> Any:
        return self.j * self.original(np.divide(u, self.j))

    def derivative(self, u: ArrayLike) -> Any:
        return self.original.derivative(np.divide(u, self.j))

    def second_derivative(self, u: ArrayLike) -> Any:
        return self.original.second_derivative(np.divide(u, self.j)) / self.j

    def primitive(self, u: ArrayLike) -> Any:
        return self.j**2 * self.original.primitive(np.divide(u, self.j))

    @cached_property
    def critical_density(self) -> float:
        return self.j * self.original.critical_density

    @property
    def smooth(self) -> bool:
        return self.original.smooth

    @cached_property
    def _packed(self) -> Floats:
        return scaled(self.original._packed, 1.0, self.j)
