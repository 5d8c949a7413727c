"""Optional dependencies, and the message for when one is missing."""

from importlib.util import find_spec

_MODULES = {
    "train": ("stable_baselines3", "torch", "tensorboard"),
    "data": ("pandas", "openpyxl"),
    "sumo": ("libsumo", "sumo", "sumolib"),
    "multi-agent": ("pettingzoo",),
    "cluster": ("distributed",),
}


def require(extra: str, only: str | None = None) -> None:
    for module in [only] if only else _MODULES[extra]:
        if find_spec(module) is None:
            raise ImportError(
                f"this needs the '{extra}' extra, lwr-gym[{extra}]: {module} is not installed. "
                f'In a clone of lwr-gym, run: pip install ".[{extra}]"'
            )
