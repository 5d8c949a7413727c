"""Model predictive control."""

import math
from functools import cache
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.planning.planner import Planner
from lwr_gym.policies.base import ModelBased
from lwr_gym.roads.batch import Roads


class MPC(ModelBased):
    """At every step, improve a plan for `lookahead` steps and apply its first row.

    It knows the scenario's model, the state (with sensors, its estimate) and the same preview as an
    agent; past the preview it holds the last value. `lookahead` defaults to three crossings of the
    road at free-flow speed: on a network, of its longest route. B ≥ 0 enters through a quadratic
    `penalty`, so only a shield makes it a guarantee. It knows an announced incident from the start,
    and any other once it has begun.

    A breakdown costs most after the plan has ended, and once it is complete no gradient leads out
    of it. So each step also costs `caution` · drop · max(0, ρ/û − 0.9)², for the density ρ before
    each bottleneck. The default is 30 for time spent, and 0 for V.
    """

    def __init__(
        self,
        roads: Roads,
        lookahead: int | None = None,
        iterations: int = 10,
        penalty: float = 1000.0,
        caution: float | None = None,
    ) -> None:
        super().__init__(roads)
        scenario = roads.scenario
        if lookahead is None:
            lookahead = math.ceil(3 * scenario.crossing_steps - 1e-9)
        self._lookahead = min(checks.integer("lookahead", lookahead, 1), scenario.steps)
        self._iterations = checks.integer("iterations", iterations, 1)
        self._penalty = checks.number("penalty", penalty, 0.0)
        if caution is None:
            caution = 30.0 * (scenario.objective == "time_spent")
        elif not scenario.bottlenecks:
            raise ValueError("caution needs bottlenecks, and this scenario has none. Leave it out.")
        self._planner = Planner(scenario, self._lookahead, checks.number("caution", caution, 0.0))
        links = np.equal(scenario.control_kinds, "link")
        self._first = np.where(links, scenario.open_settings, scenario.target_settings)
        self._plans = np.full((roads.count, self._lookahead, roads.width), self._first)
        self._clock = np.zeros(roads.count, dtype=np.int64)

    def _act(self, observations: np.ndarray) -> np.ndarray:
        # Its matrices are tiny, and further BLAS threads would only spin.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return super()._act(observations)

    def _densities(self) -> Floats:
        state, scenario = self._roads.state, self._scenario
        settings = np.empty_like(state.applied)
        for road, now in enumerate(state.clock.tolist()):
            plan = self._plans[road]
            if now == 0:
                plan[:] = self._first
            elif now > self._clock[road]:
                plan[:-1] = plan[1:]
            steps = max(1, min(self._lookahead, scenario.steps - now))
            known = state.signals[road, :, now : now + scenario.preview]
            inputs = self._planner.forecast(known, steps)
            self._planner.heed_incidents(inputs, state.signals[road], now)
            # The first plan has no earlier one to start from.
            iterations = self._iterations * (5 if now == 0 else 1)
            plan[:steps] = self._planner.improve(
                state.u[road], inputs, plan[:steps], self._penalty, iterations
            )
            settings[road] = self._planner.loosen(state.u[road], inputs, plan)
        self._clock = state.clock.copy()
        return settings


@cache
def _thread_pools() -> Any:
    import scipy.optimize  # noqa: F401  # its own BLAS must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
