"""A scenario in a few lines."""

from collections import Counter
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from lwr_gym.scenario.clock import when_played
from lwr_gym.scenario.disturbances import Schedule
from lwr_gym.scenario.keywords import Keywords
from lwr_gym.scenario.mileposts import marker_at
from lwr_gym.scenario.units import amount
from lwr_gym.text import counted, glued, summary

_MOST_NUMBERS = 4
_CONTROLS = {"meter": "ramp meter", "link": "metered link", "sign": "speed limit"}
_ENDS = ("the inlet's density", "the exit's density")
# These are told in words.
_TOLD = (
    "flux domain cells lanes links cell_length nodes ramps bottlenecks speed_limits incidents "
    "barriers horizon control_interval side objective u_star u_bar shield starts held_out_starts"
)


def outline(scenario: Keywords) -> str:
    road = amount(scenario, scenario.length, "position")
    road = road if scenario.units else f"a length of {road}"
    road += f" on {counted(len(scenario.links), 'link')}" * bool(scenario.links)
    horizon = amount(scenario, scenario.horizon, "time")
    if ends := [name for x in scenario.domain if (name := marker_at(scenario, x))]:
        road += f" from {ends[0]} to {ends[1]}"
    steps = counted(scenario.steps, "step")
    text = f"{road} in {scenario.cells:,} cells, for {horizon} in {steps}."
    return f"{text} {when_played(scenario, scenario.split_starts)}".strip()


def summarise(scenario: Keywords) -> str:
    kinds = Counter(scenario.control_kinds)
    controls = [_ENDS[end] for end in scenario.controlled]
    controls += [counted(kinds[kind], name) for kind, name in _CONTROLS.items() if kinds[kind]]
    goal = f"least V, the distance from u_star={_spell(scenario.u_star)}"
    goal = goal if scenario.objective == "V" else "least time spent"
    bound = amount(scenario, scenario.bound_density, "density")
    starts = len(scenario.starts), len(scenario.held_out_starts)
    topics = {
        "flux": _spell(scenario.flux),
        "road": ", ".join(_parts(scenario)),
        "controls": ", ".join(controls),
        "goal": f"{goal}, at an RMS density of at most {bound} (u_bar={scenario.u_bar:.4g})",
        "shield": scenario.shield or "none",
        "starts": "{:,} for training, {:,} held out".format(*starts) * (sum(starts) > 1),
        "also set": ", ".join(_others(scenario)),
    }
    return summary(f"Scenario: {outline(scenario)}", topics)


def _parts(scenario: Keywords) -> list[str]:
    least, most = scenario.cell_lanes.min(), scenario.cell_lanes.max()
    lanes = f"{least:.3g} to " * bool(least < most) + f"{most:.3g} lane" + "s" * bool(most != 1)
    parts: dict[str, Any] = {
        "on-ramp": scenario.on_ramps,
        "off-ramp": scenario.off_ramps,
        "bottleneck": scenario.bottlenecks,
        "incident": scenario.incidents,
        "barrier": scenario.barriers,
    }
    counts = [counted(len(own), name) for name, own in parts.items() if own]
    return [lanes] * bool(scenario.lanes) + counts


def _others(scenario: Keywords) -> list[str]:
    """The keywords that are not at their defaults."""
    defaults = {
        f.name: f.default if f.default_factory is MISSING else f.default_factory()
        for f in fields(scenario)
        if f.compare and f.name not in _TOLD.split()
    }
    values = {name: getattr(scenario, name) for name in defaults}
    return [f"{name}={_spell(value)}" for name, value in values.items() if value != defaults[name]]


def _same(value: Any, default: Any) -> bool:
    return not isinstance(value, np.ndarray) and bool(value == default)


def _spell(value: Any) -> str:
    """As its repr, but rounded, without defaults, and with long lists counted."""
    if isinstance(value, Schedule):
        return glued(f"Schedule({counted(len(value.values), 'value')} up to {max(value.values):g})")
    if isinstance(value, dict):
        return f"dict({', '.join(f'{key}={_spell(item)}' for key, item in value.items())})"
    if is_dataclass(value):
        defaults: dict[str, Any] = {f.name: f.default for f in fields(value) if f.repr}
        given = (n for n in defaults if not _same(getattr(value, n), defaults[n]))
        inner = ", ".join(f"{name}={_spell(getattr(value, name))}" for name in given)
        return f"{type(value).__name__}({inner})"
    value = value.tolist() if isinstance(value, np.ndarray) else value  # in a user's own flux
    if isinstance(value, tuple | list):
        many = len(value) > _MOST_NUMBERS
        return glued(f"({len(value):,} values)" if many else f"({', '.join(map(_spell, value))})")
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else repr(value)
