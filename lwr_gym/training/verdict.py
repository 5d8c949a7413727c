"""Whether a run learned anything, and whether there was anything to learn."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.evaluation import lower_bound, rollout
from lwr_gym.evaluation.bound import affordable_episodes
from lwr_gym.evaluation.playing.match import batch_size
from lwr_gym.evaluation.reports.rows import Row
from lwr_gym.evaluation.scoring.notes import describe_today
from lwr_gym.evaluation.scoring.scores import main_score
from lwr_gym.notes import Note, note
from lwr_gym.policies.base import Policy
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import controls_of, to_action
from lwr_gym.scenario.episode import even_seeds
from lwr_gym.stored.run_folder import Run
from lwr_gym.training.reach import OnTheRoad, first_actions

VERDICTS = ("no_better", "idle_control", "nothing_to_gain", "today")
_EPISODES = 16
_LEVELS = 9
_NOTABLE = 0.01  # of a cost, or of a control's range
_SHOWN = 0.001  # the least excess of a cost that its printed ratio shows
_LITTLE_ROOM = 0.02  # between no control and the lower bound
_PATIENCE = 5  # a verdict waits a fifth as long as `show` for the bounds of several episodes


class _Step(NamedTuple):
    costs: Floats  # by road: the reward's negative, and whether the step was unsafe
    proposed: Floats  # each control's setting
    heard: np.ndarray  # whether the shield let it pass
    holding: np.ndarray  # whether that would let by less than there is


def judge(run: Run, agent: Policy, distinct: int) -> list[Note]:
    """Notes on the agent, from the first test episodes, of which so many are `distinct`."""
    scenario = run.scenario.override(split="test", shield_penalty=0.0, plant="lwr")
    first = run.test_seeds["first"]
    room = max(1, batch_size(scenario) // (_LEVELS + 2))  # all constants play side by side
    seeds = list(even_seeds(scenario, first, 1 if distinct == 1 else min(_EPISODES, room)))
    memory = None

    def act(seen: Any) -> Any:
        nonlocal memory
        actions, memory = agent.predict(seen, memory)
        return actions

    steps = list(_play(scenario, seeds, act))
    own_cost, own_unsafe = reduce(np.add, (step.costs for step in steps)).mean(axis=1)
    proposed = reduce(np.add, (step.proposed for step in steps)) / len(steps)
    constants = _constants(scenario, proposed.mean(axis=0))
    actions = np.repeat(constants, len(seeds), axis=0)
    rivals = (step.costs for step in _play(scenario, seeds * len(constants), lambda seen: actions))
    costs, unsafe = reduce(np.add, rivals).reshape(2, len(constants), -1).mean(axis=2)

    where = _first(len(seeds))
    where += ", played on the LWR model" * (run.scenario.plant != "lwr")
    # A rival that buys its cost with more violations is no match.
    allowed = max(own_unsafe, run.hyperparameters.get("cost_limit", 0.0))
    # A user's reward may have any sign and offset.
    shaped = scenario.reward is not None
    scale = np.minimum(abs(costs), np.ptp(costs)) if shaped else costs
    matched = (unsafe <= allowed) & (own_cost > costs - _NOTABLE * scale)
    notes = list(_idle(scenario, ~_moved(scenario, steps), where))
    if matched.any():
        rival = 0 if matched[0] else int(np.where(matched, costs, np.inf).argmin())
        shown = (costs[unsafe <= unsafe[0]] < (1 - _LITTLE_ROOM) * costs[0]).any()  # to gain
        gain = [] if shown or shaped else list(_nothing_to_gain(scenario, seeds))
        text = _no_better(scenario, rival == 0, constants[rival], own_cost, costs[rival])
        text += f" on {where}."
        if rival == 0 and own_cost > costs[0] + _SHOWN * scale[0]:
            text += f" That is worse than {_uncontrolled(scenario)}, so do not use it."
        if not (gain or shaped):
            text += " Compare with mpc: if that does better, train for more steps."
        notes = [note("no_better", text), *gain, *notes]
    return notes


def unheard_bound(run: Run) -> list[Note]:
    """Only ppo-lagrangian reads info["cost"], though a user's reward may."""
    scenario = run.scenario
    told = scenario.violation_weight or scenario.reward or "cost_limit" in run.hyperparameters
    if told or run.trains_shielded:
        return []
    text = (
        f"The learner never hears of the bound: {run.algo} trains without a shield here, and "
        "violation_weight is 0. To learn to keep it, set violation_weight=10, or use ppo behind a "
        "shield, or ppo-lagrangian."
    )
    return [note("unheard_bound", text)]


def against_today(scenario: Scenario, own: Row, rows: Sequence[Row]) -> list[Note]:
    """The shield meters "open" too, so beating that need not beat the road as it is today."""
    opened = [row for row in rows if row["policy"] == "open"]  # behind the shield, and without
    if len(opened) < 2 or not opened[0]["intervention_rate"]:
        return []
    cost, today = (row[main_score(scenario)] for row in (own, opened[1]))
    doubted = any(said["kind"] == "no_better" for said in own["notes"])
    if not today or (cost <= (1 - _NOTABLE) * today and not doubted):
        return []
    text = (
        f"{describe_today(scenario, opened[1])} The agent costs {cost / today:.3f} times as much."
    )
    return [note("today", text, ratio=cost / today)]


def _constants(scenario: Scenario, agents_mean: Floats) -> np.ndarray:
    """No control, the agent's own mean, and a ladder over the range where the controls act."""
    low, high = scenario.action_ranges.T
    tops, columns = np.ones(len(low)), Meters(scenario, inlet=True).columns
    columns += np.flatnonzero(np.equal(scenario.control_kinds, "link")).tolist()
    tops[columns] = first_actions(scenario)[1][columns] / 2  # the peak demand
    ladder = low + np.linspace(0, 1, _LEVELS + 1)[1:, None] * tops * (high - low)
    return to_action(scenario, np.vstack([scenario.open_settings, agents_mean, ladder]))


def _play(scenario: Scenario, seeds: Sequence[int], act: Callable[[Any], Any]) -> Iterator[_Step]:
    meters, road = Meters(scenario, inlet=True), OnTheRoad(scenario)
    with closing(LWRVectorEnv(len(seeds), scenario)) as env:
        seen, state = env.reset(seed=seeds)[0], env.roads.state
        for _ in range(scenario.steps):
            offered = meters.offered(meters.arrivals(state.signals, state.clock), state.u)
            enough = road.enough(env.roads.density, 1 - _NOTABLE)
            seen, reward, _, _, info = env.step(act(seen))
            proposed = np.clip(info["proposed"], *scenario.action_ranges.T)
            holding = np.ones(proposed.shape, dtype=bool)
            widest = (1 - _NOTABLE) * np.minimum(offered, meters.capacity)
            holding[:, meters.columns] = meters.rates(proposed[:, meters.columns]) < widest
            holding[:, road.columns] = proposed[:, road.columns] < enough
            yield _Step(np.array([-reward, info["cost"]]), proposed, ~info["intervened"], holding)


def _moved(scenario: Scenario, steps: Sequence[_Step]) -> np.ndarray:
    """Whether each control both acted and changed."""
    low, high = scenario.action_ranges.T
    heard = np.array([step.heard for step in steps])
    proposed = np.array([step.proposed for step in steps])[heard]
    holding = np.array([step.holding for step in steps])[heard]
    spread = proposed.max(axis=0, initial=-np.inf) - proposed.min(axis=0, initial=np.inf)
    return (spread > _NOTABLE * (high - low)) & holding.any(axis=0)


def _first(count: int) -> str:
    return "the first test episode" if count == 1 else f"the first {count} test episodes"


def _uncontrolled(scenario: Scenario) -> str:
    return "open meters" if scenario.meters else "no control"


def _no_better(scenario: Scenario, opened: bool, action: Any, own: float, theirs: float) -> str:
    rival = _uncontrolled(scenario)
    if not opened:
        rival = f"the constant action {', '.join(f'{entry:.3g}' for entry in action)}"
    if scenario.reward is not None:
        result = f"its own_return is {-own:.4g} against {-theirs:.4g}"
    else:
        result = f"it costs {own / theirs:.3f} times as much" if theirs else "it costs no less"
    return f"The agent is no better than {rival}: {result}"


def _idle(scenario: Scenario, idle: np.ndarray, where: str) -> Iterator[Note]:
    names = [control.phrase for control in controls_of(scenario)]
    if not idle.any():
        return
    listed = " or ".join(names[index] for index in np.flatnonzero(idle))
    listed = "any control" if idle.all() and idle.size > 1 else listed
    text = (
        f"On {where}, the agent never moves {listed} within the range where it acts: it holds it "
        "still, opens it wider than there is traffic, or leaves it to the shield."
    )
    text += " With other controls at work, that can be right." * (not idle.all())
    yield note("idle_control", text, controls=np.flatnonzero(idle).tolist())


def _nothing_to_gain(scenario: Scenario, seeds: Sequence[int]) -> Iterator[Note]:
    if scenario.objective != "time_spent" or not (affordable := affordable_episodes(scenario)):
        return
    count = min(len(seeds), math.ceil(affordable / _PATIENCE))
    episodes: dict[str, Any] = {"episodes": count, "seed": seeds[0], "progress": False}
    try:
        with warnings.catch_warnings(action="ignore"):  # a weak bound still holds
            bound = lower_bound(scenario, **episodes).mean()
    except ValueError:  # this road has none
        return
    scores = rollout("open", scenario, shield=scenario.shield, **episodes).summary()
    opened, helped = scores["time_cost"], " behind the shield" * bool(scores["intervention_rate"])
    if bound >= (1 - _LITTLE_ROOM) * opened:
        saving = 1 - bound / opened if opened else 0.0
        text = (
            f"There was nothing to gain: on {_first(count)}, the lower bound "
            f"shows that no policy saves more than {max(saving, 0.001):.1%} against "
            f"{_uncontrolled(scenario)}{helped}."
        )
        yield note("nothing_to_gain", text, saving=saving, episodes=count)
