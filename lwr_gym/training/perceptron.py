"""A network that is differentiated through an episode, in NumPy.

On batches this small, torch spends several times as long on bookkeeping as on arithmetic.
"""

from itertools import pairwise
from typing import Any

import numpy as np


def before_tanh(actions: Any) -> np.ndarray:
    """Outputs that give these actions, short of the ends, where a tanh is too flat to learn."""
    return np.arctanh(np.clip(actions, -0.99, 0.99)).astype(np.float32)


class Perceptron:
    """ReLU layers and a tanh. It keeps every step's activations for the pass backwards."""

    def __init__(self, sizes: list[int], steps: int, count: int, rng: np.random.Generator) -> None:
        # A layer's last row is its bias, which meets a column of ones.
        self.matrices = [np.zeros((n + 1, m), np.float32) for n, m in pairwise(sizes)]
        for matrix in self.matrices:
            matrix[:-1] = rng.normal(0, (2 / (len(matrix) - 1)) ** 0.5, matrix[:-1].shape)
        self.matrices[-1] *= 0.01
        self.mean, self.scale = np.zeros(sizes[0], np.float32), np.ones(sizes[0], np.float32)
        self._inputs = [np.ones((steps, count, size + 1), np.float32) for size in sizes[:-1]]
        self._by_outputs = [np.zeros((steps, count, size), np.float32) for size in sizes[1:]]
        self.outputs = np.zeros((steps, count, sizes[-1]), np.float32)  # before the tanh

    def act(self, step: int, seen: np.ndarray) -> np.ndarray:
        np.multiply(seen - self.mean, self.scale, out=self._inputs[0][step, :, :-1])
        for matrix, (given, made) in zip(self.matrices, pairwise(self._inputs), strict=False):
            np.maximum(given[step].dot(matrix), 0, out=made[step, :, :-1])
        self.outputs[step] = self._inputs[-1][step].dot(self.matrices[-1])
        return np.tanh(self.outputs[step])

    def begin_backwards(self) -> None:
        self._slopes = 1 - np.tanh(self.outputs) ** 2
        self._active = [np.sign(inputs[:, :, :-1]) for inputs in self._inputs[1:]]
        self._transposed = [matrix[:-1].T.copy() for matrix in self.matrices]
        self._transposed[0] *= self.scale

    def pull_back(self, step: int, by_action: np.ndarray) -> np.ndarray:
        """From the gradient by a step's action to that by its observation."""
        by = np.multiply(by_action, self._slopes[step], out=self._by_outputs[-1][step])
        for layer in range(len(self.matrices) - 1, 0, -1):
            by_input, earlier = by.dot(self._transposed[layer]), self._by_outputs[layer - 1]
            by = np.multiply(by_input, self._active[layer - 1][step], out=earlier[step])
        return by.dot(self._transposed[0])

    def clip_episodes(self, most: float) -> None:
        """Let no episode pull on the outputs more than `most` times as hard as the median one."""
        pulls = np.linalg.norm(self._by_outputs[-1].astype(np.float64), axis=(0, 2))
        if not (pulls > 0).any():
            return
        limit = most * np.median(pulls[pulls > 0])
        shares = (limit / np.maximum(pulls, limit)).astype(np.float32)
        for by in self._by_outputs:
            by *= shares[:, None]

    def gradients(self) -> list[np.ndarray]:
        """By `matrices`, once every step is pulled back."""
        return [
            (given.reshape(-1, given.shape[2]).T @ by.reshape(-1, by.shape[2])).astype(np.float64)
            for given, by in zip(self._inputs, self._by_outputs, strict=True)
        ]

    def arrays(self) -> dict[str, Any]:
        """Those that `lwr_gym.policies.network.Network` takes."""
        arrays = {"mean": self.mean.copy(), "scale": self.scale.copy()}
        for index, matrix in enumerate(self.matrices):
            arrays[f"weight_{index}"] = matrix[:-1].T.copy()
            arrays[f"bias_{index}"] = matrix[-1].copy()
        return arrays | {"activation": np.array("relu"), "squash": np.array(True)}
