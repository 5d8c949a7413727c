"""A fit as a scenario file, in which all that was not counted is marked."""

from dataclasses import replace
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.refining.flows import FIRST_RAMP, INLET
from lwr_gym.data.refining.model import CAPACITY, Replayed, rescaled
from lwr_gym.data.refining.stages import Fit
from lwr_gym.data.refining.survey import mean
from lwr_gym.data.roads.corridor import Corridor, assemble, bound_of, on_ramp, road_file
from lwr_gym.data.roads.counts import balance_of
from lwr_gym.data.roads.days import Timetable
from lwr_gym.data.roads.ramps import Ramp
from lwr_gym.scenario import Bottleneck, OffRamp, OnRamp
from lwr_gym.tables.notes import Notes, listing


def build_corridor(fit: Fit, plan: Timetable, replayed: Replayed, notes: Notes) -> Corridor:
    """`replayed` has every slot and every cell."""
    model, road, flows = fit.model, fit.road, replayed.flows
    stretch, ramps, grid = model.survey.stretch, model.survey.ramps, model.grid
    # The typical station keeps its count of lanes, and the flux takes the rest.
    typical = float(np.exp(road[CAPACITY] + np.median(road[model.stations])))
    flux, lanes = rescaled(model.flux(road), 1.0, typical), (model.lanes(road) / typical).round(3)

    parts: list[OnRamp | OffRamp] = []
    for ramp, face, values in zip(ramps, grid.faces, flows[:, FIRST_RAMP:].T, strict=True):
        if ramp.enters:
            flow = plan.series(np.where(np.isnan(ramp.flow), values.round(1), values), terse=True)
            parts.append(on_ramp(ramp, face * grid.dx, flow))
        else:
            parts.append(OffRamp(face * grid.dx, plan.series(values.round(4), terse=True)))
    drops = zip(grid.bottlenecks, road[model.drops].round(3).tolist(), strict=True)
    dropping = sorted((face, drop) for faces, drop in drops for face in faces if drop)
    scenario = assemble(
        stretch,
        plan,
        model.ends(flux, lanes, slice(None), flows),
        parts,
        notes,
        flux=flux,
        cells=len(lanes),
        lanes=[(cell * grid.dx, lanes[cell]) for cell in np.flatnonzero(np.diff(lanes, prepend=0))],
        bottlenecks=[Bottleneck(face * grid.dx, drop) for face, drop in dropping],
        demand=plan.series(flows[:, INLET]),
    )

    described = [
        _describe(ramp, face * grid.dx, values, replayed.flow[:, face - 1])
        for ramp, face, values in zip(ramps, grid.faces, flows[:, FIRST_RAMP:].T, strict=True)
    ]
    _judge_moves(ramps, described, grid.dx, notes)
    bound = bound_of(scenario, notes)
    file = road_file(scenario, bound, stretch, plan, [_label(ramp) for ramp in described])
    inlet = _inlet(flows[:, INLET], stretch.flow[:, 0])
    remarks = {"ends.demand": [*file.remarks["ends.demand"], *inlet]}
    comments = {"road.lanes": "[position, lanes]; fitted: a capacity over that of the flux"}
    file = replace(file, remarks={**file.remarks, **remarks}, comments=comments | {**file.comments})
    counted = [ramp for ramp in ramps if np.isfinite(ramp.flow).any()]
    links = balance_of(stretch, counted, replayed.flow[:, model.places - 1])
    return Corridor(file, bound, (model.places - 1).tolist(), described, links)


def _describe(ramp: Ramp, position: float, values: Floats, arriving: Floats) -> dict[str, Any]:
    flow, uncounted = values if ramp.enters else values * arriving, np.isnan(ramp.flow)
    source = "counted" if not uncounted.all() else "dead" if ramp.listed else "missing"
    return {
        "station": ramp.name,
        "kind": ramp.kind,
        "position": round(position, 9),
        "mean_flow": mean(flow),
        "share": None if ramp.enters else mean(flow) / max(mean(arriving), 1.0),
        "source": source,
        "counted_flow": None if uncounted.all() else mean(ramp.flow),
        "uncounted_flow": mean(flow * uncounted),
    }


def _label(ramp: dict[str, Any]) -> str:
    word = "ADDED" if ramp["share"] is None else "REMOVED"
    amount = f"{word}: {ramp['uncounted_flow']:,.0f} veh/h on average"
    if ramp["source"] == "missing":
        return f"{amount}, where no ramp is listed"
    if ramp["source"] == "dead":
        return f"{amount}; station {ramp['station']} counted nothing"
    label = f"station {ramp['station']}" + ("" if ramp["share"] is None else "; shares fitted")
    return f"{label}; {amount}, in its gaps" if ramp["uncounted_flow"] else label


def _inlet(demand: Floats, counted: Floats) -> list[str]:
    if np.array_equal(demand, counted):
        return []
    return [
        f"ADDED: {mean(demand - counted):+,.0f} veh/h on average. The demand is fitted while that "
        "station is in a queue, and corrected for any bias."
    ]


def _judge_moves(ramps: list[Ramp], placed: list[dict[str, Any]], dx: float, notes: Notes) -> None:
    moves = {
        ramp.name: move
        for ramp, at in zip(ramps, placed, strict=True)
        if ramp.listed and (move := abs(at["position"] - ramp.distance)) > 1.5 * dx
    }
    if moves:
        notes.warn(
            f"Moved the ramps {listing(list(moves), 4)} by up to {1000 * max(moves.values()):,.0f} "
            "m, since a face between two cells holds one of each kind."
        )
