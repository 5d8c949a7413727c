"""A road at its fullest."""

from contextlib import closing
from copy import deepcopy

from lwr_gym.envs.rendering import moment_of
from lwr_gym.envs.single import LWREnv
from lwr_gym.pictures.moment import Moment
from lwr_gym.pictures.sketch import stretches
from lwr_gym.roads.interface import to_action
from lwr_gym.scenario import Scenario


def fullest_moment(scenario: Scenario) -> Moment:
    """By its RMS density in the first test episode, on the model, without control or a shield."""
    scenario = scenario.override(shield=None, plant="lwr")
    whole = stretches(scenario)[0]
    action = to_action(scenario, scenario.open_settings)
    with closing(LWREnv(scenario)) as env:
        env.reset(seed=0)

        def step() -> Moment:
            env.step(action)
            return deepcopy(moment_of(env.roads, 0))

        return max((step() for _ in range(scenario.steps)), key=lambda now: whole.rms(now.cells))
