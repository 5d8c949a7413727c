"""Several policies on the same seeds, with the shield on and off."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from lwr_gym import checks, limits
from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.envs import OwnEnv, resolve
from lwr_gym.evaluation.episodes import Rollout, run_episodes
from lwr_gym.evaluation.progress import progress_bar
from lwr_gym.evaluation.scores import SCORES, main_score
from lwr_gym.evaluation.sharing import Match, run_shared
from lwr_gym.evaluation.statistics import estimate
from lwr_gym.evaluation.tuning import TUNABLE, TUNING_EPISODES, search_options
from lwr_gym.pictures import palette
from lwr_gym.policies.attached import Attached
from lwr_gym.policies.custom import Model
from lwr_gym.policies.loading import attach, check_not_pickled, is_run_folder
from lwr_gym.policies.notes import Note
from lwr_gym.scenario import Scenario
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.stored.settings import parse_settings
from lwr_gym.threads import check_threads

TEST_EPISODES = 100
Row = dict[str, Any]
Results = list[tuple[str, Rollout]]  # with each policy's label


class Contender(NamedTuple):
    label: str
    source: Any
    options: dict[str, Any]
    notes: Sequence[Note] = ()

    @property
    def tunable(self) -> bool:
        named = isinstance(self.source, str) and not is_run_folder(self.source)
        return named and self.source in TUNABLE


@dataclass(frozen=True)
class Comparison:
    env: str
    scenario: Scenario
    own: OwnEnv | None
    contenders: list[Contender]
    seeds: range
    against: str | None
    threads: int

    def run(self, progress: bool, unshielded: bool = True, record: bool = False) -> Results:
        """Each policy behind the scenario's shield, and then each without."""
        shields = [self.scenario.shield]
        if unshielded and shields[0] and (self.own is None or self.own.offers(None)):
            shields.append(None)
        scenarios = [self.scenario.override(shield=shield) for shield in shields]
        matches = [Match(c.source, c.options, s) for s in scenarios for c in self.contenders]
        total = len(shields) * len(self.contenders) * len(self.seeds) * self.scenario.steps
        with progress_bar(total, checks.flag("progress", progress)) as tick:
            if self.threads > 1:
                runs = run_shared(matches, self.seeds, record, tick, self.threads)
            else:
                runs = [
                    run_episodes(source, scenario, self.seeds, options, record, self.own, tick)
                    for source, options, scenario in matches
                ]
        return [
            (entry.label, replace(run, notes=[*run.notes, *entry.notes]))
            for entry, run in zip(self.contenders * len(shields), runs, strict=True)
        ]

    def tuned(self, progress: bool) -> "Comparison":
        """With each baseline tuned on the scenario's training part."""
        contenders = list(self.contenders)
        with progress_bar(None, checks.flag("progress", progress), "Tuning") as tick:
            for index, entry in enumerate(contenders):
                if entry.tunable:
                    found = search_options(entry.source, self.scenario, entry.options, tick=tick)
                    options = found.options | {"tuned": False}
                    contenders[index] = entry._replace(options=options, notes=[found.note])
        return replace(self, contenders=contenders)

    def rows(self, results: Results) -> list[Row]:
        rivals = {run.scenario.shield: run for label, run in results if label == self.against}
        rows = []
        for label, run in results:
            row = {"policy": label, "shield": run.scenario.shield or "none", **run.summary()}
            for key, values in run.scores.items():
                if SCORES[key].interval:
                    _, row[f"{key}_low"], row[f"{key}_high"] = estimate(values, groups=run.groups)
            if rivals:
                row |= {"against": self.against, **_ratio(run, rivals[run.scenario.shield])}
            rows.append(row | {"notes": run.notes})
        return rows

    def first_episodes(self, progress: bool = False) -> Results:
        """Each policy's recording of the first seed."""
        return replace(self, seeds=self.seeds[:1]).run(progress, unshielded=False, record=True)

    def plot(self, path: str | os.PathLike[str], progress: bool) -> None:
        from lwr_gym.pictures.episodes import comparison_figure

        palette.save(comparison_figure(self.first_episodes(progress)), Path(path))


def _ratio(run: Rollout, rival: Rollout) -> Row:
    key = main_score(run.scenario)
    values, reference = run.scores[key], rival.scores[key]
    ratio = estimate(values, reference, run.groups) if reference.any() else (None,) * 3
    return dict(zip(("ratio", "ratio_low", "ratio_high"), ratio, strict=True))


def prepare(
    policies: Any,
    env: Any,
    episodes: int,
    seed: int,
    keywords: dict[str, Any],
    against: Any = None,
    threads: int = 1,
) -> Comparison:
    contenders = _contenders(policies)
    if against is not None:
        contenders, against = _with_rival(contenders, against)
    for contender in contenders:
        check_not_pickled(contender.source)
    folders = [RunFolder(c.source) for c in contenders if is_run_folder(c.source)]
    name = str(env or DEFAULT_ID)
    if env is None and folders:
        run = folders[0].read_run()
        name, env = run.env, run.scenario
    scenario, own = resolve(env or DEFAULT_ID, keywords)
    if check_threads(threads) > 1 and own is not None:
        raise ValueError(
            "threads cannot share out an env with wrappers of your own, which runs one episode at "
            "a time. Leave out threads."
        )
    first = checks.integer("seed", seed)
    seeds = range(first, first + checks.integer("episodes", episodes, 1, limits.MAX_ROADS))

    # A misspelt last policy should not cost the run of all the others.
    for _, source, options, _ in contenders:
        with (
            own.open(scenario.shield, source)
            if own
            else closing(LWRVectorEnv(1, scenario, shield=None))
        ) as trial:
            attach(source, trial, options)
    return Comparison(name, scenario, own, contenders, seeds, against, threads)


def _contenders(policies: Any) -> list[Contender]:
    if isinstance(policies, Mapping):
        return [_contender(source)._replace(label=label) for label, source in policies.items()]
    if isinstance(policies, str) or not isinstance(policies, Sequence):
        policies = [policies]
    return [_contender(source) for source in policies]


def _contender(source: Any) -> Contender:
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


def _with_rival(contenders: list[Contender], against: Any) -> tuple[list[Contender], str]:
    """The policy to compare with joins the others, unless it is one of them."""
    rival = _contender(against)
    named = isinstance(against, str | os.PathLike)
    listed = [c for c in contenders if named and c.label == rival.label]
    listed = listed or [c for c in contenders if c.source is against and not c.options]
    label = listed[0].label if listed else rival.label
    contenders = contenders if listed else [*contenders, rival]
    if sum(contender.label == label for contender in contenders) > 1:
        raise ValueError(
            f"against: several policies are called {label!r}. List each once, or give them labels "
            "in a dict."
        )
    return contenders, label


def evaluate(
    policies: Any,
    env: Any = None,
    *,
    episodes: int = TEST_EPISODES,
    seed: int = 0,
    against: Any = None,
    plot: str | os.PathLike[str] | None = None,
    progress: bool = True,
    threads: int = 1,
    tune: bool = False,
    **keywords: Any,
) -> list[Row]:
    """Score policies on the seeds `seed`, `seed` + 1, …, with the shield on and off.

    `policies` lists anything that `load_policy` takes, or maps labels to such. `env` is an env id,
    a scenario file, a `Scenario`, or a function that makes a wrapped env; the default is the first
    run folder's scenario, or else Ramp. `keywords` override it. The shield is the scenario's, or
    else the predictive one.

    `against` is a label or a policy, to which each row gets its paired ratio. `plot` is a picture
    file for the first episode. `threads` is the number of cores to use, which changes no score.
    `tune` first tunes each baseline on the scenario's training part, as `lwr_gym.tune` does.

    Returns one dict per policy and shield, with the keys of `lwr-gym evaluate --json`. Read each
    row's "notes" before you quote it.
    """
    palette.check_picture("plot", plot)
    comparison = prepare(policies, env, episodes, seed, keywords, against, threads)
    if checks.flag("tune", tune):
        comparison = comparison.tuned(progress)
    rows = comparison.rows(comparison.run(progress))
    if plot is not None:
        comparison.plot(plot, progress)
    return rows


def rollout(
    policy: Any,
    env: Any = None,
    *,
    episodes: int = TEST_EPISODES,
    seed: int = 0,
    record: bool = False,
    progress: bool = True,
    threads: int = 1,
    **keywords: Any,
) -> Rollout:
    """The episodes behind a policy's first row in `evaluate`, which explains the arguments.

    So the shield is on unless `shield=None`. The result's `scores` maps each score to an array
    over episodes. With `record`, its `traces` maps "observation", the "action" that answered it,
    "density" and the keys of `info` to arrays by episode and step.
    """
    comparison = prepare([policy], env, episodes, seed, keywords, threads=threads)
    return comparison.run(progress, unshielded=False, record=checks.flag("record", record))[0][1]


def tune(
    policy: str,
    env: Any = None,
    *,
    episodes: int = TUNING_EPISODES,
    progress: bool = True,
    **keywords: Any,
) -> dict[str, Any]:
    """The options that give a baseline its best main score, for `load_policy`.

    `policy` is "constant", "paper", "alinea", "hero" or "mpc". Options after a colon stay fixed.
    The search uses `episodes` of the training part, with no test seed and no held-out start. `env`
    and `keywords` are as in `evaluate`, so the shield is on unless `shield=None`.
    """
    checks.choice("the policy to tune", _contender(policy).source, TUNABLE)
    comparison = prepare([policy], env, episodes, 0, keywords)
    _, name, given, _ = comparison.contenders[0]
    with progress_bar(None, checks.flag("progress", progress), "Tuning") as tick:
        return search_options(name, comparison.scenario, given, episodes, tick).options
