"""A safety test must show that it had something to check: many a road is safe without a shield."""

from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from lwr_gym.envs.single import LWREnv

SEEDS = st.integers(0, 2**32)


def least_B_unshielded(env, action=None):
    """In the episode of seed 0 on this env's road, under one action. The default is the highest."""
    scenario = env.unwrapped.scenario
    bare = LWREnv(scenario, shield=None)
    bare.reset(seed=0)
    action = bare.action_space.high if action is None else action
    return min(bare.step(action)[4]["B"] for _ in range(scenario.steps))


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
