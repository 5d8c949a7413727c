"""The true road of a scenario whose `truth` says how it differs from the model."""

from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from lwr_gym import checks
from lwr_gym.arrays import Floats
from lwr_gym.scenario.frozen import FrozenKeywords
from lwr_gym.scenario.keywords import KEYWORDS, Keywords
from lwr_gym.scenario.places import means_between

_MAY_DIFFER = (
    *("flux", "cells", "cell_length", "lanes", "links", "ramps", "bottlenecks", "incidents"),
    *("demand", "upstream", "downstream", "uncertainty"),
)
_SHARED = {
    **dict.fromkeys(("horizon", "control_interval"), "the episode's length"),
    **dict.fromkeys(("side", "speed_limits", "action_mode"), "the controls"),
}
# What truth states takes the place of what the model's uncertainty would draw.
_NOT_DRAWN: dict[str, dict[str, Any]] = {
    "cells": {"refine": 1},
    "cell_length": {"refine": 1},
    "flux": {"speed": 0.0, "jam_density": 0.0, "capacity": 0.0, "narrow": False},
    "bottlenecks": {"drop": None},
}


def check_truth(model: Any) -> Any:
    """Store `truth` as plain data. Returns the true road, whose `initial` plays no part."""
    given = model.truth
    if not isinstance(given, Mapping):
        raise TypeError(
            f"truth must be None or keywords such as dict(cells=80), not {checks.quote(given)}"
        )
    checks.refuse_unknown("keyword of truth", given.keys() - KEYWORDS, _MAY_DIFFER)
    for key in given.keys() - _MAY_DIFFER:
        raise ValueError(
            f"truth cannot change {key}, since the model and the true road share "
            f"{_SHARED.get(key, 'it')}. Set it outside truth, which takes {', '.join(_MAY_DIFFER)}."
        )
    unknown: dict[str, Any] = dict.fromkeys(("truth", "sensors", "sections", "shield"))
    unknown |= {"reward": None, "observation": None}
    unknown |= {"initial": 0.0, "u_star": 0.0, "noise": 0.0, "u_bar": model.u_bar}
    unknown["bottlenecks"] = model.with_reaches(model.bottlenecks)
    if model.uncertainty:
        stated = [(key, value) for name in given for key, value in _NOT_DRAWN.get(name, {}).items()]
        unknown["uncertainty"] = replace(model.uncertainty, **dict(stated))
    try:
        road = model.override(**unknown | dict(given))
    except (TypeError, ValueError) as error:
        raise type(error)(f"in truth, {error}") from None
    checks.settle(model, truth=FrozenKeywords({key: getattr(road, key) for key in given}))
    _check_controls(model, road)
    target = means_between(model.target, 1.0, faces_on(road, model)).clip(max=road.flux.u_max)
    reaches = {neck.position: neck.reach for neck in model.bottlenecks}
    necks = [replace(n, reach=n.reach or reaches.get(n.position)) for n in road.bottlenecks]
    return road.override(
        u_star=float(target[0]) if isinstance(model.u_star, float) else target,
        bottlenecks=road.with_reaches(necks, model.dx),
    )


def _check_controls(model: Keywords, road: Keywords) -> None:
    def controls(s: Keywords) -> Any:
        kept = attrgetter("position", "min_rate", "max_rate", "max_wait", "max_queue")
        return [*map(kept, s.meters)], s.control_kinds

    def queues(s: Keywords) -> Any:
        return [ramp and ramp.position for ramp in s.queues]

    def links(s: Keywords) -> Any:
        return [(link.name, link.start, link.end, link.metered) for link in s.links]

    for what, parts, remedy in (
        ("the controls", controls, "Keep each meter, with its position, min_rate and rules."),
        ("the queues", queues, "Keep each demand, and each ramp with a meter or storage."),
        ("the links", links, "Keep their names, nodes, meters and order."),
    ):
        if parts(model) != parts(road):
            raise ValueError(f"truth cannot change {what}, which the model shares. {remedy}")


def faces_on(scenario: Keywords, other: Keywords) -> Floats:
    """Where each face of a road lies on another grid of it, counted in cells of that."""
    own, theirs = (
        [0, *(cells.stop for cells in s.network.cells.values())] if s.links else [0, s.cells]
        for s in (scenario, other)
    )
    faces = np.interp(np.arange(scenario.cells + 1), own, theirs)
    return np.where(np.abs(faces - faces.round()) < 1e-9, faces.round(), faces)
