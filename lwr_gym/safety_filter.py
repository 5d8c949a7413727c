"""A shield for any simulator or road."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.control.meters import Meters
from lwr_gym.envs.tasks import open_scenario
from lwr_gym.jit import undispatched
from lwr_gym.notes import warn
from lwr_gym.scenario import OnRamp, Scenario, Schedule
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.scenario.episode import initial_bounds
from lwr_gym.scenario.initial import check_profile
from lwr_gym.scenario.kernel import ANNOUNCED, CLOSURE
from lwr_gym.scenario.keywords import SHIELDS, Input
from lwr_gym.scenario.lowering import inputs_with
from lwr_gym.scenario.notes import warn_of_doubts
from lwr_gym.scenario.placement import called
from lwr_gym.scenario.rules import QueueLimits
from lwr_gym.scenario.work import check_step
from lwr_gym.shields import filter_kernel
from lwr_gym.shields.belief import Beliefs
from lwr_gym.shields.guard import build_guard
from lwr_gym.shields.rollout_kernel import ENDLESS, Outlook
from lwr_gym.shields.search_kernel import HINTS
from lwr_gym.shields.shield_kernel import STATUSES
from lwr_gym.shields.suspicion import Suspicion

_decide = undispatched(filter_kernel.decide)


@dataclass(frozen=True)
class Decision:
    """The answer of `SafetyFilter.filter`: what to apply, why, and what the filter knew.

    Attributes:
        density: What to hold for this step, one entry for each control. A sign's is a speed.
        status: As `info["shield_status"]`. "safe" passes the proposal, and "corrected" changes it.
            With "uncertain" the filter cannot show any action to be safe, and with "unrecoverable"
            even the emptiest possible road fails. Both apply the backup: the inlet shut, ramp
            meters at their lowest, all else open. The paper's filters may also give
            "stability_relaxed" or "infeasible".
        lower: The least density that each cell can hold now, before `density` acts, if the road
            follows the model.
        upper: The most, likewise.
        contradiction: The largest of `contradictions`.
        contradictions: For each sensor, and then each queue, how far its reading lay outside what
            the model and the sensors' error allow. 0 if it fits or is missing.
        suspects: The indices of the sensors that seem to be faulty.
        rates: If a ramp has rules: the flow that each ramp meter allows under them, from upstream,
            for the longest that its queue can be. Apply these if your road does not enforce the
            rules itself. Otherwise None.
    """

    density: Floats
    status: str
    lower: Floats = field(repr=False)
    upper: Floats = field(repr=False)
    contradiction: float
    contradictions: Floats = field(repr=False)
    suspects: list[int]
    rates: Floats | None = field(default=None, repr=False)


class SafetyFilter:
    """The shield without an env, to put in front of your own simulator or road.

    Call `filter` once in each control step. The filter has no last step, so `horizon` plays no
    part. Nor does `preview`, which the forecast replaces.

    Args:
        scenario: The model of your road: an env id, a scenario file or a `Scenario`.
        kind: "predictive", which simulates the worst traffic ahead, "forecast", which simulates the
            likely traffic and proves nothing, or one of the paper's filters, "cbf" and "clf-cbf".
        **keywords: Fields of `Scenario` to override, such as `sensors` and `shield_margin`.
    """

    def __init__(self, scenario: Any, kind: str = "predictive", **keywords: Any) -> None:
        checks.choice("kind", kind, SHIELDS[1:])
        if keywords.get("shield", kind) != kind:
            raise ValueError(f"a SafetyFilter takes kind={keywords['shield']!r}, not shield=")
        if "control_interval" in keywords:  # which a scenario holds against its horizon
            keywords.setdefault("horizon", keywords["control_interval"])
        self._scenario = open_scenario(scenario, keywords | {"shield": kind}, all_starts=True)
        check_step(self._scenario, 1)
        warn_of_doubts(self._scenario, episodes=False)
        self._beliefs = Beliefs(self._scenario, 1)
        self._guard = build_guard(_with_bounds_only(self._scenario), endless=True)
        task = self._beliefs.task
        # A forecast's incidents are known, whether or not the scenario announces them.
        self._task = task._replace(foresight=task.foresight.copy())
        self._task.foresight[ANNOUNCED] = True
        self._limits = self._scenario.control_limits.T
        varying = task.varying[: task.rows]
        self._bounds = task.bounds[varying, None]
        rows = [_ranges(self._scenario, self._scenario.inputs[index]) for index in varying]
        self._queue_limits = QueueLimits(self._scenario)
        self._meters = Meters(self._scenario) if self._beliefs.plant.ruled else None
        self._lowest, self._highest, self._most = np.reshape(rows, (-1, 3, 1)).swapaxes(0, 1)
        self._try_an_empty_road()
        self.reset()

    def _try_an_empty_road(self) -> None:
        """If that fails, every road does. This also compiles, so the first real step is on time."""
        scenario = self._scenario
        self.reset(0.0, 0.0)
        forecast = np.full(self._bounds.shape if self._queue_limits else 0, np.nan)
        forecast[self._queue_limits.sources] = 0.0
        status = self.filter(scenario.backup, forecast=forecast).status
        doubts = scenario.spread.narrow or scenario.shield == "forecast"  # which later steps lift
        if status == "unrecoverable" or (status == "uncertain" and not doubts):
            warn(
                "always_backup",
                "this filter will apply the backup at every step: with the disturbances at their "
                "upper bounds for ever, it cannot show even an empty road to be safe. Raise u_bar, "
                "or lower those bounds, shield_margin or the uncertainty. kind='forecast' reckons "
                "with the likely traffic instead, and proves nothing.",
                stacklevel=3,
            )

    @property
    def scenario(self) -> Scenario:
        """The model that the filter uses, with your overrides."""
        return self._scenario

    def reset(self, lower: Any = None, upper: Any = None, queues: Any = None) -> None:
        """Begin anew, with what you know of the road. Call it unless `initial` describes yours.

        Args:
            lower: The least density at the start: a number, one for each cell, or a function of the
                position. None takes the least that the scenario's `initial` allows.
            upper: The most, likewise.
            queues: The vehicles that wait in each queue, from upstream. None is no vehicles.
        """
        scenario = self._scenario
        (low, high), x, u_max = initial_bounds(scenario), scenario.centres, scenario.flux.u_max
        if lower is not None:
            low = np.full(scenario.cells, check_profile("lower", lower, x, u_max))
        if upper is not None:
            high = np.full(scenario.cells, check_profile("upper", upper, x, u_max))
        if (low > high).any():
            cell = int((low > high).argmax())
            raise ValueError(
                f"lower must not exceed upper, but in cell {cell} they are {low[cell]:g} and "
                f"{high[cell]:g}. Give both: one that is left out follows the scenario's initial."
            )
        count = len(scenario.queues)
        waiting = np.zeros(count) if queues is None else checks.numbers("queues", queues, 0.0)
        if len(waiting) != count:
            raise ValueError(f"queues must have {count} values, one per queue, not {len(waiting)}")
        self._beliefs.reset(0, low, high, waiting)
        self._hints, self._now = np.zeros(HINTS + CLOSURE * len(scenario.incidents)), 0
        self._past = self._bounds  # so those who wait now count as having come as late as can be
        self._suspicion = Suspicion(scenario, self._beliefs.watch)

    def filter(self, proposed: Any, reading: Any = None, forecast: Any = None) -> Decision:
        """Check the action for this step, and correct it if it is unsafe.

        Args:
            proposed: The density that you want at each control, in the order of an env's action. A
                sign's entry is a speed. Values out of range are clipped.
            reading: The density at each sensor, `Sensors.delay` steps old, or without sensors in
                each cell. A count for each queue may follow. None or NaN is a missing reading.
            forecast: The signals that vary, a row for each and a column for each step from now. It
                is taken as exact. Where it ends, is NaN or is None, the signal's bounds stand in.
                An incident's row holds the closed lanes for as long as it lasts; there NaN is no
                incident. With kind="forecast", a signal keeps its last value in the row instead.
                A ramp with a `max_wait` needs at least this step's flow.

        Returns:
            A `Decision`, whose `density` you apply for one `control_interval`.
        """
        wanted, values = self._proposal(proposed), self._reading(reading)
        signals = self._forecast(forecast)
        known = signals[:, 0].copy() if signals.size else np.full(len(signals), np.nan)
        above = np.flatnonzero(((signals < self._lowest) | (signals > self._highest)).any(axis=0))
        if self._scenario.shield == "forecast":
            _hold_last_values(signals[: len(signals) - self._task.incidents])
        elif len(above):
            warn(
                "forecast_exceeds",
                "the forecast exceeds a disturbance's upper_bound, or leaves a share's range. This "
                "step allows for it, but earlier ones relied on that bound, so the guarantee is "
                "void. Raise upper_bound, or widen the range.",
                stacklevel=2,
            )
        told = self._steps_told(signals)
        np.copyto(signals, self._bounds, where=np.isnan(signals))
        if self._queue_limits:
            signals = self._with_limits(signals)
            known = np.append(known, signals[len(known) :, 0])
        calm = int(above[-1]) + 1 if len(above) else 0
        outlook = Outlook(signals, 0, told, calm, ENDLESS, wanted)
        self._hints[HINTS:] = 0.0  # each forecast has its own closures

        beliefs, belief = self._beliefs, self._beliefs.arrays
        applied, bounds = np.empty_like(wanted), np.empty((2, belief.pairs.shape[-1]))
        status = _decide(
            *(beliefs.plant, self._task, self._guard, beliefs.watch, belief, 0),
            *(self._hints, self._now, values, outlook, known, applied, bounds),
        )
        self._now += 1
        lower, upper = bounds[:, 1 : self._scenario.cells + 1]
        doubts = self._suspicion.judge(values, belief.misses[0], belief.bans[0])
        rates = None
        if meters := self._meters:
            inputs = inputs_with(self._task, signals[:, :1].ravel())
            asked = meters.rates(applied[meters.columns])
            rates = np.maximum(asked, meters.forced(inputs, bounds[1])).clip(max=meters.capacity)
        return Decision(applied, STATUSES[status], lower, upper, *doubts, rates)

    def _steps_told(self, signals: Floats) -> int:
        """Waits follow from arrivals, so the forecast ends where those under a max_wait do."""
        limits = self._queue_limits
        if not limits:
            return signals.shape[1]
        gaps = np.isnan(np.pad(signals[limits.sources], [(0, 0), (0, 1)], constant_values=np.nan))
        if gaps[:, 0].any():
            raise ValueError(
                f"the max_wait of {called(limits.ramps[gaps[:, 0].argmax()])} needs a forecast: "
                "nobody's wait is known without the flow that arrives there. Give at least that of "
                f"this step, in row {limits.sources[gaps[:, 0].argmax()]}, or use max_queue."
            )
        return int(gaps.any(axis=0).argmax())

    def _with_limits(self, signals: Floats) -> Floats:
        """And those of the queues. This step's arrivals are remembered while they count."""
        series, now = np.hstack([self._past, signals]), self._past.shape[1]
        self._past = series[:, max(now - int(max(self._queue_limits.waits)), 0) : now + 1]
        return self._queue_limits.added_to(series)[:, now:].copy()

    def _proposal(self, proposed: Any) -> Floats:
        wanted, width = _floats("proposed", proposed, 1), len(self._scenario.controls)
        if wanted.shape != (width,):
            raise ValueError(
                f"proposed must have one density per control, shape ({width},), not {wanted.shape}"
            )
        if not np.isfinite(wanted).all():
            raise ValueError(f"proposed must be finite, not {checks.quote(proposed)}")
        return np.clip(wanted, *self._limits)

    def _reading(self, reading: Any) -> Floats:
        count, queues = len(self._beliefs.watch.spans), len(self._scenario.queues)
        values = np.full(count, np.nan)
        if reading is not None:
            given = _floats("reading", reading, 1)
            if given.shape not in ((count,), (count - queues,)):
                more = f", or ({count},) with the queues" if queues else ""
                raise ValueError(
                    f"reading must have one value per sensor, shape ({count - queues},){more}, "
                    f"not {given.shape}. Name the sensors with sensors=Sensors(...)."
                )
            values[: len(given)] = given
        return values

    def _forecast(self, forecast: Any) -> Floats:
        rows = len(self._bounds)
        if forecast is None:
            if any(incident.announced for incident in self._scenario.incidents):
                warn(
                    "no_forecast",
                    "a SafetyFilter has no clock, so it learns even of an announced Incident only "
                    "from forecast. Give the closed lanes of each step there.",
                    stacklevel=3,
                )
            return np.zeros((rows, 0))
        signals = _floats("forecast", forecast, 2)
        if not signals.size:
            return np.zeros((rows, 0))
        if signals.ndim != 2 or len(signals) != rows:
            names = [list(self._scenario.signals)[index] for index in self._scenario.varying]
            raise ValueError(
                f"forecast must have shape ({rows}, steps), not {np.shape(forecast)}: a row for "
                f"each disturbance that varies ({', '.join(names) or 'none does'})"
            )
        if ((signals < 0) | (signals > self._most) | np.isinf(signals)).any():
            raise ValueError(
                "forecast must hold flows, densities up to the jam density, shares up to 1, and "
                "closed lanes up to the road's, none of them negative or infinite. "
                "Write NaN where nothing is known."
            )
        return signals


def _ranges(scenario: Scenario, given: Input) -> tuple[float, float, float]:
    """The least and the most that the guarantee allows for, and the most that can be."""
    if given.kind == "lanes":
        return 0.0, np.inf, scenario.lanes_through(given.cell)
    least, most = signal_range(given.signal)
    if given.kind in ("share", "turn"):
        return (least, most, 1.0) if given.kind == "turn" else (least, np.inf, 1 - 1e-12)
    return 0.0, most, scenario.flux.u_max if given.kind == "density" else np.inf


def _hold_last_values(signals: Floats) -> None:
    """Each NaN takes the last number before it in its row, if there is one."""
    last = np.where(np.isnan(signals), 0, np.arange(signals.shape[1]))
    signals[:] = np.take_along_axis(signals, np.maximum.accumulate(last, axis=1), axis=1)


def _with_bounds_only(scenario: Scenario) -> Scenario:
    """Each Schedule held at its bound. Its values would guide the search for early exits."""

    def held(signal: Any) -> Any:
        if not isinstance(signal, Schedule):
            return signal
        return Schedule(signal.times[:1], [signal.upper_bound or 0.0])

    ramps = [replace(r, flow=held(r.flow)) if isinstance(r, OnRamp) else r for r in scenario.ramps]
    ends = {name: held(getattr(scenario, name)) for name in ("upstream", "downstream", "demand")}
    links = [
        replace(k, demand=held(k.demand), downstream=held(k.downstream)) for k in scenario.links
    ]
    return replace(scenario, ramps=ramps, links=links, **ends)


def _floats(name: str, values: Any, dimensions: int) -> Floats:
    try:
        if isinstance(values, np.ma.MaskedArray):  # np.array would lay bare what the mask hides
            values = np.where(values.mask, np.nan, values.data)
        return np.array(values, dtype=np.float64, order="C", ndmin=dimensions)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be an array of numbers, not {checks.quote(values)}"
        ) from None
