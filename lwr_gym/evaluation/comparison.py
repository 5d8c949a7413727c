"""Several policies on the same seeds, with the shield on and off."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from lwr_gym import checks, limits
from lwr_gym.envs.tasks import DEFAULT_ID, make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation.episodes import Episodes, run_episodes
from lwr_gym.policies.loading import is_run_folder, load_policy
from lwr_gym.policies.run_folder import RunFolder
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.parsing import parse_settings

TEST_EPISODES = 100


class Contender(NamedTuple):
    label: str
    source: Any
    options: dict[str, Any]


@dataclass(frozen=True)
class Comparison:
    env: str
    scenario: Scenario
    contenders: list[Contender]
    seeds: range

    def scores(self) -> list[dict[str, Any]]:
        """One row per policy behind the scenario's shield, and one without."""
        return [
            {"policy": label, "shield": shield or "none", **episodes.summary()}
            for shield in dict.fromkeys([self.scenario.shield, None])
            for label, episodes in self._run(self.scenario.override(shield=shield), self.seeds)
        ]

    def first_episodes(self) -> list[tuple[str, Episodes]]:
        """Each policy's recording of the first seed."""
        return list(self._run(self.scenario, self.seeds[:1], record=True))

    def _run(
        self, scenario: Scenario, seeds: range, record: bool = False
    ) -> Iterator[tuple[str, Episodes]]:
        for label, source, options in self.contenders:
            yield label, run_episodes(source, scenario, seeds, options, record)


def prepare(
    policies: Any, env: Any, episodes: int, seed: int, keywords: dict[str, Any]
) -> Comparison:
    contenders = _contenders(policies)
    folders = [RunFolder(c.source) for c in contenders if is_run_folder(c.source)]
    name = str(env or DEFAULT_ID)
    if env is None and folders:
        run = folders[0].read_run()
        name, env = run.env, run.scenario
    scenario = make_scenario(env or DEFAULT_ID, **{"split": "test", **keywords})
    if scenario.shield is None and "shield" not in keywords:
        scenario = scenario.override(shield="predictive")
    first = checks.integer("seed", seed)
    seeds = range(first, first + checks.integer("episodes", episodes, 1, limits.MAX_ROADS))

    # A misspelt last policy should not cost the run of all the others.
    trial = LWRVectorEnv(1, scenario, shield=None)
    for contender in contenders:
        load_policy(contender.source, trial, **contender.options)
    return Comparison(name, scenario, contenders, seeds)


def _contenders(policies: Any) -> list[Contender]:
    if isinstance(policies, Mapping):
        return [_contender(source)._replace(label=label) for label, source in policies.items()]
    if isinstance(policies, str) or not isinstance(policies, Sequence):
        policies = [policies]
    return [_contender(source) for source in policies]


def _contender(source: Any) -> Contender:
    """Options follow a name after a colon: "paper:alpha=2,beta=0.5"."""
    if not isinstance(source, str | os.PathLike):
        return Contender(getattr(source, "__name__", type(source).__name__), source, {})
    label = str(source)
    match = None if is_run_folder(source) else re.fullmatch(r"(.+?):(\w+=.*)", label)
    if match is None:
        return Contender(label, source, {})
    return Contender(label, match[1], parse_settings(re.split(r",(?=\s*\w+=)", match[2])))


def evaluate(
    policies: Any,
    env: Any = None,
    *,
    episodes: int = TEST_EPISODES,
    seed: int = 0,
    **keywords: Any,
) -> list[dict[str, Any]]:
    """Score policies on the seeds `seed`, `seed` + 1, …, with the shield on and off.

    `policies` lists anything that `load_policy` takes, or maps labels to such. `env` is an env id,
    a scenario file or a `Scenario`; the default is the first run folder's scenario, or else Ramp.
    `keywords` override it. The shield is the scenario's, or else the predictive one.

    Returns one dict per policy and shield, with the keys of `lwr-gym evaluate --json`.
    """
    return prepare(policies, env, episodes, seed, keywords).scores()
