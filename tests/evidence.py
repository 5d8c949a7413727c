"""A safety test must show that it had something to check: many a road is safe without a shield."""

from collections import Counter

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from lwr_gym.envs.single import LWREnv
from lwr_gym.envs.vector import LWRVectorEnv

SEEDS = st.integers(0, 2**32)


def least_B_unshielded(env, action=None):
    """In the episode of seed 0 on this env's road, under one action. The default is the highest."""
    scenario = env.unwrapped.scenario
    bare = LWREnv(scenario, shield=None)
    bare.reset(seed=0)
    action = bare.action_space.high if action is None else action
    return min(bare.step(action)[4]["B"] for _ in range(scenario.steps))


def saved_from_reckless_actions(scenario, rng):
    """Its shield must keep safe every road that it can save at first. Returns whether one of them
    is unsafe without it."""
    env, bare = LWRVectorEnv(12, scenario), LWRVectorEnv(12, scenario, shield=None, sensors=None)
    env.reset(seed=0), bare.reset(seed=0)
    unsafe = False
    for step in range(scenario.steps):
        actions = rng.random(env.action_space.shape)
        actions[0], actions[1:6] = 1.0, actions[1:6].round()
        info = env.step(actions)[4]
        saved = np.isin(info["shield_status"], ["safe", "corrected"])
        assume(step or saved.all())
        assert saved.all()
        assert (info["B"] >= 0).all()
        unsafe = unsafe or bare.step(actions)[4]["B"].min() < 0
    return unsafe


def on_examples(count, *strategies, **least):
    """As `given`. The test returns a set of words for what its example had to check, such as
    "saved" for a road that is unsafe without the shield. Each must come up at `least` so often.
    """

    def decorate(check):
        def test():
            seen = Counter()

            @settings(max_examples=count)
            @given(st.tuples(*strategies))
            def run(arguments):
                seen.update(check(*arguments))

            run()
            assert all(seen[word] >= number for word, number in least.items()), seen

        return test

    return decorate
