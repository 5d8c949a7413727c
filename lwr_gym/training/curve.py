"""What learning curves show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lwr_gym.arrays import Integers
from lwr_gym.evaluation.scoring.scores import SCORES, main_score
from lwr_gym.evaluation.scoring.statistics import estimate
from lwr_gym.pictures.learning import Bands, bands_figure, learning_figure
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.units import label
from lwr_gym.stored.run_folder import Run


def learning_curve(run: Run, rounds: Sequence[Any], baselines: Mapping[str, Any]) -> Any:
    """The figure. `baselines` has the validation scores of each."""
    steps, key = [past["step"] for past in rounds], main_score(run.scenario)
    scores = {run.algo.upper(): [past["validation"][key] for past in rounds]}
    counts = _violations(rounds)
    where = "training" if run.trains_shielded or not run.scenario.shield else "training, no shield"
    unsafe = {
        f"{where}:\n{sum(counts):,} steps in all": counts / np.diff([0, *steps]),
        "validation": [past["validation"]["violating_steps"] for past in rounds],
    }
    if "cost_limit" in run.hyperparameters:
        unsafe["cost limit"] = run.hyperparameters["cost_limit"] / run.scenario.steps
    title = f"{run.env}, shield: {run.scenario.shield or 'none'}"
    return learning_figure(
        title, _axis(run.scenario), steps, scores | _levels(baselines, key), unsafe
    )


def pooled_curves(
    run: Run, methods: Mapping[str, Sequence[Sequence[Any]]], baselines: Mapping[str, Any]
) -> Any:
    """The same for several methods, each with the rounds of each of its runs."""
    key = main_score(run.scenario)
    bands = {name: _bands(runs, key) for name, runs in methods.items()}
    title = f"{run.env}: means of the runs, with 95% intervals\n"
    title += f"The baselines' shield: {run.scenario.shield or 'none'}"
    return bands_figure(title, _axis(run.scenario), bands, _levels(baselines, key))


def _bands(runs: Sequence[Sequence[Any]], key: str) -> Bands:
    """At the steps of the shortest run. Those of another release's settings may lie between."""
    steps = [past["step"] for past in min(runs, key=lambda rounds: rounds[-1]["step"])]
    scores, unsafe = [], []
    for rounds in runs:
        own = [past["step"] for past in rounds]
        scores.append(np.interp(steps, own, [past["validation"][key] for past in rounds]))
        unsafe.append(np.interp(steps, own, _violations(rounds) / np.diff([0, *own])))
    bands = (
        np.array([estimate(values[:, None]) for values in np.transpose(table)], dtype=np.float64)
        for table in (scores, unsafe)
    )
    return Bands(steps, *bands)


def _violations(rounds: Sequence[Any]) -> Integers:
    return np.array([past["training"]["violations"] for past in rounds])


def _levels(baselines: Mapping[str, Any], key: str) -> dict[str, float]:
    return {
        n + ", unsafe" * (own["violating_episodes"] > 0): own[key] for n, own in baselines.items()
    }


def _axis(scenario: Scenario) -> str:
    score = SCORES[main_score(scenario)]
    return label(scenario, f"validation {score.heading}".replace("\n", " "), str(score.quantity))
