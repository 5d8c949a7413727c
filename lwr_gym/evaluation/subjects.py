"""What a certificate is about: a policy in one of our envs, or a user's own simulator."""

import inspect
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import version
from numbers import Real
from typing import Any, NamedTuple

from lwr_gym import checks
from lwr_gym.evaluation.comparison import prepare
from lwr_gym.evaluation.episodes import join, play
from lwr_gym.notes import Note, note
from lwr_gym.policies.loading.attached import Attached
from lwr_gym.policies.loading.custom import Own, import_own
from lwr_gym.policies.loading.resolve import is_run_folder, resolve_policy
from lwr_gym.policies.simple import Random
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.own_code import OwnPlant

Summary = tuple[dict[str, float], list[Note]]


class Part(NamedTuple):
    """Episodes are played in parts of a subject's `part_size`, which no number of cores changes."""

    least_B: list[float]  # of each episode
    played: Any = None

    def outcome(self) -> list[Any]:
        """What playing the same seeds again should repeat."""
        scores = self.played.scores if self.played else {}
        return [self.least_B, *(scores[k].tobytes() for k in scores if k != "seconds_per_decision")]


class Shielded:
    def __init__(
        self, policy: Any, env: Any, margins: Sequence[float], keywords: dict[str, Any]
    ) -> None:
        if "shield_margin" in keywords:
            raise ValueError("certify finds shield_margin. To try only some, list them as margins.")
        checks.numbers("margins", margins, 0.0, 1.0)
        base = prepare([policy], env, 1, 0, keywords)
        scenario, own, self._contender = base.scenario, base.own, base.contenders[0]
        if scenario.shield is None:
            raise ValueError(
                "certify needs a shield, whose margin it finds, not shield=None. To count the "
                "unsafe episodes of a policy without one, use evaluate."
            )
        self.runs_own_code = own is not None or isinstance(self._contender.recipe, Own)
        self.runs_own_code |= isinstance(scenario.plant, OwnPlant) or bool(scenario._functions)
        self._matches = {}
        try:
            for margin in margins:
                # A user's wrappers come only from their function, so that must take the margin.
                asked = keywords | {"shield_margin": margin}
                made = prepare([policy], env, 1, 0, asked) if own else base
                (self._matches[margin],) = made.matches(
                    made.scenario.override(shield_margin=margin)
                )
        except TypeError as error:
            raise TypeError(
                f"certify must set shield_margin, but env does not take it ({error}). Write "
                "def make(**keywords), and pass them on to gym.make."
            ) from error
        self.part_size = 15 if scenario.plant != "lwr" or own else 30
        name = "this env" if callable(env) or isinstance(env, Scenario) else base.env
        if env is None and is_run_folder(self._contender.source):  # which holds its keywords too
            name = f"this run's copy of {name}"
        plant = "the LWR plant" if scenario.plant == "lwr" else f"the plant {scenario.plant}"
        plant = f"SUMO {version('libsumo')}" if scenario.plant == "sumo" else plant
        held_out = " from its held-out starts" * (
            scenario.split == "test" and bool(scenario.held_out_starts)
        )
        self.covers = (
            f"B ≥ 0 after each of {scenario.steps:,} steps, for {self._contender.label} "
            f"behind the {scenario.shield} shield, on {plant}, in episodes drawn{held_out} as "
            f"{name} draws them" + (f" with your {', '.join(keywords)}" if keywords else "")
        )
        if "shield" in scenario._functions and not scenario._our_shield and len(margins) > 1:
            self.covers += (
                ". A margin acts only if your shield reads roads.scenario.shield_margin. If it "
                "does not, try the margin 0 alone"
            )

    def play(self, margin: float, seeds: range) -> Part:
        match = replace(self._matches[margin], seeds=seeds)
        source, options = self._contender.source, self._contender.options
        loaded = isinstance(source, Attached) and isinstance(source.policy, Random)
        if loaded or self._contender.name == "random":
            # Or every part had the same actions. An episode's seed would tie them to its draws.
            seed = options.get("seed", 0) + random.getrandbits(62)
            match = replace(match, recipe=resolve_policy("random", options | {"seed": seed}))
        else:  # a user's function of env may make "random" too
            match = replace(match, earlier=seeds[0])
        played = play(match)
        return Part(played.scores["min_B"].tolist(), played)

    def sum_up(self, margin: float, seeds: range, parts: list[Part]) -> Summary:
        episodes = join(self._matches[margin].scenario, seeds, [part.played for part in parts])
        return episodes.summary(), episodes.notes


class Simulator:
    part_size, runs_own_code = 1, True

    def __init__(self, function: Callable[[float, int], float]) -> None:
        self._function = function
        self._name = getattr(function, "__name__", type(function).__name__)
        self.covers = (
            f"B ≥ 0 as {self._name} reports it, provided that its seeds give independent episodes"
        )

    def play(self, margin: float, seeds: range) -> Part:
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
                f"{call} must return the least B, a finite number, not {checks.quote(least)}"
            )
        return Part([float(least)])

    def sum_up(self, margin: float, seeds: range, parts: list[Part]) -> Summary:
        least = [part.least_B[0] for part in parts]
        text = (
            f"All {len(parts):,} episodes gave the same least B. If the function ignores its seed, "
            "they are one episode, and the certificate says nothing of any other."
        )
        alike = len(parts) > 1 and len(set(least)) == 1
        return {"min_B": min(least)}, [note("episodes", text)] if alike else []


Subject = Shielded | Simulator


def subject_of(
    policy: Any, env: Any, margins: Sequence[float], keywords: dict[str, Any]
) -> Subject:
    named = isinstance(policy, str) and policy.count(":") == 1 and "=" not in policy
    function = import_own(policy) if named and not is_run_folder(policy) else policy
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
