"""What every flux gives, and what follows from f, f′ and f″."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.flux import kernel, table

Intervals = list[tuple[float, float]]


class Convexity(NamedTuple):
    """The paper's four sets of densities, on which its controller's problems are convex.

    Each is a list of intervals (low, high). V is the distance from the target density, and B the
    safety margin.

    Attributes:
        C_a: Where dV/dt is convex in the density at the left end.
        C_b: Where it is convex in that at the right end.
        I_a: Where −dB/dt is convex in the density at the left end.
        I_b: Where it is convex in that at the right end.
    """

    C_a: Intervals
    C_b: Intervals
    I_a: Intervals
    I_b: Intervals


class Flux(ABC):
    """A fundamental diagram: the flow f(u) of vehicles per time at each density u.

    This is the base class of all fluxes; make your own with `from_function`. A flux is concave, and
    zero on an empty road and at the jam density. Call it for the flow: `flux(u)` is f(u). Like its
    derivatives, that takes a number or an array.

    Attributes:
        u_max: The jam density, at which traffic stands still.
    """

    u_max: float

    @abstractmethod
    def __call__(self, u: ArrayLike) -> Any:
        """The flow f(u) at the density `u`."""

    @abstractmethod
    def derivative(self, u: ArrayLike) -> Any:
        """f′(u), the speed at which a small change of the density `u` travels along the road."""

    @abstractmethod
    def second_derivative(self, u: ArrayLike) -> Any:
        """f″(u), the curvature at the density `u`."""

    @abstractmethod
    def primitive(self, u: ArrayLike) -> Any:
        """F(u), the integral of f from 0 to the density `u`."""

    @cached_property
    def critical_density(self) -> float:
        """The density û at which the flow is highest. Above it, traffic is jammed."""
        return _edge(lambda u: self.derivative(u) > 0, 0.0, self.u_max)

    @cached_property
    def capacity(self) -> float:
        """The highest flow."""
        return float(self(self.critical_density))

    @cached_property
    def max_wave_speed(self) -> float:
        """The speed of the fastest wave, forwards or backwards."""
        return float(max(self.derivative(0.0), -self.derivative(self.u_max)))

    @property
    def smooth(self) -> bool:
        """Whether the flux has no kink."""
        return True

    def _free_density(self, flow: float) -> float:
        """The density below û that carries `flow`."""
        if flow not in (known := self._free_densities):
            known[flow] = _edge(lambda u: self(u) < flow, 0.0, self.critical_density)
        return known[flow]

    @cached_property
    def _free_densities(self) -> dict[float, float]:
        """Each copy of a scenario asks for the same few."""
        return {}

    def _peak(self, speed_limit: float | None) -> tuple[float, float]:
        """The critical density and the capacity under a limit, which raises the one and lowers the
        other."""
        if speed_limit is None or speed_limit * self.critical_density >= self.capacity:
            return self.critical_density, self.capacity
        flow = kernel.limited_capacity(self._packed, float(speed_limit), self.capacity)
        return flow / speed_limit, flow

    def convexity_intervals(self, u_star: float) -> Convexity:
        """Find the densities on which the problems of the paper's controller are convex.

        Args:
            u_star: The target density.

        Returns:
            A `Convexity`, with the paper's four sets.
        """
        u_star = checks.number("u_star", u_star, 0.0, self.u_max)
        return Convexity(*self._split_by_convexity(u_star), *self._split_by_convexity(0.0))

    def _split_by_convexity(self, centre: float) -> tuple[Intervals, Intervals]:
        """Where (u − centre) f″ + f′ is positive, and where it is not."""

        def convex(u: Any) -> Any:
            # The threshold keeps rounding on a flat stretch from making hundreds of intervals.
            curvature = (u - centre) * self.second_derivative(u) + self.derivative(u)
            return curvature > (0.0 if self.smooth else 1e-7 * self.max_wave_speed)

        u = np.linspace(0.0, self.u_max, 4 * kernel.PIECES + 1)
        signs = convex(u)
        edges = [_edge(convex, u[i], u[i + 1]) for i in np.flatnonzero(signs[1:] != signs[:-1])]
        intervals = list(pairwise([0.0, *edges, self.u_max]))
        return intervals[0::2], intervals[1::2]  # f′(0) > 0, so the first one is convex

    @cached_property
    def _packed(self) -> Floats:
        """The array that the compiled kernels read; see `lwr_gym.flux.kernel`."""
        form, body = self._form()
        padding = np.zeros(max(0, kernel.MAX_DEGREE - len(body)))
        packed = np.concatenate([[form, self.u_max, self.critical_density, 0.0], body, padding])
        # The compiled f at û, so that demand and supply are continuous there.
        packed[kernel.CAPACITY] = kernel.flow(packed, self.critical_density)
        return packed

    def _form(self) -> tuple[int, Floats]:
        curve, _ = table.interpolate(self(table.nodes(self.u_max)), self.u_max)
        return kernel.TABLE, table.rows(curve)


def _edge(holds: Callable[[float], Any], low: float, high: float) -> float:
    """Where `holds` changes in [low, high]. Bisection, because a kink has no root."""
    at_low = holds(low)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) == at_low else (low, middle)
    return float(high)


def check_shape(samples: Floats, u_max: float) -> None:
    """Refuse samples on `table.nodes` that are no fundamental diagram, naming the place."""
    u = table.nodes(u_max)
    if not np.isfinite(samples).all():
        place = np.isfinite(samples).argmin()
        raise ValueError(
            f"flux must be finite on [0, u_max], but f({u[place]:.6g}) = {samples[place]}"
        )
    size = np.abs(samples).max()
    for end in (0, -1):
        if abs(samples[end]) > 1e-9 * size:
            raise ValueError(
                f"flux must be zero at both ends, but f({u[end]:g}) = {samples[end]:.6g}. "
                "Check the formula and u_max."
            )
    bend = np.diff(samples, 2)
    convex = bend > 1e-12 * size
    if convex.any():
        places = u[1:-1][convex]
        raise ValueError(
            f"flux must be concave, but it curves upward between u = {places[0]:.4g} and "
            f"u = {places[-1]:.4g}, most at u = {u[1 + bend.argmax()]:.4g}"
        )
    if samples.max() <= 0:
        raise ValueError(f"flux must be positive inside (0, {u_max:g}), but it is zero throughout")
