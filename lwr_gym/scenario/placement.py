"""Checking that each part has a place on the road, and a face of its own."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

from lwr_gym import checks, limits
from lwr_gym.scenario.corridor import (
    Barrier,
    Bottleneck,
    DefaultName,
    Incident,
    OffRamp,
    OnRamp,
    SpeedLimit,
)
from lwr_gym.scenario.keywords import UNSAID_SIDE, Keywords
from lwr_gym.scenario.links import Link
from lwr_gym.scenario.places import ON_A_FACE, Place, spell
from lwr_gym.scenario.units import spell_time

# What takes the place of each of a corridor's keywords on a network.
ON_A_NETWORK = {
    "domain": "each Link's length",
    "cells": "cell_length",
    "lanes": "each Link's lanes",
    "demand": "the demand of each Link that is a source",
    "upstream": "the demand of each Link that is a source",
    "downstream": "the downstream of each Link that is an exit",
    "side": "metered ramps, metered links and speed_limits",
}


def listed(s: Keywords, name: str, *kinds: type) -> None:
    given = getattr(s, name)
    parts = [given] if isinstance(given, kinds) else given
    if not isinstance(parts, list | tuple) or not all(isinstance(p, kinds) for p in parts):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{name} must be a list of {names}, not {checks.quote(given)}")
    checks.settle(s, **{name: tuple(parts)})


def check_links(s: Keywords) -> None:
    listed(s, "links", Link)
    if not s.links:
        if s.cell_length is not None or s.nodes:
            raise ValueError("cell_length and nodes need links. A corridor takes domain and cells.")
        checks.settle(s, nodes=(), side="left" if s.side is UNSAID_SIDE else s.side)
        return
    if s.cell_length is None:
        raise ValueError("links need a cell_length, no longer than the shortest of them")
    checks.settle(s, cell_length=checks.scale("cell_length", s.cell_length))
    network = s.network
    axis = {"domain": (0.0, network.size * network.dx), "cells": network.size}
    axis |= {"lanes": network.lanes, "demand": None, "upstream": 0.0, "downstream": 0.0}
    for name, value in (axis | {"side": None}).items():
        given = _frozen(getattr(s, name))
        unsaid = given is UNSAID_SIDE if name == "side" else given == getattr(Keywords, name)
        if not unsaid and given != value:
            raise ValueError(f"links cannot be combined with {name}. Use {ON_A_NETWORK[name]}.")
        checks.settle(s, **{name: value})
    _nodes(s)


def _frozen(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _nodes(s: Keywords) -> None:
    try:
        rows = [(n, *xy) for n, xy in s.nodes.items()] if isinstance(s.nodes, Mapping) else s.nodes
        spots = {name: (x, y) for name, x, y in rows}
    except (TypeError, ValueError):
        raise TypeError(f"nodes must be {{name: (x, y)}}, not {checks.quote(s.nodes)}") from None
    checks.refuse_unknown("node in nodes", spots, s.network.nodes)
    rows = [(n, *checks.numbers(f"node {n!r}", xy).tolist()) for n, xy in spots.items()]
    checks.settle(s, nodes=tuple(rows))


def check_on_road(s: Keywords, name: str, place: Place) -> None:
    if not isinstance(place, tuple):
        if s.links:
            example = (s.links[0].name, place)
            raise TypeError(f"with links, {name} must be (link, distance), such as {example}")
        checks.number(name, place, *s.domain)
    elif not s.links:
        raise TypeError(
            f"{name} names the link {place[0]!r}, but there are no links. Give a number."
        )
    elif place[0] not in s.network.links:
        hint = checks.suggestion(place[0], s.network.links) or " Check its name."
        raise ValueError(f"{name} is on the unknown link {place[0]!r}.{hint}")
    else:
        length = s.network.links[place[0]].length
        checks.number(f"{name} on link {place[0]!r}", place[1], 0.0, length)


def called(part: Any) -> str:
    """In an error, which gives positions as they were typed."""
    name = f" {checks.quote(part.name)}" if getattr(part, "name", None) else ""
    if isinstance(part, SpeedLimit):
        return f"the SpeedLimit{name} from {spell(part.start)} to {spell(part.end)}"
    return f"the {type(part).__name__}{name} at {spell(part.position)}"


def check_parts(s: Keywords) -> None:
    listed(s, "ramps", OnRamp, OffRamp)
    listed(s, "bottlenecks", Bottleneck)
    listed(s, "incidents", Incident)
    listed(s, "speed_limits", SpeedLimit)
    _names(s)
    checks.integer("the number of incidents", len(s.incidents), 0, limits.MAX_INCIDENTS)
    finer = "lower cell_length" if s.links else "use more cells"
    taken: dict[Any, Any] = {} if s.demand is None else {(0, OnRamp): ("the inlet's demand", 0.0)}
    for keyword in ("ramps", "bottlenecks", "incidents"):
        for part in getattr(s, keyword):
            kind, feeds = type(part).__name__, isinstance(part, OnRamp)
            which = checks.quote(part.name) if getattr(part, "name", None) else f"each {kind}"
            check_on_road(s, f"the position of {which} in {keyword}", part.position)
            name, face = f"{called(part)} in {keyword}", s.face_of(part)
            if s.links and s.network.snap(part.position, feeds) is None:
                raise ValueError(
                    f"{name} has no face to stand on: its link is one cell long, and a source, an "
                    f"exit or a fork holds no part. Move it, or {finer}."
                )
            if not (s.links or feeds) and face in (0, s.cells):
                raise ValueError(f"{name} lies at an end of the road. Move it, or {finer}.")
            if (face, type(part)) in taken:
                raise ValueError(
                    f"{taken[face, type(part)][0]} and {name} overlap: they meet the same cell. "
                    f"Move or join them, or {finer}."
                )
            taken[face, type(part)] = name, part.position
    for ramp in s.off_ramps:
        (leaving, left), joining = taken[s.face_of(ramp), OffRamp], (s.face_of(ramp), OnRamp)
        name, joined = taken.get(joining, ("", left))
        if (not s.links or joined[0] == left[0]) and joined < left:
            raise ValueError(
                f"{name} and {leaving} overlap: on the face that they share, vehicles would leave "
                f"before the others join. Move them, or {finer}."
            )
    for meter in s.meters:
        most = meter.capacity or s.flux.capacity
        if meter.min_rate >= most:
            raise ValueError(
                f"the min_rate of {called(meter)}, {meter.min_rate:g}, must "
                f"lie below its capacity, {most:g}, or there is nothing to meter. Lower it."
            )
        if meter.max_rate is not None and meter.max_rate > most:
            raise ValueError(
                f"the max_rate of {called(meter)}, {meter.max_rate:g}, lies above its capacity, "
                f"{most:g}, which it could never pass. Lower it, or raise the capacity."
            )
        if meter.max_wait is not None and meter.max_wait < s.control_interval * (1 - 1e-9):
            raise ValueError(
                f"the max_wait of {called(meter)}, {spell_time(s, meter.max_wait)}, must be at "
                f"least one step, the control_interval of {spell_time(s, s.control_interval)}. "
                "Check its unit, or shorten the step."
            )
    for neck in s.bottlenecks:
        if neck.reach and neck.reach > max(room := s.room_before(neck.position), s.dx) * (1 + 1e-9):
            raise ValueError(
                f"the reach of {called(neck)}, {neck.reach:g}, leaves "
                f"the road, of which {room:g} lies before it. Shorten it, and check its unit."
            )
    for incident in s.incidents:
        _incident(s, incident)
    _signs(s, finer)


def _names(s: Keywords) -> None:
    groups = {key: getattr(s, key) for key in ("ramps", "bottlenecks", "speed_limits")}
    named = [part for parts in groups.values() for part in parts if part.name]
    chosen: dict[str, Any] = {}
    for part in named:
        if not isinstance(part.name, DefaultName):
            if first := chosen.get(part.name):
                raise ValueError(f"{called(first)} and {called(part)} share a name. Rename one.")
            chosen[part.name] = part
    counts = Counter(part.name for part in named)

    def own(part: Any) -> Any:
        gives_way = isinstance(part.name, DefaultName) and counts[part.name] > 1
        return replace(part, name=None) if gives_way else part

    if len(counts) < len(named):
        checks.settle(s, **{key: tuple(map(own, parts)) for key, parts in groups.items()})


def _incident(s: Keywords, incident: Incident) -> None:
    name, lanes = called(incident), s.lanes_through(s.face_of(incident))
    if incident.lanes > lanes:
        raise ValueError(f"{name} closes {incident.lanes:g} lanes, but there are only {lanes:g}")
    shortest: Any = incident.duration
    if shortest[0] < s.control_interval * (1 - 1e-9):
        raise ValueError(
            f"the duration of {name} must be at least control_interval, "
            f"{spell_time(s, s.control_interval)}, not {spell_time(s, shortest[0])}, or it could "
            "fall between two steps"
        )


def _signs(s: Keywords, finer: str) -> None:
    for sign in s.speed_limits:
        ends: Any = sign.start, sign.end
        for end in ends:
            check_on_road(s, "each end of a SpeedLimit in speed_limits", end)
        if s.links and ends[0][0] != ends[1][0]:
            raise ValueError(f"{called(sign)} must lie on one link. Give each link its own.")
        if not (cells := s.cells_under(sign)):
            raise ValueError(f"{called(sign)} holds no cell. Widen it, or {finer}.")
        if sign.lowest >= (top := s.top_speed(cells[0])):
            raise ValueError(
                f"the lowest speed of {called(sign)}, {sign.lowest:g}, must lie below the road's "
                f"own, {top:g}. Check its unit."
            )
    for one, other in pairwise(s.signs):
        if s.cells_under(one).stop > s.cells_under(other).start:
            raise ValueError(f"{called(one)} and {called(other)} overlap. Move or join them.")


def check_barriers(s: Keywords) -> None:
    listed(s, "barriers", Barrier)
    for barrier in s.barriers:
        ends: Any = barrier.start, barrier.end
        for end in ends:
            check_on_road(s, "each end of barriers", end)
        if s.links:
            first, last = (list(s.network.links).index(link) for link, _ in ends)
            run = s.links[first : last + 1]
            if not run or any(one.end != other.start for one, other in pairwise(run)):
                raise ValueError(
                    f"{barrier} in barriers must lie on one link, or on links that follow each "
                    "other both on the road and in links. Give each link its own."
                )
        if s.on_axis(barrier.end) - s.on_axis(barrier.start) <= 2 * ON_A_FACE * s.dx:
            raise ValueError(f"{barrier} in barriers has no length but for rounding. Widen it.")
