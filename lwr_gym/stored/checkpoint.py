"""A learner's whole state as plain arrays. Stable-Baselines3's own zip files are pickles."""

import json
from typing import Any

import numpy as np


def pack(tree: dict[str, Any]) -> dict[str, Any]:
    """The arrays of a checkpoint. `tree` may hold JSON values, arrays and tensors."""
    arrays: dict[str, Any] = {}
    skeleton = json.dumps(_flatten(tree, arrays))
    return {"tree": np.frombuffer(skeleton.encode(), dtype=np.uint8), **arrays}


def unpack(arrays: dict[str, Any]) -> dict[str, Any]:
    return _inflate(json.loads(arrays["tree"].tobytes()), arrays)


def _flatten(value: Any, arrays: dict[str, Any]) -> Any:
    is_tensor = hasattr(value, "detach")
    if is_tensor or isinstance(value, np.ndarray | np.generic):
        name = f"array_{len(arrays)}"
        arrays[name] = value.detach().numpy() if is_tensor else value
        return {"tensor" if is_tensor else "array": name}
    if isinstance(value, dict):  # as pairs, because an optimiser's keys are integers
        return {"pairs": [[key, _flatten(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_flatten(item, arrays) for item in value]
    return value


def _inflate(value: Any, arrays: dict[str, Any]) -> Any:
    match value:
        case {"tensor": name}:
            import torch

            return torch.tensor(arrays[name])
        case {"array": name}:
            return arrays[name][()]
        case {"pairs": pairs}:
            return {key: _inflate(item, arrays) for key, item in pairs}
        case list():
            return [_inflate(item, arrays) for item in value]
    return value
