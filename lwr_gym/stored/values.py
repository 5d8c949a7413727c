"""Scenarios and their parts as JSON values. Reading builds only those in `CLASSES`."""

import inspect
from dataclasses import fields, is_dataclass
from typing import Any

from lwr_gym import checks, scenario
from lwr_gym.flux import Greenberg, Greenshields, Newell, Polynomial, Triangular
from lwr_gym.flux.sampled import Sampled

# Stored files name these classes and their fields: a rename needs a migration.
_FLUXES = (Greenberg, Greenshields, Newell, Polynomial, Sampled, Triangular)
CLASSES: dict[str, Any] = {kind.__name__: kind for kind in _FLUXES}
CLASSES |= dict(inspect.getmembers(scenario, inspect.isclass))


def to_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):  # the keywords of `truth`
        return {key: to_json(item) for key, item in value.items()}
    name = type(value).__name__
    if CLASSES.get(name) is not type(value) or not is_dataclass(value):
        raise TypeError(f"a {name} cannot be stored. Wrap a flux with lwr_gym.flux.from_function.")
    return {"type": name} | {f.name: to_json(getattr(value, f.name)) for f in fields(value)}


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "type" not in value:
        return {key: from_json(item) for key, item in value.items()}
    kind = CLASSES[checks.choice("type", value.get("type"), CLASSES)]
    arguments = {key: from_json(item) for key, item in value.items() if key != "type"}
    checks.refuse_unknown(f"{kind.__name__} argument", arguments, [f.name for f in fields(kind)])
    return kind(**arguments)
