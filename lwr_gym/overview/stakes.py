"""What a road costs without control, and how much of that control could save."""

import math
from collections.abc import Iterator, Sequence

from lwr_gym.evaluation.bound import affordable_episodes, lower_bound
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.evaluation.scoring.scores import figure, main_score, score_units
from lwr_gym.overview import PLAYED_EPISODES
from lwr_gym.scenario import Scenario
from lwr_gym.text import episodes_of, paragraph, table

_LITTLE, _UNTYPICAL = 0.02, 0.1


def describe_stakes(scenario: Scenario, seeds: Sequence[int], more: Sequence[int]) -> Iterator[str]:
    """The road without a shield is quick, and plays the `more` seeds too."""
    key, steered = main_score(scenario), scenario.objective == "V"
    shielded = scenario.override(shield=scenario.shield or scenario.default_shield)
    shield = "the shield" if shielded.shield == "predictive" else f"the {shielded.shield} shield"
    plays = {"open, no shield": ("open", scenario.override(shield=None))}
    plays[f"open, behind {shield}"] = "open", shielded
    if steered:
        plays[f"a constant u*, behind {shield}"] = "constant", shielded
    rows, costs, remarks = [], [], []
    for name, (policy, road) in plays.items():
        scores = run_episodes(policy, road, seeds).scores
        costs.append(scores[key].mean())
        acts = f"{scores['intervention_rate'].mean():.0%} of steps" if road.shield else ""
        unsafe = f"{scores['violating_episodes'].sum():.0f} of {len(seeds):,}"
        rows.append([name, figure(costs[-1]), unsafe, acts])

    if not (obstacle := _obstacle(scenario, len(seeds))):
        least = lower_bound(scenario, episodes=len(seeds), seed=seeds[0], progress=False).mean()
        rows.append(["lower bound", figure(least), "", ""])
        remarks.append(_gain(costs[0], costs[1], least))
    remarks.append(obstacle)
    if len(more) > len(seeds):
        scores = run_episodes("open", scenario.override(shield=None), more).scores
        mean, unsafe = scores[key].mean(), f"{scores['violating_episodes'].sum():,.0f}"
        remarks.append(
            f"In {episodes_of(more)}, open without a shield has a mean of {figure(mean)},"
        )
        remarks.append(f"and {unsafe} unsafe.")
        if abs(mean - costs[0]) > _UNTYPICAL * mean:
            remarks.insert(0, "These episodes are not typical: raise --episodes.")
    unit = score_units(scenario).get(key)
    name = ("∫V dt" if steered else "Time cost") + f" ({unit})" * bool(unit)
    yield from paragraph(f"{name} in {episodes_of(seeds)}. Open means no control.")
    yield from table([["", "mean", "unsafe", "shield acts"], *rows])
    yield from paragraph(" ".join(filter(None, remarks)))


def _obstacle(scenario: Scenario, episodes: int) -> str:
    """Why there is no lower bound."""
    if scenario.objective == "V":
        return "There is no lower bound on V. To see what control gains, evaluate mpc."
    if scenario.uncertainty or scenario.scheme != "godunov":
        cause = "with uncertainty" if scenario.uncertainty else f"for scheme={scenario.scheme!r}"
        return f"There is no lower bound {cause}. To see what control gains, evaluate mpc."
    # Whoever asks for more episodes will wait.
    if affordable_episodes(scenario) < min(episodes, PLAYED_EPISODES):
        return (
            "The lower bound would take long on this road, and is left out. lwr_gym.lower_bound "
            "computes it, up to its limit of size."
        )
    return ""


def _gain(today: float, shielded: float, least: float) -> str:
    if not today:
        return "The road is empty, so there is nothing to gain."
    gain, change = max(1 - least / today, 0.0), shielded / today - 1
    text = f"Against open without a shield, no policy saves more than {_percent(gain)}"
    text += ", so there is little to gain." if gain < _LITTLE else "; the best may save far less."
    if abs(change) >= 0.005:
        text += f" The shield alone {'adds' if change > 0 else 'saves'} {abs(change):.0%}."
    return text


def _percent(most: float) -> str:
    """Rounded up, since it is an upper limit."""
    return f"{math.ceil(most * 1000 - 1e-6) / 10:g}%"
