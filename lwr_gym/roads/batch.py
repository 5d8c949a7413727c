"""A batch of roads. The single env is a batch of one, so both run the same code."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.arrays import Floats, Singles
from lwr_gym.jit import undispatched
from lwr_gym.notes import Note
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import Plant, is_one_sweep
from lwr_gym.roads import kernel
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import observation_entries, observation_size, section_edges
from lwr_gym.scenario.episode import draw_episode, draw_start
from lwr_gym.scenario.initial import check_initial
from lwr_gym.scenario.kernel import CLOSURE, Task
from lwr_gym.scenario.lowering import inputs_at, lower, reference_cost, with_own_scratch
from lwr_gym.scenario.notes import warn_of_doubts
from lwr_gym.scenario.rules import QueueLimits
from lwr_gym.scenario.work import check_step
from lwr_gym.shields.guard import build_guard
from lwr_gym.shields.search_kernel import HINTS
from lwr_gym.threads import check_threads, side_by_side

# The first columns of a report, and a corridor's own, under their names in `info`.
MEASURES = ("V", "B", "cost", "inflow", "outflow", "ramp_inflow", "turned_away")
_CORRIDOR_MEASURES = ("off_ramp_flow", "vehicles", "spillback")
KNOWN_AT_RESET = MEASURES[:3]
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)  # quicker than their classes
_observe = undispatched(kernel.observe)
_steps = [undispatched(kernel.step) for _ in range(3)]  # with a guard, without one, in one sweep


class Share(NamedTuple):
    """The roads that one thread steps, and its scratch."""

    first: int
    stop: int
    plant: Plant
    task: Task


class Actual(NamedTuple):
    """The roads that are scored, on their own grid. The arrays change as those step."""

    plant: Plant
    task: Task
    u: Floats
    signals: Floats
    fluxes: Floats  # a row for each road if they are drawn, or else one for all
    drops: Floats  # by road and junction, if they are drawn


class Roads:
    """What the envs, the baselines, evaluation and training know of the roads.

    `state` is all that a controller may read. `actual`, `density`, `signals` and the reports are
    true.
    """

    too_early: type[Exception] = RuntimeError  # raised by a step that must wait for a reset

    def __init__(self, scenario: Scenario, count: int, threads: int = 1) -> None:
        self.scenario = scenario
        self.count = checks.integer("num_envs", count, 1, limits.MAX_ROADS)
        self.width = len(scenario.controls)
        self._limits = QueueLimits(scenario)
        signals = (len(scenario.varying) + len(self._limits), scenario.steps + scenario.preview)
        limits.check_values(
            self.count * (scenario.cells + signals[0] * signals[1]), "num_envs, cells and horizon"
        )
        check_step(scenario, self.count)
        self.plant, self.task = lower(scenario)
        self.guard = build_guard(scenario._compiled)
        self._one_sweep = is_one_sweep(self.plant) or None
        self.interface = _interface(scenario)
        self.state = kernel.State(
            u=np.zeros((count, state_size(self.plant))),
            signals=np.zeros((count, *signals)),
            clock=np.zeros(count, dtype=np.int64),
            noise_keys=np.zeros(count, dtype=np.uint64),
            applied=np.zeros((count, self.width)),
            hints=np.zeros((count, HINTS + CLOSURE * len(scenario.incidents))),
        )
        self.started = False
        self.starts = np.zeros(count)  # of the episodes, on the scenario's schedules
        self.generators: list[Any] = [None] * count  # a single env brings its own
        threads = min(check_threads(threads), self.count)
        self._shares = [
            Share(first, stop, *with_own_scratch(self.plant, self.task))
            for first, stop in pairwise(self.count * part // threads for part in range(threads + 1))
        ]
        self._observation_shape = (self.count, observation_size(scenario))
        self._lay_out_reports()
        warn_of_doubts(scenario)

    def _lay_out_reports(self) -> None:
        applied, end = kernel.PROPOSED + self.width, kernel.PROPOSED + 2 * self.width
        # Where each number, and each array, of `info` stands in a report.
        self.numbers = dict(zip(MEASURES, range(len(MEASURES)), strict=True))
        self.arrays = {"proposed": slice(kernel.PROPOSED, applied), "applied": slice(applied, end)}
        if not self.scenario.is_plain_road:
            self.numbers |= {key: end + index for index, key in enumerate(_CORRIDOR_MEASURES)}
            end += kernel.QUEUES + len(self.scenario.queues)
            self.arrays["queues"] = slice(end - len(self.scenario.queues), end)
        self.info_keys = (*self.numbers, *self.arrays, "intervened", "shield_status")
        self._report_shape = (self.count, end)

    @property
    def actual(self) -> Actual:
        flux, state = self.plant.flux[None].copy(), self.state
        return Actual(self.plant, self.task, state.u, state.signals, flux, np.zeros((0, 0)))

    @property
    def last_inputs(self) -> Floats:
        """Those of the actual plant in the last step, by road."""
        return inputs_at(self.task, self.state.signals, self.state.clock - 1, self.state.applied)

    @property
    def density(self) -> Floats:
        return self.state.u[:, 1 : self.plant.cells + 1].copy()

    @property
    def first_density(self) -> Floats:
        """Right after a reset: the cells that the episodes were to begin from."""
        return self.density

    @property
    def signals(self) -> Floats:
        """The true values of the rows of `state.signals` that are the scenario's."""
        return self.state.signals[:, : self.task.rows]

    @property
    def memory(self) -> dict[str, np.ndarray]:
        """The arrays that episodes under way depend on. Writing to them restores a checkpoint."""
        self.state.hints[:, HINTS:] = 0.0  # the closures follow the signals, which may be written
        keys = "u", "signals", "clock", "noise_keys", *["applied"] * bool(self.scenario._functions)
        return {key: getattr(self.state, key) for key in keys}

    def on_model_grid(self, cells: Floats) -> Floats:
        """The means over the scenario's cells, of values for the actual plant's."""
        return cells

    def draws(self) -> dict[str, Floats]:
        """What each road's episode drew unseen, by name."""
        return {}

    def watch_traffic(self) -> Floats | None:
        """From now on, each cell's mean density and flow per lane during the last step, by road.

        None for our own plant, whose step can be retraced.
        """
        return None

    def notes(self) -> list[Note]:
        """What playing has shown about the plant."""
        return []

    def seed(self, road: int, seed: int | None) -> None:
        """Seed the later episodes of one road."""
        self.generators[road] = np.random.default_rng(seed)

    def close(self) -> None:
        """Release what the roads hold besides memory."""

    def check_options(self, options: dict[str, Any] | None) -> Any:
        """The initial state that `reset(options=...)` asks for, or None."""
        checks.refuse_unknown("reset option", options or (), ["initial"])
        if not options:
            return None
        initial = check_initial(options["initial"], self.scenario.centres, self.scenario.flux.u_max)
        if not isinstance(initial, float | tuple):
            raise TypeError("the reset option initial must be a number, an array or a function")
        return initial

    def reset(self, road: int, rng: np.random.Generator, initial: Any = None) -> None:
        self.starts[road] = start = draw_start(self.scenario, rng)
        drawn, signals = draw_episode(self.scenario, rng, start)
        state, cells = self.state, self.plant.cells
        state.u[road, 1 : cells + 1] = drawn if initial is None else initial
        if self.scenario.queues:
            state.u[road, cells + 2 :] = 0.0
        for row, signal in enumerate(signals):
            state.signals[road, row] = signal
        if self.plant.ruled:
            self._limits.fill(state.signals[road])
        if self.scenario.incidents:
            state.hints[road, HINTS:] = 0.0
        state.clock[road] = 0
        # Drawn even without noise, so that noise changes no later episode.
        state.noise_keys[road] = rng.bit_generator.random_raw()
        self.started = True

    def observe(self) -> tuple[Singles, Floats]:
        """Fresh observations, and a report that is zero but for what the state alone tells."""
        return self.observe_as(self.state)

    def observe_as(self, state: kernel.State) -> tuple[Singles, Floats]:
        """As if that were the true one."""
        seen = np.empty(self._observation_shape, np.float32)
        report = np.zeros(self._report_shape)
        _observe(self.plant, self.task, self.interface, state, seen, report)
        return seen, report

    def step(self, actions: Any, shows: bool = True) -> tuple[Singles, Floats, int]:
        """Fresh observations, a report and the number of ended episodes.

        A road whose episode had already ended is skipped, and its outputs are undefined. Unless it
        `shows`, the observations may have no columns.
        """
        if not self.started:
            raise self.too_early("call reset() before step()")
        flat = self.flatten(actions)
        seen = np.empty(self._observation_shape if shows else (self.count, 0), _SINGLE)
        report = np.empty(self._report_shape)
        if len(self._shares) == 1:
            ended = self._step_share(self._shares[0], flat, seen, report)
        else:
            calls = [partial(self._step_share, share, flat, seen, report) for share in self._shares]
            ended = sum(side_by_side(calls))
        if ended < 0:
            raise ValueError(f"action must be finite, not {checks.quote(actions)}")
        return seen, report, ended

    def _step_share(self, share: Share, actions: Floats, seen: Singles, report: Floats) -> int:
        first, stop, plant, task = share
        guard, view, state = self.guard, self.interface, self.state
        one_sweep = self._one_sweep if guard is None else None
        return _steps[2 if one_sweep else guard is None].entry(
            plant, task, guard, one_sweep, view, state, actions, seen, report, first, stop
        )

    def flatten(self, actions: Any) -> Floats:
        try:
            array = np.array(actions, _DOUBLE)
        except (TypeError, ValueError):
            raise TypeError(f"action must be numbers, not {checks.quote(actions)}") from None
        count, width = self.count, self.width
        if array.shape == (count * width,):
            return array
        if array.size != count * width or (array.ndim > 1 and array.shape != (count, width)):
            shape = (width,) if count == 1 else (count, width)
            raise ValueError(f"action must have shape {shape}, not {array.shape}")
        return array.ravel()


def _interface(scenario: Scenario) -> kernel.Interface:
    ranges = []
    for effective, widest in zip(scenario.action_ranges, scenario.control_limits, strict=True):
        mapping = (*widest, *widest) if scenario.action_mode == "density" else (-1, 1, *effective)
        ranges.append((*mapping, *effective))
    return kernel.Interface(
        ranges=np.array(ranges, dtype=np.float64),
        edges=section_edges(scenario),
        scales=_scales(scenario),
        noise=scenario.noise,
        observe_margin=scenario.observe_margin,
        objective_weight=1 / reference_cost(scenario),
        violation_weight=scenario.violation_weight,
        step_weight=100 / scenario.steps,
    )


def _scales(scenario: Scenario) -> Floats:
    """What each varying signal is multiplied by, and the length at which each queue shows ½."""
    entries = observation_entries(scenario).values()
    factors = [1 / entry.scale for entry in entries if entry.kind == "preview"]
    halves = [entry.scale for entry in entries if entry.kind == "queue"]
    return np.array((factors or [1.0] * len(scenario.varying)) + halves, dtype=np.float64)
