"""The cost of a plan of boundary densities, and its gradient."""

from lwr_gym.arrays import Floats
from lwr_gym.jit import kernel
from lwr_gym.plant.adjoint_kernel import pull_back, record
from lwr_gym.plant.kernel import SPARE, Plant, copy
from lwr_gym.scenario.kernel import Task, crowding, measure, objective, pull_back_goal


@kernel()
def plan_cost(
    plant: Plant,
    task: Task,
    start: Floats,
    inputs: Floats,
    weight: float,
    penalty: float,
    spare: float,
    caution: float,
    history: Floats,
    gradient: Floats,
) -> float:
    """Σ weight · objective + penalty · max(0, spare − B/ū²)² + crowding over the steps of `inputs`.

    `gradient`, shaped like `inputs`, receives the derivative by each density among them. `history`
    has a row for each substep and one more.
    """
    u, adjoint, substeps = plant.work[SPARE], plant.work[SPARE + 1], plant.substeps
    copy(start, u)
    for step in range(len(inputs)):
        record(plant, u, inputs[step], history[step * substeps :])
    copy(u, history[len(inputs) * substeps])

    cost = 0.0
    for cell in range(len(adjoint)):
        adjoint[cell] = 0.0
    for step in range(len(inputs) - 1, -1, -1):
        after = history[(step + 1) * substeps]
        V, _, margin = measure(plant, task, after)
        excess = max(0.0, spare - margin)
        cost += weight * objective(plant, task, after, V) + penalty * excess * excess
        cost += crowding(plant, after, caution, True, adjoint)
        pull_back_goal(plant, task, after, weight, -2 * penalty * excess, adjoint)
        pull_back(plant, history[step * substeps :], inputs[step], adjoint, gradient[step])
    return cost
