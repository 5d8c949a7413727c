import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from oracles import FLUXES, TASK_IDS

import lwr_gym
from lwr_gym import OnRamp, Schedule
from lwr_gym.flux import Greenshields

every_task = pytest.mark.parametrize("env_id", TASK_IDS)


def play(env, steps, seed=1):
    env.action_space.seed(seed)
    return [env.step(env.action_space.sample()) for _ in range(steps)]


@every_task
@pytest.mark.parametrize("keywords", [{}, {"side": "both", "shield": "predictive", "noise": 0.01}])
def test_passes_gymnasiums_checker_without_a_warning(env_id, keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, **keywords).unwrapped, skip_render_check=bool(keywords))


@every_task
def test_an_episode_keeps_to_its_spaces_and_its_definitions(env_id):
    env = gym.make(env_id)
    scenario, (first, _) = env.unwrapped.scenario, env.reset(seed=0)
    steps = play(env, scenario.steps)
    seen = np.array([first, *(step[0] for step in steps)])
    assert all(row in env.observation_space for row in seen)
    assert (np.ptp(seen, axis=0) > 0).all()
    assert [step[3] for step in steps] == [False] * (scenario.steps - 1) + [True]
    assert not any(step[2] for step in steps)

    u, (_, reward, _, _, info) = env.unwrapped.density, steps[-1]
    V, B = np.mean((u - scenario.u_star) ** 2), scenario.u_bar**2 - 2 * np.mean(u**2)
    assert (info["V"], info["B"], info["cost"]) == pytest.approx((V, B, float(B < 0)))
    assert type(info["cost"]) is float
    loss = V / 0.01 + 10 * max(0, -B) / scenario.u_bar**2
    assert reward == pytest.approx(-100 / scenario.steps * loss)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


def test_returns_are_of_one_order_on_every_task():
    returns = [lwr_gym.evaluate("paper", env_id, episodes=1)[0]["return"] for env_id in TASK_IDS]
    assert all(-400 < value < -40 for value in returns)


@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))],
    ids=["copy", "pickle"],
)
def test_a_copy_in_mid_episode_goes_on_alike(duplicate):
    env = gym.make("LWR/Ramp-v0", flux=FLUXES["split"], noise=0.01, render_mode="rgb_array")
    env = lwr_gym.Shield(env, "predictive")
    env.reset(seed=3)
    play(env, 30)
    env.render()
    twin = duplicate(env)
    assert data_equivalence(play(env, 30), play(twin, 30), exact=True)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


def test_an_env_is_made_again_from_its_spec():
    env = lwr_gym.Shield(gym.make("LWR/Jam-v0", cells=10, flux=FLUXES["newell"]), "cbf", 0.5)
    twin = gym.make(env.spec)
    assert data_equivalence(env.reset(seed=0), twin.reset(seed=0), exact=True)
    assert data_equivalence(play(env, 50), play(twin, 50), exact=True)


@pytest.mark.parametrize("kind", ["cbf", "clf-cbf", "predictive"])
@pytest.mark.parametrize("side", ["left", "right", "both"])
def test_the_wrapper_equals_the_keyword(kind, side):
    keywords = {"side": side, "shield_penalty": 0.3}
    wrapped = lwr_gym.Shield(gym.make("LWR/Exit-v0", **keywords), kind)
    keyed = gym.make("LWR/Exit-v0", shield=kind, **keywords)
    wrapped.reset(seed=0)
    keyed.reset(seed=0)
    assert data_equivalence(play(wrapped, 100), play(keyed, 100), exact=True)
    assert wrapped.unwrapped.step(wrapped.action_space.high)[4]["shield_status"] == "off"
    for shielded in (wrapped, keyed):
        with pytest.raises(ValueError, match="already has a shield"):
            lwr_gym.Shield(shielded, kind)


def test_the_penalty_is_the_weighted_correction():
    def step(weight):
        env = gym.make("LWR/Ramp-v0", shield="cbf", shield_penalty=weight)
        env.reset(seed=0)
        return env.step([1.0])

    (_, free, *_), (_, charged, _, _, info) = step(0.0), step(2.0)
    correction = (info["proposed"] - info["applied"])[0] / 0.5
    assert correction > 0
    assert free - charged == pytest.approx(2.0 * correction * 100 / 200)


@pytest.mark.parametrize(
    ("keywords", "action", "densities"),
    [
        ({}, [0.0], [0.25]),
        ({}, [7.0], [0.5]),
        ({"side": "right"}, [-9.0], [0.5]),
        ({"side": "both"}, [-1.0, 1.0], [0.0, 1.0]),
        ({"scheme": "rusanov"}, [0.5], [0.75]),
        ({"action_mode": "density"}, [0.123456789012345], [0.123456789012345]),
        ({"action_mode": "density"}, 1e300, [1.0]),
    ],
)
def test_actions_map_onto_densities_and_are_clipped(keywords, action, densities):
    env = gym.make("LWR/Greenshields-v0", **keywords).unwrapped
    env.reset()
    info = env.step(action)[4]
    assert info["proposed"].tolist() == info["applied"].tolist() == densities


@pytest.mark.parametrize("action", [[np.nan], [np.inf], [0.1, 0.2], [], "open", None])
def test_a_bad_action_leaves_the_state_as_it_was(action):
    env, twin = (gym.make("LWR/Ramp-v0").unwrapped for _ in range(2))
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises((ValueError, TypeError), match="action"):
        env.step(action)
    assert data_equivalence(play(env, 200), play(twin, 200), exact=True)


def test_observations_hold_section_means_the_preview_and_the_margin():
    env = gym.make(
        "LWR/Greenshields-v0",
        flux=Greenshields(1, 2),
        cells=5,
        sections=2,
        initial=[0.2, 0.4, 0.6, 0.8, 1.0],
        u_bar=1.0,
        preview=2,
        downstream=Schedule([0, 0.015], [0.4, 1.6]),
        ramps=[OnRamp(0, Schedule([0, 0.03], [0.1, 0.2]))],
    )
    seen, _ = env.reset()
    assert seen == pytest.approx([0.15, 0.4, 0.2, 0.8, 0.2, 0.2, 1 - 0.4 * 2.2])
    assert env.step([0.0])[0][2:6] == pytest.approx([0.8, 0.8, 0.2, 0.4])


def test_noise_is_normal_and_touches_only_the_observed_densities():
    clean, noisy = gym.make("LWR/Exit-v0"), gym.make("LWR/Exit-v0", noise=0.02)
    clean.reset(seed=0)
    noisy.reset(seed=0)
    errors = np.array(
        [b[0] - a[0] for a, b in zip(play(clean, 200), play(noisy, 200), strict=True)]
    )
    assert (errors[:, 20:] == 0).all()
    assert errors[:, :20].std() == pytest.approx(0.02, rel=0.05)
    assert abs(errors[:, :20].mean()) < 1e-3
    assert abs(np.corrcoef(errors[1:, :20].ravel(), errors[:-1, :20].ravel())[0, 1]) < 0.05


def test_ramp_flow_that_does_not_fit_is_turned_away():
    env = gym.make("LWR/Ramp-v0", initial=0.9, downstream=0.9, ramps=[OnRamp(0, 0.2)])
    env.reset()
    info = env.step([0.0])[4]
    assert (info["ramp_inflow"], info["turned_away"]) == pytest.approx((0.09, 0.11))


def test_density_is_a_copy():
    env = gym.make("LWR/Greenshields-v0").unwrapped
    env.reset()
    env.density[:] = 1
    assert env.density == pytest.approx(0.1 - 0.1 * np.sin(np.pi * np.linspace(-0.99, 0.99, 100)))


def test_record_video_works_without_a_display(tmp_path):
    env = gym.make("LWR/Ramp-v0", horizon=0.6, render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    before = env.render()
    play(env, 4)
    assert before.shape == (320, 640, 3)
    assert (before != env.render()).any()
    env.close()
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000
