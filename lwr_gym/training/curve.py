"""What a run's learning curve shows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lwr_gym.evaluation.scoring.scores import SCORES, main_score
from lwr_gym.pictures.learning import learning_figure
from lwr_gym.scenario.units import label
from lwr_gym.stored.run_folder import Run


def learning_curve(run: Run, rounds: Sequence[Any], baselines: Mapping[str, Any]) -> Any:
    """The figure. `baselines` has the validation scores of each."""
    steps, key = [past["step"] for past in rounds], main_score(run.scenario)
    scores = {run.algo.upper(): [past["validation"][key] for past in rounds]}
    for name, own in baselines.items():
        scores[name + ", unsafe" * (own["violating_episodes"] > 0)] = own[key]
    counts = [past["training"]["violations"] for past in rounds]
    where = "training" if run.trains_shielded or not run.scenario.shield else "training, no shield"
    unsafe = {
        f"{where}:\n{sum(counts):,} steps in all": counts / np.diff([0, *steps]),
        "validation": [past["validation"]["violating_steps"] for past in rounds],
    }
    if "cost_limit" in run.hyperparameters:
        unsafe["cost limit"] = run.hyperparameters["cost_limit"] / run.scenario.steps
    name, quantity = f"validation {SCORES[key].heading}".replace("\n", " "), SCORES[key].quantity
    score = label(run.scenario, name, quantity) if quantity else name
    title = f"{run.env}, shield: {run.scenario.shield or 'none'}"
    return learning_figure(title, score, steps, scores, unsafe)
