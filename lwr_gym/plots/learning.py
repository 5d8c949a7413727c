"""The learning curve."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lwr_gym import palette
from lwr_gym.policies.run_folder import Run
from lwr_gym.scenario.labels import label


def plot_learning_curve(
    rounds: Sequence[Mapping[str, Any]],
    baselines: Mapping[str, Mapping[str, float]],
    run: Run,
    path: Path,
) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    steps = [past["step"] for past in rounds]
    scores = [past["validation"]["integral_V"] for past in rounds]
    axes.plot(steps, scores, "o-", markersize=3, color=palette.BLUE, label=run.algo.upper())
    styles = zip(palette.LINES[1:], ("--", ":", "-."), strict=False)
    for (name, baseline), (colour, dashes) in zip(baselines.items(), styles, strict=True):
        axes.axhline(baseline["integral_V"], color=colour, linestyle=dashes, label=name)
    axes.set(
        xlabel="training steps",
        ylabel=palette.plain(label(run.scenario, "validation ∫V dt", "integral")),
        title=palette.plain(f"{run.env}, shield: {run.scenario.shield or 'none'}"),
        xlim=(0, None),
        ylim=(0, 1.08 * max(*scores, *(line["integral_V"] for line in baselines.values())) or 1),
    )
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(loc="outside right upper")
    palette.save(figure, path, dpi=90)
