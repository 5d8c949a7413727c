"""Building a Stable-Baselines3 model for a run, and exporting its policy to NumPy."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecNormalize

from lwr_gym.policies.run_folder import Run
from lwr_gym.sb3 import LWRVecEnv

_ALGORITHMS = {"ppo": PPO, "sac": SAC, "td3": TD3}


def build_model(run: Run) -> Any:
    settings = dict(run.hyperparameters)
    roads = LWRVecEnv(run.scenario, settings.pop("num_envs"))
    # Densities differ from the target by hundredths, so they are standardised. Epsilon keeps an
    # entry that has hardly varied yet from being blown up; without clipping it stays affine.
    env = VecNormalize(roads, clip_obs=np.inf, gamma=settings["gamma"], epsilon=1e-4)
    network = {"net_arch": settings.pop("layers")}
    if "log_std_init" in settings:
        network["log_std_init"] = settings.pop("log_std_init")
    if "action_noise" in settings:
        ones = np.ones(len(run.scenario.controlled))
        settings["action_noise"] = NormalActionNoise(0 * ones, settings["action_noise"] * ones)
    peak = settings.pop("learning_rate")
    model = _ALGORITHMS[run.algo](
        "MlpPolicy", env, policy_kwargs=network, seed=run.seed, device="cpu", **settings
    )
    # Stable-Baselines3 measures progress per call of learn(), and a run makes many calls.
    model.lr_schedule = lambda _: peak * max(0.02, 1 - model.num_timesteps / run.steps)
    return model


def export_policy(model: Any) -> dict[str, Any]:
    """The arrays that `lwr_gym.policies.network.Network` takes."""
    policy, env = model.policy, model.get_vec_normalize_env()
    if isinstance(model, PPO):
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    elif isinstance(model, SAC):
        modules = [*policy.actor.latent_pi, policy.actor.mu]
    else:
        modules = list(policy.actor.mu)
    arrays = {
        "mean": env.obs_rms.mean.astype(np.float32),
        "scale": ((env.obs_rms.var + env.epsilon) ** -0.5).astype(np.float32),
        "activation": np.array(policy.activation_fn.__name__.lower()),
        "squash": np.array(policy.squash_output),
    }
    layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
    for index, layer in enumerate(layers):
        arrays[f"weight_{index}"] = layer.weight.detach().numpy().copy()
        arrays[f"bias_{index}"] = layer.bias.detach().numpy().copy()
    return arrays
