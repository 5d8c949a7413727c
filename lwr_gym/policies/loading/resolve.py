"""From what a user gives to a recipe, which makes that policy for any env."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from lwr_gym import checks
from lwr_gym.policies.loading.agents import Shipped, Stored
from lwr_gym.policies.loading.attached import Attached, Recipe
from lwr_gym.policies.loading.baselines import NAMED, build_baseline
from lwr_gym.policies.loading.custom import Own, import_own
from lwr_gym.policies.loading.wrappers import HAS_POLICY
from lwr_gym.roads.batch import Roads
from lwr_gym.stored.run_folder import DESCRIPTION

TRAINED = "trained"
NAMES = (TRAINED, *NAMED)
# Of any later name, a user's own run comes first.
_FIRST_NAMES = ("paper", "constant", "random", "alinea", "mpc")


def load_policy(name_or_run_folder: Any, env: Any, **options: Any) -> Any:
    """Get a baseline controller or a trained agent, ready to act in your env.

    Args:
        name_or_run_folder: A run folder from `train`, a policy of your own, or a name. Your own is
            a function from an observation to an action, an object with `predict`, or
            "module:callable". The names are "trained" (the agent shipped for the task), "paper"
            (the paper's controller), "constant", "random", "open" (no control), "alinea" (feedback
            for meters), "hero" (the same, coordinated), "mtfc" (feedback for signs), "alinea+mtfc"
            and "mpc" (model predictive control).
        env: The env that you will step, with its wrappers: single, vector or an `LWRVecEnv`. Most
            baselines read its road, so they act wrongly in any other.
        **options: The policy's own, such as `density=0.2` for "constant". On a registered task,
            those left out take the values tuned for it, but "paper" keeps the scenario's gains.
            `tuned=True` or `tuned=False` decides otherwise.

    Returns:
        An object with Stable-Baselines3's `predict(observation)`, which returns the pair (action,
        state).
    """
    if not isinstance(getattr(getattr(env, "unwrapped", None), "roads", None), Roads):
        raise TypeError(
            f"env must come from gym.make or gym.make_vec with an LWR id, or be an LWRVecEnv, not "
            f"{checks.quote(env)}"
        )
    setattr(env, HAS_POLICY, True)
    return load(resolve_policy(name_or_run_folder, options), env, watched=True)


def load(recipe: Recipe | Own, env: Any, watched: bool = False) -> Any:
    """A caller that is sure to step `env` saves the time of having it `watched`."""
    return recipe.adapt(env) if isinstance(recipe, Own) else Attached(recipe, env, watched)


def resolve_policy(source: Any, options: dict[str, Any]) -> Recipe | Own:
    if isinstance(source, str | os.PathLike):
        _refuse_pickle(source)
        if is_run_folder(source):
            checks.refuse_unknown("option for a run folder", options, [])
            return Stored(source, "Trained on another scenario")
        if source in NAMED:
            return partial(build_baseline, str(source), options)
        if source == TRAINED:
            checks.refuse_unknown(f"option for {TRAINED!r}", options, [])
            return Shipped()
        if ":" not in Path(source).name:
            raise ValueError(
                f"policy {str(source)!r} is not one of {', '.join(NAMES)}, nor an existing run "
                f"folder, nor module:callable.{checks.suggestion(source, NAMES)}"
            )
        source = import_own(str(source))
    if isinstance(source, Attached):
        checks.refuse_unknown("option for a loaded policy", options, [])
        return source.rebuilt
    return Own(source, options)


def is_run_folder(source: Any) -> bool:
    if isinstance(source, str) and source in NAMES:
        return source not in _FIRST_NAMES and Path(source, DESCRIPTION).exists()
    return isinstance(source, str | os.PathLike) and os.path.exists(source)


def _refuse_pickle(source: str | os.PathLike[str]) -> None:
    path = Path(source)
    zipped = path.suffix.lower() == ".zip" or (not path.exists() and Path(f"{path}.zip").is_file())
    if zipped and not path.is_dir() and source not in NAMES:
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
