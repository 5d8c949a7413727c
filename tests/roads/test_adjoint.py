import numpy as np
import pytest
from corridor_oracles import random_corridor
from network_oracles import random_road

from lwr_gym.envs.single import LWREnv
from lwr_gym.planning.planner import Planner
from lwr_gym.planning.planner_kernel import plan_cost
from lwr_gym.roads.adjoint import DifferentiableRoads


@pytest.mark.filterwarnings("ignore:objective=.time_spent. does not count")
@pytest.mark.parametrize("seed", range(60))
def test_an_episodes_gradient_matches_finite_differences_of_the_env(seed):
    rng = np.random.default_rng(seed)
    goal = {"objective": "time_spent", "demand": 0.1} if seed % 2 else {}
    scenario = random_corridor(rng, sections=4, action_mode="normalized")
    if seed >= 24:
        objective = goal.get("objective", "V")
        scenario = random_road(rng, seed % 3 > 0, action_mode="normalized", objective=objective)
    elif goal:
        ramps = [r for r in scenario.ramps if r in scenario.queues or r in scenario.off_ramps]
        scenario = scenario.override(ramps=ramps, **goal)
    env, steps = LWREnv(scenario), scenario.steps
    actions = rng.uniform(-0.95, 0.3, (steps, 1, *env.action_space.shape))
    weights = rng.normal(size=(steps, 1, *env.observation_space.shape))
    roads = DifferentiableRoads(scenario, 1)

    def play(actions):
        states, total = [roads.reset([np.random.default_rng(0)])], 0.0
        for now in range(steps):
            states.append(roads.step(states[-1], actions[now], now))
            seen, objective, margin = roads.observe(states[-1], now + 1)
            total += (weights[now] * seen).sum() + objective[0] + 0.3 * margin[0]
        return states, total, seen, objective[0] + 10 * max(0, -margin[0])

    states, _, seen, loss = play(actions)
    env.reset(seed=0)
    last = [env.step(action[0]) for action in actions][-1]
    assert last[0] == pytest.approx(seen[0], abs=1e-6)
    assert last[1] == pytest.approx(-100 / steps * loss)

    by_state, gradient = np.zeros_like(states[0]), np.zeros_like(actions)
    for now in reversed(range(steps)):
        by_state += roads.observe_back(states[now + 1], weights[now], 1.0, 0.3)
        by_state, gradient[now] = roads.step_back(states[now], actions[now], now, by_state)
    for direction in rng.normal(size=(3, *actions.shape)):
        above, below = (play(actions + sign * 1e-7 * direction)[1] for sign in (1, -1))
        slope = (above - below) / 2e-7
        assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_gradient_by_flows_and_shares_matches_finite_differences(seed):
    rng = np.random.default_rng(seed)
    scenario = random_road(rng, seed % 2 > 0)
    planner, kinds = Planner(scenario, 6), [given.kind for given in scenario.inputs]
    env = LWREnv(scenario)
    env.reset(seed=0)
    plant, task, (u, signals, *_) = env.roads.plant, env.roads.task, env.roads.state
    inputs = planner.forecast(signals[0], 6)
    inputs[:, task.controls] = rng.uniform(*scenario.action_ranges.T)
    direction = np.zeros_like(inputs)
    moved = np.flatnonzero(np.isin(kinds, ["flow", "share"]))
    direction[:, moved] = rng.normal(size=(6, len(moved)))

    def cost(inputs, gradient):
        history = np.zeros((6 * plant.substeps + 1, u.shape[1]))
        return plan_cost(plant, task, u[0], inputs, 1.0, 0.0, 0.0, 0.0, history, gradient)

    gradient = np.zeros_like(inputs)
    above, below, _ = (cost(inputs + size * direction, gradient) for size in (1e-7, -1e-7, 0))
    assert (gradient * direction).sum() == pytest.approx((above - below) / 2e-7, rel=1e-3, abs=1e-6)
