"""An env's unshielded step for a batch of roads, and the transposes of its parts."""

from typing import Any

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.jit import kernel
from lwr_gym.plant.adjoint_kernel import pull_back, record
from lwr_gym.plant.kernel import SPARE, Plant, advance, copy
from lwr_gym.roads.kernel import Interface, State, show, to_density
from lwr_gym.scenario.kernel import Task, fill_inputs, margin, measure, objective, pull_back_goal


@kernel(inline=True)
def fill_from_action(
    task: Task, view: Interface, signals: Floats, step: int, action: Floats
) -> None:
    fill_inputs(task, signals, step, True, action, 0.0)
    for entry in range(len(action)):
        task.inputs[task.controls[entry]] = to_density(view.ranges, entry, action[entry])


@kernel()
def step(
    plant: Plant, task: Task, view: Interface, u: Floats, actions: Floats, signals: Floats, now: int
) -> None:
    for road in range(len(u)):
        fill_from_action(task, view, signals[road], now, actions[road])
        advance(plant, u[road], task.inputs)


@kernel(entry=False)
def pull_back_step(
    plant: Plant,
    task: Task,
    view: Interface,
    u: Floats,
    action: Floats,
    history: Floats,
    by_inputs: Floats,
    adjoint: Floats,
    by_action: Floats,
) -> None:
    """Of one road's step from `u`, under `task.inputs`."""
    copy(u, plant.work[SPARE])
    record(plant, plant.work[SPARE], task.inputs, history)
    adjoint[0] = adjoint[plant.cells + 1] = 0.0
    pull_back(plant, history, task.inputs, adjoint, by_inputs)
    for entry in range(len(task.controls)):
        least, most, low, high = view.ranges[entry, :4]
        slope = (high - low) / (most - least) if least <= action[entry] <= most else 0.0
        by_action[entry] = slope * by_inputs[task.controls[entry]]


@kernel()
def step_back(
    plant: Plant,
    task: Task,
    view: Interface,
    u: Floats,
    actions: Floats,
    signals: Floats,
    now: int,
    history: Floats,
    by_inputs: Floats,
    adjoint: Floats,
    by_actions: Floats,
) -> None:
    for road in range(len(u)):
        fill_from_action(task, view, signals[road], now, actions[road])
        action, by_action = actions[road], by_actions[road]
        pull_back_step(
            plant, task, view, u[road], action, history, by_inputs, adjoint[road], by_action
        )


@kernel()
def observe(
    plant: Plant, task: Task, view: Interface, state: State, seen: Floats, scores: Floats
) -> None:
    """`scores` receives the weighted objective and the margin of each road."""
    for road in range(len(state.u)):
        V, _, left = measure(plant, task, state.u[road])
        scores[0, road] = view.objective_weight * objective(plant, task, state.u[road], V)
        scores[1, road] = left
        show(plant, task, view, state, road, left, seen[road])


@kernel(entry=False)
def pull_back_observation(
    plant: Plant,
    task: Task,
    view: Interface,
    u: Floats,
    by_seen: Any,
    by_objective: float,
    by_margin: float,
    adjoint: Floats,
) -> None:
    edges, sections, rows = view.edges, len(view.edges) - 1, task.rows
    for section in range(sections):
        cells = edges[section + 1] - edges[section]
        worth = by_seen[section] / (cells * plant.flux[U_MAX])
        for cell in range(edges[section], edges[section + 1]):
            adjoint[cell + 1] += worth
    for queue in range(len(u) - plant.cells - 2):
        place, half = plant.cells + 2 + queue, view.scales[rows + queue]
        adjoint[place] += half / (u[place] + half) ** 2 * by_seen[sections + queue]
    if view.observe_margin and margin(plant, task, u) > -1:
        by_margin += by_seen[len(by_seen) - 1]
    pull_back_goal(plant, task, u, view.objective_weight * by_objective, by_margin, adjoint)


@kernel()
def observe_back(
    plant: Plant,
    task: Task,
    view: Interface,
    u: Floats,
    by_seen: Floats,
    by_scores: Floats,
    adjoint: Floats,
) -> None:
    for road in range(len(u)):
        by_objective, by_margin = by_scores[0, road], by_scores[1, road]
        pull_back_observation(
            plant, task, view, u[road], by_seen[road], by_objective, by_margin, adjoint[road]
        )
