"""The native vector environment."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from lwr_gym import checks
from lwr_gym.arrays import Floats, Singles
from lwr_gym.envs import spaces
from lwr_gym.envs.attributes import (
    FIXED,
    SETTINGS,
    RoadAttributes,
    status_values,
    warn_of_idle_settings,
)
from lwr_gym.envs.rendering import METADATA, Renderer
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.roads.batch import KNOWN_AT_RESET
from lwr_gym.roads.kernel import INTERVENED, REWARD, STATUS
from lwr_gym.shields.shield_kernel import OFF

_SHARED = ("scenario", "spec", "metadata", "render_mode", "observation_entries", "action_entries")
_SEPARATE = "For separate envs, pass vectorization_mode='sync' to gym.make_vec."


class LWRVectorEnv(RoadAttributes, gym.vector.VectorEnv):
    """`num_envs` copies of `LWREnv`, stepped by one compiled call.

    With `reset(seed=s)`, road i repeats a single env with seed s + i, through later episodes too.
    `threads` share the roads, and change no result.
    `max_episode_steps` and `disable_env_checker` are those of `gym.make`; no checker runs here.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Any = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        threads: int = 1,
        status_codes: bool = False,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        **keywords: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self._build_roads(make_scenario(scenario, **keywords), num_envs, threads)
        self._mask_keys = tuple(f"_{key}" for key in self.roads.info_keys)
        self._arrays = tuple((key, np.s_[:, span]) for key, span in self.roads.arrays.items())
        self._last_step, self._advance = self.roads.scenario.steps, self._stepper.step
        if max_episode_steps not in (None, -1):
            limit = checks.integer("max_episode_steps", max_episode_steps, 1)
            self._last_step, self._advance = min(limit, self._last_step), self._advance_to_limit
        self._renderer = Renderer(render_mode)
        self._ended: np.ndarray | None = None  # the roads that await a reset, if any do
        # Copying these is quicker than making them anew in every step.
        self._everybody, self._nobody = np.ones(num_envs, bool), np.zeros(num_envs, bool)
        self._statuses = np.array(status_values(status_codes), int if status_codes else object)
        self._all_off = self._statuses[np.full(num_envs, OFF)]
        self._assigned: dict[str, tuple[Any, ...]] = {}  # by `set_attr`
        self.num_envs = self.roads.count
        self.render_mode = render_mode
        self.single_action_space = spaces.action_space(self.scenario)
        self.single_observation_space = spaces.observation_space(self.scenario)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def density(self) -> Floats:
        """A copy of the cells, one row per road."""
        return self.roads.density

    @property
    def np_random(self) -> np.random.Generator:
        """Seeded by `reset`. Each road has a generator of its own; assigning this seeds them."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        for road, seed in enumerate(generator.integers(2**63, size=self.num_envs).tolist()):
            self.roads.seed(road, seed)
        self._np_random, self._np_random_seed = generator, -1

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Singles, dict[str, Any]]:
        warn_of_idle_settings(self)
        options = dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", self._everybody))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be a boolean array of shape ({self.num_envs},)")
        if not (self.roads.started or chosen.all()):
            raise gym.error.ResetNeeded("reset every road once before using reset_mask")
        initial = self.roads.check_options(options)
        seeds = self._seeds(seed)
        super().reset(seed=next((s for s in compress(seeds, chosen) if s is not None), None))
        for road, road_seed in enumerate(seeds):
            if chosen[road] and (road_seed is not None or self.roads.generators[road] is None):
                self.roads.seed(road, road_seed)
        seen, report = self._restart(chosen, initial)
        return seen, self._info(report, self._nobody.copy()) | _masks_at_reset(chosen)

    def _seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.isscalar(seed):
            first = checks.integer("seed", seed, high=2**128)
            return range(first, first + self.num_envs)
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must list {self.num_envs} seeds, not {len(seed)}")
        return [None if s is None else checks.integer("seed", s, high=2**128) for s in seed]

    def _restart(self, chosen: np.ndarray, initial: Any = None) -> tuple[Singles, Floats]:
        for road in np.flatnonzero(chosen).tolist():
            self.roads.reset(road, self.roads.generators[road], initial)
        ended = self.roads.state.clock >= self._last_step
        self._ended = ended if ended.any() else None
        return self._stepper.observe()

    def step(self, actions: Any) -> tuple[Singles, Floats, np.ndarray, np.ndarray, dict[str, Any]]:
        restarted = self._ended
        if restarted is not None:
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded(
                    "an episode has ended: call reset(options={'reset_mask': truncated}) before "
                    "step()"
                )
            actions = self._blanked(actions, restarted)
        seen, report, ended = self._advance(actions)
        reward, terminated = report[:, REWARD].copy(), self._nobody.copy()
        if ended:
            seen, truncated, info = self._autoreset(seen, report, reward, restarted)
        else:
            truncated, info = self._nobody.copy(), self._info(report, self._everybody.copy())
        if self.render_mode == "human":
            self.render()
        return seen, reward, terminated, truncated, info

    def _blanked(self, actions: Any, restarting: np.ndarray) -> Any:
        """A road that only resets takes no action, so its row may hold anything, such as NaN."""
        with suppress(TypeError, ValueError):  # the roads say what is wrong
            blanked = np.array(actions, np.float64, order="C")
            blanked.reshape(self.num_envs, self.roads.width)[restarting] = 0.0
            return blanked
        return actions

    def _advance_to_limit(self, actions: Any) -> tuple[Singles, Floats, int]:
        """Like a TimeLimit, and unlike a shorter horizon, it changes no reward, draw or shield."""
        seen, report, _ = self._stepper.step(actions)
        return seen, report, int((self.roads.state.clock >= self._last_step).sum())

    def _autoreset(
        self, seen: Singles, report: Floats, reward: Floats, restarted: np.ndarray | None
    ) -> tuple[Singles, np.ndarray, dict[str, Any]]:
        """The observations, truncations and info of a step on which some episode is over."""
        self._ended = self.roads.state.clock >= self._last_step
        truncated, final = self._ended.copy(), {}
        if restarted is not None:
            truncated &= ~restarted
            reward[restarted] = 0.0
        elif self.autoreset_mode is AutoresetMode.SAME_STEP:
            restarted, final = truncated, self._final_info(seen, report, truncated)
        else:
            return seen, truncated, self._info(report, self._everybody.copy())
        seen, fresh = self._restart(restarted)
        info = self._info(np.where(restarted[:, None], fresh, report), ~restarted)
        return seen, truncated, info | _masks_at_reset(self._everybody) | final

    def _info(self, report: Floats, stepped: np.ndarray) -> dict[str, Any]:
        roads = self.roads
        info: dict[str, Any] = dict.fromkeys(self._mask_keys, stepped)
        columns = report.T  # a row of this is quicker to take than a column of that
        for key, column in roads.numbers.items():
            info[key] = columns[column]
        for key, span in self._arrays:
            info[key] = report[span]
        if roads.scenario.shield is None:
            info["intervened"], info["shield_status"] = self._nobody.copy(), self._all_off.copy()
        else:
            info["intervened"] = report[:, INTERVENED] > 0
            info["shield_status"] = self._statuses.take(report[:, STATUS].astype(np.intp))
        return info

    def _final_info(self, seen: Singles, report: Floats, ended: np.ndarray) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, dtype=object)
        for road in np.flatnonzero(ended):
            observations[road] = seen[road]
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._info(report * ended[:, None], ended.copy()),
            "_final_info": ended.copy(),
        }

    def render(self) -> Any:
        renderer = self._current_renderer()
        if self.render_mode != "rgb_array":
            return renderer.render(self.roads, 0)
        return tuple(renderer.render(self.roads, road) for road in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """What a method or attribute of each road's single env would give, as in SyncVectorEnv."""
        if name == "render":
            return self.render(*args, **kwargs) or (None,) * self.num_envs
        return tuple(v(*args, **kwargs) if callable(v) else v for v in self._per_road(name))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def _per_road(self, name: str) -> Sequence[Any]:
        if name in self._assigned:
            return self._assigned[name]
        if name == "density":
            return list(self.density)
        if name in ("np_random", "np_random_seed"):
            for road, generator in enumerate(self.roads.generators):
                if generator is None:
                    self.roads.seed(road, None)
            if name == "np_random":
                return self.roads.generators
            return [_seed_of(generator) for generator in self.roads.generators]
        if name in ("action_space", "observation_space"):
            return [getattr(self, f"single_{name}")] * self.num_envs
        if name in _SHARED:
            return [getattr(self, name)] * self.num_envs
        raise AttributeError(f"the roads of this vector env have no {name!r}. {_SEPARATE}")

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of every road, to one value or to a list or tuple of one for each."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"values must list {self.num_envs} values, not {len(values)}")
        if name in SETTINGS:
            raise AttributeError(f"cannot set {name!r}. {FIXED}")
        if name == "np_random":
            self.roads.generators[:] = values
        elif name == "render_mode" and len(set(values)) == 1:
            self.render_mode = values[0]
        elif hasattr(self, name):
            raise AttributeError(f"cannot set {name!r} road by road. {_SEPARATE}")
        else:
            self._assigned[name] = tuple(values)

    def close_extras(self, **kwargs: Any) -> None:
        self._renderer.close()
        if hasattr(self, "roads"):  # older Gymnasium closes even an env whose constructor raised
            self.roads.close()


def _seed_of(generator: Any) -> int:
    return int(getattr(generator.bit_generator.seed_seq, "entropy", -1))


def _masks_at_reset(chosen: np.ndarray) -> dict[str, np.ndarray]:
    return {f"_{key}": chosen.copy() for key in KNOWN_AT_RESET}
