"""What a certificate is about: a policy in one of our envs, or a user's own simulator."""

import inspect
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from importlib.metadata import version
from numbers import Real
from typing import Any

from lwr_gym import checks
from lwr_gym.evaluation.comparison import Comparison, prepare
from lwr_gym.evaluation.envs import OwnEnv
from lwr_gym.evaluation.episodes import Played, join, play
from lwr_gym.policies.attached import Attached
from lwr_gym.policies.custom import import_policy
from lwr_gym.policies.loading import is_run_folder
from lwr_gym.policies.notes import Note, note
from lwr_gym.policies.simple import Random
from lwr_gym.scenario import Scenario


class Subject(ABC):
    """Episodes are played in parts, of a size that no number of cores changes."""

    part_size: int
    covers: str

    @abstractmethod
    def play(self, margin: float, seeds: range) -> Any:
        """One part."""

    @abstractmethod
    def least_B(self, part: Any) -> list[float]:
        """Of each of its episodes."""

    @abstractmethod
    def sum_up(
        self, margin: float, seeds: range, parts: list[Any]
    ) -> tuple[dict[str, float], list[Note]]:
        """The scores and the notes."""


class Shielded(Subject):
    def __init__(
        self, policy: Any, env: Any, margins: Sequence[float], keywords: dict[str, Any]
    ) -> None:
        if "shield_margin" in keywords:
            raise ValueError("certify finds shield_margin. To try only some, list them as margins.")
        checks.numbers("margins", margins, 0.0, 1.0)
        self._base = prepare([policy], env, 1, 0, keywords)
        scenario, own = self._base.scenario, self._base.own
        if scenario.shield is None:
            raise ValueError(
                "certify needs a shield, whose margin it finds, not shield=None. To count the "
                "unsafe episodes of a policy without one, use evaluate."
            )
        # A user's wrappers come only from their function, so that must take the margin.
        self._wrapped: dict[float, Comparison] = {}
        try:
            for margin in margins if own else ():
                asked = keywords | {"shield_margin": margin}
                self._wrapped[margin] = prepare([policy], env, 1, 0, asked)
        except TypeError as error:
            raise TypeError(
                f"certify must set shield_margin, but env does not take it ({error}). Write "
                "def make(**keywords), and pass them on to gym.make."
            ) from error
        sumo = scenario.plant == "sumo"
        self.part_size = 15 if sumo or own else 30
        name = "this env" if callable(env) or isinstance(env, Scenario) else self._base.env
        plant = f"SUMO {version('libsumo')}" if sumo else "the LWR plant"
        held_out = " from its held-out starts" * (
            scenario.split == "test" and bool(scenario.held_out_starts)
        )
        self.covers = (
            f"B ≥ 0 after each of {scenario.steps:,} steps, for {self._base.contenders[0].label} "
            f"behind the {scenario.shield} shield, on {plant}, in episodes drawn{held_out} as "
            f"{name} draws them" + (f" with your {', '.join(keywords)}" if keywords else "")
        )

    def _at(self, margin: float) -> tuple[Scenario, OwnEnv | None]:
        if self._wrapped:
            return self._wrapped[margin].scenario, self._wrapped[margin].own
        return self._base.scenario.override(shield_margin=margin), None

    def play(self, margin: float, seeds: range) -> Played:
        (scenario, own), policy = self._at(margin), self._base.contenders[0]
        source, options = policy.source, policy.options
        if isinstance(source, Attached) and isinstance(source.policy, Random):
            source = "random"
        if isinstance(source, str) and source == "random":
            # Or every part had the same actions. An episode's seed would tie them to its draws.
            options = options | {"seed": options.get("seed", 0) + random.getrandbits(62)}
        return play(source, scenario, seeds, options, own=own)

    def least_B(self, part: Played) -> list[float]:
        return part.scores["min_B"].tolist()

    def sum_up(
        self, margin: float, seeds: range, parts: list[Played]
    ) -> tuple[dict[str, float], list[Note]]:
        episodes = join(self._at(margin)[0], seeds, parts)
        return episodes.summary(), episodes.notes


class Simulator(Subject):
    part_size = 1

    def __init__(self, function: Callable[[float, int], float]) -> None:
        self._function = function
        self._name = getattr(function, "__name__", type(function).__name__)
        self.covers = (
            f"B ≥ 0 as {self._name} reports it, provided that its seeds give independent episodes"
        )

    def play(self, margin: float, seeds: range) -> float:
        call = f"{self._name}({margin:g}, {seeds[0]})"
        try:
            least = self._function(margin, seeds[0])
        except Exception as error:
            raise ValueError(f"{call} raised {error!r}") from error
        if getattr(least, "shape", None) == ():
            least = least.item()  # type: ignore[attr-defined]
        # NaN is not below 0, and neither is False: both would count as safe.
        if isinstance(least, bool) or not isinstance(least, Real) or not math.isfinite(least):
            raise TypeError(
                f"{call} must return the least B, a finite number, not {checks.brief(least)}"
            )
        return float(least)

    def least_B(self, part: float) -> list[float]:
        return [part]

    def sum_up(
        self, margin: float, seeds: range, parts: list[float]
    ) -> tuple[dict[str, float], list[Note]]:
        text = (
            f"All {len(parts):,} episodes gave the same least B. If the function ignores its seed, "
            "they are one episode, and the certificate says nothing of any other."
        )
        alike = len(parts) > 1 and len(set(parts)) == 1
        return {"min_B": min(parts)}, [note("episodes", text)] if alike else []


def subject_of(
    policy: Any, env: Any, margins: Sequence[float], keywords: dict[str, Any]
) -> Subject:
    named = isinstance(policy, str) and policy.count(":") == 1 and "=" not in policy
    function = import_policy(policy) if named and not is_run_folder(policy) else policy
    if not _takes_two(function):
        return Shielded(policy, env, margins, keywords)
    if unused := [*["env"] * (env is not None), *keywords]:
        raise ValueError(
            f"a function of (margin, seed) plays its own episodes, so {', '.join(unused)} would "
            "have no effect. A policy takes one argument, the observation."
        )
    first, second = list(inspect.signature(function).parameters)[:2]
    if "seed" in first or "margin" in second:
        raise ValueError(
            f"certify calls your function with (margin, seed), but it takes ({first}, {second}). "
            "Swap its parameters."
        )
    return Simulator(function)


def _takes_two(function: Any) -> bool:
    if not callable(function) or inspect.isclass(function) or hasattr(function, "predict"):
        return False
    needed = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    return len(needed) == 2
