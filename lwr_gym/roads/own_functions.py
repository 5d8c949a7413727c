"""A user's reward, observation and shield around the compiled step.

Only the envs step their roads through this. All else reads and steps the roads themselves.
"""

import warnings
from typing import Any

import numpy as np

from lwr_gym import checks, extras
from lwr_gym.arrays import Floats, Singles
from lwr_gym.jit import undispatched
from lwr_gym.notes import NoteWarning
from lwr_gym.roads import own_kernel
from lwr_gym.roads.batch import Roads
from lwr_gym.roads.own_view import Actual, Known, Outcome, Shown, Source
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.kernel import WORTH
from lwr_gym.scenario.own_code import OwnCode, OwnShield, takes_before
from lwr_gym.shields.shield_kernel import RESOLUTION

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_within_range = undispatched(own_kernel.within_range)
_report = undispatched(own_kernel.report_correction)
_replace_rewards = undispatched(own_kernel.replace_rewards)
_is_finite = undispatched(own_kernel.is_finite)
_MADE_UP = 3  # roads
_EACH = {
    "reward": "one number for each road",
    "observation": "a row for each road, always of the same length",
    "shield": "an action for each road",
}


def _lacks(roads: Any, name: Any) -> bool:
    return isinstance(roads, Known) and not hasattr(type(roads), name)


class _Function:
    """Calls a user's function, and names it if that goes wrong."""

    def __init__(self, own: OwnCode, dtype: np.dtype, shape: tuple[int, ...] | None) -> None:
        self._own, self._code, self._dtype, self._shape = own, own.given(), dtype, shape

    def call(self, roads: Known, ended: Any = None, *more: Any) -> Any:
        """A fresh array, with zeros for the roads that had `ended`. It may not be finite."""
        try:
            answer = self._code(roads, *more)
        except Exception as error:
            extras.name_missing(error)
            # A __getattr__ that said this would slow every field.
            if isinstance(error, AttributeError) and _lacks(error.obj, error.name):
                offered = ", ".join(key for key in dir(error.obj) if not key.startswith("_"))
                error.args = (f"roads has no {error.name} here, only {offered}",)
            raise ValueError(f"{self._opening(roads)} raised {error!r}") from error
        try:
            array = np.asarray(answer).astype(self._dtype, "C", "same_kind")
        except (RuntimeError, TypeError, ValueError):
            raise ValueError(
                f"{self._opening(roads)} returned {checks.quote(answer)}, not an array of numbers"
            ) from None
        if array.shape != self._shape and self._shape is not None:
            raise ValueError(
                f"{self._opening(roads)} returned the shape {array.shape}, not {self._shape}: "
                f"{_EACH[self._own.keyword]}"
            )
        if ended is not None:
            array[ended] = 0.0
        return array

    def check_finite(self, roads: Known, array: np.ndarray) -> None:
        for place in map(tuple, np.argwhere(~np.isfinite(array))):
            entry = f" as entry {place[1]}" if array.ndim > 1 else ""
            road = f" for road {place[0]}" * (len(array) > 1)
            raise ValueError(
                f"{self._opening(roads, place[0])} returned {array[place]}{entry}{road}"
            ) from None

    def _opening(self, roads: Known, road: int = 0) -> str:
        step = int(roads._state().clock[road]) + isinstance(self._own, OwnShield)
        when = f"in step {step:,}" if step else "at reset"
        when = when if self._shape else "on made-up roads that tell its length"
        return f"{when}, the {self._own.keyword} {self._own.partition('+')[0]}"


class Correction:
    """A user's shield, which is reported on and charged for as ours are."""

    def __init__(self, roads: Roads, shielded: Scenario) -> None:
        self._roads, self._shape = roads, (roads.count, roads.width)
        self._function = _Function(shielded.shield, _DOUBLE, self._shape)
        self._resolution = RESOLUTION * shielded.flux.u_max / roads.task.levers[WORTH]
        self._price = float(roads.interface.step_weight * shielded.shield_penalty)
        self.kept = np.zeros((roads.count, 2))  # the first columns of the last report

    def step(
        self, known: Known, actions: Any, ended: Any, shows: bool
    ) -> tuple[Singles, Floats, int]:
        roads, ranges = self._roads, self._roads.interface.ranges
        asked, clipped = roads.flatten(actions), np.empty(self._shape)
        if not _within_range.entry(ranges, asked, clipped):
            raise ValueError(f"action must be finite, not {checks.quote(actions)}")
        answer = self._function.call(known, ended, clipped)
        known._past = True
        try:
            outcome = roads.step(answer, shows)
        except ValueError:  # that is quicker than to check first, and has changed nothing
            self._function.check_finite(known, answer)
            raise
        _report.entry(ranges, self._resolution, self._price, asked, outcome[1], self.kept)
        return outcome


class OwnFunctions:
    """`Roads.step` and `Roads.observe`, with the user's functions in place of ours."""

    def __init__(self, roads: Roads) -> None:
        self._roads, self._source, scenario = roads, Source(roads), roads.scenario
        self.shield = Correction(roads, scenario) if "shield" in scenario._functions else None
        self._reward = self._observation = None
        if scenario.reward is not None:
            self._reward = _Function(scenario.reward, _DOUBLE, (roads.count,))
        if scenario.observation is not None:
            shape = roads.count, sample_observation(scenario).shape[1]
            self._observation = _Function(scenario.observation, _SINGLE, shape)
        self._takes_before = bool(self._reward) and takes_before(scenario.reward.given())
        self._shows_less = bool(scenario.noise) or (scenario.sensed and scenario.observe_readings)
        self.our_reward = np.zeros(roads.count)  # of the last step, if the user's replaced it
        # What a function has read after a step, the shield need not copy again before the next.
        self._known = Known(self._source)
        self._some_ended, self._half_done = True, False

    def observe(self) -> tuple[Singles, Floats]:
        seen, report = self._roads.observe()
        self._known._past = self._half_done = True
        if self._observation is not None:
            shown = (Shown if self._shows_less else Known)(self._source, seen, report)
            seen = self._show(self._observation, shown, None)
            shown._past = True  # a checkpoint may be restored after a reset
        self._half_done = False
        return seen, report

    def step(self, actions: Any) -> tuple[Singles, Floats, int]:
        roads, source, shield, ended = self._roads, self._source, self.shield, None
        if self._half_done:
            raise roads.too_early("a function of yours failed: call reset() before step()")
        if self._some_ended:
            ended = roads.state.clock >= roads.task.steps
            if not roads.started or ended.all():
                return roads.step(actions)
            ended = ended if ended.any() else None
        before = (Actual(source)._kept(),) if self._takes_before else ()
        shows = source.shows or ended is not None
        if shield is None:
            self._known._past = True
            seen, report, count = roads.step(actions, shows)
        else:
            self._known = Known(source) if self._known._past else self._known
            seen, report, count = shield.step(self._known, actions, ended, shows)
        self._half_done, self._some_ended = True, count > 0
        if ended is not None:  # their outputs are undefined, and the env will drop them
            seen[ended], report[ended] = (part[ended] for part in roads.observe())

        known = self._known = Known(source, seen, report)
        if self._reward is not None:
            outcome = Outcome(source, seen, report)
            if not source.sensed:
                outcome._fields = known._fields
            rewards = self._reward.call(outcome, ended, *before)
            outcome._past = True
            if not _replace_rewards.entry(rewards, report, self.our_reward):
                self._reward.check_finite(outcome, rewards)
        if self._observation is not None:
            shown = Shown(source, seen, report) if self._shows_less else known
            seen = self._show(self._observation, shown, ended)
            shown._past = True
        known._past = shield is None or ended is not None
        if shield is not None:  # the agent may write to what it gets
            known._seen, known._report = self._observation and known._seen, shield.kept
        self._half_done = False
        return seen, report, count

    @staticmethod
    def _show(observation: _Function, shown: Known, ended: Any) -> Singles:
        seen: Singles = observation.call(shown, ended)
        if not _is_finite.entry(seen.ravel()):
            observation.check_finite(shown, seen)
        return seen


def stepper_of(roads: Roads) -> Roads | OwnFunctions:
    return OwnFunctions(roads) if roads.scenario._functions else roads


def sample_observation(scenario: Scenario) -> Singles:
    """A user's, of a few made-up roads. That gives its length, and tells it from another."""
    with warnings.catch_warnings(action="ignore", category=NoteWarning):  # an env's to say
        roads = Roads(scenario.override(shield=None), _MADE_UP)
    rng, state, cells = np.random.default_rng(0), roads.state, scenario.cells
    for road in range(_MADE_UP):
        roads.reset(road, rng)
    rng, critical = np.random.default_rng(1), scenario.flux.critical_density
    tops = np.linspace(critical / 2, (critical + scenario.flux.u_max) / 2, _MADE_UP)[:, None]
    state.u[:, 1 : cells + 1] = tops * rng.uniform(0.5, 1, (_MADE_UP, cells))
    state.u[:, cells + 2 :] = tops * scenario.dx * rng.uniform(1, 5, len(scenario.queues))
    state.clock[:] = np.linspace(0, scenario.steps - 1, _MADE_UP)
    low, high = scenario.action_ranges.T
    state.applied[:] = rng.uniform(low, high, state.applied.shape)
    function = _Function(scenario.observation, _SINGLE, None)
    with np.errstate(all="ignore"):  # these roads may be fuller than it will ever see
        sample: Singles = function.call(Shown(Source(roads)))
    if sample.ndim != 2 or len(sample) != _MADE_UP or not sample.size:
        raise ValueError(
            f"for {_MADE_UP} roads, the observation {scenario.observation} returned the shape "
            f"{sample.shape}, not ({_MADE_UP}, length): one flat row for each road"
        )
    return np.nan_to_num(sample, posinf=0.0, neginf=0.0)


def stored_sample(scenario: Scenario) -> list[list[float]] | None:
    """For a run folder."""
    return None if scenario.observation is None else sample_observation(scenario).tolist()
