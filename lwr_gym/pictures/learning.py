"""The learning curve."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from lwr_gym.evaluation.scores import SCORES, main_score
from lwr_gym.files import write_atomically
from lwr_gym.pictures import palette
from lwr_gym.scenario.units import label
from lwr_gym.stored.run_folder import Run


def plot_learning_curve(
    rounds: Sequence[Mapping[str, Any]],
    baselines: Mapping[str, Mapping[str, float]],
    run: Run,
    path: Path,
) -> None:
    palette.save(learning_figure(rounds, baselines, run), path, dpi=90, write=write_atomically)


def learning_figure(
    rounds: Sequence[Mapping[str, Any]], baselines: Mapping[str, Mapping[str, float]], run: Run
) -> Figure:
    figure = Figure(figsize=(7.6, 5.0), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    steps, key = [past["step"] for past in rounds], main_score(run.scenario)
    scores = [past["validation"][key] for past in rounds]
    above.plot(steps, scores, "o-", markersize=3, color=palette.BLUE, label=run.algo.upper())
    styles = zip(palette.LINES[1:], ("--", ":", "-."), strict=False)
    for (name, baseline), (colour, dashes) in zip(baselines.items(), styles, strict=False):
        entry = name + ", unsafe" * (baseline["violating_episodes"] > 0)
        above.axhline(baseline[key], color=colour, linestyle=dashes, label=entry)
    name, quantity = f"validation {SCORES[key].heading}".replace("\n", " "), SCORES[key].quantity
    above.set(
        ylabel=palette.plain(label(run.scenario, name, quantity) if quantity else name),
        title=palette.plain(f"{run.env}, shield: {run.scenario.shield or 'none'}"),
        xlim=(0, None),
        ylim=(0, 1.08 * max([*scores, *(line[key] for line in baselines.values())]) or 1),
    )

    counts = [past["training"]["violations"] for past in rounds]
    training = counts / np.diff([0, *steps])
    validation = [past["validation"]["violating_steps"] for past in rounds]
    where = "training" if run.trains_shielded or not run.scenario.shield else "training, no shield"
    tally = f"{where}:\n{sum(counts):,} steps in all"
    below.plot(steps, training, "s-", markersize=3, color=palette.GREY, label=tally)
    below.plot(steps, validation, "o-", markersize=2, color=palette.BLUE, label="validation")
    limit = run.hyperparameters.get("cost_limit", 0.0) / run.scenario.steps
    if "cost_limit" in run.hyperparameters:
        below.axhline(limit, color=palette.VERMILION, linestyle="--", label="cost limit")
    top = 1.1 * max(*training, *validation, limit) or 0.01
    below.set(xlabel="training steps", ylabel="steps with B < 0", ylim=(-0.06 * top, top))
    below.xaxis.set_major_formatter(EngFormatter(sep=""))
    below.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (above, below):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
