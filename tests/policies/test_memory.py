"""An agent with memory keeps it for each road, and forgets it with the episode."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym.envs.tasks import make_scenario
from lwr_gym.policies.loading.agents import trained_agent
from lwr_gym.policies.memory import RecurrentNetwork, memory_rates, remember

TASK, SHORT, STEPS = "LWR/MergeUncertain-v0", {"horizon": 0.1}, 12
pytestmark = pytest.mark.filterwarnings("ignore:Trained on", "ignore:a Peak never comes")


def arrays():
    return dict(np.load(trained_agent(make_scenario(TASK))[1] / "policy.npz"))


def network():
    return RecurrentNetwork(arrays(), make_scenario(TASK))


def replayed(observations):
    """The actions of a network that has seen these observations and no others."""
    agent, state, actions = network(), None, []
    for seen in observations:
        action, state = agent.predict(seen, state)
        actions.append(action)
    return pytest.approx(np.array(actions), abs=1e-4)


def test_the_memory_holds_the_exponentially_weighted_means():
    rates, series = memory_rates(30), np.random.default_rng(0).random((20, 1, 3))
    features = np.full((1, 9), 7, np.float32)
    for step, row in enumerate(series):
        features = remember(rates, features, row[:, :2], row[:, 2:], step == 0)
    series[0, :, 2] = 0  # an episode has no output before its first
    for rate, mean in zip((1, *rates), features.reshape(3, 3), strict=True):
        weights = (1 - rate) ** np.arange(19, -1, -1) * np.r_[1, np.full(19, rate)]
        assert mean == pytest.approx(weights @ series[:, 0], abs=1e-6)


def test_a_rollout_plays_each_episode_with_a_memory_of_its_own():
    traces = lwr_gym.rollout("trained", TASK, episodes=3, record=True, **SHORT).traces
    for seen, actions in zip(traces["observation"], traces["action"], strict=True):
        assert actions == replayed(seen)
        assert actions[-1:] != replayed(seen[-1:])


def test_a_users_loop_need_keep_no_state_and_may_ask_twice_or_reset_early():
    env = gym.make(TASK, **SHORT)
    policy = lwr_gym.load_policy("trained", env)
    for seed, steps in enumerate((STEPS, 1, 1, 5, STEPS)):
        seen, actions = [env.reset(seed=seed)[0]], []
        for _ in range(steps):
            actions.append(policy.predict(seen[-1])[0])
            assert np.array_equal(policy.predict(seen[-1])[0], actions[-1])
            seen.append(env.step(actions[-1])[0])
        assert np.array(actions) == replayed(seen[:-1])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_in_a_vector_env_only_the_road_that_begins_anew_forgets(mode):
    env = gym.make_vec(TASK, 2, autoreset_mode=mode, **SHORT)
    policy, seen = lwr_gym.load_policy("trained", env), env.reset(seed=0)[0]
    episodes = [[[]], [[]]]
    for step in range(2 * STEPS):
        if step == 5:
            seen = env.reset(options={"reset_mask": np.array([False, True])})[0]
        actions = policy.predict(seen)[0]
        for road, own in enumerate(episodes):
            own += [[]] * bool(own[-1] and env.unwrapped.roads.state.clock[road] == 0)
            own[-1].append((seen[road], actions[road]))
        seen = env.step(actions)[0]
    assert [len(own) for own in episodes] == [2, 3]
    for episode in (*episodes[0], *episodes[1]):
        observations, actions = zip(*episode, strict=True)
        assert np.array(actions) == replayed(observations)


def test_an_agent_gets_the_raw_readings_that_it_learned_from():
    given, withheld = (
        lwr_gym.rollout("trained", TASK, episodes=1, observe_readings=raw, **SHORT).scores["return"]
        for raw in (True, False)
    )
    assert given == withheld


def test_it_plays_without_torch():
    code = (
        f"import sys, lwr_gym; lwr_gym.rollout('trained', {TASK!r}, episodes=1, horizon=0.1); "
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("rates", [[0.5, 0.0], [0.5, 2.0], [0.5, np.nan], [[0.5, 0.1]], [0.5]])
def test_a_damaged_memory_is_refused(rates):
    with pytest.raises(ValueError, match=r"memory|shape|takes|input"):
        RecurrentNetwork(arrays() | {"memory": np.array(rates)}, make_scenario(TASK))


def test_an_agent_with_memory_warns_of_another_env_and_of_estimates():
    own, other = (gym.make("LWR/MergeUncertain-v0") for _ in range(2))
    policy = lwr_gym.load_policy("trained", own)
    with pytest.warns(UserWarning, match="call load_policy with the env that you step"):
        policy.predict(other.reset(seed=0)[0])
    with pytest.warns(UserWarning, match="observe_readings=True"):
        lwr_gym.load_policy("trained", gym.make("LWR/MergeUncertain-v0", observe_readings=False))
