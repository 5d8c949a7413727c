"""Open-loop optimisation of the controls' settings on the true model."""

from dataclasses import replace

import numpy as np

from lwr_gym import limits
from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters, holding_cells
from lwr_gym.flux.kernel import scaled
from lwr_gym.jit import undispatched
from lwr_gym.planning.planner_kernel import plan_cost
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import RIGHT
from lwr_gym.scenario import OnRamp, Scenario
from lwr_gym.scenario.kernel import ANNOUNCED
from lwr_gym.scenario.lowering import bottleneck_rows, inputs_with, lower, reference_cost
from lwr_gym.scenario.rules import QueueLimits

# At û the flow is flat in the density, and a plan that got there would have no gradient back.
_CLEARANCE = 0.01
_SLACK = 1e-4
_plan_cost = undispatched(plan_cost)


class Planner:
    """L-BFGS-B with adjoint gradients. The cost is not convex, so a plan is a local optimum.

    In a plan, a meter with a `max_rate` has all the rates up to its capacity. It gets one of those
    on average, by being turned on and off.
    """

    def __init__(
        self,
        scenario: Scenario,
        steps: int,
        caution: float = 0.0,
        haste: float = 1.0,
        reserve: float = 0.0,
    ) -> None:
        self._caution, self._real = float(caution), Meters(scenario, inlet=True)
        self._limits, scenario = QueueLimits(scenario), _without_gaps(scenario)
        self._plant, self._task = lower(scenario, haste=haste)
        self._model, self._necks = self._plant.flux, bottleneck_rows(scenario, self._plant)
        self._speed = 1.0  # the factor on the model's
        rows, width = steps * self._plant.substeps + 1, state_size(self._plant)
        limits.check_values(rows * width, "lookahead, control_interval and cells")
        self._history = np.zeros((rows, width))
        self._weight = 1 / reference_cost(scenario)
        self._spare = max(reserve, scenario.shield_margin if scenario.shield else 0.0)
        self._controls, self._interval = scenario.controls, scenario.control_interval
        self._meters = Meters(scenario, inlet=True)
        self._flux, self._open = scenario.flux, scenario.open_settings
        self._kinds, self._holding = scenario.control_kinds, holding_cells(scenario)
        self._low, self._high = scenario.action_ranges.T.copy()
        if scenario.scheme == "godunov":
            gap = _CLEARANCE * (self._high - self._low)
            gap[list(self._holding)] *= _SLACK / _CLEARANCE
            outlet = np.equal(self._controls, RIGHT)
            self._low += gap * outlet
            self._high -= gap * ~outlet

    def assume(self, speed: float, jam: float, drops: Floats) -> None:
        """Plan with these factors on the model's speeds and densities, and with these drops."""
        self._plant = self._plant._replace(flux=scaled(self._model, speed, jam))
        self._plant.junctions["drop"][self._necks], self._speed = drops, speed

    def forecast(self, signals: Floats, steps: int) -> Floats:
        """The plant's inputs per step: `signals` while they last, and then their last value.

        With no signal known at all, its upper bound stands in.
        """
        if not signals.size:
            return np.tile(self._task.bounds, (steps, 1))
        return inputs_with(self._task, signals.take(np.arange(steps), axis=1, mode="clip").T)

    def heed_incidents(self, inputs: Floats, signals: Floats, now: int) -> None:
        """Close the lanes in a forecast from step `now`, as far as the shield knows of that too."""
        task = self._task
        for row in range(task.rows - task.incidents, task.rows):
            known = task.foresight[ANNOUNCED, row] or signals[row, now]
            inputs[:, task.varying[row]] = signals[row, now : now + len(inputs)] if known else 0.0

    def heed_waits(self, inputs: Floats, signals: Floats, now: int) -> None:
        """Limit the queues in a forecast from step `now`, by what has come and what it expects."""
        if self._limits:
            task = self._task
            series = np.hstack([signals[: task.rows, :now], inputs.T[task.varying[: task.rows]]])
            limits = self._limits.added_to(series)[task.rows :, now:]
            inputs[:, task.varying[task.rows :]] = limits.T

    def cost(self, u: Floats, inputs: Floats, plan: Floats, penalty: float) -> tuple[float, Floats]:
        """The cost of a plan from the road `u`, and its gradient."""
        inputs[:, self._controls] = plan
        gradient = np.empty_like(inputs)
        cost = _plan_cost(
            self._plant,
            self._task,
            u,
            inputs,
            self._weight,
            float(penalty),
            self._spare,
            self._caution,
            self._history,
            gradient,
        )
        return cost, gradient[:, self._controls]

    def tighten(self, u: Floats, inputs: Floats, plan: Floats) -> Floats:
        """Nearly the same plan, with no control open wider than the traffic needs.

        Wider than that, it has no gradient, and no optimiser would ever close it. Nor has a
        meter that its rules overrule, so that is opened as far as they force.
        """
        meters, plan = self._meters, plan.copy()
        if meters.ruled.any():
            self.cost(u, inputs, plan.clip(self._low, self._high), 0.0)
            rates = meters.in_force(inputs) / np.where(meters.ruled, self._speed, 1.0)
            plan[:, meters.columns] = meters.densities(rates * (1 + 2 * _SLACK * meters.ruled))
        if meters:
            arrived = u[meters.queues] / self._interval + inputs[:, meters.sources].cumsum(axis=0)
            arrived /= self._speed  # on a faster road, a meter's setting lets more by
            allowed = meters.rates(plan[:, meters.columns]).cumsum(axis=0)
            unused = np.maximum.accumulate(np.maximum(allowed - arrived, 0.0))
            rates = np.diff(allowed - unused, axis=0, prepend=0.0)
            plan[:, meters.columns] = meters.densities(rates * (1 - _SLACK))
        return np.minimum(plan, self._idle_from(u, inputs, plan) * (1 - _SLACK))

    def loosen(self, u: Floats, inputs: Floats, plan: Floats) -> Floats:
        """A plan's first row, with each sign dark and each link open that holds nobody back.

        Each meter is on or off in it.
        """
        idle = plan[0] >= self._idle_from(u, inputs[:1], plan[:1])[0] * (1 - 2 * _SLACK)
        first, real = np.where(idle, self._open, plan[0]), self._real
        if real.ruled.any():
            flows = real.forced(inputs[0], u), real.offered(inputs[0, real.sources], u)
            rates = self._meters.rates(first[real.columns])
            first[real.columns] = real.densities(
                real.on_or_off(rates, *np.divide(flows, self._speed))
            )
        return first

    def _idle_from(self, u: Floats, inputs: Floats, plan: Floats) -> Floats:
        """By step, the least setting at which each sign and metered link would have no effect."""
        idle, critical = np.full(plan.shape, np.inf), self._flux.critical_density
        if self._holding:
            self.cost(u, inputs, plan.clip(self._low, self._high), 0.0)
        states = self._history[: len(plan) * self._plant.substeps, 1:]
        for column, cells in self._holding.items():
            free = states[:, cells].reshape(len(plan), -1).clip(_SLACK * critical, critical)
            needed = (
                self._speed * self._flux(free) / free if self._kinds[column] == "sign" else free
            )
            idle[:, column] = np.minimum(needed.max(axis=1), self._open[column])
        return idle

    def improve(
        self, u: Floats, inputs: Floats, plan: Floats, penalty: float, iterations: int
    ) -> Floats:
        """A better plan than `plan`, which has a row per step and a column per control."""
        from scipy.optimize import fmin_l_bfgs_b

        width = self._high - self._low

        def densities(shares: Floats) -> Floats:
            return self._low + width * shares.reshape(plan.shape)

        def objective(shares: Floats) -> tuple[float, Floats]:
            cost, gradient = self.cost(u, inputs, densities(shares), penalty)
            return cost, (gradient * width).ravel()

        first = np.clip((self.tighten(u, inputs, plan) - self._low) / width, 0, 1).ravel()
        shares, _, _ = fmin_l_bfgs_b(
            objective, first, bounds=[(0, 1)] * first.size, maxiter=iterations, factr=1e9
        )
        return densities(shares)


def _without_gaps(scenario: Scenario) -> Scenario:
    """With each `max_rate` at its ramp's capacity. The plant's inputs stay in their places."""
    if not any(ramp.max_rate for ramp in scenario.meters):
        return scenario
    ramps = [
        replace(ramp, max_rate=ramp.capacity or scenario.flux.capacity)
        if isinstance(ramp, OnRamp) and ramp.max_rate
        else ramp
        for ramp in scenario.ramps
    ]
    return scenario.override(ramps=ramps, truth=None)
