"""Initial densities."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario.units import Density, Length


@dataclass(frozen=True)
class Wave:
    """A sine wave as the density at an episode's start.

    At the position x it is mean + amplitude · sin(2πx / wavelength + phase). The first three are
    each a number, or a range (least, most) from which every episode draws uniformly.

    Args:
        mean: The density around which it swings.
        amplitude: How far it swings, as a density.
        phase: In radians. By default it is random.
        wavelength: In the scenario's unit of length.
    """

    mean: Density[float | tuple[float, float]]
    amplitude: Density[float | tuple[float, float]] = 0.0
    phase: float | tuple[float, float] = (0.0, 2 * np.pi)
    wavelength: Length[float] = 2.0

    def __post_init__(self) -> None:
        checks.settle(
            self,
            mean=checks.span("mean", self.mean),
            amplitude=checks.span("amplitude", self.amplitude),
            phase=checks.span("phase", self.phase),
            wavelength=checks.positive("wavelength", self.wavelength),
        )

    @property
    def _ranges(self) -> Any:
        return self.mean, self.amplitude, self.phase

    def _cells(self, draws: Sequence[float], x: Floats) -> Floats:
        """The wave that three uniform draws from [0, 1) pick."""
        pairs = zip(self._ranges, draws, strict=True)
        mean, amplitude, phase = (low + (high - low) * draw for (low, high), draw in pairs)
        return mean + amplitude * np.sin(x * (2 * np.pi / self.wavelength) + phase)


Initial = float | str | Sequence[float] | Wave


def check_initial(initial: Any, x: Floats, u_max: float) -> Initial:
    """A function becomes its values at the cell centres `x`, so that a scenario is plain data."""
    if isinstance(initial, Wave):
        swing = np.abs(initial.amplitude).max()
        if np.min(initial.mean) < swing or np.max(initial.mean) + swing > u_max:
            raise ValueError(f"initial must stay in [0, {u_max:g}], which {initial} does not")
        return initial
    if isinstance(initial, str):
        if initial != "ends":
            raise ValueError(
                "initial must be a number, an array of cell values, a function of x, a Wave or "
                f"'ends', not {checks.quote(initial)}"
            )
        return initial
    return check_profile("initial", initial, x, u_max)


def check_profile(name: str, profile: Any, x: Floats, u_max: float) -> float | tuple[float, ...]:
    """One density, or one for each of the cell centres `x`."""
    if callable(profile):
        profile = _evaluate(name, profile, x)
    if isinstance(profile, Real | str | None) or getattr(profile, "ndim", None) == 0:
        return checks.number(name, np.asarray(profile).item(), 0.0, u_max)
    values = checks.numbers(name, profile, 0.0, u_max)
    if len(values) != len(x):
        raise ValueError(
            f"{name} has {len(values)} values, but cells is {len(x)}. Give {name} anew, as one "
            "density or one for each cell."
        )
    return tuple(values.tolist())


def _evaluate(name: str, function: Any, x: Floats) -> Any:
    try:
        return function(x.copy())
    except (TypeError, ValueError):  # written for one x at a time, with `if` or `math`
        try:
            return [function(point) for point in x.tolist()]
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a function of x alone: {error}") from error
