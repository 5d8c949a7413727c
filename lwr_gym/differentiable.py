"""The traffic model as a torch function, to train any network by gradient. Needs torch."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from lwr_gym import checks
from lwr_gym.envs import spaces
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.extras import require
from lwr_gym.notes import warn
from lwr_gym.roads.adjoint import DifferentiableRoads

try:
    import torch
except ModuleNotFoundError:
    require("train")
    raise

__all__ = ["DifferentiableEnv", "State"]


class State(NamedTuple):
    """The roads of a `DifferentiableEnv` at one moment.

    Each tensor is float64, and has a row for each road.

    Attributes:
        density: The density of each cell.
        queues: The vehicles that wait in each queue.
        observation: As in the Gymnasium env.
        objective: What the reward counts, scaled as there: the distance V from the target, or the
            time spent.
        margin: B / u_bar², which is negative where the road is unsafe.
        reward: The env's reward for the step that led here. 0 after a reset.
        step: The number of steps so far.
        episodes: Internal. It holds the signals that were drawn.
    """

    density: torch.Tensor
    queues: torch.Tensor
    observation: torch.Tensor
    objective: torch.Tensor
    margin: torch.Tensor
    reward: torch.Tensor
    step: int
    episodes: DifferentiableRoads

    def detach(self) -> "State":
        """Cut the state from the graph, to end backpropagation here.

        Returns:
            The same state, which no gradient passes.
        """
        parts: list[Any] = [part.detach() if torch.is_tensor(part) else part for part in self]
        return State(*parts)


class DifferentiableEnv:
    """Roads as a torch function, so that gradients flow from rewards back to actions.

    The state lives outside the env: `step` changes nothing, so one state can be stepped many times,
    also after a later `reset`. There are first derivatives only.

    Args:
        env: An env id, a scenario file or a `Scenario`. It can have no shield, sensors, uncertainty
            or SUMO.
        num_envs: The number of roads.
        **keywords: Fields of `Scenario` to override.

    Attributes:
        scenario: The `Scenario`, with your overrides.
        steps: The number of steps in an episode.
        single_action_space: The action space of one road.
        single_observation_space: The observation space of one road.
    """

    def __init__(self, env: Any, num_envs: int = 1, **keywords: Any) -> None:
        self.scenario = make_scenario(env, **keywords)
        if self.scenario.shield is not None:
            raise ValueError(
                f"no gradient passes through shield={self.scenario.shield!r}. Train with "
                "shield=None, and evaluate that policy behind the shield."
            )
        if self.scenario.scheme == "rusanov":
            warn(
                "approximate_gradient",
                "with scheme='rusanov' the gradient is approximate: wave speeds count as constants",
                stacklevel=2,
            )
        self.num_envs = DifferentiableRoads(self.scenario, num_envs).count
        self.steps = self.scenario.steps
        self.single_action_space = spaces.action_space(self.scenario)
        self.single_observation_space = spaces.observation_space(self.scenario)
        self._generators: list[np.random.Generator] = []

    def reset(self, *, seed: int | None = None) -> State:
        """Draw a new episode for each road.

        Args:
            seed: With the seed s, road i repeats a single env with the seed s + i. None goes on
                from the last seed, or at first from a random one.

        Returns:
            The first `State`.
        """
        if seed is not None or not self._generators:
            first = None if seed is None else checks.integer("seed", seed, high=2**128)
            seeds = [None if first is None else first + road for road in range(self.num_envs)]
            self._generators = [np.random.default_rng(own) for own in seeds]
        # A graph of earlier episodes may still need their disturbances.
        roads = DifferentiableRoads(self.scenario, self.num_envs)
        state = _describe(roads, torch.from_numpy(roads.reset(self._generators)), 0)
        return state._replace(reward=torch.zeros_like(state.reward))

    def step(self, state: State, action: Any) -> State:
        """Advance every road by one control step.

        Args:
            state: A `State` from `reset` or `step`, before the episode's end.
            action: A tensor or array with a row for each road. It is clipped to the action space.

        Returns:
            The next `State`.
        """
        if not isinstance(state, State) or state.episodes.roads.scenario != self.scenario:
            raise TypeError("state must come from reset() or step() of this env")
        if state.step >= self.steps:
            raise ResetNeeded(f"the episode ended after {self.steps} steps: call reset()")
        roads = state.episodes
        action = _checked("action", action, roads.count, roads.roads.width)
        density = _checked("density", state.density, roads.count, self.scenario.cells)
        queues = _checked("queues", state.queues, roads.count, len(self.scenario.queues))
        u_max, slack = self.scenario.flux.u_max, 1e-4  # leaves room for finite differences
        if min(density.min(), u_max - density.max()) < -slack * u_max or (queues < -slack).any():
            raise ValueError(f"density must lie in [0, {u_max:g}], and queues must be at least 0")
        ghost = density.new_zeros(roads.count, 1)
        before = torch.cat([ghost, density, ghost, queues], dim=1)
        return _describe(roads, _Step.apply(before, action, roads, state.step), state.step + 1)


def _checked(name: str, values: Any, *shape: int) -> torch.Tensor:
    tensor = torch.as_tensor(values, dtype=torch.float64, device="cpu")
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {tuple(tensor.shape)}")
    if not np.isfinite(_array(tensor)).all():
        raise ValueError(f"{name} must be finite, not {checks.quote(values)}")
    return tensor


def _describe(roads: DifferentiableRoads, states: torch.Tensor, now: int) -> State:
    seen, objective, margin = _Observe.apply(states, roads, now)
    view = roads.roads.interface
    reward = -view.step_weight * (objective + view.violation_weight * torch.relu(-margin))
    density, queues = states[:, roads.cells], states[:, roads.queues]
    return State(density, queues, seen, objective, margin, reward, now, roads)


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().numpy()


def _refuse_second_order() -> None:
    """Torch would take the adjoint for a constant, and give a wrong second derivative."""
    if torch.is_grad_enabled():
        raise RuntimeError("the plant has first derivatives only: leave out create_graph=True")


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Any, actions: Any, roads: DifferentiableRoads, now: int) -> Any:
        ctx.save_for_backward(states, actions)
        ctx.roads, ctx.now = roads, now
        return torch.from_numpy(roads.step(_array(states), _array(actions), now))

    @staticmethod
    def backward(ctx: Any, *by_after: Any) -> Any:
        _refuse_second_order()
        given = map(_array, ctx.saved_tensors)
        gradients = ctx.roads.step_back(*given, ctx.now, _array(*by_after))
        return *map(torch.from_numpy, gradients), None, None


class _Observe(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Any, roads: DifferentiableRoads, now: int) -> Any:
        ctx.save_for_backward(states)
        ctx.roads = roads
        return tuple(map(torch.tensor, roads.observe(_array(states), now)))

    @staticmethod
    def backward(ctx: Any, *by_results: Any) -> Any:
        _refuse_second_order()
        gradient = ctx.roads.observe_back(*map(_array, (*ctx.saved_tensors, *by_results)))
        return torch.from_numpy(gradient), None, None
