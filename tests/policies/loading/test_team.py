"""A network that SuperSuit shared among the meters, scored on the single env."""

import gymnasium as gym
import numpy as np
import pytest

import lwr_gym
from lwr_gym.envs.tasks import make_scenario

pytest.importorskip("supersuit")
sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize  # noqa: E402
from supersuit import (  # noqa: E402
    agent_indicator_v0,
    clip_actions_v0,
    concat_vec_envs_v1,
    frame_skip_v0,
    pettingzoo_env_to_vec_env_v1,
)

from lwr_gym.multi_agent import parallel_env  # noqa: E402

ROAD = make_scenario("LWR/Corridor-v0", horizon=0.25, shield="predictive")
pytestmark = pytest.mark.filterwarnings("ignore:The `render_mode`")


def shared(reach=3, wrap=lambda env: env):
    meters = pettingzoo_env_to_vec_env_v1(wrap(parallel_env(ROAD, reach=reach)))
    envs = concat_vec_envs_v1(meters, 2, base_class="stable_baselines3")
    envs.venv.reset(seed=1000)
    sb3.common.utils.set_random_seed(0)
    model = sb3.PPO("MlpPolicy", VecNormalize(VecMonitor(envs)), n_steps=8, batch_size=48)
    return model.learn(1)


def own_loop(model, env, seed):
    seen, actions = env.reset(seed=seed)[0], []
    while env.agents:
        normalise = model.get_env().normalize_obs
        step = {a: model.predict(normalise(seen[a]), deterministic=True)[0] for a in env.agents}
        actions.append(np.concatenate(list(step.values())))
        seen = env.step(step)[0]
    return pytest.approx(np.array(actions), abs=1e-6)


@pytest.mark.parametrize("reach", [None, 3])
def test_it_acts_as_in_the_parallel_env(reach, tmp_path):
    model = shared(reach)
    run = lwr_gym.rollout(model, ROAD, episodes=2, record=True)
    assert run.traces["action"][1] == own_loop(model, parallel_env(ROAD, reach=reach), 1)
    assert [note["kind"] for note in run.notes] == ["episodes"]

    env = gym.make("LWR/Road-v0", scenario=ROAD)
    action, _ = lwr_gym.load_policy(model, env).predict(env.reset(seed=1)[0], deterministic=True)
    assert action == pytest.approx(run.traces["action"][1, 0], abs=1e-6)

    model.save(tmp_path / "model")
    loaded = sb3.PPO.load(tmp_path / "model", model.get_env())
    assert (
        lwr_gym.rollout(loaded, ROAD, episodes=2).scores["return"] == run.scores["return"]
    ).all()
    with pytest.raises(ValueError, match=r"PPO.load\(file, envs\)"):
        lwr_gym.evaluate(sb3.PPO.load(tmp_path / "model"), ROAD)


def test_it_moves_to_a_road_with_other_meters():
    model, other = shared(), ROAD.override(ramps=ROAD.ramps[1:])
    run = lwr_gym.rollout(model, other, episodes=1, record=True)
    assert run.traces["action"][0] == own_loop(model, parallel_env(other, reach=3), 0)
    assert run.notes[-1]["keywords"] == ["ramps"]


def test_wrappers_that_scoring_lacks_are_named():
    with pytest.raises(ValueError, match="wrappers that change a shape"):
        lwr_gym.evaluate(shared(wrap=agent_indicator_v0), ROAD)
    with pytest.warns(UserWarning, match="may be wrong"):
        lwr_gym.rollout(shared(wrap=clip_actions_v0), ROAD, episodes=1)
    model = shared(wrap=lambda env: frame_skip_v0(env, 3))
    assert "every step" in lwr_gym.rollout(model, ROAD, episodes=1).notes[-1]["text"]
    with pytest.raises(ValueError, match="Take off NormalizeObservation"):
        lwr_gym.load_policy(model, gym.wrappers.NormalizeObservation(gym.make("LWR/Corridor-v0")))
