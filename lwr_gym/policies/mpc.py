"""Model predictive control."""

from functools import cache
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.notes import note
from lwr_gym.planning.planner import Planner
from lwr_gym.policies.base import ModelBased
from lwr_gym.policies.estimator import Estimator
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.sensed import SensedRoads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.work import look_ahead_steps


def lookahead_steps(scenario: Scenario, given: int | None) -> int:
    steps = look_ahead_steps(scenario) if given is None else given
    return min(checks.integer("lookahead", steps, 1), scenario.steps)


class MPC(ModelBased):
    """At every step, improve a plan for `lookahead` steps and apply its first row.

    It knows the scenario's model, the state (with sensors, its estimate) and the same preview as an
    agent; past the preview it holds the last value. `lookahead` defaults to three crossings of the
    road at free-flow speed: on a network, of its longest route. B ≥ 0 enters through a quadratic
    `penalty`, so only a shield makes it a guarantee. Where the bound binds, a plan passes it by a
    little, unless the penalty begins at a `reserve`, a share of ū². It knows an announced incident
    from the start, and any other once it has begun. It plans with the meters' rules.

    A breakdown costs most after the plan has ended, and once it is complete no gradient leads out
    of it. So each step also costs `caution` · drop · max(0, ρ/û − 0.9)², for the density ρ before
    each bottleneck. The default is 30 for time spent, and 0 for V.

    If it is `adaptive`, it fits the model's speed, jam density and drops to the sensors' readings,
    together with the state, and plans with those.
    """

    def __init__(
        self,
        roads: Roads,
        lookahead: int | None = None,
        iterations: int = 10,
        penalty: float = 1000.0,
        caution: float | None = None,
        adaptive: bool = False,
        reserve: float = 0.0,
    ) -> None:
        super().__init__(roads)
        scenario = roads.scenario
        self._lookahead = lookahead_steps(scenario, lookahead)
        self._iterations = checks.integer("iterations", iterations, 1)
        self._penalty = checks.number("penalty", penalty, 0.0)
        if caution is None:
            caution = 30.0 * (scenario.objective == "time_spent")
        elif not scenario.bottlenecks:
            raise ValueError("caution needs bottlenecks, and this scenario has none. Leave it out.")
        self._estimator, haste = None, 1.0
        if checks.flag("adaptive", adaptive) and isinstance(roads, SensedRoads):
            self._estimator = Estimator(scenario, roads.count)
            haste = self._estimator.haste
        elif adaptive:
            self.notes = [
                note("exact_model", "The road is its model, so there is nothing to adapt.")
            ]
        caution = checks.number("caution", caution, 0.0)
        reserve = checks.number("reserve", reserve, 0.0, 1.0)
        self._planner = Planner(scenario, self._lookahead, caution, haste, reserve)
        links = np.equal(scenario.control_kinds, "link")
        self._first = np.where(links, scenario.open_settings, scenario.target_settings)
        self._plans = np.full((roads.count, self._lookahead, roads.width), self._first)
        self._starts = self._plans.copy()  # what this step's plans were improved from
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
            elif now == self._clock[road]:  # asked again, it gives the same answer
                plan[:] = self._starts[road]
            self._starts[road] = plan
            steps = max(1, min(self._lookahead, scenario.steps - now))
            known = state.signals[road, :, now : now + scenario.preview]
            inputs = self._planner.forecast(known, steps)
            self._planner.heed_incidents(inputs, state.signals[road], now)
            self._planner.heed_waits(inputs, state.signals[road], now)
            # The first plan has no earlier one to start from.
            iterations = self._iterations * (5 if now == 0 else 1)
            u = self._adapt(self._estimator, road, now) if self._estimator else state.u[road]
            plan[:steps] = self._planner.improve(u, inputs, plan[:steps], self._penalty, iterations)
            settings[road] = self._planner.loosen(u, inputs, plan)
        self._clock = state.clock.copy()
        return settings

    def _adapt(self, estimator: Estimator, road: int, now: int) -> Floats:
        """Take in the reading that has arrived, and pass the model on. Returns the state."""
        roads: Any = self._roads
        last = int(self._clock[road])
        if now == 0 or now < last:
            estimator.reset(road)
            last = 0
        known = roads.state.signals[road, :, last : now if self._scenario.preview else last]
        inputs = self._planner.forecast(known, now - last)
        inputs[:, self._scenario.controls] = roads.state.applied[road]
        if now > last or now == 0:
            estimator.follow(road, inputs, roads.arrived(road))
        speed, jam, *drops = estimator.parameters(road)
        self._planner.assume(speed, jam, np.array(drops))
        return estimator.state(road)


@cache
def _thread_pools() -> Any:
    import scipy.optimize  # noqa: F401  # its own BLAS must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
