"""Optional dependencies, and the message for when one is missing."""

from importlib.util import find_spec

_MODULES = {
    "train": ("stable_baselines3", "torch", "tensorboard"),
    "data": ("pandas", "openpyxl"),
    "sumo": ("libsumo", "sumo", "sumolib"),
    "metanet": ("sym_metanet", "casadi"),
    "multi-agent": ("pettingzoo",),
    "cluster": ("distributed",),
}


def require(extra: str, only: str | None = None) -> None:
    for module in [only] if only else _MODULES[extra]:
        if find_spec(module) is None:
            raise _missing(extra, module)


def name_missing(error: Exception) -> None:
    """If a user's code failed for want of an extra's module, raise the error that names it."""
    for extra, modules in _MODULES.items():
        if isinstance(error, ModuleNotFoundError) and error.name in modules:
            raise _missing(extra, error.name) from error


def _missing(extra: str, module: str) -> ImportError:
    return ImportError(
        f"this needs the '{extra}' extra, lwr-gym[{extra}]: {module} is not installed. "
        f'In a clone of lwr-gym, run: pip install ".[{extra}]"'
    )
