"""How near a fitted road comes to SUMO, and what was found at each neck."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.data.replay_fit.measurements import SLOW
from lwr_gym.data.replay_fit.verdict import LEAST_OVERLAP, score
from lwr_gym.importing.fitted_road import FreeRoad, lane_capacity
from lwr_gym.importing.necks import ENTRANCE, JAMMED, RAMP, Neck
from lwr_gym.importing.report import ODD, POOR, Report
from lwr_gym.importing.sumo_run import Run
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.names import part_name, place_name
from lwr_gym.text import counted, listing

# Of the time spent: the most error that raises no doubt, over all and in an hour.
_MOST_ERROR, _MOST_HOURLY_ERROR = 0.1, 0.2
_LIGHT_HOUR = 0.1  # of the busiest. An error counts against at least this.
_LEAST_JAMMED = 0.02  # of the samples. Fewer may be single slow vehicles.
_MOST_LISTED = 6


def report_fit(
    fitted: Scenario,
    unfitted: Scenario,
    necks: Sequence[Neck],
    active: Sequence[Neck],
    runs: Sequence[Run],
    lit: Collection[int],
    report: Report,
) -> dict[str, Any]:
    """Returns the findings as plain data. `lit` has the cells whose on-ramps have a light."""
    found: dict[str, Any] = {
        "step_length": runs[0].step,
        "fitted_run": _scores(fitted, runs[0]),
        "test_run": _scores(fitted, runs[1]),
        "unfitted": _scores(unfitted, runs[1]),
        "teleports": runs[0].teleports,
        "bottlenecks": [_about(fitted, neck, neck in active) for neck in necks],
    }
    speeds = (float(road.flux.derivative(0.0)) for road in (fitted, unfitted))
    speed = "The free-flow speed is {:.0f} km/h, where the files suggest {:.0f}.".format(*speeds)
    doubts = dict(_doubts(found))
    if held := [
        _about(fitted, n, True)["name"] for n in active if n.kind == RAMP and n.cell in lit
    ]:
        text = (
            f"A traffic light holds up {listing(held, 2, str)} in SUMO, and the fit takes that for "
            "the ramp's capacity. If it is a meter, remove it with netconvert --tls.unset."
        )
        doubts[text] = POOR
    report.fit += [
        *_quality(found, POOR in doubts.values()),
        *_bottlenecks(found["bottlenecks"]),
        speed,
    ]
    for text, kind in doubts.items():
        report.notes.add(kind, text)
    return found


def _hours(vehicles: Floats, times: Floats) -> Floats:
    """The time spent in each hour from the start. A rest of under half an hour joins the last."""
    hour = ((times[:-1] + times[1:]) / 2 - times[0]).astype(np.int64)
    last = max(round(times[-1] - times[0] + 1e-6), 1) - 1
    return np.bincount(hour.clip(max=last), vehicles * np.diff(times)).astype(np.float64)


def _scores(scenario: Scenario, run: Run) -> dict[str, Any]:
    model = FreeRoad(scenario, [], run)
    read = model.replay(np.zeros(model.drops.stop))
    ours = _hours(model.vehicles(read), run.times)
    theirs = _hours(run.vehicles.sum(axis=1) + run.queued.sum(axis=1), run.times)
    errors = (ours - theirs) / np.maximum(theirs, _LIGHT_HOUR * theirs.max() + 1e-9)
    # A slower link is no jam.
    free = float(scenario.flux.derivative(0.0))
    haste = [free / scenario.top_speed(cell) for cell in range(scenario.cells)]
    seen, replayed = (np.array([each.density, each.flow * haste]) for each in (run, read))
    seen[..., scenario.entries] = np.nan  # an entrance's queue begins on our road, and off SUMO's
    cells = score(
        np.arange(scenario.cells, dtype=np.float64) * scenario.dx,
        seen,
        replayed,
        free * JAMMED / SLOW,
    )
    jams = (seen[1] < JAMMED * free * seen[0]).mean() >= _LEAST_JAMMED
    return {
        "hours": ours.tolist(),
        "sumo_hours": theirs.tolist(),
        "time_error": float(ours.sum() / max(theirs.sum(), 1e-9) - 1),
        "worst_hour_error": float(errors[np.abs(errors).argmax()]),
        "density_error": cells["density_error"],
        "jam_overlap": cells["jam_overlap"] if jams else None,
    }


def _about(road: Scenario, neck: Neck, active: bool) -> dict[str, Any]:
    link, place = road.network.link_of[neck.cell].name, road.place_at(neck.cell)
    name = f"the {neck.kind} at {place_name(road, place)}"
    lane, drop = lane_capacity(road, neck.cell), 0.0
    capacity: float | None = road.lanes_through(neck.cell) * lane
    if neck.kind == RAMP:
        ramp = road.on_ramps[list(road.ramp_cells).index(neck.cell)]
        name, capacity = f"the on-ramp {part_name(road, ramp)}", ramp.capacity
    elif active:
        given = next(n.drop for n in road.bottlenecks if road.face_of(n) == neck.cell)
        drop = max(0.0, 1 - (1 - given) * road.flux.capacity / lane)  # a limit takes its part
    if neck.kind == ENTRANCE:
        name = f"the entrance of {link}"
    return {
        "name": name,
        "kind": neck.kind,
        "link": link,
        "position": round(road.on_axis(place) - road.on_axis((link, 0.0)), 9),
        "fitted": active,
        "capacity": capacity,
        "drop": round(drop, 3),
        "carried": neck.carried,
    }


def _quality(found: dict[str, Any], doubted: bool) -> Iterator[str]:
    test, own = found["test_run"], found["fitted_run"]
    verdict = "should be used with care" if doubted else "passed its checks"
    yield (
        f"The model was fitted to a run of SUMO, and {verdict}. On a run with another seed, its "
        f"time spent is off by {test['time_error']:+.1%}, and by {test['worst_hour_error']:+.1%} "
        "in the worst hour."
    )
    yield (
        f"In steps of {found['step_length']:g} s, SUMO spent {sum(own['sumo_hours']):,.0f} and "
        f"{sum(test['sumo_hours']):,.0f} veh·h in those two runs. The model spends "
        f"{sum(test['hours']):,.0f}, and {sum(found['unfitted']['hours']):,.0f} without the fit."
    )
    if test["density_error"] is not None:
        text = f"Densities are off by {test['density_error']:.0%}"
        if (overlap := test["jam_overlap"]) is not None:
            text += f", and its jams overlap SUMO's by {overlap:.2f}, where 1 is perfect"
        yield f"{text}."


def _misses(scores: dict[str, Any]) -> bool:
    worst = abs(scores["worst_hour_error"])
    return bool(abs(scores["time_error"]) > _MOST_ERROR or worst > _MOST_HOURLY_ERROR)


def _bottlenecks(necks: list[dict[str, Any]]) -> Iterator[str]:
    fitted = [
        f"{n['name']} carries {n['capacity']:,.0f} veh/h"
        + f", and {n['drop']:.0%} less in a jam" * (n["drop"] > 0.005)
        for n in necks
        if n["fitted"]
    ]
    yield f"Fitted: {'; '.join(fitted)}." if fitted else "No bottleneck jammed, so none was fitted."
    idle = [n for n in necks if not n["fitted"] and n["kind"] not in (ENTRANCE, RAMP)]
    idle.sort(key=lambda n: -n["carried"] / n["capacity"])
    bounds = [f"{n['name']} ({n['carried']:,.0f} of {n['capacity']:,.0f} veh/h)" for n in idle]
    if bounds:
        yield (
            "No jam was traced to these places, so their capacity is assumed, and the flow that "
            f"SUMO carried is only a lower bound: {listing(bounds, _MOST_LISTED, str)}."
        )


def _doubts(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if _misses(found["test_run"]):
        cause = "The model cannot follow these jams. Watch them in sumo-gui."
        if not _misses(found["fitted_run"]):
            cause = "It matches the fitted run, so SUMO's jams differ much from seed to seed."
        yield (
            f"The fit misses SUMO's time spent by over {_MOST_ERROR:.0%}, or an hour's by over "
            f"{_MOST_HOURLY_ERROR:.0%}. {cause}",
            POOR,
        )
    if (overlap := found["test_run"]["jam_overlap"]) is not None and overlap < LEAST_OVERLAP[0]:
        yield (
            f"The fit's jams overlap SUMO's by only {overlap:.2f}, so they differ in place or "
            "time. Trust its totals more than what it says of one link or ramp.",
            POOR,
        )
    necks = found["bottlenecks"]
    if entrances := [n["name"] for n in necks if n["fitted"] and n["kind"] == ENTRANCE]:
        yield (
            f"SUMO could not insert all vehicles at {listing(entrances, 2, str)}, though the road "
            "ahead was free, and the fit copies that. If it is not meant, give them "
            'departLane="free" and departSpeed="avg".',
            ODD,
        )
    if found["teleports"]:
        yield (
            f"SUMO teleported {counted(found['teleports'], 'vehicle')} that were stuck or had "
            "collided, which shortens its jams.",
            ODD,
        )
