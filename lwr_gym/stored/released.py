"""The settings of runs that earlier releases began. Such a run goes on as it started."""

from dataclasses import replace
from typing import Any

from lwr_gym.stored.run_folder import Run

# How those releases trained, in the settings that they did not have.
_IMPLIED = {
    "activation": "tanh",
    "optimiser": "adam",
    "group_size": 1,
    "hold": 1,
    "first_action": None,
    "action_scale": 1.0,
    "caution": 0.0,
    "tightening": 0.0,
    "sees_preview": 1,
    "sees_shares": 1,
    "focus": 0.0,
    "harm": 0.0,
    "variation": 0.0,
    "log_std_fall": 0.0,
    "memory": 0,
    "memory_units": 0,
}
_PPO = {"num_envs": 64, "log_std_init": -0.9, "n_steps": 100, "batch_size": 800, "n_epochs": 5}
_PPO |= {"gamma": 0.98, "gae_lambda": 0.9}
# Their defaults, where ours differ.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": _PPO | {"steps": 384_000},
    "ppo-lagrangian": _PPO | {"steps": 768_000},
    "td3": {"action_noise": 0.2},
    "apg": {"steps": 1_920_000, "episode_clip": 2.0},
}


def settings_of(run: Run) -> dict[str, Any]:
    """A run's hyperparameters, with the neutral value of each that it lacks."""
    return _IMPLIED | run.hyperparameters


def unlike(stored: Run, asked: Run) -> list[str]:
    """How a stored run differs from what its own release would have made of a request."""
    if stored.given is None:
        asked = _as_released(asked)
    elif stored.algo == asked.algo:  # what nobody chose is its own release's default
        chosen = {*stored.given, *(asked.given or ())}
        own = {k: v for k, v in stored.hyperparameters.items() if k not in chosen}
        steps = asked.steps if "steps" in chosen else stored.steps
        asked = replace(asked, steps=steps, hyperparameters=asked.hyperparameters | own)
    wanted = {*stored.hyperparameters, *(asked.given or ())}
    known = {k: v for k, v in asked.hyperparameters.items() if k in wanted}
    return stored.differences(replace(asked, hyperparameters=known))


def _as_released(run: Run) -> Run:
    given = run.given or ()
    defaults = {k: v for k, v in _DEFAULTS.get(run.algo, {}).items() if k not in given}
    steps = defaults.pop("steps", run.steps)
    return replace(run, steps=steps, hyperparameters=run.hyperparameters | defaults)
