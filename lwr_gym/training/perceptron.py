"""A network that is differentiated through whole episodes, in compiled code.

On batches this small, torch or NumPy spend several times as long on bookkeeping as on arithmetic.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from lwr_gym.training.perceptron_kernel import Net


def before_tanh(actions: Any) -> np.ndarray:
    """Outputs that give these actions, short of the ends, where a tanh is too flat to learn."""
    return np.arctanh(np.clip(actions, -0.99, 0.99)).astype(np.float32)


def _side_by_side(array: np.ndarray, widths: Sequence[int]) -> list[np.ndarray]:
    return np.split(array, np.cumsum(widths)[:-1], axis=-1)


class Perceptron:
    """ReLU layers and a tanh. It keeps every step's activations for the pass backwards."""

    def __init__(
        self, sizes: list[int], rates: Any, steps: int, count: int, rng: np.random.Generator
    ) -> None:
        # A layer's last row is its bias, which meets a column of ones.
        shapes = [(n + 1, m) for n, m in pairwise(sizes)]
        self._heights, self._widths = zip(*shapes, strict=True)
        self.net = net = Net(
            sizes=np.array(sizes, np.int64),
            weights=np.zeros(sum(n * m for n, m in shapes), np.float32),
            transposed=np.zeros(sum((n - 1) * m for n, m in shapes), np.float32),
            mean=np.zeros(sizes[0], np.float32),
            scale=np.ones(sizes[0], np.float32),
            rates=np.array(rates, np.float32),
            features=np.zeros(sizes[0], np.float32),
            inputs=np.ones((count, steps, sum(self._heights)), np.float32),
            by_outputs=np.zeros((count, steps, sum(self._widths)), np.float32),
            outputs=np.zeros((count, steps, sizes[-1]), np.float32),
        )
        flat = _side_by_side(net.weights, [n * m for n, m in shapes])
        self.matrices = [part.reshape(shape) for part, shape in zip(flat, shapes, strict=True)]
        for matrix in self.matrices:
            matrix[:-1] = rng.normal(0, (2 / (len(matrix) - 1)) ** 0.5, matrix[:-1].shape)
        self.matrices[-1] *= 0.01
        self.mean, self.scale = net.mean, net.scale

    def begin_backwards(self) -> None:
        transposed = [matrix[:-1].T for matrix in self.matrices]
        transposed[0] = transposed[0] * self.scale
        self.net.transposed[:] = np.concatenate(transposed, axis=None)

    def clip_episodes(self, most: float) -> None:
        """Let no episode pull on the outputs more than `most` times as hard as the median one."""
        by = self.net.by_outputs
        pulls = np.linalg.norm(by[..., -self._widths[-1] :].astype(np.float64), axis=(1, 2))
        if not (pulls > 0).any():
            return
        limit = most * np.median(pulls[pulls > 0])
        for episode in np.flatnonzero(pulls > limit):
            by[episode] *= np.float32(limit / pulls[episode])

    def gradients(self) -> list[np.ndarray]:
        """By `matrices`, once every step is pulled back."""
        given, by = (a.reshape(-1, a.shape[2]) for a in (self.net.inputs, self.net.by_outputs))
        layers = _side_by_side(given, self._heights), _side_by_side(by, self._widths)
        return [(x.T @ y).astype(np.float64) for x, y in zip(*layers, strict=True)]

    def arrays(self) -> dict[str, Any]:
        """Those that `lwr_gym.policies.network.Network` takes."""
        arrays = {"mean": self.mean.copy(), "scale": self.scale.copy()}
        for index, matrix in enumerate(self.matrices):
            arrays[f"weight_{index}"] = matrix[:-1].T.copy()
            arrays[f"bias_{index}"] = matrix[-1].copy()
        arrays |= {"memory": self.net.rates.copy()} if len(self.net.rates) else {}
        return arrays | {"activation": np.array("relu"), "squash": np.array(True)}
