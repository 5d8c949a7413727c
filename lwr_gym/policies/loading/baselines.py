"""The baselines by name, and the options that the package holds for its registered tasks."""

import inspect
import json
from pathlib import Path
from typing import Any

from lwr_gym import checks
from lwr_gym.envs.tasks import TASKS, task_id
from lwr_gym.policies.alinea import Alinea, Hero
from lwr_gym.policies.loading.attached import Built
from lwr_gym.policies.mpc import MPC
from lwr_gym.policies.mtfc import AlineaAndMtfc, Mtfc
from lwr_gym.policies.notes import Note, note, other_scenario
from lwr_gym.policies.paper import Paper
from lwr_gym.policies.simple import Constant, Open, Random
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario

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
_TUNED = Path(__file__).parents[1] / "tuned.json"
# A baseline reads the roads and names densities, so its tuning does not depend on these.
_AGENTS_ONLY = ("action_mode", "sections", "noise", "observe_margin")


def build_baseline(name: str, options: dict[str, Any], roads: Roads) -> Built:
    kind, _ = NAMED[name]
    checks.refuse_unknown(f"option for {name!r}", options, [*_options(kind), "tuned"])
    options = dict(options)
    asked = options.pop("tuned", None)
    notes: list[Note] = []
    if name != "paper" if asked is None else checks.flag("tuned", asked):
        tuned, notes = tuning(name, roads.scenario, options)
        if asked and tuned is None:
            raise ValueError(
                f"tuned=True: {name!r} has no tuned options for this scenario. Pass its options, "
                "which lwr_gym.tune finds."
            )
        options = (tuned or {}) | options
    policy = kind(roads, **options)
    return Built(policy, [*notes, *policy.notes])


def _options(kind: type) -> list[str]:
    """Its keywords, after those that it passes on to its parent."""
    _, *own = inspect.signature(kind).parameters.values()
    names = [option.name for option in own if option.kind is not option.VAR_KEYWORD]
    return names if len(names) == len(own) else [*_options(kind.__bases__[0]), *names]


def tunable(name: str, scenario: Scenario) -> list[str]:
    """Without the options for parts that this road lacks."""
    stores = any(ramp.storage is not None for ramp in scenario.meters)
    stores = stores or any(scenario.network.after(link) for link in scenario.metered_links)
    present = {"queue_limit": stores, "caution": bool(scenario.bottlenecks)}
    return [option for option in NAMED[name][1] if present.get(option, True)]


def tuning(name: str, scenario: Scenario, given: dict[str, Any]) -> tuple[Any, list[Note]]:
    """A baseline's tuned options, or None, and the notes for using them beside those `given`."""
    stored = json.loads(_TUNED.read_text())
    task = task_id(scenario)
    tuned = stored.get(task, {}).get(name)
    left = [key for key in tunable(name, scenario) if key not in given]
    if not left:
        return tuned, []
    if task is None or tuned is None:
        text = (
            "Not tuned for this scenario: default options may be far from the best. Add --tune "
            "to evaluate (tune=True in Python), or run lwr-gym tune."
        )
        return None, [note("untuned", text, options=left)]
    model = TASKS[task]().override(plant="lwr")  # on which all tuning runs
    origin = f"Tuned on {task}" + " with plant='lwr'" * (model != TASKS[task]())
    return tuned, other_scenario(origin, model, scenario, _AGENTS_ONLY)
