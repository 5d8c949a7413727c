"""Checking a scenario's keywords, group by group, and storing them as plain data."""

import math
from typing import Any

import numpy as np

from lwr_gym import checks, limits
from lwr_gym.flux import Flux
from lwr_gym.plant.grid import SCHEMES
from lwr_gym.scenario.clock import check_clock
from lwr_gym.scenario.disturbances import Schedule, check_signal
from lwr_gym.scenario.drivers import FITTED, check_drivers
from lwr_gym.scenario.initial import Wave, check_initial, check_profile
from lwr_gym.scenario.keywords import SIDES, Keywords
from lwr_gym.scenario.mileposts import Milepost
from lwr_gym.scenario.mismatch import Sensors, Uncertainty
from lwr_gym.scenario.own_code import OWN_CODE, OwnPlant
from lwr_gym.scenario.placement import (
    check_barriers,
    check_links,
    check_on_road,
    check_parts,
    listed,
)
from lwr_gym.scenario.units import METRES, Units, si_units, spell_time

_CHOICES: dict[str, Any] = {
    "side": SIDES,
    "scheme": SCHEMES,
    "split": ("train", "test"),
    "objective": ("V", "time_spent"),
    "action_mode": ("normalized", "density"),
    "default_shield": ("predictive", "forecast"),
}
_OPTIONAL_PARTS = {"units": Units, "sensors": Sensors, "uncertainty": Uncertainty}


def check_flux(flux: Any) -> Flux:
    if not isinstance(flux, Flux):
        raise TypeError(
            f"flux must be an instance from lwr_gym.flux, such as Greenshields(), not "
            f"{checks.quote(flux)}. Wrap a function with lwr_gym.flux.from_function(f, u_max)."
        )
    checks.scale("the u_max of flux", flux.u_max)
    with np.errstate(all="ignore"):  # what overflows is reported by name
        checks.scale("the free-flow speed of flux", float(flux.derivative(0.0)))
        checks.scale("the fastest wave speed of flux", flux.max_wave_speed)
        checks.scale("the capacity of flux", flux.capacity)
    return flux


def validate(scenario: Keywords) -> None:
    check_flux(scenario.flux)
    check_links(scenario)
    checks.settle(scenario, **{k: check(getattr(scenario, k)) for k, check in OWN_CODE.items()})
    for name, options in _CHOICES.items():
        value = getattr(scenario, name)
        if None in options and isinstance(value, str) and value == "none":
            checks.settle(scenario, **{name: None})
        checks.choice(name, getattr(scenario, name), options)
    for name, kind in _OPTIONAL_PARTS.items():
        if not isinstance(value := getattr(scenario, name), kind | None):
            raise TypeError(f"{name} must be None or {kind.__name__}(...), not {value!r}")
    for name in ("assumed", "remarks"):
        try:
            pairs = [(str(key), checks.printable(text)) for key, text in getattr(scenario, name)]
        except (AttributeError, TypeError, ValueError):
            raise TypeError(f"{name} must be pairs of texts. A scenario file sets it.") from None
        checks.settle(scenario, **{name: tuple(pairs)})
    for check in (_grid, _lanes, check_parts, _traffic, _starts, _goal, _interface):
        check(scenario)
    check_clock(scenario)
    _mileposts(scenario)
    _drops(scenario)
    _combinations(scenario)
    checks.settle(scenario, drivers=check_drivers(scenario.drivers, scenario.plant))
    if scenario.plant == "sumo":
        _sumo(scenario)
    elif isinstance(scenario.plant, OwnPlant):
        _own_plant(scenario)


def lay_out(s: Keywords) -> Keywords:
    """Check only what the grid follows from, for a reader that needs it to read the rest."""
    check_flux(s.flux)
    for check in (check_links, _axis, _lanes):
        check(s)
    return s


def _axis(s: Keywords) -> None:
    domain = tuple(checks.numbers("domain", s.domain).tolist())
    if len(domain) != 2 or not 0 < domain[1] - domain[0] < math.inf:
        raise ValueError(f"domain must be (a, b) with a < b, not {checks.quote(s.domain)}")
    checks.scale("the length of domain", domain[1] - domain[0])
    checks.settle(s, domain=domain, cells=checks.integer("cells", s.cells, 2, limits.MAX_CELLS))


def _grid(s: Keywords) -> None:
    _axis(s)
    checks.settle(
        s,
        control_interval=checks.scale("control_interval", s.control_interval),
        horizon=checks.positive("horizon", s.horizon),
    )
    refine = s.spread.refine
    checks.integer("cells times the uncertainty's refine", s.cells * refine, 2, limits.MAX_CELLS)
    s.substeps(refine)  # which refuses too many
    if not 1 - 1e-9 <= s.horizon / s.control_interval <= limits.MAX_EPISODE_STEPS:
        raise ValueError(
            f"horizon must be 1 to {limits.MAX_EPISODE_STEPS:,} times control_interval, but "
            f"horizon={s.horizon:g} and control_interval={s.control_interval:g}"
        )


def _lanes(s: Keywords) -> None:
    given: Any = s.lanes
    if not isinstance(given, list | tuple):
        given = given.tolist() if getattr(given, "ndim", 0) == 2 else [(s.domain[0], given)]
    lanes: list[tuple[float, float]] = []
    for pair in given:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise TypeError(f"lanes must be pairs (position, lanes), not {checks.quote(s.lanes)}")
        position = checks.number("each position of lanes", pair[0], *s.domain)
        face = s.face_at(position)
        if not lanes and face:
            raise ValueError(f"lanes must begin at the inlet, {s.domain[0]:g}, not {position:g}")
        if face == s.cells or (lanes and face <= s.face_at(lanes[-1][0])):
            raise ValueError(
                f"the stretch of lanes at {position:g} overlaps another, or holds no cell. List "
                "them from upstream, or use more cells."
            )
        lanes.append((position, checks.scale("each count of lanes", pair[1])))
    checks.settle(s, lanes=tuple(lanes))


def _mileposts(s: Keywords) -> None:
    listed(s, "mileposts", Milepost)
    for post in s.mileposts:
        if s.links or post._link is not None:  # it may stand beyond an end
            check_on_road(
                s, "each of mileposts", (post._link, 0.0) if post._link else post.position
            )
        if post.unit and not (s.units and s.units.length in METRES):
            raise ValueError(
                f"a Milepost in {post.unit} needs a length unit of {', '.join(METRES)}, not "
                f"units={s.units}. Give one, or leave out the Milepost's unit."
            )
    if len({post._link for post in s.mileposts}) < len(s.mileposts):
        raise ValueError(f"mileposts takes one for {'each link' if s.links else 'a corridor'}")


def _drops(s: Keywords) -> None:
    if (ranges := s.spread.drop) is None:
        return
    if not s.bottlenecks:
        raise ValueError(
            "the drop of Uncertainty needs a Bottleneck, and this road has none. Add one, or leave "
            "drop out."
        )
    if np.ndim(ranges) == 2 and len(ranges) != len(s.bottlenecks):
        raise ValueError(
            f"the drop of Uncertainty must be one range, or one for each Bottleneck "
            f"({len(s.bottlenecks)}), not {len(ranges)}"
        )


def _traffic(s: Keywords) -> None:
    u_max = s.flux.u_max
    for name in ("upstream", "downstream"):
        end = getattr(s, name)
        if not isinstance(end, str):
            checks.settle(s, **{name: check_signal(name, end, u_max)})
        elif end != "free":
            raise ValueError(f"{name} must be a density, 'free', a Schedule or Pulses, not {end!r}")
    if s.demand is not None:
        checks.settle(s, demand=check_signal("demand", s.demand))
    for name, signal, kind, _ in s.inputs:
        if kind in ("density", "flow") and not isinstance(signal, str):
            check_signal(name, signal, u_max if kind == "density" else math.inf)
            checks.scale(f"the peak of {name}", getattr(signal, "upper_bound", signal), zero=True)
    if isinstance(s.initial, Wave):
        checks.scale("the phase of initial", max(np.abs(np.ravel(s.initial.phase))), zero=True)
        checks.number("the wavelength of initial", s.initial.wavelength, limits.SMALLEST)
    checks.settle(s, initial=check_initial(s.initial, s.centres, u_max))
    if s.initial == "ends" and s.links:
        raise ValueError("initial='ends' cannot be combined with links. Give a density.")
    if s.initial == "ends" and "free" in (s.upstream, s.downstream):
        raise ValueError("initial='ends' needs densities upstream and downstream, not 'free'")


def _starts(s: Keywords) -> None:
    for name in ("starts", "held_out_starts"):
        checks.settle(s, **{name: tuple(checks.numbers(name, getattr(s, name)).tolist())})
    if s.dropped_starts is not None:
        dropped = tuple(checks.integer("dropped_starts", count) for count in s.dropped_starts)
        checks.settle(s, dropped_starts=dropped)
    if not s.starts:
        raise ValueError("starts must hold at least one time")
    first = min([*s.starts, *s.held_out_starts])
    for name, signal in s.signals.items():
        if isinstance(signal, Schedule) and signal.times[0] > first:
            raise ValueError(
                f"the Schedule of {name} begins at time {spell_time(s, signal.times[0])}, after "
                f"the episode's start at {spell_time(s, first)}. Give it a value from then on, or "
                "let the episodes start later."
            )


def _goal(s: Keywords) -> None:
    checks.settle(
        s,
        u_star=check_profile("u_star", s.u_star, s.centres, s.flux.u_max),
        u_bar=checks.number("u_bar", s.u_bar, 1e-50, 1e50),
        violation_weight=checks.scale("violation_weight", s.violation_weight, zero=True),
        shield_margin=checks.number("shield_margin", s.shield_margin, 0.0, 1.0),
        shield_penalty=checks.scale("shield_penalty", s.shield_penalty, zero=True),
        alpha=checks.positive("alpha", s.alpha),
        beta=checks.positive("beta", s.beta),
    )
    check_barriers(s)


def _interface(s: Keywords) -> None:
    preview = checks.integer("preview", s.preview, 0, limits.MAX_PREVIEW)
    told = s.queues or s.links or s.incidents  # of the present demands, shares and incidents
    checks.settle(
        s,
        preview=max(preview, 1) if told else preview,
        noise=checks.number("noise", s.noise, 0.0, s.flux.u_max),
        observe_margin=checks.flag("observe_margin", s.observe_margin),
        observe_readings=checks.flag("observe_readings", s.observe_readings),
    )
    if s.sections is not None:
        checks.settle(s, sections=checks.integer("sections", s.sections, 1, s.cells))
    if s.sensors is not None:
        if (s.sensors.sections or 1) > s.cells:
            raise ValueError(
                f"Sensors has {s.sensors.sections:,} sections, and the road only {s.cells:,} "
                "cells. Lower sections, or raise cells."
            )
        for index, position in enumerate(s.sensors.positions or ()):
            check_on_road(s, f"the positions of sensors[{index}]", position)
    if not s.controls:
        raise ValueError(
            ("these links leave" if s.links else "side=None leaves")
            + f" nothing to control. {'Meter a link' if s.links else 'Name a side'}, add a "
            "SpeedLimit, or meter an on-ramp: OnRamp(..., metered=True), or metered = true in a "
            "file."
        )


def _combinations(s: Keywords) -> None:
    if s.scheme != "godunov":
        for name in (
            "links",
            "ramps",
            "lanes",
            "bottlenecks",
            "demand",
            "speed_limits",
            "incidents",
        ):
            if getattr(s, name) not in ((), None):
                raise ValueError(
                    f"scheme='rusanov' cannot run {name}. Use 'godunov', or leave out {name}."
                )
    if s._our_shield in ("cbf", "clf-cbf"):
        what, parts = f"shield={s._our_shield!r}", beyond_the_paper(s)
        if s._our_shield == "clf-cbf" and parts:
            raise ValueError(
                f"{what} cannot take {parts[0]}: the paper's stability constraint steers one "
                "uniform road by its two ends. Use shield='cbf', which keeps the barrier "
                "constraint alone, or 'predictive'."
            )
        refuse_own_goals(s, what, "Use shield='predictive'.", target=not parts)


def beyond_the_paper(s: Keywords) -> list[str]:
    """The parts by which it is more than a uniform road between two densities, with plain ramps."""
    parts = {
        "links": s.links,
        "speed_limits": s.speed_limits,
        "incidents": s.incidents,
        "lanes": s.lanes,
        "demand": s.demand is not None,
        "ramps with a meter or a queue": any(s.queues),
        "an OffRamp": s.off_ramps,
        "bottlenecks": s.bottlenecks,
    }
    return [*filter(parts.get, parts)]


def _own_plant(s: Keywords) -> None:
    metered = 0 in s.controlled
    reasons = {
        "links": s.links and "it is told of one corridor",
        "uncertainty": s.uncertainty and "we draw no flux for it, but it can draw from its seed",
        "scheme='rusanov'": s.scheme != "godunov" and "its inlet takes a demand, as Godunov's does",
        "upstream='free'": (s.upstream == "free" and s.demand is None and not metered)
        and "it must be told how many vehicles arrive",
        f"side={s.side!r} beside a demand": (metered and s.demand is not None)
        and "only its ramps have meters",
    }
    for name in filter(reasons.get, reasons):
        raise ValueError(
            f"plant={s.plant!r} cannot take {name}: {reasons[name]}. Change that, or use "
            "plant='lwr'."
        )


def _sumo(s: Keywords) -> None:
    si_units(s.units)
    reasons = {
        f"side={s.side!r}": 1 in s.controlled and "it cannot control the exit",
        "uncertainty": s.uncertainty and "it has no flux to draw, its drivers being random already",
        "scheme='rusanov'": s.scheme != "godunov" and "its inlet takes a demand, as Godunov's does",
        "upstream='free'": (s.upstream == "free" and s.demand is None and 0 not in s.controlled)
        and "it must be told how many cars arrive",
    }
    for name in filter(reasons.get, reasons):
        raise ValueError(
            f"plant='sumo' cannot take {name}: {reasons[name]}. Change that, or use plant='lwr'."
        )
    if s.drivers == FITTED and not s.bottlenecks:
        raise ValueError(
            "drivers='fitted' needs a Bottleneck, whose capacity and drop they are fitted to, and "
            "this road has none. Add one, or leave drivers out."
        )


def refuse_own_goals(scenario: Keywords, what: str, remedy: str, target: bool = True) -> None:
    """The paper's programs rest on V and B changing only through the road's two ends."""
    if target and not isinstance(scenario.u_star, float):
        raise ValueError(
            f"{what} cannot take a profile as u_star: dV/dt then depends on the whole road, and "
            f"the paper's constraint knows only its two ends. {remedy}"
        )
    if scenario.barriers:
        raise ValueError(
            f"{what} cannot take barriers: a stretch's B changes through that stretch's own ends, "
            f"which the paper's constraint does not control. {remedy}"
        )
