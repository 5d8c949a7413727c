"""Whole episodes of a network on the unshielded plant, forwards and backwards."""

from typing import Any, NamedTuple

from lwr_gym.arrays import Floats, Integers
from lwr_gym.jit import kernel
from lwr_gym.plant.junction_kernel import NONE
from lwr_gym.plant.kernel import SPARE, Plant, advance, as_drawn, copy
from lwr_gym.plant.rule_kernel import way_out
from lwr_gym.roads.adjoint_kernel import fill_from_action, pull_back_observation, pull_back_step
from lwr_gym.roads.kernel import Interface, State, show
from lwr_gym.roads.sensed_kernel import Sensing, hold_readings, take_readings
from lwr_gym.scenario.kernel import Task, crowding, margin, measure, objective, pull_back_goal
from lwr_gym.training.perceptron_kernel import Net, act, pull_back

LOSS, V_AFTER, MARGIN, SCORES = range(4)


class Episodes(NamedTuple):
    """The true roads of a batch, with a row for each episode, and what a step on them costs."""

    plant: Plant
    task: Task
    fluxes: Floats
    drops: Floats
    signals: Floats
    states: Floats  # before each step, and after the last
    shown: Floats  # the model's state from which each step's observation was made
    actions: Floats
    scores: Floats
    spare: float  # the margin below which the violation's weight applies
    leeway: float  # the weight of `way_out`; with 0 the gradient is exact
    # Scratch, for one episode.
    history: Floats
    by_inputs: Floats
    by_states: Floats
    by_shown: Floats
    by_action: Floats


@kernel()
def play(
    model: Plant,
    task: Task,
    view: Interface,
    state: State,
    sensing: Any,
    nearest: Any,
    net: Net,
    observed: int,
    true: Episodes,
    caution: float,
) -> None:
    """From the first `states`. `state.u` holds what is shown until a reading arrives.

    Without `sensing`, the road is the model, and is seen as it is.
    """
    queues = state.u.shape[1] - model.cells - 2
    for road in range(len(state.u)):
        plant, shown = as_drawn(true.plant, true.fluxes, true.drops, road), state.u[road]
        for now in range(task.steps):
            u, after, action = (
                true.states[road, now],
                true.states[road, now + 1],
                true.actions[road, now],
            )
            state.clock[road] = now
            if sensing is None:
                copy(u, shown)
            else:
                take_readings(sensing, u, queues, road, state.noise_keys[road], now)
                hold_readings(model, sensing, nearest, road, now, shown)
            copy(shown, true.shown[road, now])
            seen = net.features[:observed]
            show(model, task, view, state, road, margin(model, task, shown), seen)
            act(net, road, now, observed)
            copy(net.outputs[road, now, : len(action)], action)
            fill_from_action(true.task, view, true.signals[road], now, action)
            copy(u, after)
            advance(plant, after, true.task.inputs)

            V, _, left = measure(plant, true.task, after)
            loss = view.objective_weight * objective(plant, true.task, after, V)
            loss += view.violation_weight * max(true.spare - left, 0.0)
            if caution > 0:
                loss += crowding(plant, after, caution, False, true.by_states[0])
            scores = true.scores[road, now]
            scores[LOSS], scores[V_AFTER], scores[MARGIN] = loss, V, left


@kernel(inline=True)
def _pull_back_readings(
    sensing: Sensing, nearest: Integers, by_shown: Floats, by_u: Floats
) -> None:
    for place in range(len(by_shown)):
        sensor = nearest[place]
        if sensor != NONE:
            first, weights = sensing.spans[sensor, 0], sensing.weights[sensor]
            cells, size = by_u[first : sensing.spans[sensor, 1]], 0.0
            for i in range(len(cells)):
                size += weights[i]
            for i in range(len(cells)):
                cells[i] += by_shown[place] * weights[i] / size


@kernel(inline=True)
def _add_ways_out(plant: Plant, view: Interface, true: Episodes, u: Floats) -> None:
    task = true.task
    for junction in plant.junctions:
        for entry in range(len(task.controls) if junction.rate != NONE else 0):
            if task.controls[entry] == junction.meter:
                least, most, low, high = view.ranges[entry, :4]
                worth = way_out(plant, junction, u, task.inputs, true.by_inputs)
                true.by_action[entry] += true.leeway * worth * (high - low) / (most - least)


@kernel(inline=True)
def _clear(values: Any) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@kernel()
def walk_back(
    model: Plant,
    task: Task,
    view: Interface,
    sensing: Any,
    nearest: Any,
    net: Net,
    observed: int,
    true: Episodes,
    caution: float,
    pulls: Floats,
) -> None:
    """Write the gradients of the summed losses by each layer's outputs. `pulls` add to those by the
    actions. A reading that was missing, or came from a faulty sensor, counts as a good one."""
    for road in range(len(true.states)):
        plant, by_states = as_drawn(true.plant, true.fluxes, true.drops, road), true.by_states
        for row in by_states:
            _clear(row)
        _clear(net.features)
        adjoint = by_states[task.steps]
        for now in range(task.steps - 1, -1, -1):
            after, action = true.states[road, now + 1], true.actions[road, now]
            by_margin = -view.violation_weight * (true.scores[road, now, MARGIN] < true.spare)
            pull_back_goal(plant, true.task, after, view.objective_weight, by_margin, adjoint)
            if caution > 0:
                crowding(plant, after, caution, False, adjoint)
            fill_from_action(true.task, view, true.signals[road], now, action)
            before, by_action = true.states[road, now], true.by_action
            pull_back_step(
                plant,
                true.task,
                view,
                before,
                action,
                true.history,
                true.by_inputs,
                adjoint,
                by_action,
            )
            if plant.ruled:
                _add_ways_out(plant, view, true, before)
            for entry in range(len(by_action)):
                by_action[entry] += pulls[road, now, entry]
            pull_back(net, road, now, by_action, observed)

            shown, by_seen = true.shown[road, now], net.features[:observed]
            if sensing is None:
                pull_back_observation(model, task, view, shown, by_seen, 0.0, 0.0, adjoint)
            else:
                if now >= sensing.watch.delay:
                    _clear(true.by_shown)
                    pull_back_observation(
                        model, task, view, shown, by_seen, 0.0, 0.0, true.by_shown
                    )
                    taken = by_states[now - sensing.watch.delay]
                    _pull_back_readings(sensing, nearest, true.by_shown, taken)
                for place in range(len(adjoint)):
                    adjoint[place] += by_states[now, place]


@kernel()
def price_crowding(plant: Plant, states: Floats, caution: float, prices: Floats) -> None:
    """For a learner that needs no gradient."""
    for road in range(len(states)):
        prices[road] = crowding(plant, states[road], caution, False, plant.work[SPARE])
