"""What an agent keeps of earlier steps: a stack of frames, or running means of what it has seen and
done, over a short and a long time.

A road's true capacity shows only over time, and a single reading is noisy.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lwr_gym.arrays import Singles
from lwr_gym.notes import warn
from lwr_gym.policies.base import OTHER_ENV, Policy, check_count
from lwr_gym.policies.network import Network
from lwr_gym.roads.batch import Roads
from lwr_gym.scenario import Scenario


def memory_rates(steps: int) -> Singles:
    """The share of the way that each mean moves in a step, for a memory of so many."""
    return (1 / np.array([steps**0.4, steps] if steps else [])).astype(np.float32)


def remember(rates: Singles, before: Singles, seen: Any, outputs: Any, starting: Any) -> Singles:
    """A row for each road: the observation and the last outputs, and then each mean of both.

    `before` holds the last step's rows. On a road that is `starting`, nothing earlier counts.
    """
    starting = np.reshape(starting, (-1, 1))
    now = np.hstack([seen, np.where(starting, 0, outputs)], dtype=np.float32)[:, None]
    means = before.reshape(len(now), len(rates) + 1, -1)[:, 1:]
    means = np.where(starting[:, None], now, means + rates[:, None] * (now - means))
    return np.hstack([now, means]).reshape(len(now), -1)


class RecurrentNetwork(Network):
    """One whose input is what `remember` gives. Its `policy.npz` also holds the rates, as `memory`.

    Its outputs run from −1 to 1. Those beyond the action's only feed the memory.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], scenario: Scenario) -> None:
        self._rates = arrays["memory"]
        if self._rates.ndim != 1 or not ((self._rates > 0) & (self._rates <= 1)).all():
            raise ValueError("its 'memory' is not a list of rates from 0 to 1")
        super().__init__(arrays, scenario)

    def _sizes(self, seen: int, width: int) -> tuple[int, int]:
        self._seen, outputs = seen, max(self._layers[-1][1].size, width)
        return (seen + outputs) * (len(self._rates) + 1), outputs

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Without a `state` from the step before, an episode begins."""
        seen, (low, high) = np.atleast_2d(observation), self._range
        if seen.shape[1:] != (self._seen,):
            raise ValueError(
                f"this policy takes observations of shape {(self._seen,)}, not {seen.shape[1:]}"
            )
        if state is None:
            sizes = self._mean.size, self._layers[-1][1].size
            state, episode_start = [np.zeros((len(seen), n), np.float32) for n in sizes], True
        features = remember(self._rates, state[0], seen, state[1], np.array(episode_start, bool))
        outputs, width = self._outputs(features), low.size
        actions = self._actions(outputs[:, :width])
        outputs = np.hstack([2 * (actions - low) / (high - low) - 1, np.tanh(outputs[:, width:])])
        return actions if np.ndim(observation) > 1 else actions[0], (features, outputs)


def stored_network(arrays: Mapping[str, np.ndarray], scenario: Scenario) -> Network:
    return (RecurrentNetwork if "memory" in arrays else Network)(arrays, scenario)


class Recollection:
    """Keeps a `RecurrentNetwork`'s state for each road. The roads' clocks tell where an episode
    begins, so a caller need keep none. Asked twice about a step, it answers alike."""

    def __init__(self, roads: Roads) -> None:
        self._roads, self._clock = roads, np.full(roads.count, np.inf)
        self._before: Any = None
        self._after: Any = None
        self._starting, self._cells = np.ones(roads.count, bool), b""

    def predict(self, network: Policy, observation: Any) -> np.ndarray:
        state, seen = self._roads.state, np.atleast_2d(observation)
        check_count(self._roads, seen)
        again, cells = state.clock == self._clock, state.u.tobytes()
        starting = (state.clock == 0) | (state.clock < self._clock)
        before: Any = self._after
        if self._after is not None and again.any():
            stood = (again & ~starting).all() and cells == self._cells
            if stood and not np.allclose(seen, self._after[0][:, : seen.shape[1]]):
                warn("wrappers", OTHER_ENV)
            pairs = zip(self._before or self._after, self._after, strict=True)
            before = [np.where(again[:, None], earlier, later) for earlier, later in pairs]
            starting = np.where(again, self._starting, starting)
        action, self._after = network.predict(observation, before, starting)
        self._before, self._starting = before, starting
        self._clock, self._cells = state.clock.astype(float), cells
        return action


class Frames:
    """The latest observations side by side, as Stable-Baselines3's `VecFrameStack` gives them.

    The roads' clocks tell where an episode begins, so a caller need keep no state.
    `history` has a row for each earlier frame, which stands in for it before an episode's start.
    The frames lie `stride` steps apart. Asked twice about a step, it answers alike.
    """

    def __init__(self, roads: Roads, history: np.ndarray, stride: int = 1) -> None:
        self._roads, self._stride = roads, stride
        self._first = np.vstack([history.repeat(stride, axis=0), history[:1]]).astype(np.float32)
        self._kept = np.tile(self._first, (roads.count, 1, 1))
        self._clock, self._cells = np.full(roads.count, np.inf), b""

    def __call__(self, observation: Any) -> np.ndarray:
        seen, state, kept = np.atleast_2d(observation), self._roads.state, self._kept
        check_count(self._roads, seen)
        if seen.shape[1:] != kept.shape[2:]:
            raise ValueError(
                f"this policy stacks observations of shape {kept.shape[2:]}, not {seen.shape[1:]}"
            )
        passed, cells = state.clock - self._clock, state.u.tobytes()
        stood = not passed.any() and cells == self._cells
        if not self._roads.started or (stood and not np.allclose(seen, kept[:, -1])):
            warn("wrappers", OTHER_ENV)
        # Behind a wrapper that skips steps, each observation is still one frame.
        for shift in range(self._stride):
            kept[passed > shift, :-1] = kept[passed > shift, 1:]
        kept[(passed < 0) | (state.clock == 0)] = self._first
        kept[:, -1] = seen
        self._clock, self._cells = state.clock.astype(float), cells
        stacked = kept[:, :: self._stride].reshape(len(kept), -1).copy()
        return stacked if np.ndim(observation) > 1 else stacked[0]
