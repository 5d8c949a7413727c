"""Trying to break a result: the same policies and seeds, on roads that differ from the model."""

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lwr_gym import checks, extras
from lwr_gym.compiling import heeds_progress
from lwr_gym.evaluation.cases import (
    CASES,
    DROP_SHARES,
    NOMINAL,
    Change,
    with_cars,
    with_drops,
)
from lwr_gym.evaluation.comparison import NO_POLICY, Comparison, prepare
from lwr_gym.evaluation.episodes import Rollout, run_matches
from lwr_gym.evaluation.playing.match import Match, batch_size
from lwr_gym.evaluation.playing.progress import Advance, progress_bar
from lwr_gym.evaluation.pooling import run_contenders
from lwr_gym.evaluation.reports.page import check_page, spell_call
from lwr_gym.evaluation.reports.rows import Row, ratio_to
from lwr_gym.evaluation.reports.stress import Stress
from lwr_gym.evaluation.resolving.contenders import Contender, contender, players_of
from lwr_gym.evaluation.resolving.envs import resolve_env
from lwr_gym.evaluation.scoring.break_even import break_even
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.files import check_writable
from lwr_gym.notes import Note, note
from lwr_gym.pictures import palette
from lwr_gym.policies.base import ModelBased
from lwr_gym.policies.loading.agents import Shipped, Stored
from lwr_gym.policies.loading.attached import Attached, Built, Recipe
from lwr_gym.policies.loading.baselines import build_baseline, options_in_force
from lwr_gym.policies.loading.custom import Own
from lwr_gym.scenario.work import check_step
from lwr_gym.text import counted

EPISODES, _SUMO_EPISODES = 30, 5
CARS = "SUMO"
# These limit a ratio. Each has one text, so that a dozen cases share a footnote.
_OUTCOMES = {
    "still_delayed": "A jam or a queue outlasts some episodes, and its further cost is omitted.",
    "unsafe": "The shield reckons with the model, and here it failed. certify finds a margin.",
    "unrecoverable": "The shield met a state that it was not sure to save.",
    "stuck": "The predictive shield was stuck on its backup in a tenth of the steps or more.",
    "limit_passed": "A ramp's max_wait or max_queue could not be kept.",
    "ended_early": "Your env ended some episodes early, and they count only so far.",
}
_OF_A_CASE = ("sumo", "fitted_drivers", "exact_model")
# Those, and the notes on scores that are not shown, do not carry over from the nominal case.
_UNSHOWN = (
    *("standstill", "inlet_queue", "still_waiting", "route"),
    *("estimated_speeds", *_OUTCOMES, *_OF_A_CASE),
)
_UNMOVED = (
    "Worse readings changed nothing. The policy had no use for them, or it reads the shield's "
    "estimate, which an exact model gets right without them."
)


def _reading_raw(recipe: Recipe, roads: Any) -> Built:
    """A baseline reads the roads' state, which for it then holds what an agent sees."""
    if not isinstance((built := recipe(roads)).policy, ModelBased):
        return built
    view = copy.copy(roads)
    view.state = roads.shown
    return recipe(view)


def _given_raw_readings(recipe: Recipe | Own) -> Recipe | Own:
    return recipe if isinstance(recipe, Own | Stored | Shipped) else partial(_reading_raw, recipe)


@dataclass
class StressTest:
    base: Comparison
    # The user's own arguments, from which an env with their wrappers is made anew.
    env: Any
    keywords: dict[str, Any]

    def __post_init__(self) -> None:
        self._recipes = [[*map(self._as_on_the_model, c.players)] for c in self.base.contenders]
        self._open: dict[Any, Rollout] = {}

    def _as_on_the_model(self, entry: Contender) -> Recipe | Own:
        """Which tuned options a baseline takes depends on the scenario, which the cases change."""
        recipe = entry.source._recipe if isinstance(entry.source, Attached) else entry.recipe
        if not (isinstance(recipe, partial) and recipe.func is build_baseline):
            return entry.recipe
        name, given = recipe.args
        options = options_in_force(name, given, self.base.scenario)[0]
        return partial(build_baseline, name, options | {"tuned": False})

    def run(self, progress: bool, sumo_episodes: int = 0) -> Stress:
        cases, left_out = self._cases(sumo_episodes)
        everyone, scenario = range(len(self._recipes)), self.base.scenario
        players = sum(map(len, self._recipes)) + 1
        steps = scenario.steps * players * sum(len(c.seeds) for _, c in cases.values())
        pooled = any(entry.runs for entry in self.base.contenders)
        with progress_bar(steps, progress, "Stressing") as tick:
            played = {
                name: self._play(*case, everyone, tick, first=name == NOMINAL)
                for name, case in cases.items()
            }
            evens = [self._break_even(played, number, tick) for number in everyone]
        rows = []
        for number, entry in enumerate(self.base.contenders):
            nominal = played[NOMINAL][number][0]
            standing = [said for said in nominal.notes if said["kind"] not in _UNSHOWN]
            standing += left_out
            for name, (change, case) in cases.items():
                run, today = played[name][number]
                row: Row = {"case": name, "policy": entry.label}
                row |= {"runs": len(entry.players)} if pooled else {}
                row |= {"shield": scenario.shield or "none", **ratio_to(run, today)}
                row |= {"episodes": len(case.seeds), **_scores(run, today), **evens[number]}
                own = _own_notes(change, run, today, nominal, entry)
                notes = standing + [said for said in own if said not in standing]
                rows.append(row | {"change": change.text, "notes": notes})
        return Stress._of(rows, scenario, self.base.title)

    def _cases(self, sumo_episodes: int) -> tuple[dict[str, tuple[Change, Comparison]], list[Note]]:
        cases, reasons = {}, dict[str, list[str]]()
        for name, make in (CASES | ({CARS: with_cars} if sumo_episodes else {})).items():
            try:
                if change := make(self.base.scenario):
                    cases[name] = change, self._on(change, sumo_episodes if name == CARS else None)
            except ValueError as error:
                if name == NOMINAL:
                    raise
                reasons.setdefault(str(error).rstrip("."), []).append(name)
        texts = (f"Left out {', '.join(names)}: {why}." for why, names in reasons.items())
        return cases, [note("no_case", text) for text in texts]

    def _on(self, change: Change, episodes: int | None = None) -> Comparison:
        base, keywords, seeds = self.base, change.keywords, self.base.seeds[:episodes]
        scenario, own = base.scenario.override(**keywords), base.own
        check_step(scenario, min(len(seeds), batch_size(scenario)))
        if own is not None and keywords:
            try:
                scenario, own = resolve_env(self.env, self.keywords | keywords)
            except TypeError as error:
                raise TypeError(
                    f"stress must set {', '.join(keywords)}, but env does not take that ({error}). "
                    "Write def make(**keywords), and pass them on to gym.make."
                ) from error
        return replace(base, scenario=scenario, own=own, seeds=seeds)

    def _play(
        self,
        change: Change,
        case: Comparison,
        numbers: Sequence[int],
        tick: Advance,
        first: bool = False,
    ) -> list[tuple[Rollout, Rollout]]:
        """Those policies' episodes, each with those of no control on that true road."""
        entries = [self.base.contenders[n] for n in numbers]
        recipes = [recipe for n in numbers for recipe in self._recipes[n]]
        if first:  # with the notes on their tuning
            recipes = [player.recipe for player in players_of(entries)]
        if "observe_readings" in change.keywords:
            recipes = [*map(_given_raw_readings, recipes)]
        setting = case.seeds, False, case.own, case.threads
        matches = [Match(recipe, case.scenario, *setting) for recipe in recipes]
        road = "" if first or _only_readings(change) else change.text
        if road in self._open:
            tick(len(case.seeds) * case.scenario.steps)
        else:
            self._open[road] = _without_control(case, tick)
        return [(run, self._open[road]) for run in run_contenders(entries, matches, tick)]

    def _break_even(self, played: dict[str, Any], number: int, tick: Advance) -> Row:
        if not DROP_SHARES.keys() <= played.keys():
            return {}
        scenario = self.base.scenario

        def ratio_at(share: float) -> Row:
            change = with_drops(scenario, share)
            return ratio_to(*self._play(change, self._on(change), [number], tick)[0])

        known = {share: ratio_to(*played[name][number]) for name, share in DROP_SHARES.items()}
        return break_even(known, ratio_at, scenario.true_road.drop_ranges.mean(axis=1).max())


def _without_control(case: Comparison, tick: Advance) -> Rollout:
    """Behind a user's wrappers, which may shape the episodes, unless they also act on the road."""
    recipe, bare = contender("open").recipe, case.scenario.override(shield=None)
    if case.own is not None and case.own.offers(None):
        with warnings.catch_warnings(action="ignore"):  # of such wrappers
            (run,) = run_matches([Match(recipe, bare, case.seeds, own=case.own)], tick)
        if not any(said["kind"] in ("wrappers", "own_shield") for said in run.notes):
            return run
    return run_matches([Match(recipe, bare, case.seeds, threads=case.threads)], tick)[0]


def _only_readings(change: Change) -> bool:
    return "sensors" in change.keywords and "plant" not in change.keywords


def _scores(run: Rollout, today: Rollout) -> Row:
    key, own, theirs = main_score(run.scenario), run.summary(), today.summary()
    scores = {name: own[name] for name in ("violating_episodes", "intervention_rate", key)}
    return scores | {f"open_{name}": theirs[name] for name in (key, "violating_episodes")}


def _own_notes(
    change: Change, run: Rollout, today: Rollout, nominal: Rollout, entry: Contender
) -> list[Note]:
    kinds = {said["kind"] for said in (*run.notes, *today.notes)}
    notes = [note(kind, text) for kind, text in _OUTCOMES.items() if kind in kinds]
    notes += [said for said in run.notes if said["kind"] in _OF_A_CASE]
    if len(run.seeds) < len(nominal.seeds):
        notes.append(note("fewer_episodes", f"On only {counted(len(run.seeds), 'episode')}."))
    key = main_score(run.scenario)
    blind = entry.is_open or entry.name in ("constant", "random")
    if _only_readings(change) and not blind and (run.scores[key] == nominal.scores[key]).all():
        notes.append(note("sensors_idle", _UNMOVED))
    return notes


@heeds_progress
def stress(
    policies: Any,
    env: Any = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    sumo: bool = False,
    sumo_episodes: int | None = None,
    plot: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: bool = True,
    threads: int = 1,
    tune: bool = False,
    **keywords: Any,
) -> Stress:
    """Find out whether a gain holds on roads that differ from the model.

    Each policy plays the same episodes on true roads with finer cells, less and more capacity, a
    smaller capacity drop and none, less and more demand, and noisy and late readings. A case that
    does not apply to the road is left out, with a note.

    Args:
        policies: One policy, a list, or a dict from labels to policies, as for `evaluate`.
        env: The road, as for `evaluate`. A function that makes an env must pass its keywords on.
        episodes: How many episodes each policy plays in each case. None is 30, or the nearest
            number that plays each start equally often.
        seed: The first episode's seed, as for `evaluate`.
        sumo: Whether to add a case with SUMO's cars. It needs the `sumo` extra.
        sumo_episodes: How many of the episodes that case plays, each in up to a minute. It
            implies `sumo`. None is 5.
        plot: A png, pdf, svg or jpg file for a picture of the result. None draws nothing.
        report: An html file for the page of `evaluate`, with this test as a section of it.
        progress: Whether to show a progress bar.
        threads: How many cores to use. It changes no score.
        tune: Whether to first tune each baseline on the road as you gave it.
        **keywords: Fields of `Scenario` to override. The shield is on unless `shield=None`.

    Returns:
        A `Stress`, which is a list with one dict for each policy and case, and prints as a table.
        "ratio" is the policy's main score over that of no control, without a shield, on the same
        true road. So below 1 it gains. The first case is "nominal".
    """
    check_page("report", report)
    palette.check_picture("plot", plot)
    if plot is not None:
        check_writable(Path(plot))
    cars = episodes_with_cars(sumo, sumo_episodes)
    base = prepare(policies, env, episodes, seed, keywords, threads=threads, usual=EPISODES)
    if not base.contenders:
        raise ValueError(NO_POLICY)
    base = base.tuned(progress) if checks.flag("tune", tune) else base
    rows = StressTest(base, env, keywords).run(progress, cars)
    if plot is not None:
        rows.plot(plot)
    if report is not None:
        given = {"episodes": episodes, "seed": seed, "tune": tune, "sumo_episodes": cars}
        given = {key: value for key, value in given.items() if value}
        call = spell_call([policies, env], given | keywords | {"report": report}, "stress")
        base.report(report, base.run(progress), call, None, progress, rows)
    return rows


def episodes_with_cars(sumo: bool, episodes: int | None) -> int:
    """A missing SUMO should not cost the run of all other cases."""
    if not checks.flag("sumo", sumo) and episodes is None:
        return 0
    extras.require("sumo")
    return _SUMO_EPISODES if episodes is None else checks.integer("sumo_episodes", episodes, 1)
