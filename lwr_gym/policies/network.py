"""A trained policy in plain NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.envs.spaces import action_space, observation_space
from lwr_gym.policies.base import Policy
from lwr_gym.scenario import Scenario

ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "leakyrelu": lambda x: np.maximum(x, 0.01 * x),
    "elu": lambda x: np.maximum(x, 0) + np.expm1(np.minimum(x, 0)),
}
_LONGEST_STRIDE = 1000


class Network(Policy):
    """A multilayer perceptron's most likely action, from the arrays of a run's `policy.npz`.

    `mean`, `scale`      the input is (observation − mean) · scale
    `clip`               if given, the input is clipped to ±clip
    `weight_i`, `bias_i` layer i maps x to weight_i x + bias_i
    `activation`         "tanh", "relu", "leakyrelu" or "elu", between layers
    `squash`             whether the output passes tanh onto the action range, or is clipped to it
    `low`, `high`        if given, the action range; otherwise it is the whole action space
    `history`, `stride`  if given, the input is several observations: see `memory.Frames`
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], scenario: Scenario) -> None:
        _check_arrays(arrays)
        # As rows, because on a single observation broadcasting costs more than the arithmetic.
        self._mean, self._scale = arrays["mean"][None], arrays["scale"][None]
        count = sum(key.startswith("weight_") for key in arrays)
        self._layers = [
            (arrays[f"weight_{i}"].T.copy(), arrays[f"bias_{i}"][None]) for i in range(count)
        ]
        self._activation = str(arrays["activation"])
        self._squash = bool(arrays["squash"])
        space = action_space(scenario)
        self._clip = checks.positive("clip", arrays["clip"].item()) if "clip" in arrays else None
        low, high = (
            np.broadcast_to(arrays.get(key, whole), space.shape).astype(space.dtype)[None]
            for key, whole in (("low", space.low), ("high", space.high))
        )
        self._range = low, high
        (seen,), (taken,) = observation_space(scenario).shape, arrays["mean"].shape
        self.history = arrays.get("history", np.zeros((0, seen)))
        stride = np.asarray(arrays.get("stride", 1)).item()
        self.stride = checks.integer("stride", stride, 1, _LONGEST_STRIDE)
        if self.history.shape[1:] != (seen,):
            raise ValueError(f"its 'history' is not rows of {seen} numbers")
        given = self._layers[-1][1].size
        seen, width = self._sizes(seen + self.history.size, low.size)
        if (taken, given) != (seen, width):
            raise ValueError(
                f"it turns {taken} inputs into {given} actions, but its scenario has {seen} and "
                f"{width}. It may be another run's"
            )
        if not (low <= high).all():
            raise ValueError("its 'low' lies above its 'high'")
        if not np.isfinite(self._outputs(np.ones((1, taken), dtype=np.float32))).all():
            raise ValueError("its weights do not give a finite action")

    def _sizes(self, seen: int, width: int) -> tuple[int, int]:
        """The inputs and outputs that it must have, for observations and actions of these sizes."""
        return seen, width

    def _outputs(self, observations: np.ndarray) -> np.ndarray:
        x = (observations - self._mean) * self._scale
        if self._clip is not None:
            x = np.minimum(np.maximum(x, -self._clip), self._clip)
        for index, (weight, bias) in enumerate(self._layers):
            x = (ACTIVATIONS[self._activation](x) if index else x).dot(weight) + bias
        return x

    def _act(self, observations: np.ndarray) -> np.ndarray:
        if observations.shape[1:] != self._mean.shape[1:]:
            raise ValueError(
                f"this policy takes observations of shape {self._mean.shape[1:]}, "
                f"not {observations.shape[1:]}"
            )
        return self._actions(self._outputs(observations))

    def _actions(self, x: np.ndarray) -> np.ndarray:
        low, high = self._range
        if self._squash:
            x = low + (np.tanh(x) + 1) / 2 * (high - low)
        return np.minimum(np.maximum(x, low), high).astype(low.dtype, copy=False)


def _check_arrays(arrays: Mapping[str, np.ndarray]) -> None:
    """NumPy would broadcast many a wrong shape without a word."""
    if (activation := str(arrays["activation"])) not in ACTIVATIONS:
        raise ValueError(f"its activation {checks.quote(activation)} is unknown")
    for key in sorted(arrays.keys() - {"activation"}):
        values = np.asarray(arrays[key])
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError(f"its {key!r} holds values that are not finite numbers")
    width = arrays["mean"].size
    shapes: dict[str, tuple[int, ...]] = {"squash": (), "mean": (width,), "scale": (width,)}
    for i in range(max(1, sum(key.startswith("bias_") for key in arrays))):
        units = arrays[f"bias_{i}"].size
        shapes |= {f"bias_{i}": (units,), f"weight_{i}": (units, width)}
        width = units
    for key, shape in shapes.items():
        if (found := np.shape(arrays[key])) != shape:
            raise ValueError(f"its {key!r} has the shape {found}, where the others need {shape}")


def for_action_mode(arrays: Mapping[str, np.ndarray], scenario: Scenario) -> dict[str, np.ndarray]:
    """A network that learned normalised actions, as one that gives the scenario's own."""
    arrays = dict(arrays)
    if scenario.action_mode == "density":
        low, high = scenario.action_ranges.T
        arrays |= {"low": low, "high": high}
        if not arrays["squash"]:
            arrays = rescale_outputs(arrays, low, (high - low) / 2, origin=-1)
    return arrays


def rescale_outputs(
    arrays: dict[str, Any], shift: Any, scale: Any, origin: int = 0, dtype: Any = np.float64
) -> dict[str, Any]:
    """The network whose last layer gives `shift` + `scale` · (this one's − `origin`)."""
    last = sum(key.startswith("weight_") for key in arrays) - 1
    weight, bias = f"weight_{last}", f"bias_{last}"
    return arrays | {
        weight: (scale[:, None] * arrays[weight]).astype(dtype),
        bias: (shift + scale * (arrays[bias] - origin)).astype(dtype),
    }
