"""A user's own code as a keyword: a simulator as `plant`, and a function of a batch of roads as
`reward`, `observation` or `shield`."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from lwr_gym import checks

SHIELDS = (None, "cbf", "clf-cbf", "predictive", "forecast")
# One of our shields may follow the user's, after a plus.
NAME = re.compile(r"[\w.<>]{1,200}:[\w.<>]{1,200}(\+[\w-]{1,20})?")


class OwnCode(str):
    """Its name, "module:name", with the class or function itself.

    A file stores only the name, which is never imported. Read back, it has no `code`.
    """

    keyword: str
    instead: str  # how to do without it
    code: Callable[..., Any] | None = None

    @classmethod
    def named(cls, name: str, code: Callable[..., Any]) -> Self:
        own = cls(name)
        own.code = code
        return own

    def __eq__(self, other: object) -> bool:
        """Two lambdas share a name."""
        if isinstance(other, OwnCode) and self.code is not None and other.code is not None:
            return self.code == other.code and self.followed_by == other.followed_by
        return str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def followed_by(self) -> str | None:
        """The shield of ours that has the last word."""
        return self.partition("+")[2] or None

    def given(self) -> Callable[..., Any]:
        if self.code is None:
            name = self.partition(":")[2].partition("+")[0]
            name = f"[{name}, {self.followed_by!r}]" if self.followed_by else name
            raise ValueError(
                f"the {self.keyword} {self} is only a name here, since nothing that a file names "
                f"is imported. Pass {self.keyword}={name} itself, or on the command line "
                f"--set {self.keyword}={self}. {self.instead}".strip()
            )
        return self.code


class OwnPlant(OwnCode):
    keyword, instead = "plant", "plant='lwr' plays the model instead."


class OwnReward(OwnCode):
    keyword, instead = "reward", ""


class OwnObservation(OwnCode):
    keyword, instead = "observation", ""


class OwnShield(OwnCode):
    keyword, instead = "shield", "An agent can also play behind shield='predictive', or None."


def _name_of(code: Any) -> str:
    named = code.func if isinstance(code, partial) else code
    named = named if hasattr(named, "__qualname__") else type(named)
    parts = str(getattr(named, "__module__", None)), named.__qualname__.rpartition("<locals>.")[2]
    return ":".join(re.sub(r"[^\w.<>]", "_", part)[:200] or "_" for part in parts)


def _is_name(given: Any) -> bool:
    return isinstance(given, str) and "+" not in given and bool(NAME.fullmatch(given))


def check_plant(given: Any) -> str:
    if isinstance(given, OwnPlant) or (isinstance(given, str) and given in ("lwr", "sumo")):
        return given
    if _is_name(given):
        return OwnPlant(given)
    if callable(given):
        return OwnPlant.named(_name_of(given), given)
    if hasattr(given, "step"):
        raise TypeError(
            "plant must make a simulator for each road, not be one. Pass its class, "
            f"plant={type(given).__name__}, or a function that returns a new one."
        )
    raise ValueError(
        "plant must be one of 'lwr', 'sumo', or a class or function that makes your own simulator, "
        f"not {checks.quote(given)}.{checks.suggestion(given, ('lwr', 'sumo'))}"
    )


def _check_function(kind: type[OwnCode], parameters: list[str], given: Any) -> OwnCode | None:
    if given is None or isinstance(given, kind):
        return given
    if _is_name(given):
        return kind(given)
    wanted = f"{kind.keyword} must be a function of ({', '.join(parameters)})"
    if inspect.isclass(given):
        raise TypeError(f"{wanted}, not the class {given.__name__}. An instance may be called too.")
    if not callable(given):
        raise TypeError(f"{wanted}, or None, not {checks.quote(given)}")
    try:
        before = ["before"] * (kind is OwnReward and takes_before(given))
        inspect.signature(given).bind(*parameters, *before)
    except TypeError:
        raise TypeError(
            f"{wanted}, but {_name_of(given)} takes {inspect.signature(given)}. roads holds the "
            "whole batch, as in roads.density."
            + " A second parameter must be named before."
            * (kind is OwnReward)
        ) from None
    except ValueError:  # compiled code may not tell what it takes
        pass
    return kind.named(_name_of(given), given)


def takes_before(reward: Callable[..., Any]) -> bool:
    try:
        return list(inspect.signature(reward).parameters)[1:2] == ["before"]
    except ValueError:
        return False


def check_shield(given: Any) -> str | None:
    if isinstance(given, OwnShield):
        return given
    if isinstance(given, str) and NAME.fullmatch(given):
        given = given.split("+") if "+" in given else given
    elif not (callable(given) or isinstance(given, list | tuple)):
        none = isinstance(given, str) and given == "none"
        return None if none else checks.choice("shield", given, SHIELDS)
    if not isinstance(given, list | tuple):
        return _check_function(OwnShield, ["roads", "action"], given)
    if len(given) != 2 or not (callable(given[0]) or _is_name(given[0])):
        raise ValueError(
            "two shields must be your function and then one of ours, which has the last word, as "
            f"in shield=[mine, 'predictive'], not {checks.quote(given)}"
        )
    own: Any = _check_function(OwnShield, ["roads", "action"], given[0])
    ours = checks.choice("the shield after yours", given[1], SHIELDS[1:])
    return OwnShield.named(f"{own}+{ours}", own.code)


# The keywords that take a user's code, each with its check.
OWN_CODE: dict[str, Callable[[Any], Any]] = {
    "plant": check_plant,
    "reward": partial(_check_function, OwnReward, ["roads"]),
    "observation": partial(_check_function, OwnObservation, ["roads"]),
    "shield": check_shield,
}
