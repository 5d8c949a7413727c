"""Every score: how an episode's steps give it, and how a table shows it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.envs.spaces import action_space
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.kernel import SPILLBACK_WEIGHT
from lwr_gym.scenario.units import unit
from lwr_gym.shields.shield_kernel import STATUSES, UNCERTAIN, UNRECOVERABLE

CRAWL = 0.01  # the least speed that a travel time reckons with, as a share of the free-flow speed


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:#.4g}".removesuffix(".")


def _rough(value: float) -> str:
    return figure(value) if abs(value) >= 100 else f"{value:.2g}"


def share(value: float) -> str:
    """One unsafe step in many must not read as none."""
    return "<0.1%" if 0 < value < 0.0005 else f"{value:.1%}"


@dataclass(frozen=True)
class Score:
    trace: str  # a key of `info`, or another of the tape's; without it, no such score
    measure: Callable[[np.ndarray, Scenario], Any]  # from steps by episode; perhaps for each ramp
    heading: str | None  # None keeps it out of tables
    show: Callable[[float], str] = figure
    quantity: str | None = None  # which gives it its unit
    overall: Callable[[Floats], Any] = np.mean  # of the episodes
    interval: bool = False
    hidden_at_zero: bool = False


def _mean(steps: np.ndarray, _: Scenario) -> Floats:
    return steps.mean(axis=1)


def _sum(steps: np.ndarray, _: Scenario) -> Floats:
    return steps.sum(axis=1)


def _integral(steps: np.ndarray, scenario: Scenario) -> Floats:
    return steps.sum(axis=1) * scenario.control_interval


def _most(steps: np.ndarray, _: Scenario) -> Floats:
    return steps.max(axis=1)


def _waited(queues: np.ndarray, scenario: Scenario) -> Floats:
    """The area under a queue that begins empty, and is straight within each step."""
    area: Floats = _integral(queues, scenario) - queues[:, -1] * scenario.control_interval / 2
    return area


def _over_storage(queues: np.ndarray, scenario: Scenario) -> Floats:
    storage = np.array([ramp.storage for ramp in scenario.queues if ramp], dtype=np.float64)
    rounding = 1e-9 * scenario.flux.u_max * scenario.dx
    return _integral(queues > storage + rounding, scenario)


def _steps_with(status: int, statuses: np.ndarray) -> np.ndarray:
    named = statuses.dtype == object  # a user's env may give codes
    return np.asarray(statuses == (STATUSES[status] if named else status))


def _reported(status: int, statuses: np.ndarray, _: Scenario) -> Floats:
    return np.asarray(_steps_with(status, statuses).any(axis=1), np.float64)


def _stuck(statuses: np.ndarray, _: Scenario) -> Floats:
    return (_steps_with(UNRECOVERABLE, statuses) | _steps_with(UNCERTAIN, statuses)).mean(axis=1)


def _action_change(actions: np.ndarray, scenario: Scenario) -> Floats:
    if actions.shape[1] < 2:
        return np.zeros(len(actions))
    space = action_space(scenario)
    shares = np.clip(actions, space.low, space.high) / (space.high - space.low)
    return np.abs(np.diff(shares, axis=1)).mean(axis=(1, 2))


def _clipped(actions: np.ndarray, scenario: Scenario) -> Floats:
    space = action_space(scenario)
    slack = 1e-6 * (space.high - space.low)  # for single precision
    return ((actions < space.low - slack) | (actions > space.high + slack)).mean(axis=(1, 2))


def _latency(seconds: np.ndarray, _: Scenario) -> Floats:
    # The first decision may include compiling or importing.
    return seconds[:, min(1, seconds.shape[1] - 1) :].mean(axis=1)


# In the order of a row's keys.
SCORES = {
    "integral_V": Score("V", _integral, "∫V dt", quantity="integral", interval=True),
    "final_V": Score("V", lambda V, _: V[:, -1], "final V", quantity="functional"),
    "min_B": Score("B", lambda B, _: B.min(axis=1), "min B", _rough, "functional", overall=np.min),
    "violating_steps": Score("cost", _mean, "unsafe\nsteps", share),
    "violating_episodes": Score(
        "B", lambda B, _: 1.0 * (B < 0).any(axis=1), "unsafe\nepisodes", share
    ),
    "intervention_rate": Score("intervened", _mean, "shield\nacts", share),
    "throughput": Score("outflow", _mean, "through-\nput", quantity="flow"),
    "return": Score("reward", _sum, None, interval=True),
    "own_return": Score("own_reward", _sum, "own\nreturn", interval=True),
    "seconds_per_decision": Score("seconds", _latency, "time per\ndecision", duration),
    "unrecoverable_episodes": Score(
        "shield_status",
        partial(_reported, UNRECOVERABLE),
        "unrecov.\nepisodes",
        share,
        hidden_at_zero=True,
    ),
    "action_change": Score("action", _action_change, "action\nchange", share),
    "time_spent": Score("vehicles", _integral, "time\nspent", quantity="delay", interval=True),
    "spillback": Score("spillback", _integral, "spill-\nback", quantity="delay"),
    # What objective="time_spent" minimises.
    "time_cost": Score("time_cost", _integral, "time\ncost", quantity="delay", interval=True),
    "clipped_actions": Score("action", _clipped, "actions\nclipped", share, hidden_at_zero=True),
    "uncertain_episodes": Score("shield_status", partial(_reported, UNCERTAIN), None, share),
    "distance": Score("moving", _integral, "distance", quantity="distance"),
    "delay": Score("delayed", _integral, "delay", quantity="delay", interval=True),
    "travel_time": Score("travel_time", _mean, "travel\ntime", quantity="time"),
    "longest_queue": Score("ramp_queues", _most, "longest\nqueue", quantity="vehicles"),
    "longest_wait": Score("ramp_waits", _most, "longest\nwait", quantity="time"),
}
# For each ramp, as the last two are. `measure` works out the "mean_wait" from these.
_BY_RAMP = {
    "vehicles": Score("ramp_arrivals", _integral, None),
    "waited": Score("ramp_queues", _waited, None),
    "time_over_storage": Score("ramp_queues", _over_storage, None),
    "time_metered": Score("ramp_metered", _integral, None),
}
# Measured like scores, but only for the notes.
_CAVEATS = {
    "stuck": Score("shield_status", _stuck, None),
    "standstill": Score("standstill", _most, None),
    "delay_left": Score("delayed", lambda delayed, _: delayed[:, -1], None),
    "time_past_limit": Score("ramp_late", _integral, None),
    "time_flat_out": Score("ramp_flat_out", _integral, None),
    "inlet_queue": Score("inlet_queue", _most, None),
    "last_wait": Score("ramp_waits", lambda waits, _: waits[:, -1].max(axis=1), None),
}
# These follow the main score in a table.
PROMINENT = (
    "violating_episodes",
    "unrecoverable_episodes",
    "delay",
    "longest_wait",
    "intervention_rate",
)


def main_score(scenario: Scenario) -> str:
    """The score that leads a table, and that ratios compare."""
    return "time_cost" if scenario.objective == "time_spent" else "integral_V"


def trained_score(scenario: Scenario) -> str:
    """The sum of the rewards that the env gives."""
    return "return" if scenario.reward is None else "own_return"


def score_units(scenario: Scenario) -> dict[str, str]:
    """Of the scores that have one, if the scenario names its units."""
    known = {key: score.quantity for key, score in SCORES.items() if scenario.units}
    return {key: unit(scenario, quantity) for key, quantity in known.items() if quantity}


def measure(traces: dict[str, np.ndarray], scenario: Scenario) -> dict[str, Floats]:
    if "our_reward" in traces:  # "return" stays comparable, whatever the env rewards
        traces = traces | {"reward": traces["our_reward"], "own_reward": traces["reward"]}
    if "vehicles" in traces:
        traces = traces | {"time_cost": traces["vehicles"] + SPILLBACK_WEIGHT * traces["spillback"]}
    found = {
        key: np.array(score.measure(traces[score.trace], scenario), dtype=np.float64)
        for key, score in (SCORES | _BY_RAMP | _CAVEATS).items()
        if score.trace in traces
    }
    if "waited" in found:
        vehicles = found["vehicles"]
        found["mean_wait"] = found.pop("waited") / np.where(vehicles > 0, vehicles, np.inf)
    return found
