"""Stable-Baselines3's algorithms as learners."""

import inspect
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from threadpoolctl import threadpool_limits

from lwr_gym.evaluation.playing.workers import globals_kept
from lwr_gym.notes import warn
from lwr_gym.policies.network import for_action_mode, rescale_outputs
from lwr_gym.sb3 import Grouped
from lwr_gym.sb3.exporting import network_arrays
from lwr_gym.stored.released import settings_of
from lwr_gym.stored.run_folder import Run
from lwr_gym.training.learner import ONE_AT_A_TIME, Experience
from lwr_gym.training.optimiser import Soap
from lwr_gym.training.perceptron import before_tanh
from lwr_gym.training.practice import Lagrangian, Practice

_ALGORITHMS = {"ppo": PPO, "ppo-lagrangian": PPO, "sac": SAC, "td3": TD3}
_COUNTERS = ("num_timesteps", "_n_updates", "_last_obs", "_last_original_obs")
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


@contextmanager
def _borrowed_globals() -> Iterator[None]:
    """Stable-Baselines3 draws from the process's generators, so runs in threads take turns with
    them, and hand them back as they were."""
    with ONE_AT_A_TIME, globals_kept(), threadpool_limits(1, "blas"):
        threads = torch.get_num_threads()
        # These networks are too small to gain from threads, and the result would depend on them.
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


class SB3Learner:
    """With `normalised`, the model acts in [−1, 1] whatever the scenario's action mode: its first
    actions and its noise are of order 1, which is nothing in vehicles per km."""

    def __init__(self, run: Run, normalised: bool = True) -> None:
        self._run, self._normalised = run, normalised
        scenario = run.scenario
        if normalised and not scenario._functions:  # which must get actions as in validation
            scenario = scenario.override(action_mode="normalized")
        if scenario.action_mode == "density" and not normalised:
            warn(
                "old_run",
                "this run began in an older version, which learns badly with "
                "action_mode='density' in physical units. Start a new run instead.",
                stacklevel=2,
            )
        settings = settings_of(run)
        kind = Lagrangian if "cost_limit" in settings else Practice
        self._env = kind(scenario, settings, run.steps)
        self.stride = self._env.num_envs * settings.get("n_steps", 1)
        try:
            with _borrowed_globals():
                self.model = build_model(run, self._env)
        except BaseException:
            self.close()
            raise
        self.model.set_logger(Logger(None, []))

    @property
    def steps(self) -> int:
        return self._env.steps

    def learn(self, steps: int, number: int, on_progress: Callable[[int], Any]) -> Experience:
        self._env.sums = Counter()
        rollout = self.model.n_steps if isinstance(self.model, PPO) else 1
        with _borrowed_globals():
            self._reseed(number)
            for _ in range(math.ceil(steps / self.stride)):
                self._narrow()
                self.model.learn(
                    rollout * self._env.num_envs,
                    lambda *_: on_progress(self.steps) or True,
                    log_interval=None,
                    reset_num_timesteps=False,
                )
        extras = {"multiplier": self._env.multiplier} if isinstance(self._env, Lagrangian) else {}
        return Experience(self._env.sums, extras, dict(self.model.logger.name_to_value))

    def _narrow(self) -> None:
        """By itself PPO's exploration stays too wide to run a bottleneck near its capacity."""
        if fall := settings_of(self._run)["log_std_fall"]:
            widest = _first_log_std(self._run) - fall * self.steps / self._run.steps
            self.model.policy.log_std.data.clamp_(max=widest)

    def _reseed(self, number: int) -> None:
        low, high = np.random.SeedSequence([self._run.seed, number]).generate_state(2).tolist()
        set_random_seed(low)
        self.model.action_space.seed(low)
        # On a fresh model these seeds go to the first reset; later the episodes under way run on.
        for road, seed in enumerate(self.model.get_env().seed(((high + 1) << 32) + low)):
            self._env.roads.seed(road, seed)

    def policy(self) -> dict[str, Any]:
        arrays = network_arrays(self.model, self.model.get_vec_normalize_env())
        arrays = rescale_outputs(arrays, self._env.first, self._env.scale, dtype=np.float32)
        arrays["scale"] *= self._env.shown
        arrays |= {"memory": self._env.rates} if len(self._env.rates) else {}
        return for_action_mode(arrays, self._run.scenario) if self._normalised else arrays

    def state(self) -> dict[str, Any]:
        return {
            "normalised": self._normalised,
            "steps": self.steps,
            "parameters": self.model.get_parameters(),
            "attributes": {
                name: {key: getattr(holder, key) for key in keys}
                for name, (holder, keys) in self._holders().items()
            },
            "buffers": {**self._env.roads.memory, **self._buffers()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.model.set_parameters(state["parameters"], exact_match=True)
        self.model.get_env().reset()
        for name, (holder, keys) in self._holders().items():
            for key in keys:
                setattr(holder, key, state["attributes"][name][key])
        # Before format 3, no action was held.
        self._env.steps = state.get("steps", self.model.num_timesteps)
        stored = state["buffers"]
        # What roads have learned to remember since the checkpoint was written stays as at a reset.
        memory = {name: part for name, part in self._env.roads.memory.items() if name in stored}
        for name, buffer in (memory | self._buffers()).items():
            buffer[:] = stored[name]

    def _holders(self) -> dict[str, tuple[Any, tuple[str, ...]]]:
        """The objects that carry state besides networks and optimisers, and their attributes."""
        model, env = self.model, self.model.get_vec_normalize_env()
        holders = {
            "model": (model, (*_COUNTERS, "_last_episode_starts")),
            "normalizer": (env, ("returns",)),
            "observations": (env.obs_rms, ("mean", "var", "count")),
            "returns": (env.ret_rms, ("mean", "var", "count")),
            "env": (self._env, ("_returns",)),
        }
        if len(self._env.rates):
            holders["memory"] = (self._env, ("features",))
        if hasattr(model, "replay_buffer"):
            holders["replay"] = (model.replay_buffer, ("pos", "full"))
        if isinstance(self._env, Lagrangian):
            holders["lagrangian"] = (self._env, ("multiplier", "costs"))
        return holders

    def _buffers(self) -> dict[str, np.ndarray]:
        """The model's arrays that are restored in place. Of a replay buffer, the filled part."""
        model = self.model
        buffers: dict[str, np.ndarray] = {}
        if hasattr(model, "replay_buffer"):
            replay = model.replay_buffer
            buffers |= {name: getattr(replay, name)[: replay.size()] for name in _REPLAY}
        if getattr(model, "log_ent_coef", None) is not None:
            buffers["log_ent_coef"] = model.log_ent_coef.detach().numpy()
        return buffers

    def close(self) -> None:
        self._env.close()


def build_model(run: Run, roads: Practice) -> Any:
    settings = settings_of(run)
    theirs = inspect.signature(_ALGORITHMS[run.algo]).parameters
    arguments = {key: value for key, value in settings.items() if key in theirs}
    network = {"net_arch": settings["layers"]}
    on_policy, hold = _ALGORITHMS[run.algo] is PPO, settings["hold"]
    env: VecEnv = roads
    if on_policy:
        if settings["first_action"] is not None:
            roads.centre(_each(run, "first_action"), _each(run, "action_scale"))
        env = Grouped(roads, settings["group_size"], hold)
        arguments |= {key: arguments[key] ** hold for key in ("gamma", "gae_lambda")}
        arguments["n_steps"] = math.ceil(arguments["n_steps"] / hold)
        if settings["activation"] == "relu":
            network["activation_fn"] = torch.nn.ReLU
        if settings["optimiser"] == "soap":
            network["optimizer_class"] = TorchSoap
    if "action_noise" in settings:
        noise = _each(run, "action_noise")
        arguments["action_noise"] = NormalActionNoise(0 * noise, noise)
    # Densities differ from the target by hundredths, so they are standardised. Epsilon keeps an
    # entry that has hardly varied yet from being blown up; without clipping it stays affine.
    env = VecNormalize(env, clip_obs=np.inf, gamma=arguments["gamma"], epsilon=1e-4)
    with warnings.catch_warnings():
        # It counts decisions, where the user counts steps, and a short last batch does no harm.
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        model = _ALGORITHMS[run.algo](
            "MlpPolicy", env, policy_kwargs=network, seed=run.seed, device="cpu", **arguments
        )
    if on_policy:
        model.policy.log_std.data[:] = _first_log_std(run)
    elif settings["first_action"] is not None:
        _start_squashed(model, _each(run, "first_action"))
    # Stable-Baselines3 measures progress per call of learn(), and a run makes many calls.
    peak = settings["learning_rate"]
    model.lr_schedule = lambda _: peak * max(0.02, 1 - roads.steps / run.steps)
    return model


def _each(run: Run, key: str) -> np.ndarray:
    """A setting's value for each control."""
    return np.full(len(run.scenario.controls), settings_of(run)[key], dtype=np.float64)


def _first_log_std(run: Run) -> torch.Tensor:
    """In the units of the network's output."""
    return torch.tensor(_each(run, "log_std_init") - np.log(_each(run, "action_scale"))).float()


def _start_squashed(model: Any, first: np.ndarray) -> None:
    """The actors of SAC and TD3 end in a tanh."""
    for actor in (model.actor, getattr(model, "actor_target", None)):
        if actor is not None:
            last = [part for part in actor.mu.modules() if isinstance(part, torch.nn.Linear)][-1]
            last.bias.data += torch.tensor(before_tanh(first))


class TorchSoap(torch.optim.Optimizer):
    """With SOAP, PPO needs a fraction of the steps that it needs with Adam."""

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})
        # A layer's weights and its bias, which follows them, make one matrix.
        self._layers: list[list[torch.Tensor]] = []
        for parameter in self.param_groups[0]["params"]:
            if parameter.ndim == 1 and self._layers and self._layers[-1][-1].ndim == 2:
                self._layers[-1].append(parameter)
            else:
                self._layers.append([parameter])
        self._soap = Soap([_matrix(layer) for layer in self._layers])

    def step(self, closure: Any = None) -> Any:
        gradients = [_matrix(part.grad for part in layer) for layer in self._layers]
        moves = [np.zeros(gradient.shape) for gradient in gradients]
        self._soap.step(moves, gradients, self.param_groups[0]["lr"])
        for layer, move in zip(self._layers, moves, strict=True):
            for part, own in zip(layer, (move[:, :-1], move[:, -1])[-len(layer) :], strict=True):
                part.detach().numpy()[:] += own

    def state_dict(self) -> dict[str, Any]:
        return vars(self._soap)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._soap.updates, self._soap.layers = state_dict["updates"], state_dict["layers"]


def _matrix(parts: Iterable[Any]) -> np.ndarray:
    return np.column_stack([part.detach().numpy() for part in parts]).astype(np.float64)
