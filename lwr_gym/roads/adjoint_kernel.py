"""An env's unshielded step for a batch of roads, and the transposes of its parts."""

from lwr_gym.arrays import Floats
from lwr_gym.flux.kernel import U_MAX
from lwr_gym.jit import kernel
from lwr_gym.plant.adjoint_kernel import pull_back, record
from lwr_gym.plant.kernel import SPARE, Plant, advance, copy
from lwr_gym.roads.kernel import Interface, State, show, to_density
from lwr_gym.scenario.kernel import Task, fill_inputs, measure, objective, pull_back_goal


@kernel(inline=True)
def _fill(task: Task, view: Interface, signals: Floats, step: int, action: Floats) -> None:
    fill_inputs(task, signals, step, True, action, 0.0)
    for entry in range(len(action)):
        task.inputs[task.controls[entry]] = to_density(view.ranges, entry, action[entry])


@kernel()
def step(
    plant: Plant, task: Task, view: Interface, u: Floats, actions: Floats, signals: Floats, now: int
) -> None:
    for road in range(len(u)):
        _fill(task, view, signals[road], now, actions[road])
        advance(plant, u[road], task.inputs)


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
        _fill(task, view, signals[road], now, actions[road])
        copy(u[road], plant.work[SPARE])
        record(plant, plant.work[SPARE], task.inputs, history)
        adjoint[road, 0] = adjoint[road, plant.cells + 1] = 0.0
        pull_back(plant, history, task.inputs, adjoint[road], by_inputs)
        for entry in range(len(task.controls)):
            least, most, low, high = view.ranges[entry, :4]
            slope = (high - low) / (most - least) if least <= actions[road, entry] <= most else 0.0
            by_actions[road, entry] = slope * by_inputs[task.controls[entry]]


@kernel()
def observe(
    plant: Plant, task: Task, view: Interface, state: State, seen: Floats, scores: Floats
) -> None:
    """`scores` receives the weighted objective and the margin of each road."""
    for road in range(len(state.u)):
        V, _, margin = measure(plant, task, state.u[road])
        scores[0, road] = view.objective_weight * objective(plant, task, state.u[road], V)
        scores[1, road] = margin
        show(plant, task, view, state, road, margin, seen[road])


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
    edges, sections, rows = view.edges, len(view.edges) - 1, len(task.varying)
    for road in range(len(u)):
        for section in range(sections):
            cells = edges[section + 1] - edges[section]
            worth = by_seen[road, section] / (cells * plant.flux[U_MAX])
            for cell in range(edges[section], edges[section + 1]):
                adjoint[road, cell + 1] += worth
        for queue in range(u.shape[1] - plant.cells - 2):
            place, half = plant.cells + 2 + queue, view.scales[rows + queue]
            slope = half / (u[road, place] + half) ** 2
            adjoint[road, place] += slope * by_seen[road, sections + queue]
        by_margin = by_scores[1, road]
        if view.observe_margin and measure(plant, task, u[road])[2] > -1:
            by_margin += by_seen[road, by_seen.shape[1] - 1]
        by_objective = view.objective_weight * by_scores[0, road]
        pull_back_goal(plant, task, u[road], by_objective, by_margin, adjoint[road])
