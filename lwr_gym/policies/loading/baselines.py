"""The baselines by name, and the options that the package holds for its registered tasks."""

import inspect
import json
import math
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.envs.tasks import PROBLEM, task_id, task_scenario
from lwr_gym.notes import Note, note
from lwr_gym.policies.alinea import Alinea, Hero
from lwr_gym.policies.base import AGENTS_ONLY, other_scenario, relevant_differences
from lwr_gym.policies.loading.attached import Built
from lwr_gym.policies.mpc import MPC
from lwr_gym.policies.mtfc import AlineaAndMtfc, Mtfc
from lwr_gym.policies.paper import Paper
from lwr_gym.policies.simple import Constant, Open, Random
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.placement import check_on_road
from lwr_gym.scenario.places import check_place

_FEEDBACK = ("kp", "ki", "setpoint", "position", "queue_limit")
_CASCADE = ("sign_kp", "sign_ki", "sign_gain", "sign_setpoint", "sign_position")
# Each with the options that tuning chooses.
NAMED: dict[str, tuple[type, tuple[str, ...]]] = {
    "paper": (Paper, ("alpha", "beta")),
    "constant": (Constant, ("density",)),
    "random": (Random, ()),
    "alinea": (Alinea, _FEEDBACK),
    "mpc": (MPC, ("lookahead", "penalty", "caution")),
    "open": (Open, ()),
    "hero": (Hero, (*_FEEDBACK, "activation", "gain")),
    "mtfc": (Mtfc, _CASCADE),
    "alinea+mtfc": (AlineaAndMtfc, (*_FEEDBACK, *_CASCADE)),
}
ADAPTIVE = "mpc:adaptive=true"
_TUNED = Path(__file__).parents[1] / "tuned.json"
# A scenario keeps a task's options if its numbers lie within this share of the task's, or have one
# of these names. Setpoints for the time spent follow the critical density, whatever the traffic.
_NEAR = 0.05
_FREE = {"u_bar", "barriers", "drop", "upper_bound"}
_TRAFFIC = {"demand", "flow", "share", "incidents"}


def build_baseline(name: str, options: dict[str, Any], roads: Roads) -> Built:
    options, notes = options_in_force(name, options, roads.scenario)
    policy = NAMED[name][0](roads, **options)
    return Built(policy, [*notes, *policy.notes])


def options_in_force(
    name: str, options: dict[str, Any], scenario: Scenario
) -> tuple[dict[str, Any], list[Note]]:
    """All of a baseline's: those given, or else the package's tuned ones, or else the defaults."""
    defaults = _options(NAMED[name][0])
    checks.refuse_unknown(f"option for {name!r}", options, [*defaults, "tuned"])
    options = dict(options)
    asked = options.pop("tuned", None)
    notes: list[Note] = []
    if name != "paper" if asked is None else checks.flag("tuned", asked):
        tuned, notes = tuning(name, scenario, options)
        if asked and tuned is None:
            raise ValueError(
                f"tuned=True: {name!r} has no tuned options for this scenario. Pass its options, "
                "which lwr_gym.tune finds."
            )
        options = (tuned or {}) | options
    return defaults | options, notes


def _options(kind: type) -> dict[str, Any]:
    """Its keywords with their defaults, after those that it passes on to its parent."""
    _, *own = inspect.signature(kind).parameters.values()
    named = {option.name: option.default for option in own if option.kind is not option.VAR_KEYWORD}
    return named if len(named) == len(own) else _options(kind.__bases__[0]) | named


def tunable(name: str, scenario: Scenario) -> list[str]:
    """Without the options for parts that this road lacks."""
    stores = any(ramp.storage is not None for ramp in scenario.meters)
    stores = stores or any(scenario.network.after(link) for link in scenario.metered_links)
    present = {"queue_limit": stores, "caution": bool(scenario.bottlenecks)}
    return [option for option in NAMED[name][1] if present.get(option, True)]


def tuning(name: str, scenario: Scenario, given: dict[str, Any]) -> tuple[Any, list[Note]]:
    """A baseline's tuned options, or None, and the notes for using them beside those `given`."""
    stored = json.loads(_TUNED.read_text())
    # An MPC that adapts needs less caution than one that does not.
    own = ADAPTIVE if name == "mpc" and given.get("adaptive") else name
    stored = {task: each.get(own, each[name]) for task, each in stored.items() if name in each}
    task = task_id(scenario)
    left = [key for key in tunable(name, scenario) if key not in given]
    if not left:
        return stored.get(task), []
    if task is not None and task in stored:
        model = task_scenario(task).override(plant="lwr")  # on which all tuning runs
        origin = f"Tuned on {task}" + " with plant='lwr'" * (model != task_scenario(task))
        return stored[task], other_scenario(origin, model, scenario, AGENTS_ONLY)

    models = {task: task_scenario(task) for task in stored}
    near = {
        task: relevant_differences(model, scenario, AGENTS_ONLY)
        for task, model in models.items()
        if _is_near(model, scenario) and _apply(stored[task], scenario)
    }
    kept, facts, instead = None, dict[str, Any](), "default options may be far from the best"
    if near:
        task = min(near, key=lambda task: len(near[task]))
        kept = {key: value for key, value in stored[task].items() if key in left}
        facts = {"task": task, "keywords": near[task]}
        instead = f"it keeps the options tuned on {task}, which differs in {', '.join(near[task])}"
    text = (
        f"Not tuned for this scenario: {instead}. Add --tune to evaluate (tune=True in Python), or "
        "run lwr-gym tune."
    )
    return kept, [note("untuned", text, options=left, **facts)]


def _is_near(task: Scenario, scenario: Scenario) -> bool:
    free = _FREE | _TRAFFIC if task.objective == "time_spent" else _FREE

    def alike(one: Any, other: Any) -> bool:
        if is_dataclass(one) and type(one) is type(other):
            names = {field.name for field in fields(one) if field.compare} - free
            names &= set(PROBLEM) if one is task else names
            return all(alike(getattr(one, name), getattr(other, name)) for name in names)
        if isinstance(one, tuple) and isinstance(other, tuple):
            return len(one) == len(other) and all(map(alike, one, other))
        numbers = isinstance(one, int | float) and isinstance(other, int | float)
        return math.isclose(one, other, rel_tol=_NEAR) if numbers else bool(one == other)

    return alike(task, scenario)


def _apply(options: dict[str, Any], scenario: Scenario) -> bool:
    """Whether their detectors lie on this road, and their speeds are ones that a sign can show."""
    try:
        for detectors in (options[key] for key in options if key.endswith("position")):
            places = detectors if isinstance(detectors, list) else [detectors]
            for place in [] if detectors is None else places:
                check_on_road(scenario, "position", check_place("position", place))
    except ValueError:
        return False
    return bool(np.max(options.get("density", 0.0)) <= scenario.control_limits.max())
