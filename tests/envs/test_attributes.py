import warnings

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from lwr_gym import Scenario, Shield
from lwr_gym.pictures import palette

RAMP = "LWR/Ramp-v0"
both_envs = pytest.mark.parametrize("make", [gym.make, gym.make_vec])


@both_envs
def test_assigning_a_scenario_warns_and_the_attribute_stays_true(make):
    env = make(RAMP).unwrapped
    with pytest.warns(UserWarning, match="env.scenario has no effect"):
        env.scenario = Scenario()
    assert env.scenario.u_bar == 0.5


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (lambda: gym.make(RAMP).unwrapped, "shield", "cbf"),
        (lambda: gym.make_vec(RAMP, 2), "noise", 0.1),
        (lambda: Shield(gym.make(RAMP)), "scenario", "LWR/Jam-v0"),
    ],
)
def test_an_idle_assignment_is_noticed_at_the_next_reset(make, name, value):
    env = make()
    setattr(env, name, value)
    with pytest.warns(UserWarning, match=f"env.{name} has no effect") as caught:
        env.reset()
    assert caught[0].filename == __file__


def test_a_users_own_attributes_raise_no_warning():
    class Mine(Shield):
        pass

    env = Mine(gym.make(RAMP))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env.alpha, env.scenario = 3, env.unwrapped.scenario
        env.unwrapped.scenario = env.scenario
        env.reset()


@pytest.mark.parametrize("seed", [3, [3, 9]])
def test_the_vector_envs_generator_follows_the_seed_and_disturbs_no_road(seed):
    envs, twin = (gym.make_vec(RAMP, 2) for _ in range(2))
    envs.reset(seed=seed)
    twin.reset(seed=seed)
    assert envs.np_random_seed == 3
    assert envs.np_random.random() == np.random.default_rng(3).random()
    assert (envs.reset()[0] == twin.reset()[0]).all()


def test_assigning_a_generator_seeds_the_roads():
    def first(seed):
        envs = gym.make_vec(RAMP, 2)
        envs.np_random = np.random.default_rng(seed)
        return envs.reset()[0].tolist()

    assert first(0) == first(0) != first(1)


@both_envs
def test_assigning_the_render_mode_works(make):
    env = make(RAMP).unwrapped
    env.reset()
    env.render_mode = "rgb_array"
    assert np.shape(env.render())[-3:] == (320, 640, 3)


@pytest.mark.parametrize(("peak", "safe"), [(0.7, True), (0.9, False)])
def test_the_road_shows_the_colour_of_danger_only_when_it_is_unsafe(peak, safe):
    env = gym.make(RAMP, render_mode="rgb_array", initial=[peak] * 20 + [0.1] * 80)
    assert (env.reset()[1]["B"] >= 0) == safe
    road = env.render()[:, :540].astype(int)
    danger = np.abs(road - 255 * np.array(to_rgb(palette.VERMILION))).max(axis=2) < 40
    assert danger.any() != safe
