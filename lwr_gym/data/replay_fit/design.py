"""A fit as a corridor's design, in which all that was not counted is marked."""

from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.replay_fit.flows import FIRST_RAMP, INLET
from lwr_gym.data.replay_fit.measurements import mean
from lwr_gym.data.replay_fit.model import CAPACITY, Replayed
from lwr_gym.data.replay_fit.replaying import rescaled
from lwr_gym.data.replay_fit.stages import Fit
from lwr_gym.data.roads.corridor import Design, PlacedRamp
from lwr_gym.data.roads.ramps import Ramp, balance_of
from lwr_gym.data.roads.timetable import Timetable
from lwr_gym.notes import Notes
from lwr_gym.scenario import Bottleneck
from lwr_gym.text import listing


def design_as_fitted(fit: Fit, plan: Timetable, replayed: Replayed, notes: Notes) -> Design:
    """`replayed` has every slot and every cell."""
    model, road, flows = fit.model, fit.road, replayed.flows
    stretch, ramps, grid = model.data.stretch, model.data.ramps, model.grid
    # The typical station keeps its count of lanes, and the flux takes the rest.
    typical = float(np.exp(road[CAPACITY] + np.median(road[model.stations])))
    flux, lanes = rescaled(model.flux(road), 1.0, typical), (model.lanes(road) / typical).round(3)

    placed = []
    for ramp, face, values in zip(ramps, grid.faces, flows[:, FIRST_RAMP:].T, strict=True):
        fitted = values.round(1 if ramp.enters else 4)
        written = np.where(np.isfinite(ramp.flow) & ramp.enters, values, fitted)  # counts stay
        figures = _figures(ramp, values, replayed.flow[:, face - 1])
        signal, label = plan.series(written, terse=True), _label(ramp, figures)
        placed.append(PlacedRamp(ramp, face * grid.dx, signal, figures, label))
    _judge_moves(placed, grid.dx, notes)
    drops = zip(grid.bottlenecks, road[model.drops].round(3).tolist(), strict=True)
    dropping = sorted((face, drop) for faces, drop in drops for face in faces if drop)
    counted = [ramp for ramp in ramps if np.isfinite(ramp.flow).any()]
    return Design(
        flux=flux,
        cells=len(lanes),
        lanes=[(cell * grid.dx, lanes[cell]) for cell in np.flatnonzero(np.diff(lanes, prepend=0))],
        station_cells=(model.places - 1).tolist(),
        ramps=placed,
        demand=flows[:, INLET],
        ends=model.ends(flux, lanes, slice(None), flows),
        balance=balance_of(stretch, counted, replayed.flow[:, model.places - 1]),
        bottlenecks=[Bottleneck(face * grid.dx, drop, grid.reach(face)) for face, drop in dropping],
        remarks={"ends.demand": _inlet(flows[:, INLET], stretch.flow[:, 0])},
        comments={"road.lanes": "[position, lanes]; fitted: a capacity over that of the flux"},
    )


def _figures(ramp: Ramp, values: Floats, arriving: Floats) -> dict[str, Any]:
    flow, uncounted = values if ramp.enters else values * arriving, np.isnan(ramp.flow)
    source = "counted" if not uncounted.all() else "dead" if ramp.listed else "missing"
    return {
        "mean_flow": mean(flow),
        "share": None if ramp.enters else mean(flow) / max(mean(arriving), 1.0),
        "source": source,
        "counted_flow": None if uncounted.all() else mean(ramp.flow),
        "uncounted_flow": mean(flow * uncounted),
    }


def _label(ramp: Ramp, figures: dict[str, Any]) -> str:
    uncounted = figures["uncounted_flow"]
    amount = f"{'ADDED' if ramp.enters else 'REMOVED'}: {uncounted:,.0f} veh/h on average"
    if figures["source"] == "missing":
        return f"{amount}, where no ramp is listed"
    if figures["source"] == "dead":
        return f"{amount}; station {ramp.name} counted nothing"
    label = f"station {ramp.name}" + ("" if ramp.enters else "; shares fitted")
    return f"{label}; {amount}, in its gaps" if uncounted else label


def _inlet(demand: Floats, counted: Floats) -> list[str]:
    if np.array_equal(demand, counted):
        return []
    return [
        f"ADDED: {mean(demand - counted):+,.0f} veh/h on average. The demand is fitted while that "
        "station is in a queue, and corrected for any bias."
    ]


def _judge_moves(placed: list[PlacedRamp], dx: float, notes: Notes) -> None:
    moves = {
        ramp.name: move
        for ramp, position, *_ in placed
        if ramp.listed and (move := abs(position - ramp.distance)) > 1.5 * dx
    }
    if moves:
        notes.add(
            "moved",
            f"Moved the ramps {listing(list(moves), 4)} by up to {1000 * max(moves.values()):,.0f} "
            "m, since a face between two cells holds one of each kind.",
        )
