"""PI-ALINEA, the standard feedback law of ramp metering, alone and coordinated as in HERO."""

from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.control.local_meters import Load, LocalMeters
from lwr_gym.control.meters import Branch
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.policies.base import ModelBased, idle_notes
from lwr_gym.policies.feedback import DensityLoop, StepMemory, option
from lwr_gym.roads.batch import Roads

QUEUE_LIMIT = 0.9


class Alinea(ModelBased):
    """q ← q + ki (setpoint − ρ) − kp (ρ − previous ρ), for the flow q let in per lane of the road.

    At the right q is the flow let out, and the signs are reversed. ρ is the density at `position`.
    By default an end reads a fifth of the road from itself, and a meter the densest cell between
    itself and the next meter. `setpoint` defaults to u*, or for time spent to 0.95 û. Both are one
    value, or one for each control but the signs. The gains are per control step, in units of the
    free-flow speed. Each update starts from the flow that was applied, so a shield causes no
    wind-up.

    The queue override opens a meter as far as keeps its queue to `queue_limit` times its storage.
    A metered link counts as a ramp (see `LocalMeters`), but with a limit of at most 1: beyond that
    its queue would block another road. Signs stay dark.

    Under a ramp's rules it starts from the flow that they forced. Past `max_rate` it keeps the
    meter on until its rate is nearer to the flow of a meter that is off.
    """

    _name = "alinea"

    def __init__(
        self,
        roads: Roads,
        kp: float = 0.3,
        ki: float = 0.05,
        setpoint: Any = None,
        position: Any = None,
        queue_limit: float | None = None,
    ) -> None:
        super().__init__(roads)
        scenario, flux = roads.scenario, roads.scenario.flux
        self._meters = meters = LocalMeters(scenario)
        # The column of each controlled end, its branch of the diagram, and its sign.
        self._ends = [
            (scenario.controls.index(end), Branch(flux, end * flux.u_max), 1 - 2 * end)
            for end in scenario.controlled
        ]
        self._operated = [*meters.columns, *(column for column, *_ in self._ends)]
        self.notes = idle_notes(self._name, scenario, self._operated)
        each = "control but the signs" if scenario.signs else "control"
        self._loop = DensityLoop(roads, self._stretches(), (kp, ki, setpoint, position), each)
        stores = np.isfinite(meters.storage).any() or len(meters.link_ends)
        if queue_limit is not None and not stores:
            raise ValueError(
                "queue_limit needs a metered OnRamp with storage, or a metered Link. Leave it out."
            )
        limit = QUEUE_LIMIT if queue_limit is None else queue_limit
        limit = option(checks.positive, "queue_limit", limit)
        ramps = np.arange(len(meters)) < len(meters.sources)
        self._limit = np.where(ramps, limit, np.minimum(limit, 1))
        self._memory, self._ruled = StepMemory(roads), meters.ruled.any()
        self._least = meters.rates(scenario.action_ranges[meters.columns, 0])

    def _stretches(self) -> list[list[int]]:
        """For each control but the signs. What a link that is an exit reads is never used."""
        scenario, meters = self._scenario, self._meters
        stretches = [[0]] * (self._roads.width - len(scenario.signs))
        for column, cells in zip(meters.columns, meters.stretches, strict=True):
            stretches[column] = cells
        for (column, *_), end in zip(self._ends, scenario.controlled, strict=True):
            place = scenario.domain[0] + scenario.length * (0.2, 0.8)[end]
            stretches[column] = [scenario.cell_at(place)]
        return stretches

    def _densities(self) -> Floats:
        state, meters, densities = self._roads.state, self._meters, self._all_open()
        change, setpoint = self._loop.step(self._memory)
        for column, branch, sign in self._ends:
            last = np.where(state.clock == 0, setpoint[:, column], state.applied[:, column])
            densities[:, column] = branch.density(branch.flow(last) + sign * change[:, column])
        if meters:
            densities[:, meters.columns] = meters.densities(self._rates(change[:, meters.columns]))
        self._memory.end_step()
        return densities

    def _rates(self, change: Floats) -> Floats:
        state, meters, interval = self._roads.state, self._meters, self._scenario.control_interval
        load = meters.load(state.signals, state.clock, state.u)
        # A meter that is open wider than there are vehicles must not start from there.
        available = self._memory.exchange("available", load.offered)
        allowed = meters.rates(state.applied[:, meters.columns])
        if self._ruled:  # unless the shield stepped in, it goes on from the rate that it wanted
            wanted, given = (self._memory.recall(key, allowed) for key in ("wanted", "given"))
            forced = self._memory.exchange("forced", load.forced)
            allowed = np.maximum(np.where(allowed >= given * (1 - 1e-4), wanted, allowed), forced)
        last = np.minimum(available, np.where(state.clock[:, None] == 0, np.inf, allowed))
        local = last + change * self._scenario.cell_lanes[meters.cells]
        override = load.arriving + (load.queues - self._limit * load.storage) / interval
        rates = np.maximum(self._coordinate(local, load), override)
        if not self._ruled:
            return rates
        rates = rates.clip(self._least, meters.capacity)
        self._memory.exchange("wanted", rates)
        rates = meters.on_or_off(rates, load.forced, load.offered)
        self._memory.exchange("given", rates)
        return rates

    def _coordinate(self, rates: Floats, load: Load) -> Floats:
        return rates


class Hero(Alinea):
    """`Alinea`, in which a ramp that is filling up borrows the storage of those upstream.

    Once its queue passes `activation` times its storage, and until it is below half of that, the
    next meter upstream holds back vehicles until its own ramp is as full. That one may recruit the
    next in turn. It closes `gain` of the difference in each step. Above a merge, the next meter on
    each branch helps. Around a loop all would wait for each other, so there a ramp gets help only
    while its own law lets by less than arrives.
    """

    _name = "hero"

    def __init__(
        self, roads: Roads, activation: float = 0.3, gain: float = 0.2, **local: Any
    ) -> None:
        stores = all(ramp.storage for ramp in roads.scenario.meters)
        if not stores or (LocalMeters(roads.scenario).next == NONE).all():
            raise ValueError(
                "'hero' shares out queues by storage, so it needs a metered OnRamp or Link "
                "upstream of another, and storage above 0 on each metered OnRamp. Use 'alinea'."
            )
        super().__init__(roads, **local)
        self._activation = option(checks.positive, "activation", activation)
        self._gain = option(checks.number, "gain", gain, 0.0, 1.0)
        self._looped = _on_loops(self._meters.next.tolist())

    def _coordinate(self, rates: Floats, load: Load) -> Floats:
        arriving, queues, storage, *_ = load
        # A link that gets all that it can carry has no storage.
        full = np.divide(queues, storage, out=1.0 * (queues > 0), where=storage > 0)
        was_asking = self._memory.recall("asking", np.zeros(full.shape, bool))
        asking = full > self._activation * np.where(was_asking, 0.5, 1.0)
        self._memory.keep("asking", was_asking, asking)

        helped = self._meters.next
        helping = (asking & (~self._looped | (rates < arriving)))[:, helped] & (helped != NONE)
        lacking = full[:, helped] * storage - queues
        holding = arriving - self._gain * lacking / self._scenario.control_interval
        return np.minimum(rates, np.where(helping, holding, np.inf))


def _on_loops(following: list[int]) -> np.ndarray:
    """Whether the meters that follow each lead back to it."""
    looped = set(following)
    while (fewer := {following[meter] for meter in looped - {NONE}}) < looped:
        looped = fewer
    return np.isin(range(len(following)), list(looped))
