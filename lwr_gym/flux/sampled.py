"""A user's own flux, kept as samples: it pickles, fits in a run folder and needs no compiler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.flux import kernel, table
from lwr_gym.flux.base import Flux, check_shape


@dataclass(frozen=True)
class Sampled(Flux):
    """The concave interpolant of `samples`, the values of f on `table.nodes(u_max)`."""

    samples: Sequence[float] = field(repr=False)
    u_max: float

    def __post_init__(self) -> None:
        u_max = checks.positive("u_max", self.u_max)
        samples = np.asarray(self.samples, dtype=np.float64)
        if samples.shape != (kernel.PIECES + 1,):
            raise ValueError(
                "flux must give one flow for each density in an array: for "
                f"{kernel.PIECES + 1} densities it gave shape {samples.shape}"
            )
        check_shape(samples, u_max)
        checks.settle(self, samples=tuple(samples.tolist()), u_max=u_max)

    @cached_property
    def _interpolant(self) -> tuple[Any, bool]:
        return table.interpolate(np.array(self.samples), self.u_max)

    @property
    def smooth(self) -> bool:
        return self._interpolant[1]

    def __call__(self, u: ArrayLike) -> Any:
        return self._interpolant[0](u)[()]

    def derivative(self, u: ArrayLike) -> Any:
        return self._interpolant[0](u, 1)[()]

    def second_derivative(self, u: ArrayLike) -> Any:
        if self.smooth:
            return self._interpolant[0](u, 2)[()]
        # Straight pieces have no curvature of their own; the samples' stands in.
        return np.interp(np.asarray(u), table.nodes(self.u_max)[1:-1], self._sample_curvature)

    @cached_property
    def _sample_curvature(self) -> Floats:
        return np.diff(np.array(self.samples), 2) * (kernel.PIECES / self.u_max) ** 2

    def primitive(self, u: ArrayLike) -> Any:
        return self._antiderivative(u)[()]

    @cached_property
    def _antiderivative(self) -> Any:
        return self._interpolant[0].antiderivative()


def from_function(f: Callable[[Floats], ArrayLike], u_max: float = 1.0) -> Flux:
    """Make a flux from your own formula.

    Args:
        f: A function from a NumPy array of densities to their flows. It must be concave, and zero
            at 0 and `u_max`. It is called once, on 2,049 evenly spaced densities.
        u_max: The jam density, at which traffic stands still.

    Returns:
        A `Flux` that joins those values with a cubic spline, or with straight lines if `f` has a
        kink.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of the density, not {checks.quote(f)}")
    u = table.nodes(checks.positive("u_max", u_max))
    try:
        with np.errstate(all="ignore"):  # a NaN is reported below, with its place
            samples = np.asarray(f(u), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"f must take a NumPy array of densities and give their flows ({error}). "
            "Use NumPy's functions, or wrap f in numpy.vectorize."
        ) from error
    return Sampled(samples.tolist(), u_max)
