"""From a name or a run folder to a policy."""

import inspect
import os
from functools import partial
from pathlib import Path
from typing import Any

from lwr_gym import checks
from lwr_gym.envs.spaces import action_space
from lwr_gym.policies.alinea import Alinea
from lwr_gym.policies.attached import Attached, Built, Recipe
from lwr_gym.policies.base import Policy
from lwr_gym.policies.custom import adapt, import_policy
from lwr_gym.policies.hero import Hero
from lwr_gym.policies.mpc import MPC
from lwr_gym.policies.network import Network
from lwr_gym.policies.notes import Note, other_scenario
from lwr_gym.policies.paper import Paper
from lwr_gym.policies.shipped import trained_agent, tuning
from lwr_gym.policies.simple import Constant, Open, Random
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario
from lwr_gym.stored.run_folder import DESCRIPTION, RunFolder

NAMED: dict[str, Any] = {
    "paper": Paper,
    "constant": Constant,
    "random": Random,
    "alinea": Alinea,
    "mpc": MPC,
    "open": Open,
    "hero": Hero,
}
TRAINED = "trained"
_LATER_NAMES = (TRAINED, "open", "hero")  # a user's own run of such a name comes first


def load_policy(name_or_run_folder: Any, env: Any, **options: Any) -> Any:
    """A policy for `env`, single or vector, with Stable-Baselines3's `predict`.

    It is "trained", "paper", "constant", "random", "open", "alinea", "hero", "mpc", a run folder,
    or "module:callable". On a registered task, options that are not given take the values tuned for
    it; "paper" keeps the scenario's gains. `tuned=True` or `tuned=False` decides otherwise.

    Give the env that you will step, with its wrappers.
    """
    return attach(name_or_run_folder, env, options, watched=True)


def attach(source: Any, env: Any, options: dict[str, Any], watched: bool = False) -> Any:
    """`load_policy`. A caller that is sure to step `env` saves the time of having it `watched`."""
    if not isinstance(getattr(getattr(env, "unwrapped", None), "roads", None), Roads):
        raise TypeError(
            f"env must come from gym.make or gym.make_vec with an LWR id, or be an LWRVecEnv, not "
            f"{checks.brief(env)}"
        )
    if isinstance(source, str | os.PathLike):
        if recipe := _recipe(source, options):
            return Attached(recipe, env, watched)
        source = import_policy(str(source))
    if isinstance(source, Attached):
        checks.refuse_unknown("option for a loaded policy", options, [])
        return Attached(source.recipe, env, watched)
    return adapt(source, env, options)


def is_run_folder(source: Any) -> bool:
    if isinstance(source, str) and source in _LATER_NAMES:
        return Path(source, DESCRIPTION).exists()
    return isinstance(source, str | os.PathLike) and source not in NAMED and Path(source).exists()


def is_ours(source: Any) -> bool:
    """Whether it is a baseline or a stored agent, which are made for the bare env."""
    if isinstance(source, str | os.PathLike):
        return is_run_folder(source) or ":" not in Path(source).name
    return isinstance(source, Attached)


def check_not_pickled(source: Any) -> None:
    if not isinstance(source, str | os.PathLike) or source in (*NAMED, TRAINED):
        return
    path = Path(source)
    zipped = path.suffix.lower() == ".zip" or (not path.exists() and Path(f"{path}.zip").is_file())
    if zipped and not path.is_dir():
        raise ValueError(
            f"{path} looks like a Stable-Baselines3 model. That is a pickle, which can run any "
            "code, so lwr-gym does not open it. If you trust it, turn it into a run folder:\n\n"
            "    import lwr_gym.sb3\n"
            "    from stable_baselines3 import PPO  # or the algorithm that trained it\n"
            "    from stable_baselines3.common.vec_env import VecNormalize\n\n"
            '    env = lwr_gym.sb3.LWRVecEnv("LWR/Ramp-v0")  # as in training\n'
            '    env = VecNormalize.load("vecnormalize.pkl", env)  # if you used it\n'
            f"    model = PPO.load({str(path)!r}, env)\n"
            '    folder = "runs/mine"\n'
            "    lwr_gym.sb3.export(model, folder)"
        )


def _recipe(source: str | os.PathLike[str], options: dict[str, Any]) -> Recipe | None:
    """None stands for module:callable."""
    check_not_pickled(source)
    if source in NAMED and not is_run_folder(source):
        return partial(_named, str(source), options)
    if is_run_folder(source):
        checks.refuse_unknown("option for a run folder", options, [])
        return _Stored(source, "Trained on another scenario")
    if source == TRAINED:
        checks.refuse_unknown(f"option for {TRAINED!r}", options, [])
        return _Shipped()
    if not is_ours(source):
        return None
    names = [TRAINED, *NAMED]
    raise ValueError(
        f"policy {str(source)!r} is not one of {', '.join(names)}, nor an existing run folder, "
        f"nor module:callable.{checks.suggestion(source, names)}"
    )


def _named(name: str, options: dict[str, Any], roads: Roads) -> Built:
    known = [*inspect.signature(NAMED[name]).parameters, "tuned"][1:]
    checks.refuse_unknown(f"option for {name!r}", options, known)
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
    policy = NAMED[name](roads, **options)
    return Built(policy, [*notes, *policy.notes])


class _Stored:
    """The recipe of a run folder's agent. Once loaded, the agent outlives the folder."""

    def __init__(self, path: str | os.PathLike[str], origin: str) -> None:
        self._folder, self._origin = RunFolder(path), origin
        self._run = self._folder.read_run()
        self._networks: dict[str, Policy] = {}

    def __call__(self, roads: Roads) -> Built:
        scenario, trained = roads.scenario, self._run.scenario
        _check_fit(self._folder, trained, scenario)
        actions = repr(action_space(scenario))
        if actions not in self._networks:
            self._networks[actions] = self._folder.read_policy(Network, scenario)
        notes = other_scenario(self._origin, trained, scenario)
        return Built(self._networks[actions], notes, self._run)


class _Shipped:
    """The recipe of "trained". It stays the agent of the first env that it was loaded with."""

    _stored: _Stored | None = None

    def __call__(self, roads: Roads) -> Built:
        if self._stored is None:
            task, folder = trained_agent(roads.scenario)
            self._stored = _Stored(folder, f"Trained on {task}")
        return self._stored(roads)


def _interface(scenario: Scenario) -> dict[str, Any]:
    """What gives a network's inputs and outputs their meaning."""
    names = list(scenario.signals)
    return {
        "side": scenario.side,
        "action_mode": scenario.action_mode,
        "scheme": scenario.scheme,
        "sections": scenario.sections or scenario.cells,
        "preview": scenario.preview if scenario.varying else 0,
        "previewed": [names[index] for index in scenario.varying if scenario.preview],
        "observe_margin": scenario.observe_margin,
        "meters": len(scenario.meters),
        "queues": len(scenario.queues),
    }


def _check_fit(folder: RunFolder, origin: Scenario, scenario: Scenario) -> None:
    trained, given = _interface(origin), _interface(scenario)
    clashes = [
        f"{key}={value!r} (this env has {given[key]!r})"
        for key, value in trained.items()
        if value != given[key]
    ]
    if clashes:
        raise ValueError(
            f"the policy in {folder.path} does not fit this env: it was trained with "
            f"{', '.join(clashes)}. Make the env with those values, or train an agent on this one."
        )
