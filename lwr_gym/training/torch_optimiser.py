"""SOAP for a torch network. With it, PPO needs a fraction of the steps that it needs with Adam."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from lwr_gym.training.optimiser import Soap


class TorchSoap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})
        # A layer's weights and its bias, which follows them, make one matrix.
        self._layers: list[list[torch.Tensor]] = []
        for parameter in self.param_groups[0]["params"]:
            if parameter.ndim == 1 and self._layers and self._layers[-1][-1].ndim == 2:
                self._layers[-1].append(parameter)
            else:
                self._layers.append([parameter])
        self._soap = Soap([_matrix(layer) for layer in self._layers])

    def step(self, closure: Any = None) -> Any:
        gradients = [_matrix(part.grad for part in layer) for layer in self._layers]
        moves = [np.zeros(gradient.shape) for gradient in gradients]
        self._soap.step(moves, gradients, self.param_groups[0]["lr"])
        for layer, move in zip(self._layers, moves, strict=True):
            for part, own in zip(layer, (move[:, :-1], move[:, -1])[-len(layer) :], strict=True):
                part.detach().numpy()[:] += own

    def state_dict(self) -> dict[str, Any]:
        return vars(self._soap)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._soap.updates, self._soap.layers = state_dict["updates"], state_dict["layers"]


def _matrix(parts: Iterable[Any]) -> np.ndarray:
    return np.column_stack([part.detach().numpy() for part in parts]).astype(np.float64)
