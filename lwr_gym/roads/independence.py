"""Whether a user's functions treat each road by itself, as scores and certificates assume."""

import warnings
from contextlib import ExitStack, closing, suppress

import numpy as np

from lwr_gym.notes import Note, NoteWarning, warn
from lwr_gym.roads.kernel import REWARD
from lwr_gym.roads.own_functions import OwnFunctions
from lwr_gym.roads.sensed import make_roads
from lwr_gym.scenario import Scenario
from lwr_gym.scenario.entries import to_action

_MOST_STEPS = 200


def warn_of_dependence(scenario: Scenario) -> list[Note]:
    if not scenario._functions or not (key := _first_dependent(scenario.override(plant="lwr"))):
        return []
    text = (
        f"The {key} {getattr(scenario, key)} answered for the same road in two ways. Unless it "
        "draws at random, it mixes the roads of a batch, as max() without an axis does, or keeps "
        "state. Then these results do not hold for a road by itself."
    )
    return [warn("own_function", text)]


def _first_dependent(scenario: Scenario) -> str | None:
    """Two batches share their first road. The second is held back in one, and open in the other."""
    rng, ranges = np.random.default_rng(0), scenario.action_ranges.T
    # A function that fails is named by the episodes themselves, if it fails there.
    with ExitStack() as stack, suppress(ValueError):
        stack.enter_context(warnings.catch_warnings(action="ignore", category=NoteWarning))
        batches = [stack.enter_context(closing(make_roads(scenario, 2))) for _ in range(2)]
        for seed, roads in enumerate(batches, start=1):
            roads.reset(0, np.random.default_rng(0))
            roads.reset(1, np.random.default_rng(seed))
        steppers = [*map(OwnFunctions, batches)]
        for _ in range(min(scenario.steps, _MOST_STEPS)):
            shared, answers = rng.uniform(*ranges), []
            for stepper, other in zip(
                steppers, (scenario.backup, scenario.open_settings), strict=True
            ):
                seen, report, _ = stepper.step(to_action(scenario, np.array([shared, other])))
                applied = report[0, batches[0].arrays["applied"]]
                answers.append(
                    {"shield": applied, "reward": report[0, REWARD], "observation": seen[0]}
                )
            for key, answer in answers[0].items():
                if key in scenario._functions and not np.allclose(answer, answers[1][key], atol=0):
                    return key
    return None
