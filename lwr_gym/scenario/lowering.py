"""From a scenario to the arrays and numbers that the kernels take."""

import math
from typing import Any

import numpy as np

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import scaled
from lwr_gym.plant.grid import build_plant
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import FIRST_RAMP, FREE, LEFT, Plant
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.kernel import WEIGHTS, Task


def lower(scenario: Scenario, refine: int = 1, haste: float = 1.0) -> tuple[Plant, Task]:
    """On a grid `refine` times as fine, with substeps that suit a flux `haste` times as fast."""
    plant = build_plant(
        scenario.flux,
        scenario.scheme,
        scenario.cells * refine,
        scenario.dx / refine,
        scenario.control_interval,
        np.repeat(scenario.cell_lanes, refine),
        _parts(scenario, refine),
        haste,
    )
    signals = [_bound(signal) for signal in scenario.signals.values()]
    bounds = np.array(signals + [0.0] * len(scenario.meters))
    profile = not isinstance(scenario.u_star, float)
    target, stretches = np.zeros(0), np.zeros((0, WEIGHTS))
    if profile or scenario.lanes or scenario.barriers:
        target = np.repeat(scenario.target, refine)
        bounded = scenario.bounded_stretches
        spans, weights = scenario.cover([(part.start, part.end) for part in bounded], refine)
        stretches = np.column_stack([1 + spans, [part.u_bar**2 for part in bounded], weights])
    return plant, Task(
        u_star=math.nan if profile else scenario.u_star,
        u_bar=scenario.u_bar,
        steps=scenario.steps,
        preview=scenario.preview,
        time_spent=scenario.objective == "time_spent",
        target=target,
        stretches=stretches,
        controls=np.array(scenario.controls, dtype=np.int64),
        bounds=bounds,
        varying=np.array(scenario.varying, dtype=np.int64),
        inputs=np.zeros_like(bounds),
    )


def lower_models(scenario: Scenario) -> tuple[Plant, Task, Floats]:
    """As `lower`, and the fluxes that a shield reckons with: one row for each extreme."""
    corners = scenario.uncertainty._models if scenario.uncertainty else [(1.0, 1.0)]
    plant, task = lower(scenario, haste=max(corners)[0])
    fluxes = [plant.flux if corner == (1, 1) else scaled(plant.flux, *corner) for corner in corners]
    return plant, task, np.array(fluxes)


def with_own_scratch(plant: Plant, task: Task) -> tuple[Plant, Task]:
    """Copies that another thread can use."""
    # The padding keeps two threads' inputs off one cache line.
    inputs = np.zeros(len(task.inputs) + 32)[16:-16]
    return plant._replace(work=plant.work.copy()), task._replace(inputs=inputs)


def reference_cost(scenario: Scenario) -> float:
    """The objective that costs a reward of −100 over an episode."""
    if scenario.objective == "V":
        return scenario.reference_V
    return scenario.lane_length * scenario.flux.critical_density


def _bound(signal: Any) -> float:
    if isinstance(signal, str):
        return FREE
    return signal if isinstance(signal, float) else signal.upper_bound


def _parts(scenario: Scenario, refine: int) -> list[dict[str, Any]]:
    parts: list[dict[str, Any]] = [
        *(
            {"face": refine * scenario.face_at(r.position), "share": r.share}
            for r in scenario.off_ramps
        ),
        *(
            {"face": refine * scenario.face_at(b.position), "drop": b.drop}
            for b in scenario.bottlenecks
        ),
    ]
    first_meter = len(scenario.signals)
    if scenario.demand is not None:
        inlet = {"face": 0, "inlet": True, "queued": True, "source": first_meter - 1}
        meter = LEFT if LEFT in scenario.controlled else NONE
        parts.append(inlet | {"meter": meter, "meter_lanes": scenario.cell_lanes[0]})
    meters = {ramp.position: index for index, ramp in enumerate(scenario.meters, first_meter)}
    for source, ramp in enumerate(scenario.on_ramps, FIRST_RAMP):
        cell = scenario.cell_at(ramp.position)
        within = int(((ramp.position - scenario.domain[0]) / scenario.dx - cell) * refine + 1e-9)
        parts.append(
            {
                "face": cell * refine + min(max(within, 0), refine - 1),
                "source": source,
                "queued": ramp._queued,
                "meter": meters.get(ramp.position, NONE),
                # A ramp that can carry more than a lane is that much wider.
                "meter_lanes": max(1.0, (ramp.capacity or 0.0) / scenario.flux.capacity),
                "capacity": ramp.capacity or math.inf,
                "storage": math.inf if ramp.storage is None else ramp.storage,
            }
        )
    return parts
