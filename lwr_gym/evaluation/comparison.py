"""Several policies on the same seeds, with the shield on and off."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

from lwr_gym import checks, limits
from lwr_gym.compiling import heeds_progress
from lwr_gym.envs.tasks import DEFAULT_ID
from lwr_gym.evaluation.episodes import Rollout
from lwr_gym.evaluation.playing.match import Match
from lwr_gym.evaluation.playing.progress import progress_bar
from lwr_gym.evaluation.pooling import run_contenders
from lwr_gym.evaluation.reports.evaluation import Evaluation
from lwr_gym.evaluation.reports.page import check_page, page, spell_call
from lwr_gym.evaluation.reports.page.study import Study, cases_of, lead_score
from lwr_gym.evaluation.reports.rows import Results, Row, summary_rows
from lwr_gym.evaluation.resolving.contenders import (
    Contender,
    contender,
    contenders_of,
    players_of,
    single,
    with_rival,
)
from lwr_gym.evaluation.resolving.envs import OwnEnv, resolve_env
from lwr_gym.evaluation.scoring.notes import shielded_open_notes
from lwr_gym.evaluation.tuning import TUNABLE, TUNING_EPISODES, search_options
from lwr_gym.files import check_writable, write_output
from lwr_gym.notes import Note, warn
from lwr_gym.pictures import palette
from lwr_gym.pictures.routes import Route
from lwr_gym.policies.loading.agents import Stored
from lwr_gym.policies.loading.resolve import is_run_folder
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import even_count, even_seeds
from lwr_gym.threads import check_threads

TEST_EPISODES = 100
NO_POLICY = "policies is empty, so nothing of yours is scored. Give at least one, such as 'open'."


@dataclass(frozen=True)
class Comparison:
    env: str
    scenario: Scenario
    own: OwnEnv | None
    contenders: list[Contender]
    seeds: Sequence[int]
    against: str | None
    threads: int

    @property
    def title(self) -> str:
        return title_of(self.env, self.scenario, self.seeds[0], len(self.seeds))

    def matches(self, scenario: Scenario, record: bool = False) -> list[Match]:
        setting = scenario, self.seeds, record, self.own, self.threads
        return [Match(entry.recipe, *setting) for entry in players_of(self.contenders)]

    def run(self, progress: bool, unshielded: bool = True, record: bool = False) -> Results:
        """Each policy behind the scenario's shield, and then each without."""
        entries, matches = self.contenders, self.matches(self.scenario, record)
        if unshielded and self._can_drop_shield:
            entries = entries * 2
            matches += self.matches(self.scenario.override(shield=None), record)
        with progress_bar(len(matches) * len(self.seeds) * self.scenario.steps, progress) as tick:
            runs = run_contenders(entries, matches, tick)
        results, count = [], len(self.contenders)
        for index, (entry, run) in enumerate(zip(entries, runs, strict=True)):
            notes = list(run.notes)
            if entry.is_open:
                today = runs[index + count].summary() if index + count < len(runs) else None
                notes += shielded_open_notes(run.scenario, run.summary(), today)
            results.append((entry.label, replace(run, notes=notes)))
        return results

    def rows(self, results: Results) -> Evaluation:
        opened = any(c.is_open and c.label == self.against for c in self.contenders)
        rows = summary_rows(results, self.against, to_unshielded=opened)
        return Evaluation._of(rows, self.scenario, self.title)

    def tuned(self, progress: bool) -> "Comparison":
        """With each baseline tuned on the scenario's training part."""
        bare = self.warn_of_bare_tuning()

        def tune_one(entry: Contender) -> Contender:
            if entry.name not in TUNABLE:
                return entry
            options, said = search_options(entry, self.scenario, TUNING_EPISODES, tick)
            return replace(entry, options=options | {"tuned": False}, notes=[said, *bare])

        with progress_bar(None, progress, "Tuning") as tick:
            return replace(self, contenders=[c.with_each(tune_one) for c in self.contenders])

    def warn_of_bare_tuning(self) -> list[Note]:
        text = "Tuning plays without your env's wrappers, so other options may suit them better."
        return [] if self.own is None or self.own.plain else [warn("tuned_bare", text)]

    def first_episodes(self, progress: bool = False) -> Results:
        """Each policy's recording of the first seed. Of several runs, it is the first one's."""
        first = replace(self, seeds=self.seeds[:1], contenders=[c.shown for c in self.contenders])
        return first.run(progress, unshielded=False, record=True)

    def plot(
        self, path: str | os.PathLike[str], progress: bool, speed: bool, links: Sequence[str] | None
    ) -> None:
        """The policy "open" is shown without the shield too."""
        from lwr_gym.pictures.episodes import PANELS, WITH_SPEED, comparison_figure

        recordings = self.first_episodes(progress)
        if self._can_drop_shield:
            opened = [entry for entry in self.contenders if entry.is_open][:1]
            today = replace(self, scenario=self.scenario.override(shield=None), contenders=opened)
            recordings = today.first_episodes(progress) + recordings
        panels = WITH_SPEED if speed else PANELS
        palette.save(comparison_figure(recordings, panels, links), Path(path))

    def report(
        self,
        path: str | os.PathLike[str],
        results: Results,
        command: str,
        links: Sequence[str] | None,
        progress: bool,
        stress: Sequence[Row] = (),
    ) -> None:
        """Plays what the page needs besides `results`: no control, and one episode to draw."""
        played = [(entry, run) for entry, (_, run) in zip(cycle(self.contenders), results)]
        if not any(entry.is_open for entry in self.contenders):
            shield = None if self._can_drop_shield else self.scenario.shield
            played.append((today := contender("open"), self._alone(today, shield, progress)))
        cases = cases_of(played)
        worst = int(cases[0].run.scores[lead_score(self.scenario)].argmax())
        one = replace(self, seeds=self.seeds[worst : worst + 1])
        recordings = [
            one._alone(c.contender.shown, c.run.scenario.shield, progress, True) for c in cases
        ]
        study = Study(self.env, self.scenario, cases, worst, recordings, links, command, stress)
        write_output(Path(path), page(study).encode())

    def _alone(
        self, entry: Contender, shield: str | None, progress: bool, record: bool = False
    ) -> Rollout:
        own = replace(self, scenario=self.scenario.override(shield=shield), contenders=[entry])
        return own.run(progress, unshielded=False, record=record)[0][1]

    @property
    def _can_drop_shield(self) -> bool:
        return bool(self.scenario.shield) and (self.own is None or self.own.offers(None))


def title_of(env: str, scenario: Scenario, first: int, count: int) -> str:
    if count == 1:
        return f"{env}, seed {first}"
    if len(scenario.split_starts) > 1:
        return f"{env}, {count:,} episodes from seed {first}"
    return f"{env}, seeds {first} to {first + count - 1}"


def _check_plot(plot: str | os.PathLike[str] | None, speed: bool, links: Any) -> None:
    palette.check_picture("plot", plot)
    if plot is not None:
        check_writable(Path(plot))
    asked = {"plot_speed": checks.flag("plot_speed", speed), "plot_links": links is not None}
    for name in asked:
        if asked[name] and plot is None:
            raise ValueError(f"{name} adds to a picture. Name its file with plot='first.png'.")


def prepare(
    policies: Any,
    env: Any,
    episodes: int | None,
    seed: int,
    keywords: dict[str, Any],
    against: Any = None,
    threads: int = 1,
    robust: bool = False,
    usual: int = TEST_EPISODES,
) -> Comparison:
    contenders = contenders_of(policies)
    if against is not None:
        contenders, against = with_rival(contenders, against)
    folders = [c.recipe for c in players_of(contenders) if is_run_folder(c.source)]
    name = "Your scenario" if isinstance(env, Scenario) else str(env or DEFAULT_ID)
    name = "Your env" if callable(env) else name
    if env is None and folders and isinstance(folders[0], Stored):
        name, env = folders[0].run.env, folders[0].run.scenario
    scenario, own = resolve_env(env or DEFAULT_ID, keywords, robust)
    if check_threads(threads) > 1 and own is not None:
        raise ValueError(
            "threads cannot share out an env with wrappers of your own, which runs one episode at "
            "a time. Leave out threads."
        )
    seeds = seeds_for(scenario, seed, episodes, usual)
    comparison = Comparison(name, scenario, own, contenders, seeds, against, threads)
    for match in comparison.matches(scenario):
        match.trial()  # a misspelt last policy should not cost the run of all the others
    return comparison


def seeds_for(
    scenario: Scenario, seed: int, episodes: int | None, usual: int = TEST_EPISODES
) -> Sequence[int]:
    """From a user's arguments. Without `episodes`, there are about the `usual` number."""
    first = checks.integer("seed", seed)
    count = even_count(scenario, usual) if episodes is None else episodes
    return even_seeds(scenario, first, checks.integer("episodes", count, 1, limits.MAX_ROADS))


@heeds_progress
def evaluate(
    policies: Any,
    env: Any = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    against: Any = None,
    plot: str | os.PathLike[str] | None = None,
    plot_speed: bool = False,
    plot_links: Sequence[str] | None = None,
    progress: bool = True,
    threads: int = 1,
    tune: bool = False,
    report: str | os.PathLike[str] | None = None,
    **keywords: Any,
) -> Evaluation:
    """Compare policies on the same episodes, each with the shield and without it.

    Args:
        policies: One policy, a list, or a dict from labels to policies. Each is anything that
            `load_policy` takes. Options follow a name after a colon: "paper:alpha=2,beta=1". In
            `{"mine": [first, second, third]}`, the list is one method trained with several seeds,
            and so is a pattern of run folders such as `"runs/ppo-*"`. It gets one row, whose
            intervals resample the runs as well as the episodes.
        env: An env id, a scenario file, a `Scenario`, or a function that makes a wrapped env. None
            takes the first run folder's scenario, or else "LWR/Ramp-v0". A road with held-out
            starts is scored on those.
        episodes: How many episodes each policy plays. None is 100, or on a road with several
            starts, such as recorded days, the nearest number that plays each equally often.
        seed: The first episode's seed. The others count up from it, and pass over those that
            would repeat a start before all have had their turn.
        against: A label or a policy to compare with. Each row gets the ratio of its main score to
            that one's, paired by episode. None adds no ratio.
        plot: A png, pdf, svg or jpg file for a picture of each policy's first episode. None draws
            nothing.
        plot_speed: Whether that picture also shows the speed over space and time.
        plot_links: On a network, the names of links that its space axis passes through, in order.
            None takes the longest route.
        progress: Whether to show a progress bar.
        threads: How many cores to use. It changes no score but the time per decision.
        tune: Whether to first tune each baseline on training episodes, as `lwr_gym.tune` does.
        report: An html file for the whole study as one page, which compares each policy with no
            control. `plot_links` also picks its route. None writes none.
        **keywords: Fields of `Scenario` to override. The shield is the scenario's, or else its
            `default_shield`; `shield=None` leaves only the rows without one.

    Returns:
        An `Evaluation`, which is a list with one dict for each policy and shield, and prints as a
        table. The keys are those of `lwr-gym evaluate --json`. The main score is "integral_V", or
        "time_cost" where the objective is the time spent; lower is better. Read each row's "notes"
        before you quote it.
    """
    check_page("report", report)
    _check_plot(plot, plot_speed, plot_links if report is None else None)
    comparison = prepare(policies, env, episodes, seed, keywords, against, threads)
    Route(comparison.scenario, plot_links)  # a misspelt link should not cost the run
    if isinstance(policies, Sequence | Mapping) and not policies:
        if plot is not None and against is None:
            raise ValueError(NO_POLICY)
        warn("no_policy", NO_POLICY, stacklevel=3)  # earlier releases took it too
    if checks.flag("tune", tune):
        comparison = comparison.tuned(progress)
    results = comparison.run(progress)
    if plot is not None:
        comparison.plot(plot, progress, plot_speed, plot_links)
    if report is not None:
        given = {"episodes": episodes, "seed": seed, "against": against, "tune": tune}
        given = {key: value for key, value in (given | {"plot_links": plot_links}).items() if value}
        call = spell_call([policies, env], given | keywords | {"report": report})
        comparison.report(report, results, call, plot_links, progress)
    return comparison.rows(results)


@heeds_progress
def rollout(
    policy: Any,
    env: Any = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    record: bool = False,
    plot: str | os.PathLike[str] | None = None,
    plot_speed: bool = False,
    plot_links: Sequence[str] | None = None,
    progress: bool = True,
    threads: int = 1,
    **keywords: Any,
) -> Rollout:
    """Play one policy, and get its scores episode by episode, or every step if you record them.

    These are the episodes behind the policy's first row in `evaluate`.

    Args:
        policy: Anything that `load_policy` takes. Options follow a name after a colon.
        env: An env id, a scenario file, a `Scenario`, or a function that makes a wrapped env. None
            takes a run folder's scenario, or else "LWR/Ramp-v0".
        episodes: How many episodes to play. None is about 100, as for `evaluate`.
        seed: The first episode's seed, as for `evaluate`.
        record: Whether to keep every step in the result's `traces`, which its `plot` needs.
        plot: A png, pdf, svg or jpg file for a picture of the first episode. None draws nothing.
        plot_speed: Whether that picture also shows the speed over space and time.
        plot_links: On a network, the names of links that its space axis passes through, in order.
            None takes the longest route.
        progress: Whether to show a progress bar.
        threads: How many cores to use. It changes no score but the time per decision.
        **keywords: Fields of `Scenario` to override. The shield is on unless `shield=None`.

    Returns:
        A `Rollout`.
    """
    _check_plot(plot, plot_speed, plot_links)
    comparison = prepare(
        [single(policy, "rollout")], env, episodes, seed, keywords, threads=threads
    )
    Route(comparison.scenario, plot_links)
    ((_, run),) = comparison.run(progress, unshielded=False, record=checks.flag("record", record))
    if plot is not None:
        comparison.plot(plot, progress, plot_speed, plot_links)
    return run


@heeds_progress
def tune(
    policy: str,
    env: Any = None,
    *,
    episodes: int = TUNING_EPISODES,
    progress: bool = True,
    robust: bool = False,
    **keywords: Any,
) -> dict[str, Any]:
    """Search for the options that give a baseline its best main score on a road.

    The search plays training episodes only, with no test seed and no held-out start.

    Args:
        policy: "constant", "paper", "alinea", "hero", "mtfc", "alinea+mtfc" or "mpc". Options after
            a colon stay fixed: "alinea:kp=0".
        env: As for `evaluate`, but the search plays without your wrappers. None is "LWR/Ramp-v0".
        episodes: How many episodes to score the candidates on.
        progress: Whether to show a progress bar.
        robust: Whether to tune on roads that differ from the model, as `train` does with it.
        **keywords: Fields of `Scenario` to override. The shield is on unless `shield=None`.

    Returns:
        The options, as keywords for `load_policy`.
    """
    entry = contender(single(policy, "tune"))
    checks.choice("the policy to tune", entry.source, TUNABLE)
    comparison = prepare([policy], env, episodes, 0, keywords, robust=checks.flag("robust", robust))
    comparison.warn_of_bare_tuning()
    with progress_bar(None, progress, "Tuning") as tick:
        return search_options(entry, comparison.scenario, episodes, tick)[0]
