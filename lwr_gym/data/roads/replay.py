"""Drive the model with the end stations and any ramps, and compare it with the inner stations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats, Integers
from lwr_gym.data.roads.corridor import Corridor
from lwr_gym.data.roads.stretch import MeasuredStretch, unbroken_runs
from lwr_gym.flux import Flux
from lwr_gym.jit import undispatched
from lwr_gym.notes import Notes
from lwr_gym.plant import simulate
from lwr_gym.plant.grid import state_size
from lwr_gym.plant.kernel import trajectory
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.lowering import lower
from lwr_gym.tables.units import HOUR

_CELLS = 50
# A detector averages over its interval, so the model is averaged over snapshots this far apart.
_SNAPSHOT_SECONDS = 30.0
_MOST_SNAPSHOTS = 100_000
_MOST_BIAS = 0.1


@dataclass(frozen=True)
class Replay:
    """Densities at one inner station, one for each interval; NaN where it measured none."""

    station: str
    km: float
    hours: Floats
    measured: Floats
    modelled: Floats
    interpolated: Floats

    def summary(self) -> dict[str, str | float]:
        """Errors are mean absolute errors in veh/km."""
        return {
            "station": self.station,
            "position": self.km,
            "samples": int(np.isfinite(self.measured).sum()),
            "mean_density": float(np.nanmean(self.measured)),
            "model_error": float(np.nanmean(np.abs(self.modelled - self.measured))),
            "interpolation_error": float(np.nanmean(np.abs(self.interpolated - self.measured))),
        }


def replay(
    stretch: MeasuredStretch, flux: Flux, notes: Notes, corridor: Corridor | None = None
) -> list[Replay]:
    if len(stretch.names) < 3:
        return []
    snapshots = max(1, round(stretch.interval / _SNAPSHOT_SECONDS))
    slots = stretch.slots[: max(1, _MOST_SNAPSHOTS // snapshots)]
    if len(slots) < len(stretch.slots):
        notes.add("left_out", f"The validation replays only the first {len(slots):,} intervals.")
    shares, runs = stretch.distances / stretch.length, unbroken_runs(slots)
    if corridor:
        lanes, cells, road = stretch.lanes, corridor.station_cells, corridor.file.scenario
        played = _play_corridor(road, runs, snapshots, stretch.interval)
    else:
        lanes, cells = np.ones(len(shares)), [min(int(s * _CELLS), _CELLS - 1) for s in shares]
        played = np.concatenate([_play_ends(stretch, flux, run, snapshots) for run in runs])
    replays = compare(stretch, slots, played[:, cells], lanes)
    if corridor and replays:
        _judge_time_spent(replays, notes)
    return replays


def compare(
    stretch: MeasuredStretch, slots: Integers, played: Floats, lanes: Floats
) -> list[Replay]:
    """`played` has a column for each station, and a row for each of the first `slots`."""
    density, shares = stretch.density[: len(slots)], stretch.distances / stretch.length
    first, last = density[:, 0] / lanes[0], density[:, -1] / lanes[-1]
    return [
        Replay(
            stretch.names[inner],
            float(stretch.km[inner]),
            slots.astype(np.float64) * (stretch.interval / HOUR),
            density[:, inner],
            played[:, inner],
            ((1 - share) * first + share * last) * lanes[inner],
        )
        for inner, share in enumerate(shares[1:-1], start=1)
        if np.isfinite(density[:, inner]).any()
    ]


def _judge_time_spent(replays: list[Replay], notes: Notes) -> None:
    measured = sum(np.nansum(r.measured) for r in replays)
    modelled = sum(r.modelled[np.isfinite(r.measured)].sum() for r in replays)
    if abs(excess := modelled / measured - 1) > _MOST_BIAS:
        notes.add(
            "poor_fit",
            f"Under open meters the model holds {abs(excess):.0%} "
            f"{'more' if excess > 0 else 'fewer'} vehicles at the inner stations than they "
            "measured, so expect its time spent to be as far off. Look for ramps that are dead "
            "or uncounted, or pick other end stations.",
        )


def _play_ends(stretch: MeasuredStretch, flux: Flux, run: slice, snapshots: int) -> Floats:
    ends = np.minimum(stretch.density[run][:, [0, -1]], flux.u_max)
    upstream, downstream = np.repeat(ends, snapshots, axis=0).T
    states = simulate(
        flux,
        np.interp((np.arange(_CELLS) + 0.5) / _CELLS, [0, 1], ends[0]),
        upstream,
        downstream,
        length=stretch.length,
        interval=stretch.interval / snapshots / HOUR,
    )
    return states.reshape(-1, snapshots, _CELLS).mean(axis=1)


def _play_corridor(road: Scenario, runs: list[slice], snapshots: int, interval: float) -> Floats:
    """Under open meters, in vehicles per km over all lanes."""
    step = interval / snapshots / HOUR
    plant, _ = lower(road.override(control_interval=step, horizon=step))
    signals: list[Any] = list(road.signals.values())
    measured = np.column_stack([signal.values[: runs[-1].stop] for signal in signals])
    inputs = np.pad(measured, [(0, 0), (0, len(road.meters))])
    inputs[:, road.controls] = road.flux.critical_density
    means, states = np.empty((len(inputs), road.cells)), np.empty((snapshots, road.cells))
    play = undispatched(trajectory)
    for run in runs:
        u = np.zeros(state_size(plant))
        u[1 : road.cells + 1] = np.interp(road.centres, road.domain, measured[run.start, :2])
        for slot in range(run.start, run.stop):
            play(plant, u, np.tile(inputs[slot], (snapshots, 1)), states)
            means[slot] = states.mean(axis=0)
    return means * road.cell_lanes
