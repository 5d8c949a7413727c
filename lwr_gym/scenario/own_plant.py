"""A user's own simulator as a scenario's `plant`."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from lwr_gym import checks

NAME = re.compile(r"[\w.<>]{1,200}:[\w.<>]{1,200}")


class OwnPlant(str):
    """Its name, "module:Class", with the function that makes it.

    A file stores only the name, which is never imported. Read back, it has no `make`.
    """

    make: Callable[[], Any] | None = None

    @classmethod
    def named(cls, name: str, make: Callable[[], Any]) -> "OwnPlant":
        plant = cls(name)
        plant.make = make
        return plant

    def __eq__(self, other: object) -> bool:
        """Two lambdas share a name."""
        theirs = getattr(other, "make", None)
        return self.make == theirs if self.make and theirs else str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def __deepcopy__(self, memo: Any) -> "OwnPlant":
        return self

    def maker(self) -> Callable[[], Any]:
        if self.make is None:
            name = self.partition(":")[2]
            raise ValueError(
                f"the plant {self} is only a name here, since nothing that a file names is "
                f"imported. Pass plant={name} itself, or on the command line --set plant={self}. "
                "plant='lwr' plays the model instead."
            )
        return self.make


def check_plant(given: Any) -> str:
    if isinstance(given, OwnPlant):
        return given
    if isinstance(given, str):
        if NAME.fullmatch(given):
            return OwnPlant(given)
        if given in ("lwr", "sumo"):
            return given
    elif callable(given):
        named = given.func if isinstance(given, partial) else given
        named = named if hasattr(named, "__qualname__") else type(named)
        parts = str(getattr(named, "__module__", None)), named.__qualname__
        module, name = (re.sub(r"[^\w.<>]", "_", part)[:200] or "_" for part in parts)
        return OwnPlant.named(f"{module}:{name}", given)
    elif hasattr(given, "step"):
        raise TypeError(
            "plant must make a simulator for each road, not be one. Pass its class, "
            f"plant={type(given).__name__}, or a function that returns a new one."
        )
    raise ValueError(
        "plant must be one of 'lwr', 'sumo', or a class or function that makes your own simulator, "
        f"not {checks.quote(given)}.{checks.suggestion(given, ('lwr', 'sumo'))}"
    )
