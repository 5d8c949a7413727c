"""The policies of a comparison, with their labels."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lwr_gym import checks
from lwr_gym.notes import Note, note
from lwr_gym.policies.base import relevant_differences
from lwr_gym.policies.loading.agents import Stored
from lwr_gym.policies.loading.attached import Attached, Recipe
from lwr_gym.policies.loading.custom import Own
from lwr_gym.policies.loading.models import Model, is_sb3
from lwr_gym.policies.loading.resolve import NAMES, is_run_folder, resolve_policy
from lwr_gym.policies.loading.wrappers import layers
from lwr_gym.policies.simple import Open
from lwr_gym.scenario import Scenario
from lwr_gym.stored.run_folder import CHECKPOINT, DESCRIPTION, RESULT, Run, RunFolder
from lwr_gym.stored.settings import parse_settings


@dataclass(frozen=True)
class Contender:
    label: str
    source: Any
    options: dict[str, Any]
    notes: Sequence[Note] = ()
    runs: Sequence["Contender"] = ()  # of a method with several seeds, which has no recipe itself

    @property
    def players(self) -> Sequence["Contender"]:
        return self.runs or [self]

    @property
    def shown(self) -> "Contender":
        """The one whose episode a picture shows."""
        if not self.runs:
            return self
        return replace(self.runs[0], label=f"{self.label}" + ", first run" * (len(self.runs) > 1))

    def with_each(self, change: Callable[["Contender"], "Contender"]) -> "Contender":
        return replace(self, runs=[*map(change, self.runs)]) if self.runs else change(self)

    @cached_property
    def recipe(self) -> Recipe | Own:
        return resolve_policy(self.source, self.options)

    @property
    def name(self) -> str | None:
        named = isinstance(self.source, str) and not is_run_folder(self.source)
        return self.source if named else None

    @property
    def is_open(self) -> bool:
        loaded = isinstance(self.source, Attached) and isinstance(self.source.policy, Open)
        return loaded or self.name == "open"


def contenders_of(policies: Any) -> list[Contender]:
    if isinstance(policies, Mapping):
        return [labelled(label, source) for label, source in policies.items()]
    if isinstance(policies, str) or not isinstance(policies, Sequence):
        policies = [policies]
    return [contender(source) for source in policies]


def players_of(entries: Sequence[Contender]) -> list[Contender]:
    return [player for entry in entries for player in entry.players]


def labelled(label: str, source: Any) -> Contender:
    return _method(label, source) if is_list(source) else replace(contender(source), label=label)


def contender(source: Any) -> Contender:
    """Options follow a name after a colon: "paper:alpha=2,beta=0.5"."""
    if isinstance(source, Contender):
        return source
    if is_list(source):
        return _method(None, source)
    if not isinstance(source, str | os.PathLike):
        inner = source.policy if isinstance(source, Attached) else source
        inner = source.model if isinstance(source, Model) else inner
        return Contender(getattr(inner, "__name__", type(inner).__name__), source, {})
    label = str(source)
    if is_run_folder(source):
        return Contender(label, source, {}, _unfinished_notes(source))
    if (match := re.fullmatch(r"(.+?):(\w+=.*)", label)) is None:
        return Contender(label, source, {})
    return Contender(label, match[1], parse_settings(re.split(r",(?=\s*\w+=)", match[2])))


def is_list(source: Any) -> bool:
    """Of runs. A pattern such as "runs/ppo-*" stands for one."""
    if isinstance(source, str | os.PathLike):
        return bool(re.fullmatch(r"(?!.*:\w+=).*\*.*", str(source))) and not os.path.exists(source)
    return isinstance(source, list | tuple) and not (callable(source) or hasattr(source, "predict"))


def single(source: Any, function: str) -> Any:
    if is_list(source):
        raise ValueError(f"{function} takes one policy, not a list of runs. Call it for each run.")
    return source


def _method(label: str | None, source: Any) -> Contender:
    runs = [*map(contender, _listed(source))]
    if not runs:
        raise ValueError(
            f"the list of runs{'' if label is None else f' of {checks.quote(label)}'} is empty. "
            "Give a model, a run folder or a function for each training seed."
        )
    if label is None:
        label = runs[0].label + " etc." * any(run.label != runs[0].label for run in runs)
        label = label if isinstance(source, list | tuple) else str(source)
    if len({run.label for run in runs}) < len(runs):
        runs = [replace(run, label=f"run {n}") for n, run in enumerate(runs, start=1)]
    _check_one_task(label, runs)
    return Contender(label, source, {}, [*_method_notes(runs)], runs)


def _listed(source: Any) -> list[Any]:
    if not is_list(source):
        return [source]
    if isinstance(source, list | tuple):
        return [run for part in source for run in _listed(part)]
    files = glob.glob(os.path.join("*".join(map(glob.escape, str(source).split("*"))), DESCRIPTION))
    if not files:
        raise ValueError(f"no run folder matches {checks.quote(str(source))}. Check the pattern.")
    return sorted(map(os.path.dirname, files), key=lambda path: (len(path), path))  # 9, then 10


def _run_of(entry: Contender) -> Run | None:
    known = entry.source if isinstance(entry.source, Attached) else entry.recipe
    return known.run if isinstance(known, Attached | Stored) else None


def _trained_on(entry: Contender) -> Scenario | None:
    if run := _run_of(entry):
        return run.scenario
    home = entry.source.get_env() if is_sb3(entry.source) else None
    roads = getattr([None, *layers(home)][-1], "roads", None)
    return None if roads is None else roads.scenario


def _check_one_task(label: str, runs: Sequence[Contender]) -> None:
    known = [(run.label, task) for run in runs if (task := _trained_on(run)) is not None]
    for name, task in known[1:]:
        if keys := relevant_differences(known[0][1], task):
            raise ValueError(
                f"the runs of {checks.quote(label)} were trained on different tasks, so they are "
                f"not seeds of one method: {checks.quote(known[0][0])} and {checks.quote(name)} "
                f"differ in {', '.join(keys)}. Give each task's runs a list of their own."
            )


def _method_notes(runs: Sequence[Contender]) -> Iterator[Note]:
    if len(runs) == 1 and runs[0].name not in NAMES:
        text = "One training seed: the interval leaves out the spread between seeds."
        yield note("one_seed", text)
    stored = [run for entry in runs if (run := _run_of(entry))]
    keys = dict.fromkeys(key for run in stored[1:] for key in stored[0].differences(run))
    if unlike := [key for key in keys if not key.endswith(("seed", "seeds"))]:
        text = f"These runs differ in more than their seed: in {', '.join(unlike)}."
        yield note("mixed_settings", text, keywords=unlike)
    elif len(stored) > 1 and (own := ", ".join(stored[0].scenario._functions)):
        text = (
            f"These runs hold only the name of your {own}. They are seeds of one method only if "
            "its code and parameters were the same."
        )
        yield note("mixed_settings", text, keywords=[])


def _unfinished_notes(source: Any) -> list[Note]:
    folder = RunFolder(source)
    if folder.has(RESULT) or not folder.has(CHECKPOINT):
        return []
    return [note("unfinished", "Not trained to the end, and scored as far as it got.")]


def with_rival(contenders: list[Contender], against: Any) -> tuple[list[Contender], str]:
    """The policy to compare with joins the others, unless it is one of them."""
    rival = contender(against)
    named = isinstance(against, str | os.PathLike)
    listed = [c for c in contenders if named and c.label == rival.label]
    listed = listed or [c for c in contenders if c.source is against and not c.options]
    label = listed[0].label if listed else rival.label
    contenders = contenders if listed else [*contenders, rival]
    if sum(c.label == label for c in contenders) > 1:
        raise ValueError(
            f"against: several policies are called {label!r}. List each once, or give them labels "
            "in a dict."
        )
    return contenders, label
