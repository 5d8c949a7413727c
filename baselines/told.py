"""An MPC that is told the true road: its cells, flux and drops, and its state in every step.

No controller in the field knows that much. It shows what there is to find out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lwr_gym import Scenario
from lwr_gym.evaluation.episodes import run_episodes
from lwr_gym.flux import Triangular


def truth_of(model: Any, refine: int, speed: float, jam: float, drop: float) -> dict[str, Any]:
    """For a corridor with a triangular flux and one bottleneck."""
    flux, (neck,) = model.flux, model.with_reaches(model.bottlenecks)
    return {
        "cells": refine * model.cells,
        "flux": Triangular(speed * flux.free_flow_speed, jam * flux.u_max, speed * flux.wave_speed),
        "bottlenecks": [replace(neck, drop=drop)],
        "uncertainty": None,
    }


def told(model: Any, truth: dict[str, Any], seed: int, options: Any) -> dict[str, np.ndarray]:
    """Its scores in one episode."""
    initial = np.repeat(model.fixed_cells, truth["cells"] // model.cells)
    road = model.override(truth=truth).true_road.override(initial=initial, shield=model.shield)
    return run_episodes("mpc", road, [seed], options | {"tuned": False}).scores


def told_the_draws(task: Scenario, seeds: Sequence[int], options: Any) -> dict[str, np.ndarray]:
    """Its scores on the roads that these episodes of a task draw."""
    assert task.uncertainty
    draws, found = run_episodes("open", task.override(shield=None), seeds).draws, []
    for seed, *drawn in zip(
        seeds, draws["speed"], draws["jam_density"], draws["drop"], strict=True
    ):
        found.append(told(task, truth_of(task, task.uncertainty.refine, *drawn), seed, options))
    return {key: np.concatenate([one[key] for one in found]) for key in found[0]}
