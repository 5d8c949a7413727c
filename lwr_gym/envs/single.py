"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from lwr_gym.arrays import Floats, Singles
from lwr_gym.envs import spaces
from lwr_gym.envs.attributes import RoadAttributes, status_values, warn_of_idle_settings
from lwr_gym.envs.rendering import METADATA, Renderer
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.roads import kernel


class LWREnv(RoadAttributes, gym.Env):
    """A freeway under the LWR law u_t + f(u)_x = 0, controlled through a boundary density.

    Action
        One number per controlled end or meter, from upstream. With `action_mode="normalized"`,
        [−1, 1] maps linearly onto the densities that have an effect; −1 is the safest. With
        `"density"` it is the density itself. A finite action out of range is clipped.
    Observation
        float32: the density of each cell or section over u_max; each queue; the next `preview`
        steps of each varying disturbance, densities over u_max and flows over capacity; B/ū², cut
        off at −1. With sensors or uncertainty, all of it comes from an estimate.
    Reward
        −(100/N) (V/V₀ + violation_weight · max(0, −B)/ū² + shield_penalty · correction), with N
        steps in an episode, V₀ = ½ L (u_max/10)², and the correction as a share of the action's
        range. `objective="time_spent"` puts the vehicles on the road and in queues in place of V.
    Start
        `initial` and the disturbances are drawn from the seed. `options={"initial": ...}` sets
        the cells for one episode.
    End
        `truncated` at the horizon; never `terminated`.
    Arguments
        `scenario`, and any field of `lwr_gym.Scenario` as an override. `reward`, `observation` and
        `shield` take functions of your own.
    """

    metadata = METADATA

    def __init__(
        self,
        scenario: Any = None,
        render_mode: str | None = None,
        *,
        status_codes: bool = False,
        **keywords: Any,
    ) -> None:
        self._statuses = status_values(status_codes)
        self._build_roads(make_scenario(scenario, **keywords), 1)
        self._renderer = Renderer(render_mode)
        self._ended = False
        self.render_mode = render_mode
        self.action_space = spaces.action_space(self.scenario)
        self.observation_space = spaces.observation_space(self.scenario)

    @property
    def density(self) -> Floats:
        """A copy of the cells."""
        return self.roads.density[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        warn_of_idle_settings(self)
        # Minari's collector passes on an option that is meant for itself.
        options = {key: value for key, value in (options or {}).items() if key != "minari_autoseed"}
        initial = self.roads.check_options(options)
        super().reset(seed=seed)
        self.roads.reset(0, self.np_random, initial)
        self._ended = False
        seen, report = self._stepper.observe()
        if self.render_mode == "human":
            self.render()
        return seen[0], self._info(report[0], report[0].tolist())

    def step(self, action: Any) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        if self._ended:
            raise gym.error.ResetNeeded("the episode has ended: call reset() before step()")
        seen, report, ended = self._stepper.step(action)
        row = report[0]
        values = row.tolist()
        self._ended = ended > 0
        if self.render_mode == "human":
            self.render()
        return seen[0], values[kernel.REWARD], False, self._ended, self._info(row, values)

    def _info(self, row: Floats, values: list[float]) -> dict[str, Any]:
        """Alike from `reset` and `step`, because recorders stack them."""
        roads = self.roads
        # Written out, since a loop would cost a tenth of the step.
        info = {
            "V": values[kernel.V_AFTER],
            "B": values[kernel.B_AFTER],
            "cost": values[kernel.COST],
            "inflow": values[kernel.INFLOW],
            "outflow": values[kernel.OUTFLOW],
            "ramp_inflow": values[kernel.RAMP_INFLOW],
            "turned_away": values[kernel.TURNED_AWAY],
            "proposed": row[roads.arrays["proposed"]],
            "applied": row[roads.arrays["applied"]],
            "intervened": values[kernel.INTERVENED] > 0,
            "shield_status": self._statuses[int(values[kernel.STATUS])],
        }
        if len(roads.info_keys) > len(info):  # a corridor's own
            for key, column in roads.numbers.items():
                info[key] = values[column]
            info["queues"] = row[roads.arrays["queues"]]
        return info

    def render(self) -> np.ndarray | None:
        return self._current_renderer().render(self.roads, 0)

    def close(self) -> None:
        self._renderer.close()
        self.roads.close()
