"""The fluxes that have a formula."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.flux import kernel, table
from lwr_gym.flux.base import Flux, check_shape


@dataclass(frozen=True)
class _Parametric(Flux):
    """A formula that is a valid flux for all positive parameters."""

    def __post_init__(self) -> None:
        names = [field.name for field in fields(self)]
        checks.settle(self, **{name: checks.positive(name, getattr(self, name)) for name in names})


class _PowerSeries(Flux):
    @property
    def _series(self) -> Sequence[float]:
        raise NotImplementedError

    def __call__(self, u: ArrayLike) -> Any:
        return polynomial.polyval(np.asarray(u), self._series)

    def derivative(self, u: ArrayLike) -> Any:
        return polynomial.polyval(np.asarray(u), polynomial.polyder(self._series))

    def second_derivative(self, u: ArrayLike) -> Any:
        return polynomial.polyval(np.asarray(u), polynomial.polyder(self._series, 2))

    def primitive(self, u: ArrayLike) -> Any:
        return polynomial.polyval(np.asarray(u), polynomial.polyint(self._series))

    def _form(self) -> tuple[int, Floats]:
        body = np.trim_zeros(np.array(self._series[1:]), "b")
        if len(body) > kernel.MAX_DEGREE:
            return super()._form()
        return kernel.QUADRATIC if len(body) == 2 else kernel.POLYNOMIAL, body


@dataclass(frozen=True)
class Greenshields(_Parametric, _PowerSeries):
    """The classic parabola, in which the speed falls linearly with the density.

    f(u) = free_flow_speed · u (1 − u / u_max)

    Args:
        free_flow_speed: The speed on an empty road.
        u_max: The jam density, at which traffic stands still.
    """

    free_flow_speed: float = 1.0
    u_max: float = 1.0

    @property
    def _series(self) -> Sequence[float]:
        return 0.0, self.free_flow_speed, -self.free_flow_speed / self.u_max

    @cached_property
    def critical_density(self) -> float:
        return self.u_max / 2


@dataclass(frozen=True)
class Polynomial(_PowerSeries):
    """Any polynomial that is concave, and zero at the densities 0 and `u_max`.

    Args:
        coefficients: Of the powers of the density, from the constant up: u (1 − u) is `[0, 1, -1]`.
        u_max: The jam density, at which traffic stands still.
    """

    coefficients: Sequence[float]
    u_max: float = 1.0

    def __post_init__(self) -> None:
        coefficients = tuple(checks.numbers("coefficients", self.coefficients).tolist())
        if not coefficients:
            raise ValueError("coefficients must not be empty; u(1 − u) is [0, 1, -1]")
        checks.settle(self, coefficients=coefficients, u_max=checks.positive("u_max", self.u_max))
        check_shape(self(table.nodes(self.u_max)), self.u_max)

    @property
    def _series(self) -> Sequence[float]:
        return self.coefficients


@dataclass(frozen=True)
class Greenberg(_Parametric):
    """Greenberg's diagram, in which the speed falls with the logarithm of the density.

    f(u) = speed · u ln((u_max + epsilon) / (u + epsilon))

    Args:
        epsilon: A small density, which keeps the speed on an empty road finite.
        u_max: The jam density, at which traffic stands still.
        speed: The scale of all speeds. It is not the speed on an empty road.
    """

    epsilon: float = 0.1
    u_max: float = 1.0
    speed: float = 1.0

    def _log(self, u: ArrayLike) -> Any:
        return np.log((self.u_max + self.epsilon) / (np.asarray(u) + self.epsilon))

    def __call__(self, u: ArrayLike) -> Any:
        return self.speed * np.asarray(u) * self._log(u)

    def derivative(self, u: ArrayLike) -> Any:
        u = np.asarray(u)
        return self.speed * (self._log(u) - u / (u + self.epsilon))

    def second_derivative(self, u: ArrayLike) -> Any:
        u = np.asarray(u)
        return -self.speed * (u + 2 * self.epsilon) / (u + self.epsilon) ** 2

    def primitive(self, u: ArrayLike) -> Any:
        u, epsilon = np.asarray(u), self.epsilon
        rest = u**2 / 2 - epsilon * u + epsilon**2 * np.log1p(u / epsilon)
        return self.speed * (u**2 * self._log(u) + rest) / 2


@dataclass(frozen=True)
class Newell(_Parametric):
    """Newell's diagram, a smooth curve with the slopes of `Triangular` at both ends.

    f(u) = v u (1 − exp(−(w / v)(u_max / u − 1)))

    Args:
        free_flow_speed: v, the speed on an empty road.
        u_max: The jam density, at which traffic stands still.
        wave_speed: w, the speed at which waves run upstream in a full jam, as a positive number.
    """

    free_flow_speed: float = 1.0
    u_max: float = 1.0
    wave_speed: float = 0.5

    def _terms(self, u: ArrayLike) -> tuple[Any, Any]:
        """z = (w/v) u_max/u, and the exponential. The floor on u gives the limits at u = 0."""
        ratio = self.wave_speed / self.free_flow_speed
        z = ratio * self.u_max / np.maximum(u, 1e-30 * self.u_max)
        return z, np.exp(ratio - z)

    def __call__(self, u: ArrayLike) -> Any:
        return self.free_flow_speed * np.asarray(u) * (1 - self._terms(u)[1])

    def derivative(self, u: ArrayLike) -> Any:
        z, decay = self._terms(u)
        return self.free_flow_speed * (1 - decay * (1 + z))

    def second_derivative(self, u: ArrayLike) -> Any:
        z, decay = self._terms(u)
        return -(self.free_flow_speed**2) * decay * z**3 / (self.wave_speed * self.u_max)

    def primitive(self, u: ArrayLike) -> Any:
        from scipy.special import expn

        z, _ = self._terms(u)
        tail = np.exp(self.wave_speed / self.free_flow_speed) * expn(3, z)
        return self.free_flow_speed * np.asarray(u) ** 2 * (0.5 - tail)


@dataclass(frozen=True)
class Triangular(_Parametric):
    """The usual diagram of motorway studies: one speed up to capacity, then a falling line.

    f(u) = min(free_flow_speed · u, wave_speed · (u_max − u))

    The paper assumes a smooth flux, but its controller takes this one too, since its constraints
    stay monotone between the target and the critical density. The admissible densities are those up
    to the critical one at the left end, and those from it on at the right.

    Args:
        free_flow_speed: The speed of all traffic below the critical density.
        u_max: The jam density, at which traffic stands still.
        wave_speed: The speed at which waves run upstream in a jam, as a positive number.
    """

    free_flow_speed: float = 1.0
    u_max: float = 1.0
    wave_speed: float = 0.5

    def __call__(self, u: ArrayLike) -> Any:
        u = np.asarray(u)
        return np.minimum(self.free_flow_speed * u, self.wave_speed * (self.u_max - u))

    def derivative(self, u: ArrayLike) -> Any:
        free = np.asarray(u) < self.critical_density
        return np.where(free, self.free_flow_speed, -self.wave_speed)[()]

    def second_derivative(self, u: ArrayLike) -> Any:
        return np.zeros(np.shape(u))[()]

    def primitive(self, u: ArrayLike) -> Any:
        u = np.asarray(u)
        free = np.minimum(u, self.critical_density)
        jammed = self.wave_speed * (u - free) * (self.u_max - (u + free) / 2)
        return self.free_flow_speed * free**2 / 2 + jammed

    @cached_property
    def critical_density(self) -> float:
        return self.u_max * self.wave_speed / (self.free_flow_speed + self.wave_speed)

    @property
    def smooth(self) -> bool:
        return False

    def _form(self) -> tuple[int, Floats]:
        return kernel.TRIANGLE, np.array([self.free_flow_speed, self.wave_speed])
