"""The latest observations side by side, as Stable-Baselines3's `VecFrameStack` gives them."""

from typing import Any

import numpy as np

from lwr_gym.notes import warn
from lwr_gym.policies.base import OTHER_ENV, check_count
from lwr_gym.roads.batch import Roads


class Frames:
    """The roads' clocks tell where an episode begins, so a caller need keep no state.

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
