"""From what a user asks for to the full description of a run."""

import tomllib
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.envs.spaces import observation_space
from lwr_gym.envs.tasks import make_scenario, robust_scenario
from lwr_gym.evaluation.comparison import TEST_EPISODES
from lwr_gym.evaluation.tuning import VALIDATION_SEED
from lwr_gym.extras import require
from lwr_gym.notes import warn
from lwr_gym.roads.adjoint import refuse_functions
from lwr_gym.roads.bound_choice import try_open
from lwr_gym.roads.own_functions import stored_sample
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.episode import even_count
from lwr_gym.stored.run_folder import Run, installed_versions
from lwr_gym.training.derived import derive, limits_queues, replays_days, wants_gradients

DEFAULTS = tomllib.loads(files(__package__).joinpath("hyperparameters.toml").read_text())
VALIDATION_EPISODES = 32
_TRIED = range(8)  # the episodes in which a shield is tried
_CHOICES = {"activation": ("relu", "tanh"), "optimiser": ("soap", "adam")}
_LEAST_WHOLE = {"learning_starts": 0, "batch_size": 2, "n_steps": 2, "memory": 0, "memory_units": 0}
_LEAST_WHOLE |= {"foresight": 0} | dict.fromkeys(("num_envs", "group_size", "hold"), 1)
_RANGES = {
    **dict.fromkeys(("gamma", "gae_lambda", "tau"), (0.0, 1.0)),
    "episode_clip": (1.0, 1e30),
    "log_std_init": (-20.0, 5.0),
    "log_std_fall": (0.0, 20.0),
    "first_action": (-1.0, 1.0),
    "action_scale": (1e-6, 1e3),
    "caution": (0.0, 1e6),
    "focus": (0.0, 0.99),
    "harm": (0.0, 1e6),
    "variation": (0.0, 2.0),
}
_PER_CONTROL = ("first_action", "action_scale", "log_std_init", "action_noise")


def describe_run(
    env: Any,
    algo: str | None,
    steps: int | None,
    seed: int,
    hyperparameters: Mapping[str, Any],
    keywords: Mapping[str, Any],
    robust: bool = False,
) -> Run:
    scenario = make_scenario(env, **keywords)
    if checks.flag("robust", robust):
        scenario = robust_scenario(scenario)
    if algo is None:
        # Settings that a program gave before there was a choice were meant for PPO.
        for_ppo = steps is not None and not limits_queues(scenario)
        for_ppo = for_ppo or bool(hyperparameters) or "observe_readings" in keywords
        gradients = robust or (wants_gradients(scenario) and not for_ppo)
        algo = "apg" if gradients and not scenario._functions else "ppo"
    settings = dict(DEFAULTS[checks.choice("algo", algo, DEFAULTS)])
    if algo == "apg":
        refuse_functions(scenario, "algo='apg'", "Use algo='ppo'.")
    for own in scenario._functions.values():
        own.given()  # before a folder is made
    settings = DEFAULTS.get(settings.pop("like", None), {}) | settings
    preferred = settings.pop("keywords")
    checks.refuse_unknown(f"{algo} hyperparameter", hyperparameters, settings.keys() - {"steps"})
    given = {key: _check(key, value, settings[key]) for key, value in hyperparameters.items()}
    given |= {} if steps is None else {"steps": checks.integer("steps", steps, 1)}
    seed = checks.integer("seed", seed, 0, 2**32 - 1)

    # The estimate is the middle of what the shield cannot rule out, which hides the true capacity.
    if scenario.sensed and (robust or algo == "apg" or scenario.true_road.drop_ranges.any()):
        preferred = preferred | {"observe_readings": True}
    if "shield" in preferred:
        kind: str | None = scenario.default_shield
        if "shield" not in keywords and scenario.shield is None:
            scenario, kind = _shield_under_rules(scenario)
        preferred = preferred | {"shield": kind}
    for key, value in preferred.items():
        if key not in keywords and getattr(scenario, key) == getattr(Scenario, key):
            scenario = scenario.override(**{key: value})
    _check_against(scenario, given)
    settings = derive(scenario, algo, settings | given)
    steps = settings.pop("steps")
    if settings["num_envs"] % settings.get("group_size", 1):
        raise ValueError(
            f"group_size={settings['group_size']} does not divide num_envs={settings['num_envs']}. "
            "Change one of them, or leave it out."
        )
    (seen,) = observation_space(scenario).shape
    if settings["memory"]:
        seen = 3 * (seen + len(scenario.controls) + settings.get("memory_units", 0))
    if algo == "apg":
        if scenario.plant != "lwr":
            raise ValueError(
                "algo='apg' follows gradients through our own plant, so it cannot be combined "
                f"with plant={scenario.plant!r}. Train with plant='lwr', and evaluate it here."
            )
        if scenario.sensed and not scenario.observe_readings:
            raise ValueError(
                "algo='apg' has no gradient through the shield's estimate of the road, so with "
                "sensors, uncertainty or truth it needs observe_readings=True. Leave that out."
            )
        if scenario.shield_penalty:
            raise ValueError(
                "algo='apg' trains without the shield, so shield_penalty would have no effect. "
                "Set it to 0; violation_weight is what keeps this agent off the shield."
            )
        width = scenario.cells + seen + 2 * sum(settings["layers"])
        limits.check_values(
            settings["num_envs"] * scenario.steps * width, "num_envs, layers, horizon and cells"
        )
    else:
        rollout = settings.get("n_steps", 1) // settings.get("hold", 1)
        kept = settings.get("buffer_size") or settings["num_envs"] * rollout
        sizes = "buffer_size" if "buffer_size" in settings else "num_envs, n_steps"
        limits.check_values(kept * seen, f"{sizes}, sections and preview")

    require("train")
    return Run(
        env="custom" if isinstance(env, Scenario) else _name(env),
        algo=algo,
        steps=steps,
        seed=seed,
        hyperparameters=settings,
        validation_seeds={"first": VALIDATION_SEED, "count": VALIDATION_EPISODES},
        test_seeds={
            "first": 0,
            "count": even_count(scenario.override(split="test"), TEST_EPISODES),
        },
        versions=installed_versions(),
        scenario=scenario,
        given=sorted(given),
        observation_sample=stored_sample(scenario),
    )


def _shield_under_rules(scenario: Scenario) -> tuple[Scenario, str | None]:
    """The default one, unless limits on the queues leave it stuck on its backup, behind which an
    agent learns nothing. The scenario then has a remark on that."""
    if scenario.default_shield == "forecast" or not any(r._overruled for r in scenario.meters):
        return scenario, scenario.default_shield
    model = scenario.override(truth=None, plant="lwr", split="train")
    if not try_open(model.override(shield="predictive"), _TRIED).stuck:
        return scenario, "predictive"
    fullest = try_open(model.override(shield="forecast"), _TRIED).fullest.max()
    kind = "forecast" if fullest <= scenario.bound_density else None
    text = "Under max_wait and max_queue the predictive shield cannot keep this bound in the worst "
    if kind:
        text += "traffic. So the agent is trained behind the forecast shield, which proves nothing."
    else:
        text += (
            "traffic, nor the forecast shield in the usual. So the agent is trained without one."
        )
    said = warn("other_shield", f"{text} Give shield to choose, or raise the bound.")
    remarks = [*scenario.remarks, (said["kind"], said["text"])]
    return scenario.override(remarks=remarks), kind


def _name(env: Any) -> str:
    return Path(env).name if Path(env).is_file() else str(env)


def _check(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, list):
        if not isinstance(value, list | tuple):
            raise TypeError(f"{name} must be a list such as {default}, not {value!r}")
        return [checks.integer(name, units, 1, 8192) for units in value]
    if name in _CHOICES:
        return checks.choice(name, value, _CHOICES[name])
    if name in ("sees_preview", "sees_shares"):
        return checks.integer(name, value, 0, 1)
    if isinstance(default, int) or name in _LEAST_WHOLE:
        most = limits.MAX_ROADS if name == "num_envs" else limits.MAX_VALUES
        return checks.integer(name, value, _LEAST_WHOLE.get(name, 1), most)
    if str(default).startswith("auto") and str(value).startswith("auto"):
        return value
    low, high = _RANGES.get(name, (0.0, float("inf")))
    if name in _PER_CONTROL and isinstance(value, list | tuple | np.ndarray):
        return checks.numbers(name, value, low, high).tolist()
    return checks.number(name, value, low, high)


def _check_against(scenario: Scenario, given: Mapping[str, Any]) -> None:
    width = len(scenario.controls)
    for name in _PER_CONTROL:
        if isinstance(value := given.get(name), list) and len(value) != width:
            raise ValueError(
                f"{name} must be one number, or one number per control ({width}), not {value}"
            )
    if given.get("hold", 1) > scenario.steps:
        raise ValueError(f"hold must be at most an episode, {scenario.steps:,} steps")
    for name in ("focus", "variation"):
        if given.get(name) and not replays_days(scenario):
            raise ValueError(
                f"{name} needs a road with several starts and objective='time_spent'. Leave it out."
            )
    if given.get("sees_preview") == 0 and scenario.observation is not None:
        raise ValueError(
            f"sees_preview=0 cannot be combined with observation={scenario.observation}. Leave the "
            "preview out there."
        )
    if given.get("caution") and not scenario.true_road.drop_ranges.any():
        raise ValueError("caution needs a capacity drop, and this scenario has none. Leave it out.")


def short_name(run: Run) -> str:
    """A folder name such as ramp-ppo-predictive-0."""
    task = Path(run.env).stem.removesuffix("-v0").lower()
    shield = "own" if "shield" in run.scenario._functions else run.scenario.shield
    return f"{task}-{run.algo}-{shield or 'none'}-{run.seed}"
