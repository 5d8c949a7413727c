"""From samples to a corridor that replays them, and all that was found on the way."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lwr_gym.arrays import Floats
from lwr_gym.data.faults import LANE_MISSING, Fault, without_silence
from lwr_gym.data.reading.samples import Samples
from lwr_gym.data.replay_fit.design import design_as_fitted
from lwr_gym.data.replay_fit.flows import INLET
from lwr_gym.data.replay_fit.measurements import SLOW, Measurements, mean
from lwr_gym.data.replay_fit.model import Replayed
from lwr_gym.data.replay_fit.stages import Fit, Request, fit_corridor
from lwr_gym.data.replay_fit.verdict import judge, score
from lwr_gym.data.roads.corridor import Corridor, build_corridor, check_size
from lwr_gym.data.roads.ramps import find_ramps
from lwr_gym.data.roads.replay import Replay, compare
from lwr_gym.data.roads.stretch import MeasuredStretch, find_corridor, speeds
from lwr_gym.data.roads.timetable import Timetable, plan_episodes
from lwr_gym.notes import Notes
from lwr_gym.tables.units import HOUR
from lwr_gym.tables.vocabulary import OFF_RAMP, ON_RAMP
from lwr_gym.text import listing

_WIDEST_TOLD = 0.08  # a drop is told if those that are plausible lie this near each other
_LEAST_CONGESTED = 0.01  # of the samples


class Refined(NamedTuple):
    stretch: MeasuredStretch
    corridor: Corridor
    replays: list[Replay]
    findings: dict[str, Any]
    days: list[dict[str, Any]]  # to draw: the speeds of the busiest period of each part


def refine_corridor(
    samples: Samples, direction: str, faults: list[Fault], request: Request, notes: Notes
) -> Refined:
    stretch = find_corridor(samples, direction, notes)
    ramps = find_ramps(samples, stretch, notes, with_dead=True)
    check_size(stretch, ramps)
    plan = plan_episodes(stretch, notes, train_on_peak=True)
    ramps = [without_silence(ramp, stretch.interval, plan.periods) for ramp in ramps]
    data = Measurements(stretch, ramps, plan.part(held_out=False), stretch)
    _check_off_ramps(data)

    fit = fit_corridor(data, plan, request)
    model, cells = fit.model, fit.model.places - 1
    every = np.arange(len(model.grid.lanes)) + 1
    days = (model.replay(fit.road, day.period, day.fitted, every) for day in fit.days)
    replayed = Replayed(*map(np.concatenate, zip(*days, strict=True)))
    design = design_as_fitted(fit, plan, replayed, notes)
    corridor = build_corridor(model.data.stretch, plan, design, notes)
    if request.drop and not model.grid.bottlenecks:
        notes.add(
            "no_effect", "The drop was not used: no queue has its head between two of the stations."
        )

    findings = _findings(fit, plan, replayed, corridor, faults, request)
    findings = judge(findings) | findings
    fitted = model.data.stretch
    replays = compare(fitted, fitted.slots, replayed.density[:, cells], fitted.lanes)
    drawn = [_speeds(fit, plan, replayed, held_out) for held_out in (False, True)]
    return Refined(stretch, corridor, replays, findings, drawn)


def _check_off_ramps(data: Measurements) -> None:
    for ramp in data.ramps:
        joining = (r.flow for r in data.ramps if r.enters and r.link == ramp.link)
        arriving = max(map(mean, data.stretch.flow.T)) + sum(map(mean, joining))
        if not ramp.enters and (leaving := mean(ramp.flow)) >= arriving:
            raise ValueError(
                f"the off-ramp {listing([ramp.name])} counts {leaving:,.0f} veh/h, but at most "
                f"{arriving:,.0f} can reach it. Check its kind, or leave it out of the list of "
                "stations."
            )


def _findings(
    fit: Fit,
    plan: Timetable,
    replayed: Replayed,
    corridor: Corridor,
    faults: list[Fault],
    request: Request,
) -> dict[str, Any]:
    model, road = fit.model, corridor.file.scenario
    data, stretch, cells = model.data, model.data.stretch, model.places - 1
    measured = np.array([stretch.density, stretch.flow])
    modelled = np.array([replayed.density, replayed.flow])[..., cells]
    scores = {}
    for name, held_out in (("training", False), ("held_out", True)):
        rows, speed = np.r_[tuple(plan.part(held_out))], float(road.flux.derivative(0.0))
        scores[name] = score(stretch.distances, measured[:, rows], modelled[:, rows], speed)
    capacities = (road.cell_lanes[cells] * road.flux.capacity).tolist()
    slow = data.pace[data.rows] < SLOW
    columns = {"station": stretch.names, "position": stretch.distances.round(9).tolist()}
    columns |= {"capacity": capacities, "gain": model.gains.tolist()}
    columns["jams"] = (slow.mean(axis=0) >= _LEAST_CONGESTED).tolist()
    columns["carried"] = _carried(data, model.gains).tolist()
    found = [(fault.station, fault.kind, float(fault.slots.mean())) for fault in faults]
    for name, gain in fit.miscounting.items():
        found.append((name, LANE_MISSING if gain < 1 else "counts high", 1.0))
    return {
        "scores": scores,
        "left_out": fit.left_out,
        "congested": bool(slow.mean() >= _LEAST_CONGESTED),
        "stations": pd.DataFrame(columns).to_dict("records"),
        "drop": _drop(fit, request),
        "traffic": _traffic(fit, replayed, corridor),
        "faults": [{"station": name, "kind": kind, "share": share} for name, kind, share in found],
    }


def _carried(data: Measurements, gains: Floats) -> Floats:
    """Each station's highest flow over an hour of training, which its capacity cannot be below."""
    flows = pd.DataFrame(data.stretch.flow[data.rows] / gains)
    hour = min(max(1, round(HOUR / data.stretch.interval)), len(flows))
    carried: Floats = flows.rolling(hour, (hour + 1) // 2).mean().max().fillna(0.0).to_numpy()
    return carried


def _drop(fit: Fit, request: Request) -> dict[str, Any]:
    """Of the main bottleneck, which is the first."""
    grid, drops = fit.model.grid, fit.road[fit.model.drops].round(3).tolist()
    plausible = [tried["drop"] for tried in fit.drops if tried["plausible"]]
    plausible += [round(drops[0], 2)] if plausible else []
    span = [min(plausible), max(plausible)] if plausible else None
    return {
        "value": drops[0] if drops else None,
        "given": request.drop is not None,
        "range": span,
        "told": bool(span and span[1] - span[0] < _WIDEST_TOLD),
        "tried": fit.drops,
        "bottlenecks": [
            {"positions": [round(face * grid.dx, 9) for face in faces], "drop": drop}
            for faces, drop in zip(grid.bottlenecks, drops, strict=True)
        ],
    }


def _traffic(fit: Fit, replayed: Replayed, corridor: Corridor) -> dict[str, Any]:
    """In mean veh/h."""
    data, first = fit.model.data, fit.model.data.stretch.flow[:, 0]
    on, off = ([r for r in corridor.ramps if r["kind"] == kind] for kind in (ON_RAMP, OFF_RAMP))
    more, less = (mean(np.maximum(way * (replayed.flows[:, INLET] - first), 0)) for way in (1, -1))
    counted = mean(first) + sum(ramp["mean_flow"] - ramp["uncounted_flow"] for ramp in on)
    added = more + sum(ramp["uncounted_flow"] for ramp in on)
    dead = [ramp for ramp in data.ramps if ramp.listed and np.isnan(ramp.flow).all()]
    links = [ramp.link for ramp in dead]
    queued, driving = replayed.queued.sum(), replayed.density.sum() * fit.model.grid.dx
    return {
        "counted": counted,
        "added": added,
        "added_share": added / max(counted, 1.0),
        "removed": less + sum(ramp["uncounted_flow"] for ramp in off),
        "added_at_inlet": more,
        "removed_at_inlet": less,
        "inseparable": [ramp.name for ramp in dead if links.count(ramp.link) > 1],
        "queued_share": float(queued / max(queued + driving, 1.0)),
    }


def remarks_on(findings: dict[str, Any]) -> list[str]:
    """For the top of the scenario file."""
    traffic, drop = findings["traffic"], findings["drop"]
    remarks = [
        "; ".join([f"Verdict: {findings['trust']}", *findings["doubts"]]) + ".",
        f"To {traffic['counted']:,.0f} veh/h that were counted in, the fit adds "
        f"{traffic['added']:,.0f}, and it takes off {traffic['removed']:,.0f} that no detector saw "
        "leave. Search this file for ADDED and REMOVED.",
        *(f"Faulty: station {f['station']}, {f['kind']}." for f in findings["faults"]),
        *(
            f"ASSUMED: the capacity of {s['capacity']:,.0f} veh/h at station {s['station']}, which "
            f"hardly ever jams. The data shows only that it is at least {s['carried']:,.0f}."
            for s in findings["stations"]
            if not s["jams"]
        ),
    ]
    if drop["range"]:
        remarks.append("The main capacity drop may be {:g} to {:g}.".format(*drop["range"]))
    return remarks


def _speeds(fit: Fit, plan: Timetable, replayed: Replayed, held_out: bool) -> dict[str, Any]:
    data, cells = fit.model.data, fit.model.places - 1
    stretch = data.stretch
    period = max(plan.part(held_out), key=lambda period: (data.pace[period] < SLOW).sum())
    return {
        "name": "held out" if held_out else "training",
        "hours": (stretch.slots[period] + 0.5) * stretch.interval / HOUR,
        "measured": data.speed[period],
        "modelled": speeds(replayed.flow, replayed.density)[period][:, cells],
    }
