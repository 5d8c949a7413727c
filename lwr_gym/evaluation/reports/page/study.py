"""What a page is made from, and how it spells a figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.evaluation.episodes import Rollout
from lwr_gym.evaluation.playing.traffic import restricting
from lwr_gym.evaluation.reports.page.markup import Html, joined, named, tag
from lwr_gym.evaluation.reports.ramps import ramp_rows
from lwr_gym.evaluation.resolving.contenders import Contender
from lwr_gym.evaluation.scoring.notes import fingerprint
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.notes import Note
from lwr_gym.pictures import palette
from lwr_gym.scenario import OnRamp, Scenario
from lwr_gym.scenario.entries import Control, controls_of, in_own_units
from lwr_gym.scenario.episode import draw_episode
from lwr_gym.scenario.units import for_people
from lwr_gym.text import rough

_USUAL_NAMES = {name: name.upper() for name in ("alinea", "hero", "mpc", "mtfc", "alinea+mtfc")}
Played = tuple[Contender, Rollout]


@dataclass(frozen=True, eq=False)
class Case:
    """A policy with the shield or without it: a row of a table, and a colour of a line."""

    contender: Contender
    run: Rollout
    notes: Sequence[Note]
    colour: str

    @cached_property
    def ramps(self) -> list[dict[str, Any]]:
        return ramp_rows(self.run)

    @property
    def _words(self) -> tuple[str, str]:
        """The user's, and ours."""
        entry, bare = self.contender, _shield_is_idle(self.run)
        if entry.is_open and entry.label in ("open", "Open"):
            return "No control" if bare else "Shield alone", ""
        return policy_name(entry), " (no control)" * entry.is_open if bare else " with shield"

    @property
    def name(self) -> str:
        return "".join(self._words)

    @property
    def named(self) -> Html:
        return joined(named(self._words[0]), self._words[1])

    @property
    def shown(self) -> Html:
        """Its name behind its colour."""
        return joined(tag("span", class_="swatch", style=f"background:{self.colour}"), self.named)


def cases_of(played: Sequence[Played]) -> list[Case]:
    """No control comes first, which one of them must be. A policy on which the shield never acts
    is one case, and not two."""
    today = min((p for p in played if p[0].is_open), key=lambda p: bool(p[1].scenario.shield))
    kept: list[tuple[Contender, Rollout, list[Note]]] = []
    for entry in {id(entry): entry for entry, _ in [today, *played]}.values():
        runs = sorted((r for e, r in played if e is entry), key=lambda r: bool(r.scenario.shield))
        if _shield_is_idle(runs[-1]):
            kept.append((entry, runs[0], [note for run in runs for note in run.notes]))
        else:
            kept += [(entry, run, run.notes) for run in runs]
    colours = [palette.GREY, *palette.distinct(len(kept) - 1)]
    return [Case(*own, colour) for own, colour in zip(kept, colours, strict=True)]


def _shield_is_idle(run: Rollout) -> bool:
    return not (run.scenario.shield and run.scores["intervention_rate"].any())


def policy_name(entry: Contender) -> str:
    label = str(entry.label)
    if label == entry.name or label.startswith(f"{entry.name}:"):
        name, colon, options = label.partition(":")
        return _USUAL_NAMES.get(name, name) + f"{colon} {options}" * bool(colon)
    return label


def control_name(control: Control) -> str:
    return control.name if control.kind == "end" else control.label


def shown_settings(scenario: Scenario, applied: Floats) -> Floats:
    """Along the last axis, as rates and speeds. A meter that is off, or a dark sign, has NaN."""
    controls = controls_of(scenario)
    on = restricting(scenario, applied) | [control.quantity == "density" for control in controls]
    return np.where(on, in_own_units(scenario, controls, applied), np.nan)


def lead_score(scenario: Scenario) -> str:
    """What a page compares first."""
    return "delay" if scenario.objective == "time_spent" else main_score(scenario)


@dataclass(frozen=True)
class Study:
    road: str  # as the user called it
    scenario: Scenario
    cases: Sequence[Case]  # the first is without control
    episode: int  # the one that the pictures show
    recordings: Sequence[Rollout]  # of that episode, for each case
    links: Sequence[str] | None  # along which a network's speeds are drawn
    command: str
    stress: Sequence[dict[str, Any]] = ()  # the rows of a stress test, if there was one

    @property
    def today(self) -> Case:
        return self.cases[0]

    @property
    def samples(self) -> int:
        """How many of the episodes count as evidence of their own."""
        return len(set(self.today.run.groups.tolist()))

    @cached_property
    def same_traffic(self) -> bool:
        """Whether the episodes differ at most in the road that is drawn, and in its readings."""
        road, seeds = self.scenario.true_road, self.today.run.seeds
        drawn = (
            fingerprint(road, *draw_episode(road, np.random.default_rng(seed))) for seed in seeds
        )
        first = next(drawn)
        return all(other == first for other in drawn)

    @property
    def pools(self) -> bool:
        return any(len(case.contender.runs) > 1 for case in self.cases)

    @property
    def queued_ramps(self) -> list[OnRamp]:
        """Those of the table by ramp."""
        return [ramp for ramp in self.scenario.queues if ramp]

    @property
    def shield_acts(self) -> bool:
        return not all(_shield_is_idle(case.run) for case in self.cases)

    @property
    def bound_matters(self) -> bool:
        """Whether the shield acts on it, or someone passes one that the user has set."""
        given = "u_bar" not in dict(self.scenario.assumed) or bool(self.scenario.barriers)
        passed = any(case.run.scores["violating_episodes"].any() for case in self.cases)
        return self.shield_acts or (given and passed)

    def notes_of(self, *kinds: str) -> list[str]:
        notes = (note for case in self.cases for note in case.notes)
        return list(dict.fromkeys(note["text"] for note in notes if note["kind"] in kinds))

    def number(self, value: float, quantity: str) -> str:
        return rough(round(value * for_people(self.scenario, quantity)[0], 12) + 0.0)

    def unit(self, quantity: str) -> str:
        return for_people(self.scenario, quantity)[1]

    def amount(self, value: float, quantity: str) -> str:
        """A time is in the unit that suits its size."""
        factor, name = for_people(self.scenario, quantity)
        if name == "min" and not 1 <= value * factor < 120:
            short = value * factor < 1
            return f"{rough(value * factor * (60 if short else 1 / 60))} {'s' if short else 'h'}"
        return f"{self.number(value, quantity)} {name}".strip()

    def heading(self, name: str, quantity: str) -> str:
        return name + f" ({self.unit(quantity)})" * bool(self.unit(quantity))
