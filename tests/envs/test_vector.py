import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from oracles import TASK_IDS

from lwr_gym.envs.tasks import make_scenario
from lwr_gym.envs.vector import LWRVectorEnv
from lwr_gym.roads.batch import KNOWN_AT_RESET


def assert_same_info(native, separate):
    """The native env always has every key; a mask says which rows count."""
    for key in (key for key in native if not key.startswith("_")):
        mask = native[f"_{key}"]
        theirs = separate.get(f"_{key}", False)
        if key not in (*KNOWN_AT_RESET, "final_obs", "final_info"):  # placeholders at a reset
            theirs = theirs & native["_applied"]
        assert (mask == theirs).all(), key
        if key == "final_info":
            assert_same_info(native[key], separate[key])
        elif (mask := separate.get(f"_{key}", mask)).any():
            assert np.array_equal(np.stack(native[key][mask]), np.stack(separate[key][mask])), key
    assert set(separate) <= set(native)


@pytest.mark.parametrize("env_id", TASK_IDS)
@pytest.mark.parametrize("shield", [None, "cbf", "clf-cbf", "predictive"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_matches_separate_envs_across_resets(env_id, shield, mode):
    horizon = 30 * make_scenario(env_id).control_interval
    keywords = {"shield": shield, "horizon": horizon, "noise": 0.01, "shield_penalty": 0.1}
    keywords |= {"side": "both"} if shield == "clf-cbf" else {}
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **keywords)
    separate = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **keywords)
    assert isinstance(native, LWRVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    native.action_space.seed(0)
    kept = []

    def both(call):
        ours, theirs = call(native), call(separate)
        assert data_equivalence(ours[:-1], theirs[:-1], exact=True)
        assert_same_info(ours[-1], theirs[-1])
        kept.append((ours, copy.deepcopy(ours)))
        return ours

    both(lambda env: env.reset(seed=5))
    for step in range(75):
        actions = native.action_space.sample()
        truncated = both(lambda env, actions=actions: env.step(actions))[3]
        # Put one road out of step with the others.
        mask = np.array([False, step == 6, False]) | (truncated & (mode is AutoresetMode.DISABLED))
        if mask.any():
            both(lambda env, mask=mask: env.reset(options={"reset_mask": mask}))
    assert all(data_equivalence(returned, then, exact=True) for returned, then in kept)


def test_a_nan_action_changes_no_road():
    env, twin = (gym.make_vec("LWR/Ramp-v0", 2) for _ in range(2))
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(ValueError, match="finite"):
        env.step([[0.0], [np.nan]])
    assert data_equivalence(env.step([[0.0], [0.0]]), twin.step([[0.0], [0.0]]), exact=True)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("end", [{"horizon": 0.45}, {"max_episode_steps": 3}])
@pytest.mark.parametrize("env_id", ["LWR/Ramp-v0", "LWR/RampUncertain-v0"])
def test_a_step_that_only_resets_ignores_its_action(env_id, end, apart):
    native, separate = (
        gym.make_vec(env_id, 2, mode, side="both", **end) for mode in ("vector_entry_point", "sync")
    )
    for env in (native, separate):
        env.reset(seed=0)
        env.step(np.zeros((2, 2)))
        if apart:
            env.reset(options={"reset_mask": np.array([False, True])})
    ended, resets = np.zeros(2, bool), 0
    for _ in range(8):
        actions, resets = np.where(ended[:, None], np.nan, [0.3, -0.2]), resets + ended.sum()
        if not ended.all():
            with pytest.raises(ValueError, match="finite"):
                native.step(np.full((2, 2), np.nan))
        ours = native.step(actions)
        assert np.isnan(actions[ended]).all()  # the caller's array is left alone
        assert data_equivalence(ours[:4], separate.step(actions)[:4], exact=True)
        ended = ours[3]
    assert resets == 4


def test_misuse_is_explained():
    env = gym.make_vec("LWR/Ramp-v0", 2, horizon=0.15, autoreset_mode="Disabled")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros((2, 1)))
    env.reset(seed=[1, None])
    with pytest.raises(ValueError, match=r"shape \(2, 1\)"):
        env.step(np.zeros((3, 1)))
    env.step(np.zeros((2, 1)))
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        env.step(np.zeros((2, 1)))
    with pytest.raises(ValueError, match="num_envs"):
        gym.make_vec("LWR/Ramp-v0", 0)
