"""The policies of a comparison, with their labels."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lwr_gym.notes import Note
from lwr_gym.policies.loading.attached import Attached, Recipe
from lwr_gym.policies.loading.custom import Own
from lwr_gym.policies.loading.models import Model
from lwr_gym.policies.loading.resolve import is_run_folder, resolve_policy
from lwr_gym.policies.simple import Open
from lwr_gym.stored.settings import parse_settings


@dataclass(frozen=True)
class Contender:
    label: str
    source: Any
    options: dict[str, Any]
    notes: Sequence[Note] = ()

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
        return [replace(contender(source), label=label) for label, source in policies.items()]
    if isinstance(policies, str) or not isinstance(policies, Sequence):
        policies = [policies]
    return [contender(source) for source in policies]


def contender(source: Any) -> Contender:
    """Options follow a name after a colon: "paper:alpha=2,beta=0.5"."""
    if not isinstance(source, str | os.PathLike):
        inner = source.policy if isinstance(source, Attached) else source
        inner = source.model if isinstance(source, Model) else inner
        return Contender(getattr(inner, "__name__", type(inner).__name__), source, {})
    label = str(source)
    match = None if is_run_folder(source) else re.fullmatch(r"(.+?):(\w+=.*)", label)
    if match is None:
        return Contender(label, source, {})
    return Contender(label, match[1], parse_settings(re.split(r",(?=\s*\w+=)", match[2])))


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
