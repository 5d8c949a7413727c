"""The learners that safe_rl.py compares.

Each trains on so many episodes, and returns the arrays of its last policy with its count of unsafe
steps. None picks a checkpoint.
"""

import contextlib
import io
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing
from functools import cache, partial
from typing import Any, ClassVar
from unittest.mock import MagicMock

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from lwr_gym import Scenario
from lwr_gym.envs.single import LWREnv
from lwr_gym.sb3 import Grouped, LWRVecEnv
from lwr_gym.sb3.exporting import network_arrays
from lwr_gym.training.loop import build_learner
from lwr_gym.training.request import describe_run

Learned = tuple[dict[str, Any], int]
Learner = Callable[..., Learned]
_ROADS = 16
_FIRST_SEED = 1000  # below it lie the test episodes


def ours(road: Scenario, seed: int, episodes: int, algo: str = "ppo", **keywords: Any) -> Learned:
    """What `lwr-gym train` does with these keywords."""
    run = describe_run(road, algo, episodes * road.steps, seed, {}, keywords)
    with closing(build_learner(run)) as learner:
        sums = learner.learn(run.steps, 0, lambda _: None).sums
        return learner.policy(), int(sums["cost"])


class _Counting(LWRVecEnv):
    unsafe = 0

    def _advance(self, actions: np.ndarray) -> Any:
        *step, info = super()._advance(actions)
        self.unsafe += int(info["cost"].sum())
        return *step, info


def plain_ppo(road: Scenario, seed: int, episodes: int) -> Learned:
    """Stable-Baselines3's defaults, but for the sizes of a rollout and of a batch."""
    torch.set_num_threads(1)
    roads = _Counting(road, _ROADS)
    envs = VecNormalize(roads)
    model = PPO("MlpPolicy", envs, n_steps=250, batch_size=500, seed=_FIRST_SEED + _ROADS * seed)
    model.learn(episodes * road.steps)
    return network_arrays(model, envs), roads.unsafe


def _as_ours(road: Scenario, seed: int) -> tuple[int, int, float, float]:
    """Our Lagrangian's steps per action, actions per episode, discount and cost limit."""
    own = describe_run(road, "ppo-lagrangian", None, seed, {}, {}).hyperparameters
    hold = own["hold"]
    return hold, road.steps // hold, own["gamma"] ** hold, own["cost_limit"]


def _tanh_network(mean: Any, spread: Any, clip: float, layers: list[Any]) -> dict[str, Any]:
    arrays = {"mean": np.float32(mean), "scale": np.float32(1 / spread), "clip": np.array(clip)}
    arrays |= {"activation": np.array("tanh"), "squash": np.array(False)}
    for index, (weight, bias) in enumerate(layers):
        arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
    return arrays


def omnisafe_ppo_lag(road: Scenario, seed: int, episodes: int, lambda_lr: float) -> Learned:
    """An action lasts as long as in our PPO, which also lends its discount and its cost limit."""
    hold, decisions, discount, limit = _as_ours(road, seed)
    omnisafe = _omnisafe()
    with tempfile.TemporaryDirectory() as logs, contextlib.redirect_stdout(io.StringIO()):
        settings = {
            "seed": _FIRST_SEED + _ROADS * seed,
            "train_cfgs": {
                "total_steps": episodes * decisions,
                "vector_env_nums": _ROADS,
                "torch_threads": 1,
            },
            "algo_cfgs": {
                "steps_per_epoch": _ROADS * decisions,
                "update_iters": 8,
                "batch_size": _ROADS * decisions // 4,
                "gamma": discount,
                "reward_normalize": True,
                "cost_normalize": True,
            },
            "model_cfgs": {
                "exploration_noise_anneal": True,
                "std_range": [0.3, 0.05],
                "actor": {"lr": 1e-3},
                "critic": {"lr": 1e-3},
            },
            "lagrange_cfgs": {"cost_limit": limit, "lambda_lr": lambda_lr},
            "logger_cfgs": {"log_dir": logs, "use_tensorboard": False, "window_lens": _ROADS},
        }
        _NEXT.update(road=road, hold=hold)
        agent = omnisafe.Agent("PPOLag", "Road-v0", custom_cfgs=settings).agent
        agent.learn()
    normaliser = agent._env.save()["obs_normalizer"]
    layers = [part for part in agent._actor_critic.actor.mean if isinstance(part, torch.nn.Linear)]
    weights = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in layers]
    arrays = _tanh_network(normaliser.mean.numpy(), normaliser.std.numpy(), 5.0, weights)
    return arrays, agent._env._env.roads.unsafe


_NEXT: dict[str, Any] = {}  # OmniSafe makes its envs itself, and their options must be JSON


@cache
def _omnisafe() -> Any:
    """It imports a physics engine and three tools that no run here calls. They get stand-ins."""
    for unused in ("safety_gymnasium", "wandb", "gdown", "seaborn"):
        sys.modules.setdefault(unused, MagicMock())
    import omnisafe  # type: ignore[import-not-found]
    from omnisafe.algorithms.on_policy.base import policy_gradient  # type: ignore
    from omnisafe.envs.core import CMDP, env_register  # type: ignore

    class WholeBatches(torch.utils.data.TensorDataset):
        __getitems__ = torch.utils.data.TensorDataset.__getitem__

    # The same batches, without being put together sample by sample.
    policy_gradient.TensorDataset = WholeBatches
    policy_gradient.DataLoader = partial(torch.utils.data.DataLoader, collate_fn=tuple)

    @env_register
    class Road(CMDP):
        _support_envs: ClassVar = ["Road-v0"]
        need_auto_reset_wrapper = need_time_limit_wrapper = False

        def __init__(self, env_id: str, num_envs: int, **_: Any) -> None:
            self.roads, self._num_envs = _Counting(_NEXT["road"], num_envs), num_envs
            self._held = Grouped(self.roads, size=1, hold=_NEXT["hold"])
            self._observation_space = self.roads.observation_space
            self._action_space = self.roads.action_space

        def set_seed(self, seed: int) -> None:
            self._held.seed(seed)

        def reset(self, seed: Any = None, options: Any = None) -> Any:
            return torch.tensor(self._held.reset()), {}

        def step(self, action: torch.Tensor) -> Any:
            seen, rewards, ended, infos = self._held.step(action.numpy().clip(-1, 1))
            costs, info = np.array([each["cost"] for each in infos], np.float32), {}
            if ended.any():
                last = np.array([each["terminal_observation"] for each in infos])
                info = {"final_observation": torch.tensor(last), "_final_observation": ended}
            return *map(torch.tensor, (seen, rewards, costs, np.zeros_like(ended), ended)), info

        def render(self) -> None:
            return None

        def close(self) -> None:
            self.roads.close()

    return omnisafe


def masa_ppo_lag(road: Scenario, seed: int, episodes: int, lambda_lr: float) -> Learned:
    """With the settings of `omnisafe_ppo_lag`, as far as it has them."""
    from masa.algorithms.on_policy import PPOLag  # type: ignore[import-not-found]
    from masa.common.constraints.cmdp import CumulativeCost  # type: ignore[import-not-found]
    from masa.common.wrappers import VecEnvWrapperBase, VecNormWrapper  # type: ignore
    from optax import linear_schedule  # type: ignore[import-not-found]

    hold, decisions, discount, limit = _as_ours(road, seed)
    roads = _Counting(road, _ROADS)
    held = Grouped(roads, 1, hold)

    class Batch(VecEnvWrapperBase):
        n_envs, _constraint = _ROADS, CumulativeCost(None, limit)

        def reset(self, seed: int, **_: Any) -> Any:
            held.seed(seed)
            self._totals = np.zeros(_ROADS)
            return held.reset(), {}

        def step(self, actions: np.ndarray) -> Any:
            self._fresh, rewards, ended, infos = held.step(actions)
            self._totals += [info["cost"] for info in infos]
            seen: Any = self._fresh
            told = [{"step": {"cost": info["cost"]}} for info in infos]
            if ended.all():  # the roads end together
                seen = [info["terminal_observation"] for info in infos]
                for each, total in zip(told, self._totals.tolist(), strict=True):
                    each["episode"] = {"cum_cost": total}
                self._totals[:] = 0.0
            return seen, rewards, np.zeros_like(ended), ended, [{"constraint": t} for t in told]

        def reset_done(self, dones: np.ndarray, **_: Any) -> Any:
            return self._fresh, {}

    envs = VecNormWrapper(Batch(LWREnv(road)), gamma=discount)
    agent = PPOLag(
        envs,
        seed=_FIRST_SEED + _ROADS * seed,
        n_steps=decisions,
        n_epochs=8,
        batch_size=_ROADS * decisions // 4,
        learning_rate=linear_schedule(1e-3, 0.0, 8 * 4 * episodes // _ROADS),
        gamma=discount,
        cost_gamma=discount,
        cost_limit=limit,
        lambda_lr=lambda_lr,
        policy_kwargs={"log_std_init": float(np.log(0.3))},
    )
    with contextlib.redirect_stderr(io.StringIO()):  # its progress bars
        agent.train(episodes * decisions, log_freq=0)
    layers = agent.policy.actor_state.params["params"]
    dense = [layers[f"Dense_{index}"] for index in range(3)]
    weights = [(np.array(layer["kernel"]).T, np.array(layer["bias"])) for layer in dense]
    spread = np.sqrt(envs.obs_rms.var + envs.eps)
    return _tanh_network(envs.obs_rms.mean, spread, envs.clip_obs, weights), roads.unsafe
